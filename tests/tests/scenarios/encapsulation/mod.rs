//! MPLS and SRv6 on the wire.

mod by_rib;
mod captures;
mod chain;
mod paths;

use holdfast_tests::{command, run};

/// What tshark makes of each frame: the named fields, between spaces. It checks checksums too.
fn dissect(frames: &[Vec<u8>], fields: &str) -> Vec<String> {
    let mut pcap = pcap_file::pcap::PcapWriter::new(Vec::new()).unwrap();
    for frame in frames {
        let packet =
            pcap_file::pcap::PcapPacket::new(Default::default(), frame.len() as u32, frame);
        pcap.write_packet(&packet).unwrap();
    }
    let mut tshark =
        command("tshark -n -r - -T fields -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE");
    for field in fields.split(' ').chain(["_ws.expert.message"]) {
        tshark.args(["-e", field]);
    }
    let output = run(&mut tshark, pcap.into_writer()).success();
    let line = |line: &str| Vec::from_iter(line.split_whitespace()).join(" ");
    output.lines().map(line).collect()
}
