// SPDX-License-Identifier: GPL-2.0

//! Turns a tree into another while packets flow.
//!
//! First the new tree is checked and all that it needs is allocated, which changes nothing. Then
//! the classes that differ are reshaped, one at a time, and that cannot fail. Parents go first,
//! so the tree is a tree at every step.

use super::catalog::{conflict, find, Catalog, Record, Refused};
use super::edits::Lock;
use super::node::{Node, Nodes, Shape, NONE};
use super::{Lookup, Tree, ROOT};
use crate::math::units::{Nanos, Rate};
use crate::packet::prefixes::{self, Route};
use crate::platform::{NoMemory, Platform};
use crate::uapi::tree::{MAX_CLASSES, MAX_LEVELS, MAX_PREFIXES, NO_MINOR};

pub(super) const TOO_MANY_CLASSES: Refused = conflict("a tree has at most 250000 classes");
pub(super) const TOO_MANY_PREFIXES: Refused = conflict("a tree has at most 2000000 prefixes");

/// The most routes that are copied while the lock is held.
const BATCH: usize = 1024;

/// Where a class of the new tree comes from, and where it goes.
#[derive(Clone, Copy)]
struct Plan {
    /// Its positions in the old catalog, among the changes, and its parent's in the new catalog.
    old: u32,
    change: u32,
    parent: u32,
    /// Its level, or 0 if neither it nor a class above it differs.
    level: u8,
    /// Whether it is new, or has another parent or shape.
    differs: bool,
    path_max: Rate,
}

/// What becomes of an index of the tree.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Unused,
    Deleted,
    Kept,
    /// It is kept, with other prefixes.
    Readdressed,
}

/// Heapsort, as `core`'s sorts can panic and take several kilobytes each.
#[inline(never)]
fn sort<T>(items: &mut [T], is_less: impl Fn(&T, &T) -> bool) {
    if (items.iter().zip(items.iter().skip(1))).all(|(a, b)| is_less(a, b)) {
        return;
    }
    let (mut start, mut end) = (items.len() / 2, items.len());
    let swap = |items: &mut [T], low: usize, high: usize| {
        if let Some((front, [b, ..])) = items.split_at_mut_checked(high) {
            if let Some(a) = front.get_mut(low) {
                core::mem::swap(a, b);
            }
        }
    };
    while end > 1 {
        match start.checked_sub(1) {
            Some(earlier) => start = earlier,
            None => {
                end = end.wrapping_sub(1);
                swap(items, 0, end);
            }
        }
        let mut at = start;
        loop {
            let item = |index: usize| items.get(index).filter(|_| index < end);
            let precedes = |a, b| item(a).zip(item(b)).is_some_and(|(a, b)| is_less(a, b));
            let left = (at << 1) | 1;
            let child = left.wrapping_add(precedes(left, left.wrapping_add(1)).into());
            if !precedes(at, child) {
                break;
            }
            swap(items, at, child);
            at = child;
        }
    }
}

/// Shows `visit` the positions in `old` and in `changes` of each class of the new tree.
#[inline(never)]
fn merge<P: Platform>(
    old: &[Record<P>],
    changes: &[Record<P>],
    replaces: bool,
    visit: &mut dyn FnMut(u32, u32),
) -> Result<(), Refused> {
    let (mut from, mut last) = (0, 0);
    let mut keep_until = |id: u64, visit: &mut dyn FnMut(u32, u32)| loop {
        let record = old.get(from).filter(|record| u64::from(record.id) <= id)?;
        let position = from as u32;
        from = from.wrapping_add(1);
        if u64::from(record.id) == id {
            return Some(position);
        } else if !replaces {
            visit(position, NONE);
        }
    };
    for (index, change) in changes.iter().enumerate() {
        if core::mem::replace(&mut last, change.id) == change.id {
            return Err(Refused::Class(change.id, "is given twice, or has no id"));
        }
        match keep_until(change.id.into(), visit) {
            None if change.is_deleted => return Err(Refused::Class(change.id, "does not exist")),
            Some(_) if change.is_deleted => {}
            position => visit(position.unwrap_or(NONE), index as u32),
        }
    }
    keep_until(u64::MAX, visit);
    Ok(())
}

