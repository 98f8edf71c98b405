//! A run of words that the writer replaces whole.

use std::sync::atomic::Ordering::{Acquire, Release};

use super::atomic::AtomicU64;
use super::{Garbage, Shared, Store};

/// Where the run is among the nodes: its start, below its length.
#[derive(Default)]
pub(crate) struct Published(u64);

impl Published {
    /// Returns whether there was room. If not, readers find nothing.
    pub fn replace(
        &mut self,
        store: &mut Store,
        slot: fn(&Shared) -> &AtomicU64,
        words: &[u64],
    ) -> bool {
        let start = (!words.is_empty())
            .then(|| store.write_nodes(words))
            .flatten();
        let place = start.map_or(0, |start| u64::from(start) | (words.len() as u64) << 32);
        slot(&store.shared).store(place, Release);
        let old = std::mem::replace(&mut self.0, place);
        if old != 0 {
            let (start, words) = (old as u32, (old >> 32) as u32);
            store.retire(Garbage::Nodes { start, words });
        }
        start.is_some() || words.is_empty()
    }

    #[inline]
    pub(super) fn read<'a>(shared: &'a Shared, slot: &AtomicU64) -> &'a [AtomicU64] {
        let place = slot.load(Acquire);
        &shared.nodes[place as u32 as usize..][..(place >> 32) as usize]
    }
}
