// SPDX-License-Identifier: GPL-2.0

//! `aqmctl status`: is each link shaped as the file asks, and if not, why?

use super::config::{self, Interface};
use super::goal::{self, Goal};
use super::owners::Owners;
use super::plan::Plan;
use super::problem::{Part, Problem, Severity};
use super::snapshot::Snapshot;
use super::step::{Action, Step};
use super::traffic::{self, Meter, Passage};
use super::CONFIGURATION;
use crate::autorate::{Reports, State};
use crate::classes::{self, label, Listing};
use crate::diagnostic::say;
use crate::shaping::{Shaper, Way};
use crate::{kernel, kinds, runtime};
use anyhow::{ensure, Result};
use aqm_core::uapi::tree::State as ClassState;
use aqm_netlink::{attribute::find, Qdisc};
use serde_json::json;
use std::path::PathBuf;

const REAPPLY: &str = "Run \"aqmctl apply\", or \"systemctl reload-or-restart aqmctl\".";
const START: &str = "Run \"aqmctl apply --follow\", or \"systemctl restart aqmctl\".";
const RELOAD: &str =
    "Reboot, or run \"systemctl stop aqmctl && rmmod sch_aqm && systemctl start aqmctl\".";

/// The classes that are shown for a direction. `top` has more.
const SHOWN_CLASSES: usize = 10;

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
    /// The qdisc at the root of this direction.
    root: Option<Qdisc>,
    /// Its busiest classes, if it is a tree.
    classes: Option<Listing>,
    meter: Option<Meter>,
    /// Whether it is shaped on the ports of a `lan`.
    has_lan: bool,
    /// Whether the traffic went through that qdisc, if there was any.
    passes: Option<bool>,
    problems: Vec<Problem>,
}

impl Finding {
    pub fn is_shaped(&self) -> bool {
        self.problems.iter().all(|it| it.severity == Severity::Note)
    }

    fn add(&mut self, severity: Severity, cause: impl Into<String>, remedy: impl Into<String>) {
        let part = Part::new(&self.interface, self.way);
        self.problems.push(part.problem(severity, cause, remedy));
    }

    fn qdisc(&self) -> Option<String> {
        (self.root.as_ref()).map(|root| Shaper::found(root).to_string())
    }

    /// Traffic settles the doubts, and shows what no look at the hooks can.
    fn weigh(
        &mut self,
        Passage {
            carried,
            handled,
            passes,
        }: Passage,
    ) {
        self.passes = passes;
        match passes {
            Some(true) => (self.problems.iter_mut())
                .filter(|it| it.severity == Severity::Doubt)
                .for_each(|it| (it.severity, it.remedy) = (Severity::Note, "It lets this traffic pass.".into())),
            Some(false) if self.is_shaped() => self.add(
                Severity::Fault,
                format!("the link carried {carried} bytes in a second, and the qdisc saw {handled}"),
                match self.has_lan {
                    true => "Add to lan every port by which downloads leave. What ends on this router, such as a tunnel, is shaped only without lan.",
                    false => "Look for a flowtable, hardware offload, an XDP program, or an earlier filter in \"tc -s filter show\".",
                },
            ),
            _ => {}
        }
    }

