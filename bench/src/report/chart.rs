//! An SVG bar for each target: how many times over it is met, on a logarithmic scale.

use super::{Report, Row, Verdict, text};

const WIDTH: f64 = 880.0;
const TOP: f64 = 64.0;
const ROW_HEIGHT: f64 = 22.0;
const LABELS_END: f64 = 340.0;
const TARGET_X: f64 = 540.0;
const DOUBLING_WIDTH: f64 = 60.0;
const DOUBLINGS: std::ops::RangeInclusive<i32> = -3..=4;

pub fn svg(report: &Report) -> String {
    let rows: Vec<_> = report
        .rows
        .iter()
        .filter(|it| it.target.is_some())
        .collect();
    let bottom = TOP + ROW_HEIGHT * rows.len() as f64;
    let (hardware, height) = (&report.hardware, bottom + 30.0);
    let machine = format!(
        "{}, Linux {}; table: {}",
        hardware.cpu, hardware.kernel, report.conditions.table
    );
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.into(),
        label(
            12.0,
            22.0,
            "start",
            "Holdfast against its targets: median and range, further right is better",
        ),
        label(12.0, 40.0, "start", &machine),
    ];
    for doublings in DOUBLINGS {
        let factor = 2_f64.powi(doublings);
        let (colour, name) = match doublings {
            0 => ("black", "target".into()),
            _ => ("#ddd", format!("{factor}x")),
        };
        let x = position(factor);
        parts.push(format!(
            r#"<path d="M{x} {TOP}V{bottom}" stroke="{colour}"/>"#
        ));
        parts.push(label(x, bottom + 16.0, "middle", &name));
    }
    for (index, row) in rows.into_iter().enumerate() {
        parts.extend(bar(row, TOP + ROW_HEIGHT * (index as f64 + 0.5)));
    }
    parts.push("</svg>\n".into());
    parts.join("\n")
}

fn bar(row: &Row, y: f64) -> Vec<String> {
    let title = match &row.baseline {
        Some(baseline) => format!("{} / {}", row.title, baseline.name),
        None => row.title.clone(),
    };
    let title = label(LABELS_END, y + 4.0, "end", &title);
    let Some(attainment) = row.attainment else {
        return vec![
            title,
            label(TARGET_X + 6.0, y + 4.0, "start", "peer not run"),
        ];
    };
    let colour = if row.verdict == Verdict::Met {
        "#4a90c2"
    } else {
        "#e0813f"
    };
    let [median, min, max] = [attainment.median, attainment.min, attainment.max].map(position);
    let figure = match row.ratio {
        Some(ratio) => format!("{}x", text::number(ratio.median)),
        None => format!("{} {}", text::number(row.holdfast.summary.median), row.unit),
    };
    vec![
        title,
        format!(r#"<path d="M{TARGET_X} {y}H{median}" stroke="{colour}" stroke-width="14"/>"#),
        format!(r#"<path d="M{min} {y}H{max}" stroke="black"/>"#),
        label(WIDTH - 12.0, y + 4.0, "end", &figure),
    ]
}

fn position(attainment: f64) -> f64 {
    let (least, most) = DOUBLINGS.into_inner();
    (TARGET_X + DOUBLING_WIDTH * attainment.log2().clamp(least.into(), most.into())).round()
}

fn label(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x}" y="{y}" text-anchor="{anchor}">{words}</text>"#)
}
