//! Traces and captures, which go on until they have their count or the client closes.

use std::time::{Duration, Instant, SystemTime};

use holdfast_api::{
    CapturedFrame, Failure, FailureKind, PacketFilter, PacketTrace, Reply, Watching, record,
};
use holdfast_fib::{Destination, NextHop};
use holdfast_forward::{Lookup, Routed, Verdict};
use holdfast_fpm::Path;
use holdfast_ports::PortId;

use super::describe::{Describer, Inspector};
use super::{Answered, Replies, failure, invalid};
use crate::ports::PortSet;
use crate::workers::observe::{Filter, MAX_SESSIONS, ObservedPacket, Observers, Subscription};

/// The workers wake nobody, so their queue is looked at this often.
const POLL_INTERVAL: Duration = Duration::from_millis(5);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const PACKETS_A_TURN: u64 = 256;

fn port_name(ports: &PortSet, id: PortId) -> String {
    let port = ports.in_use().into_iter().find(|it| it.info.id == id);
    port.map(|it| it.info.name).unwrap_or_default()
}

fn find_port(ports: &PortSet, name: &Option<String>) -> Result<Option<PortId>, Failure> {
    let find = |name: &String| {
        let port = ports.in_use().into_iter().find(|it| it.info.name == *name);
        port.map(|it| it.info.id).ok_or_else(|| {
            let message = format!("\"{name}\" is no port; `holdfast link` lists them");
            failure(FailureKind::NoSuchDevice, message)
        })
    };
    name.as_ref().map(find).transpose()
}

fn verdicts_named(name: &str) -> Result<Vec<Verdict>, Failure> {
    let is_named = |it: &Verdict| it.name() == name || (name == "dropped" && it.is_drop());
    let named: Vec<_> = Verdict::ALL.iter().copied().filter(is_named).collect();
    if named.is_empty() {
        let all = Vec::from_iter(Verdict::ALL.iter().map(|it| it.name())).join(", ");
        return Err(invalid(format!(
            "\"{name}\" is no verdict; choose among dropped, {all}"
        )));
    }
    Ok(named)
}

fn watch(
    observers: &Observers,
    ports: &PortSet,
    wanted: &PacketFilter,
    snap: Option<usize>,
) -> Result<Subscription, Failure> {
    if ports.in_use().is_empty() {
        return Err(invalid("holdfastd has no ports, and so sees no packets"));
    }
    let verdicts = wanted.verdict.as_deref().map(verdicts_named).transpose()?;
    let filter = Filter {
        headers: wanted.clone(),
        dev: find_port(ports, &wanted.dev)?,
        input: find_port(ports, &wanted.input_dev)?,
        output: find_port(ports, &wanted.output_dev)?,
        verdicts: verdicts.unwrap_or_default(),
        snap_length: snap,
    };
    let busy = format!("{MAX_SESSIONS} traces and captures are running already");
    observers.watch(filter).ok_or_else(|| invalid(busy))
}

/// `take` gives up to so many replies. The reports also find out that a client has gone.
async fn stream(
    watch: &Subscription,
    count: Option<u64>,
    out: &mut Replies,
    take: impl AsyncFn(usize) -> Vec<Reply>,
) -> Answered {
    let (mut left, mut report_at) = (count.unwrap_or(u64::MAX), Instant::now());
    loop {
        if left == 0 || report_at <= Instant::now() {
            report_at = Instant::now() + REPORT_INTERVAL;
            let missed = watch.missed();
            out.send([Reply::Watching(record!(Watching { missed }))])
                .await?;
        }
        if left == 0 {
            return Ok(());
        }
        let replies = take(left.min(PACKETS_A_TURN) as usize).await;
        left -= replies.len() as u64;
        if replies.is_empty() {
            out.flush().await?;
            tokio::time::sleep(POLL_INTERVAL).await;
        } else {
            out.send(replies).await?;
            tokio::task::yield_now().await;
        }
    }
}

fn nanoseconds(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    since.map_or(0, |since| since.as_nanos() as u64)
}

