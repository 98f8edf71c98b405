//! Passes over all pins: each removes those that have served, and counts the rest.
//!
//! A pin is traced to its bucket by a lookup, as its packets are. A bucket becomes plain again when
//! a whole census has found no pin in it. That census must have begun after the learning ended, and
//! after every burst that might not have known so.

use std::time::Duration;

use foldhash::HashMap;

use super::balance::MIN_UPKEEP_INTERVAL;
use super::{Groups, TableKey};
use crate::shared::StoredPin;
use crate::{FibReader, LeafId, PinKey, PinState, TableIndex, Time};

/// Bounds the time for which one step keeps the writer from updates.
const RECORDS_A_STEP: u32 = 16_384;
/// For a pin that only a SYN has used, or whose member is down and may be back at once.
const SHORT_LIFE: Duration = Duration::from_secs(10);

pub struct Census {
    reader: FibReader,
    stage: Stage,
    /// No table had a bucket with pins when this census began.
    began_quietly: bool,
    by_bucket: HashMap<(TableKey, u32), u32>,
    by_member: HashMap<(TableKey, u16), u32>,
}

#[derive(Clone, Copy)]
enum Stage {
    /// The pins are the last process's, and would all seem to have no route.
    AwaitingTables,
    Resting {
        until: Time,
    },
    /// For the bursts that began before this epoch.
    Waiting {
        epoch: u64,
    },
    Counting {
        next: u32,
    },
}

/// Where a pin belongs.
pub struct PinPlace {
    pub table: TableKey,
    pub bucket: u32,
}

impl Census {
    pub fn new(reader: FibReader, has_pins: bool) -> Self {
        let until = Time::default();
        Self {
            reader,
            stage: match has_pins {
                true => Stage::AwaitingTables,
                false => Stage::Resting { until },
            },
            began_quietly: false,
            by_bucket: HashMap::default(),
            by_member: HashMap::default(),
        }
    }
}

impl Groups {
    /// For when the tables that the last process's pins belong to are back.
    pub fn allow_census(&mut self) {
        if let Stage::AwaitingTables = self.census.stage {
            let until = self.resources.now;
            self.census.stage = Stage::Resting { until };
        }
    }

    /// The routes must be committed.
    pub fn place_of(&mut self, key: &PinKey) -> Option<PinPlace> {
        let table = self.resources.adjacencies.tables.get(key.table);
        let [source, destination] = key.addresses();
        let (leaf, selector) = self.census.reader.enter().route(table, destination, source);
        (table != TableIndex::EMPTY && leaf != LeafId::NONE).then(|| PinPlace {
            table: self.leaves[leaf.0 as usize].table,
            bucket: selector.bucket(key.flow_hash),
        })
    }

    /// Returns whether workers may be making pins.
    pub fn provide_pins(&mut self) -> bool {
        if !self.handing_over.is_empty() {
            self.resources.store.pins.provide();
        }
        !self.handing_over.is_empty()
    }

    /// The routes must be committed.
    pub fn census_step(&mut self) {
        self.provide_pins();
        let (now, store) = (self.resources.now, &mut self.resources.store);
        if let Stage::Resting { until } = self.census.stage
            && until <= now
            && (store.pins.records() > 0 || !self.handing_over.is_empty())
        {
            self.resources.census += 1;
            self.census.began_quietly = self.handing_over.is_empty();
            let epoch = store.shared.epoch.advance();
            self.census.stage = Stage::Waiting { epoch };
        }
        if let Stage::Waiting { epoch } = self.census.stage
            && store.safe_epoch() >= epoch
        {
            self.census.stage = Stage::Counting { next: 1 };
        }
        if let Stage::Counting { next } = self.census.stage {
            let last = store.pins.records();
            let end = next.saturating_add(RECORDS_A_STEP).min(last + 1);
            (next..end).for_each(|number| self.review_pin(number));
            self.census.stage = Stage::Counting { next: end };
            if end > last {
                self.end_census();
            }
        }
    }

    pub fn review_pin(&mut self, number: u32) {
        let Some(key) = self.resources.store.pins.key(number) else {
            return;
        };
        let (place, mut kept) = (self.place_of(&key), None);
        let keeps = |pin: StoredPin| {
            kept = place.as_ref().and_then(|place| {
                let (table, index) = (&self.tables[place.table], place.bucket as usize);
                let is_learning = table.handovers.get(index)?.learning.is_some();
                let member = table.live_member(pin.tag);
                let life = match pin.state == PinState::HalfOpen || member.is_none() {
                    true => SHORT_LIFE.min(table.settings.idle_timer.value),
                    false => table.settings.idle_timer.value,
                };
                let is_needed = is_learning || member != Some(table.owners[index]);
                (is_needed && pin.idle_time < life).then_some((place.table, place.bucket, member))
            });
            kept.is_some()
        };
        if (self.resources.store.pins).review(number, self.resources.now.tick(), keeps)
            && let Some((table, bucket, member)) = kept
        {
            *self.census.by_bucket.entry((table, bucket)).or_default() += 1;
            if let Some(member) = member {
                *self.census.by_member.entry((table, member)).or_default() += 1;
            }
        }
    }

    fn end_census(&mut self) {
        let (census, resources) = (&mut self.census, &mut self.resources);
        let by_bucket = std::mem::take(&mut census.by_bucket);
        let by_member = std::mem::take(&mut census.by_member);
        for &key in &self.handing_over {
            let table = &mut self.tables[key];
            if table.handovers.census_due > resources.census {
                continue;
            }
            let mut learners = vec![false; table.members.len()];
            for index in table.handovers.buckets.keys().map(|&it| it as usize) {
                if table.handovers.learning(index).is_some() {
                    learners[usize::from(table.owners[index])] = true;
                    learners[usize::from(table.incumbent(index))] = true;
                }
            }
            for ((member, learns), at) in table.members.iter_mut().zip(learners).zip(0..) {
                member.pins = by_member.get(&(key, at)).copied().or(learns.then_some(0));
            }
            let plain = table.handovers.buckets.extract_if(|&index, bucket| {
                bucket.pins = by_bucket.get(&(key, index)).copied().unwrap_or(0);
                bucket.pins == 0 && bucket.learning.is_none()
            });
            for index in Vec::from_iter(plain.map(|(index, _)| index as usize)) {
                table.publish(resources, index);
                resources.touch_table(table.header);
            }
            if table.handovers.buckets.is_empty() {
                table.handovers.buckets.shrink_to_fit();
                table.handovers.retire_directory(resources);
            }
        }
        let is_quiet = census.began_quietly && self.handing_over.is_empty();
        if is_quiet && resources.store.pins.in_use() == 0 {
            resources.store.pins.release();
        }
        let until = resources.now + MIN_UPKEEP_INTERVAL;
        census.stage = Stage::Resting { until };
        self.handing_over
            .retain(|&key| self.tables[key].is_handing_over());
    }
}
