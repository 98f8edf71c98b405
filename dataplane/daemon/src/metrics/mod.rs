//! `/metrics` and the probes. A scrape only reads what the workers count anyway.

mod probes;
mod services;
mod totals;

use std::rc::Rc;

use holdfast_api::DropInfo;
use holdfast_service::metrics::{self, Page, Rendered};
use netlink_packet_route::neighbour::NeighbourState;
use tokio::net::TcpListener;

use crate::control::Inspector;
use crate::kernel::{Mirror, SharedMirror};
use crate::status::Reporter;
use crate::writer::Writer;
pub use probes::Probes;

const NEIGHBOUR_STATES: [(&str, NeighbourState); 7] = [
    ("incomplete", NeighbourState::Incomplete),
    ("reachable", NeighbourState::Reachable),
    ("stale", NeighbourState::Stale),
    ("delay", NeighbourState::Delay),
    ("probe", NeighbourState::Probe),
    ("failed", NeighbourState::Failed),
    ("permanent", NeighbourState::Permanent),
];

pub async fn serve(listener: TcpListener, reporter: Rc<Reporter>, probes: Probes) {
    let probes = Rc::new(probes);
    let (scraped, probed) = (Rc::clone(&probes), Rc::clone(&probes));
    let scrape = async move || render(&reporter, &scraped).await;
    let probe = async move |probe| probed.faults(probe).await;
    let server = metrics::serve_with_probes(listener, scrape, probe);
    tokio::join!(server, probes.watch());
}

async fn render(reporter: &Reporter, probes: &Probes) -> Rendered {
    let (writer, mirror) = (&reporter.writer, &reporter.mirror);
    let (status, fpm) = (reporter.status().await, reporter.fpm.get().await);
    let mut page = Page::new("holdfast");
    page.extend(totals::families(&status, &fpm, &reporter.links()));

    let is_ready = probes.why_not_ready().await.is_empty();
    page.add_one(
        "ready",
        "1 while /readyz succeeds.",
        u8::from(is_ready).into(),
    );

    let workers = status.workers.iter().zip(&status.worker_busy).enumerate();
    let busy = workers.map(|(worker, (cpu, &busy))| ([worker.to_string(), cpu.to_string()], busy));
    let help = "Time spent on packets.";
    page.add("worker_busy_seconds_total", help, ["worker", "cpu"], busy);

    let longest = writer.ask(|it| it.fib.longest_unbalanced()).await;
    let help = "The longest that a table has now been unbalanced.";
    page.add_one("longest_unbalanced_seconds", help, longest.as_secs_f64());

    let help = "The longest that a probed gateway can be dead unnoticed.";
    page.add_one("probe_detection_seconds", help, status.probe_detection_time);

    let latency = &fpm.apply_latency;
    page.add_histogram(
        "fpm_apply_duration_seconds",
        "From a read of FPM frames until the workers forward by them.",
        &latency.buckets,
        (latency.count, latency.sum),
    );
    add_drops(&mut page, reporter.drops().await);
    add_neighbours(&mut page, &mirror.read());
    add_members(&mut page, writer, mirror).await;
    let tables = Inspector {
        writer: writer.clone(),
        mirror: mirror.clone(),
    };
    services::add(&mut page, &tables).await;
    page.add_process();
    page.finish()
}

fn add_drops(page: &mut Page, drops: Vec<DropInfo>) {
    let drops = (drops.into_iter()).map(|it| ([it.stage, it.reason], it.packets as f64));
    let help = "Packets that were lost.";
    page.add("drops_total", help, ["stage", "reason"], drops);
}

fn add_neighbours(page: &mut Page, mirror: &Mirror) {
    let mut counts = [[0_u32; NEIGHBOUR_STATES.len()]; 2];
    for ((_, address), entry) in &mirror.linux.neighbours {
        if let Some(state) = (NEIGHBOUR_STATES.iter()).position(|it| it.1 == entry.state) {
            counts[usize::from(address.is_ipv6())][state] += 1;
        }
    }
    let families = ["ipv4", "ipv6"].into_iter().zip(counts);
    let samples = families.flat_map(|(family, counts)| {
        let states = NEIGHBOUR_STATES.into_iter().zip(counts);
        states.map(move |((state, _), count)| ([family, state], count.into()))
    });
    let help = "Linux's ARP and ND entries.";
    page.add("neighbours", help, ["family", "state"], samples);
}

/// Updates get their turn between the steps of the tally.
async fn add_members(page: &mut Page<'_>, writer: &Writer, mirror: &SharedMirror) {
    let mut next = Some(0);
    while let Some(from) = next {
        next = (writer.ask(move |it| it.fib.tally_traffic(from))).await;
    }
    let traffic = writer.ask(|it| it.fib.traffic()).await;
    let links = mirror.links();
    let members = (traffic.members.iter()).filter_map(|&(interface, gateway, packets)| {
        let gateway = gateway.map(|it| it.to_string()).unwrap_or_default();
        Some((
            [gateway, links.get(interface)?.name.clone()],
            packets as f64,
        ))
    });
    let help = "Packets given to a next hop, in all tables.";
    page.add(
        "member_packets_total",
        help,
        ["gateway", "interface"],
        members,
    );
    let help = "Packets given to next hops beyond the cap on series.";
    page.add_one(
        "unlisted_member_packets_total",
        help,
        traffic.unlisted as f64,
    );
}
