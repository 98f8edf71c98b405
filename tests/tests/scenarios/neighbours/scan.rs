//! A scan of a large connected subnet exhausts nothing and starves nobody.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Mutex;

use holdfast_fpm::Family;
use holdfast_tests::lab::{Host, Lab, Ports};
use holdfast_tests::packet::Packet;

use crate::probes::{Injector, wait_for_echo};

/// Half of Linux's default `gc_thresh3`, beyond which it resolves nothing for anybody.
const MOST_ENTRIES: usize = 512;
const MOST_GROWTH: u64 = 32 << 20;
/// The addresses below are left for live hosts.
const FIRST_SCANNED: u16 = 256;

pub fn in_subnet(family: Family, host: u16) -> IpAddr {
    let [high, low] = host.to_be_bytes();
    match family {
        Family::Ipv4 => Ipv4Addr::new(198, 19, high, low).into(),
        Family::Ipv6 => Ipv6Addr::new(0x2001, 0xdb8, 0x19, 0, host, 0, 0, host).into(),
    }
}

cases!(a_scan_starves_nobody {
    xdp_ipv4: (Ports::Xdp, Family::Ipv4),
    xdp_ipv6: (Ports::Xdp, Family::Ipv6),
    dpdk_ipv4: (Ports::DpdkAfPacket, Family::Ipv4),
    dpdk_ipv6: (Ports::DpdkAfPacket, Family::Ipv6),
});
fn a_scan_starves_nobody(ports: Ports, family: Family) {
    // All namespaces share the limit on Linux's entries.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let lab = Lab::start(3, ports);
    let [scanner, subnet, bystander] = &lab.hosts[..] else {
        unreachable!()
    };
    let length = if family == Family::Ipv4 { 16 } else { 64 };
    let [router, known, new, late] = [1, 2, 3, 4].map(|host| in_subnet(family, host));
    lab.router
        .ip(&format!("address add {router}/{length} dev eth1 nodad"));
    for address in [known, new, late] {
        // Deprecated, so that the host never speaks from one and gives it away.
        (subnet.netns).ip(&format!(
            "address add {address} dev eth0 nodad preferred_lft 0"
        ));
    }
    wait_for_echo(&scanner.netns, known);
    wait_for_echo(&bystander.netns, known);

    let memory = lab.daemon.process().peak_memory();
    let injector = Injector::new(&lab, scanner);
    let probe = |host| Packet::udp(scanner.address(family), in_subnet(family, host), host);
    let one_ping = |from: &Host, address: IpAddr| {
        from.netns
            .exec(&format!("ping -n -c 1 -W 20 {address}"))
            .success();
    };
    let hosts: Vec<_> = (FIRST_SCANNED..u16::MAX).collect();
    for (round, hosts) in hosts.chunks(8192).enumerate() {
        injector.send_all(hosts.iter().copied().map(probe));
        if round == 1 {
            assert_eq!(lab.router.ip(&format!("neigh show {new}")), "");
            one_ping(bystander, new);
        }
        one_ping(scanner, known);
        let entries = lab.router.ip("neigh show dev eth1").lines().count();
        assert!(entries <= MOST_ENTRIES, "Linux has {entries} entries");
    }
    wait_for_echo(&scanner.netns, late);
    let growth = lab.daemon.process().peak_memory() - memory;
    assert!(growth < MOST_GROWTH, "the daemon grew by {growth} bytes");
    lab.daemon.stop();
}
