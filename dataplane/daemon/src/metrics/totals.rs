//! The metrics that are totals which the CLI shows too.

use holdfast_api::{FpmStats, FpmSync, LinkInfo, Status};
use holdfast_service::metrics::{Family, Samples, by, one};
use netlink_packet_route::link::LinkFlags;

fn is_up(port: &LinkInfo) -> bool {
    LinkFlags::from_bits_retain(port.flags).contains(LinkFlags::Up | LinkFlags::LowerUp)
}

#[rustfmt::skip]
pub fn families<'a>(
    status: &'a Status,
    fpm: &'a FpmStats,
    ports: &'a [LinkInfo],
) -> Vec<Family<'a>> {
    let by_port = |value: fn(&LinkInfo) -> u64| {
        Samples(Some("port"), ports.iter().map(|port| (port.name.as_str(), value(port))).collect())
    };
    let handover = &status.handover;
    let routes = vec![("ipv4", status.routes.ipv4), ("ipv6", status.routes.ipv6)];
    vec![
        ("build_info", "Always 1.", Samples(Some("version"), vec![(&status.version, 1)])),
        ("uptime_seconds", "Time since the start.", one(status.uptime as u64)),
        ("packets_total", "Packets that workers received.", by("verdict", &status.verdicts)),
        ("slow_path_packets_total", "Packets past the slow path.", by("outcome", &status.slow_path)),
        ("port_up", "1 while the port is up and has carrier.", by_port(|it| is_up(it).into())),
        ("port_receive_packets_total", "Frames received.", by_port(|it| it.rx_packets)),
        ("port_receive_bytes_total", "Bytes received.", by_port(|it| it.rx_bytes)),
        ("port_receive_drops_total", "Frames lost on the way in.", by_port(|it| it.rx_dropped)),
        ("port_transmit_packets_total", "Frames sent.", by_port(|it| it.tx_packets)),
        ("port_transmit_bytes_total", "Bytes sent.", by_port(|it| it.tx_bytes)),
        ("port_transmit_drops_total", "Frames lost on the way out.", by_port(|it| it.tx_dropped)),
        ("routes", "Routes that forward.", Samples(Some("family"), routes)),
        ("held_routes", "Routes that wait for their next hop.", one(status.routes.held)),
        ("stale_routes", "Routes from an earlier FPM connection.", one(status.routes.stale)),
        ("nexthops", "Next-hop objects and groups.", one(status.nexthops)),
        ("bucket_tables", "Bucket tables.", one(status.bucket_tables)),
        ("unbalanced_bucket_tables", "Tables with a member short.", one(status.unbalanced_tables)),
        ("bucket_table_cap_hits_total", "Moves that met the table cap.", one(status.table_cap_hits)),
        ("bucket_migrations_total", "Buckets that moved.", by("cause", &status.bucket_migrations)),
        ("updates_awaiting_room", "Routes and groups that wait for bucket memory.", one(status.awaiting_room)),
        ("drains", "Drains in force.", one(handover.drains)),
        ("pins", "Flows that are pinned to a member.", one(handover.pins)),
        ("pins_refused_total", "Packets that wanted a pin and found no room.", one(handover.pins_refused)),
        ("pin_memory_failures_total", "Times that no memory could be had for more pins.", one(handover.pin_memory_failures)),
        ("learning_buckets", "Buckets that look for their old flows.", one(handover.learning_buckets)),
        ("stalled_buckets", "Learning buckets whose handover has stalled.", one(handover.stalled_buckets)),
        ("handover_stalls_total", "Buckets whose handover stalled.", one(handover.stalls)),
        ("handovers_cut_short_total", "Stalled handovers that the unbalanced timer ended.", one(handover.cut_short)),
        ("table_bytes", "Size of the tables that workers read.", one(status.table_bytes)),
        ("fpm_connected", "1 while a RIB is connected.", one(fpm.peer.is_some().into())),
        ("fpm_synced", "1 once the connected RIB has sent its table.", one((fpm.sync == FpmSync::Synced).into())),
        ("fpm_queue_peak_frames", "The most frames that ever waited for the writer.", one(fpm.queue_peak)),
        ("held_groups", "Groups that wait for a member.", one(fpm.held_groups)),
        ("fpm_connections_total", "Connections that sent a valid frame.", one(fpm.connections)),
        ("fpm_bytes_total", "FPM bytes received.", one(fpm.bytes)),
        ("fpm_frames_total", "FPM frames processed.", one(fpm.frames)),
        ("fpm_messages_total", "FPM messages received.", by("kind", &fpm.messages)),
        ("fpm_skipped_messages_total", "Messages of unknown kinds.", one(fpm.skipped_messages)),
        ("fpm_skipped_attributes_total", "Unknown attributes.", one(fpm.skipped_attributes)),
        ("fpm_damaged_frames_total", "Frames that could not be read.", by("cause", &fpm.damaged_frames)),
        ("fpm_refused_messages_total", "Messages that were refused.", by("cause", &fpm.refused)),
        ("fpm_swept_routes_total", "Stale routes that were deleted.", one(fpm.swept_routes)),
        ("fpm_refused_connections_total", "Connections that were closed.", by("cause", &fpm.refused_connections)),
        ("fpm_replies_total", "Offload replies.", by("kind", &fpm.replies)),
        ("fpm_waiting_replies", "Replies that the peer has yet to take.", one(fpm.waiting_replies)),
        ("refused_clients_total", "Clients that met a limit.", by("cause", &status.refused_clients)),
        ("lost_log_lines_total", "Log lines that were left out.", one(status.lost_log_lines)),
        ("reloads_total", "SIGHUPs.", by("outcome", &status.reloads)),
        ("hardware_agent", "1 while a hardware agent is connected.", one(status.hardware_agent.into())),
        ("hardware_events_total", "Resynchronisations of the stream, and the agent's reports.", by("event", &status.hardware)),
        ("probed_gateways", "Gateways that are watched by probes.", one(status.probed_gateways)),
        ("silent_gateways", "Gateways that answer no probe.", one(status.silent_gateways)),
        ("probe_events_total", "Probes, and members that failed or returned.", by("event", &status.probes)),
        ("restored_routes", "Routes that start-up took from the state file.", one(status.restored_routes)),
        ("state_file_events_total", "Uses of the state file.", by("event", &status.state_file)),
        ("limit", "The limits on the tables, with memory in bytes.", by("name", &status.limits)),
    ]
}
