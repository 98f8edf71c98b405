//! Two hosts and a router between them. The namespaces have no names, so they end with the test.
//!
//! Host `n` has `eth0`, whose peer is the router's `vn`. The test's own thread is the router.

use std::ffi::CStr;
use std::fs::File;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns, unshare};

pub const PATIENCE: Duration = Duration::from_secs(10);
pub const ROUTER: u8 = 1;
pub const HOST: u8 = 2;

pub fn mac(side: usize, node: u8) -> [u8; 6] {
    [2, 0, 0, 0, side as u8, node]
}

/// A node's IPv4 and IPv6 address on one side of the router.
pub fn addresses(side: usize, node: u8) -> [IpAddr; 2] {
    let side = side as u8;
    [
        [198, 18, side, node].into(),
        [0x2001, 0xdb8, side.into(), 0, 0, 0, 0, node.into()].into(),
    ]
}

/// Runs a command in this thread's namespace.
pub fn run(command: &str) -> String {
    // DPDK's start-up in another test may be changing our environment, so the child gets none of it.
    let output = Command::new("/usr/bin/env")
        .env_clear()
        .arg("PATH=/usr/sbin:/usr/bin:/sbin:/bin")
        .args(command.split_whitespace())
        .output()
        .expect(command);
    assert!(
        output.status.success(),
        "{command}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Another test's child process can hold our descriptors for a moment, between fork and exec.
#[track_caller]
pub fn wait_until_restored<T: PartialEq>(describe: impl Fn() -> T, before: &T) {
    wait_for("the interfaces to be as they were", || {
        describe() == *before
    });
}

pub fn wait_for_link(interface: &str, text: &str) {
    wait_for(&format!("{text} on {interface}"), || {
        run(&format!("ip link show {interface}")).contains(text)
    });
}

pub fn add_addresses(interface: &str, side: usize, node: u8) {
    let [ipv4, ipv6] = addresses(side, node);
    run(&format!("ip address replace {ipv4}/24 dev {interface}"));
    run(&format!(
        "ip address replace {ipv6}/64 dev {interface} nodad"
    ));
}

pub fn enter_new_namespace() -> File {
    unshare(CloneFlags::CLONE_NEWNET).expect("these tests need root");
    // A new namespace may inherit forwarding, and then Linux could pass a test for us.
    for (setting, value) in [
        ("ipv4/ip_forward", "0"),
        ("ipv6/conf/all/forwarding", "0"),
        ("ipv6/conf/default/accept_dad", "0"),
    ] {
        std::fs::write(format!("/proc/sys/net/{setting}"), value).unwrap();
    }
    File::open("/proc/thread-self/ns/net").unwrap()
}

pub struct Host(File);

impl Host {
    /// Runs `work` in the host's namespace. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        std::thread::scope(|scope| {
            let thread = scope.spawn(|| {
                setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
                work()
            });
            thread.join().unwrap()
        })
    }

    pub fn run(&self, command: &str) -> String {
        self.enter(|| run(command))
    }

    /// Sends whole Ethernet frames.
    pub fn inject(&self, frames: &[Vec<u8>]) {
        self.inject_on(c"eth0", frames);
    }

    pub fn inject_on(&self, interface: &CStr, frames: &[Vec<u8>]) {
        // SAFETY: the address is plain data, and each pointer comes with its length.
        self.enter(|| unsafe {
            let socket = OwnedFd::from_raw_fd(libc::socket(
                libc::AF_PACKET,
                libc::SOCK_RAW | libc::SOCK_CLOEXEC,
                0,
            ));
            let mut to: libc::sockaddr_ll = std::mem::zeroed();
            to.sll_ifindex = libc::if_nametoindex(interface.as_ptr()) as _;
            for frame in frames {
                let (to, to_len) = ((&raw const to).cast(), size_of_val(&to) as _);
                let sent = libc::sendto(
                    socket.as_raw_fd(),
                    frame.as_ptr().cast(),
                    frame.len(),
                    0,
                    to,
                    to_len,
                );
                assert_eq!(sent, frame.len() as isize);
            }
        });
    }
}

pub struct Lab {
    pub hosts: [Host; 2],
}

impl Lab {
    /// `queues` is the number of queues on each side.
    pub fn new(queues: [usize; 2]) -> Self {
        enter_new_namespace();
        let lab = Self {
            hosts: [0, 1].map(|_| Host(std::thread::spawn(enter_new_namespace).join().unwrap())),
        };
        for (side, queues) in queues.into_iter().enumerate() {
            lab.connect(side, queues);
        }
        lab
    }

    /// Creates the veth pair of one side.
    pub fn connect(&self, side: usize, queues: usize) {
        let namespace = format!(
            "/proc/{}/fd/{}",
            std::process::id(),
            self.hosts[side].0.as_raw_fd()
        );
        let queues = format!("numrxqueues {queues} numtxqueues {queues}");
        run(&format!(
            "ip link add v{side} address 02:00:00:00:0{side}:01 {queues} up type veth \
                 peer name eth0 address 02:00:00:00:0{side}:02 {queues} netns {namespace}"
        ));
        self.bring_host_up(side);
    }

    pub fn bring_host_up(&self, side: usize) {
        self.hosts[side].enter(|| {
            run("ip link set eth0 up");
            add_addresses("eth0", side, HOST);
            for (gateway, network) in addresses(side, ROUTER)
                .iter()
                .zip(["198.18.0.0/15", "2001:db8::/32"])
            {
                run(&format!("ip route replace {network} via {gateway}"));
            }
            wait_for_link("eth0", "state UP");
        });
    }

    pub fn set_mtu(&self, mtu: u32) {
        for (side, host) in self.hosts.iter().enumerate() {
            run(&format!("ip link set v{side} mtu {mtu}"));
            host.run(&format!("ip link set eth0 mtu {mtu}"));
        }
    }
}
