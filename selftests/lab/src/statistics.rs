// SPDX-License-Identifier: GPL-2.0

//! Summaries of samples.

use serde::{Deserialize, Serialize};

/// A summary of samples; all zero if there were none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Distribution {
    /// The number of samples.
    pub count: usize,
    /// Their mean.
    pub mean: f64,
    /// Their standard deviation.
    pub deviation: f64,
    /// The least.
    pub min: f64,
    /// The median.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 98th percentile.
    pub p98: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The greatest.
    pub max: f64,
}

impl Distribution {
    /// Summarises `samples`. Percentiles are by nearest rank.
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let sorted = sorted(samples);
        let Some(average) = mean(sorted.iter().copied()) else {
            return Self::default();
        };
        let variance = mean(sorted.iter().map(|sample| (sample - average).powi(2)));
        Distribution {
            count: sorted.len(),
            mean: average,
            deviation: variance.unwrap_or_default().sqrt(),
            min: rank(&sorted, 0),
            p50: rank(&sorted, 50),
            p90: rank(&sorted, 90),
            p98: rank(&sorted, 98),
            p99: rank(&sorted, 99),
            max: rank(&sorted, 100),
        }
    }
}

fn sorted(samples: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut sorted = Vec::from_iter(samples);
    sorted.sort_unstable_by(f64::total_cmp);
    sorted
}

fn rank(sorted: &[f64], percent: usize) -> f64 {
    let rank = (sorted.len() * percent).div_ceil(100);
    sorted
        .get(rank.saturating_sub(1))
        .copied()
        .unwrap_or_default()
}

/// Percentiles 0 to 100.
pub(crate) fn percentiles(samples: impl IntoIterator<Item = f64>) -> Vec<f32> {
    let sorted = sorted(samples);
    (0..=100)
        .map(|percent| rank(&sorted, percent) as f32)
        .collect()
}

/// `part / whole`, or 0 of nothing.
pub(crate) fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// The arithmetic mean, if there are values.
pub fn mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values
        .into_iter()
        .fold((0.0, 0.0), |(sum, count), v| (sum + v, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

/// The geometric mean, if there are values.
pub fn geometric_mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    mean(values.into_iter().map(f64::ln)).map(f64::exp)
}

/// Jain's fairness index, from 1/n to 1, if anything was shared.
pub fn jain(shares: &[f64]) -> Option<f64> {
    let squares: f64 = shares.iter().map(|share| share * share).sum();
    (squares > 0.0).then(|| shares.iter().sum::<f64>().powi(2) / (shares.len() as f64 * squares))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let d = Distribution::of((1..=200).rev().map(f64::from));
        assert_eq!(
            (d.min, d.p50, d.p99, d.max, d.mean),
            (1.0, 100.0, 198.0, 200.0, 100.5)
        );
        assert_eq!(Distribution::of([1.0, 5.0]).deviation, 2.0);
        assert_eq!(Distribution::of([]), Distribution::default());
    }

    #[test]
    fn jains_index_spans_one_winner_to_equal_shares() {
        assert_eq!(jain(&[3.0, 0.0, 0.0, 0.0]), Some(0.25));
        assert_eq!(jain(&[2.0, 2.0]), Some(1.0));
        assert_eq!(jain(&[0.0]), None);
    }
}
