// SPDX-License-Identifier: GPL-2.0

//! One line of the scorecard.

use crate::Table;
use serde::Serialize;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Goal {
    AtMost(f64),
    AtLeast(f64),
    /// There is none: the figure is only shown.
    Report,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct Score {
    /// The cells that it covers.
    pub set: String,
    pub measure: String,
    pub qdisc: String,
    pub goal: Goal,
    /// Over all seeds; none if nothing is measured yet.
    pub value: Option<f64>,
    /// The same for each seed alone.
    pub by_seed: Vec<f64>,
    /// Each cell's term, over all seeds.
    pub by_cell: BTreeMap<String, f64>,
    pub cells_measured: usize,
    pub cells: usize,
    /// Whether the value meets the goal, if there are both.
    pub met: Option<bool>,
}

impl Goal {
    pub fn is_met_by(self, value: Option<f64>) -> Option<bool> {
        match self {
            Goal::AtMost(max) => Some(value? <= max),
            Goal::AtLeast(min) => Some(value? >= min),
            Goal::Report => None,
        }
    }
}

impl Score {
    /// A score from one measurement.
    pub fn single(set: &str, measure: String, qdisc: &str, goal: Goal, value: Option<f64>) -> Self {
        Score {
            set: set.into(),
            measure,
            qdisc: qdisc.into(),
            goal,
            value,
            by_seed: Vec::new(),
            by_cell: BTreeMap::new(),
            cells_measured: value.iter().count(),
            cells: 1,
            met: goal.is_met_by(value),
        }
    }

    pub fn verdict(&self) -> String {
        let verdict = match self.met {
            Some(true) => "met",
            Some(false) => "NOT MET",
            None => "",
        };
        if self.cells_measured == self.cells {
            return verdict.into();
        }
        format!(
            "{verdict} ({} of {} cells)",
            self.cells_measured, self.cells
        )
        .trim()
        .into()
    }

    /// The scores that have a value.
    pub fn table<'a>(scores: impl IntoIterator<Item = &'a Score>) -> Table {
        let mut table = Table::new([
            "cells", "measure", "qdisc", "measured", "by seed", "goal", "verdict",
        ]);
        for score in scores {
            let Some(value) = score.value else { continue };
            let decimals = if value.abs() < 0.1 { 4 } else { 3 };
            let seeds = crate::Distribution::of(score.by_seed.iter().copied());
            table.row([
                score.set.clone(),
                score.measure.clone(),
                score.qdisc.clone(),
                format!("{value:.decimals$}"),
                match seeds.count {
                    0 | 1 => String::new(),
                    count => format!(
                        "{:.decimals$} to {:.decimals$} ({count})",
                        seeds.min, seeds.max
                    ),
                },
                match score.goal {
                    Goal::AtMost(most) => format!("≤ {most}"),
                    Goal::AtLeast(least) => format!("≥ {least}"),
                    Goal::Report => String::new(),
                },
                score.verdict(),
            ]);
        }
        table.without_empty_columns()
    }
}
