// SPDX-License-Identifier: GPL-2.0

//! A gateway's shaping, in both directions, from one file: `aqmctl apply`, `down`, `status` and
//! `import`.
//!
//! All but `import` compare their goals with a snapshot of the kernel. That gives a plan: the steps
//! that close the gap, and the problems that no step of ours may fix.

mod apply;
pub mod config;
mod fallback;
mod follow;
mod goal;
mod import;
mod marks;
mod obstacles;
mod owners;
mod plan;
mod port;
mod problem;
mod recording;
mod snapshot;
mod stack;
pub mod status;
mod step;
mod traffic;
mod transaction;

pub use apply::{Apply, Down};
pub use import::Import;
pub use marks::{ifb_name, HANDLES, IFB_PREFIX};

pub const CONFIGURATION: &str = "/etc/aqmctl.toml";
