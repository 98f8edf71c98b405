//! `holdfast fpm decode`: a file's messages, with no daemon.

use std::fmt::Display;

use holdfast_api::FpmEventKind;
use holdfast_fpm::{Decoder, Frame, InlineWeights, TimerUnit};

use super::file::{Entry, Place, Reader};
use super::{counted, message};
use crate::error::{Error, Result};
use crate::output::Output;
use crate::record::Record;
use crate::words::Words;
use crate::{Context, names};

pub fn run(mut words: Words, context: Context) -> Result {
    let name = words.value()?;
    let (mut weights, mut timers) = (None, None);
    for word in words {
        match word {
            "legacy-weights" => weights = Some(InlineWeights::Legacy),
            "frr-timers" => timers = Some(TimerUnit::Frr),
            _ => return Err(Error::wrong(word, "give legacy-weights or frr-timers")),
        }
    }
    let mut reader = Reader::open(name)?;
    let mut dialect = reader.dialect;
    dialect.inline_weights = weights.unwrap_or(dialect.inline_weights);
    dialect.timer_unit = timers.unwrap_or(dialect.timer_unit);
    let mut printer = Printer {
        output: context.output,
        decoder: Decoder::new(dialect),
        details: context.options.details,
        frames: 0,
        damaged: None,
    };
    reader.visit(|place, entry| printer.entry(place, entry))?;
    match printer.damaged {
        None => Ok(()),
        Some((first, count)) => Err(Error::Input(format!(
            "Error: \"{name}\" has {}, the first at byte {first}.",
            counted(count, "damaged frame")
        ))),
    }
}

struct Printer<'a> {
    output: &'a mut Output,
    decoder: Decoder,
    details: bool,
    frames: u64,
    /// The offset of the first, and how many there are.
    damaged: Option<(u64, u64)>,
}

impl Printer<'_> {
    fn entry(&mut self, place: Place, entry: Entry) -> Result {
        match entry {
            Entry::Frame(frame) => self.frame(place, frame),
            Entry::Broken(error) => {
                self.frames += 1;
                self.damage(place, error)
            }
            Entry::Event { kind, peer, count } => self.line(place, None, |record| {
                record.bare("kind", names::variant(kind));
                match (kind, peer) {
                    (FpmEventKind::Gap, _) => record.field("lost_bytes", count),
                    (FpmEventKind::SnapshotEnd, _) => record.field("stale_routes", count),
                    (_, Some(peer)) => record.field("peer", peer.to_string()),
                    (_, None) => {}
                }
            }),
        }
    }

    fn frame(&mut self, place: Place, frame: Frame) -> Result {
        self.frames += 1;
        let (number, mut messages) = (Some(self.frames), Vec::new());
        let skipped = match self.decoder.frame(frame, &mut messages) {
            Ok(skipped) => skipped,
            Err(error) => return self.damage(place, error),
        };
        for message in &messages {
            self.line(place, number, |record| message::print(record, message))?;
        }
        if skipped.messages > 0 || messages.is_empty() || (self.details && skipped.attributes > 0) {
            self.line(place, number, |record| {
                record.bare("kind", "skipped");
                record.field("messages", skipped.messages);
                record.field("attributes", skipped.attributes);
            })?;
        }
        Ok(())
    }

    fn damage(&mut self, place: Place, error: impl Display) -> Result {
        self.damaged.get_or_insert((place.offset, 0)).1 += 1;
        self.line(place, Some(self.frames), |record| {
            record.bare("kind", "damaged");
            record.text(format_args!("at byte {}: ", place.offset));
            record.bare("cause", error.to_string());
        })
    }

    fn line(&mut self, place: Place, frame: Option<u64>, fill: impl FnOnce(&mut Record)) -> Result {
        self.output.item(|record| {
            if let Some(time) = place.time {
                record.time_of_day(time);
            }
            match frame {
                Some(frame) => {
                    record.text(format_args!("{frame:>6} "));
                    record.json("frame", frame);
                }
                None => record.text("     - "),
            }
            if self.details || record.is_json() {
                record.field("offset", place.offset);
            }
            fill(record);
        })
    }
}
