//! Reading `frr.conf`.

use std::fmt::Write;
use std::net::Ipv4Addr;

use holdfast_fpm::Family;
use holdfast_rib_shell::Config;

const SAMPLE: &str = include_str!("data/frr.conf");
const RUNNING: &str = include_str!("data/running.conf");

#[track_caller]
fn parse(bytes: impl AsRef<[u8]>) -> (Config, Vec<String>) {
    let (config, warnings) = Config::parse("frr.conf", bytes.as_ref()).unwrap();
    (config, warnings.iter().map(ToString::to_string).collect())
}

#[track_caller]
fn error(text: &str) -> String {
    Config::parse("frr.conf", text.as_bytes())
        .unwrap_err()
        .to_string()
}

#[test]
fn keeps_zebras_commands_and_names_those_it_ignores() {
    let (config, warnings) = parse(SAMPLE);
    assert_eq!(config.running_config(), RUNNING);
    assert_eq!(
        warnings,
        [
            "frr.conf:27: `ipv6 nd` is not supported, and is ignored",
            "frr.conf:28: `link-params` is not supported, and is ignored",
        ]
    );
    assert_eq!(parse(RUNNING), (config, vec![]));
    assert_eq!(parse("").0, Config::default());
}

#[test]
fn layout_and_encoding_change_nothing() {
    let each_line = |change: fn(&str) -> String| SAMPLE.lines().map(change).collect::<String>();
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        let units = mark.encode_utf16().chain(SAMPLE.encode_utf16());
        units.flat_map(bytes).collect()
    };
    let variants: [Vec<u8>; 12] = [
        SAMPLE.replace('\n', "\r\n").into(),
        SAMPLE.replace('\n', "\r").into(),
        format!("\u{feff}{SAMPLE}\u{1a}").into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        SAMPLE.chars().map(|latin1| latin1 as u8).collect(),
        each_line(|line| format!("{}\n", line.trim())).into(),
        each_line(|line| format!("\t{line}  \n\n")).into(),
        SAMPLE.replace("\nexit\n", "\n").into(),
        each_line(|line| format!("{}\n", line.trim()))
            .replace("\nexit\n", "\n")
            .into(),
        SAMPLE.replace(" reject\n", " reject ! for now\n").into(),
    ];
    for (index, variant) in variants.iter().enumerate() {
        assert_eq!(
            parse(variant).0.running_config(),
            RUNNING,
            "variant {index}"
        );
    }
}

#[test]
fn rarer_lines_of_other_daemons_are_skipped() {
    let (config, _) = parse(
        "log extended x\n destination file x.log\ninterface eth0\n mpls\n link-params\n  srlg 1\n\
         route-map M permit 1\n set aigp 5\n match ip multicast-group prefix-list P\n",
    );
    assert_eq!(config.interfaces.len(), 1);
    assert_eq!(config.foreign_conditions.len(), 1);
}

#[test]
fn a_guessed_code_page_is_reported() {
    let (_, warnings) = parse(b"interface eth0\n description caf\xe9\n");
    assert!(
        warnings[0].starts_with("frr.conf:2: not UTF-8"),
        "{warnings:?}"
    );
}

