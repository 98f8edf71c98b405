//! Small ways to find out where packets go.

use std::net::{IpAddr, UdpSocket};

use holdfast_fpm::{Family, Path, Route, RouteKey, TableId, Target};
use holdfast_tests::lab::{Host, Lab};
use holdfast_tests::packet::{Mac, Packet};
use holdfast_tests::{Netns, Tap, wait_for, wait_until};

/// Few enough frames for any port's receive ring.
const FRAMES_A_BURST: usize = 128;

/// Pings until the output has `wanted`. `arguments` end with the address.
#[track_caller]
pub fn ping_until(from: &Netns, arguments: &str, wanted: &str) -> String {
    wait_for(&format!("`ping {arguments}` says {wanted:?}"), || {
        let ping = from.exec(&format!("ping -n -c 1 -W 0.5 {arguments}"));
        let output = ping.stdout + &ping.stderr;
        match output.contains(wanted) {
            true => Ok(output),
            false => Err(output),
        }
    })
}

#[track_caller]
pub fn wait_for_echo(from: &Netns, address: IpAddr) {
    ping_until(from, &address.to_string(), " 1 received");
}

pub fn mac_of(netns: &Netns, interface: &str) -> Mac {
    let link = netns.ip_json(&format!("link show dev {interface}"));
    let octets = link[0]["address"].as_str().unwrap().split(':');
    let octets = octets.map(|octet| u8::from_str_radix(octet, 16).unwrap());
    octets.collect::<Vec<_>>().try_into().unwrap()
}

/// A host route to `address` by way of `host`.
pub fn route_via(lab: &Lab, table: TableId, address: IpAddr, host: &Host) -> Route {
    let gateway = host.address(Family::of(address));
    let path = Path::via(gateway, lab.router.ifindex(&host.port()));
    let key = RouteKey::new(table, address.into());
    Route::new(key, Target::Paths(vec![path.weighted(1)]))
}

/// Datagrams in one direction. Nothing comes back from which the router could learn.
pub struct OneWay {
    sender: UdpSocket,
    receiver: UdpSocket,
}

impl OneWay {
    pub fn new(from: &Netns, to: &Netns, address: IpAddr) -> Self {
        let any = if address.is_ipv4() {
            "0.0.0.0:0"
        } else {
            "[::]:0"
        };
        let sender = from.enter(|| UdpSocket::bind(any)).unwrap();
        let receiver = to.enter(|| UdpSocket::bind((address, 0))).unwrap();
        receiver.set_nonblocking(true).unwrap();
        Self { sender, receiver }
    }

    pub fn send(&self) {
        let to = self.receiver.local_addr().unwrap();
        self.sender.send_to(b"one way", to).unwrap();
    }

    fn has_arrival(&self) -> bool {
        self.receiver.recv(&mut [0; 16]).is_ok()
    }

    /// Sends one datagram, which must arrive.
    #[track_caller]
    pub fn deliver_one(&self) {
        self.send();
        wait_until("the datagram arrives", || self.has_arrival());
    }

    /// Sends until one arrives.
    #[track_caller]
    pub fn keep_trying(&self) {
        wait_until("a datagram arrives", || {
            self.send();
            self.has_arrival()
        });
    }
}

/// Raw frames from a host to its port.
pub struct Injector<'a> {
    lab: &'a Lab,
    port: usize,
    pub tap: Tap,
    pub from: Mac,
    pub to: Mac,
}

impl<'a> Injector<'a> {
    pub fn new(lab: &'a Lab, host: &Host) -> Self {
        Self {
            lab,
            port: host.number.into(),
            tap: Tap::open(&host.netns, "eth0"),
            from: mac_of(&host.netns, "eth0"),
            to: mac_of(&lab.router, &host.port()),
        }
    }

    /// Sends no faster than the port receives, so that none is lost on the way in.
    pub fn send_all(&self, packets: impl IntoIterator<Item = Packet>) {
        let received = || self.lab.daemon.links()[self.port].rx_packets;
        let frames = packets.into_iter().map(|it| it.frame(self.from, self.to));
        for burst in frames.collect::<Vec<_>>().chunks(FRAMES_A_BURST) {
            let due = received() + burst.len() as u64;
            burst.iter().for_each(|frame| self.tap.send(frame));
            wait_until("the port has received the burst", || received() >= due);
        }
    }
}
