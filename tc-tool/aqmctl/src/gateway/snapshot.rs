// SPDX-License-Identifier: GPL-2.0

//! What the kernel has: devices, their top qdiscs and filters, and nftables' hooks on them. It is
//! read once and indexed, so the work grows with the number of interfaces and not with its square.

use super::config::{has_macs, Interface};
use super::marks::HANDLES;
use super::port::Port;
use super::stack::Stack;
use crate::{classes, kinds};
use anyhow::Result;
use aqm_netlink::{DeviceHook, Handle, Hook, Link, Neighbour, Netlink, Qdisc};
use aqm_tc::tree::Select;
use std::collections::{BTreeMap, BTreeSet};

/// The qdiscs and filters of one device.
#[derive(Default)]
pub struct Tree {
    /// Its root, if somebody added that. The kernel's defaults have no handle.
    pub root: Option<Qdisc>,
    /// The digest and the number of its classes, if that root is a tree of ours and they may be read.
    pub classes: Option<(u64, usize)>,
    /// Whether somebody added a qdisc below the root.
    pub has_children: bool,
    pub port: Port,
}

#[derive(Default)]
pub struct Snapshot {
    links: BTreeMap<u32, Link>,
    /// The devices that go by each name, in lower case.
    names: BTreeMap<String, Vec<u32>>,
    trees: BTreeMap<u32, Tree>,
    /// The devices that have a redirect to each `ifb` device, or to one that has gone.
    redirectors: BTreeMap<Option<String>, BTreeSet<u32>>,
    /// nftables' chains and flowtables, each with its devices.
    hooks: Vec<(DeviceHook, Vec<u32>)>,
    /// Whether this process may read nftables' state.
    pub sees_nftables: bool,
    pub stack: Stack,
    /// Empty unless a class has a MAC address.
    pub neighbours: Vec<Neighbour>,
}

impl Snapshot {
    pub fn take(netlink: &mut Netlink) -> Result<Self> {
        let mut new = Self::default();
        for link in netlink.links()? {
            for name in link.names() {
                let alike = new.names.entry(name.to_ascii_lowercase()).or_default();
                alike.push(link.index);
            }
            new.trees.insert(link.index, Tree::default());
            new.links.insert(link.index, link);
        }
        new.stack = Stack::new(&new.links);
        for qdisc in netlink.qdiscs()? {
            let tree = new.trees.entry(qdisc.device).or_default();
            match qdisc.parent {
                Handle::INGRESS => tree.port.holder = Some(qdisc.kind),
                _ if qdisc.handle == Handle::NONE => {}
                Handle::ROOT => {
                    if HANDLES.contains(&qdisc.handle) && kinds::is_tree(&qdisc.kind) {
                        let listing = classes::list(netlink, &qdisc, Some(Select::Id(0)))?;
                        tree.classes = listing.map(|it| (it.digest(), it.count()));
                    }
                    tree.root = Some(qdisc);
                }
                _ => tree.has_children = true,
            }
        }
        new.read_filters(netlink)?;
        match DeviceHook::list() {
            Err(error) if error.errno == libc::EPERM => {}
            hooks => {
                new.sees_nftables = true;
                for hook in hooks? {
                    let devices = new.links().filter(|link| hook.is_on(link));
                    let devices = Vec::from_iter(devices.map(|link| link.index));
                    new.hooks.push((hook, devices));
                }
            }
        }
        Ok(new)
    }

    /// Adds the neighbour table if these interfaces need it. A provider's is large.
    pub fn with_neighbours(mut self, netlink: &mut Netlink, of: &[Interface]) -> Result<Self> {
        if has_macs(of) {
            self.neighbours = netlink.neighbours()?;
        }
        Ok(self)
    }

    fn read_filters(&mut self, netlink: &mut Netlink) -> Result<()> {
        for (&device, Tree { port, .. }) in &mut self.trees {
            let hooks = match port.holder.as_deref() {
                None => &[][..],
                Some("clsact") => &[Hook::Ingress, Hook::Egress],
                Some(_) => &[Hook::Ingress],
            };
            for &hook in hooks {
                let name_of = |index| Some(self.links.get(&index)?.name.clone());
                port.add(hook, &netlink.filters(device, hook)?, name_of);
            }
            for redirect in &port.ours {
                let devices = self.redirectors.entry(redirect.ifb.clone()).or_default();
                devices.insert(device);
            }
        }
        Ok(())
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
        static BARE: std::sync::LazyLock<Tree> = std::sync::LazyLock::new(Tree::default);
        self.trees.get(&link.index).unwrap_or(&BARE)
    }

    /// The devices that have a redirect to this `ifb` device, or to one that has gone.
    pub fn redirectors(&self, ifb: &str) -> impl Iterator<Item = &Link> {
        let sets = [Some(ifb.to_owned()), None].map(|ifb| self.redirectors.get(&ifb));
        (sets.into_iter().flatten().flatten()).filter_map(|&index| self.link(index))
    }

    /// Each of nftables' chains and flowtables, with each device that it is on.
    pub fn nftables(&self) -> impl Iterator<Item = (&DeviceHook, &Link)> {
        self.hooks.iter().flat_map(move |(hook, devices)| {
            (devices.iter()).filter_map(move |&index| Some((hook, self.link(index)?)))
        })
    }
}
