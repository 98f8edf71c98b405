//! The forwarding tables in this process, fed as the daemon feeds them.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use holdfast_fib::{Fib, Interface, Lower, Neighbour, NeighbourKey, Policy, Time};
use holdfast_forward::Pipeline;
use holdfast_fpm::{Decoder, FrameBuffer, IfIndex, Message};

use super::worker::{EGRESS_PORT, INGRESS_PORT, Worker};
use crate::bench::Bench;
use crate::workload::FAMILIES;
use crate::workload::network::{self, EGRESS_MAC, GATEWAYS, INGRESS_MAC};

const UPKEEP_INTERVAL: Duration = Duration::from_millis(100);
const INGRESS: IfIndex = IfIndex(2);
pub const EGRESS: IfIndex = IfIndex(3);

pub struct Tables {
    pub fib: Fib,
    origin: Instant,
    last_upkeep: Instant,
    stream: FrameBuffer,
    messages: Vec<Message>,
}

impl Tables {
    /// Both families, whichever is then measured, with the default policy.
    pub fn load(bench: &Bench) -> Result<Self> {
        let routes = bench.table.routes().map(network::route_message);
        Self::with(
            &Policy::default(),
            network::nexthop_messages(EGRESS).chain(routes),
        )
    }

    pub fn with(policy: &Policy, messages: impl Iterator<Item = Message>) -> Result<Self> {
        let mut fib = Fib::new(policy)?;
        for (number, index, mac) in [
            (INGRESS_PORT, INGRESS, INGRESS_MAC),
            (EGRESS_PORT, EGRESS, EGRESS_MAC),
        ] {
            fib.set_interface(index, Some(Interface::new(mac, 1500, Lower::Port(number))));
        }
        for family in FAMILIES {
            for number in 0..GATEWAYS {
                let key = NeighbourKey::new(EGRESS, network::gateway(family, number));
                fib.set_neighbour(key, Some(Neighbour::Known(network::gateway_mac(number))));
            }
        }
        messages.for_each(|message| fib.apply(&[message]));
        let mut tables = Self {
            fib,
            origin: Instant::now(),
            last_upkeep: Instant::now(),
            stream: FrameBuffer::default(),
            messages: Vec::new(),
        };
        tables.commit()?;
        Ok(tables)
    }

    pub fn worker(&mut self, bench: &Bench) -> Result<Worker> {
        let pipeline = Pipeline::new(self.fib.reader()?, bench.options.simd);
        Ok(Worker::new(pipeline, self.origin))
    }

    pub fn read_clock(&mut self) {
        self.fib.set_time(Time(self.origin.elapsed()));
    }

    /// As often as the daemon does, at most.
    pub fn upkeep(&mut self) {
        self.fib.provide_pins();
        if self.last_upkeep.elapsed() >= UPKEEP_INTERVAL {
            self.last_upkeep = Instant::now();
            self.read_clock();
            self.fib.upkeep();
        }
    }

    /// Decodes, applies and publishes a piece of an FPM stream.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<()> {
        self.read_clock();
        self.stream.extend(bytes);
        while let Some(frame) = self.stream.next_frame()? {
            self.messages.clear();
            Decoder::default().frame(frame, &mut self.messages)?;
            self.fib.apply(&self.messages);
        }
        self.commit()
    }

    pub fn commit(&mut self) -> Result<()> {
        self.fib.commit();
        let refusals = self.fib.take_refusals();
        ensure!(
            refusals.is_empty(),
            "the tables refused a change: {}",
            refusals[0]
        );
        Ok(())
    }
}
