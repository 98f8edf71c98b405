//! Debian's zebra, fed as a routing daemon feeds it: over ZAPI, version 6, as FRR 8 lays it out.
//!
//! Routes name groups that the client has defined, which spares zebra from resolving each.

use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use holdfast_fpm::{Family, IfIndex};
use holdfast_tests::{FpmMode, Frr, Holdfastd, Netns};
use ipnet::IpNet;

use crate::subject::daemon::EGRESS;
use crate::workload::FAMILIES;
use crate::workload::network::{self, GROUP_WIDTH, GROUPS};

pub const NAME: &str = "zebra";

/// The numbers of the commands change between major releases.
const RELEASE: &str = "FRRouting 8.4";
const ROUTE_ADD: u16 = 8;
const HELLO: u16 = 18;
const NHG_ADD: u16 = 109;

const HEADER_LEN: usize = 10;
const MARKER_AND_VERSION: [u8; 2] = [254, 6];
const DEFAULT_VRF: [u8; 4] = [0; 4];
const NO_INSTANCE: [u8; 2] = [0; 2];
const BGP: u8 = 9;
const UNICAST: u8 = 1;
const HAS_GROUP_ID: u32 = 0x80;
const IPV4_ON_INTERFACE: u8 = 3;
const IPV6_ON_INTERFACE: u8 = 5;
/// Within the ids that zebra leaves to its clients.
const FIRST_GROUP_ID: u32 = 75_000_000;

pub struct Zebra {
    pub frr: Frr,
    pub input: UnixStream,
}

impl Zebra {
    /// Starts it, and sends it the workload's groups.
    pub fn start(router: &Netns, dataplane: &Holdfastd) -> Result<Self> {
        let frr = Frr::builder(router).fpm(FpmMode::Nhg, dataplane.fpm_address());
        let frr = frr.start();
        let version = frr.vtysh("show version");
        let version = version.lines().next().unwrap_or_default();
        ensure!(
            version.starts_with(RELEASE),
            "this client speaks to {RELEASE}, not {version}: use Debian 12, or --no-peers"
        );
        let input = router.enter(|| UnixStream::connect("/run/frr/zserv.api"));
        let mut input = input.context("connecting to zebra")?;
        let mut unwanted = input.try_clone()?;
        std::thread::spawn(move || io::copy(&mut unwanted, &mut io::sink()));

        let mut opening = Vec::new();
        // No instance or session, no notifications, and not synchronous.
        put_message(&mut opening, HELLO, &[BGP, 0, 0, 0, 0, 0, 0, 0, 0]);
        let egress = router.ifindex(EGRESS);
        for family in FAMILIES {
            (0..GROUPS).for_each(|group| put_group(&mut opening, family, group, egress));
        }
        input.write_all(&opening)?;
        Ok(Self { frr, input })
    }
}

pub fn put_route(out: &mut Vec<u8>, (prefix, group): (IpNet, usize)) {
    let family = Family::of(prefix.addr());
    let address_family = match family {
        Family::Ipv4 => 2,
        Family::Ipv6 => 10,
    };
    let no_flags = [0; 4];
    let body: [&[u8]; 7] = [
        &[BGP],
        &NO_INSTANCE,
        &no_flags,
        &HAS_GROUP_ID.to_be_bytes(),
        &[UNICAST, address_family, prefix.prefix_len()],
        &octets(prefix.addr())[..prefix.prefix_len().div_ceil(8).into()],
        &group_id(family, group),
    ];
    put_message(out, ROUTE_ADD, &body.concat());
}

fn put_group(out: &mut Vec<u8>, family: Family, group: usize, egress: IfIndex) {
    let kind = match family {
        Family::Ipv4 => IPV4_ON_INTERFACE,
        Family::Ipv6 => IPV6_ON_INTERFACE,
    };
    let mut body = u16::from(BGP).to_be_bytes().to_vec();
    body.extend(group_id(family, group));
    body.extend((GROUP_WIDTH as u16).to_be_bytes());
    for member in network::members(group) {
        let no_flags = 0;
        body.extend(DEFAULT_VRF);
        body.extend([kind, no_flags]);
        body.extend(octets(network::gateway(family, member)));
        body.extend(egress.0.to_be_bytes());
    }
    let no_backups = [0; 2];
    body.extend(no_backups);
    put_message(out, NHG_ADD, &body);
}

fn put_message(out: &mut Vec<u8>, command: u16, body: &[u8]) {
    out.extend(((HEADER_LEN + body.len()) as u16).to_be_bytes());
    out.extend(MARKER_AND_VERSION);
    out.extend(DEFAULT_VRF);
    out.extend(command.to_be_bytes());
    out.extend(body);
}

fn group_id(family: Family, group: usize) -> [u8; 4] {
    (FIRST_GROUP_ID + network::group_id(family, group).0).to_be_bytes()
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
