// SPDX-License-Identifier: GPL-2.0

//! The queue managers of rust-aqm, free of kernel types.
//!
//! A packet goes one way: [`aqm::Aqm`] sizes it, a [`law::Law`] turns what it has seen into a
//! probability, the packet is marked, dropped or queued, and the shaper lets it out. Packets, time
//! and random numbers come in through [`platform`], so the same files build into the kernel module
//! and, as a crate, on the host.
//!
//! Nothing here may panic. The lints below refuse what could, and the module's build checks the
//! object's symbols.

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
pub mod attribute;
pub mod fixed;
pub mod kind;
pub mod law;
pub mod laws;
pub mod link;
pub mod option;
pub mod platform;
pub mod queue;
pub mod settings;
pub mod shared;
pub mod stat;
pub mod units;

pub(crate) mod controller;
pub(crate) mod elementary;
pub(crate) mod framing;
pub(crate) mod meter;
pub(crate) mod shaper;
pub(crate) mod spacing;
