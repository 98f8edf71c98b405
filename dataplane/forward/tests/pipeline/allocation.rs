//! The packet path allocates nothing, whatever it meets and while the tables change.

use holdfast_fib::*;
use holdfast_forward::*;

use crate::equivalence::corpus;
use crate::router::*;

struct Unrecorded;

impl Exits for Unrecorded {
    fn punt(&mut self, _: Punt, _: &[u8]) -> bool {
        true
    }

    fn reshape(&mut self, _: Reshape) {}
}

#[test]
fn the_pipeline_allocates_nothing() {
    for mut router in Router::each_kind(&Policy::default()) {
        add_every_kind_of_route(&mut router);
        let mut frames = corpus(20_000);
        let mut slices: Vec<_> = frames.iter_mut().map(Vec::as_mut_slice).collect();
        for (round, burst) in (1..).zip(slices.chunks_mut(BURST)) {
            let writing = allocation_counter::measure(|| {
                router.add("198.18.1.0/24", through(&[(1, round), (2, 1)]));
            });
            let forwarding = allocation_counter::measure(|| {
                let now = Tick(round.into());
                router
                    .pipeline
                    .process(0, burst, &mut [0; BURST], now, &mut Unrecorded);
            });
            assert_eq!((writing.count_total > 0, forwarding.count_total), (true, 0));
        }
        assert!(router.pipeline.counters().get(Verdict::Forwarded) > 5_000);
    }
}
