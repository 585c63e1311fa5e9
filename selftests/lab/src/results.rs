// SPDX-License-Identifier: GPL-2.0

//! What runs measure, as it is stored in JSON.

use crate::{Distribution, Run};
use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, fs, path::Path};

pub(crate) const VERSION: u32 = 1;

/// The finished runs of a scenario.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Results {
    /// The format's version.
    pub version: u32,
    /// The scenario's name.
    pub name: String,
    /// Its title.
    pub title: String,
    /// Its description.
    pub description: String,
    /// In the scenario's order.
    pub runs: Vec<RunResult>,
}

/// One run and what it measured.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunResult {
    /// What was run.
    pub run: Run,
    /// The guest's kernel release.
    pub kernel: String,
    /// The longest that the lab was late for an event. Tens of ms mean an overloaded guest.
    pub late_ms: f64,
    /// One for each of the scenario's windows; never empty.
    pub windows: Vec<WindowSummary>,
    /// One for each link.
    pub series: Vec<LinkSeries>,
}

/// A span of a run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WindowSummary {
    /// The window's name.
    pub name: String,
    /// Its start.
    pub from_s: f64,
    /// Its end.
    pub to_s: f64,
    /// One for each link; never empty.
    pub links: Vec<LinkSummary>,
    /// One for each group of traffic.
    pub groups: Vec<GroupSummary>,
    /// Jain's index over all bulk flows that span the window.
    pub jain: Option<f64>,
}

/// A bottleneck during a window.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LinkSummary {
    /// The link's name.
    pub name: String,
    /// The time that the link needed to send the sampled backlog.
    pub delay_ms: Distribution,
    /// Its percentiles 0 to 100.
    pub delay_percentiles_ms: Vec<f32>,
    /// The sampled queue length.
    pub packets: Distribution,
    /// Bits sent over the bits that the link could have sent.
    pub utilisation: f64,
    /// `dropped / (sent + dropped)`.
    pub loss: f64,
    /// Packets sent.
    pub sent: u64,
    /// Packets dropped, early or at the limit.
    pub dropped: u64,
    /// The qdisc's own statistics by their JSON keys, such as `prob`; a class's as `1.backlog`.
    /// A counter grew by `max - min`. What became of each packet is here too: see
    /// [`LinkSummary::sojourn_ms`] and the methods after it.
    pub stats: BTreeMap<String, Distribution>,
}

/// A group of flows during a window.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct GroupSummary {
    /// The group's name.
    pub name: String,
    /// Payload delivered, in bit/s.
    pub goodput_bps: f64,
    /// The same for each bulk flow that spans the window.
    pub flow_goodput_bps: Vec<f64>,
    /// Jain's index of those.
    pub jain: Option<f64>,
    /// Data packets sent; not counted for iperf3.
    pub sent: u64,
    /// The share of them that did not arrive.
    pub loss: f64,
    /// The share that were TCP's retransmissions.
    pub retransmitted: f64,
    /// The share that a link marked by ECN, as TCP or the link saw it.
    pub marked: f64,
    /// Delay above the path's own: each datagram's, or samples of TCP's smoothed RTT.
    pub delay_ms: Distribution,
    /// From the first SYN to the last byte, for transfers of a set size and pages that began in the
    /// window. For bursts of datagrams, such as video frames, until the last one arrived.
    pub completion_ms: Distribution,
    /// Those of them that failed, or had not ended when the run did. A burst fails by any loss.
    pub unfinished: usize,
}

/// A bottleneck over time. All the lists have one length.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LinkSeries {
    /// The link's name.
    pub name: String,
    /// The instants.
    pub time_s: Vec<f32>,
    /// The queueing delay at each.
    pub delay_ms: Vec<f32>,
    /// The queue length at each.
    pub packets: Vec<f32>,
    /// The rate sent since the instant before, in bit/s.
    pub sent_bps: Vec<f32>,
    /// The share dropped since the instant before.
    pub loss: Vec<f32>,
    /// The qdisc's own statistics, named as in [`LinkSummary::stats`]. Since the instant before:
    /// `sent_bps.GROUP`; `lost.GROUP`, the share of arrivals; and the mean `sojourn_ms` and
    /// `sojourn_ms.GROUP` of the packets sent, which is 0 if there were none.
    pub stats: BTreeMap<String, Vec<f32>>,
}

/// The names in the order in which they first occur.
pub(crate) fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = std::collections::BTreeSet::new();
    names.filter(|&name| seen.insert(name)).collect()
}

impl Results {
    /// Reads a file that [`Results::save`] wrote.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let read = || {
            let text = fs::read_to_string(&path)?;
            let Versioned { version } = serde_json::from_str(&text)?;
            ensure!(
                version == VERSION,
                "it has version {version}; this lab reads {VERSION}"
            );
            let results: Self = serde_json::from_str(&text)?;
            ensure!(
                results.runs.iter().all(RunResult::is_whole),
                "a run lacks windows or links"
            );
            Ok(results)
        };
        read().with_context(|| format!("cannot read the results in {}", path.as_ref().display()))
    }

    /// Writes JSON.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        aqm_report::write(path.as_ref(), &serde_json::to_string(self)?)
    }

    /// The variants' names, in order.
    pub fn variants(&self) -> Vec<&str> {
        distinct(self.runs.iter().map(|result| result.run.variant.as_str()))
    }

    /// The qdiscs' names, in order.
    pub fn qdiscs(&self) -> Vec<&str> {
        distinct(
            self.runs
                .iter()
                .map(|result| result.run.qdisc.name.as_str()),
        )
    }

    /// The runs of one variant and qdisc: one for each seed.
    pub fn select(&self, variant: &str, qdisc: &str) -> Vec<&RunResult> {
        let chosen = |r: &&RunResult| r.run.variant == variant && r.run.qdisc.name == qdisc;
        self.runs.iter().filter(chosen).collect()
    }
}

