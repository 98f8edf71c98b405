//! Private network namespaces.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::Arc;
use std::{env, panic, thread};

use holdfast_fpm::{Encoder, IfIndex, Message};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};

use crate::packet::Mac;
use crate::{Finished, Process, command, run, watchdog};

/// Where FRR and DPDK keep sockets and locks under fixed names.
const PRIVATE_DIRS: [&str; 3] = ["/run/frr", "/run/dpdk", "/var/tmp/frr"];

/// A network namespace with `lo` up, its own `/sys`, and its own run directories for FRR and DPDK.
///
/// Duplicate address detection is off, so IPv6 addresses work at once. The namespace goes with
/// the last clone of this handle, process and socket in it.
#[derive(Clone, Debug)]
pub struct Netns(Arc<Handles>);

#[derive(Debug)]
struct Handles {
    name: String,
    network: File,
    mounts: File,
}

impl Netns {
    /// The name only labels logs and failures.
    #[track_caller]
    pub fn new(name: &str) -> Self {
        watchdog::process_group();
        let handles = on_new_thread(|| unshare_this_thread(name)).unwrap_or_else(|error| {
            panic!("cannot create a network namespace ({error}): run as root")
        });
        let netns = Self(Arc::new(handles));
        for scope in ["all", "default"] {
            netns.sysctl(&format!("net.ipv6.conf.{scope}.accept_dad"), "0");
            // A new namespace inherits these two from the machine.
            netns.sysctl(&format!("net.ipv4.conf.{scope}.rp_filter"), "0");
            netns.sysctl(&format!("net.ipv4.conf.{scope}.forwarding"), "0");
        }
        netns.ip("link set lo up");
        netns
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// What `ip link` takes after `netns`.
    pub fn path(&self) -> String {
        let descriptor = self.0.network.as_raw_fd();
        format!("/proc/{}/fd/{descriptor}", std::process::id())
    }

    /// Runs `work` on a thread inside. The sockets, threads and children that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_new_thread(|| {
            let directory = env::current_dir();
            unshare(CloneFlags::CLONE_FS)
                .and_then(|()| setns(&self.0.mounts, CloneFlags::CLONE_NEWNS))
                .and_then(|()| setns(&self.0.network, CloneFlags::CLONE_NEWNET))
                .unwrap_or_else(|error| panic!("cannot enter {}: {error}", self.name()));
            // Entering a mount namespace moves the thread to its root.
            if let Ok(directory) = directory {
                let _ = env::set_current_dir(directory);
            }
            work()
        })
    }

    /// Runs a command to its end, with `input` on standard input.
    pub fn run(&self, command: &mut Command, input: impl AsRef<[u8]>) -> Finished {
        let input = input.as_ref();
        let mut finished = self.enter(|| run(command, input));
        finished.command = format!("in {}: {}", self.name(), finished.command);
        finished
    }

    /// Runs a line of words, as [`command`] reads it, to its end.
    #[track_caller]
    pub fn exec(&self, line: &str) -> Finished {
        self.run(&mut command(line), "")
    }

    pub fn spawn(&self, name: &str, command: &mut Command) -> Process {
        self.enter(|| Process::spawn(&format!("{name} in {}", self.name()), command))
    }

    /// The output of an `ip` command that must succeed.
    #[track_caller]
    pub fn ip(&self, words: &str) -> String {
        self.exec(&format!("ip {words}")).success()
    }

    #[track_caller]
    pub fn ip_json(&self, words: &str) -> serde_json::Value {
        self.exec(&format!("ip -j {words}")).json()
    }

    /// Runs `ip` commands, one a line, which must all succeed.
    #[track_caller]
    pub fn ip_batch(&self, lines: &str) -> String {
        self.run(&mut command("ip -batch -"), lines).success()
    }

    /// Sets a key such as `net.ipv4.ip_forward`.
    #[track_caller]
    pub fn sysctl(&self, key: &str, value: &str) {
        let path = format!("/proc/sys/{}", key.replace('.', "/"));
        if let Err(error) = self.enter(|| fs::write(path, value)) {
            panic!("cannot set {key} in {}: {error}", self.name());
        }
    }

    /// Turns Linux's own forwarding on or off, for both families.
    #[track_caller]
    pub fn set_forwarding(&self, on: bool) {
        let value = if on { "1" } else { "0" };
        self.sysctl("net.ipv4.ip_forward", value);
        self.sysctl("net.ipv6.conf.all.forwarding", value);
    }

    #[track_caller]
    pub fn ifindex(&self, interface: &str) -> IfIndex {
        match self.enter(|| nix::net::if_::if_nametoindex(interface)) {
            Ok(index) => IfIndex(index),
            Err(error) => panic!("no {interface} in {}: {error}", self.name()),
        }
    }

    #[track_caller]
    pub fn mac(&self, interface: &str) -> Mac {
        let link = self.ip_json(&format!("link show dev {interface}"));
        let octets = link[0]["address"].as_str().unwrap_or_default().split(':');
        let octets = octets.flat_map(|octet| u8::from_str_radix(octet, 16));
        let mac = octets.collect::<Vec<_>>().try_into();
        mac.unwrap_or_else(|_| panic!("{interface} has no MAC: {link}"))
    }

    /// Gives Linux the messages that FPM would carry, and stops at the first that it refuses.
    pub fn netlink(&self, messages: &[Message]) -> Result<(), Errno> {
        const FLAGS_OFFSET: usize = 6;
        const ERROR_OFFSET: usize = 16;
        const NLM_F_ACK: u16 = 4;

        let (family, kind) = (AddressFamily::Netlink, SockType::Raw);
        let (flags, protocol) = (SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkRoute);
        let kernel = self.enter(|| socket::socket(family, kind, flags, protocol))?;
        messages.iter().try_for_each(|message| {
            let mut request = Vec::new();
            let encoded = Encoder::default().netlink(message, &mut request);
            encoded.unwrap_or_else(|error| panic!("cannot encode {message:?}: {error}"));
            for (byte, bits) in request[FLAGS_OFFSET..]
                .iter_mut()
                .zip(NLM_F_ACK.to_ne_bytes())
            {
                *byte |= bits;
            }
            socket::send(kernel.as_raw_fd(), &request, MsgFlags::empty())?;
            let mut answer = [0; ERROR_OFFSET + 4];
            socket::recv(kernel.as_raw_fd(), &mut answer, MsgFlags::empty())?;
            let [.., a, b, c, d] = answer;
            match i32::from_ne_bytes([a, b, c, d]) {
                0 => Ok(()),
                error => Err(Errno::from_raw(-error)),
            }
        })
    }
}

fn unshare_this_thread(name: &str) -> std::io::Result<Handles> {
    const NONE: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS)?;
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?;
    mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE)?;
    for dir in PRIVATE_DIRS {
        fs::create_dir_all(dir)?;
        mount(Some("tmpfs"), dir, Some("tmpfs"), MsFlags::empty(), NONE)?;
    }
    Ok(Handles {
        name: name.into(),
        network: File::open("/proc/thread-self/ns/net")?,
        mounts: File::open("/proc/thread-self/ns/mnt")?,
    })
}

fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|e| panic::resume_unwind(e))
}
