//! Traffic between the hosts. Their offloads are the defaults, so their checksums leave unfinished.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use crate::lab::{self, HOST, Lab, PATIENCE, ROUTER};
use crate::router::Router;

/// Sends `len` bytes by TCP from host 0 to `listener`, and checks that they arrive intact.
fn stream(lab: &Lab, listener: TcpListener, len: usize) {
    let address = listener.local_addr().unwrap();
    let mut client = lab.hosts[0]
        .enter(|| TcpStream::connect_timeout(&address, PATIENCE))
        .expect("connect");
    listener.set_nonblocking(true).unwrap();
    let mut accepted = None;
    lab::wait_for("the connection", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    let (mut server, _) = accepted.unwrap();
    client.set_write_timeout(Some(PATIENCE)).unwrap();
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    let sent: Vec<u8> = (0..len).map(|i| (i % 251) as u8).collect();
    let mut received = vec![0; len];
    std::thread::scope(|scope| {
        scope.spawn(|| client.write_all(&sent).expect("write"));
        server.read_exact(&mut received).expect("read");
    });
    assert!(sent == received, "the stream was damaged");
}

pub fn tcp_across(lab: &Lab, len: usize) {
    for address in lab::addresses(1, HOST) {
        stream(
            lab,
            lab.hosts[1].enter(|| TcpListener::bind((address, 0)).unwrap()),
            len,
        );
    }
}

pub fn tcp_to_router(lab: &Lab) {
    for address in lab::addresses(0, ROUTER) {
        stream(lab, TcpListener::bind((address, 0)).unwrap(), 1 << 20);
    }
}

/// Many UDP flows from host 0 to one socket on host 1.
pub struct Flows {
    senders: Vec<UdpSocket>,
    receiver: UdpSocket,
}

impl Flows {
    pub const COUNT: u64 = 32;

    pub fn new(lab: &Lab, to: IpAddr) -> Self {
        let receiver = lab.hosts[1].enter(|| UdpSocket::bind((to, 0)).unwrap());
        let from = lab::addresses(0, HOST)[usize::from(to.is_ipv6())];
        let senders: Vec<_> = lab.hosts[0].enter(|| {
            (0..Self::COUNT)
                .map(|_| UdpSocket::bind((from, 0)).unwrap())
                .collect()
        });
        let flows = Self { senders, receiver };
        // Resolve the gateway first: ARP's queue would drop some of a burst.
        flows
            .receiver
            .set_read_timeout(Some(Duration::from_millis(100)))
            .unwrap();
        lab::wait_for("a first datagram", || {
            flows.senders[0]
                .send_to(&[], flows.receiver.local_addr().unwrap())
                .unwrap();
            flows.receiver.recv(&mut []).is_ok()
        });
        flows.receiver.set_read_timeout(Some(PATIENCE)).unwrap();
        flows
    }

    /// Sends one datagram on each flow.
    pub fn send(&self, sequence: u8) {
        for (flow, sender) in self.senders.iter().enumerate() {
            sender
                .send_to(
                    &[flow as u8, sequence, 0xa5],
                    self.receiver.local_addr().unwrap(),
                )
                .unwrap();
        }
    }

    /// Checks that every datagram arrives once, and in the order of its flow.
    pub fn assert_lossless_and_ordered(&self, rounds: u64) {
        const DEPTH: u8 = 4;
        for _ in 0..rounds / u64::from(DEPTH) {
            (0..DEPTH).for_each(|sequence| self.send(sequence));
            let mut next = [0; Self::COUNT as usize];
            while next.iter().any(|&sequence| sequence < DEPTH) {
                let mut datagram = [0; 3];
                let received = match self.receiver.recv(&mut datagram) {
                    Err(error) if error.kind() == std::io::ErrorKind::Interrupted => continue,
                    received => received.expect("a datagram was lost"),
                };
                if received > 0 {
                    let [flow, sequence, _] = datagram;
                    assert_eq!(
                        sequence,
                        next[usize::from(flow)],
                        "flow {flow} is out of order"
                    );
                    next[usize::from(flow)] += 1;
                }
            }
        }
    }
}

/// TCP and UDP cross in both families, the ports carried them, and Linux still has its own.
pub fn assert_forwards(lab: &Lab, router: &Router) {
    const STREAM_LEN: u64 = 8 << 20;
    tcp_to_router(lab);
    let before = [router.counters(0), router.counters(1)];
    // More frames than there are buffers, so that a leak would show.
    for address in lab::addresses(1, HOST) {
        Flows::new(lab, address).assert_lossless_and_ordered(600);
    }
    tcp_across(lab, STREAM_LEN as usize);
    router.wait_until_sent(1, before[1].tx_bytes + 2 * STREAM_LEN);
    let after = [router.counters(0), router.counters(1)];
    assert!(after[0].rx_bytes - before[0].rx_bytes > 2 * STREAM_LEN);
    assert!(after[1].tx_packets - before[1].tx_packets > 1200 * Flows::COUNT);
}

/// Sends more frames than there are buffers towards a port that cannot send, and checks that each
/// is counted as dropped there.
pub fn assert_dropped_at_egress(flows: &Flows, router: &Router) {
    let mut expected = router.counters(1).tx_dropped;
    for _ in 0..40 {
        (0..6).for_each(|_| flows.send(0));
        expected += 6 * Flows::COUNT;
        // An xdp port learns that its interface is down from a first burst, which it keeps.
        lab::wait_for("the drops to be counted", || {
            router.counters(1).tx_dropped + holdfast_ports::BURST as u64 >= expected
        });
    }
}
