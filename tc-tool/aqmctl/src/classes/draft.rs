// SPDX-License-Identifier: GPL-2.0

//! Classes as a file has them, before they are checked against each other.

use aqm_core::uapi::option::Opt;
use aqm_core::uapi::tree::MAX;
use aqm_netlink::Mac;
use aqm_tc::show_value;
use aqm_tc::tree::Prefix;

/// The file that a class comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Source {
    Configuration,
    Network,
    Subscribers,
}

/// One direction of a class, in the units of [`aqm_tc::tree::Class`]. 0 is none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Limits {
    pub min: u64,
    pub max: u64,
    pub weight: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Parent {
    Top,
    /// The draft at this index.
    Draft(usize),
    /// The node with the first of these ids that exists, or else the class or node of this name.
    Named {
        ids: [String; 2],
        name: String,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Draft {
    pub source: Source,
    pub line: usize,
    /// What it is known by within its file. Its counters last for as long as this does.
    pub key: String,
    pub name: String,
    pub parent: Parent,
    /// Upload and download.
    pub limits: [Limits; 2],
    /// Each with its line.
    pub prefixes: Vec<(Prefix, usize)>,
    pub macs: Vec<(Mac, usize)>,
}

impl Draft {
    pub fn new(source: Source, line: usize, name: &str) -> Self {
        Self {
            source,
            line,
            key: name.to_owned(),
            name: name.to_owned(),
            parent: Parent::Top,
            limits: Default::default(),
            prefixes: Vec::new(),
            macs: Vec::new(),
        }
    }
}

/// What has been read so far. Reading goes on after a mistake, so that all are listed at once.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Drafts {
    pub all: Vec<Draft>,
    /// Each with its file and its line.
    pub mistakes: Vec<(Source, usize, String)>,
}

impl Drafts {
    pub fn mistake(&mut self, source: Source, line: usize, message: impl Into<String>) {
        self.mistakes.push((source, line, message.into()));
    }
}

/// Bytes a second from a number of Mbit/s, which must be a rate that `opt` allows.
pub fn from_megabits(key: &str, megabits: f64, opt: &Opt) -> Result<u64, String> {
    let rate = (megabits * 125_000.0).round() as u64;
    let is_none = megabits == 0.0 && opt.attr != MAX.attr;
    if is_none || (opt.min..=opt.max).contains(&rate) {
        return Ok(rate);
    }
    let [least, most] = [opt.min, opt.max].map(|rate| rate as f64 / 125_000.0);
    Err(format!(
        "{key} is {megabits}, and must be from {least} to {most} Mbit/s."
    ))
}

pub fn show_rate(rate: u64) -> String {
    match rate {
        0 => "none".to_owned(),
        rate => show_value(MAX.unit, rate),
    }
}
