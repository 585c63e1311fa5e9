// SPDX-License-Identifier: GPL-2.0

//! The qdisc under test below each of Linux's classful qdiscs, on a link that a test can stop.

use super::{subject::Subject, Bench};
use anyhow::{bail, Result};
use std::{fmt, thread, time::Duration};

/// What limits the link, so that a backlog forms however slowly the guest runs.
#[derive(Clone, Copy, PartialEq)]
enum Gate {
    /// A `tbf` above the parent, which also peeks.
    Tbf,
    /// The subject's own shaper.
    Shaper,
    /// `taprio`'s schedule: it must be the root, and its children cannot shape.
    Schedule,
}

/// How a parent sends every packet to its class `2:1`.
#[derive(Clone, Copy, PartialEq)]
enum Steering {
    OnlyClass,
    Filter,
    TxQueue,
}

/// A qdisc `2:`, or none if the subject is the root.
#[derive(Clone, Copy)]
pub struct Parent {
    pub kind: &'static str,
    options: &'static str,
    /// The options of the class `2:1`, if it must be added.
    class: Option<&'static str>,
    steering: Steering,
    gate: Gate,
}

const fn parent(kind: &'static str, options: &'static str, steering: Steering) -> Parent {
    Parent {
        kind,
        options,
        class: None,
        steering,
        gate: Gate::Tbf,
    }
}

impl Parent {
    const fn class(mut self, options: &'static str) -> Self {
        self.class = Some(options);
        self
    }

    const fn gate(self, gate: Gate) -> Self {
        Self { gate, ..self }
    }

    /// Whether the backlog forms in the child. `netem` hands over one packet at a time.
    pub fn fills_its_child(&self) -> bool {
        self.kind != "netem"
    }

    /// Whether a [`Speed::Slow`] link spaces the child's dequeues evenly.
    pub fn paces_its_child(&self) -> bool {
        self.fills_its_child() && self.gate != Gate::Schedule
    }

    /// How many copies of each packet reach the child.
    pub fn copies(&self) -> usize {
        if self.kind == "netem" {
            2
        } else {
            1
        }
    }
}

impl fmt::Display for Parent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.gate, self.steering) {
            (Gate::Shaper, Steering::Filter) => write!(f, "{} with bandwidth", self.kind),
            _ => f.write_str(self.kind),
        }
    }
}

const ONE_CLASS: &str = "num_tc 1 map 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 queues 1@0";
const ALWAYS_OPEN: &str = "base-time 0 sched-entry S 01 20000000 clockid CLOCK_TAI";
/// `taprio` drops a frame that fits no window. This one is long enough for 2500 bytes at a veth's
/// 10 Gbit/s, but is over before its timer has run.
const NEVER_OPEN: &str =
    "base-time 0 sched-entry S 01 2000 sched-entry S 00 20000000 clockid CLOCK_TAI";

/// The thresholds of `red` and `sfb` lie beyond any backlog here, so that only the child drops.
pub const PARENTS: [Parent; 18] = {
    use Steering::{Filter, OnlyClass, TxQueue};
    [
        parent("htb", "", Filter).class("rate 100mbit quantum 1514"),
        parent("hfsc", "", Filter).class("sc rate 100mbit"),
        parent("drr", "", Filter).class(""),
        parent("qfq", "", Filter).class("maxpkt 4096"),
        parent("ets", "bands 2", Filter),
        parent("prio", "", Filter),
        parent("multiq", "", TxQueue),
        parent("tbf", "rate 100mbit burst 4096 limit 1", OnlyClass),
        parent("netem", "limit 10000 duplicate 100%", OnlyClass),
        parent(
            "red",
            "limit 9000000 min 4000000 max 8000000 avpkt 4000 burst 1200 bandwidth 100mbit",
            OnlyClass,
        ),
        parent("sfb", "limit 60000 max 60000 target 60000", OnlyClass),
        parent(
            "cbs",
            "idleslope 5000000 sendslope -5000000 hicredit 9000 locredit -9000",
            OnlyClass,
        ),
        parent("prio", "", Filter).gate(Gate::Shaper),
        parent("htb", "", Filter)
            .class("rate 100mbit quantum 1514")
            .gate(Gate::Shaper),
        parent("mq", "", TxQueue).gate(Gate::Shaper),
        parent("mqprio", "hw 0", TxQueue).gate(Gate::Shaper),
        parent("taprio", ALWAYS_OPEN, TxQueue).gate(Gate::Schedule),
        parent("root", "", OnlyClass).gate(Gate::Shaper),
    ]
};

