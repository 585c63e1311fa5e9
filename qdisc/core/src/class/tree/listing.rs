// SPDX-License-Identifier: GPL-2.0

//! The classes as a dump lists them. Each call is short, as it is made under the lock.

use super::catalog::{self, find, Catalog, Record, Refused, PREFIX_BYTES};
use super::edits::Lock;
use super::{Tree, ROOT};
use crate::math::units::Nanos;
use crate::platform::Platform;
use crate::uapi::stat::{ClassStats, Sink};
use crate::uapi::tree::*;

/// The most messages of one class.
const PARTS: u32 = (MAX_CLASS_PREFIXES / PREFIXES_IN_A_MESSAGE) as u32;

/// The most idle classes that one call passes over.
const MAX_SKIPPED: usize = 1024;

/// What one thread's next dump is narrowed to.
#[derive(Clone, Copy)]
pub(super) struct Selection {
    thread: u64,
    /// The class at the end of the path, or 0; or `None` for the classes that are not idle.
    id: Option<u32>,
}

impl Selection {
    pub(super) fn new<P: Platform>(
        attr: u16,
        payload: &[u8],
        thread: u64,
        catalog: &Catalog<P>,
        lock: &mut dyn Lock<P>,
    ) -> Result<Self, Refused> {
        let record = match attr {
            SELECT_ID => catalog.get(catalog::id(payload)?),
            SELECT_ADDRESS => {
                let (address, mut found) = (catalog::prefix(payload)?.address(), None);
                let address = [(address >> 64) as u64, address as u64];
                lock.hold(&mut |tree, _| found = tree.class_of_address(address));
                let class = found.map_or(ROOT, |(class, _)| class);
                catalog.records().iter().find(|it| it.class == class)
            }
            _ => return Ok(Self { thread, id: None }),
        };
        let id = Some(record.map_or(0, |record| record.id));
        Ok(Self { thread, id })
    }
}

/// The number of a message in a dump. Those that a dump leaves out are numbered too, so it can be
/// resumed at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u32);

impl Position {
    /// That of the root.
    pub const ROOT: Self = Self(0);
    /// The first after all classes.
    pub const END: Self = Self::of(MAX_CLASSES as usize);

    const fn of(record: usize) -> Self {
        Self((record as u32).wrapping_add(1).wrapping_mul(PARTS))
    }

    /// The record, which for the root is none that exists, and the part of it.
    fn split(self) -> (usize, usize) {
        let record = ((self.0 / PARTS) as usize).wrapping_sub(1);
        (record, (self.0 % PARTS) as usize)
    }
}

/// What a dump does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// It lists this message.
    List(Position),
    /// It asks again from here.
    Resume(Position),
    /// It has listed all classes.
    End {
        /// Whether the tiers and the hosts follow.
        has_hosts: bool,
    },
}

impl<P: Platform> Tree<P> {
    fn selection_of(&self, thread: u64) -> Option<Option<u32>> {
        let selection = self.selection.filter(|it| it.thread == thread)?;
        Some(selection.id)
    }

    #[inline(never)]
    fn record_at(&self, position: Position) -> Option<&Record<P>> {
        self.catalog.records().get(position.split().0)
    }

    /// The position of the class with this id.
    pub fn position_of(&self, id: u32) -> Option<Position> {
        find(self.catalog.records(), id).map(Position::of)
    }

    /// The ids of the class at a position and of its parent, unless it is the root.
    pub fn ids_at(&self, position: Position) -> Option<[u32; 2]> {
        self.record_at(position).map(|it| [it.id, it.parent])
    }

    /// The first message from `from` on in a dump that `thread` makes.
    pub fn step(&self, from: Position, thread: u64, now: Nanos) -> Step {
        let (records, (first, part)) = (self.catalog.records(), from.split());
        let prefixes = self.record_at(from).map_or(0, Record::prefix_count);
        if from == Position::ROOT
            || (part != 0 && part.wrapping_mul(PREFIXES_IN_A_MESSAGE) < prefixes)
        {
            return Step::List(from);
        }
        let first = first.wrapping_add((part != 0).into());
        let selection = self.selection_of(thread);
        if let Some(Some(id)) = selection {
            let path = core::iter::successors(find(records, id), |&below| {
                find(records, records.get(below)?.parent)
            });
            let next = path.filter(|&record| record >= first).min();
            return next.map_or(Step::End { has_hosts: false }, |record| {
                Step::List(Position::of(record))
            });
        }
        let end = first.saturating_add(MAX_SKIPPED);
        for index in first..end {
            let Some(record) = records.get(index) else {
                return Step::End { has_hosts: true };
            };
            let is_idle = |node: &super::Node<P>| node.meter.state(now) == State::Idle;
            if selection.is_none() || !self.nodes.get(record.class).is_some_and(is_idle) {
                return Step::List(Position::of(index));
            }
        }
        Step::Resume(Position::of(end))
    }

    /// Notes that a thread's dump is complete.
    pub fn end_dump(&mut self, thread: u64) {
        self.selection.take_if(|it| it.thread == thread);
    }

    /// Gives the attributes of a message's `TCA_OPTIONS`: numbers, and bytes that are encoded.
    #[inline(never)]
    pub fn describe(
        &self,
        position: Position,
        thread: u64,
        number: &mut dyn FnMut(u16, Option<u64>),
    ) -> [&[u8]; 2] {
        let Some(record) = self.record_at(position) else {
            number(ID, Some(0));
            number(LOAD, Some(self.catalog.number));
            if let Some(id) = self.selection_of(thread) {
                number(SELECTED, Some(id.unwrap_or(0).into()));
            }
            return [&[], &[]];
        };
        number(ID, Some(record.id.into()));
        let ((name, prefixes), part) = (record.details(), position.split().1);
        let mut parts = prefixes.chunks(PREFIXES_IN_A_MESSAGE * PREFIX_BYTES);
        let prefixes = parts.nth(part).unwrap_or_default();
        if part != 0 {
            number(CONTINUED, None);
            return [&[], prefixes];
        }
        for (attr, value) in [
            (PARENT, record.parent.into()),
            (MIN.attr, record.shape.min.0),
            (MAX.attr, record.shape.max.0),
            (WEIGHT.attr, record.shape.weight),
        ] {
            if value != 0 {
                number(attr, Some(value));
            }
        }
        [name, prefixes]
    }

    /// Reports the statistics of a message, if it has any, and gives its class and that class's
    /// counters.
    pub(crate) fn report(
        &self,
        position: Position,
        now: Nanos,
        out: Sink<'_>,
    ) -> Option<(u32, ClassStats)> {
        if position == Position::ROOT {
            out(&CLASSES, self.catalog.records().len() as u64);
        }
        let class = self.record_at(position).map_or(ROOT, |record| record.class);
        let node = self.nodes.get(class).filter(|_| position.split().1 == 0)?;
        Some((class, node.meter.report(now, out)))
    }
}
