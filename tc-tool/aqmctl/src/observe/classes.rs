// SPDX-License-Identifier: GPL-2.0

//! Who is using a qdisc's link: the classes of its tiers and hosts.

use super::sampler::Reading;
use crate::place::QdiscReader;
use anyhow::Result;
use aqm_core::uapi::class::HOSTS_HIDDEN;
use aqm_netlink::{attribute, Counters, Qdisc};
use aqm_tc::ClassUsage;
use std::collections::{BTreeMap, BTreeSet};

/// Whose traffic a class counts.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    Tier(&'static str),
    Host { address: String, side: &'static str },
}

pub struct Class {
    pub counters: Counters,
    pub usage: ClassUsage,
}

/// A qdisc's tiers and hosts. A host that moves in the table during the dump still comes once.
pub type Classes = BTreeMap<Owner, Class>;

/// What to tell a user for whom [`hides_hosts`] holds.
pub const HIDDEN: &str =
    "No hosts are shown, as that needs CAP_NET_ADMIN. Run this as root or with sudo.";

/// Whether the kernel has kept the qdisc's hosts from this user.
pub fn hides_hosts(classes: &Classes) -> bool {
    (classes.values()).any(|class| attribute::find(&class.counters.app, HOSTS_HIDDEN).is_some())
}

/// The classes of each reading. A device is dumped once, however many qdiscs it has.
pub fn read(reader: &mut QdiscReader, readings: &[Reading]) -> Result<Vec<Classes>> {
    let place = |item: &Qdisc| (item.device, item.handle.0 >> 16);
    let ours = |reading: &&Reading| reading.statistics.is_some();
    let qdiscs = readings.iter().filter(ours).map(|reading| &reading.qdisc);
    let mut found = BTreeMap::from_iter(qdiscs.map(|qdisc| (place(qdisc), Classes::new())));
    for device in BTreeSet::from_iter(found.keys().map(|&(device, _)| device)) {
        for class in reader.classes(device)? {
            if let Some(classes) = found.get_mut(&place(&class)) {
                classes.extend(decode(class.counters));
            }
        }
    }
    let take = |reading: &Reading| found.remove(&place(&reading.qdisc)).unwrap_or_default();
    Ok(readings.iter().map(take).collect())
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
    Some((owner, Class { counters, usage }))
}
