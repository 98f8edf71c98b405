//! Queries and settings of a Linux interface, by ioctl.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use rustix::net::netdevice::name_to_index;
use rustix::net::{AddressFamily, SocketType};

use crate::PortError;
use crate::error::Context;

const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GCHANNELS: u32 = 0x3c;

/// Drivers that can deliver a local sender's frame before anyone has finished its checksum.
const SOFTWARE_DRIVERS: [&str; 8] = [
    "veth",
    "tun",
    "netkit",
    "macvlan",
    "ipvlan",
    "bridge",
    "virtio_net",
    "802.1Q VLAN Support",
];

/// An Ethernet interface in the network namespace of the thread that opened it.
pub(crate) struct Interface {
    name: String,
    index: u32,
    socket: OwnedFd,
}

/// An empty `ifreq` for the named interface.
pub(crate) fn request(name: &str) -> libc::ifreq {
    // SAFETY: `ifreq` is plain data.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1]
        .iter_mut()
        .zip(name.bytes())
    {
        *to = from as _;
    }
    request
}

impl Interface {
    pub fn open(name: &str) -> Result<Self, PortError> {
        let socket = super::socket(AddressFamily::INET, SocketType::DGRAM);
        let socket = socket.context(name, "open a socket")?;
        let interface = Self {
            name: name.to_owned(),
            index: name_to_index(&socket, name).map_err(|_| PortError::NoInterface(name.into()))?,
            socket,
        };
        let address = interface
            .hardware_address()
            .context(name, "read the MAC address")?;
        if address.sa_family != libc::ARPHRD_ETHER {
            return Err(PortError::NotEthernet(name.to_owned()));
        }
        Ok(interface)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn index(&self) -> u32 {
        self.index
    }

    fn hardware_address(&self) -> io::Result<libc::sockaddr> {
        let reply = self.ioctl(libc::SIOCGIFHWADDR, |_| ())?;
        // SAFETY: this request fills in that member.
        Ok(unsafe { reply.ifru_hwaddr })
    }

    pub fn mac(&self) -> io::Result<[u8; 6]> {
        let address = self.hardware_address()?;
        Ok(std::array::from_fn(|i| address.sa_data[i] as u8))
    }

    pub fn mtu(&self) -> io::Result<u32> {
        let reply = self.ioctl(libc::SIOCGIFMTU, |_| ())?;
        // SAFETY: this request fills in that member.
        Ok(unsafe { reply.ifru_mtu } as u32)
    }

    /// The numbers of receive and transmit queues. A driver that does not tell has one of each.
    pub fn queue_counts(&self) -> (u32, u32) {
        let mut channels = [0; 9];
        channels[0] = ETHTOOL_GCHANNELS;
        // SAFETY: `struct ethtool_channels` has 9 words.
        if unsafe { self.ethtool(&mut channels) }.is_err() {
            return (1, 1);
        }
        let [.., rx, tx, _other, combined] = channels;
        ((rx + combined).max(1), (tx + combined).max(1))
    }

    /// The driver's name, or nothing if it does not tell.
    pub fn driver(&self) -> String {
        let mut info = [0; 49];
        info[0] = ETHTOOL_GDRVINFO;
        // SAFETY: `struct ethtool_drvinfo` has 49 words.
        if unsafe { self.ethtool(&mut info) }.is_err() {
            return String::new();
        }
        let name: Vec<u8> = info[1..9]
            .iter()
            .flat_map(|word| word.to_ne_bytes())
            .collect();
        CStr::from_bytes_until_nul(&name)
            .unwrap_or_default()
            .to_string_lossy()
            .into()
    }

    pub fn delivers_partial_checksums(&self) -> bool {
        SOFTWARE_DRIVERS.contains(&self.driver().as_str())
    }

    /// Runs an ethtool command whose argument and result are one word.
    fn ethtool_value(&self, command: u32, value: u32) -> io::Result<u32> {
        let mut words = [command, value];
        // SAFETY: the callers' commands all take the 2 words of `struct ethtool_value`.
        unsafe { self.ethtool(&mut words) }?;
        Ok(words[1])
    }

    /// # Safety
    /// `words` must be as long as the structure of the command in its first word.
    unsafe fn ethtool(&self, words: &mut [u32]) -> io::Result<()> {
        self.ioctl(libc::SIOCETHTOOL, |argument| {
            argument.ifru_data = words.as_mut_ptr().cast()
        })
        .map(drop)
    }

    fn ioctl(
        &self,
        command: libc::c_ulong,
        prepare: impl FnOnce(&mut libc::__c_anonymous_ifr_ifru),
    ) -> io::Result<libc::__c_anonymous_ifr_ifru> {
        // The interface may have been renamed, and another may have taken its name.
        let mut by_index = request("");
        by_index.ifr_ifru.ifru_ifindex = self.index as _;
        let mut request = self.submit(libc::SIOCGIFNAME, by_index)?;
        prepare(&mut request.ifr_ifru);
        Ok(self.submit(command, request)?.ifr_ifru)
    }

    fn submit(&self, command: libc::c_ulong, mut request: libc::ifreq) -> io::Result<libc::ifreq> {
        // SAFETY: every command in this module takes an `ifreq`.
        Errno::result(unsafe { libc::ioctl(self.socket.as_raw_fd(), command as _, &mut request) })?;
        Ok(request)
    }
}

#[cfg(feature = "dpdk")]
impl Interface {
    /// Whether it still exists, under the name that it was opened by.
    pub fn has_its_name(&self) -> bool {
        name_to_index(&self.socket, &self.name) == Ok(self.index)
    }

