//! Fills in the IPv4 options Record Route and Timestamp (RFC 791).

use std::net::{IpAddr, Ipv4Addr};
use std::time::SystemTime;

use holdfast_fib::NeighbourKey;
use holdfast_forward::icmp::addresses;
use holdfast_forward::options;
use holdfast_fpm::{Family, IfIndex};

use crate::kernel::SharedMirror;

const MILLISECONDS_A_DAY: u128 = 86_400_000;

pub fn record(mirror: &SharedMirror, ingress: IfIndex, key: NeighbourKey, packet: &mut [u8]) {
    let Some([source, _]) = addresses(packet).filter(|_| options::are_in_ipv4(packet)) else {
        return;
    };
    let mirror = mirror.read();
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let address = |interface, peer| match mirror.address_for(interface, peer, Family::Ipv4) {
        Some(IpAddr::V4(address)) => address,
        _ => Ipv4Addr::UNSPECIFIED,
    };
    let recorder = options::Recorder {
        outgoing: address(key.interface, key.address),
        incoming: address(ingress, source),
        time: (since_epoch.as_millis() % MILLISECONDS_A_DAY) as u32,
        is_own: &|address| {
            !address.is_loopback()
                && mirror
                    .linux
                    .addresses
                    .iter()
                    .any(|(it, _)| it.local == address)
        },
    };
    options::record(packet, &recorder);
}
