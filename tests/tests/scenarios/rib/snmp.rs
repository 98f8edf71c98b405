//! IP-FORWARD-MIB, through the real snmpd and its tools.

use std::fs;
use std::path::Path;

use holdfast_tests::{Finished, Netns, Process, command, run, scratch_dir, wait_for, wait_until};

use super::*;

const IP_FORWARD: &str = ".1.3.6.1.2.1.4.24";
const V6: &str = "32.1.13.184";
const ROUTES: &str = "
ip route 192.0.2.0/24 198.18.1.2
ip route 192.0.2.0/24 198.18.0.2
ip route 192.0.2.0/25 blackhole
ip route 192.0.2.128/25 reject
ip route 198.51.100.0/24 eth0
ip route 198.51.100.0/24 eth1
ip route 203.0.113.0/24 198.19.0.1
ip route 203.0.113.0/25 198.18.0.2 table 7
ipv6 route 2001:db8:100::/48 2001:db8:1::2
ipv6 route 2001:db8:100::/48 fe80::2 eth0";

struct Snmp<'a> {
    netns: &'a Netns,
    dir: &'a Path,
    socket: String,
}

impl Snmp<'_> {
    /// It reads and writes none of the machine's own files.
    fn command(&self, line: &str) -> std::process::Command {
        let mut command = command(line);
        command.env("MIBS", "").env("SNMPCONFPATH", self.dir);
        command.env("SNMP_PERSISTENT_DIR", self.dir.join("state"));
        command
    }

    fn start_master(&self) -> Process {
        let config = format!(
            "agentaddress udp:127.0.0.1:161\nrwcommunity test 127.0.0.1\n\
             master agentx\ndontLogTCPWrappersConnects yes\nagentXSocket {}\n",
            self.socket
        );
        fs::write(self.dir.join("snmpd.conf"), config).unwrap();
        (self.netns).spawn("snmpd", &mut self.command("snmpd -f -Le -I -smux"))
    }

    /// The words begin with an OID under `ipForward`.
    fn try_ask(&self, tool: &str, words: &str) -> Finished {
        let line = format!("{tool} -v2c -c test -Onq -t 20 -r 0 127.0.0.1 {IP_FORWARD}{words}");
        self.netns.run(&mut self.command(&line), "")
    }

    /// The lines, without the OID that was asked for.
    fn ask(&self, tool: &str, oid: &str) -> Vec<String> {
        let (text, asked) = (
            self.try_ask(tool, oid).success(),
            [IP_FORWARD, oid].concat(),
        );
        let lines = text.lines().map(|it| it.strip_prefix(&asked).unwrap_or(it));
        lines.map(|it| it.trim().into()).collect()
    }

    fn get(&self, oid: &str) -> String {
        self.ask("snmpget", oid).concat()
    }
}

fn wait_for_session(rib: &HoldfastRib, connected: u8) {
    let line = format!("\nholdfast_rib_agentx_connected {connected}");
    wait_until(&line, || rib.metrics().contains(&line));
}

fn start(snmp: &Snmp, config: &str) -> HoldfastRib {
    let flags = format!("--no-kernel --agentx-socket {}", snmp.socket);
    let rib = HoldfastRib::builder(snmp.netns).flags(&flags);
    rib.config(&format!("no fpm address\n{config}")).start()
}

