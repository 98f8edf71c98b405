//! Draining servers, and listing the drains.

use std::net::IpAddr;

use holdfast_api::{
    DrainChange, DrainInfo, DrainOrder, DrainRequest, DrainState, Failure, Reply, record,
};
use holdfast_fib::{Destination, Drain, Refusal};
use tracing::info;

use super::describe::{Describer, Inspector};
use super::interfaces::find_device;
use super::routes::to_exactly;
use super::{Answered, Replies, invalid, not_found};
use crate::handover_log::spell_drain;
use crate::state::Saves;
use crate::writer::{Tables, Writer};

/// Each looks at all the tables of its gateway.
const DRAINS_A_JOB: usize = 4;

fn drain_of(order: DrainOrder) -> Result<Drain, Failure> {
    let gateway = order.gateway.as_ref().map(IpAddr::to_canonical);
    Ok(Drain {
        gateway: gateway.ok_or_else(|| invalid("a drain needs a gateway"))?,
        interface: order.dev,
        route: order.route.map(|it| it.trunc()),
    })
}

fn order_of(drain: &Drain) -> DrainOrder {
    record!(DrainOrder {
        gateway: Some(drain.gateway),
        dev: drain.interface.clone(),
        route: drain.route,
    })
}

fn describe(tables: &mut Tables, drain: &Drain) -> DrainInfo {
    let progress = tables.fib.drain_progress(drain);
    tables.handover_log.note(drain, progress.is_empty);
    record!(DrainInfo {
        order: order_of(drain),
        state: match progress.last_member_in {
            1.. => DrainState::LastMember,
            0 if progress.is_empty => DrainState::Drained,
            0 => DrainState::Draining,
        },
        tables: progress.tables,
        last_member_in: progress.last_member_in,
        last_member_of: progress.last_member_of.and_then(Destination::prefix),
        without_handover: progress.without_handover,
        held_buckets: progress.held,
        learning_buckets: progress.learning,
        pins: progress.pins,
    })
}

/// A mistyped member would be empty at once, and its operator would stop a server that is in use.
fn check_is_in_use(Describer { fib, links, .. }: Describer, drain: &Drain) -> Result<(), Failure> {
    let member = spell_drain(&Drain {
        route: None,
        ..drain.clone()
    });
    let Some(prefix) = drain.route else {
        let is_used = fib.drain_progress(drain).tables > 0;
        return (is_used.then_some(())).ok_or_else(|| not_found(format!("no route goes {member}")));
    };
    let routes = to_exactly(fib, prefix)?;
    let next_hops = routes
        .iter()
        .flat_map(|it| fib.table_of(it.leaf).next_hops());
    let is_used = next_hops.filter_map(|it| it.path()).any(|path| {
        path.gateway.map(|it| it.to_canonical()) == Some(drain.gateway)
            && (drain.interface.as_ref()).is_none_or(|it| *it == links.name(path.interface))
    });
    (is_used.then_some(())).ok_or_else(|| not_found(format!("route {prefix} does not go {member}")))
}

pub async fn drain(
    tables: &Inspector,
    saves: &Saves,
    request: DrainRequest,
) -> Result<Reply, Failure> {
    let drain = drain_of(request.order)?;
    let (asked, links) = (drain.clone(), tables.mirror.links());
    let is_known = tables.ask(move |it| it.fib.drains().contains(&asked)).await;
    if !is_known {
        find_device(&links, &drain.interface)?;
    }
    if !is_known && !request.force {
        let asked = drain.clone();
        tables.ask(move |it| check_is_in_use(it, &asked)).await?;
    }
    let job = tables.writer.ask(move |it| {
        it.fib
            .drain(drain.clone())
            .map_err(|refusal| match refusal {
                Refusal::Full("drain") => invalid(format!(
                    "{} drains are in force, which is the most",
                    Drain::MOST
                )),
                refusal => invalid(format!("the route needs a table of its own, and {refusal}")),
            })?;
        if !is_known {
            info!("drain {}: begun", spell_drain(&drain));
        }
        Ok::<_, Failure>(describe(it, &drain))
    });
    Ok(Reply::DrainChange(record!(DrainChange {
        in_force: vec![job.await?],
        unsaved: saves.flush().await.err(),
    })))
}

pub async fn undrain(writer: &Writer, saves: &Saves, order: DrainOrder) -> Result<Reply, Failure> {
    let which = drain_of(order)?;
    let job = writer.ask(move |it| {
        let ended = it.fib.undrain(&which);
        for drain in &ended {
            // It may be ordered again.
            it.handover_log.note(drain, false);
            info!("drain {}: ended", spell_drain(drain));
        }
        let mut wider = it.fib.drains().to_vec();
        wider.retain(|it| it.covers(&which));
        match wider.first() {
            _ if !ended.is_empty() => Ok(record!(DrainChange {
                ended: ended.iter().map(order_of).collect(),
                in_force: wider.iter().map(|drain| describe(it, drain)).collect(),
            })),
            Some(wider) => Err(invalid(format!(
                "the drain {} is wider, and can only end as a whole",
                spell_drain(wider)
            ))),
            None => Err(not_found(format!(
                "there is no drain {}",
                spell_drain(&which)
            ))),
        }
    });
    let mut change = job.await?;
    change.unsaved = saves.flush().await.err();
    Ok(Reply::DrainChange(change))
}

pub async fn matching(writer: &Writer, filter: DrainOrder) -> Vec<DrainInfo> {
    let mut drains = writer.ask(|it| it.fib.drains().to_vec()).await;
    drains.retain(|drain| {
        (filter.gateway).is_none_or(|it| it.to_canonical() == drain.gateway)
            && (filter.dev.is_none() || filter.dev == drain.interface)
            && (filter.route).is_none_or(|it| Some(it.trunc()) == drain.route)
    });
    let mut found = Vec::new();
    for mut some in drains.chunks(DRAINS_A_JOB).map(<[_]>::to_vec) {
        let job = writer.ask(move |it| {
            // One that has ended meanwhile would pass for a last member.
            some.retain(|drain| it.fib.drains().contains(drain));
            Vec::from_iter(some.iter().map(|drain| describe(it, drain)))
        });
        found.extend(job.await);
    }
    found
}

pub async fn list(writer: &Writer, filter: DrainOrder, out: &mut Replies) -> Answered {
    let drains = matching(writer, filter).await;
    out.send(drains.into_iter().map(Reply::Drain)).await
}
