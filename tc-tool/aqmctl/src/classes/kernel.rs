// SPDX-License-Identifier: GPL-2.0

//! The classes that a `<kind>_tree` has now: listing them, and replacing them.

use super::hierarchy::Tree;
use aqm_core::uapi::class::RATE;
use aqm_core::uapi::stat::Stat;
use aqm_core::uapi::tree::{State, CLASSES, STATE};
use aqm_netlink::{Counters, Error, Netlink, Qdisc, Result};
use aqm_tc::tree::{load, Class, Listed, Select};
use aqm_tc::ClassUsage;
use std::cmp::Reverse;

/// How often a dump is made again because another program's selection came between.
const ATTEMPTS: usize = 10;

/// A class and its statistics.
pub struct Member {
    pub listed: Listed,
    pub counters: Counters,
    pub usage: ClassUsage,
}

impl Member {
    pub fn class(&self) -> &Class {
        &self.listed.class
    }

    fn stat(&self, stat: &Stat) -> u64 {
        self.usage.get(stat).unwrap_or(0)
    }

    /// The bytes a second that it has lately sent, with the classes below it.
    pub fn rate(&self) -> u64 {
        self.stat(&RATE)
    }

    pub fn is(&self, state: State) -> bool {
        self.stat(&STATE) == state as u64
    }
}

/// A class's name in quotes, which is safe on a terminal, or else its id as `tc` writes it.
pub fn label(id: u32, name: &str) -> String {
    match name {
        "" => format!(":{id:x}"),
        name => format!("{name:?}"),
    }
}

pub struct Listing {
    /// The qdisc itself, with the id 0.
    pub root: Member,
    /// A dump has them in the order of their ids.
    pub members: Vec<Member>,
    /// The counters of the tiers and the hosts.
    pub others: Vec<Counters>,
}

impl Listing {
    /// The classes that the tree has, listed or not.
    pub fn count(&self) -> usize {
        self.root.stat(&CLASSES) as usize
    }

    /// That of the [`Tree`] that was last loaded, or 0 if `tc` has changed a class since.
    pub fn digest(&self) -> u64 {
        self.root.listed.load.unwrap_or(0)
    }

    pub fn get(&self, id: u32) -> Option<&Member> {
        self.members.iter().find(|it| it.class().id == id)
    }
}

fn dump(netlink: &mut Netlink, tree: &Qdisc) -> Result<Option<Listing>> {
    let (mut members, mut others) = (Vec::<Member>::new(), Vec::new());
    for item in netlink.classes(tree.device)? {
        if item.handle.0 >> 16 != tree.handle.0 >> 16 {
            continue;
        }
        let (usage, counters) = (ClassUsage::decode(&item.counters.app), item.counters);
        match (Listed::decode(&item.options), usage, members.last_mut()) {
            (Some(more), _, Some(last)) if more.is_continued => {
                last.listed.class.prefixes.extend(more.class.prefixes);
            }
            (Some(listed), Some(usage), _) => members.push(Member {
                listed,
                counters,
                usage,
            }),
            _ => others.push(counters),
        }
    }
    Ok((!members.is_empty()).then(|| Listing {
        root: members.remove(0),
        members,
        others,
    }))
}

/// All of a tree's classes, or at least those that are selected. It gives nothing if the kernel hides
/// them from this user, or the tree has gone.
pub fn list(
    netlink: &mut Netlink,
    tree: &Qdisc,
    select: Option<Select>,
) -> Result<Option<Listing>> {
    for _ in 0..ATTEMPTS {
        match select.map(|it| netlink.edit_tree(tree.device, tree.handle, &it.attributes())) {
            Some(Err(error))
                if [libc::EPERM, libc::ENOENT, libc::ENODEV].contains(&error.errno) =>
            {
                return Ok(None)
            }
            outcome => outcome.transpose()?,
        };
        let listing = dump(netlink, tree)?;
        let is_whole = |it: &Listing| it.root.listed.selected.is_none();
        if !(matches!(select, Some(Select::Address(_))) && listing.as_ref().is_some_and(is_whole)) {
            return Ok(listing);
        }
    }
    Err(Error {
        errno: libc::EAGAIN,
        reason: Some("other programs keep asking for classes: try again".into()),
    })
}

/// All classes if there are at most `limit`, and else so many of the busiest. The fastest comes first.
pub fn busiest(netlink: &mut Netlink, tree: &Qdisc, limit: usize) -> Result<Option<Listing>> {
    let mut listing = list(netlink, tree, Some(Select::Active))?;
    if (listing.as_ref()).is_some_and(|it| it.members.len() < it.count() && it.count() <= limit) {
        listing = list(netlink, tree, None)?;
    }
    if let Some(Listing { members, .. }) = &mut listing {
        members.sort_by_cached_key(|it| Reverse(it.rate()));
        members.truncate(limit);
    }
    Ok(listing)
}

/// Gives a tree these classes in one step, and returns those that it had. Only the difference is sent.
pub fn replace(netlink: &mut Netlink, tree: &Qdisc, new: &Tree) -> Result<Tree> {
    let old = list(netlink, tree, None)?.map_or_else(Tree::default, |listing| Tree {
        digest: listing.digest(),
        classes: (listing.members.into_iter().map(|it| it.listed.class)).collect(),
    });
    fn find(tree: &Tree, id: u32) -> Option<&Class> {
        let found = tree.classes.binary_search_by_key(&id, |class| class.id);
        tree.classes.get(found.ok()?)
    }
    let changed = (new.classes.iter()).filter(|&class| find(&old, class.id) != Some(class));
    let ids = old.classes.iter().map(|class| class.id);
    let deleted = Vec::from_iter(ids.filter(|&id| find(new, id).is_none()));
    for part in load(
        new.digest,
        &Vec::from_iter(changed.cloned()),
        Some(&deleted),
    ) {
        netlink.edit_tree(tree.device, tree.handle, &part)?;
    }
    Ok(old)
}
