// SPDX-License-Identifier: GPL-2.0

//! What the core needs from the kernel, or from a test that stands in for it.

use crate::math::units::{Nanos, Timestamp};
use core::ops::DerefMut;

/// An IPv6 address as two numbers, the high half first. IPv4 is mapped into `::ffff:0:0/96`.
pub type Address = [u64; 2];

/// What tells one flow of IP packets from another.
#[derive(Clone, Copy, Debug)]
pub struct FiveTuple {
    /// The source and the destination.
    pub addresses: [Address; 2],
    /// The transport's IP protocol.
    pub protocol: u8,
    /// The two ports as they lie in the packet, or zeroes.
    pub port_bytes: [u8; 4],
}

/// What the core remembers of a packet while it is queued: in the qdisc's part of `skb->cb`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cb {
    /// The bytes that it takes on the link.
    pub(crate) wire: u32,
    /// The memory for which it was charged. Marking it can change its `truesize`.
    pub(crate) memory: u32,
    /// When it arrived.
    pub(crate) enqueued: Timestamp,
    /// In `redtail`, its place in the order of arrival.
    pub(crate) number: u32,
    /// Its priority tier, counted through all leaves of a tree.
    pub(crate) tier: u16,
    /// The same within its leaf, which is how the statistics count tiers.
    pub(crate) account: u8,
    /// The constants below.
    pub(crate) flags: u8,
}

impl Cb {
    /// The packet's ECN field when it arrived.
    pub(crate) const ECN: u8 = 3;
    /// It is exempt from the AQM, which never sees it: as part of a burst, say, or because its flow is unresponsive.
    pub(crate) const EXEMPT: u8 = 1 << 2;
    /// It is of `redtail`'s drop-tail class.
    pub(crate) const TAIL: u8 = 1 << 3;
    /// It is a TCP ACK without data, and the ACK filter is on.
    pub(crate) const ACK: u8 = 1 << 4;
    /// It arrived with ECT(1) or CE, and `l4s` is on.
    pub(crate) const L4S: u8 = 1 << 5;

    /// What a platform stores. Only integers cross the boundary, so a field may be of any type.
    #[inline]
    pub fn to_words(self) -> [u32; 5] {
        let [low, high] = self.tier.to_le_bytes();
        let small = u32::from_le_bytes([low, high, self.account, self.flags]);
        [self.wire, self.memory, self.enqueued.0, small, self.number]
    }

    /// The inverse of [`Self::to_words`].
    #[inline]
    pub fn from_words([wire, memory, enqueued, small, number]: [u32; 5]) -> Self {
        Self {
            wire,
            memory,
            enqueued: Timestamp(enqueued),
            number,
            tier: small as u16,
            account: (small >> 16) as u8,
            flags: (small >> 24) as u8,
        }
    }

    #[inline]
    pub(crate) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    pub(crate) fn ecn(&self) -> Ecn {
        match self.flags & Self::ECN {
            0 => Ecn::NotEct,
            1 => Ecn::Ect1,
            2 => Ecn::Ect0,
            _ => Ecn::Ce,
        }
    }
}

/// The ECN codepoint of an IP header (RFC 3168).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    /// Not ECN-capable, or not IP.
    #[default]
    NotEct,
    /// ECT(1), which scalable senders use (RFC 9331).
    Ect1,
    /// ECT(0).
    Ect0,
    /// Congestion experienced.
    Ce,
}

/// A packet, which may be a GSO packet of several segments.
///
/// The defaults describe a packet whose headers cannot be read.
pub trait Packet: Sized {
    /// What [`Self::split`] gives.
    type Segments: Iterator<Item = Self>;

    /// Its bytes as the kernel counts them, with the headers of every segment.
    fn length(&self) -> u32;

    /// How many packets it becomes on the link: at least 1.
    fn segments(&self) -> u32;

    /// The payload of each segment but the last, if there are several.
    fn segment_payload(&self) -> u32;

    /// Its bytes as they lie in memory, with the headers once.
    fn stored_length(&self) -> u32;

    /// The bytes before its IP header.
    fn link_header(&self) -> u32;

    /// The memory that it takes.
    fn memory(&self) -> u32;

    /// The flow dissector's hash of its flow, under a secret key.
    fn flow_hash(&self, key: &[u64; 2]) -> u32;

    /// Its IP protocol and its source and destination ports, as far as the dissector finds them.
    fn transport(&self) -> (u8, [u16; 2]);

    /// Sets ECN's "congestion experienced", if it can.
    fn mark(&mut self) -> bool;

    /// Splits it into its segments, or gives it back.
    fn split(self) -> Result<Self::Segments, Self>;

    /// What [`Self::set_cb`] stored.
    fn cb(&self) -> Cb;

