//! A frame, through each kind of lanes, and then through the slow path.
//!
//! The first byte chooses the frame's place in a burst, and whether its header is mended.

#[allow(dead_code, reason = "the pipeline's own tests use the rest")]
#[path = "../../../../dataplane/forward/tests/pipeline/router.rs"]
mod router;
mod seeds;
mod slow_path;
mod tunnels;

use std::cell::RefCell;

use holdfast_fib::{Interface, Overrides, Policy};
use holdfast_forward::Verdict;
use holdfast_fpm::{IfIndex, Path, RouteKey};

use crate::classifier::{Classifier, LocalFilter};
use crate::{Target, checksum};
use router::{Recorded, Router, add_every_kind_of_route, port_mac, through};

pub const TARGET: Target = Target {
    name: "packets",
    check,
    seeds,
};

const SET_CHECKSUM: u8 = 0x80;
const SET_LENGTH: u8 = 0x40;
/// More than the widest vector holds.
const NEIGHBOURS: usize = 17;
const VLAN: u16 = 20;

struct Bench {
    routers: Vec<Router>,
    tunnelling: Router,
    classifier: std::sync::Arc<Classifier>,
    /// The ordinary frames that share a burst with the input, before and after.
    neighbours: Vec<Vec<u8>>,
    forwarded: Vec<Vec<u8>>,
}

thread_local! {
    /// A packet changes only stamps and counters, which decide nothing without upkeep.
    static BENCH: RefCell<Bench> = RefCell::new(Bench::new());
}

fn check(input: &[u8]) -> bool {
    let Some((&choices, frame)) = input.split_first() else {
        return false;
    };
    let mut frame = frame.to_vec();
    if choices & SET_LENGTH != 0 {
        set_length(&mut frame);
    }
    if choices & SET_CHECKSUM != 0 && frame.len() > 14 {
        router::seal(&mut frame);
    }
    let place = usize::from(choices & 0x3f) % (NEIGHBOURS + 1);
    BENCH.with_borrow_mut(|bench| {
        bench.check_port(&frame);
        bench.check_pipelines(&frame, place) | tunnels::check(&mut bench.tunnelling, &frame)
    })
}

fn seeds() -> Vec<Vec<u8>> {
    let wrapped = tunnels::frames()
        .into_iter()
        .map(|it| [vec![0], it].concat());
    seeds::all().into_iter().chain(wrapped).collect()
}

fn set_length(frame: &mut [u8]) {
    let length = frame.len().saturating_sub(14) as u16;
    match frame.get_mut(12..20) {
        Some([8, 0, _, _, high, low, ..]) => [*high, *low] = length.to_be_bytes(),
        Some([0x86, 0xdd, .., high, low]) => [*high, *low] = length.wrapping_sub(40).to_be_bytes(),
        _ => {}
    }
}

impl Bench {
    fn new() -> Self {
        let global = Overrides {
            hash_seed: Some(5),
            ..Overrides::default()
        };
        let policy = Policy {
            global,
            ..Policy::default()
        };
        let mut routers = Vec::from_iter(Router::each_kind(&policy));
        routers.iter_mut().for_each(add_routes);

        let local = LocalFilter::new();
        local.set(["198.18.4.1/32".parse().unwrap()].into_iter());
        let classifier = Classifier::new(&local);
        classifier.set_mac(0, Some(port_mac(0)));
        classifier.set_mac(VLAN, Some(port_mac(0)));

        let destinations = ["198.18.1.7", "2001:db8:1::7"].into_iter().cycle();
        let neighbours: Vec<_> = destinations.take(NEIGHBOURS).map(router::udp).collect();
        let mut forwarded = neighbours.clone();
        routers[0].process(&mut forwarded);
        Self {
            routers,
            tunnelling: tunnels::router(),
            classifier,
            neighbours,
            forwarded,
        }
    }

    fn check_port(&self, frame: &[u8]) {
        self.classifier.classify(frame);
        let mut completed = frame.to_vec();
        checksum::complete(&mut completed);
        let changed = frame.iter().zip(&completed).filter(|(old, new)| old != new);
        assert!(changed.count() <= 2, "more than a checksum changed");
    }

    fn check_pipelines(&mut self, frame: &[u8], place: usize) -> bool {
        let mut outcomes = self.routers.iter_mut().map(|router| {
            let mut frames = self.neighbours.clone();
            frames.insert(place, frame.to_vec());
            let before = router.counts();
            let egress = router.process(&mut frames);
            let mut counts = router.counts();
            counts
                .iter_mut()
                .zip(before)
                .for_each(|(now, then)| *now -= then);
            counts[Verdict::Forwarded as usize] -= NEIGHBOURS as u64;
            assert_eq!(counts.iter().sum::<u64>(), 1, "one verdict for each frame");
            let verdict = Verdict::ALL[counts.iter().position(|&it| it == 1).unwrap()];

            let rewritten = frames.remove(place);
            assert_eq!(frames, self.forwarded, "the frame disturbed its neighbours");
            let Recorded { punted, .. } = std::mem::take(&mut router.punts);
            (verdict, rewritten, punted, egress)
        });
        let first = outcomes.next().unwrap();
        outcomes.for_each(|outcome| assert_eq!(outcome, first));

        let (verdict, rewritten, punted, _) = first;
        let is_labelled = [12, 16]
            .iter()
            .any(|&at| frame.get(at..at + 2) == Some(&[0x88, 0x47]));
        match verdict {
            // An explicit null needs no route, and changes the frame.
            _ if is_labelled => {}
            Verdict::Forwarded => check_forwarded(frame, &rewritten),
            Verdict::Local | Verdict::NotTransit => assert_eq!(rewritten, frame),
            _ => {}
        }
        for (reason, packet) in punted {
            slow_path::run(reason, packet);
        }
        matches!(verdict, Verdict::Forwarded | Verdict::SlowPath)
    }
}

/// Only the Ethernet header, the TTL and IPv4's checksum change, and the length is the packet's own.
fn check_forwarded(before: &[u8], after: &[u8]) {
    let start = |frame: &[u8]| if frame[12..14] == [0x81, 0] { 18 } else { 14 };
    let after = &after[start(after)..];
    let mut expected = before[start(before)..][..after.len()].to_vec();
    let word = |at: usize| usize::from(u16::from_be_bytes([after[at], after[at + 1]]));
    let (ttl, length) = match after[0] >> 4 {
        4 => {
            assert!(slow_path::sums_to_zero(&[&after[..20]]), "IPv4's checksum");
            expected[10..12].copy_from_slice(&after[10..12]);
            (8, word(2))
        }
        _ => (7, 40 + word(4)),
    };
    assert!(expected[ttl] > 1);
    expected[ttl] -= 1;
    assert_eq!((after, after.len()), (&expected[..], length));
}

fn add_routes(router: &mut Router) {
    add_every_kind_of_route(router);
    for all in ["0.0.0.0/1", "::/1", "128.0.0.0/2", "8000::/1"] {
        router.add(all, through(&[(6, 1), (8, 1)]));
    }
    let sub_interface = Interface {
        mtu: 100,
        ..router::vlan_on(0, VLAN)
    };
    router.fib.set_interface(IfIndex(20), Some(sub_interface));
    let path = Path::direct(IfIndex(20)).weighted(1);
    router.add("198.18.10.0/24", holdfast_fpm::Target::Paths(vec![path]));
    let by_source = RouteKey {
        source: Some("2001:db8:c::/48".parse().unwrap()),
        ..RouteKey::main("2001:db8:10::/48".parse().unwrap())
    };
    router.add_keyed(by_source, through(&[(2, 1)]));
}
