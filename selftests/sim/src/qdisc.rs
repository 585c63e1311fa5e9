// SPDX-License-Identifier: GPL-2.0

//! A qdisc of any kind behind one type.

use crate::platform::{Frame, World};
use aqm_core::aqm::discipline::{AqmOf, Discipline};
use aqm_core::aqm::manager::QueueManager;
use aqm_core::platform::DropReason;
use aqm_core::qdisc::{self, Backlog, Change, Dequeued};
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::{DiffServ, FlowMode, DIFFSERV, FLOW_MODE};
use aqm_core::uapi::stat::{ClassStats, Stat};
use aqm_core::{aqm::laws as kinds, with_kinds};
use std::collections::BTreeMap;
use std::slice::from_ref;

/// What a link needs of its queue.
pub trait Queue {
    /// Queues a frame, or drops it into the world.
    fn enqueue(&mut self, frame: Frame, world: &mut World) -> Result<(), DropReason>;
    /// The next frame.
    fn dequeue(&mut self, world: &mut World) -> Option<Frame>;
    /// What is queued.
    fn held(&self) -> Backlog;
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
    /// Every class by its minor number: its counters, and its statistics by their keys.
    fn classes(&self, _world: &World) -> BTreeMap<u16, (ClassStats, BTreeMap<&'static str, u64>)> {
        BTreeMap::new()
    }
}

impl<A: QueueManager> Queue for qdisc::Qdisc<World, A> {
    fn enqueue(&mut self, frame: Frame, world: &mut World) -> Result<(), DropReason> {
        let overrides = frame.overrides;
        Self::enqueue(self, frame, overrides, world)
    }

    fn dequeue(&mut self, world: &mut World) -> Option<Frame> {
        match Self::dequeue(self, world) {
            Dequeued::Packet(frame) => return Some(frame),
            Dequeued::NotBefore(time) => world.wake = Some(time),
            Dequeued::Empty => {}
        }
        None
    }

    fn held(&self) -> Backlog {
        Self::backlog(self)
    }
}

impl<A: QueueManager> Qdisc for qdisc::Qdisc<World, A> {
    fn settings(&self) -> &Settings {
        Self::settings(self)
    }

    fn change(&mut self, settings: Settings, world: &mut World) {
        let mut change = Change::new(Self::settings(self), &settings, [self.room(); 2])
            .expect("the host has memory");
        Self::change(self, &mut change, world);
        while self.shrink(world) {}
    }

    fn reset(&mut self) -> Vec<Frame> {
        let mut frames = Vec::new();
        Self::reset(self, |frame| frames.push(frame));
        frames
    }

    fn stats(&self, world: &mut World) -> BTreeMap<&'static str, u64> {
        let mut stats = BTreeMap::new();
        self.report(world.now, &mut |stat: &Stat, value| {
            assert!(
                stats.insert(stat.key, value).is_none(),
                "{} is reported twice",
                stat.key
            );
        });
        stats
    }

    fn classes(&self, world: &World) -> BTreeMap<u16, (ClassStats, BTreeMap<&'static str, u64>)> {
        let minors = std::iter::successors(Some(0), |&minor| {
            Self::class_after_in(&mut from_ref(self), minor, world.now)
        });
        let class = |minor| {
            let mut stats = BTreeMap::new();
            let counters = Self::class_in(
                &mut from_ref(self),
                minor,
                world.now,
                &mut |stat: &Stat, value| {
                    stats.insert(stat.key, value);
                },
            );
            (minor, (counters.expect("a listed class is there"), stats))
        };
        minors.skip(1).map(class).collect()
    }
}

/// A qdisc of kind `D`.
pub fn of<D: Discipline>(settings: Settings, world: &mut World) -> Box<dyn Qdisc> {
    qdisc::Qdisc::<World, AqmOf<World, D>>::new(Box::new(settings), world)
        .expect("the host has memory")
}

macro_rules! any_of {
    ($($kinds:tt)*) => {
        aqm_core::any_aqm!(World, $($kinds)*);
    };
}

with_kinds!(any_of);

/// A qdisc of the kind of `settings`, which is one of `sch_aqm`'s, as the module makes it.
pub fn new(settings: Settings, world: &mut World) -> Box<dyn Qdisc> {
    qdisc::Qdisc::<World, AnyAqm>::new(Box::new(settings), world).expect("the host has memory")
}

/// A kind with one queue, whatever its defaults. `flows` or a flow mode then gives it more.
pub fn single_queue(kind: &'static Kind) -> Settings {
    let request = [
        (FLOW_MODE.attr, Some(FlowMode::Blind as u64)),
        (DIFFSERV.attr, Some(DiffServ::BestEffort as u64)),
    ];
    Settings::new(kind)
        .with(request)
        .expect("every kind can have one queue")
}