#[derive(Clone, Copy)]
pub enum Speed {
    Stopped,
    /// 200 kbit/s: 60 ms for a full frame. `taprio` has no such speed, and is at full speed.
    Slow,
    Full,
}

/// The subject as `10:`, below a parent.
pub struct Tree {
    pub bench: Bench,
    pub subject: Subject,
    pub parent: Parent,
}

impl Tree {
    pub fn new(subject: Subject, parent: Parent) -> Result<Self> {
        let multiqueue = parent.steering == Steering::TxQueue;
        let mut bench = Bench::bare(if multiqueue { "numtxqueues 2" } else { "" })?;
        let (near, Parent { kind, options, .. }) = (&mut bench.near, parent);
        match (kind, parent.gate) {
            ("root", _) => String::new(),
            ("mqprio" | "taprio", _) => near.tc(&format!(
                "qdisc add root handle 2: {kind} {ONE_CLASS} {options}"
            ))?,
            (_, Gate::Tbf) => {
                near.tc(&tbf("add", "1gbit"))?;
                near.tc(&format!("qdisc add parent 1:1 handle 2: {kind} {options}"))?
            }
            _ => near.tc(&format!("qdisc add root handle 2: {kind} {options}"))?,
        };
        if let Some(class) = parent.class {
            near.tc(&format!("class add parent 2: classid 2:1 {kind} {class}"))?;
        }
        if parent.steering == Steering::Filter {
            near.tc("filter add parent 2: matchall classid 2:1")?;
        }
        if multiqueue {
            near.tc("qdisc add clsact")?;
            near.tc("filter add egress matchall action skbedit queue_mapping 0")?;
        }
        let mut tree = Self {
            bench,
            subject,
            parent,
        };
        // With so fast a link and so long a target, the AQM drops nothing until a test tells it to.
        tree.attach("add", "10:", "target 10s capacity 1gbit")?;
        Ok(tree)
    }

    fn attach(&mut self, verb: &str, handle: &str, options: &str) -> Result<()> {
        let place = if self.parent.kind == "root" {
            "root"
        } else {
            "parent 2:1"
        };
        let line = format!(
            "qdisc {verb} {place} handle {handle} {} {options}",
            self.subject
        );
        self.bench.near.tc(&line).map(drop)
    }

    /// Puts a new `11:` in the subject's place, and the link at full speed.
    pub fn replace_subject(&mut self) -> Result<()> {
        self.attach("replace", "11:", "")?;
        if self.parent.gate == Gate::Shaper {
            return Ok(());
        }
        self.set_speed(Speed::Full)
    }

    /// Changes the subject's options.
    pub fn change(&mut self, options: &str) -> Result<()> {
        let kind = self.subject.kind.name;
        self.bench.near.change(&format!("{kind} {options}"))
    }

    /// A `tbf` notices its new rate only when the next packet comes.
    pub fn set_speed(&mut self, speed: Speed) -> Result<()> {
        let rate = match (self.parent.gate, speed) {
            // With so much overhead, a packet takes half a second.
            (Gate::Shaper, Speed::Stopped) => return self.change("bandwidth 8kbit overhead 256"),
            (Gate::Shaper, Speed::Slow) => return self.change("bandwidth 200kbit"),
            (Gate::Shaper, Speed::Full) => return self.change("unlimited"),
            (Gate::Schedule, Speed::Stopped) => return self.set_schedule(NEVER_OPEN),
            (Gate::Schedule, _) => return self.set_schedule(ALWAYS_OPEN),
            (Gate::Tbf, Speed::Stopped) => "8bit",
            (Gate::Tbf, Speed::Slow) => "200kbit",
            (Gate::Tbf, Speed::Full) => "1gbit",
        };
        self.bench.near.tc(&tbf("change", rate)).map(drop)
    }

    /// Waits until the new schedule runs. Until then `tc` shows it beside the old one.
    fn set_schedule(&mut self, schedule: &str) -> Result<()> {
        let near = &mut self.bench.near;
        near.tc(&format!("qdisc change root handle 2: taprio {schedule}"))?;
        for _ in 0..100 {
            thread::sleep(Duration::from_millis(50));
            let shown = near.namespace.run("tc qdisc show dev near root")?;
            if shown.matches("base-time").count() == 1 {
                return Ok(());
            }
        }
        bail!("taprio's new schedule does not start")
    }
}

fn tbf(verb: &str, rate: &str) -> String {
    format!("qdisc {verb} root handle 1: tbf rate {rate} burst 1600 limit 1")
}
