//! What the DPDK peers share: their arguments, and counters read by telemetry.

use std::os::fd::{AsRawFd, OwnedFd};
use std::process::Command;

use anyhow::{Context, Result, anyhow};
use holdfast_tests::{DEADLINE, Netns, Process, wait_for};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, UnixAddr, sockopt};
use nix::sys::time::TimeVal;
use serde_json::Value;

/// DPDK leaves its AVX-512 lookups off unless asked. Without the instructions this does nothing.
pub const WIDEST_VECTORS: &str = "--force-max-simd-bitwidth=512";
/// Room for the frames that `net_pcap` replays, which it keeps in buffers of the same pool.
pub const BUFFERS: usize = 81_920;

const TELEMETRY: &str = "/var/run/dpdk/rte/dpdk_telemetry.v2";

/// A running program that takes packets from port 0 and sends them on port 1.
pub struct Forwarder {
    process: Process,
    telemetry: OwnedFd,
}

impl Forwarder {
    /// Returns once its log says `started`. The namespace gives it a run directory of its own.
    pub fn start(name: &str, netns: &Netns, command: &mut Command, started: &str) -> Result<Self> {
        let process = netns.spawn(name, command);
        let telemetry = wait_beside(&process, "it offers telemetry", || {
            netns.enter(connect).ok()
        });
        let forwarder = Self {
            telemetry: telemetry.context(name.to_owned())?,
            process,
        };
        forwarder
            .receive()
            .context("reading telemetry's greeting")?;
        let has_started = || forwarder.process.log().contains(started).then_some(());
        wait_beside(&forwarder.process, "it forwards", has_started).context(name.to_owned())?;
        Ok(forwarder)
    }

    /// The packets sent on a port.
    pub fn sent(&self, port: u16) -> Result<u64> {
        let request = format!("/ethdev/stats,{port}");
        socket::send(
            self.telemetry.as_raw_fd(),
            request.as_bytes(),
            MsgFlags::MSG_NOSIGNAL,
        )?;
        parse_sent(&self.receive()?)
    }

    fn receive(&self) -> Result<String> {
        let mut reply = [0; 1 << 14];
        let length = socket::recv(self.telemetry.as_raw_fd(), &mut reply, MsgFlags::empty())?;
        Ok(String::from_utf8_lossy(&reply[..length]).into())
    }
}

/// Waits for something of a program's, unless the program ends first.
fn wait_beside<T>(process: &Process, what: &str, probe: impl Fn() -> Option<T>) -> Result<T> {
    wait_for(what, || match process.exit_status() {
        Some(status) => Ok(Err(anyhow!("{status}: {}", cause(&process.log())))),
        None => probe().map(Ok).ok_or_else(|| "it did not".into()),
    })
}

/// What `rte_exit` said. Buffered output comes after that, so it is not the last line.
fn cause(log: &str) -> &str {
    let stated = log
        .lines()
        .find_map(|line| Some(line.split_once("Cause: ")?.1));
    stated.or(log.lines().last()).unwrap_or_default()
}

fn connect() -> nix::Result<OwnedFd> {
    let telemetry = socket::socket(
        AddressFamily::Unix,
        SockType::SeqPacket,
        SockFlag::SOCK_CLOEXEC,
        None,
    )?;
    socket::setsockopt(
        &telemetry,
        sockopt::ReceiveTimeout,
        &TimeVal::new(DEADLINE.as_secs() as _, 0),
    )?;
    socket::connect(telemetry.as_raw_fd(), &UnixAddr::new(TELEMETRY)?)?;
    Ok(telemetry)
}

fn parse_sent(reply: &str) -> Result<u64> {
    let parsed: Value = serde_json::from_str(reply).unwrap_or_default();
    let sent = parsed["/ethdev/stats"]["opackets"].as_u64();
    sent.with_context(|| format!("telemetry gave no packet count: {reply}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cause_of_an_exit_is_found_before_buffered_output() {
        let log = "EAL: Error - exiting with code: 1\n  Cause: no memory\nAdding a route\n";
        assert_eq!([cause(log), cause("one\ntwo\n")], ["no memory", "two"]);
    }

    #[test]
    fn the_sent_count_is_read_and_never_assumed() {
        let reply = r#"{"/ethdev/stats":{"ipackets":7,"opackets":5000000000,"q_opackets":[1,0]}}"#;
        assert_eq!(parse_sent(reply).unwrap(), 5_000_000_000);
        assert!(parse_sent(r#"{"/ethdev/stats":null}"#).is_err());
        assert!(parse_sent("").is_err());
    }
}
