//! Packets by member, over all the tables that the member is or was in.
//!
//! Workers count by member index, and indices are reused. This remembers whose each index is and
//! how much of its count has been added up, so a member's total only grows.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use foldhash::HashMap;
use holdfast_fpm::IfIndex;

use crate::shared::Store;
use crate::{MemberIndex, NextHop};

/// Bounds the time for which one step of a tally keeps the writer from updates.
const MEMBERS_A_STEP: usize = 16_384;

type Member = (IfIndex, Option<IpAddr>);
/// Never reused.
type TotalId = u64;

/// The packets that were given to each member, as of the last tally.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Traffic {
    /// The interface, the gateway and the packets of at most [`Self::MAX_MEMBERS`].
    pub members: Vec<(IfIndex, Option<IpAddr>, u64)>,
    /// The packets of the members that found no room.
    pub unlisted: u64,
}

impl Traffic {
    pub const MAX_MEMBERS: usize = 1024;
}

struct Total {
    member: Member,
    packets: u64,
    indices: u32,
}

#[derive(Clone, Copy, Default)]
struct IndexUse {
    /// `None` for a next hop that is no path.
    total: Option<TotalId>,
    added: u64,
}

#[derive(Default)]
pub(crate) struct TrafficTotals {
    /// By member index.
    uses: Vec<IndexUse>,
    totals: BTreeMap<TotalId, Total>,
    by_member: HashMap<Member, TotalId>,
    /// Those of members that are in no table, which stay until their room is needed.
    unused: BTreeSet<TotalId>,
    last_id: TotalId,
    unlisted: u64,
}

impl TrafficTotals {
    /// Gives an index that no packet can reach yet to `next_hop`.
    pub fn assign(&mut self, store: &Store, member: MemberIndex, next_hop: &NextHop) {
        let index = member.0 as usize;
        if self.uses.len() <= index {
            self.uses.resize(index + 1, IndexUse::default());
        }
        self.add_up(index, store.earlier_packets(member));
        let id = next_hop
            .path()
            .map(|it| self.open((it.interface, it.gateway)));
        self.uses[index].total = id;
        if let Some(id) = id
            && let Some(total) = self.totals.get_mut(&id)
        {
            total.indices += 1;
            self.unused.remove(&id);
        }
    }

    /// Its last packets are still added, at the next tally.
    pub fn release(&mut self, member: MemberIndex) {
        if let Some(id) = self.uses[member.0 as usize].total
            && let Some(total) = self.totals.get_mut(&id)
        {
            total.indices -= 1;
            if total.indices == 0 {
                self.unused.insert(id);
            }
        }
    }

    /// If there is no room, the id has no total behind it.
    fn open(&mut self, member: Member) -> TotalId {
        if let Some(&id) = self.by_member.get(&member) {
            return id;
        }
        self.last_id += 1;
        if self.totals.len() == Traffic::MAX_MEMBERS {
            let oldest = self.unused.pop_first();
            let Some(closed) = oldest.and_then(|id| self.totals.remove(&id)) else {
                return self.last_id;
            };
            self.by_member.remove(&closed.member);
        }
        let total = Total {
            member,
            packets: 0,
            indices: 0,
        };
        self.totals.insert(self.last_id, total);
        self.by_member.insert(member, self.last_id);
        self.last_id
    }

    fn add_up(&mut self, index: usize, ever: u64) {
        let usage = &mut self.uses[index];
        let new = ever.saturating_sub(usage.added);
        usage.added += new;
        if let Some(id) = usage.total.filter(|_| new > 0) {
            let total = self.totals.get_mut(&id);
            *total.map_or(&mut self.unlisted, |it| &mut it.packets) += new;
        }
    }

    /// Brings a part of [`Self::traffic`] up to date, and returns the index to go on from.
    pub fn tally(&mut self, store: &Store, from: usize) -> Option<usize> {
        let end = from.saturating_add(MEMBERS_A_STEP).min(self.uses.len());
        for index in from..end {
            let member = MemberIndex(index as u32);
            self.add_up(index, store.earlier_packets(member) + store.packets(member));
        }
        (end < self.uses.len()).then_some(end)
    }

    pub fn traffic(&self) -> Traffic {
        let totals = self.totals.values();
        let members = totals.map(|it| (it.member.0, it.member.1, it.packets));
        Traffic {
            members: members.collect(),
            unlisted: self.unlisted,
        }
    }
}
