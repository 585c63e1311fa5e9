// SPDX-License-Identifier: GPL-2.0

//! Start-time fair queueing (Goyal, Vin and Cheng, 1996) among the entries of a table.
//!
//! Tags and the virtual time count bytes, and wrap. The members wait in a pairing heap that is
//! linked through their own entries, so nothing is allocated and any member can leave.

/// No entry. It lies beyond every table.
pub(crate) const NONE: u16 = u16::MAX;

/// The most that a tag can be ahead of the virtual time: eight GSO packets of 64 KB. One that seems
/// further ahead has been away for so long that the time has wrapped.
const MAX_LEAD: u32 = 1 << 19;

/// A turn lasts until the tag passes a multiple of this, which spares small packets most of the sorting.
const QUANTUM: u32 = 512;

/// An entry's place in a round.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    /// The virtual time at which its next packet starts.
    tag: u32,
    /// Whose round it is, or last was, in.
    pub(super) parent: u16,
    child: u16,
    next: u16,
    /// Its elder sibling in the heap or, if it has none, its parent there.
    previous: u16,
}

impl Turn {
    pub(super) const fn new(parent: u16) -> Self {
        Self {
            tag: 0,
            parent,
            child: NONE,
            next: NONE,
            previous: NONE,
        }
    }
}

pub(super) trait Member {
    fn turn(&mut self) -> &mut Turn;
}

fn turn(table: &mut [impl Member], index: u16) -> Option<&mut Turn> {
    table.get_mut(usize::from(index)).map(Member::turn)
}

/// Joins two heaps, and gives the root. Of equal tags `older` goes first.
#[inline]
fn meld(table: &mut [impl Member], older: u16, newer: u16) -> Option<u16> {
    let (Some(a), Some(b)) = (
        turn(table, older).map(|turn| turn.tag),
        turn(table, newer).map(|turn| turn.tag),
    ) else {
        return Some(older.min(newer));
    };
    let (root, below) = match b.wrapping_sub(a) as i32 {
        0.. => (older, newer),
        _ => (newer, older),
    };
    let sibling = core::mem::replace(&mut turn(table, root)?.child, below);
    let entry = turn(table, below)?;
    (entry.previous, entry.next) = (root, sibling);
    if let Some(sibling) = turn(table, sibling) {
        sibling.previous = below;
    }
    Some(root)
}

/// Joins a list of siblings in pairs, and then the pairs from last to first.
fn meld_siblings(table: &mut [impl Member], mut rest: u16) -> Option<u16> {
    let mut pairs = NONE;
    while let Some(second) = turn(table, rest).map(|first| first.next) {
        let third = turn(table, second).map_or(NONE, |second| second.next);
        let pair = meld(table, rest, second)?;
        turn(table, pair)?.next = pairs;
        (pairs, rest) = (pair, third);
    }
    let mut root = NONE;
    while let Some(next) = turn(table, pairs).map(|pair| pair.next) {
        (root, pairs) = (meld(table, root, pairs)?, next);
    }
    Some(root)
}

/// The entries that have packets, in the order of their tags.
#[derive(Clone, Copy)]
pub(super) struct Round {
    time: u32,
    /// The member whose turn it is.
    pub(super) first: u16,
    pub(super) len: u16,
}

impl Round {
    pub(super) const EMPTY: Self = Self {
        time: 0,
        first: NONE,
        len: 0,
    };

    /// Whether a member has more than so many bytes of credit.
    #[inline]
    pub(super) fn has_credit(&self, turn: &Turn, bytes: u32) -> bool {
        (turn.tag.wrapping_add(bytes).wrapping_sub(self.time) as i32) < 0
    }

    /// Gives an entry that is new to this round the most credit.
    pub(super) fn welcome(&self, turn: &mut Turn) {
        turn.tag = self.time.wrapping_sub(MAX_LEAD);
    }

