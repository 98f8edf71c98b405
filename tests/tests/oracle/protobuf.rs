//! zebra's protobuf frames: read as Linux had the routes, and written again byte for byte.

use std::collections::BTreeSet;
use std::fs;

use holdfast_fpm::*;
use serde_json::Value;

use crate::captures::{directory, interfaces, lines, replay};
use crate::twins::{member, route};

const SCENARIOS: [&str; 3] = ["static-basic", "replace-delete", "weighted"];

fn capture(scenario: &str) -> Vec<u8> {
    fs::read(directory().join(format!("10.7.0-protobuf/{scenario}.fpm"))).unwrap()
}

fn decode(payload: &[u8]) -> Result<Vec<Message>, DecodeError> {
    let (kind, mut messages) = (Frame::PROTOBUF, Vec::new());
    Decoder::default().frame(Frame { kind, payload }, &mut messages)?;
    Ok(messages)
}

#[test]
fn the_captures_replay_to_the_kernels_routes_without_their_weights() {
    let netns = interfaces();
    for scenario in SCENARIOS {
        let daemon = replay(&netns, &format!("10.7.0-protobuf/{scenario}"));
        let stats = daemon.fpm_stats();
        let faults = stats.damaged_frames.values().chain(stats.refused.values());
        assert_eq!((faults.sum::<u64>(), stats.skipped_messages), (0, 0));

        // A scenario leaves Linux with the same routes in every mode.
        let expected = directory().join(format!("10.7.0-nhg/{scenario}.expected.json"));
        let expected: Value = serde_json::from_slice(&fs::read(expected).unwrap()).unwrap();
        for family in [4, 6] {
            let unweighted = |line: String| {
                let paths = line.split(", ").map(|it| it.split(" x").next().unwrap());
                Vec::from_iter(paths).join(", ")
            };
            let kernel = lines(&expected[format!("route{family}")]).map(unweighted);
            let ours = daemon.cli_json(&format!("-{family} route show table all"));
            let ours = BTreeSet::from_iter(lines(&ours));
            assert_eq!(ours, kernel.collect(), "{scenario}");
        }
        daemon.stop();
    }
}

#[test]
fn the_encoder_writes_zebras_own_bytes() {
    for scenario in SCENARIOS {
        let (stream, mut frames, mut again) = (capture(scenario), FrameBuffer::default(), vec![]);
        frames.extend(&stream);
        while let Some(frame) = frames.next_frame().unwrap() {
            for message in decode(frame.payload).unwrap() {
                Encoder::protobuf_frame(&message, &mut again).unwrap();
            }
            for cut in 3..frame.payload.len() {
                assert!(decode(&frame.payload[..cut]).is_err(), "{frame:?} at {cut}");
            }
        }
        assert_eq!(again, stream, "{scenario}");
    }
}

#[test]
fn what_protobuf_cannot_say_is_an_error_both_ways() {
    let key = RouteKey::main("203.0.113.0/24".parse().unwrap());
    let mut stream = Vec::new();
    let weighted = Target::Paths(vec![Path::direct(IfIndex(2)).weighted(3)]);
    for message in [
        member(1, 1, IfIndex(2)),
        route("203.0.113.0/24", 1),
        Message::NewRoute(Route::new(key, weighted)),
        Message::NewRoute(Route::new(key, Target::Discard(Discard::Prohibit))),
        Message::DeleteRoute(RouteKey::new(TableId(10), key.destination)),
    ] {
        assert!(Encoder::protobuf_frame(&message, &mut stream).is_err());
        assert!(stream.is_empty(), "{message:?}");
    }

    const VRF_AT: usize = 5;
    const PREFIX_LENGTH_AT: usize = 15;
    Encoder::protobuf_frame(&Message::DeleteRoute(key), &mut stream).unwrap();
    for (at, byte, complaint) in [
        (VRF_AT, 7, "names a VRF"),
        (PREFIX_LENGTH_AT, 33, "prefix length 33"),
        (PREFIX_LENGTH_AT, 32, "cannot be 3 bytes long"),
    ] {
        let mut payload = stream[4..].to_vec();
        payload[at] = byte;
        let error = decode(&payload).unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
}
