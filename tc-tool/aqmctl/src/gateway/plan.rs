// SPDX-License-Identifier: GPL-2.0

//! The steps from what the kernel has to what is wanted.
//!
//! Their order makes every state on the way safe and recognisable: a redirect exists only while its
//! `ifb` device works, and a mark is the last thing to go.

mod download;

use super::goal::{Goal, Wanted};
use super::marks::{ifb_name, is_our_ifb, shaping_device, HANDLES};
use super::obstacles;
use super::owners::Owners;
use super::port::Port;
use super::problem::{Part, Problem, Severity};
use super::snapshot::Snapshot;
use super::step::{Action, Root, Step};
use crate::shaping::{Shaper, Way};
use aqm_netlink::Link;
use std::collections::{BTreeMap, BTreeSet};

pub struct Plan<'a> {
    snapshot: &'a Snapshot,
    /// The devices' filters as the steps so far leave them. Several interfaces may share a `lan`.
    ports: BTreeMap<u32, Port>,
    /// Whether problems describe the kernel as it is, and not as the steps will leave it.
    is_inspection: bool,
    pub steps: Vec<Step>,
    pub problems: Vec<Problem>,
}

impl<'a> Plan<'a> {
    pub fn new(snapshot: &'a Snapshot) -> Self {
        Self {
            snapshot,
            ports: BTreeMap::new(),
            is_inspection: false,
            steps: Vec::new(),
            problems: Vec::new(),
        }
    }

    /// A plan whose steps will not be taken, and only show what is missing.
    pub fn inspection(snapshot: &'a Snapshot) -> Self {
        Self {
            is_inspection: true,
            ..Self::new(snapshot)
        }
    }

    fn push(&mut self, part: &Part, device: &str, action: Action) {
        self.steps.push(Step {
            part: part.clone(),
            device: device.to_owned(),
            action,
        });
    }

    /// Shapes one interface as its goal says. One that is not ready is left as it is, and so is a
    /// direction that the goal leaves out and another file has shaped.
    pub fn pursue(&mut self, goal: &Goal, owners: &Owners) {
        let (link, name) = (goal.link, &goal.link.name);
        let ways = match &goal.ways {
            Ok(ways) => ways,
            Err(problem) => return self.problems.push(problem.clone()),
        };
        for (way, wanted) in Way::BOTH.into_iter().zip(ways) {
            let part = Part::new(name, way);
            match (way, wanted) {
                (_, None) if owners.is_foreign(&shaping_device(name, way)) => {}
                (Way::Upload, None) => self.shape(&part, link, None),
                (Way::Upload, Some(_)) => match obstacles::bypass(self.snapshot, &part, link) {
                    Some(problem) => self.problems.push(problem),
                    None => self.shape(&part, link, wanted.as_ref()),
                },
                (Way::Download, None) => self.unshape_downloads(&part, link),
                (Way::Download, Some(wanted)) => self.shape_downloads(&part, goal, wanted),
            }
        }
    }

    /// Removes each direction's shaping whose device is `chosen`, by its name.
    pub fn clear(&mut self, chosen: impl Fn(&str) -> bool) {
        let links = self.snapshot.links();
        let (ifbs, others): (Vec<_>, Vec<_>) = links.partition(|link| is_our_ifb(link));
        let mut served = BTreeSet::new();
        for link in others {
            let ifb = ifb_name(&link.name);
            if chosen(&ifb) {
                self.unshape_downloads(&Part::new(&link.name, Way::Download), link);
            }
            if chosen(&link.name) {
                self.shape(&Part::new(&link.name, Way::Upload), link, None);
            }
            served.insert(ifb);
        }
        // The interfaces of these have gone, or have another name now.
        for ifb in ifbs.into_iter().filter(|ifb| !served.contains(&ifb.name)) {
            if chosen(&ifb.name) {
                self.remove_ifb(&Part::new(&ifb.name, Way::Download), ifb);
            }
        }
    }

    /// Removes what the file has made and none of its `goals` needs.
    pub fn clear_all_but(&mut self, goals: &[Goal], owners: &Owners) {
        let names = |goal: &Goal| Way::BOTH.map(|way| shaping_device(&goal.link.name, way));
        let needed = BTreeSet::from_iter(goals.iter().flat_map(names));
        self.clear(|device| !needed.contains(device) && owners.is_own(device));
    }

    /// Gives `device` this root qdisc, or takes ours away.
    fn shape(&mut self, part: &Part, device: &Link, wanted: Option<&Wanted>) {
        let tree = self.snapshot.tree(device);
        if let Some(other) = (tree.root.as_ref()).filter(|root| !HANDLES.contains(&root.handle)) {
            if wanted.is_none() {
                return;
            }
            // An mq over default queues holds nobody's settings.
            if other.kind != "mq" || tree.has_children {
                let (name, kind, handle) = (&device.name, &other.kind, other.handle);
                let cause = format!(
                    "{name} has a root qdisc that aqmctl apply did not make ({kind} {handle}), and so leaves alone"
                );
                let such_as = if kind == "cake" {
                    ", such as sqm-scripts or cake-autorate"
                } else {
                    ""
                };
                let remedy = format!(
                    "Stop the program that sets it{such_as}, and remove it: tc qdisc del dev {name} root"
                );
                let problem = part.problem(Severity::Conflict, cause, remedy);
                return self.problems.push(problem);
            }
        }
        let old = tree.root.as_ref().map(|root| Root {
            handle: root.handle,
            shaper: Shaper::found(root),
        });
        let old_shaper = old.as_ref().map(|old| &old.shaper);
        let wanted = wanted.map(|wanted| wanted.after(old_shaper));
        if old_shaper != wanted.as_ref() {
            let new = wanted.map(|shaper| Root::after(old.as_ref(), shaper));
            self.push(part, &device.name, Action::Shape { old, new });
        }
    }
}
