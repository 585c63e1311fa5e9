// SPDX-License-Identifier: GPL-2.0

//! The link as an AQM sees it: its capacity, and the queue length to hold.

use crate::math::fixed::{Packets, Ratio};
use crate::math::units::{Nanos, Rate};
use crate::uapi::settings::Settings;
use crate::uapi::shared::{AVPKT, CAPACITY, QREF, RTT, TARGET};

/// The least target, in full packets. With less, the link idles between a TCP sender's ACKs.
const MIN_TARGET: Ratio = Ratio::of(3, 2);

/// What a queue holds, as the link will carry it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct WireBacklog {
    /// Bytes, with the link's framing.
    pub bytes: u64,
    /// Packets, with each segment of a GSO packet.
    pub segments: u64,
}

impl WireBacklog {
    /// One packet.
    #[inline]
    pub(crate) fn of(bytes: u32, segments: u32) -> Self {
        Self {
            bytes: bytes.into(),
            segments: segments.into(),
        }
    }

    #[inline]
    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.wrapping_add(other.bytes),
            segments: self.segments.wrapping_add(other.segments),
        }
    }

    /// This without a part of it.
    #[inline]
    pub(crate) fn minus(self, part: Self) -> Self {
        Self {
            bytes: self.bytes.wrapping_sub(part.bytes),
            segments: self.segments.wrapping_sub(part.segments),
        }
    }
}

/// What has been measured of a link, or of one tier's part of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Estimate {
    /// Never 0.
    pub(crate) capacity: Rate,
    /// The bytes of a mean packet, and of a full one.
    pub(crate) mean_size: u32,
    pub(crate) mtu: u32,
    /// Whether `capacity` was given or lately measured. Otherwise it may be far off.
    pub(crate) is_current: bool,
    /// Whether the link has lately had capacity to spare.
    pub(crate) is_underused: bool,
    /// Whether the link has stopped taking packets.
    pub(crate) is_paused: bool,
}

impl Estimate {
    pub(crate) fn new(capacity: Rate, mean_size: u32, mtu: u32) -> Self {
        Self {
            capacity: capacity.max(Rate(1)),
            mean_size,
            mtu,
            is_current: true,
            is_underused: true,
            is_paused: false,
        }
    }
}

/// The options that turn an [`Estimate`] into a [`Link`]; 0 stands for `auto` or unset.
pub(crate) struct LinkOptions {
    target: Nanos,
    rtt: Nanos,
    qref: u32,
    avpkt: u32,
}

impl LinkOptions {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            target: settings.value(&TARGET),
            rtt: settings.value(&RTT),
            qref: settings.value(&QREF),
            avpkt: settings.value(&AVPKT),
        }
    }

    #[inline(never)]
    pub(crate) fn link(&self, estimate: &Estimate) -> Link {
        let avpkt = if self.avpkt == 0 {
            estimate.mean_size.max(1)
        } else {
            self.avpkt
        };
        let mut link = Link {
            capacity: estimate.capacity,
            avpkt,
            mtu: estimate.mtu,
            target: Packets::ZERO,
            bdp: Packets::ZERO,
            is_paused: false,
            per_byte: Packets::of(1, avpkt.into()),
            per_target: Ratio::ZERO,
            counts_packets: false,
        };
        link.bdp = link.packets_in(self.rtt);
        if self.qref != 0 {
            return link.counting(Packets::whole(self.qref.into()));
        }
        link.aiming_at(link.packets_in(self.target).max(link.min_target()))
    }
}

/// The link that a backlog drains into.
///
/// Lengths are in packets, as in the papers. Where the target was given in packets the queue is
/// counted; otherwise its bytes are divided by `avpkt`, which makes the length a delay.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// C, which is never 0.
    pub capacity: Rate,
    /// The bytes of a mean packet.
    pub avpkt: u32,
    /// The bytes of a full packet.
    pub mtu: u32,
    /// q₀, the queue length to hold.
    pub target: Packets,
    /// The packets that the link carries in `rtt`.
    pub bdp: Packets,
    /// Whether the link has stopped, so that its queue says nothing about the senders.
    pub(crate) is_paused: bool,
    counts_packets: bool,
    per_byte: Packets,
    per_target: Ratio,
}

impl Link {
    /// The link that `settings` describe, for trying a law alone. The arguments stand for what
    /// would be measured.
    pub fn new(settings: &Settings, capacity: Rate, mean_size: u32, mtu: u32) -> Self {
        let capacity = settings.optional(&CAPACITY).unwrap_or(capacity);
        LinkOptions::new(settings).link(&Estimate::new(capacity, mean_size, mtu))
    }

    /// q/q₀.
    #[inline]
    pub fn fill(&self, queue: Packets) -> Ratio {
        queue.weighted(self.per_target)
    }

    /// The least q/q₀ worth aiming at: that of 1.5 MTUs, or 1 if the target is lower still.
    pub fn min_fill(&self) -> Ratio {
        self.fill(self.min_target()).min(Ratio::ONE)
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
        self
    }

    /// A backlog as a queue length.
    #[inline]
    pub fn length(&self, backlog: WireBacklog) -> Packets {
        if self.counts_packets {
            Packets::whole(backlog.segments)
        } else {
            self.per_byte
                .repeated(backlog.bytes.min(u32::MAX.into()) as u32)
        }
    }

    /// The greatest backlog whose length is at most `length`. Either of its parts may be unbounded.
    pub(crate) fn backlog_within(&self, length: Packets) -> WireBacklog {
        match self.counts_packets {
            true => WireBacklog {
                bytes: u64::MAX,
                segments: length.times(1),
            },
            false => WireBacklog {
                bytes: length.times(self.avpkt.into()),
                segments: u64::MAX,
            },
        }
    }

    /// The length of one full packet.
    pub(crate) fn full_packet(&self) -> Packets {
        if self.counts_packets {
            Packets::ONE
        } else {
            Packets::of(self.mtu.into(), self.avpkt.into())
        }
    }

    fn min_target(&self) -> Packets {
        self.full_packet() * MIN_TARGET
    }
}
