//! Load time and memory for a large case against a smaller one. Linear growth is the limit.
//!
//! Every sample is a fresh `holdfastd`, since only a process of its own shows its peak memory.
//! What it took before the load is subtracted, or that would make any growth look gentle.

use anyhow::Result;
use holdfast_fpm::{Family, IfIndex};
use holdfast_tests::Netns;
use ipnet::IpNet;
use nix::sys::prctl;
use rand::seq::index;

use crate::bench::Bench;
use crate::report::{Row, Target};
use crate::subject::daemon::{self, Daemon, EGRESS};
use crate::workload::network::{self, BUCKETS, Encoded, GROUP_WIDTH};
use crate::workload::{Table, generate, seeded};

/// Enough for different groups of the greatest width.
const GATEWAYS: usize = 600;
const WIDE_GROUPS: usize = 500;
/// What Holdfast gives a group by default.
const BUCKETS_A_MEMBER: u16 = 16;

struct Case {
    name: String,
    /// In whatever grows: routes, groups or members.
    size: usize,
    stream: Encoded,
}

struct Cost {
    milliseconds: f64,
    megabytes: f64,
}

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let router = daemon::idle_router();
    network::add_neighbours(&router, EGRESS, Family::Ipv6, GATEWAYS);
    let egress = router.ifindex(EGRESS);
    let every_tenth = |prefixes: &[IpNet]| prefixes.iter().copied().step_by(10).collect();
    let tenth = Table {
        ipv4: every_tenth(&bench.table.ipv4),
        ipv6: every_tenth(&bench.table.ipv6),
    };
    let many = |count| Case {
        name: format!("{count} groups"),
        size: count,
        stream: groups(bench, egress, count, GROUP_WIDTH, BUCKETS),
    };
    let wide = |width: u16| Case {
        name: format!("{width}-way groups"),
        size: width.into(),
        stream: groups(
            bench,
            egress,
            WIDE_GROUPS,
            width.into(),
            width * BUCKETS_A_MEMBER,
        ),
    };

    let full = routes(&bench.table, egress);
    let compare = |small: &Case, large: &Case| compare(bench, &router, small, large);
    let rows = [
        compare(&routes(&tenth, egress), &full)?,
        compare(&full, &routes(&generate::tenfold(&bench.table), egress))?,
        compare(&many(1000), &many(10_000))?,
        compare(&wide(64), &wide(512))?,
    ];
    Ok(rows.concat())
}

fn routes(table: &Table, egress: IfIndex) -> Case {
    let routes = table.routes().map(network::route_message);
    Case {
        name: format!("{}k routes", table.size() / 1000),
        size: table.size(),
        stream: network::encode(network::nexthop_messages(egress).chain(routes)),
    }
}

/// Groups of random gateways, each with a route so that it has its bucket table.
fn groups(bench: &Bench, egress: IfIndex, count: usize, width: usize, buckets: u16) -> Encoded {
    let mut random = seeded(bench.options.seed, "groups");
    let gateways =
        (0..GATEWAYS).map(|number| network::gateway_message(Family::Ipv6, number, egress));
    let range: IpNet = "2001:db8:8000::/33".parse().expect("a constant");
    let prefixes = range.subnets(48).expect("a longer length");
    let groups = prefixes.zip(0..count).flat_map(|(prefix, group)| {
        let members = index::sample(&mut random, GATEWAYS, width).into_vec();
        [
            network::group_message(Family::Ipv6, group, &members, buckets),
            network::route_message((prefix, group)),
        ]
    });
    network::encode(gateways.chain(groups))
}

fn compare(bench: &Bench, router: &Netns, small: &Case, large: &Case) -> Result<[Row; 2]> {
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..bench.slow_rounds() {
        for (times, case) in times.iter_mut().zip([small, large]) {
            times.push(load(Daemon::without_ports(router)?, case)?.milliseconds);
        }
    }
    // It is the same every time, so one sample does.
    let memory = |case| anyhow::Ok(vec![load(on_small_pages(router)?, case)?.megabytes]);
    let memories = [memory(small)?, memory(large)?];
    let row = |what, unit, [of_small, of_large]: [Vec<f64>; 2]| {
        Row::new(format!("{what} of {}", large.name), unit, &of_large)
            .against(&small.name, &of_small)
            .target(Target::RatioAtMost(large.size as f64 / small.size as f64))
    };
    Ok([row("load time", "ms", times), row("memory", "MB", memories)])
}

fn load(mut daemon: Daemon, case: &Case) -> Result<Cost> {
    daemon.wait_for_gateways();
    let idle = daemon.peak_megabytes()?;
    let cost = Cost {
        milliseconds: daemon.load(&case.stream)?.as_secs_f64() * 1e3,
        megabytes: daemon.peak_megabytes()? - idle,
    };
    daemon.stop();
    Ok(cost)
}

/// Much of a small case would fit in the huge pages that an idle daemon already holds.
fn on_small_pages(router: &Netns) -> Result<Daemon> {
    // A child inherits the setting.
    prctl::set_thp_disable(true)?;
    let daemon = Daemon::without_ports(router);
    prctl::set_thp_disable(false)?;
    daemon
}
