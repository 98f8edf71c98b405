//! Each service's fingerprint, and its members' gauges.
//!
//! The series are bounded. Services in `consistent` mode come first, and the order depends on the
//! routes and the policy alone, so routers with the same routes export the same ones.

use holdfast_api::MemberInfo;
use holdfast_fib::{Mode, ServiceCursor};
use holdfast_fpm::RouteKey;
use holdfast_service::metrics::Page;

use crate::control::{Inspector, mode_name};

const MOST_SERVICES: usize = 1000;
/// Of all services together. Each has five series.
const MOST_MEMBERS: usize = 2000;
/// Each reads all its buckets.
const SERVICES_A_JOB: usize = 16;

struct Service {
    /// The values of `table` and `prefix`.
    labels: [String; 2],
    mode: &'static str,
    fingerprint: u32,
    members: Vec<MemberInfo>,
}

#[derive(Default)]
struct Choice {
    consistent: Vec<RouteKey>,
    others: Vec<RouteKey>,
    count: usize,
}

/// The services to export, and how many there are in all.
async fn choose(tables: &Inspector) -> (Vec<RouteKey>, usize) {
    let (mut choice, mut next) = (Choice::default(), Some(ServiceCursor::START));
    while let Some(from) = next {
        let job = tables.ask(move |it| {
            let next = it.fib.visit_services(from, |key, table| {
                let chosen = match table.settings.mode.value {
                    Mode::Consistent => &mut choice.consistent,
                    _ => &mut choice.others,
                };
                chosen.extend((chosen.len() < MOST_SERVICES).then_some(key));
                choice.count += 1;
            });
            (choice, next)
        });
        (choice, next) = job.await;
    }
    let chosen = choice.consistent.into_iter().chain(choice.others);
    (chosen.take(MOST_SERVICES).collect(), choice.count)
}

async fn describe(tables: &Inspector, keys: Vec<RouteKey>) -> Vec<Service> {
    let job = tables.ask(move |it| {
        let describe = |key: RouteKey| {
            let table = it.fib.table_of(it.fib.route(&key)?.leaf);
            let source = key.source.map(|from| format!(" from {from}"));
            let prefix = format!("{}{}", key.destination, source.unwrap_or_default());
            Some(Service {
                labels: [key.table.0.to_string(), prefix],
                mode: mode_name(table.settings.mode.value),
                fingerprint: table.fingerprint(),
                members: table
                    .members()
                    .iter()
                    .map(|member| it.member(member))
                    .collect(),
            })
        };
        keys.into_iter().filter_map(describe).collect()
    });
    job.await
}

pub async fn add(page: &mut Page<'_>, tables: &Inspector) {
    let (keys, count) = choose(tables).await;
    let (mut services, mut members) = (Vec::new(), 0);
    let mut unlisted_members = 0;
    for some in keys.chunks(SERVICES_A_JOB) {
        for mut service in describe(tables, some.to_vec()).await {
            // A service has all its members or none, so that sums over them hold.
            members += service.members.len();
            if members > MOST_MEMBERS {
                unlisted_members += std::mem::take(&mut service.members).len();
            }
            services.push(service);
        }
    }
    for (name, help, value) in [
        (
            "services",
            "Multipath routes to a host or to a policy's prefix.",
            count,
        ),
        (
            "unlisted_services",
            "Services beyond the cap on series.",
            count - keys.len(),
        ),
        (
            "unlisted_service_members",
            "Listed services' members beyond the cap on series.",
            unlisted_members,
        ),
    ] {
        page.add_one(name, help, value as f64);
    }
    let fingerprints = services.iter().map(|it| {
        let [table, prefix] = &it.labels;
        ([table.as_str(), prefix, it.mode], it.fingerprint.into())
    });
    let help = "Equal on routers that give each flow without a pin to the same server.";
    page.add(
        "service_fingerprint",
        help,
        ["table", "prefix", "mode"],
        fingerprints,
    );
    add_members(page, &services);
}

fn add_members(page: &mut Page, services: &[Service]) {
    let members = services.iter().flat_map(|service| {
        service.members.iter().map(|member| {
            let [table, prefix] = service.labels.clone();
            let gateway = member.path.gateway.map(|it| it.to_string());
            let [gateway, interface, name] =
                [gateway, member.path.dev.clone(), member.name.clone()]
                    .map(Option::unwrap_or_default);
            ([table, prefix, gateway, interface, name], member)
        })
    });
    let members = Vec::from_iter(members);

    type Gauge = (&'static str, &'static str, fn(&MemberInfo) -> u32);
    let gauges: [Gauge; 4] = [
        ("held_buckets", "Buckets that it owns.", |it| {
            it.held_buckets
        }),
        ("wanted_buckets", "Its share of the buckets.", |it| {
            it.wanted_buckets
        }),
        (
            "learning_buckets",
            "Buckets that look for its old flows.",
            |it| it.learning_buckets,
        ),
        ("pins", "Flows that are pinned to it.", |it| it.pins),
    ];
    for (name, help, value) in gauges {
        let samples = (members.iter()).map(|(labels, it)| (labels.each_ref(), value(it).into()));
        let labels = ["table", "prefix", "gateway", "interface", "name"];
        page.add(&format!("service_member_{name}"), help, labels, samples);
    }
    let states = members
        .iter()
        .map(|([table, prefix, gateway, interface, name], it)| {
            ([table, prefix, gateway, interface, name, &it.state], 1.0)
        });
    let labels = ["table", "prefix", "gateway", "interface", "name", "state"];
    page.add(
        "service_member_state",
        "1 for its present state.",
        labels,
        states,
    );
}
