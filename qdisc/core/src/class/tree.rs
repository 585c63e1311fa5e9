// SPDX-License-Identifier: GPL-2.0

//! The tree of classes: which class a packet belongs to, and which class sends next.
//!
//! Each class orders its children twice, by start-time fair queueing. The *guaranteed* order has
//! those that are below their minimum, weighted by it, and is served first. The *shared* order has
//! the others by their weights, and the class's own hosts. A class without a minimum or a weight
//! has no tag in that order: its first child's passes through it, so its children compete as if it
//! were not there. A class at its maximum is in neither order, and waits in the timing wheel. A
//! sparse flow's packet goes first at every level at which its class is not far ahead of its
//! share, and is charged like any other.
//!
//! The tree does not look at packets. It is told what each class has of its own, and what was sent.
//! Classes are known here by their index, which they keep for as long as their id exists.

mod catalog;
mod commit;
mod edits;
mod heap;
mod listing;
mod meter;
mod node;
mod pages;
mod schedule;
mod wheel;

pub use catalog::Refused;
pub use edits::{Edit, Lock};
pub use listing::{Position, Step};
pub use schedule::{Head, Sent, ONE_HOST};

use crate::math::units::{Nanos, Rate};
use crate::packet::prefixes::{self, Route};
use crate::platform::{Address, NoMemory, Platform};
use catalog::Catalog;
use listing::Selection;
use node::{Node, Nodes, Own, Shape, GUARANTEED, SHARED};
use wheel::Wheel;

/// The root's index.
pub const ROOT: u32 = 0;

/// What finds a packet's class.
struct Lookup<P: Platform> {
    routes: P::Table<Route>,
    /// The ids that are minor numbers, in order, each with its index.
    minors: P::Table<(u16, u32)>,
}

/// A tree of classes.
pub struct Tree<P: Platform> {
    nodes: Nodes<P>,
    wheel: Wheel<P>,
    lookup: Lookup<P>,
    /// The packet path does not read this, so an edit takes it away and works on it unlocked.
    catalog: Catalog<P>,
    selection: Option<Selection>,
}

impl<P: Platform> Tree<P> {
    /// A root without classes.
    #[inline(never)]
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            nodes: Nodes::extension(0, 1, Node::new)?,
            wheel: Wheel::new()?,
            lookup: Lookup {
                routes: P::table(0, Route::default)?,
                minors: P::table(0, Default::default)?,
            },
            catalog: Catalog::default(),
            selection: None,
        })
    }

    /// The class `:minor`.
    #[inline(never)]
    pub fn class_of_minor(&self, minor: u16) -> Option<u32> {
        let minors = &self.lookup.minors;
        let found = minors.get(prefixes::partition_point(minors, |entry| entry.0 < minor))?;
        (found.0 == minor).then_some(found.1)
    }

    /// The class with the longest prefix around an address, and that prefix's length.
    pub fn class_of_address(&self, [high, low]: Address) -> Option<(u32, u8)> {
        let address = (u128::from(high) << 64) | u128::from(low);
        let route = prefixes::longest(&self.lookup.routes, address)?;
        Some((route.class, route.prefix.length()))
    }

    /// The least maximum of a class and those above it.
    pub fn path_max(&self, class: u32) -> Option<Rate> {
        Some(self.nodes.get(class)?.path_max).filter(|rate| rate.0 != 0)
    }

    /// A number above every index.
    pub(crate) fn capacity(&self) -> u32 {
        self.nodes.len() as u32
    }

    #[inline]
    pub(crate) fn own(&self, class: u32) -> Option<&Own<P>> {
        Some(&self.nodes.get(class)?.own)
    }

    #[inline]
    pub(crate) fn own_mut(&mut self, class: u32) -> Option<&mut Own<P>> {
        Some(&mut self.nodes.get_mut(class)?.own)
    }

    /// Whether a class is known to have packets of its own.
    #[inline]
    pub(crate) fn is_busy(&self, class: u32) -> bool {
        self.nodes
            .get(class)
            .is_some_and(|node| node.own_key.is_present())
    }

    /// Counts a drop or a mark in a class and those above it.
    pub(crate) fn count_signal(&mut self, mut class: u32, is_drop: bool) {
        while let Some(node) = self.nodes.get_mut(class) {
            let meter = &mut node.meter;
            let count = if is_drop {
                &mut meter.stats.drops
            } else {
                &mut meter.marks
            };
            (*count, class) = (count.wrapping_add(1), node.parent);
        }
    }

    /// Notes that the link's shaper holds packets back until `time`.
    #[inline]
    pub fn link_limited(&mut self, time: Nanos) {
        if let Some(root) = self.nodes.get_mut(ROOT) {
            root.meter.limited(time);
        }
    }

    /// Takes a class out of its parent's orders, and puts it under `parent` with `shape`. It keeps
    /// its packets and its children.
    fn reshape(&mut self, class: u32, parent: u32, shape: &Shape, now: Nanos) -> Option<()> {
        let old = self.nodes.get(class)?.parent;
        if old != node::NONE {
            for order in [GUARANTEED, SHARED] {
                heap::place(&mut self.nodes, order, class, node::Key::ABSENT)?;
            }
            self.rise(old, now);
        }
        let node = self.nodes.get_mut(class)?;
        node.parent = parent;
        node.reshape(shape, now);
        self.rise(class, now);
        Some(())
    }
}
