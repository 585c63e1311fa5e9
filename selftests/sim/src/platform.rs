// SPDX-License-Identifier: GPL-2.0

//! Packets, lists and a clock that stand in for the kernel's.

use aqm_core::math::units::Nanos;
use aqm_core::platform::{Cb, DropReason, Env, NoMemory, Packet, PacketList, Platform};
use aqm_core::qdisc::Overrides;
use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Arc;

/// Ethernet's header.
pub const LINK_HEADER: u32 = 14;
/// The headers of each segment: Ethernet, IPv4, and TCP with timestamps.
pub const HEADERS: u32 = 66;
/// A full-sized frame.
pub const FRAME: u32 = 1514;

/// A packet's ECN field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    /// Not ECN-capable.
    #[default]
    Unable,
    /// ECN-capable.
    Capable,
    /// Congestion experienced.
    Marked,
}

/// A packet.
#[derive(Clone, Debug, Default)]
pub struct Frame {
    /// Its flow, which is also its destination port.
    pub flow: u32,
    /// The number of its first segment within the flow.
    pub sequence: u64,
    /// The bytes of each segment.
    pub size: u32,
    /// More than 1 makes it a GSO packet.
    pub segments: u32,
    /// Its ECN field.
    pub ecn: Ecn,
    /// When it was sent.
    pub sent: Nanos,
    /// Its bytes from the IP header on, if they matter. Without them it is TCP to the port `flow`.
    pub headers: Vec<u8>,
    /// What `skb->priority` and the filters say of it.
    pub overrides: Overrides,
    /// The payload of each segment as the packet states it, if that is not the truth.
    pub gso_size: Option<u32>,
    /// Whether splitting it fails, as it does without memory.
    pub is_unsplittable: bool,
    cb: Cb,
}

impl Frame {
    /// One packet of `size` bytes.
    pub fn new(flow: u32, sequence: u64, size: u32) -> Self {
        Self {
            flow,
            sequence,
            size,
            segments: 1,
            ..Self::default()
        }
    }
}

impl Packet for Frame {
    type Segments = std::vec::IntoIter<Self>;

    fn length(&self) -> u32 {
        self.size * self.segments
    }

    fn segments(&self) -> u32 {
        self.segments
    }

    fn segment_payload(&self) -> u32 {
        self.gso_size.unwrap_or(self.size.saturating_sub(HEADERS))
    }

    fn stored_length(&self) -> u32 {
        self.size + self.size.saturating_sub(HEADERS) * (self.segments - 1)
    }

    fn link_header(&self) -> u32 {
        LINK_HEADER
    }

    fn memory(&self) -> u32 {
        self.stored_length() + 576
    }

    fn flow_hash(&self, key: &[u64; 2]) -> u32 {
        let mut hasher = DefaultHasher::new();
        (key, self.flow).hash(&mut hasher);
        hasher.finish() as u32
    }

    fn transport(&self) -> (u8, [u16; 2]) {
        (6, [40000, self.flow as u16])
    }

    fn mark(&mut self) -> bool {
        if self.ecn == Ecn::Capable {
            self.ecn = Ecn::Marked;
        }
        self.ecn == Ecn::Marked
    }

    fn split(self) -> Result<Self::Segments, Self> {
        if self.is_unsplittable {
            return Err(self);
        }
        let segment = |index: u32| Self {
            sequence: self.sequence + u64::from(index),
            segments: 1,
            ..self.clone()
        };
        Ok(Vec::from_iter((0..self.segments).map(segment)).into_iter())
    }

    fn cb(&self) -> Cb {
        self.cb
    }

    fn set_cb(&mut self, cb: Cb) {
        self.cb = cb;
    }

    fn network_header(&self) -> (u16, &[u8]) {
        let is_ipv6 = self.headers.first().is_some_and(|byte| byte >> 4 == 6);
        (if is_ipv6 { 0x86dd } else { 0x0800 }, &self.headers)
    }
}

/// A list of frames.
#[derive(Default)]
pub struct Frames(VecDeque<Frame>);

impl PacketList<Frame> for Frames {
    fn push(&mut self, frame: Frame) {
        self.0.push_back(frame);
    }

    fn pop(&mut self) -> Option<Frame> {
        self.0.pop_front()
    }

    fn append(&mut self, other: &mut Self) {
        self.0.append(&mut other.0);
    }

    fn scan(&mut self, visit: impl FnMut(&Frame) -> bool) {
        self.0.iter().all(visit);
    }

    fn remove(&mut self, index: usize) -> Option<Frame> {
        self.0.remove(index)
    }
}

/// The world around a simulated qdisc.
pub struct World {
    /// The clock, which the caller sets.
    pub now: Nanos,
    /// What has been dropped, until the caller takes it.
    pub dropped: Vec<(Frame, DropReason)>,
    /// When the shaper last asked to be woken.
    pub wake: Option<Nanos>,
    /// The source of all chance.
    pub random: fastrand::Rng,
    /// Packets that were dequeued and put back, as by a parent that peeks.
    requeued: u32,
    /// The clocks of a multiqueue qdisc, and how often this world has written to them.
    clocks: Arc<[AtomicU64; 2]>,
    pub(crate) shared_writes: u64,
}

impl World {
    /// A world one second after its clock started.
    pub fn new(seed: u64) -> Self {
        Self {
            now: Nanos::millis(1000),
            dropped: Vec::new(),
            wake: None,
            random: fastrand::Rng::with_seed(seed),
            requeued: 0,
            clocks: Arc::default(),
            shared_writes: 0,
        }
    }

    /// The world of another transmit queue of the same device.
    pub(crate) fn beside(&mut self) -> Self {
        Self {
            clocks: self.clocks.clone(),
            ..Self::new(self.random.u64(..))
        }
    }

    /// Sets how many packets were dequeued and put back.
    pub fn set_requeued(&mut self, packets: u32) {
        self.requeued = packets;
    }
}

impl Platform for World {
    type Packet = Frame;
    type List = Frames;
    type Table<T> = Vec<T>;
    type Box<T> = Box<T>;

    fn boxed<T>(make: impl FnOnce() -> T) -> Result<Box<T>, NoMemory> {
        Ok(Box::new(make()))
    }

    fn table<T>(len: usize, entry: impl FnMut() -> T) -> Result<Vec<T>, NoMemory> {
        Ok(std::iter::repeat_with(entry).take(len).collect())
    }
}

impl Env<Self> for World {
    fn now(&mut self) -> Nanos {
        self.now
    }

    fn tick(&self) -> u32 {
        (self.now.0 / 4_000_000) as u32
    }

    fn random(&mut self) -> u32 {
        self.random.u32(..)
    }

    fn mtu(&self) -> (u32, u32) {
        (FRAME - LINK_HEADER, LINK_HEADER)
    }

    fn requeued(&self) -> u32 {
        self.requeued
    }

    fn drop_packet(&mut self, frame: Frame, reason: DropReason) {
        self.dropped.push((frame, reason));
    }

    fn update_shared_clock(&mut self, second: bool, update: impl Fn(Nanos) -> Nanos) -> Nanos {
        let old = self.clocks[usize::from(second)].fetch_update(Relaxed, Relaxed, |time| {
            self.shared_writes += 1;
            Some(update(Nanos(time)).0)
        });
        update(Nanos(old.unwrap_or_else(|time| time)))
    }
}
