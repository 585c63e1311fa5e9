// SPDX-License-Identifier: GPL-2.0

//! The cases. A new file needs one line here, and lists its own cases:
//!
//! ```ignore
//! use crate::cases::prelude::*;
//!
//! inventory::submit!(File(|suite| {
//!     suite.add(Stock, a_lone_packet_passes);
//!     suite.each(Debug, survives_a_flood, kinds()).cost(10).sample(2);
//! }));
//! ```
//!
//! A case is a function that returns `Result<()>`, and is named after it. What it prints is shown
//! if it fails. It fails too if the kernel warns.

mod ack_filter;
mod cake_lines;
mod class_edits;
mod class_files;
mod class_rates;
mod classes;
mod encapsulation;
mod faults;
mod firewall;
mod flows;
mod framing;
mod gateway;
mod hard_links;
mod history;
mod hosts;
mod importing;
mod interface;
mod kunit;
mod l4s;
mod laws;
mod loading;
mod memory;
mod multiqueue;
mod nat;
mod netlink;
mod observing;
mod options;
mod packets;
mod parents;
mod placement;
mod privacy;
mod races;
mod rate_control;
mod real_traffic;
mod reconcile;
mod redtail;
mod scale;
mod service;
mod setup;
mod showing;
mod soak;
mod tdc;
mod tiers;

/// What most files need.
mod prelude {
    pub use crate::bench::subject::{
        cross, kinds, kinds_and_flows, kinds_with, multiqueue_kinds, single_queues,
        single_queues_and_defaults, Subject, With,
    };
    pub use crate::bench::values::Dump;
    pub use crate::bench::{
        expect, expect_close, refusal, repeat, Bench, Frame, BULK, OTHER_HANDLE,
    };
    pub use crate::harness::Machine::{Debug, Stock, UserMode};
    pub use crate::harness::{guest::random, File};
    pub use anyhow::{bail, ensure, Context, Result};
    pub use aqm_bench::HANDLE;
    pub use aqm_core::uapi::shared;
}
