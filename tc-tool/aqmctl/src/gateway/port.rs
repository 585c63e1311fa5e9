// SPDX-License-Identifier: GPL-2.0

//! The filters on one device: our redirects, and everybody else's.

use super::marks::COOKIES;
use aqm_netlink::{Filter, Hook};

/// A filter of ours that sends downloads to an `ifb` device.
#[derive(Clone, Debug)]
pub struct Redirect {
    /// `Ingress` on the interface itself, and `Egress` on a port of its `lan`.
    pub hook: Hook,
    /// `None` once that device has been deleted.
    pub ifb: Option<String>,
    /// On egress, the devices whose arrivals it takes, in the order of their names.
    pub sources: Vec<String>,
    /// On egress, whether it has its last rule, for the packets that come back.
    pub is_whole: bool,
    pub priority: u16,
    pub owns_hook: bool,
}

#[derive(Clone, Default)]
pub struct Port {
    /// The kind of the qdisc that holds the filters: `clsact` or `ingress`.
    pub holder: Option<String>,
    /// Whether a redirect says that we added that qdisc.
    pub is_own: bool,
    pub ours: Vec<Redirect>,
    pub others: Vec<(Hook, Filter)>,
}

impl Port {
    /// Sorts one hook's filters. `name_of` gives the name of a device that is still there.
    pub fn add(&mut self, hook: Hook, filters: &[Filter], name_of: impl Fn(u32) -> Option<String>) {
        // A classifier is dumped once for itself, and then once for each of its rules.
        let classifiers = filters.chunk_by(|a, b| (a.chain, a.priority) == (b.chain, b.priority));
        for rules in classifiers {
            let is_ours = |rule: &&Filter| rule.chain == 0 && COOKIES.contains(&&rule.cookie[..]);
            let ours = rules.iter().filter(is_ours);
            let Some(first) = ours.clone().next() else {
                self.others
                    .extend(rules.iter().map(|it| (hook, it.clone())));
                continue;
            };
            let (redirects, returns): (Vec<_>, Vec<_>) = ours.partition(|it| it.mirred.is_some());
            let mut sources = Vec::from_iter(redirects.iter().filter_map(|it| it.indev.clone()));
            sources.sort();
            let owns_hook = first.cookie == COOKIES[1];
            self.is_own |= owns_hook;
            self.ours.push(Redirect {
                hook,
                ifb: redirects.first().and_then(|it| name_of(it.mirred?)),
                sources,
                is_whole: hook == Hook::Ingress || !returns.is_empty(),
                priority: first.priority,
                owns_hook,
            });
        }
    }

    /// The others' filters in the first chain of a hook.
    pub fn others_on(&self, hook: Hook) -> impl Iterator<Item = &Filter> {
        let others = self.others.iter();
        others.filter_map(move |(on, it)| (*on == hook && it.chain == 0).then_some(it))
    }

    /// The last priority that is free. No filter runs after a redirect, so ours takes that.
    pub fn last_free_priority(&self, hook: Hook) -> Option<u16> {
        let is_ours =
            |priority| (self.ours.iter()).any(|it| (it.hook, it.priority) == (hook, priority));
        (1..=u16::MAX).rev().find(|&priority| {
            !is_ours(priority) && self.others_on(hook).all(|it| it.priority != priority)
        })
    }
}
