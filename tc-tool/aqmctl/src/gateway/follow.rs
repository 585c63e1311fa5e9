// SPDX-License-Identifier: GPL-2.0

//! `aqmctl apply --follow`: keeps the kernel as the file asks.
//!
//! It restores what has gone, and never overrides what another program has put there: a qdisc of
//! its own, or other options for ours. So it can be drawn into a loop only by one that keeps
//! deleting, and then it backs off.

mod backoff;

use super::config::{self, Interface};
use super::goal::{self, Goal, Wanted};
use super::marks::HANDLES;
use super::owners::Owners;
use super::plan::Plan;
use super::problem::Severity;
use super::recording;
use super::snapshot::Snapshot;
use super::step::Step;
use super::transaction::{execute, lock};
use crate::autorate::{Assignment, RateControl, Target};
use crate::classes::Cache;
use crate::diagnostic::{log, say, UsageError};
use crate::history::{note, Happening, Recorder};
use crate::shaping::{Range, Way};
use crate::{kernel, runtime};
use anyhow::{ensure, Context, Result};
use aqm_netlink::{Events, Link, Netlink};
use backoff::Backoff;
use nix::errno::Errno;
use nix::poll::{ppoll, PollFd, PollFlags};
use nix::sys::resource::{getrlimit, setrlimit, Resource};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

/// The time from a notification to the check. A script's next few commands then come first, and a
/// stream of notifications costs at most five checks a second.
const SETTLE: Duration = Duration::from_millis(200);

/// The time between checks without a notification. The file, a link's speed and tcx programs change
/// without one.
const PATROL: Duration = Duration::from_secs(5);

/// The descriptors that rate control needs for an interface, and a bound on all the others.
const PROBE_SOCKETS: usize = 2;
const OTHER_DESCRIPTORS: usize = 64;

/// What is remembered of a device.
#[derive(Default)]
struct Tended {
    /// What was last applied to it in full.
    applied: Option<[Option<Wanted>; 2]>,
    backoff: Backoff,
}

struct Follower<'a> {
    file: &'a Path,
    interfaces: Vec<Interface>,
    classes: Cache,
    netlink: Netlink,
    devices: BTreeMap<u32, Tended>,
    /// The devices for which the others were last cleared, each with those that have its qdiscs.
    cleared_for: Option<BTreeSet<(u32, [Option<String>; 2])>>,
    /// The last check's complaints, and this one's. Each is logged once, when it appears.
    complaints: [BTreeSet<String>; 2],
    /// Whether this check has changed anything. Another then follows, which sees the result.
    has_acted: bool,
    start: Instant,
    recorder: Recorder,
}

