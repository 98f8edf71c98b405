//! Next-hop objects, bucket tables and their buckets.

use std::time::Duration;

use holdfast_api::{
    BucketFilter, BucketInfo, BucketMap, Failure, NexthopFilter, NexthopInfo, Rebalanced, Reply,
    TableRange, TableSelector, record,
};
use holdfast_fib::{Destination, Fib, TableView, Tick, Time};
use holdfast_fpm::{Family, Nexthop, NexthopId, NexthopKind};

use super::describe::{Describer, Inspector};
use super::interfaces::PathSelector;
use super::{Answered, Replies, invalid, not_found};
use crate::writer::Writer;

const NEXTHOPS_A_JOB: usize = 64;
const TABLES_A_JOB: usize = 64;
const BUCKETS_A_JOB: u32 = 2048;
const ACTIVE_WITHIN: Duration = Duration::from_secs(1);

fn find(fib: &Fib, id: NexthopId) -> Result<(&Nexthop, bool), Failure> {
    (fib.nexthop(id)).ok_or_else(|| not_found(format!("there is no next hop {id}")))
}

fn nexthops_from(fib: &Fib, id: NexthopId) -> impl Iterator<Item = (&Nexthop, bool)> {
    std::iter::successors(fib.nexthop_from(id), |(last, _)| {
        fib.nexthop_from(NexthopId(last.id.0.checked_add(1)?))
    })
}

pub async fn list(tables: &Inspector, filter: NexthopFilter, out: &mut Replies) -> Answered {
    let names = [&filter.dev, &filter.master, &filter.vrf];
    let selector = PathSelector::new(&tables.mirror.links(), filter.family, names)?;
    let mut from = Some(NexthopId(0));
    while let Some(first) = from {
        let filter = filter.clone();
        let job = tables.ask(move |it| next_nexthops(it, &filter, selector, first));
        let (found, next) = job.await?;
        out.send(found.into_iter().map(Reply::Nexthop)).await?;
        from = next;
    }
    Ok(())
}

fn next_nexthops(
    describer @ Describer { fib, links, .. }: Describer,
    filter: &NexthopFilter,
    selector: PathSelector,
    first: NexthopId,
) -> Result<(Vec<NexthopInfo>, Option<NexthopId>), Failure> {
    let describe = |(nexthop, held)| describer.nexthop(nexthop, held);
    // As in `ip`, an id overrides the other selectors.
    if let Some(id) = filter.id {
        return Ok((vec![describe(find(fib, id)?)], None));
    }
    let matches = |(nexthop, _): &(&Nexthop, bool)| {
        let (path, is_group) = match &nexthop.kind {
            NexthopKind::Path(path) => (Some(path), false),
            kind => (None, matches!(kind, NexthopKind::Group(_))),
        };
        (is_group || !filter.groups)
            && (nexthop.fdb || !filter.fdb)
            && filter.protocol.is_none_or(|it| it == nexthop.protocol)
            && selector.matches(links, nexthop.family, path)
    };
    let mut rest = nexthops_from(fib, first);
    let found = rest.by_ref().take(NEXTHOPS_A_JOB).filter(matches);
    Ok((found.map(describe).collect(), rest.next().map(|it| it.0.id)))
}

/// The tables of a route or a group, or `None` if the selector names neither.
fn selected<'a>(fib: &'a Fib, of: &TableSelector) -> Result<Option<Vec<TableView<'a>>>, Failure> {
    if let Some(key) = of.route {
        let route = fib
            .route(&key)
            .ok_or_else(|| not_found(format!("there is no route {key}")))?;
        let table = Some(fib.table_of(route.leaf)).filter(TableView::is_multipath);
        let table = table.filter(|table| of.id.is_none() || of.id == table.id());
        return Ok(Some(table.into_iter().collect()));
    }
    let tables_of = |id| find(fib, id).map(|_| fib.tables_of(id).collect());
    of.id.map(tables_of).transpose()
}

async fn serials(writer: &Writer, of: TableSelector) -> Result<Vec<u64>, Failure> {
    let job = writer.ask(move |tables| {
        let fib = &tables.fib;
        let chosen = selected(fib, &of)?.unwrap_or_else(|| fib.tables(0).collect());
        Ok::<Vec<_>, _>(chosen.iter().map(TableView::serial).collect())
    });
    let mut serials = job.await?;
    serials.sort_unstable();
    Ok(serials)
}

pub async fn tables(tables: &Inspector, of: TableSelector, out: &mut Replies) -> Answered {
    for chunk in serials(&tables.writer, of.clone())
        .await?
        .chunks(TABLES_A_JOB)
    {
        let (of, chunk) = (of.clone(), chunk.to_vec());
        let job = tables.ask(move |describer| {
            let fib = describer.fib;
            let mut views = selected(fib, &of)?.unwrap_or_else(|| fib.tables(chunk[0]).collect());
            views.retain(|table| chunk.binary_search(&table.serial()).is_ok());
            views.sort_by_key(TableView::serial);
            let described = views.iter().map(|it| describer.table(it));
            Ok::<Vec<_>, Failure>(described.map(Reply::BucketTable).collect())
        });
        out.send(job.await?).await?;
    }
    Ok(())
}

