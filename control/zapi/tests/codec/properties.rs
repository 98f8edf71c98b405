//! The fuzz target's properties, on seeded mutations of valid messages.

use holdfast_zapi::*;

use crate::{encoded, recorded::recordings, samples};

#[test]
fn whatever_decodes_encodes_and_nothing_panics() {
    let mut corpus: Vec<_> = recordings()
        .into_iter()
        .map(|message| message.bytes)
        .collect();
    for dialect in [Dialect::Frr8, Dialect::Frr10] {
        corpus.extend(
            samples::requests(dialect)
                .iter()
                .map(|request| encoded(dialect, request)),
        );
    }
    // Xorshift, so that every run sees the same inputs.
    let mut state = 0x9e37_79b9_7f4a_7c15_u64;
    let mut below = |bound: usize| {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        (state >> 16) as usize % bound
    };
    let mut decoded = 0;
    for _ in 0..50_000 {
        let mut bytes = corpus[below(corpus.len())].clone();
        for _ in 0..=below(3) {
            let at = 4 + below(bytes.len() - 4);
            match below(6) {
                0 => bytes.truncate(at + 1),
                1 => bytes.insert(at, below(256) as u8),
                2 => bytes[at] = below(256) as u8,
                3 => bytes[at] = 0,
                _ => bytes[at] ^= 1 << below(8),
            }
        }
        let length = bytes.len() as u16;
        bytes[..2].copy_from_slice(&length.to_be_bytes());
        decoded += fuzz(&bytes);
    }
    assert!(decoded > 50_000, "only {decoded} messages decoded");
}