/// The new tree, before any of it is in use.
struct Draft<P: Platform> {
    /// They have no details yet.
    records: P::Table<Record<P>>,
    plans: P::Table<Plan>,
    /// One for each index that the old tree has room for.
    fates: P::Table<Fate>,
}

impl<P: Platform> Draft<P> {
    #[inline(never)]
    fn new(
        old: &[Record<P>],
        changes: &[Record<P>],
        replaces: bool,
        room: usize,
    ) -> Result<Self, Refused> {
        let mut count = 0usize;
        merge(old, changes, replaces, &mut |_, _| {
            count = count.wrapping_add(1)
        })?;
        if count > MAX_CLASSES as usize {
            return Err(TOO_MANY_CLASSES);
        }
        let blank = Plan {
            old: NONE,
            change: NONE,
            parent: NONE,
            level: 0,
            differs: true,
            path_max: Rate(0),
        };
        let mut draft = Self {
            records: P::table(count, || Record::new(0))?,
            plans: P::table(count, || blank)?,
            fates: P::table(room, || Fate::Unused)?,
        };
        let mut set_fate = |record: &Record<P>, fate| {
            (draft.fates.get_mut(record.class as usize)).map(|place| *place = fate)
        };
        (old.iter()).for_each(|record| _ = set_fate(record, Fate::Deleted));
        let mut places = draft.records.iter_mut().zip(draft.plans.iter_mut());
        merge(old, changes, replaces, &mut |from, change| {
            let (before, after) = (old.get(from as usize), changes.get(change as usize));
            let (Some((record, plan)), Some(source)) = (places.next(), after.or(before)) else {
                return;
            };
            (record.id, record.parent, record.shape) = (source.id, source.parent, source.shape);
            (plan.old, plan.change) = (from, change);
            if let Some(before) = before {
                record.class = before.class;
                plan.differs = (before.parent, before.shape) != (source.parent, source.shape);
                let is_same = after.is_none_or(|after| after.details().1 == before.details().1);
                set_fate(
                    before,
                    if is_same {
                        Fate::Kept
                    } else {
                        Fate::Readdressed
                    },
                );
            }
        })?;
        Ok(draft)
    }

    /// Finds each class's parent, level and least maximum.
    #[inline(never)]
    fn find_parents(&mut self) -> Result<(), Refused> {
        let mut last = (0, NONE);
        for (record, plan) in self.records.iter().zip(self.plans.iter_mut()) {
            if record.parent != last.0 {
                let position = match find(&self.records, record.parent) {
                    Some(position) => position as u32,
                    None if record.parent == 0 => NONE,
                    None => return Err(Refused::Class(record.id, "would have no parent")),
                };
                last = (record.parent, position);
            }
            plan.parent = last.1;
        }
        for (position, record) in self.records.iter().enumerate() {
            let (mut at, mut level, mut least, mut has_moved) = (position, 0u8, u64::MAX, false);
            while let Some((above, plan)) = self.records.get(at).zip(self.plans.get(at)) {
                if u32::from(level) == MAX_LEVELS {
                    return Err(Refused::Class(
                        record.id,
                        "is in a loop, or below 32 levels",
                    ));
                }
                // No maximum, which is 0, wraps to the greatest number.
                least = least.min(above.shape.max.0.wrapping_sub(1));
                has_moved |= plan.differs;
                (at, level) = (plan.parent as usize, level.wrapping_add(1));
            }
            if let Some(plan) = self.plans.get_mut(position) {
                plan.level = if has_moved { level } else { 0 };
                plan.path_max = Rate(least.wrapping_add(1));
            }
        }
        Ok(())
    }

