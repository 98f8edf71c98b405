//! Start-up warns of the filters and policy rules that transit traffic bypasses.

use holdfast_tests::command;
use holdfast_tests::lab::{Network, Ports};

/// The warning of a daemon that starts after these commands.
fn warning_after(ruleset: &str, commands: &[&str]) -> Option<String> {
    let network = Network::new(1, Some(Ports::Xdp));
    network
        .router
        .run(&mut command("nft -f -"), ruleset)
        .success();
    for line in commands {
        network.router.exec(line).success();
    }
    let daemon = network.holdfastd().start();
    let log = daemon.process().log();
    daemon.stop();
    let mut warnings = log.lines().filter(|line| line.contains("bypasses"));
    let warning = warnings.next().map(String::from);
    assert_eq!(warnings.next(), None, "{log}");
    warning
}

#[test]
fn what_never_saw_transit_traffic_is_not_mentioned() {
    let ruleset = "
        table inet host {
            chain input { type filter hook input priority 0; policy drop; iif lo accept; }
            chain empty { type filter hook forward priority 0; }
            chain unused { drop; }
        }
        table bridge switch {
            chain forward { type filter hook forward priority 0; policy drop; }
        }
    ";
    let local_table_moved = ["ip rule add pref 32765 table local", "ip rule del pref 0"];
    assert_eq!(warning_after(ruleset, &local_table_moved), None);
}

#[test]
fn one_line_names_all_that_is_bypassed() {
    let ruleset = "
        table inet wall {
            chain ruled { type filter hook forward priority 0; tcp dport 23 drop; }
        }
        table ip6 wall {
            chain closed { type filter hook forward priority 0; policy drop; }
        }
    ";
    let commands = [
        "iptables-nft -A FORWARD -s 192.0.2.0/24 -j DROP",
        "iptables-legacy -A FORWARD -s 192.0.2.0/24 -j DROP",
        "ip rule add pref 100 from 192.0.2.0/24 table main",
        "ip -6 rule add pref 200 table 10",
    ];
    let warning = warning_after(ruleset, &commands).expect("a warning");
    let named = [
        "nftables chain inet wall ruled",
        "nftables chain ip6 wall closed",
        "nftables chain ip filter FORWARD",
        "legacy iptables",
        "ip rule 100",
        "ip -6 rule 200",
    ];
    for name in named {
        assert!(warning.contains(name), "no {name:?} in {warning}");
    }
}
