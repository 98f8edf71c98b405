//! What a route does with a packet, in a form that does not depend on who describes it.

use std::net::{IpAddr, Ipv4Addr};

use holdfast_fpm::{Discard, Encap};

/// What zebra's inline modes send in place of an IPv4 route's IPv6 gateway.
const PLACEHOLDER: IpAddr = IpAddr::V4(Ipv4Addr::new(169, 254, 0, 1));
/// The heaviest weight that an inline path has room for.
const INLINE_WEIGHT: u64 = 256;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Hop {
    pub dev: String,
    pub gateway: Option<IpAddr>,
    pub encap: Option<Encap>,
    pub weight: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Forwarding {
    pub discard: Option<Discard>,
    /// Only those on links that are up, in order.
    pub hops: Vec<Hop>,
    /// An address implies it. If several links have the subnet, any of the hops will do.
    pub connected: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Fault {
    Missing,
    Extra,
    Type,
    Paths,
    Weights,
    Held,
    Stale,
}

impl Hop {
    fn way(&self) -> (&str, Option<IpAddr>, Option<&Encap>) {
        // Linux keeps the VNI in the device, not in the route.
        let encap = self.encap.as_ref();
        let encap = encap.filter(|it| !matches!(it, Encap::Vxlan { .. }));
        (&self.dev, self.gateway, encap)
    }
}

impl Forwarding {
    pub fn discarding(discard: Discard) -> Self {
        Self {
            discard: Some(discard),
            ..Self::default()
        }
    }

    /// A path that is listed twice counts once, with both weights.
    pub fn over(hops: impl IntoIterator<Item = Hop>, connected: bool) -> Self {
        let mut hops = Vec::from_iter(hops);
        let label = |hop: &Hop| hop.way().2.map(|encap| format!("{encap:?}"));
        hops.sort_by(|a, b| {
            let by_place = (&a.dev, a.gateway).cmp(&(&b.dev, b.gateway));
            by_place.then_with(|| label(a).cmp(&label(b)))
        });
        hops.dedup_by(|later, kept| {
            let is_repeat = later.way() == kept.way();
            kept.weight += if is_repeat { later.weight } else { 0 };
            is_repeat
        });
        Self {
            discard: None,
            hops,
            connected,
        }
    }

    /// All of its links are down.
    pub fn is_dead(&self) -> bool {
        self.discard.is_none() && self.hops.is_empty()
    }

    /// How the dataplane's route differs from the one that it should be.
    pub fn fault_against(&self, theirs: &Self) -> Option<Fault> {
        if self.discard != theirs.discard {
            return Some(Fault::Type);
        }
        if let [only] = &self.hops[..]
            && theirs.connected
            && theirs.hops.iter().any(|it| it.way() == only.way())
        {
            return None;
        }
        let hops = || self.hops.iter().chain(&theirs.hops);
        match hops().any(|hop| hop.gateway == Some(PLACEHOLDER)) {
            true => fault_of_hops(&self.with_placeholders(), &theirs.with_placeholders()),
            false => fault_of_hops(&self.hops, &theirs.hops),
        }
    }

    fn with_placeholders(&self) -> Vec<Hop> {
        let hops = self.hops.iter().map(|hop| Hop {
            gateway: (hop.gateway).map(|it| if it.is_ipv6() { PLACEHOLDER } else { it }),
            ..hop.clone()
        });
        Self::over(hops, false).hops
    }
}

/// Weights count by their ratios.
fn fault_of_hops(ours: &[Hop], theirs: &[Hop]) -> Option<Fault> {
    if !ours.iter().map(Hop::way).eq(theirs.iter().map(Hop::way)) {
        return Some(Fault::Paths);
    }
    let heaviest = |hops: &[Hop]| hops.iter().map(|it| u64::from(it.weight)).max();
    let (our_top, their_top) = (heaviest(ours)?, heaviest(theirs)?);
    // Weights that were scaled to fit inline may be rounded by one.
    let was_scaled =
        their_top > INLINE_WEIGHT && (INLINE_WEIGHT - 1..=INLINE_WEIGHT).contains(&our_top);
    let slack = if was_scaled { their_top } else { 0 };
    let differs = |(our, their): (&Hop, &Hop)| {
        (u64::from(our.weight) * their_top).abs_diff(u64::from(their.weight) * our_top) > slack
    };
    let differ = ours.iter().zip(theirs).any(differs);
    differ.then_some(Fault::Weights)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn over(hops: &[(&str, &str, u32)]) -> Forwarding {
        let hop = |&(gateway, dev, weight): &(&str, &str, u32)| Hop {
            dev: dev.into(),
            gateway: gateway.parse().ok(),
            encap: None,
            weight,
        };
        Forwarding::over(hops.iter().map(hop), false)
    }

    fn weighted(one: u32, other: u32) -> Forwarding {
        over(&[("192.0.2.2", "eth1", one), ("192.0.2.3", "eth1", other)])
    }

    #[test]
    fn weights_count_by_ratio_and_allow_only_for_inline_scaling() {
        for (ours, theirs, fault) in [
            ((1, 2), (10, 20), None),
            ((1, 2), (2, 1), Some(Fault::Weights)),
            ((36, 255), (9362, 65535), None),
            ((38, 255), (9362, 65535), Some(Fault::Weights)),
            ((1, 1), (9362, 65535), Some(Fault::Weights)),
            ((254, 255), (255, 255), Some(Fault::Weights)),
        ] {
            let found = weighted(ours.0, ours.1).fault_against(&weighted(theirs.0, theirs.1));
            assert_eq!(found, fault, "{ours:?} against {theirs:?}");
        }
        let (a, b) = (("192.0.2.2", "eth1", 1), ("192.0.2.3", "eth1", 1));
        assert_eq!(over(&[b, a, b]).fault_against(&weighted(1, 2)), None);
    }

    #[test]
    fn the_placeholder_stands_for_an_ipv6_gateway_on_its_own_link() {
        let ours = over(&[("169.254.0.1", "eth1", 1)]);
        for (gateway, dev, fault) in [
            ("fe80::2", "eth1", None),
            ("fe80::2", "eth2", Some(Fault::Paths)),
            ("192.0.2.2", "eth1", Some(Fault::Paths)),
        ] {
            assert_eq!(ours.fault_against(&over(&[(gateway, dev, 1)])), fault);
        }
    }
}
