// SPDX-License-Identifier: GPL-2.0

//! The tree of classes.

mod edits;
mod qdisc;
mod shares;

use aqm_core::class::tree::{Edit, Lock, Position, Refused, Step, Tree};
use aqm_core::math::units::Nanos;
use aqm_core::platform::{NoMemory, Platform};
use aqm_core::uapi::attribute;
use aqm_sim::platform::{Frame, Frames};
use aqm_tc::tree::{Class, Listed, Select};
use std::cell::Cell;

const THREAD: u64 = 1;

thread_local!(static ALLOCATIONS_LEFT: Cell<usize> = const { Cell::new(usize::MAX) });

/// A platform whose memory runs out when a test says so.
struct Scarce;

impl Platform for Scarce {
    type Packet = Frame;
    type List = Frames;
    type Table<T> = Vec<T>;

    type Box<T> = Box<T>;

    fn boxed<T>(make: impl FnOnce() -> T) -> Result<Box<T>, NoMemory> {
        Ok(Box::new(make()))
    }

    fn table<T>(len: usize, entry: impl FnMut() -> T) -> Result<Vec<T>, NoMemory> {
        ALLOCATIONS_LEFT.set(ALLOCATIONS_LEFT.get().checked_sub(1).ok_or(NoMemory)?);
        Ok(std::iter::repeat_with(entry).take(len).collect())
    }
}

/// The class that sends next, or when one may.
fn next(tree: &mut Tree<Scarce>, now: Nanos) -> Result<u32, Option<Nanos>> {
    tree.poll(now).map(|()| tree.choose(now).unwrap())
}

/// A tree without a qdisc.
struct Bench {
    tree: Tree<Scarce>,
    now: Nanos,
}

impl Lock<Scarce> for Bench {
    fn hold(&mut self, work: &mut dyn FnMut(&mut Tree<Scarce>, Nanos)) {
        let left = ALLOCATIONS_LEFT.get();
        work(&mut self.tree, self.now);
        assert_eq!(ALLOCATIONS_LEFT.get(), left, "allocated under the lock");
    }

    fn reserve(&mut self, _classes: usize) -> Result<(), NoMemory> {
        Scarce::table(0, || ()).map(drop)
    }
}

impl Bench {
    fn new() -> Self {
        Self {
            tree: Tree::new().unwrap(),
            now: Nanos::millis(1000),
        }
    }

    fn request(&mut self, attributes: &[u8]) -> Result<(), Refused> {
        let thread = THREAD;
        Edit::Root { attributes, thread }.apply(self)
    }

    fn load(&mut self, classes: &[Class], deleted: Option<&[u32]>) -> Result<(), Refused> {
        let parts = aqm_tc::tree::load(1, classes, deleted);
        parts.iter().try_for_each(|part| self.request(part))
    }

    fn dump(&mut self) -> Vec<Listed> {
        let (mut listed, mut from) = (Vec::new(), Position::ROOT);
        loop {
            from = match self.tree.step(from, THREAD, self.now) {
                Step::Resume(position) => position,
                Step::End { .. } => break,
                Step::List(position) => {
                    let mut bytes = Vec::new();
                    let mut number = |attr, value| bytes.extend(attribute::encode(attr, value));
                    let rest = self.tree.describe(position, THREAD, &mut number);
                    listed.push(Listed::decode(&[bytes, rest.concat()].concat()).unwrap());
                    Position(position.0 + 1)
                }
            };
        }
        self.tree.end_dump(THREAD);
        listed
    }

    /// The classes below the root.
    fn classes(&mut self) -> Vec<Class> {
        let mut classes = Vec::<Class>::new();
        for listed in self.dump().into_iter().skip(1) {
            match classes.last_mut().filter(|_| listed.is_continued) {
                Some(last) => last.prefixes.extend(listed.class.prefixes),
                None => classes.push(listed.class),
            }
        }
        classes
    }

    /// The id that was selected, and those that were listed.
    fn select(&mut self, select: Select) -> (u32, Vec<u32>) {
        self.request(&select.attributes()).unwrap();
        let listed = self.dump();
        let ids = listed[1..].iter().map(|it| it.class.id);
        (listed[0].selected.unwrap(), ids.collect())
    }
}
