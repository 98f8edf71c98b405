//! `consistent` mode: owners by weighted rendezvous hashing, and the fingerprint of any table.
//!
//! Each member draws a number for each bucket, from the seed, its identity and the bucket alone.
//! The best draw wins. So routers agree whatever their history, and a member that comes or goes
//! changes only the buckets that it wins.
//!
//! The draws are a contract: routers must agree on them, whatever their CPU or release.

use std::collections::BTreeMap;

use super::{BucketTable, Resources};
use crate::HashProfile;

/// The last stage of SplitMix64.
fn scramble(value: u64) -> u64 {
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

fn draw(contender: u64, bucket: usize) -> u64 {
    scramble(contender.wrapping_add((bucket as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)))
}

/// When an exponential clock with this rate would ring. Each rings first in proportion to its rate.
fn delay(draw: u64, weight: u32) -> f64 {
    let uniform = ((draw >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
    // The system's own logarithm may differ in its last bit from one machine to the next.
    -libm::log(uniform) / f64::from(weight)
}

/// One identity. Several paths may lead to it, and it then has the weight of the heaviest.
#[derive(Default)]
struct Server {
    weight: u32,
    paths: Vec<u16>,
}

impl BucketTable {
    fn identities(&self, resources: &Resources) -> Vec<u32> {
        let identity = |it: &super::Member| {
            resources
                .names
                .identity(&it.next_hop, &resources.adjacencies.names)
        };
        self.members.iter().map(identity).collect()
    }

    pub(super) fn assign_consistently(&mut self, resources: &mut Resources) {
        let seed = u64::from(self.settings.hash_seed.value) << 32;
        let mut servers: BTreeMap<u64, Server> = BTreeMap::new();
        let members = self.members.iter().zip(self.identities(resources)).zip(0..);
        for ((member, identity), at) in members.filter(|((it, _), _)| it.serves) {
            let server = servers
                .entry(scramble(seed | u64::from(identity)))
                .or_default();
            server.weight = server.weight.max(member.weight);
            server.paths.push(at);
        }
        let mut servers = Vec::from_iter(servers);
        servers.sort_by_key(|(_, server)| server.weight);

        // A table never shrinks, so it may have several buckets for each that the policy asks for.
        let (size, asked) = (self.size(), self.settings.buckets.value as usize);
        for index in 0..size {
            let bucket = index * asked / size;
            // Among equal weights the highest draw wins, which needs no logarithm.
            let best = servers
                .chunk_by(|one, other| one.1.weight == other.1.weight)
                .filter_map(|equals| {
                    let draws = equals.iter().map(|(key, it)| (draw(*key, bucket), it));
                    draws.max_by_key(|it| it.0)
                });
            let delay = |(draw, server): &(u64, &Server)| delay(*draw, server.weight);
            let winner = best.min_by(|one, other| delay(one).total_cmp(&delay(other)));
            let paths = winner
                .iter()
                .flat_map(|(_, server)| server.paths.iter().copied());
            let by_path = |&at: &u16| draw(self.members[usize::from(at)].tag.0.into(), bucket);
            let owner = paths.max_by_key(by_path).expect("some member serves");
            if self.owners[index] != owner {
                self.reassign(resources, index, owner);
            }
        }
        self.members.iter_mut().for_each(|it| it.wanted = it.held);
    }

    /// Equal on two routers if they give each flow without a pin to the same server, and otherwise
    /// all but surely not.
    pub fn fingerprint(&self, resources: &Resources, hash: HashProfile) -> u32 {
        let identities = self.identities(resources);
        let (mut runs, mut last) = (Vec::new(), None);
        for (index, &owner) in self.owners.iter().enumerate() {
            let identity = identities[usize::from(owner)];
            if last.replace(identity) != Some(identity) {
                let first_hash = ((index as u64) << 32).div_ceil(self.size() as u64);
                runs.extend([first_hash as u32, identity]);
            }
        }
        if runs.len() > 2 {
            runs.extend([hash.seed, hash.fields.bits()]);
        }
        crc32fast::hash(&Vec::from_iter(runs.into_iter().flat_map(u32::to_le_bytes)))
    }
}
