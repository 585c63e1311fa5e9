// SPDX-License-Identifier: GPL-2.0

//! Rate control: keeps `bandwidth` at the rate of a link that changes, as LTE and Starlink do.
//!
//! Probes to reflectors beyond the link show a queue in the modem, and the qdiscs' counters show
//! how fast the link then is. The decisions (`decider` and what it uses) are a pure function
//! of time and samples. This file gives them qdiscs, and `probing` sockets.

mod controller;
mod decider;
mod delay;
mod memory;
mod meter;
#[cfg(test)]
mod model;
mod plateau;
mod probing;
mod report;
#[cfg(test)]
mod tests;

pub use controller::State;
pub use report::{Report, Reports};

use crate::probe::{Topology, Wan};
use crate::shaping::{Allowances, Range, Shaper, Way};
use crate::{kinds, runtime};
use anyhow::Result;
use aqm_core::uapi::shared::{ARRIVED_BYTES, DRAINED_BYTES};
use aqm_netlink::{Handle, Netlink, Qdisc, Verb};
use aqm_tc::Statistics;
use controller::Reading;
use decider::Decider;
use memory::Memory;
use probing::Probing;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

const HELD_PAUSE: Duration = Duration::from_millis(200);

/// A qdisc whose rate is controlled. In a range of one rate, it is only watched.
#[derive(Clone, Copy, PartialEq)]
pub struct Target {
    pub device: u32,
    pub handle: Handle,
    pub range: Range,
    /// As the file has them.
    pub allowances: Option<Allowances>,
}

/// An interface with at least one such qdisc.
#[derive(Clone, PartialEq)]
pub struct Assignment {
    pub device: u32,
    pub name: String,
    /// Without any, they are looked for.
    pub reflectors: Vec<IpAddr>,
    /// Upload and download.
    pub targets: [Option<Target>; 2],
}

struct Controlled {
    assignment: Assignment,
    probing: Probing,
    decider: Decider,
    memory: Memory,
    due: Duration,
}

/// The routes as they were last read, and when. All interfaces share that reading.
#[derive(Default)]
struct Routes(Option<(Topology, Instant)>);

impl Routes {
    const FRESH: Duration = Duration::from_secs(4);

    fn wan(&mut self, device: u32) -> Result<Wan> {
        let reading = match self.0.take().filter(|(_, at)| at.elapsed() < Self::FRESH) {
            Some(reading) => reading,
            None => (Topology::read(&mut Netlink::open()?)?, Instant::now()),
        };
        self.0.insert(reading).0.wan(device)
    }
}

#[derive(Default)]
pub struct RateControl {
    routes: Routes,
    interfaces: BTreeMap<u32, Controlled>,
    published: report::Publisher,
}

impl RateControl {
    /// Takes the interfaces to control. One whose assignment is the same carries on, and any other
    /// starts from the rates last found, or else its qdiscs'. Gives what there is to complain of.
    pub fn assign(&mut self, assignments: Vec<Assignment>, now: Duration) -> Vec<String> {
        let (mut old, mut complaints) = (std::mem::take(&mut self.interfaces), Vec::new());
        self.routes = Routes::default();
        for assignment in assignments {
            let (device, name) = (assignment.device, assignment.name.clone());
            let kept = old
                .remove(&device)
                .filter(|old| old.assignment == assignment);
            match kept.map_or_else(|| Controlled::new(assignment, &mut self.routes, now), Ok) {
                Ok(controlled) => drop(self.interfaces.insert(device, controlled)),
                Err(error) => complaints.push(format!(
                    "Error: {name}: cannot probe, so the rates are held: {error:#}."
                )),
            }
        }
        complaints
    }

    /// Does what is due, and gives the time since `start` at which more will be.
    pub fn run(&mut self, netlink: &mut Netlink, start: Instant) -> Duration {
        let mut has_run = false;
        for controlled in self.interfaces.values_mut() {
            if start.elapsed() >= controlled.due {
                controlled.step(netlink, &mut self.routes, start);
                has_run = true;
            }
        }
        if has_run {
            let reports = self
                .interfaces
                .values()
                .flat_map(|it| it.reports(start.elapsed()));
            self.published.publish(reports.collect(), start.elapsed());
        }
        let dues = self.interfaces.values().map(|controlled| controlled.due);
        dues.min().unwrap_or(Duration::MAX)
    }
}

impl Controlled {
    fn new(assignment: Assignment, routes: &mut Routes, now: Duration) -> Result<Self> {
        let wan = routes.wan(assignment.device)?;
        let memory = Memory::new(&wan.layer);
        let probing = Probing::start(wan, &assignment.reflectors, now)?;
        let ranges = assignment.targets.map(|target| Some(target?.range));
        for (target, rate) in assignment.targets.into_iter().zip(memory.recall(ranges)) {
            if let Some((target, rate)) = target.zip(rate) {
                let mut netlink = Netlink::open()?;
                let qdisc = netlink.qdisc(target.device, target.handle)?;
                set_rate(&mut netlink, &qdisc, rate)?;
            }
        }
        Ok(Self {
            decider: Decider::new(ranges, probing.may_stamp(), now.as_secs_f64()),
            assignment,
            probing,
            memory,
            due: now,
        })
    }