    /// Gives each new class an index, and returns how many indices the tree then needs. That of a
    /// deleted class is free once its last packet has left.
    #[inline(never)]
    fn assign_indices(&mut self, lock: &mut dyn Lock<P>) -> usize {
        let (room, mut index) = (self.fates.len(), ROOT);
        for record in self.records.iter_mut().filter(|new| new.class == ROOT) {
            let mut is_free = false;
            while !is_free {
                index = index.wrapping_add(1);
                match self.fates.get(index as usize) {
                    None => is_free = true,
                    Some(Fate::Unused) => lock.hold(&mut |tree, _| {
                        let node = tree.nodes.get(index);
                        is_free = node.is_some_and(|node| !node.own_key.is_present());
                    }),
                    Some(_) => {}
                }
            }
            record.class = index;
        }
        room.max((index as usize).wrapping_add(1))
    }

    /// The lookup of the new tree: the old routes that stay, merged with the new ones.
    #[inline(never)]
    fn lookup(
        &self,
        old: &[Record<P>],
        changes: &[Record<P>],
        lock: &mut dyn Lock<P>,
    ) -> Result<Lookup<P>, Refused> {
        let stays = |class: u32| self.fates.get(class as usize) == Some(&Fate::Kept);
        let (mut kept, mut added, mut before) = (0usize, 0usize, 0usize);
        for record in old {
            before = before.wrapping_add(record.prefix_count());
            if stays(record.class) {
                kept = kept.wrapping_add(record.prefix_count());
            }
        }
        let each_new = |visit: &mut dyn FnMut(&Record<P>, u32)| {
            for (record, plan) in self.records.iter().zip(self.plans.iter()) {
                if let Some(change) = changes.get(plan.change as usize) {
                    if !stays(record.class) {
                        visit(change, record.class);
                    }
                }
            }
        };
        each_new(&mut |change, _| added = added.wrapping_add(change.prefix_count()));
        if kept.saturating_add(added) > MAX_PREFIXES as usize {
            return Err(TOO_MANY_PREFIXES);
        }
        let mut new = table_of_routes::<P>(added)?;
        let mut places = new.iter_mut();
        each_new(&mut |change, class| {
            let pairs = change.prefixes().zip(&mut places);
            pairs.for_each(|(prefix, place)| *place = Route::new(prefix, class));
        });
        sort(&mut new, |a, b| a.prefix < b.prefix);

        // The old routes go to the end, and are merged forwards from there.
        let mut routes = table_of_routes::<P>(kept.wrapping_add(added))?;
        let mut places = routes.get_mut(added..).unwrap_or_default().iter_mut();
        for batch in 0..before.div_ceil(BATCH) {
            lock.hold(&mut |tree, _| {
                let old = tree.lookup.routes.get(batch.wrapping_mul(BATCH)..);
                let old = old.unwrap_or_default().iter().take(BATCH);
                let pairs = old.filter(|route| stays(route.class)).zip(&mut places);
                pairs.for_each(|(route, place)| *place = *route);
            });
        }
        let (mut from, mut to) = (added, 0usize);
        for route in new.iter() {
            loop {
                let earlier = routes.get(from).filter(|old| old.prefix < route.prefix);
                let (next, is_last) = (*earlier.unwrap_or(route), earlier.is_none());
                if let Some(place) = routes.get_mut(to) {
                    *place = next;
                }
                to = to.wrapping_add(1);
                if is_last {
                    break;
                }
                from = from.wrapping_add(1);
            }
        }
        prefixes::link(&mut routes).map_err(|classes| {
            Refused::SamePrefix(classes.map(|class| {
                let mut records = self.records.iter();
                records.find(|it| it.class == class).map_or(0, |it| it.id)
            }))
        })?;

        let count = prefixes::partition_point(&self.records, |record| record.id < NO_MINOR.into());
        let mut minors = self.records.iter().map(|it| (it.id as u16, it.class));
        let minors = P::table(count, || minors.next().unwrap_or_default())?;
        Ok(Lookup { routes, minors })
    }

