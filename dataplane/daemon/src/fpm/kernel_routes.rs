//! Makes up for two gaps in what zebra sends, by reading Linux's routes.
//!
//! FRR 10 sends the routes that it learns from Linux, but never their deletion. And after a
//! reconnection it sends only the tables that belong to a VRF.

use std::io;
use std::time::Duration;

use foldhash::HashSet;
use holdfast_fpm::{Message, Protocol, RouteKey, TableId};
use holdfast_linux::routing::{PROTOCOL, TYPE, decode};
use holdfast_linux::{Event, Kind, Monitor};
use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET};
use socket2::SockFilter;
use tokio::time::timeout;
use tracing::warn;

use crate::kernel::SharedMirror;
use crate::writer::Writer;

/// Time for the RIB to send what it has to say about the route.
const RIB_GRACE: Duration = Duration::from_secs(1);

/// A socket filter that passes only deletions, and not those of the routing daemons' own routes,
/// of which there may be a million.
fn filter() -> [SockFilter; 7] {
    let step = |code: u32, yes, no, value| SockFilter::new(code as u16, yes, no, value);
    [
        step(BPF_LD | BPF_H | BPF_ABS, 0, 0, TYPE as u32),
        step(BPF_JMP | BPF_JEQ, 0, 4, libc::RTM_DELROUTE.to_be().into()),
        step(BPF_LD | BPF_B | BPF_ABS, 0, 0, PROTOCOL as u32),
        step(BPF_JMP | BPF_JEQ, 2, 0, Protocol::ZEBRA.0.into()),
        step(BPF_JMP | BPF_JGE, 1, 0, Protocol::BGP.0.into()),
        step(BPF_RET, 0, 0, u32::MAX),
        step(BPF_RET, 0, 0, 0),
    ]
}

fn key_in(message: &[u8]) -> Option<RouteKey> {
    match decode(message).ok()?? {
        Message::NewRoute(route) => Some(route.key),
        Message::DeleteRoute(key) => Some(key),
        _ => None,
    }
}

pub async fn follow(writer: &Writer) {
    if let Err(error) = try_to_follow(writer).await {
        warn!("cannot follow Linux's routes: {error}; deleted kernel routes may stay");
    }
}

async fn try_to_follow(writer: &Writer) -> io::Result<()> {
    let linux = Monitor::without_dumps(&[Kind::Routes])?;
    linux.filter(&filter())?;
    let next_deletions = async || -> io::Result<Vec<RouteKey>> {
        let deletion = |event| match event {
            Event::Routing(message) => key_in(&message),
            Event::Lost => {
                warn!("deletions of Linux's routes were lost; run `holdfast check`");
                None
            }
            _ => None,
        };
        Ok(linux
            .events()
            .await?
            .into_iter()
            .filter_map(deletion)
            .collect())
    };
    loop {
        let mut deleted = next_deletions().await?;
        // Deletions that arrive during one wait get a whole wait of their own.
        while !deleted.is_empty() {
            let due = std::mem::take(&mut deleted);
            let gather = async {
                loop {
                    deleted.extend(next_deletions().await?);
                }
            };
            timeout(RIB_GRACE, gather)
                .await
                .unwrap_or(io::Result::Ok(()))?;
            remove_if_gone(writer, due).await?;
        }
    }
}

/// Linux may still have the prefix under another metric, or have it again, so its routes are read.
async fn remove_if_gone(writer: &Writer, mut keys: Vec<RouteKey>) -> io::Result<()> {
    let doubted = writer.ask(move |tables| {
        keys.retain(|key| tables.fib.doubt_kernel_route(key));
        keys
    });
    let mut gone: HashSet<_> = doubted.await.into_iter().collect();
    if gone.is_empty() {
        return Ok(());
    }
    visit_kernel_routes(|key| _ = gone.remove(&key)).await?;
    writer.run(move |it| it.fib.settle_doubts(gone));
    Ok(())
}

/// zebra's replay leaves out the tables that belong to no VRF. These are Linux's routes in them.
pub async fn left_out_of_a_replay(writer: &Writer, mirror: &SharedMirror) -> HashSet<RouteKey> {
    let ours = writer.ask(|it| (it.fib.route_counts(None).stale, it.fib.routing_tables()));
    let (stale, mut tables) = ours.await;
    tables.retain(|table| {
        let of_a_vrf = mirror
            .links()
            .iter()
            .any(|(_, it)| it.vrf_table == Some(*table));
        !of_a_vrf && ![TableId::MAIN, TableId::LOCAL].contains(table)
    });
    let mut keys = HashSet::default();
    if stale > 0 && !tables.is_empty() {
        let note =
            |key: RouteKey| keys.extend(tables.binary_search(&key.table).ok().and(Some(key)));
        (visit_kernel_routes(note).await)
            .unwrap_or_else(|error| warn!("cannot read Linux's routes: {error}"));
    }
    keys
}

async fn visit_kernel_routes(mut visitor: impl FnMut(RouteKey)) -> io::Result<()> {
    let linux = Monitor::open(&[Kind::Routes])?;
    while !linux.is_synchronised() {
        for event in linux.events().await? {
            if let Event::Routing(message) = event
                && let Some(key) = key_in(&message)
            {
                visitor(key);
            }
        }
        tokio::task::yield_now().await;
    }
    Ok(())
}
