//! Takes the interface under `net_af_packet` or `net_af_xdp` away from Linux's stack.
//!
//! Left alone, Linux would answer on it as well as on the TAP, and `net_af_packet` would receive
//! what Linux sends there. Both drivers send below tc and take their frames before it, so dropping
//! everything in tc silences Linux and nothing else.

use std::io;
use std::os::fd::OwnedFd;

use super::devargs::Family;
use crate::error::Context;
use crate::sys::bpf::{Hook, Instruction};
use crate::sys::interface::{Interface, Offload, WithoutOffloads};
use crate::{PortError, sys};

const TC_DROP: i32 = 2;
const XDP_PASS: i32 = 2;

/// Everything is undone on drop. What a descriptor holds is undone even if the process is killed.
pub(super) struct Backing {
    pub interface: WithoutOffloads,
    original_mtu: u32,
    was_up: bool,
    _held: Vec<OwnedFd>,
}

impl Backing {
    pub fn claim(port: &str, interface: Interface, family: Family) -> Result<Self, PortError> {
        let ifindex = interface.index();
        let mut held = vec![promiscuous(ifindex).context(port, "open a packet socket")?];
        for hook in [Hook::TC_INGRESS, Hook::TC_EGRESS] {
            match hook.attach(ifindex, &Instruction::always(TC_DROP)) {
                Ok(link) => held.push(link),
                Err(error) if error.raw_os_error() != Some(libc::EINVAL) => {
                    return Err(PortError::from_io(port, "attach a tc program", error));
                }
                // Its XDP program already keeps the received frames from Linux.
                Err(_) if family == Family::AfXdp => {}
                Err(_) => {
                    let cause = "net_af_packet needs the tc links of Linux 6.6";
                    return Err(PortError::unusable(
                        port,
                        cause,
                        "use net_af_xdp, or an xdp port",
                    ));
                }
            }
        }
        if family == Family::AfPacket && interface.driver() == "veth" {
            // Any native XDP program on a veth stops the peer from sending GSO frames.
            let link = Hook::XDP_NATIVE_JUMBO.attach(ifindex, &Instruction::always(XDP_PASS));
            held.push(link.context(port, "attach an XDP program to turn the peer's GSO off")?);
        }
        let offloads: &[_] = match family {
            Family::AfPacket => &[Offload::GRO, Offload::LRO],
            _ => &[Offload::VLAN_STRIPPING],
        };
        Ok(Self {
            original_mtu: interface.mtu().context(port, "read the MTU")?,
            was_up: interface
                .set_up(true)
                .context(port, "bring the interface up")?,
            interface: WithoutOffloads::new(interface, offloads),
            _held: held,
        })
    }
}

impl Drop for Backing {
    fn drop(&mut self) {
        // These fail only if the interface has gone.
        let _ = self.interface.set_mtu(self.original_mtu);
        let _ = self.interface.set_up(self.was_up);
    }
}

/// Lets in multicast, and whatever MAC address the TAP is given, while the socket is open.
fn promiscuous(ifindex: u32) -> io::Result<OwnedFd> {
    let socket = sys::socket(libc::AF_PACKET, libc::SOCK_RAW)?;
    let membership = libc::packet_mreq {
        mr_ifindex: ifindex as _,
        mr_type: libc::PACKET_MR_PROMISC as _,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    sys::set_option(
        &socket,
        libc::SOL_PACKET,
        libc::PACKET_ADD_MEMBERSHIP,
        &membership,
    )?;
    Ok(socket)
}