impl RunResult {
    /// The first window: `steady`, the last two thirds of the run, unless the scenario has its own.
    pub fn steady(&self) -> &WindowSummary {
        &self.windows[0]
    }

    /// The window of that name.
    pub fn window(&self, name: &str) -> Option<&WindowSummary> {
        self.windows.iter().find(|window| window.name == name)
    }

    /// The groups of a window whose data crosses a link.
    pub(crate) fn groups_on<'a>(
        &self,
        window: &'a WindowSummary,
        link: usize,
    ) -> impl Iterator<Item = &'a GroupSummary> {
        let indices = self.run.groups_on(link).into_iter();
        indices.filter_map(|index| window.groups.get(index))
    }

    /// Payload delivered by those groups, in bit/s.
    pub(crate) fn link_goodput_bps(&self, window: &WindowSummary, link: usize) -> f64 {
        (self.groups_on(window, link)).fold(0.0, |sum, group| sum + group.goodput_bps)
    }

    pub(crate) fn is_whole(&self) -> bool {
        let links = self.series.len();
        links > 0 && !self.windows.is_empty() && self.windows.iter().all(|w| w.links.len() == links)
    }
}

impl LinkSummary {
    /// Each packet's own time in the qdisc, for those that arrived in the window and were sent.
    /// Its key in [`Self::stats`] is `sojourn_ms`; results of the first release lack it.
    pub fn sojourn_ms(&self) -> Option<&Distribution> {
        self.stats.get(&Key::Sojourn.of(None))
    }

    /// The same for one group's packets, if any crossed the link. Its key is `sojourn_ms.GROUP`.
    pub fn group_sojourn_ms(&self, group: &str) -> Option<&Distribution> {
        self.stats.get(&Key::Sojourn.of(Some(group)))
    }

    /// The share of a group's arrivals that this link never sent: the mean of `lost.GROUP`.
    pub fn group_loss(&self, group: &str) -> Option<f64> {
        Some(self.stats.get(&Key::Lost.of(Some(group)))?.mean)
    }

    /// The share of them that it marked: the mean of `marked.GROUP`.
    pub fn group_marked(&self, group: &str) -> Option<f64> {
        Some(self.stats.get(&Key::Marked.of(Some(group)))?.mean)
    }
}

/// What the lab adds to a qdisc's own statistics.
#[derive(Clone, Copy)]
pub(crate) enum Key {
    Sojourn,
    Lost,
    Marked,
    Sent,
}

impl Key {
    fn stem(self) -> &'static str {
        match self {
            Key::Sojourn => "sojourn_ms",
            Key::Lost => "lost",
            Key::Marked => "marked",
            Key::Sent => "sent_bps",
        }
    }

    /// The key for one group's packets, or for all.
    pub fn of(self, group: Option<&str>) -> String {
        group.map_or(self.stem().into(), |group| {
            format!("{}.{group}", self.stem())
        })
    }

    /// Whether the key of a series is the lab's, and not a qdisc's own.
    pub fn covers(key: &str) -> bool {
        let stems = [Key::Sojourn, Key::Lost, Key::Sent].map(Key::stem);
        stems.contains(&key.split('.').next().unwrap_or(key))
    }
}

/// The key of a tenth of the sojourn times, from 0 for the shortest. They draw the distribution.
pub(crate) fn tenth_key(tenth: usize) -> String {
    format!("sojourn_tenth_ms.{tenth}")
}

impl LinkSeries {
    /// A group's series, which is empty unless it crosses the link.
    pub(crate) fn of(&self, key: Key, group: &str) -> &[f32] {
        (self.stats.get(&key.of(Some(group)))).map_or(&[], Vec::as_slice)
    }

    /// The mean sojourn time at a point, if any packet was sent since the one before.
    pub(crate) fn sojourn_at(&self, group: Option<&str>, index: usize) -> Option<f32> {
        let sent = group.map_or(&self.sent_bps[..], |group| self.of(Key::Sent, group));
        let sojourn = self.stats.get(&Key::Sojourn.of(group))?.get(index)?;
        (*sent.get(index)? > 0.0).then_some(*sojourn)
    }

    /// The mean rate at which the link sent a group's packets during a window, in bit/s.
    pub fn group_sent_bps(&self, group: &str, window: &WindowSummary) -> Option<f64> {
        let rates = self.stats.get(&Key::Sent.of(Some(group)))?;
        let (mut bits, mut since) = (0.0, 0.0);
        for (&time, &rate) in self.time_s.iter().zip(rates) {
            let within = |time: f32| f64::from(time).max(window.from_s).min(window.to_s);
            bits += f64::from(rate) * (within(time) - within(since));
            since = time;
        }
        Some(bits / (window.to_s - window.from_s))
    }
}

impl WindowSummary {
    /// The first link.
    pub fn link(&self) -> &LinkSummary {
        &self.links[0]
    }

    /// The group of that name.
    pub fn group(&self, name: &str) -> Option<&GroupSummary> {
        self.groups.iter().find(|group| group.name == name)
    }

    /// Payload delivered by all groups, in bit/s.
    pub fn goodput_bps(&self) -> f64 {
        self.groups.iter().map(|group| group.goodput_bps).sum()
    }
}
