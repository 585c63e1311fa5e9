// SPDX-License-Identifier: GPL-2.0

//! `aqmctl status`: is each link shaped as the file asks, and if not, why?

use super::config::{self, Interface};
use super::goal::{self, Goal};
use super::marks::ifb_name;
use super::plan::Plan;
use super::problem::{Problem, Severity};
use super::snapshot::Snapshot;
use super::step::{Action, Step};
use super::CONFIGURATION;
use crate::autorate::{Reports, State};
use crate::diagnostic::say;
use crate::kernel;
use crate::shaping::{Shaper, Way};
use anyhow::{ensure, Result};
use aqm_core::uapi::shared::L4S;
use aqm_netlink::{attribute::find, Netlink, Qdisc};
use serde_json::json;
use std::path::PathBuf;
use std::time::Duration;

/// How long the traffic is watched.
const WATCH: Duration = Duration::from_secs(1);

/// Fewer bytes than a few pings say nothing: they may be on their way at either end of the watch.
const MIN_BYTES: u64 = 400;

const REAPPLY: &str = "Run \"aqmctl apply\", or \"systemctl reload-or-restart aqmctl\".";
const RELOAD: &str = "Reload the module: aqmctl down && rmmod sch_aqm && aqmctl apply";

#[derive(clap::Args)]
pub struct Status {
    /// The configuration
    #[arg(default_value = CONFIGURATION, value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
}

/// What was found of one direction that the file shapes, or that should be unshaped and is not.
pub struct Finding {
    pub interface: String,
    pub way: Way,
    /// The interface's index, and the qdisc at the root of this direction.
    place: Option<(u32, Qdisc)>,
    /// Whether the traffic went through that qdisc, if there was any.
    passes: Option<bool>,
    problems: Vec<Problem>,
}

impl Finding {
    pub fn is_shaped(&self) -> bool {
        self.problems.iter().all(|it| it.severity == Severity::Note)
    }

    fn add(&mut self, severity: Severity, cause: impl Into<String>, remedy: impl Into<String>) {
        let problem = Problem::new(
            &self.interface,
            self.way,
            severity,
            cause.into(),
            remedy.into(),
        );
        self.problems.push(problem);
    }

    fn qdisc(&self) -> Option<String> {
        self.place
            .as_ref()
            .map(|(_, qdisc)| Shaper::found(qdisc).to_string())
    }

    /// The bytes that the interface has carried this way, and those that the qdisc has handled.
    fn counts(&self, netlink: &mut Netlink) -> Option<[u64; 2]> {
        let (interface, qdisc) = self.place.as_ref()?;
        let traffic = netlink.traffic(*interface).ok()?;
        let counters = netlink.qdisc_counters(qdisc.device, qdisc.handle).ok()?;
        Some(match self.way {
            Way::Upload => [traffic.sent, counters.sent_bytes],
            // A dropped packet has passed through too. Its size is not known, so take a jumbo frame's.
            Way::Download => {
                let unsent = u64::from(counters.backlog) + u64::from(counters.drops) * 9000;
                [traffic.received, counters.sent_bytes + unsent]
            }
        })
    }

    fn text(&self) -> String {
        let verdict = match (self.is_shaped(), self.passes) {
            (false, _) => "NOT as the file asks",
            (true, Some(_)) => "shaped, and packets pass through",
            (true, None) => "shaped, and idle",
        };
        let mut text = format!("{} {}: {verdict}", self.interface, self.way.name());
        text.extend(self.qdisc().map(|qdisc| format!("\n  qdisc:  {qdisc}")));
        for Problem {
            severity,
            cause,
            remedy,
            ..
        } in &self.problems
        {
            text += &match severity {
                Severity::Note => format!("\n  note:   {cause}. {remedy}"),
                _ => format!("\n  cause:  {cause}.\n  remedy: {remedy}"),
            };
        }
        text
    }

