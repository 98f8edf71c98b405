//! Runs the soak, with stock FRR and then with `holdfast-rib`.
#![forbid(unsafe_code)]

use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use holdfast_tests::soak::{Leg, MAX_PREFIXES, Soak};

const USAGE: &str = "usage: holdfast-soak [--seconds 600] [--seed N] [--prefixes 1000] (as root)";
/// Each leg, with its share of the time.
const LEGS: [(Leg, f64); 2] = [(Leg::Frr, 0.6), (Leg::HoldfastRib, 0.4)];

struct Settings {
    seconds: u32,
    seed: u64,
    prefixes: usize,
}

fn settings() -> Result<Settings, String> {
    let mut settings = Settings {
        seconds: 600,
        seed: SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, |it| it.as_secs()),
        prefixes: 1000,
    };
    let mut words = std::env::args_os().skip(1);
    while let Some(flag) = words.next() {
        let value = words.next().unwrap_or_default();
        let (flag, value) = (flag.to_string_lossy(), value.to_string_lossy());
        let wrong = |_| format!("{flag} takes a whole number, not {value:?}");
        match &*flag {
            "--seconds" => settings.seconds = value.parse().map_err(wrong)?,
            "--seed" => settings.seed = value.parse().map_err(wrong)?,
            "--prefixes" => settings.prefixes = value.parse().map_err(wrong)?,
            _ => return Err(format!("{flag:?} is not an option")),
        }
    }
    match settings.prefixes {
        1..=MAX_PREFIXES => Ok(settings),
        _ => Err(format!("--prefixes goes from 1 to {MAX_PREFIXES}")),
    }
}

fn main() -> ExitCode {
    let Settings {
        seconds,
        seed,
        prefixes,
    } = match settings() {
        Ok(settings) => settings,
        Err(why) => {
            eprintln!("holdfast-soak: {why}\n{USAGE}");
            return ExitCode::from(2);
        }
    };
    // The daemons inherit this. With huge pages their memory would move in steps of 2 MiB.
    nix::sys::prctl::set_thp_disable(true).expect("turning huge pages off");

    println!("holdfast-soak --seconds {seconds} --seed {seed} --prefixes {prefixes}");
    let mut exit = ExitCode::SUCCESS;
    for (leg, share) in LEGS {
        let mut soak = Soak::start(leg, seed, prefixes);
        soak.run(Duration::from_secs(seconds.into()).mul_f64(share));
        let report = soak.finish();
        print!("\n{report}");
        if !report.passed() {
            exit = ExitCode::FAILURE;
        }
    }
    exit
}
