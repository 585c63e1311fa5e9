// SPDX-License-Identifier: GPL-2.0

//! The link: how many bytes a packet takes on it, when one may leave, and how fast it is.

pub(crate) mod estimator;
pub(crate) mod framing;
mod meters;
pub(crate) mod shaper;
pub(crate) mod throughput;
mod turns;
