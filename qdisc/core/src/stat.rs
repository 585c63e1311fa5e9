// SPDX-License-Identifier: GPL-2.0

//! How a statistic is declared and reported.

use crate::option::Unit;

/// One statistic. It travels as a `u64` attribute in `TCA_STATS_APP`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// Its netlink attribute: below 32 if every kind has it, from 32 to 63 for a kind's own.
    pub attr: u16,
    /// Its name in text and in JSON.
    pub key: &'static str,
    /// What its value means.
    pub unit: Unit,
    /// Whether it only ever grows.
    pub counter: bool,
    /// What it shows, in full sentences.
    pub help: &'static str,
}

impl Stat {
    /// A statistic that rises and falls.
    pub const fn gauge(attr: u16, key: &'static str, unit: Unit, help: &'static str) -> Self {
        Self {
            attr,
            key,
            unit,
            counter: false,
            help,
        }
    }

    /// A count of events since the qdisc was made.
    pub const fn counter(attr: u16, key: &'static str, help: &'static str) -> Self {
        Self {
            counter: true,
            ..Self::gauge(attr, key, Unit::Count, help)
        }
    }
}

/// Takes the values of statistics.
pub trait Report {
    /// Takes one value, in the statistic's unit.
    fn put(&mut self, stat: &Stat, value: u64);
}

impl<F: FnMut(&Stat, u64)> Report for F {
    fn put(&mut self, stat: &Stat, value: u64) {
        self(stat, value);
    }
}

/// The state of one class, for `tc -s class show`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClassStats {
    /// Bytes sent.
    pub sent_bytes: u64,
    /// Packets sent, counting each segment of a GSO packet.
    pub sent_packets: u64,
    /// Packets dropped.
    pub drops: u64,
    /// Packets queued.
    pub qlen: u32,
    /// Bytes queued.
    pub backlog: u32,
}
