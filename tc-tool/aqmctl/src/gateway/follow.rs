// SPDX-License-Identifier: GPL-2.0

//! `aqmctl apply --follow`: keeps the kernel as the file asks.
//!
//! It restores what has gone, and never overrides what another program has put there: a qdisc of
//! its own, or other options for ours. So it can be drawn into a loop only by one that keeps
//! deleting, and then it backs off.

mod backoff;

use super::config::{self, Interface};
use super::goal::{self, Goal, Wanted};
use super::marks::{ifb_name, HANDLES};
use super::plan::Plan;
use super::problem::Severity;
use super::snapshot::Snapshot;
use super::transaction::{execute, lock};
use crate::autorate::{Assignment, RateControl, Target};
use crate::diagnostic::log;
use crate::shaping::Way;
use crate::{kernel, runtime};
use anyhow::{Context, Result};
use aqm_netlink::{Events, Link, Netlink};
use backoff::Backoff;
use nix::errno::Errno;
use nix::poll::{ppoll, PollFd, PollFlags};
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
    netlink: Netlink,
    devices: BTreeMap<u32, Tended>,
    /// The devices for which the others were last cleared.
    cleared_for: Option<BTreeSet<(u32, String)>>,
    /// The last check's complaints, and this one's. Each is logged once, when it appears.
    complaints: [BTreeSet<String>; 2],
    /// Whether this check has changed anything. Another then follows, which sees the result.
    has_acted: bool,
    start: Instant,
}

pub fn run(file: &Path, interfaces: Vec<Interface>) -> Result<()> {
    let netlink = kernel::connect()?;
    let events = Events::open(&netlink)?;
    let hangup = SigSet::from(Signal::SIGHUP);
    let reloads = SignalFd::with_flags(&hangup, SfdFlags::SFD_NONBLOCK)?;
    hangup.thread_block()?;
    let mut follower = Follower {
        file,
        interfaces,
        netlink,
        devices: BTreeMap::new(),
        cleared_for: None,
        complaints: Default::default(),
        has_acted: false,
        start: Instant::now(),
    };
    let (mut control, mut due, mut is_ready) = (RateControl::default(), Duration::ZERO, false);
    loop {
        if follower.start.elapsed() >= due {
            due = follower.check(&mut control);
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
        let loaded = config::load(self.file).and_then(|new| {
            goal::resolve(snapshot, &new).with_context(|| self.file.display().to_string())?;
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
        let (goals, absent) = goal::resolve(&snapshot, interfaces)?;
        for Interface { name, .. } in absent {
            self.complain(format!("{name}: not there, so skipped"));
        }
        let (mut known, mut assignments) = (std::mem::take(&mut self.devices), Vec::new());
        for goal in &goals {
            let index = goal.link.index;
            let mut tended = known.remove(&index).unwrap_or_else(|| {
                runtime::hold(index, false);
                Tended::default()
            });
            if runtime::is_held(index) {
                let name = &goal.link.name;
                self.complain(format!(
                    "{name}: taken down by aqmctl, so left until the next apply"
                ));
            } else {
                if let Err(error) = self.tend(&snapshot, goal, &mut tended) {
                    self.complain(format!("Error: {}: {error:#}", goal.link.name));
                }
                assignments.extend(assignment(&snapshot, goal));
            }
            self.devices.insert(index, tended);
        }
        for complaint in control.assign(assignments, self.start.elapsed()) {
            self.complain(complaint);
        }

        let present = goals
            .iter()
            .map(|goal| (goal.link.index, goal.link.name.clone()));
        let present = Some(BTreeSet::from_iter(present));
        if self.cleared_for != present {
            let mut plan = Plan::new(&mut self.netlink, &snapshot);
            plan.clear_all_but(&goals)?;
            let steps = plan.steps;
            execute(&mut self.netlink, &steps, false)?;
            self.cleared_for = present;
        }
        Ok(())
    }

    /// Takes one interface's steps, unless it is time to back off.
    fn tend(&mut self, snapshot: &Snapshot, goal: &Goal, tended: &mut Tended) -> Result<()> {
        let mut plan = Plan::new(&mut self.netlink, snapshot);
        plan.pursue(goal)?;
        let Plan {
            mut steps,
            problems,
            ..
        } = plan;
        for problem in problems {
            let is_error = matches!(problem.severity, Severity::Conflict | Severity::Refusal);
            let label = if is_error { "Error" } else { "Warning" };
            self.complain(format!("{label}: {problem}"));
        }
        let Ok(ways) = &goal.ways else { return Ok(()) };
        if tended.applied.as_ref() == Some(ways) {
            for step in steps.iter().filter(|step| step.alteration().is_some()) {
                self.complain(format!(
                    "Warning: {}: its qdisc differs from the file, and is left so. \"aqmctl status\" says how.",
                    step.device
                ));
            }
            steps.retain(|step| step.alteration().is_none());
        }

        let (now, name) = (self.start.elapsed(), &goal.link.name);
        if steps.is_empty() || tended.backoff.until(now).is_none() {
            let outcome = execute(&mut self.netlink, &steps, false);
            let repair = String::from_iter(steps.iter().map(ToString::to_string));
            if let Some(pause) = tended.backoff.note(repair, outcome.is_ok(), now) {
                let reason = if outcome.is_ok() {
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
                Ok(count) => {
                    self.has_acted |= count != 0;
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
        let mut plan = Plan::new(&mut self.netlink, snapshot);
        plan.fail_open(link)?;
        let steps = plan.steps;
        execute(&mut self.netlink, &steps, false).map(drop)
    }
}

/// The directions that have a range and a qdisc of ours.
fn assignment(snapshot: &Snapshot, goal: &Goal) -> Option<Assignment> {
    let ways = goal.ways.as_ref().ok()?;
    let devices = [Some(goal.link), snapshot.named(&ifb_name(&goal.link.name))];
    let targets = Way::BOTH.map(|way| {
        let (range, device) = (ways[way as usize].as_ref()?.range?, devices[way as usize]?);
        let root = snapshot.tree(device).root.as_ref();
        let root = root.filter(|root| HANDLES.contains(&root.handle))?;
        Some(Target {
            device: device.index,
            handle: root.handle,
            range,
        })
    });
    targets.iter().any(Option::is_some).then(|| Assignment {
        device: goal.link.index,
        name: goal.link.name.clone(),
        reflectors: goal.interface.reflectors.clone(),
        targets,
    })
}