/// Under `--no-kernel` Linux has none of these routes, so snmpd's own tables cannot pass.
#[test]
fn snmpd_serves_the_ribs_routes_in_order_and_refuses_sets() {
    let (network, dir) = (Network::new(2, None), scratch_dir());
    let snmp = Snmp {
        netns: &network.router,
        dir: dir.path(),
        socket: format!("{}/master", dir.path().display()),
    };
    let rib = start(&snmp, &format!("agentx{ROUTES}"));
    let _master = snmp.start_master();
    wait_for_session(&rib, 1);
    let [eth0, eth1] = ["eth0", "eth1"].map(|it| network.router.ifindex(it).0);

    let types = [
        ".1.4.192.0.2.0.24.2.0.0.1.4.198.18.0.2 4",
        ".1.4.192.0.2.0.24.2.0.0.1.4.198.18.1.2 4",
        ".1.4.192.0.2.0.25.2.0.0.0.0 5",
        ".1.4.192.0.2.128.25.2.0.0.0.0 2",
        ".1.4.198.18.0.0.24.2.0.0.0.0 3",
        ".1.4.198.18.1.0.24.2.0.0.0.0 3",
        &format!(".1.4.198.51.100.0.24.3.0.0.{eth0}.0.0 3"),
        &format!(".1.4.198.51.100.0.24.3.0.0.{eth1}.0.0 3"),
    ];
    let mut ipv4 = snmp.ask("snmpwalk", ".7.1.8");
    ipv4.retain(|it| it.starts_with(".1.4."));
    assert_eq!(ipv4, types);
    let zeros = |count| ".0".repeat(count);
    let interfaces = [
        format!(".2.16.{V6}.0.1{}.2 {eth1}", zeros(9)),
        format!(".4.20.254.128{}.2.0.0.0.{eth0} {eth0}", zeros(13)),
    ];
    let route = format!(".7.1.7.2.16.{V6}.1.0{}.48.2.0.0", zeros(10));
    assert_eq!(snmp.ask("snmpwalk", &route), interfaces);

    let row = "192.0.2.0.255.255.255.0.0.198.18.1.2";
    let cells = [1, 2, 4, 5, 6, 7, 9, 12, 16].map(|it| snmp.get(&format!(".4.1.{it}.{row}")));
    let expected = format!("192.0.2.0 255.255.255.0 198.18.1.2 {eth1} 4 3 .0.0 -1 1");
    assert_eq!(cells.join(" "), expected);
    assert!(
        snmp.get(&format!(".4.1.1.{row}9"))
            .contains("No Such Instance")
    );

    // The tools themselves fail on an OID that does not increase.
    let assert_counts_agree = || {
        for (count, table, columns) in [(".3.0", ".4", 16), (".6.0", ".7", 11)] {
            // A link-local address may yet bring its route.
            wait_for("the count is that of the rows", || {
                let rows: usize = snmp.get(count).parse().unwrap();
                let cells = snmp.ask("snmpbulkwalk", table).len();
                let agree = cells == rows * columns;
                agree
                    .then_some(())
                    .ok_or(format!("{rows} rows, {cells} cells"))
            });
        }
    };
    assert_counts_agree();
    assert_eq!(snmp.get(".3.0"), "7");
    rib.configure("no ip route 192.0.2.0/24 198.18.0.2\nno ip route 192.0.2.0/25 blackhole");
    assert_eq!(snmp.get(".3.0"), "5");
    rib.batch(&for_prefixes(100, |prefix| {
        format!("route add {prefix} nexthop via 2001:db8:1::2 nexthop via 2001:db8::2")
    }));
    assert_counts_agree();

    let refusal = snmp.try_ask("snmpset", &format!(".4.1.16.{row} i 6"));
    assert!(refusal.stderr.contains("notWritable"), "{}", refusal.stderr);
    assert_eq!(snmp.get(&format!(".4.1.16.{row}")), "1");
    let metrics = rib.metrics();
    assert!(
        metrics.contains("agentx_refused_requests_total 1\n"),
        "{metrics}"
    );
    run(&mut command("promtool check metrics"), &metrics).success();
    rib.stop();
}

#[test]
fn the_command_switches_the_sub_agent_and_it_outlives_snmpd() {
    let (network, dir) = (Network::new(2, None), scratch_dir());
    let snmp = Snmp {
        netns: &network.router,
        dir: dir.path(),
        socket: "tcp:127.0.0.1:705".into(),
    };
    let master = snmp.start_master();
    let mut rib = start(&snmp, ROUTES);
    let is_on = |rib: &HoldfastRib| rib.cli("rib show running-config").contains("\nagentx\n");
    let blackhole = || snmp.get(".7.1.8.1.4.192.0.2.0.25.2.0.0.0.0");
    assert!(!is_on(&rib));
    rib.configure("agentx");
    assert!(is_on(&rib));
    wait_for_session(&rib, 1);
    assert_eq!(blackhole(), "5");

    master.terminate();
    wait_for_session(&rib, 0);
    let _master = snmp.start_master();
    wait_for_session(&rib, 1);
    assert_eq!(blackhole(), "5");

    rib.configure("no agentx");
    wait_for("snmpd's own table is back", || {
        let answer = snmp.try_ask("snmpget", ".7.1.8.1.4.192.0.2.0.25.2.0.0.0.0");
        let is_gone = answer.stdout.contains("No Such Instance");
        is_gone.then_some(()).ok_or(answer.stdout)
    });
    rib.reload(&format!("no fpm address\nrouter bgp 64496\nagentx{ROUTES}"));
    wait_for_session(&rib, 1);
    assert_eq!(blackhole(), "5");
    rib.stop();
}
