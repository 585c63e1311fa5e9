// SPDX-License-Identifier: GPL-2.0

//! The steps from what the kernel has to what is wanted.
//!
//! Their order makes every state on the way safe and recognisable: a redirect exists only while its
//! `ifb` device works, and a mark is the last thing to go.

mod download;

use super::goal::{Goal, Wanted};
use super::marks::{ifb_name, is_our_ifb, HANDLES};
use super::obstacles;
use super::owners::Owners;
use super::port::Port;
use super::problem::{Part, Problem, Severity};
use super::snapshot::Snapshot;
use super::step::{Action, Root, Step};
use crate::classes::Tree;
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
                (_, None) if owners.is_foreign(&goal.device(way)) => {}
                (Way::Upload, None) => self.shape(&part, link, None),
                (Way::Upload, Some(wanted)) => self.shape_egress(&part, link, wanted),
                (Way::Download, None) => self.unshape_downloads(&part, link),
                (Way::Download, Some(wanted)) if goal.interface.is_on_port => {
                    if let Some(port) = goal.port() {
                        self.shape_egress(&part, port, wanted);
                    }
                    self.unshape_downloads(&part, link);
                }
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
        let names = |goal: &Goal| {
            let [upload, download] = Way::BOTH.map(|way| goal.device(way));
            [upload, download, ifb_name(&goal.link.name)]
        };
        let needed = BTreeSet::from_iter(goals.iter().flat_map(names));
        self.clear(|device| !needed.contains(device) && owners.is_own(device));
    }

    fn shape_egress(&mut self, part: &Part, device: &Link, wanted: &Wanted) {
        match obstacles::bypass(self.snapshot, part, device) {
            Some(problem) => self.problems.push(problem),
            None => self.shape(part, device, Some(wanted)),
        }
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
        self.replace_root(part, &device.name, (old, tree.classes), wanted);
    }

    /// Goes from an `old` root, and the digest and the number of its classes, to the one that is wanted.
    fn replace_root(
        &mut self,
        part: &Part,
        device: &str,
        (old, mut found): (Option<Root>, Option<(u64, usize)>),
        wanted: Option<&Wanted>,
    ) {
        let old_shaper = old.as_ref().map(|old| &old.shaper);
        let shaper = wanted.map(|wanted| wanted.after(old_shaper));
        let is_alteration = old.is_some() && wanted.is_some() && found != Some((0, 0));
        let load = |new| Action::Load {
            old: None,
            new,
            is_alteration,
        };
        if old_shaper.map(|it| &it.kind) != shaper.as_ref().map(|it| &it.kind) {
            // The classes go in a step of their own, so that undoing brings them back.
            if found.replace((0, 0)).is_some_and(|(_, count)| count != 0) {
                self.push(part, device, load(Tree::default()));
            }
        }
        if old_shaper != shaper.as_ref() {
            let new = shaper.map(|shaper| Root::after(old.as_ref(), shaper));
            self.push(part, device, Action::Shape { old, new });
        }
        let classes = wanted.and_then(|wanted| wanted.classes.as_ref());
        let differs = |new: &&Tree| found.is_some_and(|it| it != (new.digest, new.classes.len()));
        if let Some(new) = classes.filter(differs) {
            self.push(part, device, load(new.clone()));
        }
    }
}
