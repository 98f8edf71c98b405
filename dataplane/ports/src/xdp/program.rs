//! One port's copy of the XDP program in `bpf/xdp.c`, and its maps.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::os::fd::RawFd;

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Array, Map, MapData, XskMap};
use aya::programs::xdp::XdpLink;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, Pod};
use ipnet::IpNet;

use crate::Attachment;
use crate::sys::bpf::{self, os_error};

const NAME: &str = "holdfast";

/// Each with its routing table.
pub(super) type LocalPrefixes = BTreeSet<(u32, IpNet)>;

/// `struct interface`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Interface {
    mac: [u8; 6],
    max_frame: u16,
    table: u32,
}

/// `struct prefix`, after its length.
#[derive(Clone, Copy)]
#[repr(C)]
struct Prefix {
    table: u32,
    ip_version: u32,
    address: [u8; 16],
}

// SAFETY: it has only integers, and no padding.
unsafe impl Pod for Interface {}
// SAFETY: as above.
unsafe impl Pod for Prefix {}

fn key((table, prefix): (u32, IpNet)) -> Key<Prefix> {
    let (ip_version, address) = match prefix.addr() {
        IpAddr::V4(address) => (4, u128::from(address.to_bits()) << 96),
        IpAddr::V6(address) => (6, address.to_bits()),
    };
    let data = Prefix {
        table,
        ip_version,
        address: address.to_be_bytes(),
    };
    Key::new(64 + u32::from(prefix.prefix_len()), data)
}

/// It outlasts the port's interface, so a new interface needs only a new link.
pub(super) struct Program {
    object: Ebpf,
    interfaces: Array<MapData, Interface>,
    local_prefixes: LpmTrie<MapData, Prefix, u8>,
    /// What `local_prefixes` holds.
    local: LocalPrefixes,
    sockets: XskMap<MapData>,
    max_frame: u16,
}

impl Program {
    /// Frames that are longer than `max_frame` will go to Linux.
    pub fn load(max_frame: usize) -> io::Result<Self> {
        fn take<M: TryFrom<Map>>(object: &mut Ebpf, name: &str) -> M {
            let map = object.take_map(name).and_then(|it| it.try_into().ok());
            map.expect("the embedded object has the map, with these sizes")
        }
        let object = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/xdp.o"));
        let mut object = bpf::open(object)?;
        (bpf::program::<Xdp>(&mut object, NAME).load()).map_err(os_error)?;
        Ok(Self {
            interfaces: take(&mut object, "interfaces"),
            local_prefixes: take(&mut object, "local_prefixes"),
            local: LocalPrefixes::new(),
            sockets: take(&mut object, "sockets"),
            max_frame: max_frame as u16,
            object,
        })
    }

    /// Whether this process may create such maps, which is much quicker to learn than loading.
    pub fn probe() -> io::Result<()> {
        const NO_PREALLOC: u32 = 1;
        let map = LpmTrie::<MapData, Prefix, u8>::create(1, NO_PREALLOC);
        map.map(drop).map_err(os_error)
    }

    pub fn attach(&mut self, ifindex: u32, mode: XdpMode) -> io::Result<XdpLink> {
        bpf::attach_xdp(bpf::program(&mut self.object, NAME), ifindex, mode)
    }

    pub fn set_socket(&mut self, queue: u32, socket: RawFd) -> io::Result<()> {
        self.sockets.set(queue, socket, 0).map_err(os_error)
    }

    pub fn set_attachment(&mut self, vlan: u16, attachment: Option<&Attachment>) -> io::Result<()> {
        let interface = attachment.map_or_else(Interface::default, |it| Interface {
            mac: it.mac,
            max_frame: self.max_frame,
            table: it.domain,
        });
        (self.interfaces.set(vlan.into(), interface, 0)).map_err(os_error)
    }

    pub fn set_local_prefixes(&mut self, wanted: &LocalPrefixes) -> io::Result<()> {
        // Add first, so that an address that moves to another prefix is local throughout.
        for prefix in wanted - &self.local {
            (self.local_prefixes.insert(&key(prefix), 1, 0)).map_err(os_error)?;
            self.local.insert(prefix);
        }
        for prefix in &self.local - wanted {
            self.local_prefixes.remove(&key(prefix)).map_err(os_error)?;
            self.local.remove(&prefix);
        }
        Ok(())
    }
}
