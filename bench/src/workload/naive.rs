//! The router that results are checked against: a map, tried at every prefix length.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use foldhash::{HashMap, HashSet};
use ipnet::IpNet;

use super::Flow;
use super::network::{GROUP_WIDTH, Mac, gateway_mac, members};

#[derive(Clone)]
pub struct NaiveRouter {
    groups: HashMap<IpNet, usize>,
}

impl NaiveRouter {
    pub fn new(routes: impl Iterator<Item = (IpNet, usize)>) -> Self {
        Self {
            groups: routes.collect(),
        }
    }

    /// `None` withdraws the prefix.
    pub fn update(&mut self, prefix: IpNet, group: Option<usize>) {
        match group {
            Some(group) => self.groups.insert(prefix, group),
            None => self.groups.remove(&prefix),
        };
    }

    /// The longest match and its group.
    pub fn route(&self, destination: IpAddr) -> Option<(IpNet, usize)> {
        let mut covering = std::iter::successors(Some(IpNet::from(destination)), IpNet::supernet);
        covering.find_map(|prefix| Some((prefix, *self.groups.get(&prefix)?)))
    }

    /// Requires each frame to be one of `sent`, rewritten byte for byte for a member of its
    /// group, and the flows to be spread over the members.
    pub fn check_forwarded(
        &self,
        sent: &[Flow],
        frames: impl IntoIterator<Item = impl AsRef<[u8]>>,
        egress: Mac,
    ) -> Result<()> {
        let sent: HashSet<_> = sent.iter().collect();
        let mut by_position = [0_usize; GROUP_WIDTH];
        for frame in frames {
            let frame = frame.as_ref();
            let flow = Flow::of(frame).filter(|flow| sent.contains(flow));
            let flow = flow.with_context(|| format!("this frame was never sent: {frame:02x?}"))?;
            let route = self.route(flow.destination);
            let (prefix, group) = route.with_context(|| format!("{flow:?} has no route"))?;
            let position = (members(group).iter())
                .position(|&member| frame == flow.leaving(egress, gateway_mac(member)))
                .with_context(|| {
                    format!("{flow:?} matches {prefix}, of group {group}, but left as {frame:02x?}")
                })?;
            by_position[position] += 1;
        }
        let half_a_share = by_position.iter().sum::<usize>() / GROUP_WIDTH / 2;
        ensure!(
            by_position.iter().all(|&count| count > half_a_share),
            "the flows are not spread over their groups' members: {by_position:?}"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::network::EGRESS_MAC;

    fn router() -> NaiveRouter {
        let routes = [("203.0.113.0/24", 8), ("203.0.113.0/25", 0)];
        NaiveRouter::new(
            routes
                .map(|(it, group)| (it.parse().unwrap(), group))
                .into_iter(),
        )
    }

    #[test]
    fn the_longest_prefix_wins() {
        let group = |address: &str| router().route(address.parse().unwrap()).map(|it| it.1);
        assert_eq!(
            ["203.0.113.127", "203.0.113.128", "192.0.2.1"].map(group),
            [Some(0), Some(8), None]
        );
    }

    #[test]
    fn only_correct_forwarding_passes() {
        let flows = [0, 1, 2, 3].map(|source_port| Flow {
            destination: "203.0.113.1".parse().unwrap(),
            source_port,
        });
        let through = |gateways: [usize; 4]| -> Vec<_> {
            let pairs = flows.iter().zip(gateways);
            pairs
                .map(|(flow, it)| flow.leaving(EGRESS_MAC, gateway_mac(it)))
                .collect()
        };
        let passes = |frames| router().check_forwarded(&flows, frames, EGRESS_MAC).is_ok();
        assert!(passes(through([0, 1, 2, 3])));
        assert!(
            !passes(through([8, 9, 10, 11])),
            "the shorter prefix's group"
        );
        assert!(!passes(through([0, 0, 0, 0])), "one member");
        assert!(!passes(Vec::new()), "no frames");
        for byte in 0..60 {
            let mut frames = through([0, 1, 2, 3]);
            frames[0][byte] ^= 0x40;
            assert!(!passes(frames), "a changed byte {byte}");
        }
    }
}
