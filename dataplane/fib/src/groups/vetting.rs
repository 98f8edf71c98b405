//! Asks before an idle bucket moves, since hardware may have seen packets that no worker has.
//!
//! The bucket stays where it is while the question is open, so a veto has nothing to undo.

use std::collections::BTreeMap;

use super::{BucketTable, Resources};
use crate::{Proposal, Time};

#[derive(Clone, Copy)]
pub struct Ask {
    pub id: u64,
    deadline: Time,
    accepted: bool,
}

/// The open proposals of one table, by bucket.
pub type Asked = BTreeMap<u32, Ask>;

impl BucketTable {
    /// Whether an idle bucket may move now. If not, its proposal is open afterwards.
    pub(super) fn has_consent(
        &mut self,
        resources: &mut Resources,
        index: u32,
        old: &Asked,
    ) -> bool {
        let (Some(patience), Some(changes)) = (resources.patience, &mut resources.changes) else {
            return true;
        };
        let ask = match old.get(&index) {
            Some(ask) if ask.accepted || ask.deadline <= resources.now => {
                changes.unanswered += u64::from(!ask.accepted);
                return true;
            }
            Some(&ask) => ask,
            None => {
                resources.proposals += 1;
                let (id, table) = (resources.proposals, self.header.handle());
                changes.proposals.push(Proposal { id, table, index });
                Ask {
                    id,
                    deadline: resources.now + patience,
                    accepted: false,
                }
            }
        };
        self.asked.insert(index, ask);
        false
    }

    pub fn answer(&mut self, resources: &mut Resources, index: u32, accept: bool) {
        self.next_upkeep = resources.now;
        if !accept {
            self.asked.remove(&index);
            self.raise_stamp(resources, index as usize, resources.now.tick());
            self.note_stall(resources, index as usize);
        } else if let Some(ask) = self.asked.get_mut(&index) {
            ask.accepted = true;
        }
    }
}
