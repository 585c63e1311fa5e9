// SPDX-License-Identifier: GPL-2.0

//! The papers' mathematics in floating point: where each law settles, and whether it stays there.
//!
//! [`analyze`] takes a qdisc's settings and gives a [`Report`]; `docs/analyze.md` explains it.
//! Times are in seconds, queues and windows in packets, and rates in packets per second.

mod analysis;
mod api;
mod fluid;
mod link;
mod nlred;
mod raqm;
mod redtail;
mod report;
mod rqaqm;
mod solve;
mod trajectory;
mod transient;

pub use analysis::{analyze, Assumptions, Unanswerable};
pub use report::Report;

#[cfg(test)]
#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    let error = (value / expected - 1.0).abs();
    assert!(error <= tolerance, "{value} is not {expected}");
}
