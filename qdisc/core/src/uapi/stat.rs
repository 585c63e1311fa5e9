// SPDX-License-Identifier: GPL-2.0

//! How a statistic is declared and reported.

use super::option::Unit;
use super::prose;

/// One statistic. It travels as a `u64` attribute in `TCA_STATS_APP`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// Its netlink attribute: see [`super::attribute`] for which numbers are a kind's own.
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
            help: prose(help),
        }
    }

    /// A count of events since the qdisc was made.
    pub const fn counter(attr: u16, key: &'static str, help: &'static str) -> Self {
        Self {
            counter: true,
            ..Self::gauge(attr, key, Unit::Count, help)
        }
    }

    /// Whether its value for several queues is the sum of theirs, as that of a count or a length is.
    pub(crate) fn adds_up(&self) -> bool {
        matches!(self.unit, Unit::Count | Unit::Packets | Unit::Size)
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

/// A [`Report`] of any type, so that the code that fills it exists once.
pub type Sink<'a> = &'a mut dyn FnMut(&Stat, u64);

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

impl ClassStats {
    /// Adds another's counts to these.
    pub(crate) fn add(&mut self, other: &Self) {
        self.sent_bytes = self.sent_bytes.wrapping_add(other.sent_bytes);
        self.sent_packets = self.sent_packets.wrapping_add(other.sent_packets);
        self.drops = self.drops.wrapping_add(other.drops);
        self.qlen = self.qlen.wrapping_add(other.qlen);
        self.backlog = self.backlog.wrapping_add(other.backlog);
    }

    /// Counts a packet of `bytes` that is queued.
    #[inline]
    pub(crate) fn enqueued(&mut self, bytes: u32) {
        self.qlen = self.qlen.wrapping_add(1);
        self.backlog = self.backlog.wrapping_add(bytes);
    }

    /// Takes a packet out of the backlog.
    #[inline]
    pub(crate) fn removed(&mut self, bytes: u32) {
        self.qlen = self.qlen.wrapping_sub(1);
        self.backlog = self.backlog.wrapping_sub(bytes);
    }

    /// Counts a queued packet that is sent.
    #[inline]
    pub(crate) fn sent(&mut self, bytes: u32, segments: u32) {
        self.removed(bytes);
        self.sent_bytes = self.sent_bytes.wrapping_add(bytes.into());
        self.sent_packets = self.sent_packets.wrapping_add(segments.into());
    }

    /// Counts a queued packet that is dropped.
    pub(crate) fn dropped(&mut self, bytes: u32) {
        self.removed(bytes);
        self.drops = self.drops.wrapping_add(1);
    }
}
