//! The packet path allocates nothing, whatever it meets and while the tables change.

use holdfast_fib::*;
use holdfast_forward::*;

use crate::corpus::{self, add_every_feature};
use crate::router::*;

struct Unrecorded;

impl PuntSink for Unrecorded {
    fn punt(&mut self, _: Punt, _: [&[u8]; 2]) -> bool {
        true
    }
}

#[test]
fn the_pipeline_allocates_nothing() {
    for mut router in Router::each_kind(&Policy::default()) {
        add_every_feature(&mut router);
        let frames = corpus::mutated(20_000).into_iter();
        let mut buffers = Vec::from_iter(frames.map(|it| [vec![0; 128], it].concat()));
        let mut slices = Vec::from_iter(buffers.iter_mut().map(|it| Frame::new(it, 128)));
        for (round, burst) in (1..).zip(slices.chunks_mut(BATCH)) {
            let writing = allocation_counter::measure(|| {
                router.add("198.18.1.0/24", through(&[(1, round), (2, 1)]));
            });
            let forwarding = allocation_counter::measure(|| {
                let now = Tick(round.into());
                router
                    .pipeline
                    .process(0, burst, &mut [0; BATCH], now, &mut Unrecorded);
            });
            assert_eq!((writing.count_total > 0, forwarding.count_total), (true, 0));
        }
        assert!(router.pipeline.counters().get(Verdict::Forwarded) > 5_000);
        assert!(router.fib.policy_rules().all(|rule| rule.packets > 0));
        // Frames have left with a tag, with labels and with a routing header.
        for (at, bytes) in [(12, &[0x81, 0][..]), (12, &[0x88, 0x47]), (20, &[43, 64])] {
            let mut sent = slices
                .iter()
                .filter(|it| it.starts_with(&gateway_mac(0)[..5]));
            assert!(sent.any(|it| it[at..].starts_with(bytes)), "{bytes:x?}");
        }
    }
}
