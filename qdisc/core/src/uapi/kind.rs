// SPDX-License-Identifier: GPL-2.0

//! What the kernel and the tools know of a kind of qdisc.

use super::attribute::{is_own, BLOCK};
use super::option::Opt;
use super::stat::Stat;
use super::tree;
use super::values::{Table, Values};
use super::{prose, shared};

/// A rule between options. It returns what is wrong, in at most 60 characters.
pub type Check = fn(&Values<Kind>) -> Result<(), &'static str>;

/// A kind of qdisc.
#[derive(Debug)]
#[non_exhaustive]
pub struct Kind {
    /// Its name for `tc`, of at most 15 characters.
    pub name: &'static str,
    /// What it is, in a phrase.
    pub summary: &'static str,
    /// How it works: the man page's description. A blank line parts paragraphs.
    pub description: &'static str,
    /// The publication that defines it, by authors and title. It may be empty.
    pub reference: &'static str,
    /// The names of its own classes, from `:1` up.
    pub classes: &'static [&'static str],
    own_options: &'static [Opt],
    own_stats: &'static [Stat],
    /// Empty unless it is a tree.
    tree_options: &'static [Opt],
    pub(crate) check: Option<Check>,
}

impl Kind {
    /// A kind with these options and statistics beside the shared ones. An option with a shared
    /// one's attribute takes its place, which is how a kind changes a shared default.
    pub const fn new(
        name: &'static str,
        summary: &'static str,
        description: &'static str,
        own_options: &'static [Opt],
        own_stats: &'static [Stat],
    ) -> Self {
        Self {
            name,
            summary: prose(summary),
            description: prose(description),
            reference: "",
            classes: &[],
            own_options,
            own_stats,
            tree_options: &[],
            check: None,
        }
    }

    /// Adds a rule between options.
    pub const fn checked_by(mut self, check: Check) -> Self {
        self.check = Some(check);
        self
    }

    /// Adds the publication that defines it.
    pub const fn citing(self, reference: &'static str) -> Self {
        Self {
            reference: prose(reference),
            ..self
        }
    }

    /// Adds classes.
    pub const fn with_classes(self, classes: &'static [&'static str]) -> Self {
        Self { classes, ..self }
    }

    /// The same kind with a tree of classes. Its name for `tc` is this one's and
    /// [`Self::TREE_SUFFIX`].
    pub const fn tree(&self) -> Self {
        Self {
            tree_options: tree::QDISC_OPTIONS,
            ..*self
        }
    }

    /// Whether [`Self::tree`] made it.
    pub const fn is_tree(&self) -> bool {
        !self.tree_options.is_empty()
    }

    /// All its options, the shared ones first.
    pub fn options(&self) -> impl Iterator<Item = &'static Opt> {
        let (own, tree) = (self.own_options, self.tree_options);
        let shared = shared::OPTIONS.iter().map(move |opt| {
            let mut others = tree.iter().chain(own);
            others.find(|o| o.attr == opt.attr).unwrap_or(opt)
        });
        let own = own.iter().filter(|opt| is_own(opt.attr));
        shared
            .chain(own)
            .chain(tree.iter().filter(|opt| opt.attr >= BLOCK))
    }

    /// The option that has this attribute.
    pub fn option(&self, attr: u16) -> Option<&'static Opt> {
        self.find(attr).map(|(_, opt)| opt)
    }

    /// All its statistics: the shared ones of the first release, its own, and the later shared
    /// ones. That keeps each in its column of a recording.
    pub fn stats(&self) -> impl Iterator<Item = &'static Stat> {
        let (first, later) = shared::STATS
            .split_at_checked(shared::ACTIVE_FLOWS.attr.into())
            .unwrap_or_default();
        first.iter().chain(self.own_stats).chain(later)
    }

    /// What follows a kind's name in that of its root for multiqueue devices. A kind has one if the
    /// longer name fits in 15 characters too.
    pub const MULTIQUEUE_SUFFIX: &'static str = "_mq";

    /// What follows a kind's name in that of its tree.
    pub const TREE_SUFFIX: &'static str = "_tree";
}

impl Table for Kind {
    fn find(&self, attr: u16) -> Option<(usize, &'static Opt)> {
        let all = self.tree_options.iter().chain(self.own_options);
        let all = all.chain(shared::OPTIONS);
        all.enumerate().find(|(_, opt)| opt.attr == attr)
    }
}
