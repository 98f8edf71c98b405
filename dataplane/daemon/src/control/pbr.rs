//! Listing policy rules.

use holdfast_api::{Reply, RuleInfo, record};

use super::{Answered, Replies};
use crate::writer::Writer;

pub async fn rules(writer: &Writer, out: &mut Replies) -> Answered {
    let job = writer.ask(|tables| {
        Vec::from_iter(tables.fib.policy_rules().map(|view| {
            record!(RuleInfo {
                rule: Some(view.rule.clone()),
                detached: view.detached,
                stale: view.stale,
                packets: view.packets,
                bytes: view.bytes,
            })
        }))
    });
    out.send(job.await.into_iter().map(Reply::Rule)).await
}
