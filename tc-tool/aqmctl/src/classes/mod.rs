// SPDX-License-Identifier: GPL-2.0

//! Classes that guarantee and limit rates: as files describe them, and as the kernel has them.
//!
//! The configuration, `network.json` and `ShapedDevices.csv` each give drafts. Those of one interface
//! are checked together and become its hierarchy, which has a tree for each direction.

mod draft;
mod hierarchy;
mod kernel;
mod network;
mod sources;
mod subscribers;
#[cfg(test)]
mod tests;

pub use draft::{Draft, Drafts, Limits, Parent, Source};
pub use hierarchy::{id_of, is_routed, Hierarchy, Tree};
pub use kernel::{busiest, label, list, replace, Listing, Member};
pub use sources::{Cache, Sources};
