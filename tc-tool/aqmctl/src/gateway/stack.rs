// SPDX-License-Identifier: GPL-2.0

//! Which devices run on top of which: VLANs, PPPoE sessions, bridges and the like.

use aqm_netlink::Link;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;

/// The kinds of device that take their packets from the one that `IFLA_LINK` names.
const CHILDREN: [&str; 4] = ["vlan", "macvlan", "macvtap", "ipvlan"];
/// Tunnels through which a flowtable finds the way by a route, which may lead to any device.
const TUNNELS: [&str; 2] = ["ipip", "ip6tnl"];

type Edges = BTreeMap<u32, Vec<u32>>;

#[derive(Default)]
pub struct Stack {
    /// The devices on which each hands its arrivals.
    uppers: Edges,
    /// The devices to which a flowtable sends each one's packets, without passing through it.
    shortcuts: Edges,
}

impl Stack {
    pub fn new(links: &BTreeMap<u32, Link>) -> Self {
        // The kernel lists the device of each PPPoE session, but not the session's own device.
        let sessions = fs::read_to_string("/proc/net/pppoe").unwrap_or_default();
        let names = sessions.lines().skip(1);
        let names = BTreeSet::from_iter(names.filter_map(|line| line.split_whitespace().nth(2)));
        let carriers = links.values().filter(|it| names.contains(it.name.as_str()));
        let carriers = Vec::from_iter(carriers.map(|link| link.index));
        let mut ports = Edges::new();
        for link in links.values() {
            if let Some(master) = link.master {
                ports.entry(master).or_default().push(link.index);
            }
        }

        let mut stack = Self::default();
        for link in links.values() {
            let (kind, ports) = (link.kind.as_str(), ports.remove(&link.index));
            let lowers = match kind {
                "ppp" => carriers.clone(),
                _ if CHILDREN.contains(&kind) => Vec::from_iter(link.parent),
                _ => ports.unwrap_or_default(),
            };
            // What a bridge of several ports receives has not all come by one of them.
            if kind != "bridge" || lowers.len() == 1 {
                for &lower in &lowers {
                    stack.uppers.entry(lower).or_default().push(link.index);
                }
            }
            if ["vlan", "ppp", "bridge"].contains(&kind) {
                stack.shortcuts.insert(link.index, lowers);
            } else if TUNNELS.contains(&kind) && link.up {
                let others = links.keys().filter(|&&index| index != link.index);
                stack
                    .shortcuts
                    .insert(link.index, others.copied().collect());
            }
        }
        stack
    }

    /// The devices directly above this one.
    pub fn uppers(&self, device: u32) -> &[u32] {
        self.uppers.get(&device).map_or(&[], Vec::as_slice)
    }

    /// Every device whose arrivals have come by this one.
    pub fn above(&self, device: u32) -> BTreeSet<u32> {
        reachable(&self.uppers, device)
    }

    /// Every device on which a flowtable would carry this one's packets past it.
    pub fn below(&self, device: u32) -> BTreeSet<u32> {
        reachable(&self.shortcuts, device)
    }
}

fn reachable(edges: &Edges, start: u32) -> BTreeSet<u32> {
    let (mut found, mut open) = (BTreeSet::new(), vec![start]);
    while let Some(device) = open.pop() {
        let next = edges.get(&device).into_iter().flatten();
        open.extend(next.filter(|&&next| next != start && found.insert(next)));
    }
    found
}
