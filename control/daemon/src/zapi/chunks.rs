//! Ranges of labels or of table ids, handed out to clients.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use holdfast_zapi::{Chunk, Owner};

use super::client::ClientId;

pub const LABELS: RangeInclusive<u32> = 16..=(1 << 20) - 1;
/// Well clear of the tables that people number by hand.
pub const TABLES: RangeInclusive<u32> = 1 << 24..=(1 << 30) - 1;

#[derive(Clone, Copy, PartialEq)]
pub enum Holder {
    Connection(ClientId),
    /// It outlives the connection.
    Daemon(Owner),
}

/// The last number and the holder, by the first number.
#[derive(Default)]
pub struct Chunks(BTreeMap<u32, (u32, Holder)>);

impl Chunks {
    /// The lowest free range within `space` that has none of `avoided`.
    pub fn take(
        &mut self,
        holder: Holder,
        size: u32,
        space: RangeInclusive<u32>,
        avoided: impl Iterator<Item = u32>,
    ) -> Option<Chunk> {
        let span = size.checked_sub(1)?;
        let held = self.0.iter().map(|(&first, it)| (first, it.0));
        let mut taken: Vec<_> = held.chain(avoided.map(|it| (it, it))).collect();
        taken.sort_unstable();
        let mut first = *space.start();
        for (start, end) in taken {
            if first.checked_add(span)? < start {
                break;
            }
            first = first.max(end.checked_add(1)?);
        }
        let last = first.checked_add(span).filter(|it| space.contains(it))?;
        self.0.insert(first, (last, holder));
        Some(Chunk { first, last })
    }

    /// Returns whether the holder had exactly that range.
    pub fn release(&mut self, holder: Holder, Chunk { first, last }: Chunk) -> bool {
        self.0.get(&first) == Some(&(last, holder)) && self.0.remove(&first).is_some()
    }

    pub fn release_all(&mut self, client: ClientId) {
        self.0.retain(|_, it| it.1 != Holder::Connection(client));
    }
}
