//! The programs that Holdfast is compared with, each at the best setting found for it.

pub mod dpdk;
pub mod l3fwd;
pub mod linux;
pub mod test_fib;
pub mod testpmd;
pub mod zebra;

use anyhow::{Context, Result};

use crate::report::text::number;

/// Tries each setting, and gives the one with the best score and a note on them all.
///
/// The trials are not among the samples: the best of several is biased by luck.
pub fn best_setting<S: Copy + std::fmt::Display>(
    contestant: &str,
    settings: &[S],
    better: fn(&f64, &f64) -> bool,
    mut trial: impl FnMut(S) -> Result<f64>,
) -> Result<(S, String)> {
    let (mut best, mut outcomes) = (None, Vec::new());
    for &setting in settings {
        let score = trial(setting).with_context(|| format!("{contestant} with {setting}"))?;
        outcomes.push(format!("{setting}: {}", number(score)));
        if best.is_none_or(|(_, so_far)| better(&score, &so_far)) {
            best = Some((setting, score));
        }
    }
    let (setting, _) = best.context("there is no setting to try")?;
    Ok((
        setting,
        format!("{contestant}: {setting} (trials: {})", outcomes.join("; ")),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_setting_wins_in_either_direction() {
        let best = |better| {
            best_setting("peer", &[2, 1, 3], better, |it| Ok(it.into()))
                .unwrap()
                .0
        };
        assert_eq!([best(f64::lt), best(f64::gt)], [1, 3]);
    }
}
