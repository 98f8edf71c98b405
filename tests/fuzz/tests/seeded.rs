//! Each fuzz target on its seeds, its past findings, and a fixed series of mutants of both.

use std::path::Path;
use std::{fs, panic};

use holdfast_fuzz::Target;
use rand::prelude::*;

const TELLING_BYTES: [u8; 12] = [0, 1, 2, 4, 8, 0x7f, 0x80, 0xff, b' ', b'\n', b'0', b'9'];

fn mutate(input: &mut Vec<u8>, donor: &[u8], random: &mut StdRng) {
    let span_of = |bytes: &[u8], random: &mut StdRng| {
        let start = random.random_range(0..bytes.len());
        start..bytes.len().min(start + random.random_range(1..24))
    };
    let span = span_of(input, random);
    let byte = &mut input[span.start];
    match random.random_range(0..8) {
        0 => *byte = random.random(),
        1 | 2 => *byte ^= 1 << random.random_range(0..8),
        3 | 4 => *byte = *TELLING_BYTES.choose(random).unwrap(),
        5 => drop(input.splice(span, donor[span_of(donor, random)].iter().copied())),
        6 => drop(input.drain(span.start.max(1)..span.end)),
        _ => input.truncate(span.end),
    }
}

/// Leaves a failing input where the target's program can replay it.
fn check(target: &Target, input: &[u8]) -> bool {
    panic::catch_unwind(|| (target.check)(input)).unwrap_or_else(|_| {
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("failure.{}", target.name));
        fs::write(&path, input).unwrap();
        panic!("the input is in {}", path.display())
    })
}

fn run(target: &Target, mutants: usize) {
    let mut inputs = (target.seeds)();
    let valid_seeds = inputs.iter().filter(|seed| check(target, seed)).count();
    assert!(valid_seeds > inputs.len() / 3, "{valid_seeds} valid seeds");
    for finding in target.findings() {
        check(target, &finding);
        inputs.push(finding);
    }

    let (mut random, mut valid) = (StdRng::seed_from_u64(7), 0);
    for _ in 0..mutants {
        let mut input = inputs.choose(&mut random).unwrap().clone();
        for _ in 0..random.random_range(1..=3) {
            mutate(&mut input, inputs.choose(&mut random).unwrap(), &mut random);
        }
        valid += usize::from(check(target, &input));
    }
    // Mutants that all passed, or all fell at the first check, would test little.
    let both_kinds = mutants / 200..mutants - mutants / 200;
    assert!(both_kinds.contains(&valid), "{valid} valid mutants");
}

#[test]
fn fpm_streams() {
    run(&holdfast_fuzz::fpm::TARGET, 4_000);
}

#[test]
fn packets() {
    run(&holdfast_fuzz::packets::TARGET, 40_000);
}

#[test]
fn configurations() {
    run(&holdfast_fuzz::configuration::TARGET, 20_000);
}

#[test]
fn state_files() {
    run(&holdfast_fuzz::state::TARGET, 20_000);
}

#[test]
fn zapi_streams() {
    run(&holdfast_fuzz::zapi::TARGET, 100_000);
}
