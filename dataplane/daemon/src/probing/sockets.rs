//! The packet sockets that send probes and hear answers, on all interfaces. Linux gets the answers too.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use holdfast_fib::NeighbourKey;
use holdfast_fpm::IfIndex;
use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_LD, BPF_RET};
use nix::errno::Errno;
use nix::sys::socket::{LinkAddr, recvfrom, setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

use super::packets::{Probe, advertiser, replier};
use crate::sys::{PacketSocket, take_packet_drops};

const RECEIVE_BUFFER: usize = 4 << 20;
/// Bounds the time for which a flood of answers keeps the other tasks waiting.
const ANSWERS_A_TICK: usize = 4096;
const LONGEST_ANSWER: usize = 256;

/// The offset and the value of a byte that every answer has.
const ARP_REPLY: (u32, u32) = (7, 2);
const NEIGHBOUR_ADVERTISEMENT: (u32, u32) = (40, 136);

type Parser = fn(&[u8]) -> Option<IpAddr>;

pub struct Sockets {
    sender: PacketSocket,
    listeners: [(Socket, Parser); 2],
    /// It grows whenever answers were lost, or left unread.
    pub overruns: u64,
}

impl Sockets {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            sender: PacketSocket::open()?,
            listeners: [
                (listen(libc::ETH_P_ARP, ARP_REPLY)?, replier),
                (
                    listen(libc::ETH_P_IPV6, NEIGHBOUR_ADVERTISEMENT)?,
                    advertiser,
                ),
            ],
            overruns: 0,
        })
    }

    pub fn send(&self, probe: &Probe, to_the_link: bool) -> io::Result<()> {
        let (mac, ethertype, packet) = probe.encode(to_the_link);
        self.sender.send(probe.interface, mac, ethertype, &packet)
    }

    /// The neighbours that have answered since the last call.
    pub fn answers(&mut self) -> io::Result<Vec<NeighbourKey>> {
        let (mut answers, mut packet) = (Vec::new(), [0; LONGEST_ANSWER]);
        for (socket, parse) in &self.listeners {
            let mut is_empty = false;
            for _ in 0..ANSWERS_A_TICK {
                match recvfrom::<LinkAddr>(socket.as_raw_fd(), &mut packet) {
                    Ok((length, link)) => {
                        let interface = link.map(|it| IfIndex(it.ifindex() as u32));
                        let answer = interface.zip(parse(&packet[..length]));
                        answers.extend(answer.map(|it| NeighbourKey::new(it.0, it.1)));
                    }
                    Err(Errno::EAGAIN) => {
                        is_empty = true;
                        break;
                    }
                    Err(error) => return Err(error.into()),
                }
            }
            self.overruns += u64::from(!is_empty) + u64::from(take_packet_drops(socket)?);
        }
        Ok(answers)
    }
}

fn listen(ethertype: i32, (offset, value): (u32, u32)) -> io::Result<Socket> {
    let protocol = i32::from((ethertype as u16).to_be());
    let socket = Socket::new(
        Domain::PACKET,
        Type::DGRAM.nonblocking(),
        Some(protocol.into()),
    )?;
    let step = |code: u32, yes, no, operand| SockFilter::new(code as u16, yes, no, operand);
    let packet_type = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32;
    socket.attach_filter(&[
        // Not what is for another host, which includes the frames of an unknown VLAN.
        step(BPF_LD | BPF_ABS, 0, 0, packet_type),
        step(BPF_JMP | BPF_JGT, 3, 0, libc::PACKET_MULTICAST.into()),
        step(BPF_LD | BPF_B | BPF_ABS, 0, 0, offset),
        step(BPF_JMP | BPF_JEQ, 0, 1, value),
        step(BPF_RET, 0, 0, LONGEST_ANSWER as u32),
        step(BPF_RET, 0, 0, 0),
    ])?;
    setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER))?;
    Ok(socket)
}
