// SPDX-License-Identifier: GPL-2.0

//! A device whose qdiscs a test sets with stock `tc` and watches over netlink.

use anyhow::{bail, Context, Result};
use aqm_bench::{Batch, Namespace, TcSocket};
use aqm_netlink::Qdisc;
use serde_json::Value;
use std::{thread, time::Duration};

/// A backlog is stuck after 10 s without moving, which is far longer than a busy host stalls a guest.
const MAX_IDLE_POLLS: u32 = 500;
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Dropping it removes its qdiscs at once, so that the module can unload.
pub struct Device {
    pub name: String,
    pub namespace: Namespace,
    pub netlink: TcSocket,
    tc: Batch,
}

impl Device {
    pub fn open(namespace: &Namespace, name: &str) -> Result<Self> {
        Ok(Self {
            name: name.into(),
            namespace: namespace.try_clone()?,
            netlink: TcSocket::open(namespace, name)?,
            tc: Batch::new(namespace, "tc")?,
        })
    }

    /// Takes a new netlink socket: one that has lost an answer is out of step.
    pub fn reopen(&mut self) -> Result<()> {
        self.netlink = TcSocket::open(&self.namespace, &self.name)?;
        Ok(())
    }

    /// Runs `tc` with the device put in after the verb, as in `class add parent 1: drr`, and gives
    /// its warnings.
    pub fn tc(&mut self, line: &str) -> Result<String> {
        let mut words = Vec::from_iter(line.split(' '));
        words.splice(2..2, ["dev", &self.name]);
        self.tc.run(&words.join(" "))
    }

    /// Makes `words`, a kind and its options, the new root qdisc `10:`.
    pub fn root(&mut self, words: &str) -> Result<()> {
        // There may be none to delete.
        let _ = self.netlink.delete_root();
        self.tc(&format!("qdisc add root handle 10: {words}"))
            .map(drop)
    }

    /// Changes the qdisc `10:`.
    pub fn change(&mut self, words: &str) -> Result<()> {
        self.tc(&format!("qdisc change handle 10: {words}"))
            .map(drop)
    }

    /// The qdisc `10:`.
    pub fn subject(&mut self) -> Result<Qdisc> {
        self.netlink.subject()
    }

    /// What `tc -j -s` shows of the qdisc `10:`.
    pub fn json(&self) -> Result<Value> {
        let text = self
            .namespace
            .run(&format!("tc -j -s qdisc show dev {}", self.name))?;
        let all: Vec<Value> = serde_json::from_str(&text).with_context(|| text.clone())?;
        let found = all.into_iter().find(|qdisc| qdisc["handle"] == "10:");
        found.context("tc shows no qdisc 10:")
    }

    /// Waits until every qdisc and class says that it holds no packet and no byte.
    pub fn drain(&mut self) -> Result<()> {
        let (mut before, mut polls) = (Vec::new(), 0);
        while polls < MAX_IDLE_POLLS {
            let levels = [self.netlink.qdiscs()?, self.netlink.classes()?].concat();
            let now = Vec::from_iter(levels.iter().filter_map(|level| {
                let (packets, bytes) = backlog(level);
                ((packets, bytes) != (0, 0))
                    .then(|| format!("{} {} holds {bytes}b {packets}p", level.kind, level.handle))
            }));
            if now.is_empty() {
                return Ok(());
            }
            polls = if now == before { polls + 1 } else { 0 };
            before = now;
            thread::sleep(POLL_INTERVAL);
        }
        bail!("the queues do not drain: {}", before.join(", "))
    }
}

/// The packets and bytes that a qdisc or class holds. Two of Linux's qdiscs miscount above any child
/// that drops, and only their classes can be trusted.
fn backlog(level: &Qdisc) -> (u32, u32) {
    let is_qdisc = level.handle.0 & 0xffff == 0;
    match level.kind.as_str() {
        // It counts a packet before its child accepts it, and is not told of later drops.
        "taprio" if is_qdisc => (0, 0),
        // It never adds bytes, but those of its child's drops are subtracted.
        "multiq" if is_qdisc => (level.counters.qlen, 0),
        _ => (level.counters.qlen, level.counters.backlog),
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _ = self.netlink.delete_root();
    }
}
