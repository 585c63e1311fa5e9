// SPDX-License-Identifier: GPL-2.0

//! The classes of a `<kind>_tree`: added with stock `tc`, or loaded and listed as `aqmctl` does.

use super::Device;
use anyhow::Result;
use aqm_netlink::Counters;
use aqm_tc::tree::{host_prefix, load, Class, Listed};
use std::net::Ipv4Addr;

/// So many subscribers below the root. The one with the id n has the address of a
/// [`Frame`](super::Frame)'s host n.
pub fn subscribers(count: u32, max: u64) -> Vec<Class> {
    let class = |id: u32| Class {
        id,
        max,
        name: format!("subscriber {id}"),
        prefixes: vec![host_prefix(Ipv4Addr::from(0xc000_0200 + id).into())],
        ..Class::default()
    };
    (1..=count).map(class).collect()
}

impl Device {
    /// Adds the class `10:id` with `tc`.
    pub fn add_class(&mut self, parent: u32, id: u32, words: &str) -> Result<()> {
        let kind = self.subject()?.kind;
        let line = format!("class add parent 10:{parent:x} classid 10:{id:x} {kind} {words}");
        self.tc(line.trim_end()).map(drop)
    }

    /// Loads a whole tree, or with `deleted` a difference.
    pub fn load(&mut self, classes: &[Class], deleted: Option<&[u32]>) -> aqm_netlink::Result<()> {
        let parts = load(1, classes, deleted);
        parts
            .iter()
            .try_for_each(|part| self.netlink.edit_tree(part))
    }

    /// The root and the classes, as a dump has them.
    pub fn listed(&mut self) -> Result<Vec<(Listed, Counters)>> {
        let all = self.netlink.classes()?.into_iter();
        Ok(all
            .filter_map(|it| Some((Listed::decode(&it.options)?, it.counters)))
            .collect())
    }

    /// The classes below the root.
    pub fn tree(&mut self) -> Result<Vec<Class>> {
        let mut classes = Vec::<Class>::new();
        for (listed, _) in self.listed()?.into_iter().skip(1) {
            match classes.last_mut().filter(|_| listed.is_continued) {
                Some(last) => last.prefixes.extend(listed.class.prefixes),
                None => classes.push(listed.class),
            }
        }
        Ok(classes)
    }

    /// The packets that the root and each class have sent.
    pub fn class_packets(&mut self) -> Result<Vec<u64>> {
        Ok(self.listed()?.iter().map(|it| it.1.sent_packets).collect())
    }
}
