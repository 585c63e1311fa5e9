// SPDX-License-Identifier: GPL-2.0

//! A provider's subscribers in `raqm_tree`, and in `htb` with a `cake` for each.

mod cost;
mod files;
mod network;
mod peer;
mod traffic;

pub use cost::ClassCost;
pub use files::write_subscribers;
pub use network::Provider;
pub use traffic::{access_point, ClassTraffic};
