//! Two routers with one seed and the same updates choose the same path for every flow.

use std::net::IpAddr;

use holdfast_api::{FlowQuery, Reply, Request, record};
use holdfast_tests::Holdfastd;
use rand::prelude::*;

use crate::twins::*;

const ROUTES: [&str; 3] = ["203.0.113.0/26", "203.0.113.64/26", "203.0.113.128/26"];

fn paths_after_updates(config: &str, batched: bool) -> Vec<IpAddr> {
    let (netns, interface) = lone_router();
    let daemon = Holdfastd::builder().netns(&netns).config(config).start();
    let random = &mut StdRng::seed_from_u64(5);
    let mut updates: Vec<_> = (1..=8).map(|id| member(id, id, interface)).collect();
    for _ in 0..200 {
        let id = random.random_range(100..106);
        let members = (1..=8)
            .choose_multiple(random, 5)
            .into_iter()
            .map(|id| (id, 1));
        updates.push(group(id, &members.collect::<Vec<_>>(), None));
        updates.push(route(ROUTES.choose(random).unwrap(), id));
    }
    let mut fpm = daemon.fpm();
    updates
        .chunks(if batched { updates.len() } else { 1 })
        .for_each(|some| fpm.send(some));

    let mut client = daemon.client();
    let path = |source_port: u16| {
        let flow = record!(FlowQuery {
            destination: Some([203, 0, 113, (source_port % 192) as u8].into()),
            source: Some([192, 0, 2, 9].into()),
            ip_protocol: 6,
            source_port,
        });
        match &client.collect(&Request::Lookup(flow)).unwrap()[..] {
            [Reply::Lookup(found)] => found.path.as_ref().unwrap().gateway.unwrap(),
            other => panic!("{other:?}"),
        }
    };
    (0..3000).map(path).collect()
}

#[test]
fn the_seed_and_the_updates_alone_decide_every_flows_path() {
    let seeded = "[policy]\nhash-seed = 7\n";
    let first = paths_after_updates(seeded, true);
    assert!(first == paths_after_updates(&format!("simd = \"portable\"\n{seeded}"), false));

    let own_seed = format!(
        "{seeded}[[policy.prefix]]\nprefix = \"{}\"\nhash-seed = 8\n",
        ROUTES[0]
    );
    let other = paths_after_updates(&own_seed, true);
    let moved = (0..first.len()).filter(|&flow| first[flow] != other[flow]);
    let moved: Vec<_> = moved.map(|flow| flow % 192 / 64).collect();
    assert!(moved.len() > 500 && moved.iter().all(|&route| route == 0));

    assert!(
        paths_after_updates("", true) != paths_after_updates("", true),
        "the default seed is random"
    );
}
