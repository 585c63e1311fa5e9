// SPDX-License-Identifier: GPL-2.0

//! What the history holds, on its way in and out.

use crate::shaping::Way;
use serde::{Deserialize, Serialize};
use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// The most addresses that are kept of a device or a class. A phone takes a new one each day.
const MAX_ADDRESSES: usize = 8;
/// While nothing can be written, a batch is given up when it has this many entries.
const MAX_ENTRIES: usize = 500_000;
/// A shorter sample says little of the rate.
const MIN_RATE_MILLIS: u64 = 500;

pub(super) const STATUS_KEY: &str = "status/";

/// One direction of a link over some time. `schema.sql` describes the fields.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    pub millis: u64,
    pub bytes: u64,
    pub packets: u64,
    pub drops: u64,
    pub marks: u64,
    pub peak: u64,
    pub allowed: u64,
    pub waited: f64,
    pub probed: u64,
    pub beyond: f64,
    pub worst: u64,
}

impl Load {
    /// Completes one sample with the shaper's rate, the delay in the qdisc, and that beyond it.
    pub fn measured(&mut self, bandwidth: Option<u64>, queue: u64, beyond: Option<u64>) {
        if self.millis >= MIN_RATE_MILLIS {
            self.peak = self.bytes * 1000 / self.millis;
        }
        self.allowed = bandwidth.unwrap_or(0).saturating_mul(self.millis) / 1000;
        self.waited = queue as f64 * self.packets as f64;
        self.probed = beyond.map_or(0, |_| self.millis);
        self.beyond = beyond.unwrap_or(0) as f64 * self.millis as f64;
        self.worst = queue + beyond.unwrap_or(0);
    }

    pub fn add(&mut self, other: &Self) {
        self.millis += other.millis;
        self.bytes += other.bytes;
        self.packets += other.packets;
        self.drops += other.drops;
        self.marks += other.marks;
        self.peak = self.peak.max(other.peak);
        self.allowed += other.allowed;
        self.waited += other.waited;
        self.probed += other.probed;
        self.beyond += other.beyond;
        self.worst = self.worst.max(other.worst);
    }

    /// So many bytes in this time, as bytes a second. `None` if the link was not watched.
    pub fn per_second(&self, bytes: u64) -> Option<f64> {
        (self.millis > 0).then(|| bytes as f64 * 1e3 / self.millis as f64)
    }

    pub fn rate(&self) -> Option<f64> {
        self.per_second(self.bytes)
    }

    /// The shaper's mean rate.
    pub fn bandwidth(&self) -> Option<f64> {
        self.per_second(self.allowed).filter(|&rate| rate > 0.0)
    }

    /// How long the mean packet waited in the qdisc, in microseconds.
    pub fn queue_delay(&self) -> f64 {
        self.waited / self.packets.max(1) as f64
    }

    /// The mean delay beyond the shaper, where rate control has measured it.
    pub fn delay_beyond(&self) -> Option<f64> {
        (self.probed > 0).then(|| self.beyond / self.probed as f64)
    }

    /// Both together.
    pub fn delay(&self) -> f64 {
        self.queue_delay() + self.delay_beyond().unwrap_or(0.0)
    }

    /// The share of packets that were dropped.
    pub fn loss(&self) -> f64 {
        self.drops as f64 / (self.drops + self.packets).max(1) as f64
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Device,
    Class,
}

impl Kind {
    pub const BOTH: [Self; 2] = [Self::Device, Self::Class];

    pub(super) fn of(id: i64) -> Self {
        Self::BOTH[usize::from(id < 0)]
    }
}

/// A device or a class, on one interface. `schema.sql` describes the fields.
#[derive(Clone, Debug, Default)]
pub struct Owner {
    pub id: i64,
    pub interface: String,
    pub key: String,
    pub name: String,
    pub addresses: Vec<String>,
    pub parent: String,
    pub is_group: bool,
}

impl Owner {
    /// The id is a hash, so the two databases agree on it without reading each other. SQLite stores
    /// 47 bits in six bytes.
    pub fn new(kind: Kind, interface: &str, key: String) -> Self {
        // FNV-1a, which unlike the standard library's hash will never change.
        let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
        let bytes = interface.bytes().chain([b'/']).chain(key.bytes());
        let hash = bytes.fold(0xcbf2_9ce4_8422_2325, mix);
        let id = ((hash ^ (hash >> 47)) & ((1 << 47) - 1)).max(1) as i64;
        Self {
            id: if kind == Kind::Class { -id } else { id },
            interface: interface.into(),
            key,
            ..Self::default()
        }
    }

