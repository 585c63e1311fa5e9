// SPDX-License-Identifier: GPL-2.0

//! The queueing disciplines of rust-aqm, free of kernel types. This is the whole design.
//!
//! # A packet's way
//!
//! ```text
//! enqueue:  size on the link → headers → GSO split → class → tier → host → flow ⇄ AQM
//! dequeue:  shaper → class → tier → host → flow ⇄ AQM → meters
//! ```
//!
//! - [`qdisc`] is the top. It reads a packet's headers once, for only the fields that the options
//!   need, and keeps what later steps want in a typed [`Cb`](platform::Cb). It counts each packet in
//!   before the scheduler has it, and out when it is sent or dropped. A dequeue gives a packet, "not
//!   before t" or "empty".
//! - `class` chooses the priority tier, and `flow` the packet within it: hosts share a tier, and
//!   flows their host's part. The header of `flow.rs` explains that scheduler. In a `<kind>_tree` the
//!   [tree](class::tree) first chooses a class, which borrows such a set of tiers.
//! - [`aqm`] decides how many packets to drop or mark. An AQM gives a verdict at enqueue or at
//!   dequeue, and never touches a packet. A control [law](aqm::law::Law) is simpler still: it gives a
//!   drop probability, and one shared AQM runs it. Each tier has one, of a kind that is chosen at run
//!   time, so one packet path serves them all.
//! - `link` measures the link every 10 ms, and has the shaper: a clock that each packet advances by
//!   its time on the link. `<kind>_mq` has a whole qdisc for each transmit queue, and their shapers
//!   take turns on one clock.
//! - `stats` only observes.
//! - [`uapi`] declares each option and statistic once. A request is checked and its tables are
//!   allocated first, so that it is applied whole or refused whole.
//!
//! # What it may rely on
//!
//! Packets, time, memory and random numbers come in through [`platform`], so the same files build
//! into the kernel module and, as a crate, on the host. The caller holds a lock around each call.
//! Nothing allocates on the packet path, and the work for one packet is bounded.
//!
//! Nothing here may panic: [`math`] saturates, the lints below refuse what could, and the module's
//! build checks the object's symbols.

#![cfg_attr(not(MODULE), no_std)]
#![forbid(unsafe_code)]
#![deny(
    clippy::expect_used,
    clippy::float_arithmetic,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unreachable,
    clippy::unwrap_used
)]
// This one needs `clippy.toml`'s list of saturating types, which the kernel's build does not read.
#![cfg_attr(not(MODULE), deny(clippy::arithmetic_side_effects))]

pub mod aqm;
pub mod class;
pub mod math;
pub mod platform;
pub mod qdisc;
pub mod uapi;

pub(crate) mod flow;
pub(crate) mod link;
pub(crate) mod packet;
pub(crate) mod stats;
