// SPDX-License-Identifier: GPL-2.0

//! One class's state in the scheduler: its two clocks, and its place in each of the two orders.

use super::meter::Meter;
use super::pages::Pages;
use super::schedule::Sent;
use super::wheel::OUTSIDE;
use crate::flow::fifo::Fifo;
use crate::math::fixed::DECIMAL_ONE;
use crate::math::units::{proportion, Nanos, Rate};
use crate::platform::Platform;

pub(super) type Nodes<P> = Pages<P, Node<P>, 32>;

/// No node.
pub(super) const NONE: u32 = u32::MAX;

/// The order in which minima are served, and that in which the rest is shared.
pub(super) const GUARANTEED: bool = false;
pub(super) const SHARED: bool = true;

/// The virtual time of a byte for one host. At the greatest weight it is still over 1000.
pub(super) const HOST_STEP: u32 = 1 << 30;

/// The bytes of a full packet, with any link's framing.
pub(super) const FULL_PACKET: u32 = 1600;

/// How far ahead of its share a class may be for a sparse packet to go first: one packet that it
/// has just sent, and as much again.
const CREDIT: u32 = 2 * FULL_PACKET;

/// How much unused time a clock makes up for. With less, a class that has to wait for its turns
/// falls short of its rate: see `shares_follow_progressive_filling`.
const CATCH_UP: Nanos = Nanos::millis(4);

/// A virtual time. In 128 bits it never wraps: a century at 10 Tbit/s takes 109.
pub(super) type Tag = i128;

/// Earlier than any virtual time, and than any difference of two.
const LONG_AGO: Tag = -(1 << 115);

/// A place in an order. Sparse packets come first, and then the earliest start tag.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key(Tag);

impl Key {
    /// The place of what has nothing to send.
    pub(super) const ABSENT: Self = Self(Tag::MAX);
    const SPARSE: Tag = 1 << 120;

    /// A sparse packet goes first if its `tag` is not after the virtual time.
    #[inline(never)]
    fn new(tag: Tag, is_sparse: bool, time: Tag) -> Self {
        match is_sparse && tag <= time {
            true => Self(tag.wrapping_sub(Self::SPARSE)),
            false => Self(tag),
        }
    }

    /// The key of a competitor whose last packet finished at `finish`.
    #[inline(always)]
    pub(super) fn after(finish: Tag, step: u64, is_sparse: bool, time: Tag) -> Self {
        let credit = if is_sparse { CREDIT } else { 0 };
        let start = finish.max(time).wrapping_sub(cost(credit, step));
        Self::new(start, is_sparse, time)
    }

    #[inline(always)]
    pub(super) fn is_present(self) -> bool {
        self.0 >> 64 != Tag::MAX >> 64
    }

    #[inline(always)]
    pub(super) fn is_sparse(self) -> bool {
        self.0 >> 64 < -(Self::SPARSE >> 65)
    }

    /// The start tag of a key that is not sparse. That of a sparse one is before all others.
    #[inline(always)]
    pub(super) fn start(self) -> Tag {
        self.0
    }
}

/// The virtual time that `bytes` take.
#[inline(always)]
pub(super) fn cost(bytes: u32, step: u64) -> Tag {
    u128::from(bytes).wrapping_mul(step.into()) as Tag
}

/// A class in one order: as a competitor among its siblings, and as the place where its children
/// compete.
pub(super) struct Lane {
    /// Its place in its parent's heap.
    pub(super) key: Key,
    /// With a step, its last packet's finish tag. Without, what turns its children's tags into its
    /// parent's.
    pub(super) tag: Tag,
    /// The virtual time of a byte. At 0 it has no share of its own, and its children's keys pass
    /// through it.
    pub(super) step: u64,
    /// Its links in that heap. The first of a row has its parent in the heap as `previous`.
    pub(super) child: u32,
    pub(super) next: u32,
    pub(super) previous: u32,
    /// The top of its children's heap, and the key there.
    pub(super) first: u32,
    pub(super) least: Key,
    /// Its children's virtual time.
    pub(super) time: Tag,
}

impl Lane {
    const NEW: Self = Self {
        key: Key::ABSENT,
        tag: LONG_AGO,
        step: 0,
        child: NONE,
        next: NONE,
        previous: NONE,
        first: NONE,
        least: Key::ABSENT,
        time: 0,
    };

