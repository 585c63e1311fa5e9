// SPDX-License-Identifier: GPL-2.0

//! `aqmctl watch`, `top`, `why`, `record` and `metrics`.

mod classes;
mod keyboard;
mod metrics;
mod output;
mod record;
pub mod sampler;
mod screen;
mod top;
mod watch;
mod why;

pub use metrics::Metrics;
pub use record::Record;
pub use top::Top;
pub use watch::Watch;
pub use why::Why;
