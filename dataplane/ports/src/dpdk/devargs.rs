//! What a device's arguments tell us, and what we add to them.

use std::fmt;
use std::fs::File;

use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::PcapNgReader;

/// The bytes of an AF_PACKET ring slot that come before the frame.
const PACKET_SLOT_HEADER: usize = 66;
const DEFAULT_PACKET_SLOT: usize = 2048;

/// The drivers that need more of us than DPDK's own interface says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    AfPacket,
    AfXdp,
    Pcap,
    Null,
    Pci,
    Other,
}

/// `NAME[,KEY=VALUE]...`
#[derive(Clone, Debug)]
pub(super) struct Devargs(String);

impl Devargs {
    pub fn new(text: &str) -> Self {
        Self(text.to_owned())
    }

    pub fn device(&self) -> &str {
        let name = self.0.split(',').next().unwrap_or_default();
        ["vdev:", "pci:"]
            .iter()
            .find_map(|bus| name.strip_prefix(bus))
            .unwrap_or(name)
    }

    pub fn family(&self) -> Family {
        let device = self.device();
        let is_pci_address = device.contains(':')
            && device
                .chars()
                .all(|c| c.is_ascii_hexdigit() || ":.".contains(c));
        match device.strip_prefix("net_").or(device.strip_prefix("eth_")) {
            Some(driver) if driver.starts_with("af_packet") => Family::AfPacket,
            Some(driver) if driver.starts_with("af_xdp") => Family::AfXdp,
            Some(driver) if driver.starts_with("pcap") => Family::Pcap,
            Some(driver) if driver.starts_with("null") => Family::Null,
            _ if is_pci_address => Family::Pci,
            _ => Family::Other,
        }
    }

    pub fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        self.0
            .split(',')
            .skip(1)
            .filter_map(move |pair| pair.strip_prefix(key)?.strip_prefix('='))
    }

    pub fn value(&self, key: &str) -> Option<&str> {
        self.values(key).next()
    }

    /// The Linux interface that the driver works through.
    pub fn backing_interface(&self) -> Option<&str> {
        self.value("iface")
            .filter(|_| matches!(self.family(), Family::AfPacket | Family::AfXdp))
    }

    /// Fills in what the operator left open, for frames of up to `frame` bytes.
    pub fn add_defaults(&mut self, frame: usize) {
        match self.family() {
            // Otherwise the driver receives uninitialised frames without end.
            Family::Null => self.add_default("no-rx", 1),
            Family::AfPacket => {
                // The driver's 512 overflow while an idle worker sleeps.
                self.add_default("framecnt", 2048);
                self.add_default("framesz", (frame + PACKET_SLOT_HEADER).next_power_of_two());
                if self.packet_slot() > 4096 {
                    self.add_default("blocksz", self.packet_slot());
                }
            }
            _ => {}
        }
    }

    pub fn add_default(&mut self, key: &str, value: usize) {
        if self.value(key).is_none() {
            self.0 += &format!(",{key}={value}");
        }
    }

    fn packet_slot(&self) -> usize {
        self.value("framesz")
            .and_then(|size| size.parse().ok())
            .unwrap_or(DEFAULT_PACKET_SLOT)
    }

    /// The room that the driver wants in an mbuf, to receive frames of up to `frame` bytes.
    pub fn room_for(&self, frame: usize) -> usize {
        match self.family() {
            Family::AfPacket => self.packet_slot(),
            Family::AfXdp => frame + crate::xdp::HEADROOM,
            _ => frame,
        }
    }

    /// The longest frame that the driver can receive into `room`, if not the one that it reports.
    pub fn max_frame(&self, room: usize) -> Option<usize> {
        match self.family() {
            Family::AfPacket => Some(self.packet_slot().saturating_sub(PACKET_SLOT_HEADER)),
            Family::AfXdp => Some(room - crate::xdp::HEADROOM),
            _ => None,
        }
    }

    /// The mbufs that `net_pcap` keeps for good, to replay its files from.
    pub fn replayed_frames(&self) -> usize {
        if self.family() != Family::Pcap || self.value("infinite_rx") != Some("1") {
            return 0;
        }
        // The driver reports a file that cannot be read.
        self.values("rx_pcap").filter_map(count_frames).sum()
    }
}

impl fmt::Display for Devargs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The number of frames in a pcap file, or of blocks in a pcapng file.
fn count_frames(path: &str) -> Option<usize> {
    let mut count = 0;
    if let Ok(mut pcap) = PcapReader::new(File::open(path).ok()?) {
        while let Some(Ok(_)) = pcap.next_raw_packet() {
            count += 1;
        }
    } else {
        let mut pcapng = PcapNgReader::new(File::open(path).ok()?).ok()?;
        while let Some(Ok(_)) = pcapng.next_raw_block() {
            count += 1;
        }
    }
    Some(count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn defaults_yield_to_the_operator() {
        for (given, frame, expected) in [
            ("net_null0", 1518, "net_null0,no-rx=1"),
            ("net_null0,no-rx=0", 1518, "net_null0,no-rx=0"),
            ("0000:03:00.0", 1518, "0000:03:00.0"),
            (
                "net_af_packet0,framecnt=64",
                9018,
                "net_af_packet0,framecnt=64,framesz=16384,blocksz=16384",
            ),
        ] {
            let mut devargs = Devargs::new(given);
            devargs.add_defaults(frame);
            assert_eq!(devargs.to_string(), expected);
        }
    }

    #[test]
    fn replayed_frames_are_counted_in_both_formats() {
        use pcap_file::pcap::{PcapPacket, PcapWriter};
        use pcap_file::pcapng::PcapNgWriter;
        use pcap_file::pcapng::blocks::simple_packet::SimplePacketBlock;

        let files = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let mut pcap = PcapWriter::new(&files[0]).unwrap();
        let mut pcapng = PcapNgWriter::new(&files[1]).unwrap();
        for original_len in [60, 61, 1514] {
            let data = vec![0; original_len as usize];
            let packet = PcapPacket::new(Default::default(), original_len, &data);
            pcap.write_packet(&packet).unwrap();
            let data = data.into();
            let block = SimplePacketBlock { original_len, data };
            pcapng.write_pcapng_block(block).unwrap();
        }
        for file in &files {
            let path = file.path().display();
            let devargs = Devargs::new(&format!("net_pcap0,infinite_rx=1,rx_pcap={path}"));
            assert_eq!(devargs.replayed_frames(), 3);
        }
    }

    #[test]
    fn families_are_told_by_name() {
        assert_eq!(Devargs::new("pci:03:00.1,a=b").family(), Family::Pci);
        assert_eq!(Devargs::new("net_tap0,iface=t").backing_interface(), None);
        assert_eq!(
            Devargs::new("vdev:net_af_xdp1,iface=t").backing_interface(),
            Some("t")
        );
    }
}