pub fn run(file: &Path) -> Result<()> {
    let mut classes = Cache::default();
    let interfaces = config::reload(file, &mut classes)?;
    reserve_descriptors(&interfaces)?;
    let _presence = runtime::announce_follower();
    let netlink = kernel::connect()?;
    let mut events = Events::open(&netlink)?;
    let hangup = SigSet::from(Signal::SIGHUP);
    let reloads = SignalFd::with_flags(&hangup, SfdFlags::SFD_NONBLOCK)?;
    hangup.thread_block()?;
    let mut follower = Follower {
        file,
        interfaces,
        classes,
        netlink,
        devices: BTreeMap::new(),
        cleared_for: None,
        complaints: Default::default(),
        has_acted: false,
        start: Instant::now(),
        recorder: Recorder::start(),
    };
    let (mut control, mut due, mut is_ready) = (RateControl::default(), Duration::ZERO, false);
    loop {
        if follower.start.elapsed() >= due {
            due = follower.check(&mut control);
            events.follow_neighbours(config::has_macs(&follower.interfaces))?;
            if !std::mem::replace(&mut is_ready, true) {
                sd_notify::notify(false, &[sd_notify::NotifyState::Ready])?;
            }
        }
        let wake = control.run(&mut follower.netlink, follower.start).min(due);

        let sources = events.descriptors().chain([reloads.as_fd()]);
        let mut sources = Vec::from_iter(sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
        let timeout = wake.saturating_sub(follower.start.elapsed());
        match ppoll(&mut sources, Some(timeout.into()), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
        let is_reload = reloads.read_signal()?.is_some();
        if is_reload {
            follower.devices.clear();
            note("", Happening::Reload, "SIGHUP has the whole file applied");
        }
        if events.take()? || is_reload {
            due = due.min(follower.start.elapsed() + SETTLE);
        }
    }
}

impl Follower<'_> {
    fn complain(&mut self, text: String) {
        let [before, now] = &mut self.complaints;
        if now.insert(text.clone()) && !before.contains(&text) {
            log(text);
        }
    }

    /// Compares the kernel with the file and repairs it. Gives the time of the next check.
    fn check(&mut self, control: &mut RateControl) -> Duration {
        self.complaints = [std::mem::take(&mut self.complaints[1]), BTreeSet::new()];
        let mut interfaces = std::mem::take(&mut self.interfaces);
        let outcome = self.reconcile(&mut interfaces, control);
        self.interfaces = interfaces;
        if let Err(error) = outcome {
            self.complain(format!("Error: {error:#}"));
        }
        self.recorder.report(&self.complaints[1]);
        let now = self.start.elapsed();
        if std::mem::take(&mut self.has_acted) {
            return now + SETTLE;
        }
        let retries = self
            .devices
            .values()
            .filter_map(|device| device.backoff.until(now));
        retries.fold(now + PATROL, Duration::min)
    }

    /// Takes up the file if it is good. Only the devices show that two of its names mean the same one.
    fn reload(&mut self, snapshot: &Snapshot, interfaces: &mut Vec<Interface>) {
        let loaded = config::reload(self.file, &mut self.classes).and_then(|new| {
            goal::resolve(snapshot, &new).with_context(|| self.file.display().to_string())?;
            reserve_descriptors(&new)?;
            Ok(new)
        });
        match loaded {
            Ok(new) => *interfaces = new,
            Err(error) => self.complain(format!(
                "Warning: keeping the last good settings: {error:#}"
            )),
        }
        config::warnings(interfaces).for_each(|warning| self.complain(warning));
    }

    fn reconcile(
        &mut self,
        interfaces: &mut Vec<Interface>,
        control: &mut RateControl,
    ) -> Result<()> {
        let _lock = lock(false);
        let snapshot = Snapshot::take(&mut self.netlink)?;
        self.reload(&snapshot, interfaces);
        let snapshot = snapshot.with_neighbours(&mut self.netlink, interfaces)?;
        let (goals, absent) = goal::resolve(&snapshot, interfaces)?;
        self.recorder.order(recording::orders(&goals, &absent));
        let ports = goals
            .iter()
            .flat_map(|goal| goal.absent_ports.iter().copied());
        for name in absent.iter().map(|interface| &interface.name).chain(ports) {
            self.complain(format!("{name}: not there, so skipped"));
        }
        let (owners, mut later) = (Owners::read(self.file), None);
        let (mut known, mut assignments) = (std::mem::take(&mut self.devices), Vec::new());
        for goal in &goals {
            let index = goal.link.index;
            let mut tended = known.remove(&index).unwrap_or_else(|| {
                goal.indices().for_each(runtime::release);
                Tended::default()
            });
            if goal.indices().any(runtime::is_held) {
                let name = &goal.link.name;
                self.complain(format!(
                    "{name}: taken down by aqmctl, so left until the next apply"
                ));
            } else {
                // An earlier interface's steps may have changed a port that the two share.
                if self.has_acted && goal.lan.is_some() {
                    later = Some(Snapshot::take(&mut self.netlink)?);
                }
                let snapshot = later.as_ref().unwrap_or(&snapshot);
                if let Err(error) = self.tend(snapshot, goal, &owners, &mut tended) {
                    self.complain(format!("Error: {}: {error:#}", goal.link.name));
                }
                assignments.extend(assignment(snapshot, goal));
            }
            self.devices.insert(index, tended);
        }
        for complaint in control.assign(assignments, self.start.elapsed()) {
            self.complain(complaint);
        }

        let present = goals.iter().map(|goal| {
            let devices =
                Way::BOTH.map(|way| goal.interface.direction(way).map(|_| goal.device(way)));
            (goal.link.index, devices)
        });
        let present = Some(BTreeSet::from_iter(present));
        if self.cleared_for != present {
            let snapshot = Snapshot::take(&mut self.netlink)?;
            let mut plan = Plan::new(&snapshot);
            plan.clear_all_but(&goals, &owners);
            self.take(&plan.steps)?;
            owners.claim(&goals);
            self.cleared_for = present;
        }
        Ok(())
    }

    /// Takes and logs the steps. Says whether the kernel had the modules for all of them.
    fn take(&mut self, steps: &[Step]) -> Result<bool> {
        let outcome = execute(&mut self.netlink, steps)?;
        outcome.done.iter().for_each(say);
        self.has_acted |= !outcome.done.is_empty();
        for refusal in &outcome.refusals {
            self.complain(format!("Error: {refusal}"));
        }
        Ok(outcome.refusals.is_empty())
    }

    /// Takes one interface's steps, unless it is time to back off.
    fn tend(
        &mut self,
        snapshot: &Snapshot,
        goal: &Goal,
        owners: &Owners,
        tended: &mut Tended,
    ) -> Result<()> {
        let mut plan = Plan::new(snapshot);
        plan.pursue(goal, owners);
        let Plan {
            mut steps,
            problems,
            ..
        } = plan;
        // A firewall's rules must not wait for the end of a pause.
        let is_urgent = problems.iter().any(|it| it.severity == Severity::Harm);
        for problem in problems {
            let is_error = problem.severity.is_error();
            let label = if is_error { "Error" } else { "Warning" };
            self.complain(format!("{label}: {problem}"));
        }
        let Ok(ways) = &goal.ways else { return Ok(()) };
        if tended.applied.as_ref() == Some(ways) {
            for step in steps.iter().filter(|step| step.is_alteration()) {
                self.complain(format!(
                    "Warning: {}: its qdisc differs from the file, and is left so. \"aqmctl status\" says how.",
                    step.device
                ));
            }
            steps.retain(|step| !step.is_alteration());
        }

        let (now, name) = (self.start.elapsed(), &goal.link.name);
        if steps.is_empty() || is_urgent || tended.backoff.until(now).is_none() {
            let outcome = self.take(&steps);
            let is_whole = matches!(outcome, Ok(true));
            let repair = String::from_iter(steps.iter().map(Step::identity));
            if let Some(pause) = tended.backoff.note(repair, is_whole, now) {
                let reason = if is_whole {
                    "another program keeps undoing this"
                } else {
                    "that failed"
                };
                log(format_args!(
                    "Warning: {name}: {reason}, so the next repair waits {} s.",
                    pause.as_secs()
                ));
            }
            match outcome {
                Ok(_) => {
                    recording::note_steps(goal, tended.applied.as_ref(), &steps);
                    tended.applied = Some(ways.clone());
                    return Ok(());
                }
                Err(error) => self.complain(format!("Error: {error:#}")),
            }
        }
        self.fail_open(snapshot, goal.link)
    }

    /// The snapshot still holds: the steps were not taken, or were rolled back.
    fn fail_open(&mut self, snapshot: &Snapshot, link: &Link) -> Result<()> {
        let mut plan = Plan::new(snapshot);
        plan.fail_open(link);
        self.take(&plan.steps).map(drop)
    }
}

/// Raises the limit on open files to what rate control needs.
fn reserve_descriptors(interfaces: &[Interface]) -> Result<()> {
    let has_range = |it: &Interface| {
        it.upload
            .iter()
            .chain(&it.download)
            .any(|it| it.range.is_some())
    };
    let probed = interfaces
        .iter()
        .filter(|it| has_range(it) || !it.reflectors.is_empty());
    let count = probed.count();
    let needed = (count * PROBE_SOCKETS + OTHER_DESCRIPTORS) as libc::rlim_t;
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    ensure!(
        needed <= hard,
        UsageError(format!(
            "{count} interfaces with reflectors need {needed} open files, and the limit is {hard}. \
             Raise it with \"ulimit -Hn\", or with LimitNOFILE in the unit."
        ))
    );
    Ok(setrlimit(Resource::RLIMIT_NOFILE, soft.max(needed), hard)?)
}

/// The directions with a qdisc of ours that have a range, or a fixed rate and reflectors to watch it by.
fn assignment(snapshot: &Snapshot, goal: &Goal) -> Option<Assignment> {
    let ways = goal.ways.as_ref().ok()?;
    let devices = Way::BOTH.map(|way| snapshot.named(&goal.device(way)));
    let targets = Way::BOTH.map(|way| {
        let (wanted, device) = (ways[way as usize].as_ref()?, devices[way as usize]?);
        let fixed = (wanted.shaper.rate()).filter(|_| !goal.interface.reflectors.is_empty());
        let range = (wanted.range).or(fixed.map(|max| Range { min: max, max }))?;
        let root = snapshot.tree(device).root.as_ref();
        let root = root.filter(|root| HANDLES.contains(&root.handle))?;
        Some(Target {
            device: device.index,
            handle: root.handle,
            range,
            allowances: wanted.shaper.allowances(),
        })
    });
    targets.iter().any(Option::is_some).then(|| Assignment {
        device: goal.link.index,
        name: goal.link.name.clone(),
        reflectors: goal.interface.reflectors.clone(),
        targets,
    })
}
