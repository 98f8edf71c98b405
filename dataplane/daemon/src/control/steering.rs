//! Listing label routes and policy rules.

use holdfast_api::{LabelRouteInfo, Reply, RuleInfo, record};

use super::describe::Describer;
use super::{Answered, Replies};
use crate::daemon::Daemon;

const LABELS_A_JOB: usize = 256;

pub async fn labels(daemon: &Daemon, out: &mut Replies) -> Answered {
    let mut after = None;
    loop {
        let links = daemon.mirror.borrow().links.clone();
        let job = daemon.writer.ask(move |tables| {
            let (fib, links) = (&tables.fib, &links);
            let routes = fib.label_routes(after, LABELS_A_JOB).into_iter();
            Vec::from_iter(routes.map(|(label, route)| {
                record!(LabelRouteInfo {
                    label,
                    protocol: route.details.protocol,
                    paths: Describer { fib, links }.route(&route).paths,
                    mark: tables.hardware.route_mark(fib, &route),
                    stale: route.stale,
                })
            }))
        });
        let routes = job.await;
        let Some(last) = routes.last() else {
            return Ok(());
        };
        after = Some(last.label);
        out.send(routes.into_iter().map(Reply::LabelRoute)).await?;
    }
}

pub async fn rules(daemon: &Daemon, out: &mut Replies) -> Answered {
    let job = daemon.writer.ask(|tables| {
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