pub async fn maps(tables: &Inspector, now: Time, range: TableRange) -> Vec<Reply> {
    let job = tables.ask(move |describer| {
        let fib = describer.fib;
        let mut views: Vec<_> = fib.tables(0).collect();
        views.sort_by_key(TableView::serial);
        let map = |table: &TableView| {
            let (busy_from, sample) = (table.busy_from(), fib.sample_route(table));
            let activity = |stamp: Tick| match stamp {
                Tick::NEVER => 0,
                _ if now.since(stamp.end()) < ACTIVE_WITHIN => 2,
                _ => u8::from(stamp >= busy_from),
            };
            let handover = |index| {
                let previous = table.bucket(index).and_then(|it| it.previous);
                let at = previous.and_then(|it| table.next_hops().position(|own| own == it.0));
                (index, at.map(|at| at as u16))
            };
            Reply::BucketMap(record!(BucketMap {
                table: describer.table(table),
                route: sample.and_then(Destination::prefix),
                label: sample.and_then(Destination::label),
                owners: table.uses().map(|(owner, _)| owner).collect(),
                activity: table.uses().map(|(_, stamp)| activity(stamp)).collect(),
                handovers: table.buckets_in_handover().map(handover).collect(),
            }))
        };
        let count = TABLES_A_JOB.min(range.count as usize);
        Vec::from_iter(views.iter().skip(range.skip as usize).take(count).map(map))
    });
    job.await
}

pub async fn rebalance(writer: &Writer, of: TableSelector) -> Result<Reply, Failure> {
    let serials = serials(writer, of).await?;
    let tables = serials.len() as u64;
    let moved_buckets = writer.ask(move |it| it.fib.rebalance(&serials)).await;
    let done = record!(Rebalanced {
        tables,
        moved_buckets
    });
    Ok(Reply::Rebalance(done))
}

pub async fn buckets(tables: &Inspector, filter: BucketFilter, out: &mut Replies) -> Answered {
    let names = [&filter.dev, &filter.master, &filter.vrf];
    let selector = PathSelector::new(&tables.mirror.links(), filter.family, names)?;
    let mut from = Some((NexthopId(0), filter.index.unwrap_or(0)));
    while let Some(first) = from {
        let filter = filter.clone();
        let job = tables.ask(move |it| next_buckets(it, &filter, selector, first));
        let (found, next) = job.await?;
        out.send(found.into_iter().map(Reply::Bucket)).await?;
        from = next;
    }
    Ok(())
}

/// A place in the listing of all buckets: a group and an index.
type BucketCursor = (NexthopId, u32);

fn next_buckets(
    describer @ Describer { fib, links, .. }: Describer,
    filter: &BucketFilter,
    selector: PathSelector,
    (from_id, first): BucketCursor,
) -> Result<(Vec<BucketInfo>, Option<BucketCursor>), Failure> {
    let (table, id, next_id) = match selected(fib, &filter.of)? {
        Some(tables) => match tables.first() {
            Some(&table) => (table, from_id, None),
            None if filter.of.route.is_some() => return Ok((Vec::new(), None)),
            None => return Err(no_table(fib, filter.of.id)),
        },
        None => {
            let mut ids = nexthops_from(fib, from_id).map(|(nexthop, _)| nexthop.id);
            let Some((id, table)) = ids.find_map(|id| Some((id, fib.tables_of(id).next()?))) else {
                return Ok((Vec::new(), None));
            };
            (table, id, id.0.checked_add(1).map(NexthopId))
        }
    };
    let end = match filter.index {
        Some(index) if index >= table.size() => {
            return Err(not_found("Bucket index out of bounds"));
        }
        Some(index) => index + 1,
        None => table.size().min(first + BUCKETS_A_JOB),
    };
    let found = (first..end).filter_map(|index| {
        let bucket = table.bucket(index)?;
        let path = bucket.next_hop.path();
        let object = bucket.id.and_then(|id| fib.nexthop(id)?.0.family);
        let family = object.or(path.and_then(|path| path.gateway).map(Family::of));
        let wanted = (filter.nhid.is_none() || filter.nhid == bucket.id)
            && selector.matches(links, family, path);
        wanted.then(|| describer.bucket(&table, index, &bucket))
    });
    let next = match filter.index.is_none() && end < table.size() {
        true => Some((id, end)),
        false => next_id.map(|id| (id, filter.index.unwrap_or(0))),
    };
    Ok((found.collect(), next))
}

fn no_table(fib: &Fib, id: Option<NexthopId>) -> Failure {
    invalid(
        match id.and_then(|id| fib.nexthop(id)).map(|it| &it.0.kind) {
            Some(NexthopKind::Group(_)) => {
                "Nexthop group not of type resilient, and no route uses it"
            }
            _ => "Not a nexthop group",
        },
    )
}
