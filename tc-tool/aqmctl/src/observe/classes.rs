// SPDX-License-Identifier: GPL-2.0

//! Who is using a qdisc's link: its tiers, its tree's classes and its hosts.

use super::sampler::Reading;
use crate::classes::{busiest, Member};
use crate::place::QdiscReader;
use anyhow::Result;
use aqm_core::uapi::class::HOSTS_HIDDEN;
use aqm_netlink::{attribute, Counters, Qdisc};
use aqm_tc::tree::Listed;
use aqm_tc::ClassUsage;
use std::collections::{BTreeMap, BTreeSet};

/// Whose traffic a class counts.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    Tier(&'static str),
    /// A tree's class. The root, with the id 0, is all of them.
    Class {
        id: u32,
        name: String,
    },
    Host {
        address: String,
        side: &'static str,
    },
}

impl Owner {
    /// A host's IP address.
    pub fn address(&self) -> Option<std::net::IpAddr> {
        match self {
            Self::Host { address, .. } => address.parse().ok(),
            _ => None,
        }
    }
}

pub struct Class {
    pub counters: Counters,
    pub usage: ClassUsage,
    /// What a tree's class is set to.
    pub listed: Option<Listed>,
}

/// A qdisc's tiers and hosts. A host that moves in the table during the dump still comes once.
pub type Classes = BTreeMap<Owner, Class>;

/// What to tell a user for whom [`hides_hosts`] holds.
pub const HIDDEN: &str =
    "No hosts are shown, as that needs CAP_NET_ADMIN. Run this as root or with sudo.";

/// The classes of a tree that `top` lists, and `metrics` unless it is told otherwise.
pub const BUSIEST: usize = 1000;

/// Whether the kernel has kept the qdisc's hosts from this user.
pub fn hides_hosts(reading: &Reading, classes: &Classes) -> bool {
    let says_so = |class: &Class| attribute::find(&class.counters.app, HOSTS_HIDDEN).is_some();
    classes.values().any(says_so) || (reading.is_tree() && classes.is_empty())
}

/// The classes of each reading, with at most `limit` of a tree's. A device is dumped once, however
/// many plain qdiscs it has.
pub fn read(reader: &mut QdiscReader, readings: &[Reading], limit: usize) -> Result<Vec<Classes>> {
    let (place, netlink) = (
        |item: &Qdisc| (item.device, item.handle.0 >> 16),
        reader.netlink(),
    );
    let is_plain = |reading: &&Reading| reading.statistics.is_some() && !reading.is_tree();
    let qdiscs = readings
        .iter()
        .filter(is_plain)
        .map(|reading| &reading.qdisc);
    let mut found = BTreeMap::from_iter(qdiscs.map(|qdisc| (place(qdisc), Classes::new())));
    for device in BTreeSet::from_iter(found.keys().map(|&(device, _)| device)) {
        for class in netlink.classes(device)? {
            if let Some(classes) = found.get_mut(&place(&class)) {
                classes.extend(decode(class.counters));
            }
        }
    }
    for tree in readings.iter().filter(|reading| reading.is_tree()) {
        if let Some(listing) = busiest(netlink, &tree.qdisc, limit)? {
            let members = listing.members.into_iter().chain([listing.root]);
            let others = listing.others.into_iter().filter_map(decode);
            found.insert(
                place(&tree.qdisc),
                members.map(of_tree).chain(others).collect(),
            );
        }
    }
    let take = |reading: &Reading| found.remove(&place(&reading.qdisc)).unwrap_or_default();
    Ok(readings.iter().map(take).collect())
}

fn of_tree(member: Member) -> (Owner, Class) {
    let (id, name) = (member.class().id, member.class().name.clone());
    let class = Class {
        counters: member.counters,
        usage: member.usage,
        listed: Some(member.listed),
    };
    (Owner::Class { id, name }, class)
}

/// A kind's own classes belong to no tier or host.
fn decode(counters: Counters) -> Option<(Owner, Class)> {
    let usage = ClassUsage::decode(&counters.app)?;
    let owner = match usage.tier() {
        Some(name) => Owner::Tier(name),
        None => Owner::Host {
            address: usage.host()?,
            side: usage.side()?,
        },
    };
    Some((
        owner,
        Class {
            counters,
            usage,
            listed: None,
        },
    ))
}
