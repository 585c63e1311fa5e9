// SPDX-License-Identifier: GPL-2.0

//! `sch_aqm_baselines`: the laws with which the papers compare themselves.

#![deny(unsafe_code)]

#[path = "../adapter.rs"]
mod adapter;
#[path = "../core/src/lib.rs"]
#[allow(
    dead_code,
    unreachable_pub,
    unused_imports,
    reason = "it is also a crate"
)]
mod aqm_core;
#[path = "laws/src/baselines/mod.rs"]
#[allow(dead_code, unreachable_pub, reason = "it is also a crate")]
mod kinds;
#[path = "../net/mod.rs"]
mod net;

use adapter::module_of_kinds;
use aqm_core::*;

with_baselines!(module_of_kinds);

net::runtime::module! {
    type: Kinds,
    name: "sch_aqm_baselines",
    authors: ["The rust-aqm developers"],
    description: "PI, REM, AVQ and CoDel queue managers",
    license: "GPL",
}
