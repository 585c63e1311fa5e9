// SPDX-License-Identifier: GPL-2.0

//! The queueing disciplines of rust-aqm, free of kernel types. This is the whole design.
//!
//! # A packet's way
//!
//! ```text
//! enqueue:  size on the link → headers → GSO split → ledger → scheduler ⇄ AQM
//! dequeue:  shaper → scheduler ⇄ AQM → ledger → meters
//! ```
//!
//! - [`qdisc`] is the top. It reads a packet's headers once, for only the fields that the options
//!   need, and keeps what later steps want in a typed [`Cb`](platform::Cb), with the time of
//!   arrival. Its ledger counts each packet in before any scheduler has it, and out when it is sent
//!   or dropped, so a drop is accounted in the same way wherever it is made. It also measures the
//!   link, and tells the schedulers every 10 ms.
//! - [`sched`] decides who goes next. Schedulers nest: priority tiers, then `redtail`'s pair, then
//!   one FIFO, L4S's dual queue, or round robin over hosts and flows. The nest is built when the
//!   options change.
//! - [`aqm`] decides when to drop or mark. An AQM gives a verdict at enqueue or at dequeue, and
//!   never touches a packet. A control [law](aqm::law::Law) is simpler still: it gives a drop
//!   probability, and one shared AQM runs it. Around every AQM stand a floor, a ceiling and an
//!   allowance for bursts. With flows there is still one AQM, whose drops fall on the heads of the
//!   heaviest flows.
//! - The shaper is a clock that each packet advances by its time on the link, framing included.
//!   `<kind>_mq` has a whole qdisc for each transmit queue, and their shapers take turns on one clock.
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
pub mod math;
pub mod platform;
pub mod qdisc;
pub mod sched;
pub mod uapi;

pub(crate) mod packet;
pub(crate) mod shaper;
