// SPDX-License-Identifier: GPL-2.0

//! The pairing heap in which a class keeps its children. The links are in the children, so a class
//! can have any number of them and nothing is allocated.

use super::node::{Key, Nodes, NONE};
use crate::platform::Platform;

/// The top of a heap, and its key.
type Top = (u32, Key);

const EMPTY: Top = (NONE, Key::ABSENT);

/// Joins two heaps.
#[inline(always)]
fn meld<P: Platform>(nodes: &mut Nodes<P>, order: bool, a: Top, b: Top) -> Option<Top> {
    let (top, (under, _)) = if b.1 < a.1 { (b, a) } else { (a, b) };
    if under != NONE {
        let next = core::mem::replace(&mut nodes.get_mut(top.0)?.lane(order).child, under);
        let lane = nodes.get_mut(under)?.lane(order);
        (lane.previous, lane.next) = (top.0, next);
        if let Some(next) = nodes.get_mut(next) {
            next.lane(order).previous = under;
        }
    }
    Some(top)
}

/// Takes the first heap off a row.
#[inline(always)]
fn shift<P: Platform>(nodes: &mut Nodes<P>, order: bool, row: &mut u32) -> Top {
    let Some(node) = nodes.get_mut(*row) else {
        return EMPTY;
    };
    let lane = node.lane(order);
    (core::mem::replace(row, lane.next), lane.key)
}

/// Joins a row of heaps: in pairs, and then those from the last to the first.
#[inline(never)]
fn meld_row<P: Platform>(nodes: &mut Nodes<P>, order: bool, mut row: u32) -> Option<Top> {
    let (mut pairs, mut top) = (NONE, EMPTY);
    while row != NONE {
        let (a, b) = (shift(nodes, order, &mut row), shift(nodes, order, &mut row));
        top = meld(nodes, order, a, b)?;
        if row != NONE {
            nodes.get_mut(top.0)?.lane(order).next = core::mem::replace(&mut pairs, top.0);
        }
    }
    while pairs != NONE {
        let pair = shift(nodes, order, &mut pairs);
        top = meld(nodes, order, pair, top)?;
    }
    Some(top)
}

/// Gives the class `index` another key in its parent's heap, which may put it in or take it out.
/// Returns whether the heap's least key has changed.
#[inline(never)]
pub(super) fn place<P: Platform>(
    nodes: &mut Nodes<P>,
    order: bool,
    index: u32,
    key: Key,
) -> Option<bool> {
    let node = nodes.get_mut(index)?;
    let (parent, lane) = (node.parent, node.lane(order));
    let was_present = core::mem::replace(&mut lane.key, key).is_present();
    let children = core::mem::replace(&mut lane.child, NONE);
    let (previous, next) = (lane.previous, lane.next);
    let heap = nodes.get_mut(parent)?.lane(order);
    let mut top = (heap.first, heap.least);
    if children == NONE && (top.0 == index || top.0 == NONE) {
        (heap.first, heap.least) = (if key.is_present() { index } else { NONE }, key);
        return Some(key != top.1);
    }
    if top.0 == index {
        top = EMPTY;
    } else if was_present {
        let before = nodes.get_mut(previous)?.lane(order);
        match before.child == index {
            true => before.child = next,
            false => before.next = next,
        }
        if let Some(next) = nodes.get_mut(next) {
            next.lane(order).previous = previous;
        }
    }
    if children != NONE {
        let rest = meld_row(nodes, order, children)?;
        top = meld(nodes, order, top, rest)?;
    }
    if key.is_present() {
        top = meld(nodes, order, top, (index, key))?;
    }
    let heap = nodes.get_mut(parent)?.lane(order);
    heap.first = top.0;
    Some(core::mem::replace(&mut heap.least, top.1) != top.1)
}
