// SPDX-License-Identifier: GPL-2.0

//! `sch_aqm_kunit`: loading it runs the KUnit suites on its own copy of the module's code.

#[path = "../adapter.rs"]
#[allow(unused_imports, unused_macros, reason = "no kind is registered here")]
mod adapter;
#[path = "../core/src/lib.rs"]
#[allow(
    dead_code,
    unreachable_pub,
    unused_imports,
    reason = "it is also a crate"
)]
mod aqm_core;
#[path = "../net/mod.rs"]
#[allow(
    dead_code,
    unused_imports,
    unused_macros,
    reason = "no kind is registered here"
)]
mod net;

mod arithmetic;
mod packets;
mod references;

use aqm_core::*;
use kernel::prelude::*;

struct Suites;

impl kernel::Module for Suites {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self)
    }
}

module! {
    type: Suites,
    name: "sch_aqm_kunit",
    authors: ["The rust-aqm developers"],
    description: "KUnit suites of rust-aqm",
    license: "GPL",
}
