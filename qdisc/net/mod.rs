// SPDX-License-Identifier: GPL-2.0

//! Safe types over the kernel's queueing disciplines. All of the module's `unsafe` code is here
//! or in `runtime`'s stand-in, and nothing here knows of AQMs or schedulers.
//!
//! C headers: `include/net/sch_generic.h`, `include/net/pkt_sched.h`.

#![allow(unsafe_code)]

mod classes;
mod conntrack;
pub(crate) mod context;
#[cfg(aqm_kunit)]
pub(crate) mod fixture;
mod headers;
mod layout;
mod multiqueue;
pub(crate) mod netlink;
pub(crate) mod operations;
pub(crate) mod qdisc;
pub(crate) mod registration;
#[cfg_attr(aqm_standalone, path = "../standalone/src/lib.rs")]
pub(crate) mod runtime;
pub(crate) mod services;
pub(crate) mod skb;
pub(crate) mod skb_list;
pub(crate) mod tree;
mod vtable;

#[allow(
    clippy::all,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]
pub(crate) mod bindings {
    include!(env!("AQM_BINDINGS"));
}
