//! An operator's configuration commands.

use holdfast_rib_shell::{Clear, Command, Config};
use proptest::prelude::*;

/// Commands are separated by semicolons.
#[track_caller]
fn after(commands: &str) -> Config {
    let edited = Config::default().edited(&commands.replace(';', "\n"));
    edited.unwrap_or_else(|error| panic!("{error}")).0
}

#[test]
fn abbreviations_and_one_line_forms_mean_the_same() {
    for (short, long) in [
        (
            "conf t;int eth0;desc a b;sh;ex;end",
            "interface eth0 description a b;interface eth0 shutdown",
        ),
        (
            "int eth0;ip add 192.0.2.1/24",
            "interface eth0 ip address 192.0.2.1/24",
        ),
        (
            "ip ro 198.18.0.9/24 bla tag 7",
            "ip route 198.18.0.0/24 blackhole tag 7",
        ),
        (
            "route-m M p 10;set s 192.0.2.1",
            "route-map M permit 10 set src 192.0.2.1",
        ),
        (
            "next G;next 192.0.2.2 eth0 wei 2",
            "nexthop-group G nexthop 192.0.2.2 eth0 weight 2",
        ),
        (
            "ip route 0.0.0.0/0 eth0 vrf red",
            "vrf red ip route 0.0.0.0/0 eth0",
        ),
        (
            "vrf red table 10;ip route 0.0.0.0/0 eth0",
            "ip route 0.0.0.0/0 eth0;vrf red;table 10",
        ),
        ("fpm conn ip 127.0.0.1 port 2620", "fpm address 127.0.0.1"),
    ] {
        assert_eq!(after(short), after(long), "{short}");
        assert_ne!(after(long), Config::default());
    }
}

#[test]
fn no_undoes_each_command() {
    for (context, command) in [
        (
            "",
            "ip route 198.18.0.0/24 192.0.2.2 eth0 tag 5 20 label 16 onlink",
        ),
        (
            "",
            "ipv6 route 2001:db8::/32 from 2001:db8:1::/48 reject table 7",
        ),
        ("", "ip mroute 198.18.0.0/24 eth0"),
        ("", "ip multicast rpf-lookup-mode urib-only"),
        ("", "ipv6 prefix-list P seq 7 permit 2001:db8::/32 le 48"),
        ("", "ip prefix-list P description x"),
        ("", "ip protocol any route-map M"),
        ("", "router-id 192.0.2.1"),
        ("", "ipv6 router-id 2001:db8::1"),
        ("", "zebra nexthop-group keep 5"),
        ("fpm address ::2", "fpm address ::1 port 9"),
        ("", "hostname a"),
        ("", "frr defaults datacenter"),
        ("", "interface eth0 vrf red"),
        ("", "vrf red"),
        ("", "nexthop-group G"),
        ("", "route-map M deny 5"),
        ("vrf red", "table 10"),
        ("interface eth0", "description x"),
        ("interface eth0", "ip address 192.0.2.1/24 label eth0:1"),
        ("nexthop-group G", "nexthop 192.0.2.2 weight 2"),
        (
            "nexthop-group G",
            "resilient buckets 8 idle-timer 1 unbalanced-timer 2",
        ),
        ("route-map M permit 5", "match ipv6 next-hop prefix-list P"),
        (
            "route-map M permit 5",
            "match ip next-hop address 192.0.2.2",
        ),
        ("route-map M permit 5", "match ip address prefix-len 24"),
        ("route-map M permit 5", "match source-protocol ospf"),
        ("route-map M permit 5", "match interface eth0"),
        ("route-map M permit 5", "match tag 9"),
        ("route-map M permit 5", "set src 192.0.2.1"),
        ("route-map M permit 5", "on-match goto 9"),
    ] {
        let done = after(&format!("{context};{command}"));
        assert!(done.running_config().contains(command), "{command}");
        let undone = after(&format!("{context};{command};no {command}"));
        assert_eq!(undone, after(context), "{command}");
    }
}

#[test]
fn a_repeated_command_replaces_the_earlier_one() {
    for (context, first, second) in [
        ("", "ip route 0.0.0.0/0 eth0", "ip route 0.0.0.0/0 eth0 20"),
        (
            "",
            "ip route 0.0.0.0/0 Null0",
            "ip route 0.0.0.0/0 reject 20",
        ),
        (
            "",
            "ip prefix-list P permit any",
            "ip prefix-list P permit any",
        ),
        ("route-map M permit 5", "match tag 1", "match tag 2"),
        ("nexthop-group G", "nexthop eth0", "nexthop eth0 weight 2"),
    ] {
        let both = after(&format!("{context};{first};{second}"));
        assert_eq!(both, after(&format!("{context};{second}")));
    }
}

#[test]
fn an_operator_is_told_what_a_file_would_skip() {
    for (command, cause) in [
        ("router bgp 64500", "`router` is not a command of the RIB"),
        ("no ip route 0.0.0.0/0 eth0", "there is no such route"),
        ("interface eth0 hostname a", "no command of this block"),
    ] {
        let error = Config::default().edited(command).unwrap_err().to_string();
        assert!(error.ends_with(cause), "{error}");
    }
}

#[test]
fn lines_are_sorted_into_kinds() {
    let commands =
        Command::parse_all("int eth0\nsh\n\ndo sh ip ro\nclear z f s\ncl fpm c").unwrap();
    assert!(matches!(
        &commands[..],
        [
            Command::Configure(lines),
            Command::Show(_),
            Command::Clear(Clear::FpmStats),
            Command::Clear(Clear::FpmCounters),
        ] if lines == "int eth0\nsh"
    ));
    for bad in ["show", "show ip bgp", "show ip route ::/0", "clear fpm"] {
        assert!(Command::parse(bad).is_err(), "{bad}");
    }
}

fn mutated_sample() -> impl Strategy<Value = String> {
    let sample = include_str!("data/frr.conf");
    let words: Vec<_> = sample.split_whitespace().chain(["no", "", "\n"]).collect();
    let changes = (any::<prop::sample::Index>(), prop::sample::select(words));
    prop::collection::vec(changes, 1..3).prop_map(move |changes| {
        let mut words: Vec<_> = sample.split(' ').collect();
        for (index, word) in changes {
            *index.get_mut(&mut words) = word;
        }
        words.join(" ")
    })
}

proptest! {
    #[test]
    fn whatever_is_accepted_survives_the_round_trip(text in mutated_sample()) {
        match Config::parse("in", text.as_bytes()) {
            Ok((config, _)) => {
                let again = Config::parse("out", config.running_config().as_bytes());
                prop_assert_eq!(again.map(|parsed| parsed.0), Ok(config));
            }
            Err(error) => prop_assert!(error.line <= text.lines().count()),
        }
    }
}

#[test]
fn a_saved_configuration_remembers_that_no_dataplane_is_fed() {
    let off = after("fpm address ::1;no fpm address ::1");
    let (reread, _) = Config::parse("saved", off.running_config().as_bytes()).unwrap();
    assert!(reread.fpm.is_off && !after("").fpm.is_off);
}
