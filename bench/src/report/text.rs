//! The table on standard output. Its columns are fixed, so rows can appear as they are measured.

use super::{Report, Row, Target, Verdict};
use crate::stats::Summary;

pub fn heading(report: &Report) -> String {
    let (hardware, run) = (&report.hardware, &report.conditions);
    let mut lines = vec![
        format!(
            "{}, {} CPUs, Linux {}, DPDK {}, transparent huge pages {}",
            hardware.cpu,
            hardware.cpus,
            hardware.kernel,
            hardware.dpdk.as_deref().unwrap_or("not found"),
            hardware.transparent_huge_pages,
        ),
        format!(
            "table: {}, {} IPv4 and {} IPv6 prefixes; seed {}; SIMD {}",
            run.table, run.ipv4_prefixes, run.ipv6_prefixes, run.seed, run.simd,
        ),
        "figures are median (min-max) of n rounds; cycles are the time-stamp counter's".into(),
    ];
    if !run.release_build {
        lines.push("THIS IS NOT A RELEASE BUILD: Holdfast's figures mean nothing".into());
    }
    let titles = [
        "", "unit", "n", "Holdfast", "against", "", "ratio", "target", "",
    ];
    lines.extend([String::new(), columns(titles)]);
    lines.join("\n")
}

pub fn row(row: &Row) -> String {
    let baseline = row.baseline.as_ref();
    let line = columns([
        &row.title,
        row.unit,
        &row.holdfast.samples.len().to_string(),
        &spread(row.holdfast.summary),
        baseline.map_or("", |it| &it.name),
        &baseline.map(|it| spread(it.summary)).unwrap_or_default(),
        &row.ratio.map(spread).unwrap_or_default(),
        &row.target.map(target).unwrap_or_default(),
        match row.verdict {
            Verdict::Met => "met",
            Verdict::Missed => "MISSED",
            Verdict::PeerNotRun => "PEER NOT RUN",
            Verdict::NoTarget => "",
        },
    ]);
    (row.notes.iter()).fold(line, |text, note| format!("{text}\n    {note}"))
}

pub fn tally(report: &Report) -> String {
    let count = |verdict| {
        report
            .rows
            .iter()
            .filter(|it| it.verdict == verdict)
            .count()
    };
    let [met, missed, open] = [Verdict::Met, Verdict::Missed, Verdict::PeerNotRun].map(count);
    format!("{met} targets met, {missed} missed, {open} without their peer")
}

fn columns(cells: [&str; 9]) -> String {
    const WIDTHS: [usize; 9] = [33, 6, 2, 20, 14, 20, 20, 10, 0];
    let padded = cells
        .iter()
        .zip(WIDTHS)
        .map(|(cell, width)| format!("{cell:width$} "));
    padded.collect::<String>().trim_end().into()
}

fn target(target: Target) -> String {
    match target {
        Target::AtMost(bound) => format!("<= {}", number(bound)),
        Target::AtLeast(bound) => format!(">= {}", number(bound)),
        Target::RatioAtMost(bound) => format!("<= {}x", number(bound)),
        Target::RatioAtLeast(bound) | Target::SpeedUp(bound) => format!(">= {}x", number(bound)),
    }
}

fn spread(Summary { median, min, max }: Summary) -> String {
    format!("{} ({}-{})", number(median), number(min), number(max))
}

/// Three significant digits, down to thousandths.
pub fn number(value: f64) -> String {
    let decimals = [99.95, 9.995, 0.9995]
        .iter()
        .filter(|&&bound| value < bound)
        .count();
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_shows_both_sides_the_ratio_and_the_verdict() {
        let measured = Row::new("lookup", "cycles", &[8.0, 10.0, 250.0])
            .against("peer", &[8.0, 12.0, 25.0])
            .target(Target::SpeedUp(1.5));
        assert_eq!(
            row(&measured)
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" "),
            "lookup cycles 3 10.0 (8.00-250) peer 12.0 (8.00-25.0) 1.00 (0.100-1.20) >= 1.50x MISSED"
        );
    }
}