#[test]
fn an_error_names_the_file_the_line_and_the_cause() {
    assert_eq!(
        error("!\r\nip route 198.18.0.0/33 eth0\r\n"),
        "frr.conf:2: `ip route 198.18.0.0/33 eth0`: expected an IPv4 prefix, found `198.18.0.0/33`"
    );
    for (text, cause) in [
        ("ip ruote 198.18.0.0/24 eth0", "unknown command"),
        (
            "router bgp 1\nip ruote 198.18.0.0/24 eth0",
            "unknown command",
        ),
        (
            "router bgp 1\n no bgp default\ninterfce eth0",
            "unknown command",
        ),
        ("router bgp 1\nexit\ninterfce eth0", "unknown command"),
        ("ip address 192.0.2.1/24", "outside its block"),
        ("ip route 198.18.0.0/24 192.0.2.256", "found `192.0.2.256`"),
        ("ip route 198.18.0.0/24 192.0.2.010", "found `192.0.2.010`"),
        ("ip route 198.18.0.0 255.0.255.0 eth0", "netmask"),
        ("ip route 198.18.0.0/24", "a gateway or an interface"),
        (
            "ip route 198.18.0.0/24 eth0 256",
            "a distance from 1 to 255",
        ),
        ("ip route 198.18.0.0/24 eth0 onlink", "needs a gateway and"),
        ("ip route 198.18.0.0/24 eth0 label 7", "16 to 1048575"),
        (
            "ip route 198.18.0.0/24 192.0.2.2 bfd",
            "`bfd` on a next hop",
        ),
        (
            "ip route 0.0.0.0/0 eth0\nip route 0.0.0.0/0 reject",
            "both forward",
        ),
        ("ipv6 route ::/0 192.0.2.2", "IPv4 gateway"),
        ("ip pr P permit any", "ambiguous"),
        (
            "ip prefix-list P permit 198.18.0.0/15 le 8",
            "from 15 to 32",
        ),
        ("route-map M permit 10\n on-match goto 10", "forwards"),
        (
            "route-map M permit 10\n set scr 192.0.2.1",
            "expected `src`",
        ),
        ("ip import-table 10", "`ip import-table` is not supported"),
        ("vrf red\n vni 100", "`vni` is not supported"),
        (
            "vrf red table 10\nvrf blue table 10",
            "vrf red has that table",
        ),
        ("interface eth0\n no link-detect", "not supported"),
        ("hostname a\nhost\0name", "NUL"),
    ] {
        let (message, line) = (error(text), text.lines().count());
        assert!(
            message.starts_with(&format!("frr.conf:{line}: ")),
            "{message}"
        );
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_map_that_cannot_be_evaluated_cannot_filter() {
    for condition in ["match community C", "match ip address ACL", "call OTHER"] {
        let map = format!("route-map M deny 10\n {condition}\n");
        let usage = "ip protocol any route-map M\n";
        let expected = format!("frr.conf:3: `{condition}` in route-map M 10 is not supported");
        assert!(error(&format!("{usage}{map}")).starts_with(&expected));
        let (config, _) = parse(map);
        assert!(config.edited(usage).is_err());
        let repaired = config.edited(&format!("{usage}route-map M deny 10 no {condition}"));
        assert!(repaired.is_ok(), "{repaired:?}");
    }
}

#[test]
fn an_open_vrf_block_takes_a_route_at_the_margin_with_a_warning() {
    let (config, warnings) = parse("vrf red\n table 10\n!\nip route 0.0.0.0/0 eth0\n");
    assert_eq!(config.routing.vrfs["red"].static_routes.len(), 1);
    assert!(warnings[0].starts_with("frr.conf:4: this line is in vrf red"));
}

#[test]
fn the_profile_decides_whether_the_default_route_resolves() {
    let families = |text: &str| {
        let vrfs = parse(text).0.routing.vrfs;
        Vec::from_iter(vrfs["default"].resolve_via_default.iter().copied())
    };
    assert_eq!(families(""), [Family::Ipv4, Family::Ipv6]);
    assert_eq!(families("no ip nht resolve-via-default"), [Family::Ipv6]);
    assert_eq!(families("frr defaults datacenter"), []);
    let late = "ip nht resolve-via-default\nfrr defaults datacenter";
    assert_eq!(families(late), [Family::Ipv4]);
}

#[test]
fn a_large_file_survives_the_round_trip() {
    let mut text = String::from("vrf red\n");
    for index in 0..100_000 {
        let address = Ipv4Addr::from(0xc612_0000 + index);
        writeln!(text, " ip route {address}/32 192.0.2.2").unwrap();
    }
    let (config, _) = parse(text);
    assert_eq!(config.routing.vrfs["red"].static_routes.len(), 100_000);
    assert!(parse(config.running_config()).0 == config);
}
