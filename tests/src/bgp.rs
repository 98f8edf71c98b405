//! A host's side of a BGP session (RFC 4271 and 4760), which announces what it is told to.
//!
//! It changes thousands of routes a second, where `network` lines in a bgpd manage a few.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use holdfast_fpm::{Family, RouteKey};

use crate::lab::{FAMILIES, Host};
use crate::{DEADLINE, Netns, wait_for};

const PORT: u16 = 179;
const HOSTS_AS: u16 = 64501;
const HEADER_LEN: usize = 19;
/// Even as IPv6 host routes, these fit the 4,096 bytes of a message.
const PREFIXES_AN_UPDATE: usize = 200;

const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const KEEPALIVE: u8 = 4;

const TRANSITIVE: u8 = 0x40;
const OPTIONAL_AND_LONG: u8 = 0x90;
const ORIGIN_IGP: [u8; 4] = [TRANSITIVE, 1, 1, 0];
const AS_PATH: u8 = 2;
const AS_SEQUENCE: u8 = 2;
const MP_REACH: u8 = 14;
const MP_UNREACH: u8 = 15;
const UNICAST: u8 = 1;

/// An established session. Dropping it closes it, which withdraws its routes.
#[derive(Debug)]
pub struct BgpSpeaker {
    stream: TcpStream,
    gateways: [IpAddr; 2],
}

impl BgpSpeaker {
    /// The router's bgpd, which waits for these hosts and tells them nothing.
    pub fn router_config(hosts: &[Host]) -> String {
        Self::config_for(hosts.iter().map(|host| host.address(Family::Ipv4)))
    }

    /// [`Self::router_config`], for speakers at these addresses.
    pub fn config_for(speakers: impl IntoIterator<Item = IpAddr>) -> String {
        let neighbour = |address| format!("neighbor {address} peer-group hosts\n");
        let neighbours: String = speakers.into_iter().map(neighbour).collect();
        format!(
            "route-map nothing deny 1
             exit
             router bgp 64500
              bgp router-id 198.18.0.1
              no bgp ebgp-requires-policy
              neighbor hosts peer-group
              neighbor hosts remote-as {HOSTS_AS}
              neighbor hosts passive
              address-family ipv4 unicast
               neighbor hosts route-map nothing out
              exit-address-family
              address-family ipv6 unicast
               neighbor hosts activate
               neighbor hosts route-map nothing out
              exit-address-family
              {neighbours}"
        )
    }

    /// Tries until the router accepts.
    #[track_caller]
    pub fn connect(host: &Host) -> Self {
        let gateways = FAMILIES.map(|family| host.address(family));
        let id = Ipv4Addr::new(198, 18, host.number, 2);
        Self::connect_from(&host.netns, id, host.gateway(Family::Ipv4), gateways)
    }

    /// [`Self::connect`] outside a lab. Its routes go by `gateways`, which has one of each family.
    #[track_caller]
    pub fn connect_from(
        netns: &Netns,
        id: Ipv4Addr,
        router: IpAddr,
        gateways: [IpAddr; 2],
    ) -> Self {
        let stream = wait_for(&format!("{} has a BGP session", netns.name()), || {
            establish(netns, id, router).map_err(|error| error.to_string())
        });
        Self { stream, gateways }
    }

    /// For the routes that are announced from now on.
    pub fn set_gateways(&mut self, gateways: [IpAddr; 2]) {
        self.gateways = gateways;
    }

    #[track_caller]
    pub fn announce(&mut self, routes: impl IntoIterator<Item = RouteKey>) {
        self.update(MP_REACH, routes.into_iter().collect());
    }

    #[track_caller]
    pub fn withdraw(&mut self, routes: impl IntoIterator<Item = RouteKey>) {
        self.update(MP_UNREACH, routes.into_iter().collect());
    }

    #[track_caller]
    fn update(&mut self, attribute: u8, routes: Vec<RouteKey>) {
        for gateway in self.gateways {
            let family = Family::of(gateway);
            let routes: Vec<_> = routes.iter().filter(|it| it.family() == family).collect();
            for routes in routes.chunks(PREFIXES_AN_UPDATE) {
                let (mut attributes, mut value) = (Vec::new(), vec![0, afi(family), UNICAST]);
                if attribute == MP_REACH {
                    attributes.extend(ORIGIN_IGP);
                    attributes.extend([TRANSITIVE, AS_PATH, 4, AS_SEQUENCE, 1]);
                    attributes.extend(HOSTS_AS.to_be_bytes());
                    let gateway = octets(gateway);
                    value.extend([&[gateway.len() as u8], &gateway[..], &[0]].concat());
                }
                for route in routes {
                    let length = route.destination.prefix_len();
                    value.push(length);
                    value.extend(&octets(route.destination.addr())[..length.div_ceil(8).into()]);
                }
                attributes.extend([OPTIONAL_AND_LONG, attribute]);
                attributes.extend(with_length(&value));
                let body = [with_length(&[]), with_length(&attributes)].concat();
                send(&mut self.stream, UPDATE, &body).expect("sending a BGP update");
            }
        }
    }
}

fn establish(netns: &Netns, id: Ipv4Addr, router: IpAddr) -> io::Result<TcpStream> {
    let router = SocketAddr::new(router, PORT);
    let connect = || TcpStream::connect_timeout(&router, Duration::from_secs(2));
    let mut stream = netns.enter(connect)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(DEADLINE))?;
    stream.set_write_timeout(Some(DEADLINE))?;

    // Version 4, and a hold time of zero, so that neither side needs keepalives.
    let mut open = [&[4][..], &HOSTS_AS.to_be_bytes(), &[0, 0]].concat();
    open.extend(id.octets());
    let multiprotocol = FAMILIES.map(|family| [2, 6, 1, 4, 0, afi(family), 0, UNICAST]);
    open.push(multiprotocol.as_flattened().len() as u8);
    open.extend(multiprotocol.as_flattened());
    send(&mut stream, OPEN, &open)?;
    for due in [OPEN, KEEPALIVE] {
        let mut header = [0; HEADER_LEN];
        stream.read_exact(&mut header)?;
        let [.., high, low, kind] = header;
        let length = usize::from(u16::from_be_bytes([high, low]));
        let mut body = vec![0; length.saturating_sub(HEADER_LEN)];
        stream.read_exact(&mut body)?;
        if kind != due {
            return Err(io::Error::other(format!("message {kind}: {body:?}")));
        }
    }
    send(&mut stream, KEEPALIVE, &[])?;
    Ok(stream)
}

fn send(stream: &mut TcpStream, kind: u8, body: &[u8]) -> io::Result<()> {
    let length = (HEADER_LEN + body.len()) as u16;
    stream.write_all(&[&[0xff; 16][..], &length.to_be_bytes(), &[kind], body].concat())
}

fn with_length(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

fn afi(family: Family) -> u8 {
    match family {
        Family::Ipv4 => 1,
        Family::Ipv6 => 2,
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