    /// Reshapes the classes that differ, level by level, and tells those below them their new
    /// least maximum.
    #[inline(never)]
    fn reshape(&self, lock: &mut dyn Lock<P>) {
        let deepest = self.plans.iter().map(|plan| plan.level).max().unwrap_or(0);
        for level in 1..=deepest {
            let all = self.records.iter().zip(self.plans.iter());
            in_turn(
                lock,
                all.filter(|it| it.1.level == level),
                |tree, it, now| {
                    let (record, plan) = it;
                    let node = tree.nodes.get_mut(record.class)?;
                    if plan.old == NONE {
                        *node = Node::new();
                    }
                    node.path_max = plan.path_max;
                    let parent = self.records.get(plan.parent as usize);
                    let parent = parent.map_or(ROOT, |parent| parent.class);
                    (plan.differs)
                        .then(|| tree.reshape(record.class, parent, &record.shape, now))?
                },
            );
        }
    }

    /// Lets each deleted class send what it still holds from just below the root, no faster than
    /// it could before.
    #[inline(never)]
    fn retire(&self, lock: &mut dyn Lock<P>) {
        let deleted = (0..NONE)
            .zip(self.fates.iter())
            .filter(|it| *it.1 == Fate::Deleted);
        in_turn(lock, deleted, |tree, (class, _), now| {
            let shape = Shape {
                max: tree.nodes.get(class)?.path_max,
                ..Shape::default()
            };
            tree.reshape(class, ROOT, &shape, now)
        });
    }
}

#[inline(never)]
fn table_of_routes<P: Platform>(len: usize) -> Result<P::Table<Route>, NoMemory> {
    P::table(len, Route::default)
}

/// Calls `work` for each item under the lock. The items are found while it is not held.
fn in_turn<P: Platform, T: Copy>(
    lock: &mut dyn Lock<P>,
    items: impl Iterator<Item = T>,
    mut work: impl FnMut(&mut Tree<P>, T, Nanos) -> Option<()>,
) {
    for item in items {
        lock.hold(&mut |tree, now| _ = work(tree, item, now));
    }
}

/// Applies `changes` to the tree and to its catalog, or changes neither. With `replaces`, the
/// classes that they leave out are deleted.
#[inline(never)]
pub(super) fn commit<P: Platform>(
    catalog: &mut Catalog<P>,
    changes: &mut [Record<P>],
    replaces: bool,
    lock: &mut dyn Lock<P>,
) -> Result<(), Refused> {
    sort(changes, |a, b| a.id < b.id);
    let mut room = 0;
    lock.hold(&mut |tree, _| room = tree.nodes.len());
    let mut draft = Draft::new(catalog.records(), changes, replaces, room)?;
    draft.find_parents()?;
    let needed = draft.assign_indices(lock);
    let mut lookup = draft.lookup(catalog.records(), changes, lock)?;
    let mut nodes = Nodes::<P>::extension(room, needed, Node::new)?;
    lock.reserve(draft.records.len())?;

    lock.hold(&mut |tree, _| tree.nodes.grow(&mut nodes));
    draft.reshape(lock);
    lock.hold(&mut |tree, _| {
        core::mem::swap(&mut tree.lookup, &mut lookup);
        tree.selection = None;
    });
    draft.retire(lock);

    let old = catalog.records.as_deref_mut().unwrap_or_default();
    for (record, plan) in draft.records.iter_mut().zip(draft.plans.iter()) {
        let source = changes.get_mut(plan.change as usize);
        if let Some(source) = source.or(old.get_mut(plan.old as usize)) {
            (record.details, record.name_bytes) = (source.details.take(), source.name_bytes);
        }
    }
    catalog.records = Some(draft.records);
    Ok(())
}
