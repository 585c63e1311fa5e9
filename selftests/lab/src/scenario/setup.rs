// SPDX-License-Identifier: GPL-2.0

//! What one run is made of: links, traffic and windows.

use super::units::{Rate, Spread, Time};
use serde::{Deserialize, Serialize};

/// The bytes that every link adds to an IP packet.
pub(crate) const ETHERNET_HEADER: u32 = 14;

/// Stands in a qdisc's words for the link's rate, and follows its changes.
pub(crate) const LINK_RATE: &str = "$link_rate";

/// One variant of a scenario: all that a run needs but the qdisc and the seed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Setup {
    /// How long the traffic lasts.
    pub duration: Time,
    /// A full packet's bytes as a qdisc counts them, with its Ethernet header.
    #[serde(default = "number::<1514>")]
    pub packet_size: u32,
    /// Whether TCP negotiates ECN.
    #[serde(default)]
    pub ecn: bool,
    /// Whether TCP's GSO packets reach the qdisc.
    #[serde(default)]
    pub offloads: bool,
    /// The senders' loss recovery.
    #[serde(default)]
    pub tcp: Tcp,
    /// The congestion control of groups that name none.
    pub congestion: Option<String>,
    /// The mean time between samples of the backlog.
    #[serde(default = "milliseconds::<10>")]
    pub sample: Time,
    /// The time between points of the stored series.
    pub record: Option<Time>,
    /// The bottlenecks, in the order in which data crosses them.
    #[serde(rename = "link")]
    pub links: Vec<Link>,
    /// The groups of flows.
    pub traffic: Vec<Traffic>,
    /// The spans of time to summarise.
    #[serde(rename = "window", default)]
    pub windows: Vec<Window>,
}

/// Which TCP the hosts imitate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tcp {
    /// Linux's defaults.
    #[default]
    Linux,
    /// ns-2's Reno: no SACK, tail probes or F-RTO, a first window of 2 and timeouts of 1 s or more.
    Papers,
}

/// A qdisc to measure.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Qdisc {
    /// Its name in results: the words, unless given.
    #[serde(default)]
    pub name: String,
    /// Its kind and options, as `tc` takes them.
    pub words: String,
    /// What holds the link's rate: the qdisc itself if it has a `bandwidth`, unless given.
    pub shaper: Option<Shaper>,
}

/// What holds a link to its rate.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Shaper {
    /// An `htb` class, whose leaf the qdisc is.
    Htb,
    /// The qdisc, at the root.
    Own,
}

/// A bottleneck.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    /// Its name in results and in a group's `links`.
    #[serde(default)]
    pub name: String,
    /// Its capacity at the start.
    pub rate: Rate,
    /// Later capacities, in order of time.
    #[serde(default)]
    pub changes: Vec<Change>,
    /// The words of a qdisc that this link keeps while the others are compared.
    pub qdisc: Option<String>,
}

/// A change of a link's capacity.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    /// When.
    pub at: Time,
    /// The new capacity.
    pub rate: Rate,
}

/// A named span of a run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Window {
    /// Its name in results.
    pub name: String,
    /// Its start.
    pub from: Time,
    /// Its end: the run's, unless given.
    pub to: Option<Time>,
}

/// The kinds of traffic.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// TCP flows that always have data.
    Bulk,
    /// The same, from iperf3.
    Iperf3,
    /// TCP flows that arrive as a Poisson process.
    Short,
    /// Sessions that think, fetch an object or a page of them, and repeat.
    Web,
    /// UDP at a constant rate, always or on and off, singly or in bursts such as video frames.
    Udp,
    /// ICMP echoes.
    Ping,
}

/// A group of like flows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Traffic {
    /// What the flows do.
    pub kind: Kind,
    /// The group's name in results: its kind, unless given.
    #[serde(default)]
    pub name: String,
    /// The number of flows or sessions.
    #[serde(default = "number::<1>")]
    pub flows: u32,
    /// Round-trip times without queueing.
    pub rtt: Spread,
    /// The consecutive links that the flows cross: all, unless given.
    #[serde(default)]
    pub links: Vec<String>,
    /// When the flows start.
    pub start: Option<Spread>,
    /// When the flows stop.
    pub stop: Option<Spread>,
    /// The server's port.
    pub port: Option<u16>,
    /// TCP's congestion control.
    pub congestion: Option<String>,
    /// Mean arrivals of short flows in a second.
    pub arrivals: Option<f64>,
    /// How long each short flow sends, in place of a `size`.
    pub lasts: Option<Spread>,
    /// The mean bytes of a transfer, or a datagram's bytes on the link.
    pub size: Option<u32>,
    /// The shape of the Pareto distribution of sizes.
    pub shape: Option<f64>,
    /// The mean of a session's exponential pause between objects.
    pub think: Option<Time>,
    /// Each UDP flow's rate on the link while it is on.
    pub rate: Option<Rate>,
    /// The time between a flow's datagrams, in place of a `rate`.
    pub interval: Option<Time>,
    /// The mean of the exponential periods of sending.
    pub on: Option<Time>,
    /// The mean of the exponential periods of silence.
    pub off: Option<Time>,
}

