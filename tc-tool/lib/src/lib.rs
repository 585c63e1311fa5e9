// SPDX-License-Identifier: GPL-2.0

//! What `aqmctl` and the `tc` plugin share: words become netlink attributes ([`Request`]), and
//! attributes become text and JSON ([`Options`], [`Statistics`]).
//!
//! All of it follows the tables of a [`Kind`](aqm_core::kind::Kind), so a new law needs nothing
//! here.

#![forbid(unsafe_code)]

mod cake;
mod dump;
mod number;
mod request;
mod usage;
mod value;

pub use dump::{Json, Options, Statistics};
pub use request::{nearest, words, Error, Request};
pub use usage::{defaults, json_key, link_types, range, syntax, usage};
pub use value::{read_value, show_value};
