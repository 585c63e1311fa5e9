// SPDX-License-Identifier: GPL-2.0

//! `aqmctl watch`, `record` and `metrics`.

mod chart;
mod metrics;
mod record;
mod sampler;
mod watch;

pub use metrics::Metrics;
pub use record::Record;
pub use watch::Watch;