    fn text(&self) -> String {
        let verdict = match (self.is_shaped(), self.passes) {
            (false, _) => "NOT as the file asks",
            (true, Some(_)) => "shaped, and packets pass through",
            (true, None) => "shaped, and idle",
        };
        let mut text = format!("{} {}: {verdict}", self.interface, self.way.name());
        text.extend(self.qdisc().map(|qdisc| format!("\n  qdisc:  {qdisc}")));
        if let Some(classes) = &self.classes {
            for member in &classes.members {
                let (class, rate) = (member.class(), member.rate() as f64 * 8e-6);
                let limited = member.is(ClassState::Limited).then_some(", at its max");
                let (name, limited) = (label(class.id, &class.name), limited.unwrap_or_default());
                text += &format!("\n  class:  {name} {rate:.2} Mbit/s{limited}");
            }
            let more = classes.count().saturating_sub(classes.members.len());
            text.extend(
                (more != 0).then(|| format!("\n  class:  {more} others are slower or idle")),
            );
        }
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
        let classes = self.classes.as_ref().map(|classes| {
            let busiest = classes.members.iter().map(|it| {
                let (name, is_limited) = (&it.class().name, it.is(ClassState::Limited));
                json!({ "name": name, "rate": it.rate(), "limited": is_limited })
            });
            json!({ "count": classes.count(), "busiest": Vec::from_iter(busiest) })
        });
        json!({
            "interface": self.interface,
            "direction": self.way.name(),
            "shaped": self.is_shaped(),
            "qdisc": self.qdisc(),
            "classes": classes,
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
        let (mut findings, away) = survey(&interfaces)?;
        let mut netlink = kernel::connect()?;
        for finding in &mut findings {
            if let Some(tree) = finding.root.as_ref().filter(|it| kinds::is_tree(&it.kind)) {
                finding.classes = classes::busiest(&mut netlink, tree, SHOWN_CLASSES)?;
                if finding.classes.is_none() {
                    finding.add(
                        Severity::Note,
                        "its classes were not checked",
                        "That takes root.",
                    );
                }
            }
        }
        let faults = findings
            .iter()
            .filter(|finding| !finding.is_shaped())
            .count();
        if json {
            let directions = Vec::from_iter(findings.iter().map(Finding::json));
            say(json!({ "shaped": faults == 0, "directions": directions, "absent": away }));
        } else {
            findings.iter().for_each(|finding| say(finding.text()));
            (away.iter())
                .for_each(|name| say(format_args!("{name}: absent or down, and optional")));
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
    Ok(survey(interfaces)?.0)
}

/// The findings, and the optional interfaces that have none because they are absent or down.
fn survey(interfaces: &[Interface]) -> Result<(Vec<Finding>, Vec<&str>)> {
    let mut netlink = kernel::connect()?;
    let snapshot = Snapshot::take(&mut netlink)?.with_neighbours(&mut netlink, interfaces)?;
    let reports = Reports::read();
    let (goals, _) = goal::resolve(&snapshot, interfaces)?;
    let (mut goals, mut owners) = (goals.iter().peekable(), None);
    let (mut findings, mut away) = (Vec::new(), Vec::new());
    for interface in interfaces {
        let goal = goals.next_if(|goal| goal.interface.name == interface.name);
        if interface.optional && goal.is_none_or(|goal| !goal.link.up || goal.ways.is_err()) {
            away.push(interface.name.as_str());
        } else if let Some(goal) = goal {
            let mut plan = Plan::inspection(&snapshot);
            plan.pursue(
                goal,
                owners.get_or_insert_with(|| Owners::read(&interface.file)),
            );
            let compared = Way::BOTH.map(|way| compare(&snapshot, &reports, goal, &plan, way));
            findings.extend(compared.into_iter().flatten());
        } else {
            let is_shaped = |way: &Way| interface.direction(*way).is_some();
            for way in Way::BOTH.into_iter().filter(is_shaped) {
                let mut finding = blank(&interface.name, way);
                let remedy =
                    "Plug it in, give a name that \"ip link\" lists, or write \"optional = true\".";
                finding.add(Severity::Fault, "there is no such device", remedy);
                findings.push(finding);
            }
        }
    }
    let meters = Vec::from_iter(findings.iter().map(|finding| finding.meter.as_ref()));
    let passages = traffic::watch(&mut netlink, &meters);
    for (finding, passage) in findings.iter_mut().zip(passages) {
        passage.into_iter().for_each(|it| finding.weigh(it));
    }
    Ok((findings, away))
}

fn blank(interface: &str, way: Way) -> Finding {
    let interface = interface.to_owned();
    Finding {
        interface,
        way,
        root: None,
        classes: None,
        meter: None,
        has_lan: false,
        passes: None,
        problems: Vec::new(),
    }
}

/// Nothing for a direction that is unshaped, as the file asks.
fn compare(
    snapshot: &Snapshot,
    reports: &Reports,
    goal: &Goal,
    plan: &Plan,
    way: Way,
) -> Option<Finding> {
    let (link, direction) = (goal.link, goal.interface.direction(way));
    let mut finding = blank(&link.name, way);
    // An interface that is not ready has neither direction shaped.
    let is_own = |it: &&Problem| it.part.way == way || (goal.ways.is_err() && direction.is_some());
    (finding.problems).extend(plan.problems.iter().filter(is_own).cloned());
    let device = snapshot.named(&goal.device(way));
    let root = device.and_then(|device| snapshot.tree(device).root.as_ref());
    // The first step that is missing is the cause of the later ones.
    let steps = plan.steps.iter().filter(|step| step.part.way == way);
    let step = steps.min_by_key(|step| matches!(step.action, Action::Load { .. }));
    if finding
        .problems
        .iter()
        .any(|it| it.severity == Severity::Harm)
    {
        if step.is_some() {
            finding.add(
                Severity::Fault,
                "the shaping must go until that is settled",
                REAPPLY,
            );
        }
    } else if let Some(step) = step {
        let (cause, remedy) = explain(step, root);
        finding.add(Severity::Fault, cause, remedy);
    }
    let Some(direction) = direction else {
        return Some(finding).filter(|finding| !finding.is_shaped());
    };
    finding.has_lan = way == Way::Download && goal.lan.is_some();
    finding.root = root.cloned();
    finding.meter = root.map(|it| Meter::new(snapshot, link, way, it.clone(), finding.has_lan));
    if !link.up {
        let remedy = format!("Run: ip link set {} up", link.name);
        finding.add(Severity::Fault, "the interface is down", remedy);
    }
    if goal.interface.classes.has_macs() && !runtime::has_follower() {
        let cause = "nothing follows the neighbour table, so a device's new address stays outside its class";
        finding.add(Severity::Note, cause, START);
    }
    if way == Way::Download {
        for port in &goal.absent_ports {
            let remedy = "Give a name that \"ip link\" lists.";
            finding.add(
                Severity::Fault,
                format!("its lan has no device {port}"),
                remedy,
            );
        }
        if finding.is_shaped() && root.is_some_and(|root| Shaper::found(root).rate().is_none()) {
            let remedy = "Give download a rate, or a range.";
            finding.add(
                Severity::Fault,
                "it has no rate, so nothing is limited",
                remedy,
            );
        }
        if !snapshot.sees_nftables {
            let cause = "nftables and tcx programs were not checked";
            finding.add(Severity::Note, cause, "That takes root.");
        }
    }
    if let Some(root) = root.filter(|_| direction.range.is_some()) {
        match reports.of(root).map(|report| report.state) {
            None => finding.add(Severity::Fault, "nothing controls its rate", START),
            Some(State::Blind) => finding.add(
                Severity::Fault,
                "no reflector answers, so its rate is held",
                "Check the log, the reflectors, and that the firewall lets their ICMP replies in.",
            ),
            Some(_) => {}
        }
    }
    if let Some((cause, remedy)) = root.and_then(|root| Some(reports.of(root)?.fault?.explain())) {
        finding.add(Severity::Fault, cause, remedy);
    }
    Some(finding)
}

/// What is wrong, given the step that would put it right and the direction's root qdisc.
fn explain(
    Step {
        part,
        device,
        action,
    }: &Step,
    root: Option<&Qdisc>,
) -> (String, &'static str) {
    let cause = match action {
        Action::Shape {
            old: Some(old),
            new: Some(new),
        } => {
            let (old, new) = (&old.shaper, &new.shaper);
            if new.plain().as_cake().as_ref() == Some(old) {
                let remedy =
                    "\"aqmctl doctor\" says why the module was missing. Then run \"aqmctl apply\".";
                return (format!("cake stands in for {}", new.kind), remedy);
            }
            // A module dumps every option that it knows.
            let is_known = |attr| root.is_some_and(|root| find(&root.options, attr).is_some());
            let mut options = kinds::find(&old.kind)
                .into_iter()
                .flat_map(|kind| kind.options());
            let is_older = options.any(|opt| !is_known(opt.attr));
            if is_older && old.plain() == new.plain().keeping(is_known) {
                let cause =
                    format!("the loaded sch_aqm is older than aqmctl, and cannot do \"{new}\"");
                return (cause, RELOAD);
            }
            format!("{device} has \"{old}\", and the file asks for \"{new}\"")
        }
        Action::Shape { old: None, .. } => format!("{device} has no root qdisc of ours"),
        Action::Load { .. } => format!("the classes on {device} are not those of the file"),
        Action::AddIfb(_) => format!("the ifb device {device} is missing"),
        Action::RaiseIfb(ifb) => format!("the ifb device {device} is not up with MTU {}", ifb.mtu),
        Action::AddHook(_) | Action::AddRedirect(_) => {
            format!("the redirect to the ifb device is missing on {device}")
        }
        Action::DeleteRedirect(redirect) if redirect.ifb.is_none() => {
            "the ifb device is gone, and the redirect to it drops every packet".into()
        }
        Action::DeleteRedirect(_) => {
            format!("{device} has a redirect that the file does not ask for")
        }
        _ => format!(
            "{} is still shaped this way, but the file no longer asks for that",
            part.interface
        ),
    };
    (cause, REAPPLY)
}