    /// Adds a member. Of what it has left unused it keeps at most `credit` bytes.
    #[inline]
    pub(super) fn join(
        &mut self,
        table: &mut [impl Member],
        index: u16,
        credit: i32,
    ) -> Option<()> {
        let (earliest, entry) = (self.time.wrapping_sub(credit as u32), turn(table, index)?);
        if entry.tag.wrapping_sub(earliest) > MAX_LEAD.saturating_add_signed(credit) {
            entry.tag = earliest;
        }
        self.len = self.len.wrapping_add(1);
        self.first = match self.first {
            NONE => index,
            first => meld(table, first, index)?,
        };
        Some(())
    }

    #[inline]
    pub(super) fn leave(&mut self, table: &mut [impl Member], index: u16) -> Option<()> {
        self.len = self.len.wrapping_sub(1);
        if self.len == 0 {
            self.first = NONE;
            return Some(());
        }
        self.unlink(table, index)
    }

    #[inline(never)]
    fn unlink(&mut self, table: &mut [impl Member], index: u16) -> Option<()> {
        let entry = turn(table, index)?;
        let (previous, next) = (entry.previous, entry.next);
        let children = core::mem::replace(&mut entry.child, NONE);
        let children = meld_siblings(table, children)?;
        if index == self.first {
            self.first = children;
            return Some(());
        }
        let elder = turn(table, previous)?;
        match elder.child == index {
            true => elder.child = next,
            false => elder.next = next,
        }
        if let Some(next) = turn(table, next) {
            next.previous = previous;
        }
        self.first = meld(table, self.first, children)?;
        Some(())
    }

    /// Charges the first member. If that ends its turn, it must then [`Self::leave`] or [`Self::shift`].
    #[inline]
    pub(super) fn charge(&mut self, first: &mut Turn, bytes: u32, stays: bool) -> bool {
        // As in WF²Q+, the time moves on by an equal share, or newcomers could hold it still.
        // It waits for a backlogged member that it has left behind.
        let waits = stays && self.has_credit(first, bytes);
        let share = bytes.checked_div(self.len.into()).filter(|_| !waits);
        let time = self.time.wrapping_add(share.unwrap_or(0));
        let is_behind = (first.tag.wrapping_sub(time) as i32) < 0;
        self.time = if is_behind { time } else { first.tag };
        let start = first.tag;
        first.tag = start.wrapping_add(bytes.min(MAX_LEAD));
        self.len > 1 && start ^ first.tag >= QUANTUM
    }

    /// Moves a member's tag by so many bytes, and puts the member where it then belongs.
    #[inline]
    pub(super) fn shift(
        &mut self,
        table: &mut [impl Member],
        index: u16,
        bytes: i32,
    ) -> Option<()> {
        let entry = turn(table, index)?;
        entry.tag = entry.tag.wrapping_add_signed(bytes);
        if self.len > 1 {
            self.unlink(table, index)?;
            self.first = meld(table, self.first, index)?;
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    extern crate std;
    use super::*;
    use proptest::prelude::*;

    impl Member for Turn {
        fn turn(&mut self) -> &mut Turn {
            self
        }
    }

    proptest! {
        #[test]
        #[allow(clippy::indexing_slicing, clippy::arithmetic_side_effects)]
        fn the_least_tag_is_first_whoever_joins_leaves_or_sends(
            time: u32,
            steps in prop::collection::vec((0..24u16, 0..3u8, 0..5000u32), 1..400),
        ) {
            let (mut table, mut inside) = ([Turn::new(0); 24], [false; 24]);
            let mut round = Round { time, ..Round::EMPTY };
            for (index, step, bytes) in steps {
                let is_inside = &mut inside[usize::from(index)];
                let done = match (*is_inside, step) {
                    (false, _) => round.join(&mut table, index, bytes as i32),
                    (true, 0) => round.leave(&mut table, index),
                    (true, _) => {
                        let first = round.first;
                        round.charge(&mut table[usize::from(first)], bytes, step == 1);
                        round.shift(&mut table, first, 0)
                    }
                };
                prop_assert!(done.is_some());
                *is_inside = !*is_inside || step != 0;
                let lead = |index: usize| table[index].tag.wrapping_sub(round.time) as i32;
                let least = (0..24).filter(|&index| inside[index]).map(lead).min();
                prop_assert_eq!(least, (round.first != NONE).then(|| lead(round.first.into())));
            }
        }
    }
}
