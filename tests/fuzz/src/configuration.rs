//! holdfastd's TOML, holdfast-rib's `frr.conf`, and an operator's commands.
//!
//! The first byte chooses among them.

use holdfast_fpm::IfIndex;
use holdfast_rib_core::{Interface, InterfaceAddress, Options, Rib};
use holdfast_rib_shell::{Command, Config, Extras, Show};
use ipnet::IpNet;

use crate::Target;

pub const TARGET: Target = Target {
    name: "configuration",
    check,
    seeds,
};

const TOML: u8 = b't';
const FRR_CONF: u8 = b'f';
const COMMANDS: u8 = b'c';

const SAMPLE_TOML: &str = include_str!("../seeds/holdfastd.toml");
const SAMPLE_FRR_CONF: &str = include_str!("../../../control/shell/tests/data/frr.conf");
const SAMPLE_PBR_MPLS_SRV6: &str =
    include_str!("../../../control/shell/tests/data/pbr_mpls_srv6.conf");
const SAMPLE_SHOWS: &str = include_str!("../../../control/shell/tests/data/shows.txt");

thread_local! {
    static SAMPLE: Config = Config::parse("sample", SAMPLE_FRR_CONF.as_bytes()).unwrap().0;
}

fn check(input: &[u8]) -> bool {
    match input {
        [TOML, bytes @ ..] => holdfastd::check_configuration(bytes).is_ok(),
        [FRR_CONF, bytes @ ..] => check_file(bytes),
        [COMMANDS, bytes @ ..] => check_commands(&String::from_utf8_lossy(bytes)).is_some(),
        _ => false,
    }
}

fn check_file(bytes: &[u8]) -> bool {
    let Ok((config, _)) = Config::parse("frr.conf", bytes) else {
        return false;
    };
    check_saving(&config);
    let rib = rib_with(&config);
    for line in [
        "show ip route vrf all json",
        "show ipv6 route",
        "show pbr map",
        "show mpls table",
    ] {
        let Ok(Command::Show(show)) = Command::parse(line) else {
            panic!("{line} is no show");
        };
        run_show(show, &rib, &config).unwrap();
    }
    true
}

fn check_commands(text: &str) -> Option<()> {
    let commands = Command::parse_all(text).ok()?;
    let mut config = SAMPLE.with(Config::clone);
    let mut rib = rib_with(&config);
    for command in commands {
        match command {
            Command::Configure(lines) => {
                config = config.edited(&lines).ok()?.0;
                check_saving(&config);
                rib.configure(config.routing.clone());
                rib.process();
            }
            Command::Show(show) => run_show(show, &rib, &config)?,
            Command::Clear(_) => {}
        }
    }
    Some(())
}

/// What `write` saves must read back the same, or a restart would change the router.
fn check_saving(config: &Config) {
    let text = config.running_config();
    let again = Config::parse("saved", text.as_bytes()).map(|(config, _)| config);
    assert_eq!(again.as_ref(), Ok(config), "saved as {text:?}");
}

fn rib_with(config: &Config) -> Rib {
    let mut rib = Rib::new(Options::default());
    let subnets = [
        ["192.0.2.1/24", "2001:db8::1/64"],
        ["198.51.100.1/24", "fe80::1/64"],
    ];
    for (subnets, number) in subnets.iter().zip(0..) {
        let addresses = subnets.map(|text| {
            let address: IpNet = text.parse().unwrap();
            InterfaceAddress {
                local: address.addr(),
                subnet: address.trunc(),
                no_prefix_route: false,
            }
        });
        let interface = Interface {
            name: format!("eth{number}"),
            up: true,
            addresses: addresses.into_iter().collect(),
            ..Interface::default()
        };
        rib.set_interface(IfIndex(number + 2), Some(interface));
    }
    rib.configure(config.routing.clone());
    rib.process();
    rib
}

fn run_show(mut show: Show, rib: &Rib, config: &Config) -> Option<()> {
    let (extras, mut text) = (Extras::default(), String::new());
    while show.next_chunk(rib, config, &extras, &mut text).ok()? {}
    if text.starts_with('{') {
        let parsed = serde_json::from_str::<serde_json::Value>(&text);
        parsed.unwrap_or_else(|error| panic!("{error}: {text}"));
    }
    Some(())
}

fn seeds() -> Vec<Vec<u8>> {
    let input = |kind, text: &str| [&[kind], text.as_bytes()].concat();
    holdfastd::check_configuration(SAMPLE_TOML.as_bytes()).expect("a valid sample");
    let mut seeds = Vec::new();
    for (kind, text) in [(TOML, SAMPLE_TOML), (FRR_CONF, SAMPLE_FRR_CONF)] {
        let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes);
        seeds.extend([input(kind, text), [kind].into_iter().chain(utf16).collect()]);
    }
    seeds.extend(SAMPLE_TOML.split("\n\n").map(|table| input(TOML, table)));
    for block in [SAMPLE_FRR_CONF, SAMPLE_PBR_MPLS_SRV6]
        .iter()
        .flat_map(|it| it.split("\n!\n"))
    {
        seeds.extend([input(FRR_CONF, block), input(COMMANDS, block)]);
    }
    let settings = SAMPLE_FRR_CONF
        .lines()
        .filter(|it| !it.starts_with([' ', '!']));
    seeds.extend(settings.map(|line| input(COMMANDS, &format!("no {line}"))));
    let shows = SAMPLE_SHOWS.lines().filter_map(|it| it.strip_prefix("# "));
    seeds.extend(shows.map(|line| input(COMMANDS, line)));
    seeds
}