    /// Its key at its parent's virtual `time`, if the first of what it holds has the key `inner`.
    #[inline(always)]
    pub(super) fn key_for(&mut self, inner: Key, time: Tag, was_limited: bool) -> Key {
        if !inner.is_present() {
            return Key::ABSENT;
        }
        let is_sparse = inner.is_sparse();
        if self.step != 0 {
            return Key::after(self.tag, self.step, is_sparse, time);
        }
        let (tag, start) = match is_sparse {
            true => (inner.0.wrapping_add(Key::SPARSE), self.time),
            false => (inner.0, inner.0),
        };
        // Its members' time stands still while it is at its maximum, which keeps their shares. They
        // may lag by a packet of each host, as their turns come in clusters.
        if !self.key.is_present() && (was_limited || self.tag == LONG_AGO) {
            let lag = cost(FULL_PACKET, HOST_STEP.into());
            self.tag = self.tag.max(time.wrapping_sub(start).wrapping_sub(lag));
        }
        Key::new(tag.wrapping_add(self.tag), is_sparse, time)
    }

    /// Charges for a packet, and gives its start tag. Of what it has left unused, it keeps `credit` bytes.
    #[inline(always)]
    pub(super) fn charge(&mut self, bytes: u32, credit: u32, time: Tag) -> Tag {
        if self.step == 0 {
            return self.time.wrapping_add(self.tag);
        }
        let start = self.tag.max(time.wrapping_sub(cost(credit, self.step)));
        self.tag = start.wrapping_add(cost(bytes, self.step));
        start
    }

    /// Starts afresh with another step, or under another parent. It is in no heap.
    pub(super) fn restart(&mut self, step: u64) {
        (self.step, self.tag) = (step, LONG_AGO);
    }
}

/// A clock that each packet advances by its time at some rate.
#[derive(Default)]
pub(super) struct Clock {
    /// When the next packet is within the rate.
    pub(super) next: Nanos,
    /// Nanoseconds for a byte, times 2²⁰; or 0 if there is no rate.
    pub(super) byte_time: u64,
    fraction: u32,
}

impl Clock {
    const SHIFT: u32 = 20;

    /// What it has sent ahead of time is charged again at the new rate.
    #[inline(never)]
    pub(super) fn set_rate(&mut self, rate: Rate, now: Nanos) {
        let byte_time = (1_000_000_000u64 << Self::SHIFT).checked_div(rate.0);
        let byte_time = byte_time.unwrap_or(0);
        if self.next > now {
            self.next = now + Nanos(proportion((self.next - now).0, byte_time, self.byte_time));
        }
        self.byte_time = byte_time;
    }

    #[inline(always)]
    pub(super) fn full_packet(&self) -> Nanos {
        Nanos(self.byte_time.wrapping_mul(FULL_PACKET.into()) >> Self::SHIFT)
    }

    #[inline(always)]
    pub(super) fn spend(&mut self, bytes: u32, now: Nanos) {
        // No product overflows: a packet has under 2²⁴ bytes, and a byte takes at most 1 ms.
        let earliest = now - Nanos(self.full_packet().0.wrapping_add(CATCH_UP.0));
        let time = self.byte_time.wrapping_mul(bytes.into());
        let time = time.wrapping_add(self.fraction.into());
        self.fraction = time as u32 & ((1 << Self::SHIFT) - 1);
        self.next = self.next.max(earliest) + Nanos(time >> Self::SHIFT);
    }
}

/// What a class is set to. 0 is none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Shape {
    pub(super) min: Rate,
    pub(super) max: Rate,
    /// In multiples of 10⁻¹².
    pub(super) weight: u64,
}

/// Where a class's own packets are.
pub(crate) struct Own<P: Platform> {
    /// The leaf that it was last lent.
    pub(crate) leaf: u16,
    /// Those that came while it had no leaf. They go first.
    pub(crate) fifo: Fifo<P>,
}

