//! Order statistics. A shared machine gives outliers, so nothing here is a mean.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Summary {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Summary {
    /// Panics without samples.
    pub fn of(samples: &[f64]) -> Self {
        let sorted = sorted(samples);
        let count = sorted.len();
        Self {
            median: (sorted[(count - 1) / 2] + sorted[count / 2]) / 2.0,
            min: sorted[0],
            max: sorted[count - 1],
        }
    }
}

/// The smallest sample that `percent` of the samples do not exceed.
pub fn percentile(samples: &[f64], percent: usize) -> f64 {
    let rank = (samples.len() * percent).div_ceil(100);
    sorted(samples)[rank.max(1) - 1]
}

fn sorted(samples: &[f64]) -> Vec<f64> {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_ignores_an_outlier_and_the_spread_shows_it() {
        let summary = Summary::of(&[3.0, 900.0, 1.0]);
        assert_eq!(
            [summary.median, summary.min, summary.max],
            [3.0, 1.0, 900.0]
        );
        assert_eq!(Summary::of(&[4.0, 1.0, 2.0, 900.0]).median, 3.0);
        assert_eq!(Summary::of(&[7.0]).median, 7.0);
    }

    #[test]
    fn a_percentile_is_the_nearest_rank() {
        let samples: Vec<f64> = (1..=200).rev().map(f64::from).collect();
        assert_eq!(percentile(&samples, 99), 198.0);
        assert_eq!(percentile(&samples, 100), 200.0);
        assert_eq!(percentile(&samples, 0), 1.0);
        assert_eq!(percentile(&[1.0, 2.0, 3.0], 99), 3.0);
    }
}
