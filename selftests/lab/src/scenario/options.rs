// SPDX-License-Identifier: GPL-2.0

//! The keys of a scenario that [`Setup`] and its parts have no field for.
//!
//! Stored results have these keys in [`Run::vars`],
//! each as JSON under its dotted path: `traffic.call.dscp` is `46`.

use super::{Qdisc, Run, Setup, Time, ETHERNET_HEADER};
use anyhow::{Context, Result};
use serde::{de::DeserializeOwned, Deserialize, Serialize};
use serde_json::{Map, Value};
use std::collections::BTreeMap;

/// Keys at the top of the file.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NetworkOptions {
    /// TCP's initial window, in segments.
    pub first_window: Option<u32>,
    pub ipv6: bool,
    /// Whether the last router masquerades, and shapes downloads through an `ifb`.
    pub nat: bool,
    pub wireguard: Option<Tunnel>,
}

/// Where a tunnel that carries all traffic ends, as the qdiscs see it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Tunnel {
    /// On their own machine, so each packet still has its inner flow's hash.
    Local,
    /// On others, so it is one flow.
    Remote,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct QdiscOptions {
    /// Its words on the reverse link, if they differ.
    pub reverse: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LinkOptions {
    /// Whether it leads from the last router back to the sender.
    pub reverse: bool,
    /// The device's MTU, if it exceeds that of the hosts.
    pub mtu: Option<u32>,
    pub pause: Option<Pause>,
}

/// A gate that lets a link send only part of the time.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Pause {
    pub open: Time,
    pub shut: Time,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct TrafficOptions {
    /// Whether the data goes from the receiver to the sender.
    pub reverse: bool,
    /// Groups with the same number share one address on the receiver.
    pub host: Option<u32>,
    pub dscp: Option<u32>,
    pub ecn: Option<Ecn>,
    /// Datagrams sent back to back.
    pub burst: Option<u32>,
    /// The same for a key frame: the first burst, and each `key_every`-th after it.
    pub key_burst: Option<u32>,
    pub key_every: Option<u32>,
    /// Whether a burst is one GSO packet.
    pub gso: bool,
    /// Connections that a page opens at once.
    pub connections: Option<u32>,
    /// Makes sizes uniform, from `size` to this.
    pub max_size: Option<u32>,
    /// TCP's largest segment, with its options.
    pub mss: Option<u32>,
    /// Whether bulk flows are QUIC.
    pub quic: bool,
    /// Whether bursts shrink in answer to loss and delay, as the frames of a video call do.
    pub adaptive: bool,
}

/// The ECN codepoint of a group's data, with its value in the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Ecn {
    Off = 0,
    Ect1 = 1,
    Ect0 = 2,
}

/// All of a run's. The lists are in the order of the [`Setup`]'s.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Options {
    pub network: NetworkOptions,
    pub links: Vec<LinkOptions>,
    pub traffic: Vec<TrafficOptions>,
}

type Vars = BTreeMap<String, String>;

const NETWORK: &str = "network";
const QDISC: &str = "qdisc";

fn fields(options: &impl Serialize) -> Map<String, Value> {
    match serde_json::to_value(options) {
        Ok(Value::Object(fields)) => fields,
        _ => Map::new(),
    }
}

/// The keys that `T` takes.
pub(super) fn keys<T: Default + Serialize>() -> Vec<String> {
    fields(&T::default()).keys().cloned().collect()
}

fn store<T: Default + Serialize>(vars: &mut Vars, table: &str, options: &T) {
    let defaults = fields(&T::default());
    for (key, value) in fields(options) {
        if defaults.get(&key) != Some(&value) {
            vars.insert(format!("{table}.{key}"), value.to_string());
        }
    }
}

fn load<T: DeserializeOwned>(vars: &Vars, table: &str) -> Result<T> {
    let read = || {
        let mut fields = Map::new();
        for (path, text) in vars {
            if let Some((_, key)) = path.rsplit_once('.').filter(|&(owner, _)| owner == table) {
                fields.insert(key.into(), serde_json::from_str(text)?);
            }
        }
        serde_json::from_value(fields.into())
    };
    read().with_context(|| format!("the run's `{table}` variables are not valid"))
}

