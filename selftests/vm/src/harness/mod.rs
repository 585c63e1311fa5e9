// SPDX-License-Identifier: GPL-2.0

//! Names cases, spreads them over guests, and counts their outcomes.

pub mod guest;
pub mod host;
mod kernel;
mod outcome;
mod platform;
mod suite;

pub use outcome::{Event, Outcome, Skip};
pub use platform::Platform;
pub use suite::{Case, File, Machine, Scope, Suite};
