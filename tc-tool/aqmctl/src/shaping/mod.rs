// SPDX-License-Identifier: GPL-2.0

//! What the gateway, rate control and the observers all speak of: a direction, its shaper, and the
//! range of its rate.

mod shaper;

pub use shaper::{Allowances, Shaper};

/// A direction of an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    Upload,
    Download,
}

impl Way {
    pub const BOTH: [Self; 2] = [Self::Upload, Self::Download];

    /// Its key in the file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Upload => "upload",
            Self::Download => "download",
        }
    }
}

/// The bounds of a rate that `apply --follow` controls, in bytes a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    /// The least rate.
    pub min: u64,
    /// The greatest.
    pub max: u64,
}

impl Range {
    /// Where to start without a `start`: as many doublings from one end as from the other.
    pub(crate) fn middle(self) -> u64 {
        ((self.min as f64 * self.max as f64).sqrt() as u64).clamp(self.min, self.max)
    }
}
