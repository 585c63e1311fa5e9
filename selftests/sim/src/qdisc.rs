// SPDX-License-Identifier: GPL-2.0

//! A qdisc of any kind behind one type.

use crate::platform::{Frame, World};
use aqm_core::aqm::{Aqm, Change, Held};
use aqm_core::platform::DropReason;
use aqm_core::queue::Discipline;
use aqm_core::settings::Settings;
use aqm_core::stat::Stat;
use aqm_core::{laws, with_kinds};
use std::collections::BTreeMap;

/// What a link needs of its queue.
pub trait Queue {
    /// Queues a frame, or drops it into the world.
    fn enqueue(&mut self, frame: Frame, world: &mut World) -> Result<(), DropReason>;
    /// The next frame.
    fn dequeue(&mut self, world: &mut World) -> Option<Frame>;
    /// What is queued.
    fn held(&self) -> Held;
}

/// What `tc` can do besides.
pub trait Qdisc: Queue {
    /// The options in force.
    fn settings(&self) -> &Settings;
    /// Takes other options, and applies their limits.
    fn change(&mut self, settings: Settings, world: &mut World);
    /// Gives up every frame.
    fn reset(&mut self) -> Vec<Frame>;
    /// Every statistic, by its key.
    fn stats(&self, world: &mut World) -> BTreeMap<&'static str, u64>;
}

impl<D: Discipline> Queue for Aqm<World, D> {
    fn enqueue(&mut self, frame: Frame, world: &mut World) -> Result<(), DropReason> {
        Aqm::enqueue(self, frame, None, world)
    }

    fn dequeue(&mut self, world: &mut World) -> Option<Frame> {
        Aqm::dequeue(self, world)
    }

    fn held(&self) -> Held {
        Aqm::held(self)
    }
}

impl<D: Discipline> Qdisc for Aqm<World, D> {
    fn settings(&self) -> &Settings {
        Aqm::settings(self)
    }

    fn change(&mut self, settings: Settings, world: &mut World) {
        let mut change = Change::new(Aqm::settings(self), settings).expect("the host has memory");
        Aqm::change(self, &mut change, world);
        self.shrink(world);
    }

    fn reset(&mut self) -> Vec<Frame> {
        let mut frames = Vec::new();
        Aqm::reset(self, |frame| frames.push(frame));
        frames
    }

    fn stats(&self, world: &mut World) -> BTreeMap<&'static str, u64> {
        let mut stats = BTreeMap::new();
        self.report(world, &mut |stat: &Stat, value| {
            assert!(
                stats.insert(stat.key, value).is_none(),
                "{} is reported twice",
                stat.key
            );
        });
        stats
    }
}

/// A qdisc of kind `D`.
pub fn of<D: Discipline>(settings: Settings, world: &mut World) -> Box<dyn Qdisc> {
    Box::new(Aqm::<World, D>::new(settings, world).expect("the host has memory"))
}

macro_rules! constructor {
    ($($file:ident::$type:ident,)*) => {
        /// A qdisc of the kind of `settings`, which is one of `sch_aqm`'s.
        pub fn new(settings: Settings, world: &mut World) -> Box<dyn Qdisc> {
            match settings.kind().name {
                $(stringify!($file) => of::<laws::$file::$type>(settings, world),)*
                other => panic!("{other} is no kind of sch_aqm"),
            }
        }
    };
}

with_kinds!(constructor);
