// SPDX-License-Identifier: GPL-2.0

//! One dump of a qdisc's tiers, hosts and classes, as the history needs it.

use super::counters::Member;
use crate::classes::list;
use crate::history::store::{Kind, Owner};
use crate::observe::sampler::Reading;
use crate::shaping::Way;
use anyhow::Result;
use aqm_core::uapi::class::{MEAN_SOJOURN, RATE};
use aqm_netlink::{Counters, Netlink};
use aqm_tc::tree::{show_prefix, Class};
use aqm_tc::ClassUsage;
use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

/// A tree with more classes counts a host only while its class has a queue.
const MAX_CLASSES_WITH_HOSTS: usize = 255;

#[derive(Default)]
pub struct Dump {
    /// The bytes that each host and class has sent so far.
    pub counters: Vec<(Member, u64)>,
    /// How long the latest packets have waited, in microseconds, if there are tiers to tell.
    pub sojourn: Option<u64>,
    pub classes: Classes,
}

/// A tree's classes by id, and those that have others below them.
#[derive(Default)]
pub struct Classes(HashMap<u32, Class>, HashSet<u32>);

impl Classes {
    pub fn owner(&self, interface: &str, id: u32) -> Owner {
        let owner = Owner::new(Kind::Class, interface, id.to_string());
        let Some(class) = self.0.get(&id) else {
            return owner;
        };
        Owner {
            name: class.name.clone(),
            addresses: class.prefixes.iter().map(show_prefix).collect(),
            parent: (self.0.get(&class.parent)).map_or_else(String::new, |it| it.name.clone()),
            is_group: self.1.contains(&id),
            ..owner
        }
    }
}

impl Dump {
    /// It gives nothing if a change to the tree has crossed the dump, which may then lack classes.
    pub fn read(netlink: &mut Netlink, reading: &Reading, way: Way) -> Result<Option<Self>> {
        let (qdisc, mut dump) = (&reading.qdisc, Self::default());
        let others = if reading.is_tree() {
            let listing = list(netlink, qdisc, None)?;
            let Some(listing) = listing.filter(|it| it.members.len() == it.count()) else {
                return Ok(None);
            };
            for member in listing.members {
                let class = member.listed.class;
                dump.counters
                    .push((Member::Class(class.id), member.counters.sent_bytes));
                dump.classes.1.insert(class.parent);
                dump.classes.0.insert(class.id, class);
            }
            listing.others
        } else {
            let all = netlink.classes(qdisc.device)?.into_iter();
            let own = all.filter(|class| class.handle.0 >> 16 == qdisc.handle.0 >> 16);
            own.map(|class| class.counters).collect()
        };
        let decode = |it: &Counters| Some((ClassUsage::decode(&it.app)?, it.sent_bytes));
        let others = Vec::from_iter(others.iter().filter_map(decode));
        dump.sojourn = sojourn(&others);
        if dump.counters.len() <= MAX_CLASSES_WITH_HOSTS {
            dump.counters.extend(near_hosts(&others, way));
        }
        Ok(Some(dump))
    }
}

fn sojourn(listed: &[(ClassUsage, u64)]) -> Option<u64> {
    let (mut rates, mut sum) = (0.0, 0.0);
    for (tier, _) in listed.iter().filter(|it| it.0.tier().is_some()) {
        let stat = |stat| tier.get(stat).unwrap_or(0) as f64;
        rates += stat(&RATE);
        sum += stat(&RATE) * stat(&MEAN_SOJOURN);
    }
    (rates > 0.0).then(|| (sum / rates) as u64)
}

/// The hosts on this side of the link. Under `triple-isolate` the far side's are listed too. A host
/// that moves in the table during the dump still comes once.
fn near_hosts(listed: &[(ClassUsage, u64)], way: Way) -> HashMap<Member, u64> {
    let hosts = |side| {
        let own = listed.iter().filter(|it| it.0.side() == Some(side));
        HashMap::from_iter(own.filter_map(|(host, bytes)| {
            let address: IpAddr = host.host()?.parse().ok()?;
            let is_station = !address.is_unspecified()
                && !address.is_multicast()
                && address != IpAddr::from([255; 4]);
            is_station.then_some((Member::Host(address), *bytes))
        }))
    };
    let sides = [["src", "dst"], ["dst", "src"]][way as usize];
    let mut found = sides.into_iter().map(hosts);
    found.find(|hosts| !hosts.is_empty()).unwrap_or_default()
}
