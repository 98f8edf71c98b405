//! One corpus goes through a Linux router and through Holdfast, and the same bytes come out.

mod corpus;
mod differences;
mod outcomes;
mod router;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use holdfast_tests::lab::{Network, Ports};
use holdfast_tests::wait_for;

use corpus::Case;
use differences::Side;
use router::{Output, Router};

const SEED: u64 = 1812;
const REPORTED_CASES: usize = 25;
/// The limits have a test of their own.
const NO_ICMP_LIMITS: &str = "[icmp]\nrate = 1000000\nrate-per-host = 1000000";

cases!(the_same_bytes_come_out {
    xdp: (Ports::Xdp),
    dpdk_af_packet: (Ports::DpdkAfPacket),
    dpdk_af_xdp: (Ports::DpdkAfXdp),
});
fn the_same_bytes_come_out(ports: Ports) {
    let corpus = corpus::generate(SEED);
    let expected = through_linux(&corpus);

    let lab = Network::new(router::LINKS, Some(ports)).start(NO_ICMP_LIMITS);
    let mut fpm = lab.daemon.fpm();
    fpm.send(&router::routes(&lab.router));
    let mut holdfast = Router::set_up(&lab.router, &lab.hosts);
    router::wait_until_mirrored(&lab.daemon);
    let mut outputs = holdfast.pass(&corpus);
    // What Linux answers behind a TAP may come after everything else.
    let unused = wait_for("Holdfast's frames are Linux's", || {
        outputs.extend(holdfast.pass(&[]));
        let (actual, unused) = differences::set_aside(Side::Holdfast, &corpus, &outputs);
        compare(&corpus, &expected, &actual).map(|()| unused)
    });
    assert!(unused.is_empty(), "no packet shows {unused:?}");
    lab.assert_linux_forwarded_nothing();
    lab.daemon.stop();
}

/// Shows that the comparison is fair: nothing in it is left to chance.
#[test]
fn linux_agrees_with_itself() {
    let corpus = corpus::generate(SEED);
    let compared = compare(&corpus, &through_linux(&corpus), &through_linux(&corpus));
    compared.unwrap_or_else(|report| panic!("{report}"));
}

fn through_linux(corpus: &[Case]) -> Vec<Output> {
    let network = Network::new(router::LINKS, None);
    let mut linux = Router::set_up(&network.router, &network.hosts);
    let outputs = linux.pass(corpus);
    outcomes::assert_every_kind(corpus, &outputs);
    let (outputs, unused) = differences::set_aside(Side::Linux, corpus, &outputs);
    let absent = differences::absent_from(&mut linux);
    assert_eq!(unused, absent, "the differences that no packet shows");
    outputs
}

/// The order is free, as rare work takes another way than the rest.
fn compare(corpus: &[Case], linux: &[Output], holdfast: &[Output]) -> Result<(), String> {
    let mut balance = BTreeMap::<&Output, i32>::new();
    for (outputs, sign) in [(linux, 1), (holdfast, -1)] {
        for output in outputs {
            *balance.entry(output).or_default() += sign;
        }
    }
    balance.retain(|_, surplus| *surplus != 0);
    let serials: BTreeSet<_> = balance.keys().map(|output| output.cause()).collect();
    let mut report = format!("{} of {} cases differ", serials.len(), corpus.len());
    for &serial in serials.iter().take(REPORTED_CASES) {
        let case = corpus.iter().find(|case| Some(case.serial) == serial);
        let name = case.map_or("no case", |case| &case.name);
        write!(report, "\n{name}").unwrap();
        for (output, &surplus) in balance.iter().filter(|(it, _)| it.cause() == serial) {
            let side = if surplus > 0 { "Linux   " } else { "Holdfast" };
            write!(report, "\n    only {side} {output}").unwrap();
        }
    }
    serials.is_empty().then_some(()).ok_or(report)
}
