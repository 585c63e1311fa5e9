// SPDX-License-Identifier: GPL-2.0

//! The timing wheel, in which a class waits until its maximum lets it send or its minimum is due.
//!
//! A class is given back when the slot of its time begins, and then sends all that is due within
//! that slot. So one timer serves several packets, and none of them is late.

use super::node::{Nodes, NONE};
use crate::math::units::Nanos;
use crate::platform::{NoMemory, Platform};

/// A slot lasts half a millisecond, which is the longest burst of a class at its maximum. A turn
/// lasts 2 s, and a class that waits for longer is given back early.
const SLOT_SHIFT: u32 = 19;
const SLOTS: u64 = 64 * 64;

/// The slot of a class that is not in the wheel.
pub(super) const OUTSIDE: u16 = u16::MAX;

/// The last moment of the slot that has `time`.
#[inline(always)]
pub(super) fn end_of_slot(time: Nanos) -> Nanos {
    Nanos(time.0 | ((1 << SLOT_SHIFT) - 1))
}

pub(super) struct Wheel<P: Platform> {
    /// The first class in each slot.
    slots: P::Table<u32>,
    /// A bit for each slot that has one, and for each word of those that is not 0.
    words: P::Table<u64>,
    summary: u64,
    /// The number of the earliest slot that may have a class.
    cursor: u64,
    /// That of the earliest that has one, or `u64::MAX`.
    earliest: u64,
}

fn bit(number: u64) -> u64 {
    1u64.wrapping_shl(number as u32)
}

impl<P: Platform> Wheel<P> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            slots: P::table(SLOTS as usize, || NONE)?,
            words: P::table(64, || 0)?,
            summary: 0,
            cursor: 0,
            earliest: u64::MAX,
        })
    }

    /// The slot in which a class waits for `time`, which is beyond the slot of `now`.
    #[inline(always)]
    pub(super) fn slot_for(&mut self, time: Nanos, now: Nanos) -> u16 {
        if self.summary == 0 {
            self.cursor = now.0 >> SLOT_SHIFT;
        }
        let ahead = (time.0 >> SLOT_SHIFT).saturating_sub(self.cursor);
        (self.cursor.wrapping_add(ahead.clamp(1, SLOTS - 1)) % SLOTS) as u16
    }

    /// Moves a class to another slot. Either may be [`OUTSIDE`].
    #[inline(never)]
    pub(super) fn place(&mut self, nodes: &mut Nodes<P>, index: u32, slot: u16) -> Option<()> {
        let node = nodes.get_mut(index)?;
        let old = u64::from(core::mem::replace(&mut node.slot, slot));
        let (earlier, later, mut next) = (node.earlier, node.later, NONE);
        if let Some(first) = self.slots.get_mut(usize::from(slot)) {
            next = core::mem::replace(first, index);
            (node.earlier, node.later) = (NONE, next);
            let slot = u64::from(slot);
            *self.words.get_mut((slot / 64) as usize)? |= bit(slot);
            self.summary |= bit(slot / 64);
            let number = (self.cursor).wrapping_add(slot.wrapping_sub(self.cursor) % SLOTS);
            self.earliest = self.earliest.min(number);
        }
        if let Some(next) = nodes.get_mut(next) {
            next.earlier = index;
        }

        let first = self.slots.get_mut(old as usize)?;
        if let Some(node) = nodes.get_mut(later) {
            node.earlier = earlier;
        }
        match nodes.get_mut(earlier) {
            Some(node) => node.later = later,
            None => *first = later,
        }
        if *first == NONE {
            let word = self.words.get_mut((old / 64) as usize)?;
            *word &= !bit(old);
            if *word == 0 {
                self.summary &= !bit(old / 64);
            }
            if self.earliest % SLOTS == old {
                self.earliest = self.first_slot().unwrap_or(u64::MAX);
            }
        }
        Some(())
    }

    /// The number of the earliest slot that has a class.
    #[inline]
    fn first_slot(&self) -> Option<u64> {
        if self.summary == 0 {
            return None;
        }
        let word = |number: u64| self.words.get((number % 64) as usize).copied();
        let here = self.cursor / 64;
        let ahead = word(here)?.wrapping_shr(self.cursor as u32);
        if ahead != 0 {
            return Some(self.cursor.wrapping_add(ahead.trailing_zeros().into()));
        }
        let next = here.wrapping_add(1);
        let skipped = self.summary.rotate_right(next as u32).trailing_zeros();
        let found = next.wrapping_add(skipped.into());
        Some((found << 6) | u64::from(word(found)?.trailing_zeros()))
    }

    /// When the next class is given back.
    #[inline]
    pub(super) fn next_time(&self) -> Option<Nanos> {
        (self.summary != 0).then_some(Nanos(self.earliest << SLOT_SHIFT))
    }

    #[inline]
    pub(super) fn is_due(&mut self, now: Nanos) -> bool {
        let present = now.0 >> SLOT_SHIFT;
        self.cursor = self.cursor.max(present.min(self.earliest));
        self.earliest <= present
    }

    /// Takes out a class whose time has come.
    #[inline]
    pub(super) fn pop(&mut self, nodes: &mut Nodes<P>, now: Nanos) -> Option<u32> {
        let slot = self.is_due(now).then_some(self.earliest % SLOTS)?;
        let index = *self.slots.get(slot as usize)?;
        self.place(nodes, index, OUTSIDE);
        Some(index)
    }
}
