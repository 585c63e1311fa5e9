// SPDX-License-Identifier: GPL-2.0

//! A bottleneck, and what Reno flows do on it in the steady state.

use crate::solve::bisect;

/// One bottleneck shared by long-lived Reno flows with equal round trips.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// Packets per second.
    pub capacity: f64,
    /// Bytes in a packet.
    pub packet: f64,
    /// The round trip through an empty queue, in seconds.
    pub rtt: f64,
    /// The number of flows.
    pub flows: f64,
}

impl Link {
    /// A link whose rate is given in bits per second.
    pub fn new(bits_per_second: f64, packet: f64, rtt: f64, flows: f64) -> Self {
        Self {
            capacity: bits_per_second / 8.0 / packet,
            packet,
            rtt,
            flows,
        }
    }

    /// The round trip behind `queue` packets, in seconds.
    pub fn round_trip(&self, queue: f64) -> f64 {
        self.rtt + queue / self.capacity
    }

    /// The window of each flow, in packets, when the link is full behind `queue` packets.
    pub fn window(&self, queue: f64) -> f64 {
        self.capacity * self.round_trip(queue) / self.flows
    }
}

/// How a flow's window depends on its loss rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tcp {
    /// The fluid model's W = √(2/p): every loss is recovered without a time-out.
    Fluid,
    /// Padhye's formula with a time-out of five round trips, W = 1/h(p) (API, Eq. 4).
    Timeouts,
}

impl Tcp {
    /// The mean window, in packets, at this loss rate.
    pub fn window(self, loss: f64) -> f64 {
        match self {
            Self::Fluid => (2.0 / loss).sqrt(),
            Self::Timeouts => {
                let timeouts = 15.0 * (3.0 * loss / 8.0).sqrt() * loss * (1.0 + 32.0 * loss * loss);
                1.0 / ((2.0 * loss / 3.0).sqrt() + timeouts)
            }
        }
    }

    /// The loss rate that holds the mean window at `window` packets; 1 if none does.
    pub fn loss(self, window: f64) -> f64 {
        bisect(0.0, 1.0, |loss| self.window(loss) > window)
    }
}
