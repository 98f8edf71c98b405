//! Minimum-size UDP frames, built and read by a library that shares no code with the dataplane.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::net::IpAddr;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use holdfast_fpm::Family;
use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};

use super::Flow;
use super::network::{self, INGRESS_MAC, Mac, SOURCE_MAC};

const HOP_LIMIT: u8 = 64;
const DISCARD_PORT: u16 = 9;
/// Fills an IPv4 frame to Ethernet's 60 bytes. An empty IPv6 datagram already has 62.
const IPV4_PAYLOAD: [u8; 18] = [0; 18];

impl Flow {
    /// The frame that reaches the router.
    pub fn arriving(&self) -> Vec<u8> {
        self.frame(SOURCE_MAC, INGRESS_MAC, HOP_LIMIT)
    }

    /// The frame that a correct router sends on.
    pub fn leaving(&self, egress: Mac, gateway: Mac) -> Vec<u8> {
        self.frame(egress, gateway, HOP_LIMIT - 1)
    }

    fn frame(&self, from: Mac, to: Mac, hop_limit: u8) -> Vec<u8> {
        let ethernet = PacketBuilder::ethernet2(from, to);
        let source = network::source(Family::of(self.destination));
        let (ip, payload) = match (source, self.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => (
                ethernet.ipv4(from.octets(), to.octets(), hop_limit),
                &IPV4_PAYLOAD[..],
            ),
            (IpAddr::V6(from), IpAddr::V6(to)) => (
                ethernet.ipv6(from.octets(), to.octets(), hop_limit),
                &[][..],
            ),
            _ => unreachable!("the source is of the same family"),
        };
        let udp = ip.udp(self.source_port, DISCARD_PORT);
        let mut frame = Vec::with_capacity(udp.size(payload.len()));
        udp.write(&mut frame, payload).expect("a small datagram");
        frame
    }

    /// `None` for what is not UDP, such as Linux's own neighbour discovery.
    pub fn of(frame: &[u8]) -> Option<Self> {
        let packet = SlicedPacket::from_ethernet(frame).ok()?;
        let TransportSlice::Udp(udp) = packet.transport? else {
            return None;
        };
        let destination = match packet.net? {
            NetSlice::Ipv4(ip) => ip.header().destination_addr().into(),
            NetSlice::Ipv6(ip) => ip.header().destination_addr().into(),
            NetSlice::Arp(_) => return None,
        };
        Some(Self {
            destination,
            source_port: udp.source_port(),
        })
    }
}

pub fn write_pcap(path: &Path, flows: &[Flow]) -> Result<()> {
    write_frames(path, flows.iter().map(Flow::arriving))
}

pub fn write_frames(path: &Path, frames: impl Iterator<Item = Vec<u8>>) -> Result<()> {
    let mut writer = PcapWriter::new(BufWriter::new(File::create(path)?))?;
    for frame in frames {
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame))?;
    }
    Ok(writer.into_writer().flush()?)
}

/// Some of a capture's UDP frames, by their position among those.
pub fn read_pcap(path: &Path, wanted: Range<usize>) -> Result<Vec<Vec<u8>>> {
    let mut reader = PcapReader::new(File::open(path)?)?;
    let (mut frames, mut position) = (Vec::new(), 0);
    while position < wanted.end
        && let Some(packet) = reader.next_raw_packet()
    {
        let frame = packet?.data;
        if Flow::of(&frame).is_some() {
            frames.extend(wanted.contains(&position).then(|| frame.into_owned()));
            position += 1;
        }
    }
    Ok(frames)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_minimal_and_survive_a_capture() {
        let flows = ["203.0.113.7", "2001:db8:7::7"].map(|address| Flow {
            destination: address.parse().unwrap(),
            source_port: 4000,
        });
        let file = tempfile::NamedTempFile::new().unwrap();
        write_pcap(file.path(), &flows).unwrap();
        let frames = read_pcap(file.path(), 0..9).unwrap();
        let read: Vec<_> = frames
            .iter()
            .map(|it| (it.len(), Flow::of(it).unwrap()))
            .collect();
        assert_eq!(read, [(60, flows[0]), (62, flows[1])]);
    }
}
