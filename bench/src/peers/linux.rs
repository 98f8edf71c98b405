//! Linux, given the workload's resilient groups and routes through `ip -batch`.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use holdfast_fpm::Family;
use holdfast_tests::{Netns, command};
use ipnet::IpNet;

use crate::subject::daemon::EGRESS;
use crate::workload::network;

pub const NAME: &str = "Linux";

pub fn route_line((prefix, group): (IpNet, usize)) -> String {
    format!(
        "route add {prefix} nhid {}",
        network::group_id(Family::of(prefix.addr()), group)
    )
}

/// Adds the groups, and times a file of [`route_line`]s.
pub fn load(router: &Netns, batch: &Path) -> Result<Duration> {
    // Spares it from spelling out each route's paths in notifications.
    router.sysctl("net.ipv4.nexthop_compat_mode", "0");
    let nexthops: Vec<_> = network::nexthop_messages(router.ifindex(EGRESS)).collect();
    router
        .netlink(&nexthops)
        .map_err(|error| anyhow!("Linux refused a next hop: {error}"))?;
    let started = Instant::now();
    let finished = router.run(command("ip -batch").arg(batch), "");
    ensure!(finished.status.success(), "ip -batch: {}", finished.stderr);
    Ok(started.elapsed())
}

/// Deletes the routes now. Left to the namespace's end, that work would disturb what runs next.
pub fn unload(router: &Netns) {
    router.ip("nexthop flush groups");
}
