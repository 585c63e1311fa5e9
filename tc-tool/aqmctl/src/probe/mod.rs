// SPDX-License-Identifier: GPL-2.0

//! Probes of the delay beyond a link: the way out, the routers there, and ICMP.

pub mod hops;
mod icmp;
mod wan;

pub use icmp::Prober;
pub use wan::{Exit, Topology, Wan};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Probe {
    pub reflector: usize,
    /// Whether it asks for a timestamp, or only for an echo.
    pub is_timestamp: bool,
}

impl Probe {
    pub fn echo(reflector: usize) -> Self {
        Self {
            reflector,
            is_timestamp: false,
        }
    }
}

/// Times are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Reply {
    pub reflector: usize,
    pub sent: f64,
    pub received: f64,
    /// When the probe came there, by the reflector's clock.
    pub timestamp: Option<f64>,
}