pub async fn capture(
    observers: &Observers,
    ports: &PortSet,
    filter: PacketFilter,
    out: &mut Replies,
) -> Answered {
    let longest = ports.in_use().iter().map(|port| port.info.max_frame).max();
    let wanted = filter.snap_length.map_or(usize::MAX, |it| it as usize);
    let kept = wanted.min(longest.unwrap_or(0));
    let watch = watch(observers, ports, &filter, Some(kept))?;
    let describe = |seen: ObservedPacket, bytes: &[u8]| {
        let port = match seen.outgoing {
            true => PortId(seen.trace.egress),
            false => seen.port,
        };
        Reply::Frame(record!(CapturedFrame {
            nanoseconds: nanoseconds(seen.time),
            dev: port_name(ports, port),
            outgoing: seen.outgoing,
            length: seen.length as u32,
            bytes: bytes.into(),
        }))
    };
    let take = async |most| {
        std::iter::from_fn(|| watch.next(describe))
            .take(most)
            .collect()
    };
    stream(&watch, filter.count, out, take).await
}

pub async fn trace(
    observers: &Observers,
    ports: &PortSet,
    tables: &Inspector,
    filter: PacketFilter,
    out: &mut Replies,
) -> Answered {
    let watch = watch(observers, ports, &filter, None)?;
    let take = async |most| {
        let next = || watch.next(|seen, _| (arrival(ports, &seen), seen.trace.routed));
        let traces: Vec<_> = std::iter::from_fn(next).take(most).collect();
        if traces.is_empty() {
            return Vec::new();
        }
        let job = tables.ask(move |describer| {
            let finish = |(mut trace, routed)| {
                if let Some(routed) = routed {
                    add_route(&describer, &mut trace, routed);
                }
                Reply::Trace(trace)
            };
            traces.into_iter().map(finish).collect()
        });
        job.await
    };
    stream(&watch, filter.count, out, take).await
}

fn arrival(ports: &PortSet, seen: &ObservedPacket) -> PacketTrace {
    let port = |port: u16| (port != 0).then_some(port);
    record!(PacketTrace {
        nanoseconds: nanoseconds(seen.time),
        input_dev: port_name(ports, seen.port),
        length: seen.length as u32,
        source: seen.flow.map(|flow| flow.source),
        destination: seen.flow.map(|flow| flow.destination),
        ip_protocol: seen.flow.map(|flow| flow.protocol),
        source_port: seen.flow.and_then(|flow| port(flow.source_port)),
        destination_port: seen.flow.and_then(|flow| port(flow.destination_port)),
        verdict: seen.trace.verdict.name().into(),
    })
}

/// The trie keeps no prefixes, so the writer is asked for the route that has the worker's leaf.
fn add_route(describer: &Describer, trace: &mut PacketTrace, routed: Routed) {
    let fib = describer.fib;
    trace.hash = Some(routed.hash);
    trace.bucket = (routed.buckets > 1).then_some(routed.bucket);
    let (leaf, to) = match routed.lookup {
        Lookup::Label(label) => {
            trace.label = Some(label);
            let route = fib.route_for(Destination::Label(label));
            (route.map(|it| it.leaf), None)
        }
        Lookup::Address(table, to) => {
            trace.table = fib.table_id(table);
            let from = trace.source.unwrap_or(to);
            let route = trace.table.and_then(|id| fib.matching_route(id, to, from));
            trace.route = route.filter(|it| it.leaf == routed.leaf).map(|it| it.key);
            (route.map(|it| it.leaf), Some(to))
        }
    };
    let leaf = leaf.filter(|&leaf| leaf == routed.leaf);
    let bucket = leaf.and_then(|leaf| fib.table_of(leaf).bucket(routed.bucket));
    // The bucket may have moved since, and then the worker's own word counts.
    let is_as_seen = |path: &Path| {
        path.encap.is_some()
            || routed.via == Some((path.interface, path.gateway.map(|it| it.to_canonical())))
    };
    trace.member = match bucket.filter(|it| it.next_hop.path().is_some_and(is_as_seen)) {
        Some(bucket) => Some(describer.path(bucket.next_hop, bucket.weight)),
        None => routed.via.map(|(interface, gateway)| {
            let mut path = Path::direct(interface);
            path.gateway = gateway.or(to);
            describer.path(&NextHop::Path(path), 1)
        }),
    };
}
