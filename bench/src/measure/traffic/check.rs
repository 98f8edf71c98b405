//! Whether a daemon's workers forwarded its traffic, all of it and in the way that the row says.

use anyhow::{Context, Result, bail, ensure};
use foldhash::{HashMap, HashSet};
use holdfast_api::{FlowQuery, LinkInfo, PacketFilter, Reply, Request, record};

use crate::subject::daemon::{Daemon, EGRESS, INGRESS};
use crate::workload::traffic::{Kind, ROUTE_MTU, Traffic, Transit, without_outer_flow_label};

const CAPTURED_FRAMES: usize = 2048;
/// Covers a part of a pass over the capture, and the few frames that Linux sends.
const TOLERANCE: f64 = 0.02;
/// In bytes. The least that a kind adds to the mean of a mix is 0.28.
const LENGTH_TOLERANCE: f64 = 0.2;

/// The counters move while they are read, so the packets received are read first and last.
pub struct Counters {
    received_first: u64,
    /// Without `forwarded`.
    other_verdicts: holdfast_api::Counters,
    matched_by_rules: u64,
    egress: LinkInfo,
    ingress: LinkInfo,
}

impl Counters {
    pub fn read(daemon: &Daemon) -> Result<Self> {
        let received_first = daemon.link(INGRESS)?.rx_packets;
        let mut other_verdicts = daemon.holdfastd.status().verdicts;
        other_verdicts.remove("forwarded");
        let rules = daemon.holdfastd.request(&Request::Rules)?;
        let packets = |reply: &Reply| match reply {
            Reply::Rule(rule) => rule.packets,
            _ => 0,
        };
        Ok(Self {
            received_first,
            other_verdicts,
            matched_by_rules: rules.iter().map(packets).sum(),
            egress: daemon.link(EGRESS)?,
            ingress: daemon.link(INGRESS)?,
        })
    }
}

/// Checks all that the daemon has done since `before`.
pub fn forwarded(daemon: &Daemon, traffic: &Traffic<'_>, before: &Counters) -> Result<()> {
    let after = Counters::read(daemon)?;
    let mut expected = HashMap::default();
    let mut bytes = 0;
    for transit in &traffic.packets {
        let frames = transit.leaving(after.egress.mac);
        bytes += frames[0].len();
        expected.extend(frames.into_iter().map(|frame| (frame, transit.kind)));
    }
    let mean_length = bytes as f64 / traffic.packets.len() as f64;
    counters(traffic, mean_length, before, &after)?;
    captured(daemon, traffic, &expected)?;
    routes(daemon, traffic)
}

fn counters(traffic: &Traffic<'_>, length: f64, before: &Counters, after: &Counters) -> Result<()> {
    let (earlier, later) = (&before.other_verdicts, &after.other_verdicts);
    ensure!(
        earlier == later,
        "packets were dropped or punted: the verdicts went from {earlier:?} to {later:?}"
    );
    let lost = |it: &Counters| it.ingress.rx_dropped + it.egress.tx_dropped;
    let lost = lost(after) - lost(before);
    ensure!(lost == 0, "the ports lost {lost} packets");

    let least = (after.received_first - before.ingress.rx_packets) as f64;
    let most = (after.ingress.rx_packets - before.received_first) as f64;
    let is_share = |count: u64, share: f64| {
        let bounds = least * share * (1.0 - TOLERANCE)..=most * share * (1.0 + TOLERANCE);
        bounds.contains(&(count as f64))
    };
    let sent = after.egress.tx_packets - before.egress.tx_packets;
    ensure!(is_share(sent, 1.0), "{sent} of {least} packets were sent");

    let mean = (after.egress.tx_bytes - before.egress.tx_bytes) as f64 / sent as f64;
    ensure!(
        (mean - length).abs() < LENGTH_TOLERANCE,
        "frames left with {mean:.2} bytes on average, and not {length:.2}"
    );

    let matching = traffic.packets.iter().filter(|it| it.matches_a_rule);
    let share = matching.count() as f64 / traffic.packets.len() as f64;
    let matched = after.matched_by_rules - before.matched_by_rules;
    ensure!(
        is_share(matched, share),
        "the rules counted {matched} of {least} packets, and not a share of {share:.3}"
    );
    Ok(())
}

/// Compares what the daemon's own capture shows leaving, byte for byte.
fn captured(
    daemon: &Daemon,
    traffic: &Traffic<'_>,
    expected: &HashMap<Vec<u8>, Kind>,
) -> Result<()> {
    let filter = record!(PacketFilter {
        output_dev: Some(EGRESS.into()),
        count: Some(CAPTURED_FRAMES as u64),
    });
    let mut seen = HashSet::default();
    for reply in daemon.holdfastd.request(&Request::Capture(filter))? {
        if let Reply::Frame(frame) = reply {
            let frame = without_outer_flow_label(frame.bytes);
            let Some(kind) = expected.get(&frame) else {
                bail!("this frame should not have left: {frame:02x?}");
            };
            seen.insert(kind);
        }
    }
    let unseen = traffic.parts.iter().find(|it| !seen.contains(it));
    unseen.map_or(Ok(()), |it| bail!("no frame of {} left", it.name()))
}

/// A route's own hash and MTU leave no mark on these frames, so the workers' lookup is asked.
fn routes(daemon: &Daemon, traffic: &Traffic<'_>) -> Result<()> {
    const SAMPLE: usize = 128;
    let look_up = |Transit { packet, .. }: &Transit, source_port| {
        daemon.holdfastd.lookup(record!(FlowQuery {
            source: Some(packet.source),
            destination: Some(packet.destination),
            ip_protocol: etherparse::IpNumber::UDP.0,
            source_port,
        }))
    };
    let is_sampled = |it: &&Transit| matches!(it.kind, Kind::Plain | Kind::OwnHash | Kind::OwnMtu);
    for transit in traffic.packets.iter().filter(is_sampled).take(SAMPLE) {
        let [one, other] = [1, 2].map(|port| look_up(transit, port));
        let route = one.route.key.context("the route has no key")?;
        ensure!(
            (one.hash == other.hash) == (transit.kind == Kind::OwnHash),
            "{route} has the wrong hash for {}",
            transit.kind.name()
        );
        let mtu = (transit.kind == Kind::OwnMtu).then_some(ROUTE_MTU);
        ensure!(one.route.mtu == mtu, "{route} lacks the MTU {mtu:?}");
    }
    Ok(())
}
