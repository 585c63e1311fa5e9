// SPDX-License-Identifier: GPL-2.0

//! Every kind below every parent: the books of each level balance, whatever is dropped or split.

use crate::bench::{frame, Arrival};
use crate::cases::prelude::*;
use std::fmt;

inventory::submit!(File(|suite| {
    for parent in PARENTS {
        // The subset has every parent, each with some kind.
        let family = cross(kinds_and_flows(), &[parent]);
        suite
            .each(Debug, every_level_balances, family)
            .cost(4)
            .sample(1);
    }
    suite
        .each(Debug, hfsc_goes_on_when_its_last_packet_is_dropped, kinds())
        .cost(3)
        .sample(1);
}));

/// A qdisc `2:` with one class, `2:1`, that gets every packet.
#[derive(Clone, Copy)]
struct Parent {
    /// Its kind and options, or nothing if the subject is the root.
    words: &'static str,
    /// The options of that class, if it must be added.
    class: Option<&'static str>,
}

const fn parent(words: &'static str, class: Option<&'static str>) -> Parent {
    Parent { words, class }
}

const PARENTS: [Parent; 10] = [
    parent("htb", Some("htb rate 100mbit quantum 1514")),
    parent("hfsc", Some("hfsc sc rate 100mbit")),
    parent("drr", Some("drr")),
    parent("qfq", Some("qfq maxpkt 4096")),
    parent("ets bands 2", None),
    parent("prio", None),
    parent("tbf rate 100mbit burst 4096 limit 1", None),
    parent("netem limit 10000 duplicate 100%", None),
    parent("mq", None),
    parent("", None),
];

impl fmt::Display for Parent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.words.split_whitespace().next().unwrap_or("root"))
    }
}

const PAYLOAD: usize = 200;

/// A tree whose link can be stopped, so that a backlog forms however slowly the guest runs. The
/// gate is a `tbf` at the root, which also peeks, or else the subject's own shaper.
struct Tree {
    bench: Bench,
    subject: Subject,
    parent: String,
}

impl Tree {
    fn new(subject: Subject, parent: Parent) -> Result<Self> {
        let name = parent.to_string();
        let bench = Bench::bare(if name == "mq" { "numtxqueues 2" } else { "" })?;
        let mut tree = Self {
            bench,
            subject,
            parent: name,
        };
        let near = &mut tree.bench.near;
        let mut place = "parent 2:1";
        match tree.parent.as_str() {
            "root" => place = "root",
            "mq" => {
                near.tc("qdisc add root handle 2: mq")?;
                near.tc("qdisc add clsact")?;
                near.tc("filter add egress matchall action skbedit queue_mapping 0")?;
            }
            name => {
                near.tc(&Self::gate("add", "1gbit"))?;
                near.tc(&format!("qdisc add parent 1:1 handle 2: {}", parent.words))?;
                if let Some(class) = parent.class {
                    near.tc(&format!("class add parent 2: classid 2:1 {class}"))?;
                }
                if !["tbf", "netem"].contains(&name) {
                    near.tc("filter add parent 2: matchall classid 2:1")?;
                }
            }
        }
        // On so fast a link the law drops nothing, until a round gives it a `qref`.
        near.tc(&format!(
            "qdisc add {place} handle 10: {subject} target 10s capacity 1gbit"
        ))?;
        Ok(tree)
    }

    fn gate(verb: &str, rate: &str) -> String {
        format!("qdisc {verb} root handle 1: tbf rate {rate} burst 1600 limit 1")
    }

    fn change(&mut self, words: &str) -> Result<()> {
        self.bench
            .near
            .change(&format!("{} {words}", self.subject.kind.name))
    }

    fn set_open(&mut self, open: bool) -> Result<()> {
        if ["root", "mq"].contains(&self.parent.as_str()) {
            // With so much overhead, a packet takes half a second.
            return self.change(if open {
                "unlimited"
            } else {
                "bandwidth 8kbit overhead 256"
            });
        }
        self.bench
            .near
            .tc(&Self::gate("change", if open { "1gbit" } else { "8bit" }))
            .map(drop)
    }

