//! The commands of policy routing, label switching and SRv6.

use holdfast_fpm::IfIndex;
use holdfast_rib_core::{Interface, InterfaceAddress, Options, Rib};
use holdfast_rib_shell::{Command, Config, Extras};

const FILE: &str = include_str!("data/pbr_mpls_srv6.conf");

fn load(text: &str) -> Config {
    let (config, warnings) = Config::parse("test", text.as_bytes()).unwrap();
    assert_eq!(warnings, []);
    config
}

fn edited(lines: &str) -> Result<String, String> {
    let (config, _) = load(FILE).edited(lines).map_err(|error| error.cause)?;
    Ok(config.running_config())
}

#[test]
fn the_configuration_reads_back_the_same_beside_other_daemons_sections() {
    let pathd = "segment-routing\n traffic-eng\n  segment-list S\n   index 1 mpls label 16\n  exit\n exit\n";
    let flat: String = FILE.lines().map(|it| it.trim().to_owned() + "\n").collect();
    for text in [
        FILE.into(),
        FILE.replace("segment-routing\n", pathd),
        flat.replace(
            "pbr table",
            "router bgp 1\nneighbor eth0 interface\npbr table",
        ),
    ] {
        assert_eq!(load(&text).running_config(), FILE);
    }
}

#[test]
fn no_forms_remove_their_lines() {
    for (command, gone) in [
        ("interface eth0 no pbr-policy MAP", "pbr-policy"),
        ("no interface eth0", "pbr-policy"),
        ("no pbr table range", "pbr table"),
        ("no pbr-map MAP", "pbr-map"),
        ("no pbr-map MAP seq 6", "seq 6"),
        ("pbr-map MAP seq 5 no match dscp ef", "dscp 46"),
        (
            "pbr-map MAP seq 5 no set nexthop-group",
            "set nexthop-group",
        ),
        ("no mpls lsp 18", "lsp 18"),
        ("no mpls lsp 18 192.0.2.2 20", "192.0.2.2 20"),
        ("ipv6 route 2001:db8:9::/64 eth0", "segments"),
        ("no segment-routing", "srv6"),
        ("segment-routing srv6 locators no locator L", "usid"),
        (
            "segment-routing srv6 locators locator L no flavor psp",
            "psp",
        ),
        (
            "segment-routing srv6 static-sids no sid 2001:db8:a::/48",
            "uN",
        ),
    ] {
        assert!(
            FILE.contains(gone) && !edited(command).unwrap().contains(gone),
            "{command}"
        );
    }
}

#[test]
fn what_cannot_be_done_is_refused_by_name() {
    for (command, cause) in [
        (
            "pbr-map MAP seq 5 match mark 1",
            "`match mark` is not supported",
        ),
        (
            "pbr-map MAP seq 5 set vlan 1",
            "`set vlan` is not supported",
        ),
        ("pbr-map MAP seq 5 match src-ip ::/0", "one family"),
        ("pbr-map MAP seq 701", "from 1 to 700"),
        ("pbr table range 10005 10001", "from 10005"),
        ("mpls lsp 3 192.0.2.2 20", "from 16"),
        (
            "ip route 203.0.113.0/24 eth0 label 16 segments ::1",
            "not both",
        ),
        (
            "ip route 203.0.113.0/24 eth0 segments ::1 encap-behavior H_Insert",
            "H_Insert",
        ),
        (
            "srv6 encapsulation source-address ::1",
            "`source-address` is not supported",
        ),
        (
            "srv6 locators locator L prefix 2001:db8:b::/48",
            "outside locator L",
        ),
        (
            "srv6 locators locator M prefix ::/48 block-len 40 node-len 16",
            "add up",
        ),
    ] {
        let error = edited(command).unwrap_err();
        assert!(error.contains(cause), "{command}: {error}");
    }
}

#[test]
fn the_shows_tell_what_resolves() {
    let config = load(FILE);
    let mut rib = Rib::new(Options::default());
    let address = InterfaceAddress {
        local: "192.0.2.1".parse().unwrap(),
        subnet: "192.0.2.0/24".parse().unwrap(),
        no_prefix_route: false,
    };
    let link = Interface {
        name: "eth0".into(),
        up: true,
        addresses: vec![address],
        ..Interface::default()
    };
    rib.set_interface(IfIndex(2), Some(link));
    rib.configure(config.routing.clone());
    rib.process();
    for (line, part) in [
        (
            "pbr map",
            "Seq: 5 rule: 304\n        Installed: yes Reason: Valid",
        ),
        ("pbr map MAP detail", "Installed: no Reason: Invalid NH"),
        ("pbr interface", "eth0(2) with pbr-policy MAP"),
        ("pbr nexthop-groups", "G Table: 20000 Valid: 1 Installed: 1"),
        ("pbr nexthop-groups json", r#""id": 20000"#),
        (
            "mpls table",
            " 18             Static  192.0.2.3    implicit-null",
        ),
        ("mpls table 18", "Local label: 18 (installed)\n"),
        ("mpls table 19", "Local label: 19\n"),
        ("mpls table json", r#""outLabel": 20"#),
        (
            "segment-routing srv6 locator",
            "1 2001:db8:a::/48          Up",
        ),
        (
            "segment-routing srv6 locator L detail json",
            r#""blockBitsLength": 32"#,
        ),
        ("ipv6 route", "seg6local uA nh6 fe80::1"),
    ] {
        let Ok(Command::Show(mut show)) = Command::parse(&format!("show {line}")) else {
            panic!("{line} is no show");
        };
        let mut text = String::new();
        while (show.next_chunk(&rib, &config, &Extras::default(), &mut text)).unwrap() {}
        assert!(text.contains(part), "{line}: {text}");
    }
}
