//! The writer's side of the pins: their memory, their age and their removal.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::records::{Record, SECONDS};
use super::{Pin, PinKey, PinState, Pins, Relaxed};
use crate::Tick;
use crate::shared::MemberTag;

/// Free records to keep ready for the workers.
const READY: u32 = 1 << 16;
const FIRST: u32 = 1 << 12;

pub struct PinPool {
    pins: Arc<Pins>,
    /// How many of the records that were taken have come back. It wraps.
    freed: u32,
    /// Whether the index has its memory.
    has_index: bool,
    /// Whether the last wish for memory failed, and how many have.
    lacks_memory: bool,
    pub memory_failures: u64,
}

/// A pin with its key.
#[derive(Clone, Copy)]
pub struct StoredPin {
    pub key: PinKey,
    pub tag: MemberTag,
    pub state: PinState,
    /// For at least this long.
    pub idle_time: Duration,
}

impl PinPool {
    /// Pins that the records already hold count as just used.
    pub fn new(pins: Arc<Pins>) -> Self {
        let records = &pins.records;
        let numbers = (1..=records.count()).rev();
        // A flow that was pinned anew has two records, until the writer removes the older.
        let mut latest: HashMap<PinKey, (u32, u32)> = HashMap::default();
        for (number, record) in numbers
            .clone()
            .filter_map(|it| Some((it, records.get(it)?)))
        {
            if record.tag != MemberTag::NOBODY {
                let known = latest.entry(record.key).or_default();
                *known = (record.second, number).max(*known);
            }
        }
        let mut restored = 0u32;
        for number in numbers {
            let is_latest = |it: &Record| latest.get(&it.key).is_some_and(|it| it.1 == number);
            match records.get(number).filter(is_latest) {
                Some(it)
                    if pins
                        .index
                        .insert(pins.digest(&it.key), it.tag, PinState::Open) =>
                {
                    records.set_second(number, &Record { second: 0, ..it });
                    restored += 1;
                }
                _ => records.free(number),
            }
        }
        Self {
            pins,
            freed: restored.wrapping_neg(),
            has_index: false,
            lacks_memory: false,
            memory_failures: 0,
        }
    }

    pub fn room(&self) -> u32 {
        self.pins.room
    }

    pub fn in_use(&self) -> u32 {
        self.pins.records.taken().wrapping_sub(self.freed)
    }

    /// The packets that wanted a pin and found no room.
    pub fn refused(&self) -> u64 {
        self.pins.refused.load(Relaxed)
    }

    /// Records are numbered from 1 to this.
    pub fn records(&self) -> u32 {
        self.pins.records.count()
    }

    /// Lets the workers make their first pins. Getting all the memory would delay a failover.
    pub fn provide_first(&mut self) {
        self.provide_records(FIRST);
    }

    /// Keeps free records ready for the workers, and spares them the index's page faults.
    pub fn provide(&mut self) {
        self.provide_records(self.in_use().saturating_add(READY));
        if !std::mem::replace(&mut self.has_index, true) {
            let index = &self.pins.index.0;
            self.memory_failures += u64::from(index.populate(0..index.len()).is_err());
        }
    }

    /// Without memory the workers find no room, which is safe.
    fn provide_records(&mut self, wanted: u32) {
        let wanted = wanted.min(self.room());
        if wanted > self.records() {
            let has_failed = self.pins.records.extend_to(wanted).is_err();
            self.memory_failures += u64::from(has_failed && !self.lacks_memory);
            self.lacks_memory = has_failed;
        }
    }

    /// Gives all memory back. There must be no pin, and no worker that could make one.
    pub fn release(&mut self) {
        self.pins.records.release();
        self.pins.index.0.release_from(0);
        self.has_index = false;
    }

    /// A void pin comes first, so that the record of a flow's live pin never takes it for its own.
    fn pin_of(&self, record: &Record) -> Option<Pin<'_>> {
        let (index, digest) = (&self.pins.index, self.pins.digest(&record.key));
        let is_void = |it: Pin| it.tag() == record.tag && it.state() == PinState::Void;
        (index.search(digest, is_void))
            .or_else(|| index.search(digest, |it| it.tag() == record.tag))
    }

    fn describe(record: &Record, pin: Pin, now: Tick) -> StoredPin {
        let seconds = now.second().wrapping_sub(record.second) % SECONDS;
        // A worker's clock may be a little ahead of the writer's.
        let is_fresh = pin.is_seen() || seconds > SECONDS - 60;
        let seconds = if is_fresh {
            0
        } else {
            seconds.saturating_sub(1)
        };
        StoredPin {
            key: record.key,
            tag: pin.tag(),
            state: pin.state(),
            idle_time: Duration::from_secs(seconds.into()),
        }
    }

    pub fn get(&self, number: u32, now: Tick) -> Option<StoredPin> {
        let record = self.pins.records.get(number)?;
        let pin = self.pin_of(&record)?;
        (pin.state() != PinState::Void).then(|| Self::describe(&record, pin, now))
    }

    pub fn key(&self, number: u32) -> Option<PinKey> {
        Some(self.pins.records.get(number)?.key)
    }

    /// Ages the pin of a record, and removes it unless `keeps` wants it. That is asked again if a
    /// packet uses the pin meanwhile. Returns whether it stays.
    pub fn review(
        &mut self,
        number: u32,
        now: Tick,
        mut keeps: impl FnMut(StoredPin) -> bool,
    ) -> bool {
        let pins = &*self.pins;
        let Some(record) = pins.records.get(number) else {
            return false;
        };
        while let Some(pin) = self.pin_of(&record) {
            if pin.state() != PinState::Void && keeps(Self::describe(&record, pin, now)) {
                if pin.is_seen() {
                    // If a worker has changed it meanwhile, it only stays marked as seen.
                    pin.change(pin.state(), false);
                    let second = now.second();
                    (pins.records).set_second(number, &Record { second, ..record });
                }
                return true;
            }
            if pins.index.remove(pins.digest(&record.key), pin) {
                pins.note_gone(pin.state());
                break;
            }
        }
        pins.records.free(number);
        self.freed = self.freed.wrapping_add(1);
        false
    }
}
