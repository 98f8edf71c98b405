//! The tables of Linux and of the dataplane, in one form.

use std::collections::BTreeMap;

use holdfast_tests::{Holdfastd, Netns, wait_for};
use serde_json::Value;

/// Each prefix with its gateways in order, or with its type. Connected routes are left out.
pub type Table = BTreeMap<String, String>;

pub fn of_dataplane(daemon: &Holdfastd) -> Table {
    read(|words| daemon.cli_json(words))
}

pub fn of_linux(netns: &Netns) -> Table {
    read(|words| netns.ip_json(words))
}

fn read(show: impl Fn(&str) -> Value) -> Table {
    let listings = ["-4 route show", "-6 route show"].map(show);
    let routes = listings.iter().flat_map(|it| it.as_array().unwrap());
    let text = |value: &Value| value.as_str().map(str::to_owned);
    let entry = |route: &Value| {
        let paths = route["nexthops"].as_array().into_iter().flatten();
        let gateways = paths.chain([route]).filter_map(|it| text(&it["gateway"]));
        let mut words: Vec<_> = gateways.collect();
        words.sort();
        let target = text(&route["type"]).unwrap_or(words.join(" "));
        (!target.is_empty()).then(|| (text(&route["dst"]).unwrap(), target))
    };
    routes.filter_map(entry).collect()
}

/// Waits until the table holds these routes and no others.
#[track_caller]
pub fn expect(table: impl Fn() -> Table, routes: &[(&str, &str)]) {
    let owned = |&(prefix, target): &(&str, &str)| (prefix.to_owned(), target.to_owned());
    let wanted: Table = routes.iter().map(owned).collect();
    wait_for(&format!("the table is {wanted:?}"), || {
        let seen = table();
        (seen == wanted).then_some(()).ok_or(format!("{seen:?}"))
    });
}

#[track_caller]
pub fn expect_in_both(daemon: &Holdfastd, netns: &Netns, routes: &[(&str, &str)]) {
    expect(|| of_dataplane(daemon), routes);
    expect(|| of_linux(netns), routes);
}
