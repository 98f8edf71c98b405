//! What a device's arguments tell us, and what we add to them.

use std::fmt;
use std::fs::File;
use std::io::{self, BufReader, Read};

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
        self.values("rx_pcap")
            .map(|path| count_frames(path).unwrap_or(0))
            .sum()
    }
}

impl fmt::Display for Devargs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The number of frames in a pcap file, or of blocks in a pcapng file.
fn count_frames(path: &str) -> io::Result<usize> {
    let mut file = BufReader::new(File::open(path)?);
    let mut header = [0; 24];
    file.read_exact(&mut header)?;
    let is_pcapng = header.starts_with(b"\n\r\r\n");
    let is_big_endian = if is_pcapng {
        header[8] == 0x1a
    } else {
        header[0] == 0xa1
    };
    // Both formats have the length in a record's first 12 bytes, and measure it differently.
    let (len_at, uncounted) = if is_pcapng { (4, -12) } else { (8, 4) };
    if is_pcapng {
        file.seek_relative(-24)?;
    }
    let mut count = 0;
    let mut start = [0; 12];
    while file.read_exact(&mut start).is_ok() {
        let len = std::array::from_fn(|i| start[len_at + i]);
        let len = if is_big_endian {
            u32::from_be_bytes(len)
        } else {
            u32::from_le_bytes(len)
        };
        file.seek_relative((i64::from(len) + uncounted).max(0))?;
        count += 1;
    }
    Ok(count)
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
    fn families_are_told_by_name() {
        assert_eq!(Devargs::new("pci:03:00.1,a=b").family(), Family::Pci);
        assert_eq!(Devargs::new("net_tap0,iface=t").backing_interface(), None);
        assert_eq!(
            Devargs::new("vdev:net_af_xdp1,iface=t").backing_interface(),
            Some("t")
        );
    }
}