    fn step(&mut self, netlink: &mut Netlink, routes: &mut Routes, start: Instant) {
        // `setup` lifts the rates to measure the link.
        if runtime::is_held(self.assignment.device) {
            self.due = start.elapsed() + HELD_PAUSE;
            return;
        }
        // A qdisc that has gone is the follower's to restore.
        let qdiscs = (self.assignment.targets)
            .map(|target| target.and_then(|it| netlink.qdisc(it.device, it.handle).ok()));
        let now = start.elapsed();
        if self
            .probing
            .renew(|| routes.wan(self.assignment.device), now)
        {
            (self.decider).replace_reflectors(self.probing.may_stamp(), now.as_secs_f64());
        }
        for reply in self.probing.prober.replies(start) {
            self.decider.reflectors.receive(reply);
        }
        let readings = Way::BOTH.map(|way| reading(qdiscs[way as usize].as_ref()?, way));
        let decision = self.decider.decide(now.as_secs_f64(), readings);
        for (way, qdisc) in qdiscs.iter().enumerate() {
            let Some(qdisc) = qdisc else { continue };
            if let Some(rate) = decision.rates[way] {
                let _ = set_rate(netlink, qdisc, rate);
            }
            let target = self.assignment.targets[way].filter(|it| it.range.min < it.range.max);
            if let Some(usual) = target.and_then(|it| it.allowances) {
                let _ = set_allowances(netlink, qdisc, usual, decision.are_strict[way]);
            }
        }
        for probe in decision.probes {
            self.probing.prober.send(probe, start);
        }
        self.due = now + Duration::from_secs_f64(decision.pause);
        self.probing.note(self.decider.reflectors.alive());
        let found = Way::BOTH.map(|way| {
            let range = self.assignment.targets[way as usize]?.range;
            Some((range, readings[way as usize]?.rate as u64))
        });
        self.memory.keep(found, now);
    }

    fn reports(&self, now: Duration) -> impl Iterator<Item = (u32, Report)> + '_ {
        Way::BOTH.into_iter().filter_map(move |way| {
            let target = self.assignment.targets[way as usize]?;
            let controller = self.decider.controller(way)?;
            let report = Report {
                state: match controller.state {
                    State::Blind if self.probing.is_starting() => State::Holding,
                    state => state,
                },
                delay: (controller.queue * 1e6) as u64,
                reflectors: self.decider.reflectors.alive().map(u64::from).sum(),
                cuts: controller.cuts,
                min: target.range.min,
                max: target.range.max,
                fault: controller.fault(now.as_secs_f64()),
            };
            Some((target.device, report))
        })
    }
}

fn change(netlink: &mut Netlink, qdisc: &Qdisc, options: Vec<u8>) -> aqm_netlink::Result<()> {
    let change = Qdisc {
        options,
        parent: Handle::NONE,
        ..qdisc.clone()
    };
    netlink.modify_qdisc(Verb::Change, &change)
}

/// Changes a qdisc's rate, and nothing else.
pub fn set_rate(netlink: &mut Netlink, qdisc: &Qdisc, rate: u64) -> aqm_netlink::Result<()> {
    change(netlink, qdisc, Shaper::rate_attribute(&qdisc.kind, rate))
}

/// Takes the `usual` allowances away, or gives them back. Any others are somebody else's, and stand.
fn set_allowances(
    netlink: &mut Netlink,
    qdisc: &Qdisc,
    usual: Allowances,
    is_strict: bool,
) -> aqm_netlink::Result<()> {
    let (old, new) = match is_strict {
        true => (usual, Allowances::NONE),
        false => (Allowances::NONE, usual),
    };
    match old != new && Shaper::found(qdisc).allowances() == Some(old) {
        true => change(netlink, qdisc, new.attributes()),
        false => Ok(()),
    }
}

/// Downloads have crossed the link when they arrive, and uploads cross it when they leave.
fn reading(qdisc: &Qdisc, way: Way) -> Option<Reading> {
    let counters = &qdisc.counters;
    let own = kinds::find(&qdisc.kind).map(|kind| Statistics::decode(kind, &counters.app));
    let stat = [&DRAINED_BYTES, &ARRIVED_BYTES][way as usize];
    Some(Reading {
        rate: Shaper::found(qdisc).rate()? as f64,
        // `cake`, where it stands in, counts only what it sends.
        bytes: own
            .and_then(|own| own.get(stat))
            .unwrap_or(counters.sent_bytes),
    })
}