    fn json(&self) -> serde_json::Value {
        let list = |are_notes: bool| {
            let chosen = self
                .problems
                .iter()
                .filter(|it| (it.severity == Severity::Note) == are_notes);
            Vec::from_iter(chosen.map(|it| json!({ "cause": it.cause, "remedy": it.remedy })))
        };
        json!({
            "interface": self.interface,
            "direction": self.way.name(),
            "shaped": self.is_shaped(),
            "qdisc": self.qdisc(),
            "packets_pass": self.passes,
            "problems": list(false),
            "notes": list(true),
        })
    }
}

impl Status {
    pub fn run(&self, json: bool) -> Result<()> {
        let interfaces = config::load(&self.file)?;
        config::warn(&interfaces);
        let findings = inspect(&interfaces)?;
        let faults = findings
            .iter()
            .filter(|finding| !finding.is_shaped())
            .count();
        if json {
            let directions = Vec::from_iter(findings.iter().map(Finding::json));
            say(json!({ "shaped": faults == 0, "directions": directions }));
        } else {
            findings.iter().for_each(|finding| say(finding.text()));
        }
        ensure!(
            faults == 0,
            "{faults} of {} directions are not shaped as the file asks.",
            findings.len()
        );
        Ok(())
    }
}

/// Compares the kernel with the file, and watches the traffic for a second.
pub fn inspect(interfaces: &[Interface]) -> Result<Vec<Finding>> {
    let mut netlink = kernel::connect()?;
    let (snapshot, reports) = (Snapshot::take(&mut netlink)?, Reports::read());
    let (goals, absent) = goal::resolve(&snapshot, interfaces)?;
    let mut findings = Vec::new();
    let is_away = |goal: &&Goal| goal.interface.optional && (!goal.link.up || goal.ways.is_err());
    for goal in goals.iter().filter(|goal| !is_away(goal)) {
        findings.extend(compare(&mut netlink, &snapshot, &reports, goal)?);
    }
    for interface in absent.into_iter().filter(|it| !it.optional) {
        for way in Way::BOTH
            .into_iter()
            .filter(|&way| interface.direction(way).is_some())
        {
            let mut finding = blank(&interface.name, way);
            let remedy = "Plug it in, or give a name that \"ip link\" lists.";
            finding.add(Severity::Fault, "there is no such device", remedy);
            findings.push(finding);
        }
    }
    watch(&mut netlink, &mut findings);
    Ok(findings)
}

fn blank(interface: &str, way: Way) -> Finding {
    let interface = interface.to_owned();
    Finding {
        interface,
        way,
        place: None,
        passes: None,
        problems: Vec::new(),
    }
}

fn compare(
    netlink: &mut Netlink,
    snapshot: &Snapshot,
    reports: &Reports,
    goal: &Goal,
) -> Result<Vec<Finding>> {
    let mut plan = Plan::new(netlink, snapshot);
    plan.pursue(goal)?;
    let (link, mut findings) = (goal.link, Vec::new());
    let devices = [Some(link), snapshot.named(&ifb_name(&link.name))];
    for (way, device) in Way::BOTH.into_iter().zip(devices) {
        let mut finding = blank(&link.name, way);
        let direction = goal.interface.direction(way);
        // An interface that is not ready has neither direction shaped.
        let is_own = |it: &&Problem| it.way == way || (goal.ways.is_err() && direction.is_some());
        finding
            .problems
            .extend(plan.problems.iter().filter(is_own).cloned());
        let is_upload =
            |step: &Step| step.device == link.name && matches!(step.action, Action::Shape { .. });
        let root = device.and_then(|device| snapshot.tree(device).root.clone());
        // The first step that is missing is the cause of the later ones.
        if let Some(step) = plan
            .steps
            .iter()
            .find(|step| is_upload(step) == (way == Way::Upload))
        {
            let (cause, remedy) = explain(step, root.as_ref());
            finding.add(Severity::Fault, cause, remedy);
        }
        let Some(direction) = direction else {
            findings.extend(Some(finding).filter(|finding| !finding.is_shaped()));
            continue;
        };
        finding.place = root.map(|root| (link.index, root));
        if !link.up {
            let remedy = format!("Run: ip link set {} up", link.name);
            finding.add(Severity::Fault, "the interface is down", remedy);
        }
        if way == Way::Download && snapshot.nftables.is_none() {
            finding.add(
                Severity::Note,
                "nftables and tcx programs were not checked",
                "That takes root.",
            );
        }
        if let Some((_, root)) = finding.place.as_ref().filter(|_| direction.range.is_some()) {
            match reports.of(root).map(|report| report.state) {
                None => finding.add(
                    Severity::Fault,
                    "nothing controls its rate",
                    "Run \"aqmctl apply --follow\", or \"systemctl restart aqmctl\".",
                ),
                Some(State::Blind) => finding.add(
                    Severity::Fault,
                    "no reflector answers, so its rate is held",
                    "Check the log, the reflectors, and that the firewall lets their ICMP replies in.",
                ),
                Some(_) => {}
            }
        }
        findings.push(finding);
    }
    Ok(findings)
}

