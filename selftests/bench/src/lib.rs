// SPDX-License-Identifier: GPL-2.0

//! The test bench under the lab and the VM's cases: a [`Namespace`] to work in, a [`Batch`] of
//! `ip` or `tc` commands to set it up, a [`Daemon`] to run in it, and a [`TcSocket`] to watch a
//! device's qdiscs.

#![forbid(unsafe_code)]

mod batch;
mod daemon;
mod namespace;
mod schedule;
mod tc_socket;
pub mod user_mode;

pub use batch::Batch;
pub use daemon::Daemon;
pub use namespace::Namespace;
pub use schedule::repeat;
pub use tc_socket::{TcSocket, HANDLE};
