// SPDX-License-Identifier: GPL-2.0

//! Which class sends next, and what its packet costs the classes above it.

use super::node::{cost, Key, Node, Tag, FULL_PACKET, GUARANTEED, HOST_STEP, NONE, SHARED};
use super::{heap, wheel, Tree, ROOT};
use crate::math::units::Nanos;
use crate::platform::Platform;

/// Minima that do not fit leave the other classes one byte for so many of theirs: 3 %.
const RESERVE_RATIO: i32 = 31;
const RESERVE_TURN: i32 = RESERVE_RATIO * FULL_PACKET as i32;

/// How far the minima below a class can put its own minimum in debt.
const MAX_DEBT: Nanos = Nanos::millis(100);

/// The most classes that one call takes from the wheel.
const MAX_WOKEN: usize = 256;

/// The weight of a host in [`Sent::hosts`].
pub const ONE_HOST: u32 = 1 << 8;

/// What a class has of its own to send next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Head {
    /// Nothing.
    Empty,
    /// A small packet of a sparse flow, which may go first.
    Sparse,
    /// Any other packet.
    Bulk,
}

/// A packet that a class has sent.
#[derive(Clone, Copy, Debug)]
pub struct Sent {
    /// Its bytes on the link.
    pub wire: u32,
    /// Its bytes and its packets as the kernel counts them.
    pub length: u32,
    /// See `length`.
    pub segments: u32,
    /// How long it was queued.
    pub sojourn: Nanos,
    /// The weight of the class's own hosts together, in multiples of [`ONE_HOST`].
    pub hosts: u32,
}

impl<P: Platform> Tree<P> {
    /// Gives a class the keys that it has now, or has it wait. `times` are its parent's virtual
    /// times. Returns whether that parent's first keys have changed.
    #[inline(never)]
    fn refresh(&mut self, class: u32, times: &[Tag; 2], now: Nanos) -> Option<bool> {
        let node = self.nodes.get_mut(class)?;
        let (mut inner, mut wake) = ([Key::ABSENT; 2], None);
        if node.has_packets() {
            let (has_min, soon) = (node.min.byte_time != 0, wheel::end_of_slot(now));
            (inner, node.is_below_min) = (node.least(), has_min && node.min.next <= soon);
            if node.max.next > soon {
                // A sparse packet may borrow the time of the full one that has just left.
                let sparse_from = node.max.next - node.max.full_packet();
                let is_sparse = inner[0].is_sparse() || inner[1].is_sparse();
                let may_go = |key: Key| key.is_sparse() && sparse_from <= soon;
                inner = inner.map(|key| if may_go(key) { key } else { Key::ABSENT });
                let is_waiting = is_sparse && sparse_from > soon;
                wake = Some(if is_waiting {
                    sparse_from
                } else {
                    node.max.next
                });
                node.meter.limited(node.max.next);
            } else if has_min && !node.is_below_min {
                wake = Some(node.min.next);
            }
            if node.is_below_min {
                inner = [inner[0].min(inner[1]), Key::ABSENT];
            }
        }
        let was_limited = node.meter.is_limited(now);
        let mut key = |order, inner, time| {
            let lane = node.lane(order);
            Some(lane.key_for(inner, time, was_limited)).filter(|&key| key != lane.key)
        };
        let guaranteed = key(GUARANTEED, inner[0], times[0]);
        let shared = key(SHARED, inner[1], times[1]);
        let slot = wake.map_or(wheel::OUTSIDE, |time| self.wheel.slot_for(time, now));
        if slot != node.slot {
            self.wheel.place(&mut self.nodes, class, slot);
        }
        let mut has_changed = false;
        if let Some(key) = guaranteed {
            has_changed = heap::place(&mut self.nodes, GUARANTEED, class, key)?;
        }
        if let Some(key) = shared {
            has_changed |= heap::place(&mut self.nodes, SHARED, class, key)?;
        }
        Some(has_changed)
    }

    /// Refreshes a class, and those above it as far as that matters to them.
    #[inline(never)]
    pub(super) fn rise(&mut self, mut class: u32, now: Nanos) -> Option<()> {
        let mut parent = self.nodes.get(class)?.parent;
        loop {
            let above = self.nodes.get(parent)?;
            let (times, next) = (above.times(), above.parent);
            self.refresh(class, &times, now)?.then_some(())?;
            (class, parent) = (parent, next);
        }
    }

    /// Says what a class has of its own, other than after [`Self::sent`].
    #[inline]
    pub fn set_head(&mut self, class: u32, head: Head, now: Nanos) {
        let Some(node) = self.nodes.get_mut(class) else {
            return;
        };
        let key = own_key(node.own_tag, head, node.lane(SHARED).time);
        if core::mem::replace(&mut node.own_key, key) != key {
            self.rise(class, now);
        }
    }

    /// Whether a packet of this class could leave now, and would take nobody's turn.
    #[inline]
    pub(crate) fn is_clear(&self, mut class: u32, now: Nanos) -> bool {
        while let Some(node) = self.nodes.get(class) {
            if node.max.next > wheel::end_of_slot(now) || node.has_packets() {
                return false;
            }
            class = node.parent;
        }
        true
    }

    /// Charges for such a packet. Nobody competes with it, so only the maxima count.
    #[inline]
    pub(crate) fn pass(&mut self, mut class: u32, packet: &Sent, now: Nanos) -> Option<()> {
        self.nodes.get_mut(class)?.meter.waited(Nanos::ZERO, now);
        loop {
            let node = self.nodes.get_mut(class)?;
            node.spend(packet, now);
            class = node.parent;
        }
    }