    /// Adds what an earlier description had, and this one lacks.
    pub(super) fn inherit(&mut self, older: Self) {
        if self.name.is_empty() {
            self.name = older.name;
        }
        if Kind::of(self.id) == Kind::Device {
            let both = self.addresses.iter().chain(&older.addresses);
            self.addresses = Vec::from_iter(latest(both.map(String::as_str)).map(str::to_owned));
        }
    }
}

/// The first few that differ.
pub(super) fn latest<'a>(
    addresses: impl Iterator<Item = &'a str>,
) -> impl Iterator<Item = &'a str> {
    let mut seen = BTreeSet::new();
    (addresses.filter(move |&it| seen.insert(it))).take(MAX_ADDRESSES)
}

#[derive(Clone, Debug, Serialize)]
pub struct Event {
    pub time: i64,
    pub interface: String,
    pub kind: String,
    pub text: String,
}

/// How an interface is at the latest sample.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub time: i64,
    pub is_present: bool,
    /// The directions that should have a qdisc of ours, and have none.
    pub unshaped: Vec<String>,
    /// Whether it has reflectors, and none answers.
    pub is_silent: bool,
    /// The errors that `apply --follow` cannot get rid of.
    pub faults: Vec<String>,
    /// Why rate control cannot keep the queue here, and what to do about that.
    pub doubts: Vec<(String, String)>,
}

/// Samples that are not written yet.
#[derive(Default)]
pub struct Batch {
    pub(super) links: BTreeMap<(i64, String, Way), Load>,
    /// Uploads and downloads, by time and owner.
    pub(super) usage: BTreeMap<(i64, i64), [u64; 2]>,
    pub(super) owners: HashMap<i64, Owner>,
    /// The seconds in which usage was not read each second.
    pub lumps: BTreeSet<i64>,
    pub events: Vec<Event>,
    pub state: BTreeMap<String, String>,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.links.is_empty() && self.events.is_empty() && self.state.is_empty()
    }

    pub fn add_load(&mut self, interface: &str, way: Way, time: i64, load: Load) {
        let key = (time, interface.to_owned(), way);
        self.links.entry(key).or_default().add(&load);
    }

    pub fn add_usage(&mut self, owner: Owner, way: Way, time: i64, bytes: u64) {
        self.usage.entry((time, owner.id)).or_default()[way as usize] += bytes;
        self.describe(owner);
    }

    pub fn set_status(&mut self, interface: &str, status: &Status) {
        let value = serde_json::json!(status).to_string();
        self.state.insert(format!("{STATUS_KEY}{interface}"), value);
    }

    fn describe(&mut self, owner: Owner) {
        match self.owners.entry(owner.id) {
            Entry::Occupied(mut known) => {
                let older = known.insert(owner);
                known.get_mut().inherit(older);
            }
            Entry::Vacant(place) => drop(place.insert(owner)),
        }
    }

    /// Adds a later batch.
    pub fn absorb(&mut self, later: Self) {
        if self.is_empty() || self.links.len() + self.usage.len() + self.events.len() > MAX_ENTRIES
        {
            *self = later;
            return;
        }
        for (key, load) in later.links {
            self.links.entry(key).or_default().add(&load);
        }
        for (key, [upload, download]) in later.usage {
            let bytes = self.usage.entry(key).or_default();
            *bytes = [bytes[0] + upload, bytes[1] + download];
        }
        (later.owners.into_values()).for_each(|owner| self.describe(owner));
        self.lumps.extend(later.lumps);
        self.events.extend(later.events);
        self.state.extend(later.state);
    }
}
