//! Asks Linux's routing tables where zebra is silent.
//!
//! FRR 10 sends the routes that it learns from Linux, and never their deletion.

use std::io;
use std::time::Duration;

use foldhash::HashSet;
use holdfast_fpm::{Decoder, Frame, Message, Protocol, RouteKey, TableId};
use holdfast_service::netlink::{self, Event, Kind, Monitor};
use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET};
use socket2::{SockFilter, SockRef};
use tokio::io::Interest;
use tokio::time::timeout;
use tracing::warn;

use crate::kernel::SharedMirror;
use crate::writer::Writer;

/// Time for the RIB to send what it has to say about the route.
const PATIENCE: Duration = Duration::from_secs(1);

/// Keeps deletions, but for those of the routing daemons' own million routes.
fn filter() -> [SockFilter; 7] {
    const TYPE: u32 = 4;
    const PROTOCOL: u32 = 21;
    let step = |code: u32, yes, no, value| SockFilter::new(code as u16, yes, no, value);
    [
        step(BPF_LD | BPF_H | BPF_ABS, 0, 0, TYPE),
        step(BPF_JMP | BPF_JEQ, 0, 4, libc::RTM_DELROUTE.to_be().into()),
        step(BPF_LD | BPF_B | BPF_ABS, 0, 0, PROTOCOL),
        step(BPF_JMP | BPF_JEQ, 2, 0, Protocol::ZEBRA.0.into()),
        step(BPF_JMP | BPF_JGE, 1, 0, Protocol::BGP.0.into()),
        step(BPF_RET, 0, 0, u32::MAX),
        step(BPF_RET, 0, 0, 0),
    ]
}

fn key_in(payload: &[u8]) -> Option<RouteKey> {
    let (kind, mut messages) = (Frame::NETLINK, Vec::new());
    let decoded = Decoder::default().frame(Frame { kind, payload }, &mut messages);
    match decoded.ok().and(messages.pop())? {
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
    let (socket, _) = netlink::open()?;
    SockRef::from(&socket).attach_filter(&filter())?;
    socket.add_membership(libc::RTNLGRP_IPV4_ROUTE)?;
    socket.add_membership(libc::RTNLGRP_IPV6_ROUTE)?;
    let readiness = holdfast_service::watch(&socket)?;
    let next_deletion = async || -> io::Result<RouteKey> {
        loop {
            let mut datagram = Vec::with_capacity(64 << 10);
            let interest = Interest::READABLE | Interest::ERROR;
            match readiness
                .async_io(interest, |_| socket.recv(&mut datagram, 0))
                .await
            {
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    warn!("deletions of Linux's routes were lost; run `holdfast check`");
                }
                received => match received.map(|_| key_in(&datagram))? {
                    Some(key) => return Ok(key),
                    None => continue,
                },
            }
        }
    };
    loop {
        let mut deleted = vec![next_deletion().await?];
        // Those that come meanwhile have waited less, so they get a second turn.
        while !deleted.is_empty() {
            let due = std::mem::take(&mut deleted);
            let gather = async {
                loop {
                    deleted.push(next_deletion().await?);
                }
            };
            timeout(PATIENCE, gather)
                .await
                .unwrap_or(io::Result::Ok(()))?;
            settle(writer, due).await?;
        }
    }
}

/// Linux may have had the prefix under several metrics, or have it again, so it is asked.
async fn settle(writer: &Writer, mut keys: Vec<RouteKey>) -> io::Result<()> {
    let doubted = writer.ask(move |tables| {
        keys.retain(|key| tables.fib.doubt_kernel_route(key));
        keys
    });
    let mut gone: HashSet<_> = doubted.await.into_iter().collect();
    if gone.is_empty() {
        return Ok(());
    }
    visit_linux(|key| _ = gone.remove(&key)).await?;
    writer.run(move |it| it.fib.settle_doubts(gone));
    Ok(())
}

/// zebra's replay leaves out the tables that belong to no VRF. These are Linux's routes in them.
pub async fn left_out_of_a_replay(writer: &Writer, mirror: &SharedMirror) -> HashSet<RouteKey> {
    let ours = writer.ask(|it| (it.fib.route_counts(None).stale, it.fib.routing_tables()));
    let (stale, mut tables) = ours.await;
    tables.retain(|table| {
        let mirror = mirror.read();
        let of_a_vrf = mirror
            .links
            .iter()
            .any(|(_, it)| it.vrf_table == Some(*table));
        !of_a_vrf && ![TableId::MAIN, TableId::LOCAL].contains(table)
    });
    let mut keys = HashSet::default();
    if stale > 0 && !tables.is_empty() {
        let note =
            |key: RouteKey| keys.extend(tables.binary_search(&key.table).ok().and(Some(key)));
        (visit_linux(note).await)
            .unwrap_or_else(|error| warn!("cannot read Linux's routes: {error}"));
    }
    keys
}

async fn visit_linux(mut visitor: impl FnMut(RouteKey)) -> io::Result<()> {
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
