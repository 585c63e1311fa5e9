// SPDX-License-Identifier: GPL-2.0

//! What `aqmctl` and the `tc` plugin share: options become netlink attributes ([`Request`]), and
//! attributes become text and JSON ([`Options`], [`Statistics`]).
//!
//! All of it follows the tables of a [`Kind`](aqm_core::uapi::kind::Kind), so a new law needs nothing
//! here.

#![forbid(unsafe_code)]

mod cake;
mod class;
mod dump;
mod error;
mod notation;
mod number;
mod presets;
mod request;
pub mod tree;
mod units;
mod usage;
mod value;

pub use class::ClassUsage;
pub use dump::{Json, Options, Statistics};
pub use error::Error;
pub use notation::{range, show_value, syntax};
pub use request::{nearest, words, Request};
pub use units::{parse_bits_per_second, parse_seconds};
pub use usage::{defaults, json_key, link_types, presets, usage};
pub use value::read_value;