/// What is wrong, given the step that would put it right and the direction's root qdisc.
fn explain(Step { device, action }: &Step, root: Option<&Qdisc>) -> (String, &'static str) {
    let cause = match action {
        Action::Shape {
            old: Some(old),
            new: Some(new),
        } => {
            let (old, new) = (&old.shaper, &new.shaper);
            if new.as_cake().as_ref() == Some(old) {
                let remedy =
                    "\"aqmctl doctor\" says why the module was missing. Then run \"aqmctl apply\".";
                return (format!("cake stands in for {}", new.kind), remedy);
            }
            // A module dumps every option that it knows, and `l4s` came with the `_mq` kinds.
            let is_older = root.is_some_and(|root| find(&root.options, L4S.attr).is_none());
            if is_older && *old == new.clone().without_multiqueue().without_l4s() {
                let cause =
                    format!("the loaded sch_aqm is older than aqmctl, and cannot do \"{new}\"");
                return (cause, RELOAD);
            }
            format!("{device} has \"{old}\", and the file asks for \"{new}\"")
        }
        Action::Shape { old: None, .. } => format!("{device} has no root qdisc of ours"),
        Action::AddIfb(_) => format!("the ifb device {device} is missing"),
        Action::RaiseIfb(ifb) => format!("the ifb device {device} is not up with MTU {}", ifb.mtu),
        Action::AddHook(_) | Action::AddRedirect(_) => {
            "the redirect to the ifb device is missing".into()
        }
        Action::DeleteRedirect(redirect) if redirect.ifb.is_none() => {
            "the ifb device is gone, and the redirect to it drops every packet".into()
        }
        _ => format!("{device} still has shaping that must go"),
    };
    (cause, REAPPLY)
}

/// Sees whether what each interface carries passes through its qdisc. That settles the doubts.
fn watch(netlink: &mut Netlink, findings: &mut [Finding]) {
    let before = Vec::from_iter(findings.iter().map(|finding| finding.counts(netlink)));
    if before.iter().any(Option::is_some) {
        std::thread::sleep(WATCH);
    }
    for (finding, before) in findings.iter_mut().zip(before) {
        let Some((before, after)) = before.zip(finding.counts(netlink)) else {
            continue;
        };
        let [carried, handled] = [0, 1].map(|index| after[index].saturating_sub(before[index]));
        finding.passes = (carried >= MIN_BYTES).then_some(handled >= carried / 2);
        match finding.passes {
            Some(true) => (finding.problems.iter_mut())
                .filter(|it| it.severity == Severity::Doubt)
                .for_each(|it| (it.severity, it.remedy) = (Severity::Note, "It lets this traffic pass.".into())),
            Some(false) if finding.is_shaped() => finding.add(
                Severity::Fault,
                format!("the interface carried {carried} bytes in a second, and the qdisc saw {handled}"),
                "Look for hardware offload, an XDP program, or an earlier filter in \"tc -s filter show\".",
            ),
            _ => {}
        }
    }
}
