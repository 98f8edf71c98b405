//! `holdfast drops`: why packets were lost.

use std::cmp::Reverse;

use holdfast_api::{DropInfo, Request};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::syntax::{Words, is_show};

pub fn run(mut words: Words, context: Context) -> Result {
    match words.next().unwrap_or("show") {
        verb if is_show(verb) => words.finish()?,
        verb => return Err(Error::unknown_verb(verb, "drops")),
    }
    let mut drops: Vec<DropInfo> = context.daemon.all(Request::Drops)?;
    drops.sort_by_key(|drop| Reverse(drop.packets));
    let digits = drops.first().map_or(1, |it| it.packets.to_string().len());
    let width = drops.iter().map(|it| it.reason.len()).max().unwrap_or(0);
    drops.into_iter().try_for_each(|drop| {
        context.output.item(|record| {
            let (packets, reason, why) = (drop.packets, &drop.reason, &drop.explanation);
            record.text(format_args!("{packets:digits$}  {reason:width$}  {why}"));
            record.json("reason", drop.reason);
            record.json("stage", drop.stage);
            record.json("packets", packets);
            record.json("explanation", drop.explanation);
        })
    })
}
