//! `/metrics` and the probes. The `clear` commands leave these counters alone.

use std::rc::Rc;

use holdfast_fpm::Family;
use holdfast_service::metrics::{self, Page, Probe, Rendered, Samples, by, one};
use holdfast_service::{clients, log};
use tokio::net::TcpListener;

use crate::advertise::Advertiser;
use crate::configure::Configurator;
use crate::fpm::{PeerState, Peers};
use crate::linux::Linux;
use crate::report::RequestCounters;
use crate::shared_rib::SharedRib;
use crate::snmp::SubAgent;
use crate::zapi::ZapiServer;

/// The parts that have counters.
pub struct Exporter {
    pub rib: Rc<SharedRib>,
    pub linux: Rc<Linux>,
    pub peers: Rc<Peers>,
    pub zapi: Rc<ZapiServer>,
    pub advertiser: Rc<Advertiser>,
    pub snmp: Rc<SubAgent>,
    pub configurator: Rc<Configurator>,
    pub requests: Rc<RequestCounters>,
}

impl Exporter {
    pub async fn serve(self: Rc<Self>, listener: TcpListener) {
        let peers = Rc::clone(&self.peers);
        let probe = async move |probe| match probe {
            Probe::Readiness => why_not_ready(&peers),
            // The thread that answers is the one that does all the work.
            _ => Vec::new(),
        };
        metrics::serve_with_probes(listener, async move || self.render(), probe).await;
    }

    #[rustfmt::skip]
    fn render(&self) -> Rendered {
        let (rib, mirror) = (self.rib.borrow(), self.linux.mirror.borrow());
        let counts = rib.counts();
        let by_family = |values: [u64; 2]| {
            let [ipv4, ipv6] = [Family::Ipv4, Family::Ipv6].map(|family| values[family as usize]);
            Samples(Some("family"), vec![("ipv4", ipv4), ("ipv6", ipv6)])
        };
        let peers: Vec<_> = self.peers.states().map(|(address, it)| (address.to_string(), it)).collect();
        let by_peer = |value: &dyn Fn(&PeerState) -> u64| {
            Samples(Some("peer"), peers.iter().map(|(name, it)| (name.as_str(), value(&it.borrow()))).collect())
        };
        let refused = clients::refused();
        let version = vec![(env!("CARGO_PKG_VERSION"), 1)];
        let mut families = vec![
            ("build_info", "Always 1.", Samples(Some("version"), version)),
            ("uptime_seconds", "Time since the start.", one(self.rib.uptime().as_secs())),
            ("ready", "1 while /readyz succeeds.", one(why_not_ready(&self.peers).is_empty().into())),
            ("routes", "Candidates from all sources.", one(counts.routes)),
            ("prefixes", "Prefixes with a candidate.", by_family(counts.prefixes)),
            ("selected_routes", "Prefixes with a selected route.", by_family(counts.installed)),
            ("nexthop_groups", "Sets of next hops that routes share.", one(counts.groups)),
            ("nexthops", "Next-hop objects and groups.", one(counts.objects)),
            ("resolutions_total", "Times that a set of next hops was resolved.", one(counts.resolutions)),
            ("requests_total", "Requests on the control socket.", one(self.requests.total.get())),
            ("failed_requests_total", "Requests that were refused.", one(self.requests.failed.get())),
            ("refused_clients_total", "Clients that met a limit.", by("cause", &refused)),
            ("lost_log_lines_total", "Log lines that were left out.", one(log::lost_lines())),
            ("reloads_total", "Files that SIGHUP applied.", one(self.configurator.reloads.get())),
            ("failed_reloads_total", "Files that SIGHUP refused.", one(self.configurator.failed_reloads.get())),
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
        families.extend(self.zapi.metrics().map(|(name, help, value)| (name, help, one(value))));
        families.extend(self.advertiser.metrics());
        if let Some(linux) = &self.linux.writer {
            families.extend([
                ("linux_backlog", "Changes that wait.", one(linux.status(&self.rib).backlog)),
                ("linux_requests_total", "Route and next-hop requests.", one(linux.requests.get())),
                ("linux_errors_total", "Requests that Linux refused.", one(linux.errors.get())),
                ("linux_repairs_total", "Losses that were made good.", one(linux.repairs.get())),
                ("linux_swept_total", "Leftovers that were deleted.", one(linux.swept.get())),
            ]);
        }
        if self.snmp.is_enabled() {
            let snmp = &self.snmp;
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
}

fn why_not_ready(peers: &Peers) -> Vec<String> {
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