fn number<const N: u32>() -> u32 {
    N
}

fn milliseconds<const N: u32>() -> Time {
    Time(f64::from(N) / 1e3)
}

impl Qdisc {
    /// A qdisc named by its words.
    pub fn new(words: &str) -> Self {
        Qdisc {
            name: words.into(),
            words: words.into(),
            shaper: None,
        }
    }

    pub(crate) fn kind(&self) -> &str {
        self.words.split_whitespace().next().unwrap_or_default()
    }

    pub(crate) fn shapes(&self) -> bool {
        let has_bandwidth = self.words.split_whitespace().any(|w| w == "bandwidth");
        (self.shaper).map_or(has_bandwidth, |shaper| shaper == Shaper::Own)
    }
}

impl Traffic {
    /// The round trip of each of its paths.
    pub(crate) fn path_rtts(&self) -> Vec<Time> {
        /// A range of RTTs becomes this many paths, or one for each flow if those are fewer.
        const STEPS: usize = 16;
        self.rtt.steps(match self.kind {
            Kind::Short => STEPS,
            _ => STEPS.min(self.flows as usize),
        })
    }
}

impl Link {
    /// The capacity at a time, in bit/s.
    pub(crate) fn rate_at(&self, time: f64) -> f64 {
        let past = self.changes.partition_point(|change| change.at.0 <= time);
        self.changes[..past]
            .last()
            .map_or(self.rate.0, |change| change.rate.0)
    }

    /// The seconds that the link needs for `bits`, from `time` on, as its rate changes.
    pub(crate) fn time_to_send(&self, time: f64, mut bits: f64) -> f64 {
        let (mut since, mut rate) = (time, self.rate_at(time));
        let past = self.changes.partition_point(|change| change.at.0 <= time);
        for change in &self.changes[past..] {
            let room = rate * (change.at.0 - since);
            if room >= bits {
                break;
            }
            (bits, since, rate) = (bits - room, change.at.0, change.rate.0);
        }
        since - time + bits / rate
    }

    /// The bits that the link can carry between two times.
    pub(crate) fn bits(&self, from: f64, to: f64) -> f64 {
        let past = self.changes.partition_point(|change| change.at.0 <= from);
        let changes = self.changes[past..].iter().map(|change| change.at.0);
        let (mut bits, mut since) = (0.0, from);
        for until in changes.take_while(|&at| at < to).chain([to]) {
            bits += self.rate_at(since) * (until - since);
            since = until;
        }
        bits
    }
}

impl Setup {
    pub(super) fn fill_defaults(&mut self) {
        for (index, link) in self.links.iter_mut().enumerate() {
            if link.name.is_empty() {
                link.name = format!("link{}", index + 1);
            }
        }
        for group in self.traffic.iter_mut().filter(|g| g.name.is_empty()) {
            group.name = format!("{:?}", group.kind).to_lowercase();
        }
        if self.windows.is_empty() {
            self.windows.push(Window {
                name: "steady".into(),
                from: Time(self.duration.0 / 3.0),
                to: None,
            });
        }
    }

    /// A window's start and end, in seconds.
    pub(crate) fn span(&self, window: &Window) -> (f64, f64) {
        (window.from.0, window.to.unwrap_or(self.duration).0)
    }

    /// The first and last link that a group crosses, if it names consecutive ones.
    pub(crate) fn route(&self, group: &Traffic) -> Option<(usize, usize)> {
        if group.links.is_empty() {
            return Some((0, self.links.len().checked_sub(1)?));
        }
        let first = (self.links.windows(group.links.len()))
            .position(|links| links.iter().map(|link| &link.name).eq(&group.links))?;
        Some((first, first + group.links.len() - 1))
    }

    /// Whether a link is on a group's route, for its data or its ACKs.
    pub(crate) fn crosses(&self, group: &Traffic, link: usize) -> bool {
        (self.route(group)).is_some_and(|(first, last)| (first..=last).contains(&link))
    }

    pub(crate) fn congestion<'a>(&'a self, group: &'a Traffic) -> &'a str {
        let named = group.congestion.as_ref().or(self.congestion.as_ref());
        match (named, self.tcp) {
            (Some(name), _) => name,
            (None, Tcp::Linux) => "cubic",
            (None, Tcp::Papers) => "reno",
        }
    }

    /// Roughly what the run costs the host, in packets.
    pub(crate) fn work(&self) -> u64 {
        let bits: f64 = self
            .links
            .iter()
            .map(|l| l.bits(0.0, self.duration.0))
            .sum();
        (bits / 8.0 / f64::from(self.packet_size) + self.duration.0 / self.sample.0) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backlog_waits_out_an_outage_and_no_longer() {
        let change = |at, rate| Change {
            at: Time(at),
            rate: Rate(rate),
        };
        let link = Link {
            name: String::new(),
            rate: Rate(1e6),
            changes: vec![change(2.0, 1e4), change(3.0, 1e6)],
            qdisc: None,
        };
        let waits = [0.0, 1.75, 2.0].map(|time| link.time_to_send(time, 510_000.0));
        assert_eq!(waits, [0.51, 1.5, 1.5]);
    }
}
