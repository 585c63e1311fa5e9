// SPDX-License-Identifier: GPL-2.0

//! The link as a law sees it.

use crate::fixed::{Packets, Ratio};
use crate::settings::Settings;
use crate::shared::{AVPKT, CAPACITY, CEILING, QREF, RTT, TARGET};
use crate::units::{Nanos, Rate};

/// The least ceiling, in MTUs: a new TCP flow's first ten packets must fit.
pub const LEAST_CEILING: u32 = 11;

const TRICKLE: Nanos = Nanos::millis(50);

/// What one queue holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Backlog {
    /// Bytes on the link.
    pub(crate) bytes: u64,
    /// Packets on the link.
    pub(crate) segments: u64,
}

/// The options that describe the link; 0 stands for `auto` or unset.
pub(crate) struct LinkOptions {
    capacity: Rate,
    target_micros: u32,
    rtt_micros: u32,
    qref: u32,
    avpkt: u32,
    ceiling: u32,
}

impl LinkOptions {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            capacity: Rate(settings.count(&CAPACITY)),
            target_micros: settings.count(&TARGET) as u32,
            rtt_micros: settings.count(&RTT) as u32,
            qref: settings.count(&QREF) as u32,
            avpkt: settings.count(&AVPKT) as u32,
            ceiling: settings.count(&CEILING) as u32,
        }
    }

    /// The link that these options make of what was measured.
    pub(crate) fn link(&self, capacity: Rate, mean_size: u32, mtu: u32) -> Link {
        let capacity = if self.capacity.0 == 0 {
            capacity
        } else {
            self.capacity
        };
        let avpkt = if self.avpkt == 0 {
            mean_size
        } else {
            self.avpkt
        }
        .max(1);
        let mut link = Link {
            capacity: capacity.max(Rate(1)),
            avpkt,
            mtu,
            target: Packets::ZERO,
            bdp: Packets::ZERO,
            per_byte: Packets::of(1, avpkt.into()),
            per_target: Ratio::ZERO,
            ceiling: Packets::MAX,
            ceiling_targets: self.ceiling as u16,
            counts_packets: false,
            trickles: false,
            stalled: false,
        };
        link.bdp = link.packets_in(Nanos::micros(self.rtt_micros.into()));
        if self.qref != 0 {
            return link.counting(Packets::whole(self.qref.into()));
        }
        let target = link.packets_in(Nanos::micros(self.target_micros.into()));
        link.aiming_at(target.max(link.least_target()))
    }
}

/// The link that one queue drains into. With `flows`, it is that queue's share.
///
/// Lengths are in packets, as in the papers. Where the target was given in packets the queue is
/// counted; otherwise its bytes are divided by `avpkt`, which makes the length a delay.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// C, which is never 0.
    pub capacity: Rate,
    /// The bytes of a mean packet.
    pub avpkt: u32,
    /// q₀, the queue length to hold.
    pub target: Packets,
    /// The packets that the link carries in `rtt`.
    pub bdp: Packets,
    /// The link's bytes for a full-sized packet.
    pub(crate) mtu: u32,
    /// Above this length every arrival is dropped.
    pub(crate) ceiling: Packets,
    /// Whether the link has stopped taking packets.
    pub(crate) stalled: bool,
    per_byte: Packets,
    per_target: Ratio,
    ceiling_targets: u16,
    counts_packets: bool,
    /// Whether this is a share so small that a packet takes more than [`TRICKLE`].
    trickles: bool,
}

impl Link {
    /// The link that `settings` describe, for trying a law alone. The arguments stand for what
    /// would be measured.
    pub fn new(settings: &Settings, capacity: Rate, mean_size: u32, mtu: u32) -> Self {
        LinkOptions::new(settings).link(capacity, mean_size, mtu)
    }

    /// q/q₀.
    #[inline]
    pub fn fill(&self, queue: Packets) -> Ratio {
        queue.weighted(self.per_target)
    }

    /// The least q/q₀ worth aiming at: that of 1.5 MTUs, or 1 if the target is lower still.
    pub fn least_fill(&self) -> Ratio {
        self.fill(self.least_target()).min(Ratio::ONE)
    }

    /// The packets that the link carries in `time`.
    pub fn packets_in(&self, time: Nanos) -> Packets {
        Packets::of(self.capacity.bytes_in(time), self.avpkt.into())
    }

    /// The time that the link needs for `packets`.
    pub fn time_for(&self, packets: Packets) -> Nanos {
        let bytes = (packets + self.per_byte * Ratio::HALF).times(self.avpkt.into());
        self.capacity.time_for(bytes)
    }

    /// This link with a target that was given in packets.
    pub fn counting(mut self, target: Packets) -> Self {
        self.counts_packets = true;
        self.aiming_at(target)
    }

    /// This link with another target.
    pub fn aiming_at(mut self, target: Packets) -> Self {
        self.target = target;
        self.per_target = Packets::ONE / target;
        if self.is_guarded() {
            let least = self.full_packet().repeated(LEAST_CEILING);
            self.ceiling = target.repeated(self.ceiling_targets.into()).max(least);
        }
        self
    }

    pub(crate) fn raise_ceiling(&mut self, ceiling: Packets) {
        self.ceiling = self.ceiling.max(ceiling);
    }

    /// Whether the law's verdicts are bounded: see the option `ceiling`.
    #[inline]
    pub(crate) fn is_guarded(&self) -> bool {
        self.ceiling_targets != 0
    }

    #[inline]
    pub(crate) fn length(&self, backlog: Backlog) -> Packets {
        if self.counts_packets {
            Packets::whole(backlog.segments)
        } else {
            self.per_byte
                .repeated(backlog.bytes.min(u32::MAX.into()) as u32)
        }
    }

    /// One of `flows` equal shares of this link.
    pub(crate) fn share(mut self, flows: Ratio) -> Self {
        let part = Ratio::ONE / flows.max(Ratio::ONE);
        self.capacity = Rate(part.times(self.capacity.0).max(1));
        self.bdp *= part;
        self.trickles = self.capacity.time_for(self.avpkt.into()) > TRICKLE;
        let mut share =
            self.aiming_at((self.target * part).max(self.least_target().min(self.target)));
        share.raise_ceiling(self.ceiling * part);
        share
    }

    /// A law's interval on this link. Among thousands of flows, each packet would otherwise end an
    /// interval that had seen nothing, and pay for an update.
    pub(crate) fn stretch(&self, interval: Nanos) -> Nanos {
        if self.trickles {
            interval.max(self.time_for(Packets::whole(4)))
        } else {
            interval
        }
    }

    fn full_packet(&self) -> Packets {
        if self.counts_packets {
            Packets::ONE
        } else {
            Packets::of(self.mtu.into(), self.avpkt.into())
        }
    }

    fn least_target(&self) -> Packets {
        self.full_packet() * const { Ratio::of(3, 2) }
    }
}
