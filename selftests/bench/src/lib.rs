// SPDX-License-Identifier: GPL-2.0

//! The test bench under the lab and the VM's cases: a [`Namespace`] to work in, a [`Batch`] of
//! `ip` or `tc` commands to set it up, and a [`TcSocket`] to watch a device's qdiscs.

#![forbid(unsafe_code)]

mod batch;
mod namespace;
mod tc_socket;

pub use batch::Batch;
pub use namespace::Namespace;
pub use tc_socket::{TcSocket, HANDLE};