    /// Whether any class may send, as far as the last call has found.
    #[inline]
    pub(crate) fn is_ready(&self) -> bool {
        let root = self.nodes.get(ROOT);
        root.is_some_and(Node::has_packets)
    }

    /// Whether any class may send now, or else when one may.
    #[inline]
    pub fn poll(&mut self, now: Nanos) -> Result<(), Option<Nanos>> {
        if self.wheel.is_due(now) {
            self.wake(now);
        }
        self.is_ready()
            .then_some(())
            .ok_or_else(|| self.wheel.next_time())
    }

    #[inline(never)]
    fn wake(&mut self, now: Nanos) -> Option<()> {
        for _ in 0..MAX_WOKEN {
            let class = self.wheel.pop(&mut self.nodes, now)?;
            self.rise(class, now);
        }
        Some(())
    }

    /// The class whose own packet goes next, after [`Self::poll`].
    ///
    /// It follows the least keys down, and moves each virtual time to the tag that is served. The way
    /// leads through the guaranteed order to a class that is below its minimum, if there is one,
    /// and from there through the shared order.
    #[inline]
    pub fn choose(&mut self, now: Nanos) -> Option<u32> {
        let (mut class, mut order) = (ROOT, GUARANTEED);
        let mut node = self.nodes.get_mut(ROOT)?;
        loop {
            let [guaranteed, shared] = node.least();
            if order == GUARANTEED {
                // Only where the minima may not fit is there a choice.
                let may_choose = class == ROOT || node.is_below_min;
                let is_reserve_due = node.reserve >= RESERVE_TURN
                    && shared.is_present()
                    && (may_choose || node.meter.is_limited(now));
                let goes_first = shared.is_sparse()
                    && !guaranteed.is_sparse()
                    && may_choose
                    && node.reserve > -RESERVE_TURN;
                if !guaranteed.is_present() || is_reserve_due || goes_first {
                    order = SHARED;
                }
            }
            let key = if order == SHARED { shared } else { guaranteed };
            if !key.is_present() {
                return None;
            }
            let is_own = order == SHARED && key == node.own_key;
            let lane = node.lane(order);
            lane.time = lane.time.max(key.start());
            if is_own {
                return Some(class);
            }
            let time = lane.time;
            class = lane.first;
            node = self.nodes.get_mut(class)?;
            let (is_limited, lane) = (node.meter.is_limited(now), node.lane(order));
            if lane.step == 0 && !key.is_sparse() && !is_limited {
                lane.time = lane.time.max(time.wrapping_sub(lane.tag));
            }
        }
    }

    /// Charges the class that [`Self::choose`] gave, and all above it. `head` is what it has now.
    #[inline(never)]
    pub fn sent(&mut self, mut class: u32, packet: &Sent, head: Head, now: Nanos) -> Option<()> {
        let bytes = packet.wire;
        let mut node = self.nodes.get_mut(class)?;
        node.meter.waited(packet.sojourn, now);
        let (has_rival, credit) = (node.least()[0].is_present(), node.meter.own_credit(bytes));
        let (tag, lane) = (node.own_tag, node.lane(SHARED));
        let step = (u64::from(HOST_STEP) << ONE_HOST.ilog2()).checked_div(packet.hosts.into())?;
        let start = tag.max(lane.time.wrapping_sub(cost(credit, step)));
        // A sparse packet leaves the virtual time to those who wait. If none does, it moves on.
        if !has_rival && !lane.least.is_present() {
            lane.time = start.max(lane.time);
        }
        let time = lane.time;
        node.own_tag = start.wrapping_add(cost(bytes, step));
        node.own_key = own_key(node.own_tag, head, time);

        let mut order = SHARED;
        loop {
            node.spend(packet, now);
            node.reserve = match order {
                SHARED if node.lane(GUARANTEED).first != NONE => {
                    (node.reserve).saturating_sub((bytes as i32).saturating_mul(RESERVE_RATIO))
                }
                GUARANTEED if node.lane(SHARED).first != NONE || node.own_key.is_present() => {
                    (node.reserve.saturating_add(bytes as i32)).min(2 * RESERVE_TURN)
                }
                _ => 0,
            };
            if class == ROOT {
                return Some(());
            }
            if node.is_weighed && order == SHARED {
                node.weigh(bytes);
            }
            if node.is_below_min {
                order = GUARANTEED;
            }
            if order == GUARANTEED && node.min.byte_time != 0 && node.min.next < now + MAX_DEBT {
                node.min.spend(bytes, now);
            }
            let (parent, credit) = (node.parent, node.meter.credit());
            let mut times = self.nodes.get(parent)?.times();
            let time = if order == SHARED {
                &mut times[1]
            } else {
                &mut times[0]
            };
            let lane = self.nodes.get_mut(class)?.lane(order);
            let start = lane.charge(bytes, credit, *time);
            if lane.key.is_sparse() && lane.child == NONE {
                let above = self.nodes.get_mut(parent)?;
                let has_rival = order == SHARED && above.own_key.min(above.least()[0]).is_present();
                let lane = above.lane(order);
                if lane.first == class && !has_rival {
                    *time = start.max(*time);
                    lane.time = *time;
                }
            }
            self.refresh(class, &times, now);
            class = parent;
            node = self.nodes.get_mut(class)?;
        }
    }
}

#[inline(always)]
fn own_key(finish: Tag, head: Head, time: Tag) -> Key {
    match head {
        Head::Empty => Key::ABSENT,
        _ => Key::after(finish, HOST_STEP.into(), head == Head::Sparse, time),
    }
}
