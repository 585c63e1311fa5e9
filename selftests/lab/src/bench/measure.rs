// SPDX-License-Identifier: GPL-2.0

//! How runs are reduced to a score.

use super::score::{Goal, Score};
use crate::{geometric_mean, mean, Results, RunResult};
use std::collections::BTreeSet;

/// What is taken from one run.
pub(super) type Figure = fn(&RunResult) -> Option<f64>;

/// How each cell's figure, a mean over seeds, enters the score.
#[derive(Clone, Copy)]
pub(super) enum Reduction {
    /// The geometric mean of its ratios to this peer's.
    Over(&'static str),
    /// The greatest of those ratios.
    WorstOver(&'static str),
    /// The mean of its differences from this peer's.
    Less(&'static str),
    /// The least of those differences.
    WorstLess(&'static str),
    Mean,
    Least,
    Greatest,
    /// The share of cells in which it is at most this.
    Within(f64),
}

#[derive(Clone, Copy)]
pub(super) struct Measure {
    pub name: &'static str,
    figure: Figure,
    reduction: Reduction,
}

pub(super) const fn measure(name: &'static str, reduction: Reduction, figure: Figure) -> Measure {
    Measure {
        name,
        figure,
        reduction,
    }
}

/// Some variants of a scenario, with whatever has been measured on them.
pub(super) struct Cells<'a> {
    pub name: &'a str,
    pub variants: Vec<&'a str>,
    pub results: &'a Results,
}

impl Measure {
    pub fn peer(&self) -> Option<&'static str> {
        match self.reduction {
            Reduction::Over(peer) | Reduction::WorstOver(peer) => Some(peer),
            Reduction::Less(peer) | Reduction::WorstLess(peer) => Some(peer),
            Reduction::Mean | Reduction::Least | Reduction::Greatest | Reduction::Within(_) => None,
        }
    }

    /// One cell's term of the score. Only seeds that the peer has too are counted.
    fn of_cell(
        &self,
        results: &Results,
        variant: &str,
        qdisc: &str,
        seed: Option<u64>,
    ) -> Option<f64> {
        let peers = results.select(variant, self.peer().unwrap_or(qdisc));
        let pair = |ours: &RunResult| {
            let peer = peers.iter().find(|peer| peer.run.seed == ours.run.seed)?;
            (self.figure)(ours).zip((self.figure)(peer))
        };
        let runs = results.select(variant, qdisc).into_iter();
        let (ours, peers): (Vec<_>, Vec<_>) = runs
            .filter(|r| seed.is_none_or(|s| s == r.run.seed))
            .filter_map(pair)
            .unzip();
        let (ours, peer) = mean(ours).zip(mean(peers))?;
        Some(match self.reduction {
            Reduction::Over(_) | Reduction::WorstOver(_) => ours / peer,
            Reduction::Less(_) | Reduction::WorstLess(_) => ours - peer,
            Reduction::Mean | Reduction::Least | Reduction::Greatest | Reduction::Within(_) => ours,
        })
    }

    pub fn score(&self, cells: &Cells, qdisc: &str, goal: Goal) -> Score {
        let terms = |seed| {
            Vec::from_iter(
                cells
                    .variants
                    .iter()
                    .filter_map(|v| self.of_cell(cells.results, v, qdisc, seed)),
            )
        };
        let reduce = |terms: Vec<f64>| match self.reduction {
            Reduction::Over(_) => geometric_mean(terms),
            Reduction::Less(_) | Reduction::Mean => mean(terms),
            Reduction::WorstOver(_) | Reduction::Greatest => terms.into_iter().reduce(f64::max),
            Reduction::WorstLess(_) | Reduction::Least => terms.into_iter().reduce(f64::min),
            Reduction::Within(most) => mean(terms.into_iter().map(|term| f64::from(term <= most))),
        };
        let cells_measured = terms(None).len();
        let seeds = BTreeSet::from_iter(cells.results.runs.iter().map(|result| result.run.seed));
        // A seed with fewer cells than the rest would not compare with them.
        let whole = seeds
            .into_iter()
            .map(|seed| terms(Some(seed)))
            .filter(|terms| terms.len() == cells_measured);
        Score {
            by_seed: whole.filter_map(reduce).collect(),
            by_cell: (cells.variants.iter())
                .filter_map(|&v| Some((v.into(), self.of_cell(cells.results, v, qdisc, None)?)))
                .collect(),
            cells_measured,
            cells: cells.variants.len(),
            ..Score::single(
                cells.name,
                self.name.into(),
                qdisc,
                goal,
                reduce(terms(None)),
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::{figures, goals::P99_PIE};
    use crate::results::Key;

    /// Runs of (variant, qdisc, seed, p99 in ms), on the frozen sample's 10 Mbit/s link.
    fn results(runs: &[(&str, &str, u64, f64)]) -> Results {
        let mut results: Results =
            serde_json::from_str(include_str!("../../tests/frozen/results-1.json")).unwrap();
        let sample = results.runs[0].clone();
        results.runs = Vec::from_iter(runs.iter().map(|&(variant, qdisc, seed, p99)| {
            let mut result = sample.clone();
            (result.run.variant, result.run.qdisc.name, result.run.seed) =
                (variant.into(), qdisc.into(), seed);
            let stats = &mut result.windows[0].links[0].stats;
            let delay = stats.entry(Key::Sojourn.of(None)).or_default();
            (delay.count, delay.p99, delay.mean) = (1, p99, p99 / 2.0);
            result
        }));
        results
    }

    #[test]
    fn partial_results_are_scored_on_what_both_sides_have() {
        let results = results(&[
            ("a", "pie", 1, 20.0),
            ("a", "raqm", 1, 5.0),
            ("a", "raqm", 2, 500.0),
            ("b", "pie", 1, 10.0),
            ("b", "raqm", 1, 10.0),
            ("c", "raqm", 1, 12.0),
        ]);
        let cells = Cells {
            name: "all",
            variants: vec!["a", "b", "c"],
            results: &results,
        };
        let score = P99_PIE.score(&cells, "raqm", Goal::AtMost(0.4));
        assert!((score.value.unwrap() - 0.5).abs() < 1e-9);
        assert_eq!(score.verdict(), "NOT MET (2 of 3 cells)");
        assert_eq!(P99_PIE.score(&cells, "api", Goal::AtMost(1.0)).met, None);
        let on_target = measure(
            "",
            Reduction::Within(1.25),
            figures::mean_sojourn_in_targets,
        );
        assert_eq!(
            on_target.score(&cells, "raqm", Goal::Report).value,
            Some(2.0 / 3.0)
        );
    }
}
