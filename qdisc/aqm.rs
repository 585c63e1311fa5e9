// SPDX-License-Identifier: GPL-2.0

//! `sch_aqm`: rate- and queue-based active queue management.

#![deny(unsafe_code)]

mod adapter;
#[path = "core/src/lib.rs"]
#[allow(
    dead_code,
    unreachable_pub,
    unused_imports,
    reason = "it is also a crate"
)]
mod aqm_core;
mod net;

use adapter::module_of_kinds;
use aqm_core::{aqm::laws as kinds, *};

with_kinds!(module_of_kinds);

net::runtime::module! {
    type: Kinds,
    name: "sch_aqm",
    authors: ["The rust-aqm developers"],
    description: "RAQM, RQ-AQM, Adaptive PI, RED+Tail and non-linear RED queue managers",
    license: "GPL",
}
