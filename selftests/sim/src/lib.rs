// SPDX-License-Identifier: GPL-2.0

//! Drives the core on the host. What this measures is simulation, and never stands in for the
//! kernel.

pub mod acks;
pub mod dumbbell;
pub mod filling;
pub mod headers;
pub mod multiqueue;
pub mod platform;
pub mod qdisc;
mod tcp;
