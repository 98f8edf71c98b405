//! Packets by member, over all the tables that the member is or was in.
//!
//! Workers count by hop, and hops are reused. The ledger remembers whose each hop is and how much
//! of its count has been credited, so a member's sum only grows.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use foldhash::HashMap;
use holdfast_fpm::IfIndex;

use crate::shared::Store;
use crate::{Fib, HopId, Way};

/// Bounds the time for which one step of a tally keeps the writer from updates.
const HOPS_A_STEP: usize = 16_384;

type Member = (IfIndex, Option<IpAddr>);
/// Never reused.
type AccountId = u64;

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

struct Account {
    member: Member,
    packets: u64,
    hops: u32,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    /// `None` for a way that is no path.
    account: Option<AccountId>,
    credited: u64,
}

#[derive(Default)]
pub(crate) struct Ledger {
    /// By hop.
    slots: Vec<Slot>,
    accounts: BTreeMap<AccountId, Account>,
    by_member: HashMap<Member, AccountId>,
    /// Those of members that are in no table, which stay until their room is needed.
    dormant: BTreeSet<AccountId>,
    last_id: AccountId,
    unlisted: u64,
}

impl Ledger {
    /// Gives a hop that no packet can reach yet to `way`.
    pub fn assign(&mut self, store: &Store, hop: HopId, way: &Way) {
        let index = hop.0 as usize;
        if self.slots.len() <= index {
            self.slots.resize(index + 1, Slot::default());
        }
        self.credit(index, store.earlier_packets(hop));
        let id = way.path().map(|it| self.open((it.interface, it.gateway)));
        self.slots[index].account = id;
        if let Some(id) = id
            && let Some(account) = self.accounts.get_mut(&id)
        {
            account.hops += 1;
            self.dormant.remove(&id);
        }
    }

    /// The hop's last packets are still credited, when they are found.
    pub fn release(&mut self, hop: HopId) {
        if let Some(id) = self.slots[hop.0 as usize].account
            && let Some(account) = self.accounts.get_mut(&id)
        {
            account.hops -= 1;
            if account.hops == 0 {
                self.dormant.insert(id);
            }
        }
    }

    /// If there is no room, the id has no account behind it.
    fn open(&mut self, member: Member) -> AccountId {
        if let Some(&id) = self.by_member.get(&member) {
            return id;
        }
        self.last_id += 1;
        if self.accounts.len() == Traffic::MAX_MEMBERS {
            let oldest = self.dormant.pop_first();
            let Some(closed) = oldest.and_then(|id| self.accounts.remove(&id)) else {
                return self.last_id;
            };
            self.by_member.remove(&closed.member);
        }
        let account = Account {
            member,
            packets: 0,
            hops: 0,
        };
        self.accounts.insert(self.last_id, account);
        self.by_member.insert(member, self.last_id);
        self.last_id
    }

    fn credit(&mut self, index: usize, ever: u64) {
        let slot = &mut self.slots[index];
        let new = ever.saturating_sub(slot.credited);
        slot.credited += new;
        if let Some(id) = slot.account.filter(|_| new > 0) {
            let account = self.accounts.get_mut(&id);
            *account.map_or(&mut self.unlisted, |it| &mut it.packets) += new;
        }
    }
}

impl Fib {
    /// Brings a part of [`Self::traffic`] up to date. Start from 0, and go on from what this
    /// returns until that is `None`. The tables may change between steps.
    pub fn tally_traffic(&mut self, from: usize) -> Option<usize> {
        let backing = &mut self.groups.backing;
        let (store, ledger) = (&backing.store, &mut backing.adjacencies.ledger);
        let end = from.saturating_add(HOPS_A_STEP).min(ledger.slots.len());
        for index in from..end {
            let hop = HopId(index as u32);
            ledger.credit(index, store.earlier_packets(hop) + store.packets(hop));
        }
        (end < ledger.slots.len()).then_some(end)
    }

    pub fn traffic(&self) -> Traffic {
        let ledger = &self.groups.backing.adjacencies.ledger;
        let accounts = ledger.accounts.values();
        let members = accounts.map(|it| (it.member.0, it.member.1, it.packets));
        Traffic {
            members: members.collect(),
            unlisted: ledger.unlisted,
        }
    }
}
