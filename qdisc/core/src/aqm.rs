// SPDX-License-Identifier: GPL-2.0

//! Active queue management: when to drop or mark a packet.
//!
//! An AQM is a [`QueueManager`](manager::QueueManager). Most are a [`Law`](law::Law), a periodic controller of the drop
//! probability, which [`controller::Controller`] runs. The ceiling and the burst allowance
//! around an AQM are shared.

pub mod controller;
pub mod discipline;
pub mod law;
pub mod laws;
pub mod link;
pub mod manager;

pub(crate) mod guarded;
pub(crate) mod guards;
pub(crate) mod spacing;

pub use guards::MIN_CEILING;

/// All that the file of a law, or of another AQM, needs.
pub mod prelude {
    pub use super::discipline::{Discipline, Managed};
    pub use super::law::{Arrival, Interval, Law};
    pub use super::link::{Link, WireBacklog};
    pub use super::manager::{Departure, Offer, QueueManager, Verdict};
    pub use crate::math::fixed::{Packets, Ratio};
    pub use crate::math::units::{Nanos, Probability, Rate};
    pub use crate::options;
    pub use crate::platform::{Ecn, Platform};
    pub use crate::uapi::kind::Kind;
    pub use crate::uapi::option::{decimal, Opt, Unit, Value};
    pub use crate::uapi::settings::Settings;
    pub use crate::uapi::shared::*;
    pub use crate::uapi::stat::{Report, Stat};
}
