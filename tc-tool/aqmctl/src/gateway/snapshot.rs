// SPDX-License-Identifier: GPL-2.0

//! What the kernel has: devices, their top qdiscs, and nftables' ingress hooks. It is read once and
//! indexed, so the work grows with the number of interfaces and not with its square.

use anyhow::Result;
use aqm_netlink::{Handle, IngressHook, Link, Netlink, Qdisc};
use std::collections::BTreeMap;

/// The qdiscs of one device.
#[derive(Default)]
pub struct Tree {
    /// Its root, if somebody added that. The kernel's defaults have no handle.
    pub root: Option<Qdisc>,
    /// Whether somebody added a qdisc below the root.
    pub has_children: bool,
    /// The kind of its `ingress` or `clsact` qdisc.
    pub hook: Option<String>,
}

const BARE: &Tree = &Tree {
    root: None,
    has_children: false,
    hook: None,
};

pub struct Snapshot {
    links: BTreeMap<u32, Link>,
    /// The devices that go by each name, in lower case.
    names: BTreeMap<String, Vec<u32>>,
    trees: BTreeMap<u32, Tree>,
    /// `None` without the privilege to read them.
    pub nftables: Option<Vec<IngressHook>>,
}

impl Snapshot {
    pub fn take(netlink: &mut Netlink) -> Result<Self> {
        let links =
            BTreeMap::from_iter(netlink.links()?.into_iter().map(|link| (link.index, link)));
        let mut names = BTreeMap::<_, Vec<_>>::new();
        for link in links.values() {
            for name in [&link.name].into_iter().chain(&link.altnames) {
                names
                    .entry(name.to_ascii_lowercase())
                    .or_default()
                    .push(link.index);
            }
        }
        let mut trees = BTreeMap::<_, Tree>::new();
        for qdisc in netlink.qdiscs()? {
            let tree = trees.entry(qdisc.device).or_default();
            match qdisc.parent {
                Handle::INGRESS => tree.hook = Some(qdisc.kind),
                _ if qdisc.handle == Handle::NONE => {}
                Handle::ROOT => tree.root = Some(qdisc),
                _ => tree.has_children = true,
            }
        }
        let nftables = match IngressHook::list() {
            Err(error) if error.errno == libc::EPERM => None,
            hooks => Some(hooks?),
        };
        Ok(Self {
            links,
            names,
            trees,
            nftables,
        })
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.links.values()
    }

    pub fn link(&self, index: u32) -> Option<&Link> {
        self.links.get(&index)
    }

    fn alike(&self, name: &str) -> impl Iterator<Item = &Link> {
        let indices = self.names.get(&name.to_ascii_lowercase());
        indices
            .into_iter()
            .flatten()
            .filter_map(|&index| self.link(index))
    }

    /// The device of exactly this name.
    pub fn named(&self, name: &str) -> Option<&Link> {
        self.alike(name).find(|link| link.is_called(name))
    }

    /// The device that a user means. Letter case counts only between devices that differ in nothing
    /// else.
    pub fn find(&self, name: &str) -> Option<&Link> {
        let mut alike = self.alike(name);
        (self.named(name)).or_else(|| alike.next().filter(|_| alike.next().is_none()))
    }

    pub fn tree(&self, link: &Link) -> &Tree {
        self.trees.get(&link.index).unwrap_or(BARE)
    }
}