impl Options {
    pub(super) fn store(&self, setup: &Setup, qdisc: &QdiscOptions, vars: &mut Vars) {
        store(vars, NETWORK, &self.network);
        store(vars, QDISC, qdisc);
        for (link, options) in setup.links.iter().zip(&self.links) {
            store(vars, &format!("link.{}", link.name), options);
        }
        for (group, options) in setup.traffic.iter().zip(&self.traffic) {
            store(vars, &format!("traffic.{}", group.name), options);
        }
    }

    pub fn has_reverse_link(&self) -> bool {
        self.links.iter().any(|link| link.reverse)
    }

    /// For each group, the size of the IP packets that one of its GSO packets stands for.
    pub fn segment_sizes(&self, setup: &Setup) -> Vec<u32> {
        let groups = setup.traffic.iter().zip(&self.traffic);
        Vec::from_iter(groups.map(|(group, options)| {
            let frame = group.size.filter(|_| options.gso);
            match options.mss {
                Some(mss) => mss + self.network.tcp_ip_headers(),
                None => frame.unwrap_or(setup.packet_size) - ETHERNET_HEADER,
            }
        }))
    }
}

impl NetworkOptions {
    /// Their bytes, without TCP's options.
    pub fn tcp_ip_headers(&self) -> u32 {
        if self.ipv6 {
            60
        } else {
            40
        }
    }
}

impl LinkOptions {
    /// The share of the time in which the link may send.
    pub fn duty_cycle(&self) -> f64 {
        (self.pause).map_or(1.0, |Pause { open, shut }| open.0 / (open.0 + shut.0))
    }
}

impl TrafficOptions {
    /// The datagrams in a flow's burst of that number.
    pub fn burst_length(&self, number: u32) -> u32 {
        match self.key_burst.zip(self.key_every) {
            Some((key_burst, every)) if number % every == 0 => key_burst,
            _ => self.burst.unwrap_or(1),
        }
    }

    /// Their mean over all its bursts.
    pub fn mean_burst(&self) -> f64 {
        let (burst, every) = (self.burst.unwrap_or(1), self.key_every.unwrap_or(1));
        f64::from(self.burst_length(0) + burst * (every - 1)) / f64::from(every)
    }
}

impl Run {
    pub(crate) fn options(&self) -> Result<Options> {
        let Run { vars, setup, .. } = self;
        Ok(Options {
            network: load(vars, NETWORK)?,
            links: (setup.links.iter())
                .map(|link| load(vars, &format!("link.{}", link.name)))
                .collect::<Result<_>>()?,
            traffic: (setup.traffic.iter())
                .map(|group| load(vars, &format!("traffic.{}", group.name)))
                .collect::<Result<_>>()?,
        })
    }

    /// The qdisc that each link has in this run.
    pub(crate) fn qdiscs(&self) -> Result<Vec<Qdisc>> {
        let QdiscOptions { reverse } = load(&self.vars, QDISC)?;
        let links = self.setup.links.iter().zip(self.options()?.links);
        let qdiscs = links.map(|(link, options)| match (&link.qdisc, &reverse) {
            (Some(own), _) => Qdisc::new(own),
            (None, Some(words)) if options.reverse => Qdisc::new(words),
            (None, _) => self.qdisc.clone(),
        });
        Ok(qdiscs.collect())
    }

    /// The groups whose data crosses a link, as opposed to their ACKs or nothing.
    pub(crate) fn groups_on(&self, link: usize) -> Vec<usize> {
        let options = self.options().unwrap_or_default();
        let is_reverse = options.links.get(link).is_some_and(|link| link.reverse);
        let groups = self.setup.traffic.iter().zip(options.traffic).enumerate();
        let crossing = groups.filter(|(_, (group, options))| {
            self.setup.crosses(group, link) && options.reverse == is_reverse
        });
        crossing.map(|(index, _)| index).collect()
    }

    /// Adds words to the qdisc that is compared, in both directions.
    pub(crate) fn append(&mut self, words: &str) -> Result<()> {
        let mut options: QdiscOptions = load(&self.vars, QDISC)?;
        for line in options.reverse.iter_mut().chain([&mut self.qdisc.words]) {
            *line += &format!(" {words}");
        }
        store(&mut self.vars, QDISC, &options);
        Ok(())
    }
}
