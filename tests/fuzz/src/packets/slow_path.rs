//! What the daemon does with a packet that the pipeline hands it.

use std::net::Ipv4Addr;

use etherparse::Ipv4HeaderSlice;
use etherparse::checksum::Sum16BitWords;
use holdfast_forward::icmp::{self, Problem};
use holdfast_forward::options::{self, Recorder};
use holdfast_forward::{PuntReason, fragments};

use super::router::address;

const OWN: Ipv4Addr = Ipv4Addr::new(198, 18, 4, 1);

pub fn run(reason: PuntReason, mut packet: Vec<u8>) {
    match reason {
        PuntReason::Report(problem) => check_error(problem, &packet),
        // The neighbour may never answer.
        PuntReason::Send(_) if icmp::may_answer(&packet) => {
            check_error(Problem::NoNeighbour, &packet)
        }
        PuntReason::Send(_) => {}
        PuntReason::Rework(_, mtu) => {
            if options::are_in_ipv4(&packet) {
                let recorder = Recorder {
                    outgoing: OWN,
                    incoming: OWN,
                    time: 1234,
                    is_own: &|address| address == OWN,
                };
                options::record(&mut packet, &recorder);
            }
            check_fragments(&packet, mtu);
        }
    }
}

/// All parts but the last are of even length.
pub fn sums_to_zero(parts: &[&[u8]]) -> bool {
    let add = |sum: Sum16BitWords, part: &&[u8]| sum.add_slice(part);
    parts
        .iter()
        .fold(Sum16BitWords::new(), add)
        .ones_complement()
        == 0
}

fn check_error(problem: Problem, packet: &[u8]) {
    let [sender, _] = icmp::addresses(packet).unwrap();
    let (from, header_len, longest) = match sender.is_ipv4() {
        true => (OWN.into(), 20, 576),
        false => (address("2001:db8:4::1"), 40, 1280),
    };
    let error = problem.error(from, packet, 7).unwrap();
    assert_eq!(icmp::addresses(&error), Some([from, sender]));
    assert_eq!(error.len(), longest.min(header_len + 8 + packet.len()));
    assert!(!icmp::may_answer(&error), "errors could answer each other");
    let (header, message) = error.split_at(header_len);
    assert!(packet.starts_with(&message[8..]));
    assert!(match sender.is_ipv4() {
        true => sums_to_zero(&[header]) && sums_to_zero(&[message]),
        false => sums_to_zero(&[&header[8..], &header[4..6], &[0, header[6]], message]),
    });
}

/// The pieces must fit, and join up to the packet.
fn check_fragments(packet: &[u8], mtu: u16) {
    let original = Ipv4HeaderSlice::from_slice(packet).unwrap();
    let offset = |header: &Ipv4HeaderSlice| usize::from(header.fragments_offset().value()) * 8;
    let pieces = fragments(packet, mtu);
    assert!(pieces.len() == 1 || !original.dont_fragment());
    let mut joined = Vec::<u8>::new();
    for (piece, number) in pieces.iter().zip(1..) {
        let header = Ipv4HeaderSlice::from_slice(piece).unwrap();
        assert!(piece.len() <= mtu.into() && piece.len() == usize::from(header.total_len()));
        assert!(sums_to_zero(&[header.slice()]));
        assert_eq!(offset(&header), offset(&original) + joined.len());
        let more = number < pieces.len() || original.more_fragments();
        assert_eq!(header.more_fragments(), more);
        joined.extend(&piece[header.slice().len()..]);
    }
    assert_eq!(joined, packet[original.slice().len()..]);
}
