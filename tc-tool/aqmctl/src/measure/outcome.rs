// SPDX-License-Identifier: GPL-2.0

//! The figures of a loaded direction, and their table and JSON.

use super::mbit;
use super::timeline::Delay;
use crate::shaping::Way;
use aqm_report::Table;
use serde_json::{json, Value};

/// The most seconds that a load may add to the p95 of the round trip.
pub const MAX_ADDED: f64 = 0.030;

/// Rates are in bytes a second, and times in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub way: Way,
    pub goodput: f64,
    /// The least and the most goodput of any two seconds.
    pub extremes: [f64; 2],
    pub rest: Delay,
    pub loaded: Delay,
}

impl Outcome {
    pub fn added(&self) -> f64 {
        (self.loaded.p95 - self.rest.p95).max(0.0)
    }

    /// Whether a queue stood somewhere, which shows that the load filled the link.
    pub fn has_queue(&self) -> bool {
        self.loaded.median > self.rest.p95 + 0.003
    }

    pub fn json(&self) -> Value {
        let ms = |seconds: f64| (seconds * 1e4).round() / 10.0;
        let delay = |it: Delay| json!({ "median": ms(it.median), "p95": ms(it.p95) });
        json!({
            "direction": self.way.name(),
            "goodput_mbit": mbit(self.goodput),
            "rest_ms": delay(self.rest),
            "loaded_ms": delay(self.loaded),
            "added_ms": ms(self.added()),
        })
    }
}

/// Takes each row's label and figures.
pub fn table<'a>(rows: impl IntoIterator<Item = (String, &'a Outcome)>) -> String {
    let mut table = Table::new([
        "",
        "goodput",
        "at rest",
        "under load",
        "its p95",
        "added at p95",
    ]);
    for (label, it) in rows {
        let times = [it.rest.median, it.loaded.median, it.loaded.p95, it.added()];
        let times = times.map(|seconds| format!("{:.1} ms", seconds * 1e3));
        table.row(
            [label, format!("{} Mbit/s", mbit(it.goodput))]
                .into_iter()
                .chain(times),
        );
    }
    table.plain()
}
