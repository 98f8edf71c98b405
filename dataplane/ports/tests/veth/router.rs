//! Workers with the least that makes a router: frames for the other side's host go there.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use holdfast_ports::{
    Egress, Frame, PortCounters, PortError, PortId, PortOptions, Ports, Queues, TO_KERNEL,
    WorkerQueues,
};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::allocations;
use crate::lab::{self, HOST, ROUTER};

pub fn options(workers: usize) -> PortOptions {
    let eal_args = "--no-huge -m 1024 --no-pci --in-memory -l 0 --file-prefix holdfast-test";
    PortOptions {
        workers,
        eal_args: eal_args.split(' ').map(String::from).collect(),
        ..PortOptions::default()
    }
}

pub fn open(
    specs: &[&str],
    options: &PortOptions,
) -> Result<(Ports, Vec<WorkerQueues>), PortError> {
    let specs: Vec<_> = specs.iter().map(|spec| spec.parse().unwrap()).collect();
    Ports::open(&specs, options)
}

/// Checks that the ports do not open, and that the reason is one line with `expected` in it.
#[track_caller]
pub fn assert_refused(specs: &[&str], options: &PortOptions, expected: &str) {
    let message = open(specs, options)
        .err()
        .expect("the ports opened")
        .to_string();
    assert!(
        message.contains(expected) && !message.contains('\n'),
        "{message}"
    );
}

/// A veth queues a frame on the CPU that sent it, so Linux can reorder what a moving worker sends.
fn pin_to_next_cpu() {
    static PINNED: AtomicUsize = AtomicUsize::new(0);
    let this_thread = Pid::from_raw(0);
    let allowed = sched_getaffinity(this_thread).unwrap();
    let cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap());
    let cpu = cpus.cycle().nth(PINNED.fetch_add(1, Relaxed));
    let mut only = CpuSet::new();
    only.set(cpu.unwrap()).unwrap();
    sched_setaffinity(this_thread, &only).unwrap();
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    rounds: AtomicU64,
}

/// When dropped, it checks that no worker allocated or freed after its first round.
pub struct Router {
    pub ports: Ports,
    shared: Arc<Shared>,
    /// Each returns its number of allocations.
    workers: Vec<JoinHandle<u64>>,
}

impl Router {
    pub fn start<const N: usize>(specs: [&str; N], options: &PortOptions) -> Self {
        Self::on(open(&specs, options).unwrap_or_else(|error| panic!("{error}")))
    }

    pub fn on((ports, queues): (Ports, Vec<WorkerQueues>)) -> Self {
        let own = [0, 1].map(|side| lab::addresses(side, ROUTER).map(|own| (254, own.into())));
        ports.set_local_prefixes(own.as_flattened()).unwrap();
        let shared = Arc::<Shared>::default();
        let workers = queues.into_iter().map(|queues| {
            let shared = shared.clone();
            std::thread::spawn(move || {
                pin_to_next_cpu();
                work(queues, &shared)
            })
        });
        let router = Self {
            workers: workers.collect(),
            ports,
            shared,
        };
        for (side, port) in router.ports.info().iter().enumerate().take(2) {
            lab::add_addresses(&port.name, side, ROUTER);
        }
        router
    }

    pub fn counters(&self, side: u16) -> PortCounters {
        self.ports.counters(PortId(side))
    }

    /// A worker counts frames after it has sent them, so they can arrive first.
    pub fn wait_until_sent(&self, side: u16, bytes: u64) {
        lab::wait_for(&format!("port {side} to count over {bytes} bytes"), || {
            self.counters(side).tx_bytes > bytes
        });
    }

    /// Checks that the workers sleep. One that spins makes tens of thousands of rounds.
    pub fn assert_idle(&self) {
        lab::wait_for("the workers to sleep", || {
            let before = self.shared.rounds.load(Relaxed);
            std::thread::sleep(Duration::from_millis(200));
            self.shared.rounds.load(Relaxed) - before < 200 * self.workers.len() as u64
        });
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        let allocations: u64 = self
            .workers
            .drain(..)
            .map(|worker| worker.join().unwrap())
            .sum();
        if std::thread::panicking() {
            eprintln!("{:#?}", [self.counters(0), self.counters(1)]);
        } else {
            assert_eq!(allocations, 0, "the packet path allocated");
        }
    }
}

fn work(mut queues: WorkerQueues, shared: &Shared) -> u64 {
    queues.poll(decide);
    let before = allocations::on_this_thread();
    let mut idle_rounds = 0;
    while !shared.stop.load(Relaxed) {
        shared.rounds.fetch_add(1, Relaxed);
        if queues.poll(decide) > 0 {
            idle_rounds = 0;
        } else {
            queues.wait(idle_rounds);
            idle_rounds += 1;
        }
    }
    allocations::on_this_thread() - before
}

fn decide(port: PortId, frames: &mut [Frame], egress: &mut [Egress]) -> bool {
    let other_side = usize::from(port.0 == 0);
    for (frame, egress) in frames.iter_mut().zip(egress) {
        *egress = TO_KERNEL;
        if destination(frame)
            .is_some_and(|address| lab::addresses(other_side, HOST).contains(&address))
        {
            frame[..6].copy_from_slice(&lab::mac(other_side, HOST));
            frame[6..12].copy_from_slice(&lab::mac(other_side, ROUTER));
            *egress = other_side as Egress;
        }
    }
    false
}

fn destination(frame: &[u8]) -> Option<IpAddr> {
    match frame.get(12..14)? {
        [0x08, 0x00] => Some((*frame.get(30..)?.first_chunk::<4>()?).into()),
        [0x86, 0xdd] => Some((*frame.get(38..)?.first_chunk::<16>()?).into()),
        _ => None,
    }
}
