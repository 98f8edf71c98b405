//! `/metrics` and the probes. The `clear` commands leave these counters alone.

use std::rc::Rc;

use holdfast_fpm::Family;
use holdfast_service::metrics::{self, Page, Probe, Rendered, Samples, by, one};
use holdfast_service::{clients, log};
use tokio::net::TcpListener;

use crate::daemon::Daemon;
use crate::fpm::State;

pub async fn serve(daemon: &Rc<Daemon>, listener: TcpListener) {
    let (scraped, probed) = (Rc::clone(daemon), Rc::clone(daemon));
    let probe = async move |probe| match probe {
        Probe::Readiness => why_not_ready(&probed),
        // The thread that answers is the one that does all the work.
        _ => Vec::new(),
    };
    metrics::serve_with_probes(listener, async move || render(&scraped), probe).await;
}

fn why_not_ready(daemon: &Daemon) -> Vec<String> {
    let peers = daemon.peers.borrow();
    let faults = peers.states().filter_map(|(address, state)| {
        let state = state.borrow();
        let fault = match (state.is_connected(), state.stats.total.copies_finished) {
            (false, _) => "is not connected",
            (true, 0) => "has not had a whole copy of the routes yet",
            _ => return None,
        };
        Some(format!("the FPM server {address} {fault}"))
    });
    faults.collect()
}

#[rustfmt::skip]
fn render(daemon: &Daemon) -> Rendered {
    let (rib, mirror, peers) = (daemon.rib.borrow(), daemon.mirror.borrow(), daemon.peers.borrow());
    let (counts, counters) = (rib.counts(), &daemon.counters);
    let by_family = |values: [u64; 2]| {
        let [ipv4, ipv6] = [Family::Ipv4, Family::Ipv6].map(|family| values[family as usize]);
        Samples(Some("family"), vec![("ipv4", ipv4), ("ipv6", ipv6)])
    };
    let peers: Vec<_> = peers.states().map(|(address, it)| (address.to_string(), it.borrow())).collect();
    let by_peer = |value: &dyn Fn(&State) -> u64| {
        Samples(Some("peer"), peers.iter().map(|(name, it)| (name.as_str(), value(it))).collect())
    };
    let refused = clients::refused();
    let version = vec![(env!("CARGO_PKG_VERSION"), 1)];
    let mut families = vec![
        ("build_info", "Always 1.", Samples(Some("version"), version)),
        ("uptime_seconds", "Time since the start.", one(daemon.started.elapsed().as_secs())),
        ("ready", "1 while /readyz succeeds.", one(why_not_ready(daemon).is_empty().into())),
        ("routes", "Candidates from all sources.", one(counts.routes)),
        ("prefixes", "Prefixes with a candidate.", by_family(counts.prefixes)),
        ("selected_routes", "Prefixes with a selected route.", by_family(counts.installed)),
        ("nexthop_groups", "Sets of next hops that routes share.", one(counts.groups)),
        ("nexthops", "Next-hop objects and groups.", one(counts.objects)),
        ("resolutions_total", "Times that a set of next hops was resolved.", one(counts.resolutions)),
        ("requests_total", "Requests on the control socket.", one(counters.requests.get())),
        ("failed_requests_total", "Requests that were refused.", one(counters.failed_requests.get())),
        ("refused_clients_total", "Clients that met a limit.", by("cause", &refused)),
        ("lost_log_lines_total", "Log lines that were left out.", one(log::lost_lines())),
        ("reloads_total", "Files that SIGHUP applied.", one(counters.reloads.get())),
        ("failed_reloads_total", "Files that SIGHUP refused.", one(counters.failed_reloads.get())),
        ("netlink_overruns_total", "Times that Linux was read afresh.", one(mirror.overruns)),
        ("netlink_unreadable_total", "Route messages that were skipped.", one(mirror.unreadable)),
        ("fpm_connected", "1 while connected.", by_peer(&|it| it.is_connected().into())),
        ("fpm_backlog", "Changes that wait.", by_peer(&|it| it.backlog(&rib))),
        ("fpm_connections_total", "Connections made.", by_peer(&|it| it.stats.total.copies_started)),
        ("fpm_connection_errors_total", "Failed attempts.", by_peer(&|it| it.stats.total.connection_errors)),
        ("fpm_bytes_total", "Bytes sent.", by_peer(&|it| it.stats.total.output_bytes)),
        ("fpm_frames_total", "Frames sent.", by_peer(&|it| it.stats.frames)),
        ("fpm_buffer_full_total", "Writes that found no room.", by_peer(&|it| it.stats.total.buffer_full_hits)),
        ("fpm_unencodable_total", "Changes that fit no frame.", by_peer(&|it| it.stats.unencodable)),
        ("fpm_offloaded_total", "Replies of success.", by_peer(&|it| it.stats.offloaded)),
        ("fpm_offload_failed_total", "Replies of failure.", by_peer(&|it| it.stats.offload_failed)),
        ("fpm_ignored_replies_total", "Replies that marked no route.", by_peer(&|it| it.stats.ignored_replies)),
    ];
    families.extend(daemon.zapi.metrics().map(|(name, help, value)| (name, help, one(value))));
    families.extend(daemon.advertiser.metrics());
    if let Some(linux) = &daemon.linux {
        families.extend([
            ("linux_backlog", "Changes that wait.", one(linux.status(daemon).backlog)),
            ("linux_requests_total", "Route and next-hop requests.", one(linux.requests.get())),
            ("linux_errors_total", "Requests that Linux refused.", one(linux.errors.get())),
            ("linux_repairs_total", "Losses that were made good.", one(linux.repairs.get())),
            ("linux_swept_total", "Leftovers that were deleted.", one(linux.swept.get())),
        ]);
    }
    if daemon.services.borrow().agentx {
        let snmp = &daemon.snmp;
        families.extend([
            ("agentx_connected", "1 while snmpd passes requests on.", one(snmp.is_registered.get().into())),
            ("agentx_connection_errors_total", "Sessions that failed or ended.", one(snmp.connection_errors.get())),
            ("agentx_requests_total", "Requests from snmpd.", one(snmp.requests.get())),
            ("agentx_refused_requests_total", "Sets and bad requests.", one(snmp.refused_requests.get())),
        ]);
    }
    let mut page = Page::new("holdfast_rib");
    page.extend(families);
    page.add_process();
    page.finish()
}
