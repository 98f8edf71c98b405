//! Measures Holdfast beside its peers, in one run and on one workload.
//!
//! `workload` makes the input, `subject` runs Holdfast, `peers` runs the others, and each module
//! of `measure` gives some rows of the `report`. A missed target is a result; a failed check or a
//! peer that cannot run is an error.
#![forbid(unsafe_code)]

mod bench;
mod devices;
mod hugepages;
mod machine;
mod measure;
mod options;
mod peers;
mod report;
mod stats;
mod subject;
mod wire;
mod workload;

use std::fs;
use std::path::Path;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::bench::Bench;
use crate::machine::Hardware;
use crate::options::Options;
use crate::report::{Report, chart, text};

fn main() -> ExitCode {
    let options = Options::parse();
    let outcome = match options.keep_hugepages {
        true => hugepages::keep(),
        false => run(options),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("holdfast-bench: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(options: Options) -> Result<()> {
    let started = Instant::now();
    let chosen = measure::chosen(&options);
    ensure!(!chosen.is_empty(), "no such traffic exists in that family");
    let bench = Bench::new(options)?;
    let mut report = Report {
        hardware: Hardware::detect()?,
        conditions: bench.conditions(),
        rows: Vec::new(),
        failures: Vec::new(),
    };
    // Saving now finds a bad path before the work and not after it.
    save(&report, &bench.options)?;
    println!("{}", text::heading(&report));
    for (name, measurement) in chosen {
        let disturbance = machine::disturbance()?;
        match measurement(&bench) {
            Ok(mut rows) => {
                rows[0].notes.extend(disturbance);
                rows.iter().for_each(|row| println!("{}", text::row(row)));
                report.rows.extend(rows);
            }
            Err(error) => {
                println!("{name} FAILED: {error:#}");
                report.failures.push(format!("{name}: {error:#}"));
            }
        }
        save(&report, &bench.options)?;
    }
    println!(
        "\n{}; the run took {:.0?}",
        text::tally(&report),
        started.elapsed()
    );
    ensure!(
        report.failures.is_empty(),
        "{} of the measurements failed",
        report.failures.len()
    );
    Ok(())
}

fn save(report: &Report, options: &Options) -> Result<()> {
    let write =
        |path: &Path, text| fs::write(path, text).with_context(|| path.display().to_string());
    if let Some(path) = &options.json {
        write(path, serde_json::to_string_pretty(report)? + "\n")?;
    }
    if let Some(path) = &options.chart {
        write(path, chart::svg(report))?;
    }
    Ok(())
}