    pub fn set_mac(&self, mac: [u8; 6]) -> io::Result<()> {
        let address = libc::sockaddr {
            sa_family: libc::ARPHRD_ETHER,
            sa_data: std::array::from_fn(|i| mac.get(i).map_or(0, |&byte| byte as _)),
        };
        self.ioctl(libc::SIOCSIFHWADDR, |argument| {
            argument.ifru_hwaddr = address
        })
        .map(drop)
    }

    pub fn set_mtu(&self, mtu: u32) -> io::Result<()> {
        self.ioctl(libc::SIOCSIFMTU, |argument| argument.ifru_mtu = mtu as _)
            .map(drop)
    }

    /// Sets the administrative state, and returns the one before.
    pub fn set_up(&self, up: bool) -> io::Result<bool> {
        const UP: i16 = libc::IFF_UP as i16;
        let reply = self.ioctl(libc::SIOCGIFFLAGS, |_| ())?;
        // SAFETY: this request fills in that member.
        let flags = unsafe { reply.ifru_flags };
        let was_up = flags & UP != 0;
        if was_up != up {
            self.ioctl(libc::SIOCSIFFLAGS, |argument| {
                argument.ifru_flags = flags ^ UP
            })?;
        }
        Ok(was_up)
    }

    pub fn has_carrier(&self) -> bool {
        const ETHTOOL_GLINK: u32 = 0x0a;
        match self.ethtool_value(ETHTOOL_GLINK, 0) {
            Ok(link) => link != 0,
            Err(error) => error.raw_os_error() == Some(libc::EOPNOTSUPP),
        }
    }
}

/// An offload, as the ethtool commands that read and write it and its bit in their word.
#[derive(Clone, Copy)]
pub(crate) struct Offload {
    name: &'static str,
    get: u32,
    set: u32,
    bit: u32,
}

impl Offload {
    pub const VLAN_STRIPPING: Self = Self {
        name: "rxvlan",
        get: 0x25,
        set: 0x26,
        bit: 1 << 8,
    };
    #[cfg(feature = "dpdk")]
    pub const LRO: Self = Self {
        name: "lro",
        get: 0x25,
        set: 0x26,
        bit: 1 << 15,
    };
    #[cfg(feature = "dpdk")]
    pub const GRO: Self = Self {
        name: "gro",
        get: 0x2b,
        set: 0x2c,
        bit: 1,
    };

    /// Turns the offload on or off, and says whether that was a change.
    fn switch(self, interface: &Interface, on: bool) -> io::Result<bool> {
        let word = interface.ethtool_value(self.get, 0)?;
        let differs = (word & self.bit != 0) != on;
        if differs {
            interface.ethtool_value(self.set, word ^ self.bit)?;
        }
        Ok(differs)
    }
}

/// An interface with some offloads turned off until this is dropped.
pub(crate) struct WithoutOffloads {
    interface: Interface,
    suspended: Vec<Offload>,
}

impl WithoutOffloads {
    pub fn new(interface: Interface, offloads: &[Offload]) -> Self {
        let mut suspended = offloads.to_vec();
        suspended.retain(|offload| {
            offload.switch(&interface, false).unwrap_or_else(|error| {
                tracing::warn!(interface = interface.name, %error, "cannot turn {} off", offload.name);
                false
            })
        });
        Self {
            interface,
            suspended,
        }
    }
}

impl std::ops::Deref for WithoutOffloads {
    type Target = Interface;

    fn deref(&self) -> &Interface {
        &self.interface
    }
}

impl Drop for WithoutOffloads {
    fn drop(&mut self) {
        for offload in &self.suspended {
            // This fails only if the interface has gone.
            let _ = offload.switch(&self.interface, true);
        }
    }
}