    /// Stores the core's state with the packet.
    fn set_cb(&mut self, cb: Cb);

    /// Its EtherType past any VLAN tags, and the contiguous bytes from that protocol's header on.
    fn network_header(&self) -> (u16, &[u8]) {
        (0, &[])
    }

    /// Tries to make the network and transport headers contiguous.
    fn pull_headers(&mut self) {}

    /// What the flow dissector finds: past extension headers, in pages, and inside PPPoE and tunnels.
    fn dissect(&self) -> Option<FiveTuple> {
        None
    }

    /// The source and destination that it finds if it stays out of tunnels.
    fn outer_addresses(&self) -> Option<[Address; 2]> {
        None
    }

    /// The real source and destination, if this machine's IPv4 NAT translates either.
    fn addresses_before_nat(&self) -> Option<[Address; 2]> {
        None
    }

    /// A hash of its flow that was made earlier, as a tunnel does before it encrypts.
    fn l4_hash(&self) -> Option<u32> {
        None
    }

    /// Its firewall mark.
    fn fwmark(&self) -> u32 {
        0
    }

    /// Whether it counts against the buffer of a local datagram socket, which then blocks.
    fn is_flow_controlled(&self) -> bool {
        false
    }

    /// Clears its DSCP, if it can.
    fn wash(&mut self) {}
}

/// A first-in, first-out list that never allocates.
pub trait PacketList<T>: Default {
    /// Appends a packet.
    fn push(&mut self, packet: T);

    /// Takes the oldest packet.
    fn pop(&mut self) -> Option<T>;

    /// Moves all of `other` to the end of this, in a time that does not depend on their number.
    fn append(&mut self, other: &mut Self);

    /// Shows the packets to `visit`, oldest first, until it returns false.
    fn scan(&mut self, visit: impl FnMut(&T) -> bool);

    /// Takes the packet that has `index` others before it.
    fn remove(&mut self, index: usize) -> Option<T>;
}

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

/// The types in which packets and tables live.
pub trait Platform {
    /// A packet.
    type Packet: Packet;
    /// A list of packets.
    type List: PacketList<Self::Packet>;
    /// A slice on the heap.
    type Table<T>: DerefMut<Target = [T]>;

    /// A value on the heap.
    type Box<T>: DerefMut<Target = T>;

    /// Allocates a value, and only then makes it, which spares the stack. Never called on the packet
    /// path or under the lock.
    fn boxed<T>(make: impl FnOnce() -> T) -> Result<Self::Box<T>, NoMemory>;

    /// Allocates a table. Never called on the packet path or under the lock.
    fn table<T>(len: usize, entry: impl FnMut() -> T) -> Result<Self::Table<T>, NoMemory>;

    /// A hash for tables, which nobody can predict without the key.
    #[allow(deprecated, reason = "it is the only keyed hash in `core`")]
    fn hash(words: &[u64], key: &[u64; 2]) -> u32 {
        use core::hash::{Hash, Hasher, SipHasher};
        let mut hasher = SipHasher::new_with_keys(key[0], key[1]);
        words.hash(&mut hasher);
        hasher.finish() as u32
    }
}

/// Why a packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DropReason {
    /// `limit` or `memlimit` left no room.
    Overlimit,
    /// The AQM dropped it as a congestion signal.
    Congested,
    /// The queue was above its ceiling.
    Ceiling,
    /// It had to be split, and could not be.
    Unsplittable,
    /// It was a TCP ACK that a later one made redundant.
    RedundantAck,
}

/// The world around one call into a qdisc.
pub trait Env<P: Platform> {
    /// The time within which a dequeue usually follows an enqueue, or a dequeue that gave a packet.
    const POLL_DELAY: Option<Nanos> = None;

    /// The monotonic clock. It costs as much as a law does, so the core reads it sparingly.
    fn now(&mut self) -> Nanos;

    /// A number that changes every few milliseconds and costs nothing to read.
    fn tick(&self) -> u32;

    /// 32 unpredictable bits.
    fn random(&mut self) -> u32;

    /// The device's MTU, and the length of its link-layer header.
    fn mtu(&self) -> (u32, u32);

    /// Packets that have left the core but still count against `limit`: those in `gso_skb`, which
    /// a parent has peeked at or a busy device has given back.
    fn requeued(&self) -> u32;

    /// Takes a dropped packet.
    fn drop_packet(&mut self, packet: P::Packet, reason: DropReason);

    /// Atomically replaces the time of a clock by `update` of it, and gives the new time. The
    /// [instances](crate::qdisc::Qdisc::join) of a multiqueue qdisc share two clocks and nothing else.
    fn update_shared_clock(&mut self, _second: bool, update: impl Fn(Nanos) -> Nanos) -> Nanos {
        update(Nanos::ZERO)
    }
}
