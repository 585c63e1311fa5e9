// SPDX-License-Identifier: GPL-2.0

//! The network's qdiscs: delay on the way back, and each link's rate, pauses and queue.

use super::Network;
use crate::scenario::{Pause, Rate, LINK_RATE};
use anyhow::Result;
use aqm_bench::HANDLE;
use std::collections::BTreeSet;

/// A software `taprio` with the handle `2:`, all of whose traffic is in one class.
fn gate(device: &str, Pause { open, shut }: Pause) -> String {
    let (open, shut) = ((open.0 * 1e9).round(), (shut.0 * 1e9).round());
    format!(
        "qdisc add dev {device} root handle 2: taprio num_tc 1 map 0 queues 1@0 base-time 0 \
         sched-entry S 01 {open} sched-entry S 00 {shut} clockid CLOCK_TAI"
    )
}

impl Network {
    pub(super) fn add_qdiscs(&self) -> Result<()> {
        let delayed = self.paths.iter().filter(|path| path.rtt_us() > 0);
        let netems = BTreeSet::from_iter(delayed.map(|path| {
            let (device, us) = (path.return_device(), path.rtt_us());
            format!("qdisc add dev {device} root netem delay {us}us limit 1000000")
        }));
        self.receiver.batch("tc", &Vec::from_iter(netems))?;
        for (index, link) in self.layout.links.iter().enumerate() {
            if let Some((rate, _)) = link.shaped {
                let (router, _) = self.attach_point(index);
                router.batch("tc", &self.shaping(index, rate, true))?;
            }
        }
        Ok(())
    }

    /// The `tc` lines that set up a link at `rate`, or change it to that.
    pub(crate) fn shaping(&self, index: usize, rate: Rate, first_time: bool) -> Vec<String> {
        let link = &self.layout.links[index];
        let Some((_, qdisc)) = &link.shaped else {
            return Vec::new();
        };
        let ((_, device), burst) = (self.attach_point(index), self.layout.packet_size);
        let verb = if first_time { "add" } else { "change" };
        let (mut lines, mut parent) = (Vec::new(), "root");
        if let Some(pause) = link.options.pause {
            lines.extend(first_time.then(|| gate(device, pause)));
            parent = "parent 2:1";
        }
        if !qdisc.shapes() {
            lines.extend(
                first_time
                    .then(|| format!("qdisc add dev {device} {parent} handle 1: htb default 1")),
            );
            lines.push(format!(
                "class {verb} dev {device} parent 1: classid 1:1 htb rate {rate} burst {burst} cburst {burst} quantum {burst}"
            ));
            parent = "parent 1:1";
        }
        if first_time || qdisc.words.contains(LINK_RATE) {
            let words = qdisc.words.replace(LINK_RATE, &rate.to_string());
            lines.push(format!(
                "qdisc {verb} dev {device} {parent} handle {HANDLE} {words}"
            ));
        }
        lines
    }
}
