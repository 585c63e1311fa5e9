// SPDX-License-Identifier: GPL-2.0

//! The rtnetlink client of `aqmctl`, the lab and the VM's tests.
//!
//! `netlink-packet-route` builds the requests. Replies are decoded here, because that crate fails a
//! whole message over one attribute that it cannot parse, from anyone's qdisc, and ignores
//! `extack`. The decoders take the few attributes that they need and skip the rest.

pub mod attribute;
mod deletions;
mod error;
mod events;
mod filter;
mod handle;
mod hooks;
mod link;
mod neighbour;
mod qdisc;
mod redirect;
pub mod reply;
mod request;
mod socket;
mod tcx;
mod topology;

pub use deletions::Deletions;
pub use error::{Error, Result};
pub use events::Events;
pub use filter::{Filter, Hook};
pub use handle::Handle;
pub use hooks::{DeviceHook, Role};
pub use link::{Link, Traffic};
pub use neighbour::{Mac, Neighbour};
pub use qdisc::{Counters, Qdisc, Verb};
pub use redirect::Slot;
pub use socket::Netlink;
pub use tcx::tcx_programs;
pub use topology::{DefaultRoute, Layer};
