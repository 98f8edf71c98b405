//! `holdfast fpm decode`: a file's messages, with no daemon.

use std::fmt::Display;

use holdfast_api::FpmEventKind;
use holdfast_fpm::{Decoder, Frame, InlineWeights, TimerUnit};

use super::file::{Item, Position, Reader};
use super::{counted, message};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{Output, Record};
use crate::syntax::{Words, names};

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
    reader.visit(|position, entry| printer.entry(position, entry))?;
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
    fn entry(&mut self, position: Position, entry: Item) -> Result {
        match entry {
            Item::Frame(frame) => self.frame(position, frame),
            Item::Broken(error) => {
                self.frames += 1;
                self.damage(position, error)
            }
            Item::Event { kind, peer, count } => self.line(position, None, |record| {
                record.bare("kind", names::variant(kind));
                match (kind, peer) {
                    (FpmEventKind::Gap, _) => record.field("lost_bytes", count),
                    (FpmEventKind::SnapshotEnd, _) => record.field("stale_routes", count),
                    (_, Some(peer)) => record.field("peer", peer),
                    (_, None) => {}
                }
            }),
        }
    }

    fn frame(&mut self, position: Position, frame: Frame) -> Result {
        self.frames += 1;
        let (number, mut messages) = (Some(self.frames), Vec::new());
        let skipped = match self.decoder.frame(frame, &mut messages) {
            Ok(skipped) => skipped,
            Err(error) => return self.damage(position, error),
        };
        for message in &messages {
            self.line(position, number, |record| message::print(record, message))?;
        }
        if skipped.messages > 0 || messages.is_empty() || (self.details && skipped.attributes > 0) {
            self.line(position, number, |record| {
                record.bare("kind", "skipped");
                record.field("messages", skipped.messages);
                record.field("attributes", skipped.attributes);
            })?;
        }
        Ok(())
    }

    fn damage(&mut self, position: Position, error: impl Display) -> Result {
        self.damaged.get_or_insert((position.offset, 0)).1 += 1;
        self.line(position, Some(self.frames), |record| {
            record.bare("kind", "damaged");
            record.text(format_args!("at byte {}: ", position.offset));
            record.bare("cause", error.to_string());
        })
    }

    fn line(
        &mut self,
        position: Position,
        frame: Option<u64>,
        fill: impl FnOnce(&mut Record),
    ) -> Result {
        self.output.item(|record| {
            if let Some(time) = position.time {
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
                record.field("offset", position.offset);
            }
            fill(record);
        })
    }
}