    /// Overloads the queue under the options `hold`, applies `shrink`, and lets it drain.
    fn round(&mut self, segments: usize, hold: &str, shrink: &str) -> Result<()> {
        self.change(hold)?;
        self.set_open(false)?;
        let before = self.bench.near.subject()?;
        let frame = Frame {
            protocol: frame::TCP,
            payload: PAYLOAD,
            ..Frame::udp(100).times(segments)
        };
        let mut offered = 0;
        let mut offer = |bench: &Bench, port: u16, count| {
            offered += count as usize;
            // In `redtail`, both queues take part.
            bench.source.set_priority(BULK - u32::from(port % 2))?;
            bench.source.burst(frame.to_port(port), count)
        };
        // One long flow, and then others for which it must make way.
        [(2, 24), (1, 3), (3, 2), (4, 2)]
            .into_iter()
            .try_for_each(|(port, count)| offer(&self.bench, port, count))?;
        let full = self.bench.near.subject()?;
        self.change(shrink)?;
        let shrunk = self.bench.near.subject()?.counters.qlen;
        // netem keeps the backlog to itself, and hands its child one packet at a time.
        if self.parent != "netem" {
            ensure!(
                full.counters.drops > before.counters.drops,
                "the queue did not overflow"
            );
            ensure!(full.counters.qlen > 3, "it held {}", full.counters.qlen);
            ensure!(shrunk <= 3, "after `{shrink}` it holds {shrunk}");
        }
        offer(&self.bench, 5, 2)?;
        self.set_open(true)?;
        // tbf looks at its new rate only when a packet comes.
        offer(&self.bench, 6, 1)?;

        self.bench.near.drain()?;
        let after = self.bench.near.subject()?;
        ensure!(
            after.stat(&shared::MEMORY_USED) == 0,
            "an empty queue is charged for memory"
        );
        let drops = (after.counters.drops - before.counters.drops) as usize;
        let dropped = drops
            * if hold.contains("no-split-gso") {
                segments
            } else {
                1
            };
        let offered = offered * segments * if self.parent == "netem" { 2 } else { 1 };
        let worth = |arrival: &Arrival| arrival.bytes.len() / PAYLOAD;
        let came: usize = self
            .bench
            .collect(offered.saturating_sub(dropped), worth)?
            .iter()
            .map(worth)
            .sum();
        ensure!(
            came + dropped == offered,
            "of {offered} segments, {came} came and {dropped} were dropped"
        );
        Ok(())
    }
}

fn every_level_balances(&With(subject, parent): &With<Parent>) -> Result<()> {
    let mut tree = Tree::new(subject, parent)?;
    for (segments, hold, shrink) in [
        (1, "limit 12", "limit 1"),
        (4, "limit 12 split-gso", "limit 3"),
        (4, "limit 12 no-split-gso", "memlimit 4096 limit 3"),
        (
            4,
            "limit 200 memlimit auto qref 2 ceiling 1 split-gso",
            "limit 2 flows 3",
        ),
    ] {
        let round = tree.round(segments, hold, shrink);
        round.with_context(|| format!("with {segments} segments, `{hold}` and `{shrink}`"))?;
    }
    // The parent must also forget a child that is taken away with its backlog.
    tree.change("limit 20")?;
    tree.set_open(false)?;
    tree.bench.source.burst(Frame::udp(500), 10)?;
    let place = if tree.parent == "root" {
        "root"
    } else {
        "parent 2:1"
    };
    tree.bench
        .near
        .tc(&format!("qdisc replace {place} handle 11: {subject}"))?;
    if !["root", "mq"].contains(&tree.parent.as_str()) {
        tree.set_open(true)?;
        tree.bench.source.send(Frame::udp(100))?;
    }
    tree.bench.carries_traffic()
}

fn hfsc_goes_on_when_its_last_packet_is_dropped(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    let class = |verb, rate| {
        format!("class {verb} parent 1: classid 1:1 hfsc sc rate {rate} ul rate {rate}")
    };
    bench.near.tc("qdisc add root handle 1: hfsc default 1")?;
    bench.near.tc(&class("add", "40kbit"))?;
    bench.near.tc(&format!(
        "qdisc add parent 1:1 handle 10: {subject} target 10s"
    ))?;
    for words in ["limit 1", "memlimit 4096", "limit 1 split-gso"] {
        bench
            .near
            .change(&format!("{subject} limit auto memlimit auto"))?;
        // hfsc peeks at the head of the queue, and the change then drops that very packet.
        bench.source.burst(Frame::udp(1000), 6)?;
        bench.near.change(&format!("{subject} {words}"))?;
        bench.source.burst(Frame::udp(500).times(3), 2)?;
        bench.carries_traffic().context(words)?;
    }
    expect("drops", bench.near.subject()?.counters.drops.into(), 3.0..)
}
