//! One result: Holdfast's samples, those it is compared with, and the verdict.
//!
//! A ratio is taken within each round, where both sides met the same disturbances. The verdict
//! rests on the median of those ratios.

use serde::Serialize;

use crate::stats::Summary;

#[derive(Clone, Debug, Serialize)]
pub struct Series {
    pub name: String,
    #[serde(flatten)]
    pub summary: Summary,
    /// One a round.
    pub samples: Vec<f64>,
}

impl Series {
    fn new(name: &str, samples: &[f64]) -> Self {
        Self {
            name: name.into(),
            summary: Summary::of(samples),
            samples: samples.into(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(tag = "kind", content = "value", rename_all = "snake_case")]
pub enum Target {
    /// Bounds Holdfast's own figure.
    AtMost(f64),
    AtLeast(f64),
    /// Bounds Holdfast's figure divided by the baseline's.
    RatioAtMost(f64),
    RatioAtLeast(f64),
    /// Bounds the baseline's cost divided by Holdfast's.
    SpeedUp(f64),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Met,
    Missed,
    /// The target needs a peer that was left out.
    PeerNotRun,
    NoTarget,
}

#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub title: String,
    pub unit: &'static str,
    pub holdfast: Series,
    pub baseline: Option<Series>,
    pub ratio: Option<Summary>,
    pub target: Option<Target>,
    /// 1 is exactly on target, and more is better.
    pub attainment: Option<Summary>,
    pub verdict: Verdict,
    pub notes: Vec<String>,
}

impl Row {
    pub fn new(title: impl Into<String>, unit: &'static str, samples: &[f64]) -> Self {
        Self {
            title: title.into(),
            unit,
            holdfast: Series::new("Holdfast", samples),
            baseline: None,
            ratio: None,
            target: None,
            attainment: None,
            verdict: Verdict::NoTarget,
            notes: Vec::new(),
        }
    }

    /// A baseline without samples was not run.
    pub fn against(mut self, name: &str, samples: &[f64]) -> Self {
        if !samples.is_empty() {
            assert_eq!(samples.len(), self.holdfast.samples.len(), "rounds pair up");
            self.baseline = Some(Series::new(name, samples));
        }
        self.judge()
    }

    pub fn target(mut self, target: Target) -> Self {
        self.target = Some(target);
        self.judge()
    }

    pub fn notes(mut self, notes: impl IntoIterator<Item = String>) -> Self {
        self.notes.extend(notes);
        self
    }

    fn judge(mut self) -> Self {
        self.ratio = self.baseline.as_ref().map(|baseline| {
            let pairs = self.holdfast.samples.iter().zip(&baseline.samples);
            let ratios = pairs.map(|(ours, theirs)| match self.target {
                Some(Target::SpeedUp(_)) => theirs / ours,
                _ => ours / theirs,
            });
            Summary::of(&ratios.collect::<Vec<_>>())
        });
        let Some(target) = self.target else {
            return self;
        };
        let over = |figure: Summary, floor: f64| Summary {
            median: figure.median / floor,
            min: figure.min / floor,
            max: figure.max / floor,
        };
        let under = |figure: Summary, ceiling: f64| Summary {
            median: ceiling / figure.median,
            min: ceiling / figure.max,
            max: ceiling / figure.min,
        };
        self.attainment = match target {
            Target::AtMost(ceiling) => Some(under(self.holdfast.summary, ceiling)),
            Target::AtLeast(floor) => Some(over(self.holdfast.summary, floor)),
            Target::RatioAtMost(ceiling) => self.ratio.map(|it| under(it, ceiling)),
            Target::RatioAtLeast(floor) | Target::SpeedUp(floor) => {
                self.ratio.map(|it| over(it, floor))
            }
        };
        self.verdict = match self.attainment {
            Some(attainment) if attainment.median >= 1.0 => Verdict::Met,
            Some(_) => Verdict::Missed,
            None => Verdict::PeerNotRun,
        };
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_target_has_its_direction() {
        let verdict = |target| {
            Row::new("", "", &[10.0])
                .against("", &[20.0])
                .target(target)
                .verdict
        };
        for (met, missed) in [
            (Target::AtMost(10.0), Target::AtMost(9.0)),
            (Target::AtLeast(10.0), Target::AtLeast(11.0)),
            (Target::RatioAtMost(0.5), Target::RatioAtMost(0.4)),
            (Target::RatioAtLeast(0.5), Target::RatioAtLeast(0.6)),
            (Target::SpeedUp(2.0), Target::SpeedUp(2.1)),
        ] {
            assert_eq!(
                [met, missed].map(verdict),
                [Verdict::Met, Verdict::Missed],
                "{met:?}"
            );
        }
    }

    #[test]
    fn ratios_pair_the_samples_of_one_round() {
        let row = Row::new("", "", &[2.0, 30.0, 8.0]).against("", &[1.0, 10.0, 16.0]);
        assert_eq!(row.ratio, Some(Summary::of(&[2.0, 3.0, 0.5])));
    }

    #[test]
    fn a_missing_peer_meets_no_target() {
        let row = Row::new("", "", &[1.0])
            .against("", &[])
            .target(Target::SpeedUp(0.1));
        assert_eq!(row.verdict, Verdict::PeerNotRun);
    }
}
