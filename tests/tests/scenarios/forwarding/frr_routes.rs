//! Traffic follows routes from stock FRR through the fast path, with Linux's forwarding off.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::thread;

use holdfast_fpm::Family;
use holdfast_tests::lab::{FAMILIES, Lab, Ports};
use holdfast_tests::{DEADLINE, FpmMode, Netns, wait_for};
use rand::{RngCore, SeedableRng};

const STREAMS: u64 = 4;
const STREAM_LEN: usize = 2 << 20;

/// Behind host 1, so that only a route from FRR leads there.
pub fn far_address(family: Family) -> IpAddr {
    let text = if family == Family::Ipv4 {
        "203.0.113.1"
    } else {
        "2001:db8:ffff::1"
    };
    text.parse().unwrap()
}

on_every_port_kind!(ping_udp_and_bulk_tcp_cross);
fn ping_udp_and_bulk_tcp_cross(ports: Ports) {
    let lab = Lab::start(2, ports);
    let _frr = lab
        .frr(FpmMode::Nhg)
        .daemon(
            "staticd",
            "ip route 203.0.113.0/24 198.18.1.2
             ipv6 route 2001:db8:ffff::/48 2001:db8:1::2",
        )
        .start();
    lab.wait_for_route("203.0.113.0/24", &[1]);
    lab.wait_for_route("2001:db8:ffff::/48", &[1]);

    let (client, server) = (&lab.hosts[0].netns, &lab.hosts[1].netns);
    for address in FAMILIES.map(far_address) {
        server.ip(&format!("address add {address} dev lo"));
        // The largest packets that fit the links, in either family.
        let ping = format!("ping -n -c 3 -i 0.01 -w 60 -M do -s 1452 {address}");
        let replies = client.exec(&ping).success();
        assert!(replies.contains("ttl=63"), "one hop is counted: {replies}");
        exchange_datagram(client, server, address);
        echo_streams(client, server, address);
    }

    lab.assert_linux_forwarded_nothing();
    let each_way = FAMILIES.len() as u64 * STREAMS * STREAM_LEN as u64;
    let links = lab.daemon.cli_json("-s link show");
    for port in 0..2 {
        for direction in ["rx", "tx"] {
            let bytes = links[port]["stats64"][direction]["bytes"].as_u64();
            assert!(bytes > Some(each_way), "{direction} of {}", links[port]);
        }
    }
    lab.daemon.stop();
}

/// A veth leaves UDP's checksum unfinished too, and nothing would send this datagram again.
fn exchange_datagram(client: &Netns, server: &Netns, address: IpAddr) {
    let receiver = server.enter(|| UdpSocket::bind((address, 0))).unwrap();
    let any = if address.is_ipv4() {
        "0.0.0.0:0"
    } else {
        "[::]:0"
    };
    let sender = client.enter(|| UdpSocket::bind(any)).unwrap();
    let sent = noise(0, 999);
    sender
        .send_to(&sent, receiver.local_addr().unwrap())
        .unwrap();
    let mut received = [0; 2000];
    // A receive with a timeout would fail with EINTR when another test's child ends.
    receiver.set_nonblocking(true).unwrap();
    let length = wait_for("the datagram arrives", || {
        receiver
            .recv(&mut received)
            .map_err(|error| error.to_string())
    });
    assert_eq!(received[..length], sent);
}

/// Several at once, so that they spread over a port's queues.
pub fn echo_streams(client: &Netns, server: &Netns, address: IpAddr) {
    let listener = server.enter(|| TcpListener::bind((address, 0))).unwrap();
    let service = listener.local_addr().unwrap();
    thread::scope(|scope| {
        for seed in 1..=STREAMS {
            let near = connect(client, service);
            let (far, _) = listener.accept().unwrap();
            scope.spawn(move || {
                let received = receive(&far);
                send(&far, &received);
            });
            scope.spawn(move || {
                let sent = noise(seed, STREAM_LEN);
                send(&near, &sent);
                assert!(receive(&near) == sent, "stream {seed} came back changed");
            });
        }
    });
}

fn connect(client: &Netns, service: SocketAddr) -> TcpStream {
    let stream = client.enter(|| TcpStream::connect_timeout(&service, DEADLINE));
    stream.unwrap_or_else(|error| panic!("connecting to {service}: {error}"))
}

fn send(mut stream: &TcpStream, bytes: &[u8]) {
    stream.set_write_timeout(Some(DEADLINE)).unwrap();
    stream.write_all(bytes).expect("the stream keeps moving");
    stream.shutdown(Shutdown::Write).unwrap();
}

fn receive(mut stream: &TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream
        .read_to_end(&mut bytes)
        .expect("the stream keeps moving");
    bytes
}

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rand::rngs::SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}
