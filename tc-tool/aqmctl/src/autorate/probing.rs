// SPDX-License-Identifier: GPL-2.0

//! One interface's reflectors and sockets. While none answers, they are looked at again.

use crate::diagnostic::log;
use crate::probe::hops::{self, Hops};
use crate::probe::{Exit, Prober, Wan};
use anyhow::{anyhow, Result};
use std::net::IpAddr;
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// The time between looks at the routes, and between the first searches.
const LOOK_GAP: Duration = Duration::from_secs(5);
/// The time between searches doubles up to this, as each costs a kilobyte or two.
const MAX_SEARCH_GAP: Duration = Duration::from_secs(3600);

pub struct Probing {
    pub prober: Prober,
    name: String,
    exits: [Exit; 2],
    /// Each with whether it answered when that was last logged.
    reflectors: Vec<(IpAddr, bool)>,
    /// Whether the file names them.
    are_given: bool,
    search: Option<JoinHandle<nix::Result<Hops>>>,
    has_searched: bool,
    look_due: Duration,
    search_due: Duration,
    search_gap: Duration,
}

impl Probing {
    pub fn start(wan: Wan, given: &[IpAddr], now: Duration) -> Result<Self> {
        let prober = Prober::open(&wan.exits, given).map_err(|errno| {
            anyhow!("{errno}. Probing takes CAP_NET_RAW, or a group in net.ipv4.ping_group_range")
        })?;
        Ok(Self {
            prober,
            name: wan.layer.link.name,
            exits: wan.exits,
            reflectors: given.iter().map(|&address| (address, true)).collect(),
            are_given: !given.is_empty(),
            search: None,
            has_searched: false,
            look_due: now,
            search_due: now,
            search_gap: LOOK_GAP,
        })
    }

    pub fn may_stamp(&self) -> impl Iterator<Item = bool> + '_ {
        (self.reflectors.iter()).map(|&(address, _)| self.prober.has_timestamps(address))
    }

    /// Whether the first search for reflectors is still on.
    pub fn is_starting(&self) -> bool {
        !self.are_given && !self.has_searched
    }

    /// Logs the reflectors that have died or come back.
    pub fn note(&mut self, alive: impl Iterator<Item = bool>) {
        for ((address, was_alive), is_alive) in self.reflectors.iter_mut().zip(alive) {
            if std::mem::replace(was_alive, is_alive) != is_alive {
                let news = ["does not answer", "answers again"][usize::from(is_alive)];
                let news = format!("the reflector {address} {news}");
                log(format_args!("{}: {news}", self.name));
                crate::history::note(&self.name, crate::history::Happening::Reflector, news);
            }
        }
    }

    /// Tells whether there are now other reflectors, or another way to them.
    pub fn renew(&mut self, find: impl FnOnce() -> Result<Wan>, now: Duration) -> bool {
        if let Some(search) = self.search.take_if(|search| search.is_finished()) {
            return search.join().is_ok_and(|found| self.take(found));
        }
        let is_heard = self.reflectors.iter().any(|&(_, is_alive)| is_alive);
        if is_heard {
            (self.search_due, self.search_gap) = (now, LOOK_GAP);
        }
        if is_heard || self.search.is_some() || now < self.look_due {
            return false;
        }
        self.look_due = now + LOOK_GAP;
        let exits = find().map(|wan| wan.exits);
        let exits = exits.ok().filter(|exits| *exits != self.exits);
        let has_moved = exits.map(|exits| self.exits = exits).is_some();
        if has_moved {
            (self.search_due, self.search_gap) = (now, LOOK_GAP);
        }
        if !self.are_given && now >= self.search_due {
            let exits = self.exits.clone();
            let search = thread::Builder::new().spawn(move || hops::find(&exits, None));
            (self.search, self.search_due) = (search.ok(), now + self.search_gap);
            self.search_gap = (2 * self.search_gap).min(MAX_SEARCH_GAP);
        }
        has_moved && self.open(&Vec::from_iter(self.reflectors.iter().map(|it| it.0)))
    }

    fn take(&mut self, found: nix::Result<Hops>) -> bool {
        let is_first = !std::mem::replace(&mut self.has_searched, true);
        let (found, name) = (found.map(Hops::best), &self.name);
        let cause = match &found {
            Ok(found) if !found.is_empty() => {
                let list = Vec::from_iter(found.iter().map(IpAddr::to_string)).join(", ");
                log(format_args!("{name}: found the reflectors {list}"));
                return self.open(found);
            }
            Ok(_) => "no router beyond the link answers pings".to_owned(),
            Err(errno) => format!("looking for reflectors takes CAP_NET_RAW ({errno})"),
        };
        if is_first {
            log(format_args!(
                "Warning: {name}: {cause}, so the rates are held. Name some reflectors in the file."
            ));
        }
        false
    }

    fn open(&mut self, reflectors: &[IpAddr]) -> bool {
        let Ok(prober) = Prober::open(&self.exits, reflectors) else {
            return false;
        };
        self.prober = prober;
        self.reflectors = reflectors.iter().map(|&address| (address, true)).collect();
        true
    }
}