pub(super) struct Node<P: Platform> {
    lanes: [Lane; 2],
    /// The key and the finish tag of its own hosts, which compete with its children.
    pub(super) own_key: Key,
    pub(super) own_tag: Tag,
    /// Its children's virtual time when it began to count `sampled` bytes. See [`Self::weigh`].
    sample_start: Tag,
    sampled: u32,
    pub(super) is_weighed: bool,
    /// Whether it had less than its minimum when it was last given its keys.
    pub(super) is_below_min: bool,
    pub(super) max: Clock,
    pub(super) min: Clock,
    /// The least maximum of this class and those above it, or 0.
    pub(super) path_max: Rate,
    /// Bytes sent for its children's minima while others waited, less what those have had since.
    pub(super) reserve: i32,
    pub(super) parent: u32,
    /// Its slot in the timing wheel, and its neighbours there.
    pub(super) slot: u16,
    pub(super) earlier: u32,
    pub(super) later: u32,
    pub(super) own: Own<P>,
    pub(super) meter: Meter,
}

impl<P: Platform> Node<P> {
    pub(super) fn new() -> Self {
        Self {
            lanes: [Lane::NEW; 2],
            own_key: Key::ABSENT,
            own_tag: LONG_AGO,
            sample_start: 0,
            sampled: 0,
            is_weighed: false,
            is_below_min: false,
            max: Clock::default(),
            min: Clock::default(),
            path_max: Rate(0),
            reserve: 0,
            parent: NONE,
            slot: OUTSIDE,
            earlier: NONE,
            later: NONE,
            own: Own {
                leaf: 0,
                fifo: Fifo::new(),
            },
            meter: Meter::default(),
        }
    }

    #[inline(always)]
    pub(super) fn lane(&mut self, order: bool) -> &mut Lane {
        let [guaranteed, shared] = &mut self.lanes;
        if order == SHARED {
            shared
        } else {
            guaranteed
        }
    }

    /// The first key of each order among its children and its own hosts.
    #[inline(always)]
    pub(super) fn least(&self) -> [Key; 2] {
        let [guaranteed, shared] = &self.lanes;
        [guaranteed.least, shared.least.min(self.own_key)]
    }

    /// Its children's virtual time in each order.
    #[inline(always)]
    pub(super) fn times(&self) -> [Tag; 2] {
        [self.lanes[0].time, self.lanes[1].time]
    }

    /// Whether it has packets of its own, or a child that may send.
    #[inline(always)]
    pub(super) fn has_packets(&self) -> bool {
        let [guaranteed, shared] = &self.lanes;
        guaranteed.first & shared.first != NONE || self.own_key.is_present()
    }

    /// Counts a packet of its own or from below, and charges its maximum.
    #[inline(always)]
    pub(super) fn spend(&mut self, packet: &Sent, now: Nanos) {
        self.meter.sent(packet.length, packet.segments, now);
        if self.max.byte_time != 0 {
            self.max.spend(packet.wire, now);
        }
    }

    /// Takes a shape. It is in no heap.
    pub(super) fn reshape(&mut self, shape: &Shape, now: Nanos) {
        self.max.set_rate(shape.max, now);
        self.min.set_rate(shape.min, now);
        self.is_weighed = shape.weight == 0 && shape.min.0 != 0;
        let step = match shape.weight {
            0 if self.is_weighed => HOST_STEP.into(),
            0 => 0,
            weight => proportion(HOST_STEP.into(), DECIMAL_ONE, weight),
        };
        let [guaranteed, shared] = &mut self.lanes;
        guaranteed.restart(self.min.byte_time);
        shared.restart(step);
        (self.sample_start, self.sampled) = (shared.time, 0);
    }

    /// Measures the weight of what is busy inside a class that has a minimum but no weight. Its
    /// members' tags cannot pass through it, as they also count what the minimum gave them.
    #[inline(never)]
    pub(super) fn weigh(&mut self, bytes: u32) {
        let [_, shared] = &mut self.lanes;
        let elapsed = shared.time.wrapping_sub(self.sample_start);
        if self.sampled >= 16 * FULL_PACKET && elapsed > 0 {
            let elapsed = u64::try_from(elapsed).unwrap_or(u64::MAX);
            shared.step = elapsed.checked_div(self.sampled.into()).unwrap_or(0).max(1);
            (self.sample_start, self.sampled) = (shared.time, 0);
        }
        self.sampled = self.sampled.saturating_add(bytes);
    }
}
