// SPDX-License-Identifier: GPL-2.0

//! The steps that bring downloads to a qdisc: an `ifb` device, and a redirect to it on the
//! interface's ingress or on the egress of each port of its `lan`.

use super::Plan;
use crate::gateway::goal::{Goal, Wanted};
use crate::gateway::marks::{ifb_name, is_our_ifb, ALIASES};
use crate::gateway::obstacles;
use crate::gateway::port::{Port, Redirect};
use crate::gateway::problem::{Part, Problem, Severity};
use crate::gateway::step::{Action, Ifb};
use crate::kinds;
use aqm_netlink::{Hook, Link, Role};
use std::thread::available_parallelism;

/// Each queue costs an instance's memory, and some drivers declare hundreds that they do not use.
const MAX_IFB_QUEUES: u32 = 64;

/// Where an interface's downloads are to be redirected.
struct Route<'a> {
    ifb: String,
    hook: Hook,
    devices: Vec<&'a Link>,
    /// As a [`Redirect`] has them.
    sources: Vec<String>,
}

impl Route<'_> {
    fn has(&self, device: &Link) -> bool {
        self.devices.iter().any(|it| it.index == device.index)
    }

    fn is_met_by(&self, redirect: &Redirect) -> bool {
        (redirect.hook, redirect.ifb.as_ref()) == (self.hook, Some(&self.ifb))
            && redirect.sources == self.sources
            && redirect.is_whole
    }
}

/// Whether a redirect on `device` was made for `interface`.
fn serves(redirect: &Redirect, device: &Link, interface: &Link) -> bool {
    match (redirect.hook, &redirect.ifb) {
        (Hook::Ingress, _) => device.index == interface.index,
        (Hook::Egress, Some(ifb)) => *ifb == ifb_name(&interface.name),
        (Hook::Egress, None) => {
            redirect.sources.is_empty() || redirect.sources.contains(&interface.name)
        }
    }
}

impl<'a> Plan<'a> {
    fn port(&mut self, link: &Link) -> &mut Port {
        let snapshot = self.snapshot;
        self.ports.entry(link.index).or_insert_with(|| {
            let mut port = snapshot.tree(link).port.clone();
            let ifb = snapshot.named(&ifb_name(&link.name));
            port.is_own |= port.holder.is_none() || ifb.is_some_and(|it| it.alias == ALIASES[1]);
            port
        })
    }

    pub(super) fn shape_downloads(&mut self, part: &Part, goal: &Goal, wanted: &Wanted) {
        let (link, route) = (goal.link, self.route(goal));
        let problems = self.obstacles(part, link, &route);
        let is_harmful = problems.iter().any(|it| it.severity == Severity::Harm);
        let is_refused = problems.iter().any(|it| it.severity.is_error());
        let is_relevant = |it: &Problem| it.severity.is_error() == is_refused;
        self.problems
            .extend(problems.into_iter().filter(is_relevant));
        if is_harmful {
            return self.unshape_downloads(part, link);
        } else if is_refused {
            // With `lan` refused, an earlier redirect on the ingress may be the one that does harm.
            let is_risky = !obstacles::in_nftables(self.snapshot, part, link, true)
                .iter()
                .all(|it| it.severity != Severity::Harm);
            self.withdraw(part, link, |_, it| is_risky && it.hook == Hook::Ingress);
            return self.fail_open(link);
        }

        let mut queues = 1;
        if kinds::is_multiqueue(&wanted.shaper.kind) {
            let cpus = available_parallelism().map_or(1, |cpus| cpus.get() as u32);
            queues = link.queues.max(cpus).min(MAX_IFB_QUEUES);
        }
        // An `ifb` device keeps the queues with which it was made.
        let mut found = self.snapshot.named(&route.ifb);
        let narrow = found.take_if(|ifb| queues > 1 && ifb.queues == 1);
        let is_kept = |device: &Link, it: &Redirect| route.has(device) && route.is_met_by(it);
        let touched = self.withdraw(part, link, |on, it| narrow.is_some() || !is_kept(on, it));
        for device in touched.into_iter().filter(|device| !route.has(device)) {
            self.drop_holder(part, device);
        }
        narrow
            .into_iter()
            .for_each(|ifb| self.remove_ifb(part, ifb));

        let ifb = Ifb {
            queues,
            mtu: link.mtu,
            owns_hook: route.hook == Hook::Ingress && self.port(link).is_own,
        };
        match found {
            None => {
                self.push(part, &route.ifb, Action::AddIfb(ifb));
                self.replace_root(part, &route.ifb, (None, None), Some(wanted));
            }
            Some(found) => {
                if !found.up || found.mtu != link.mtu || found.alias != ifb.alias() {
                    self.push(part, &route.ifb, Action::RaiseIfb(ifb));
                }
                self.shape(part, found, Some(wanted));
            }
        }
        for device in &route.devices {
            self.redirect(part, device, &route);
        }
    }

    pub(super) fn unshape_downloads(&mut self, part: &Part, link: &Link) {
        for device in self.withdraw(part, link, |_, _| true) {
            self.drop_holder(part, device);
        }
        let ifb = self.snapshot.named(&ifb_name(&link.name));
        if let Some(ifb) = ifb.filter(|ifb| is_our_ifb(ifb)) {
            // A run that was killed may have left the qdisc without its redirect.
            if ifb.alias == ALIASES[1] {
                self.drop_holder(part, link);
            }
            self.remove_ifb(part, ifb);
        }
    }

    /// Removes each redirect whose `ifb` device is gone or down, as that drops every packet.
    pub fn fail_open(&mut self, link: &Link) {
        let snapshot = self.snapshot;
        let part = Part::new(&link.name, crate::shaping::Way::Download);
        self.withdraw(&part, link, |_, redirect| {
            let ifb = redirect.ifb.as_ref().and_then(|name| snapshot.named(name));
            !ifb.is_some_and(|ifb| ifb.up)
        });
    }

    /// Removes an `ifb` device, after every redirect that still leads to it.
    pub(super) fn remove_ifb(&mut self, part: &Part, ifb: &Link) {
        for device in self.snapshot.redirectors(&ifb.name) {
            if self.withdraw_from(part, device, |it| it.ifb.as_ref() == Some(&ifb.name)) {
                self.drop_holder(part, device);
            }
        }
        // The qdisc goes in a step of its own, so that undoing brings it back.
        self.shape(part, ifb, None);
        let old = Ifb {
            queues: ifb.queues,
            mtu: ifb.mtu,
            owns_hook: ifb.alias == ALIASES[1],
        };
        self.push(part, &ifb.name, Action::DeleteIfb(old));
    }

    fn route<'g>(&self, goal: &Goal<'g>) -> Route<'g>
    where
        'a: 'g,
    {
        let (snapshot, ifb) = (self.snapshot, ifb_name(&goal.link.name));
        let Some(lan) = &goal.lan else {
            return Route {
                ifb,
                hook: Hook::Ingress,
                devices: vec![goal.link],
                sources: Vec::new(),
            };
        };
        // A flowtable sends straight to the devices below a port. Who cannot see the flowtables
        // must take the redirects that are there for right.
        let flowtables = snapshot.nftables();
        let flowtables = flowtables.filter(|(hook, _)| !matches!(hook.role, Role::Chain(_)));
        let redirectors = snapshot
            .redirectors(&ifb)
            .filter(|_| !snapshot.sees_nftables);
        let is_below = |device: &&Link| {
            let mut ports = lan.iter();
            ports.any(|port| snapshot.stack.below(port.index).contains(&device.index))
        };
        let shortcuts = flowtables.map(|(_, device)| device).chain(redirectors);
        let mut devices = Vec::from_iter(lan.iter().copied().chain(shortcuts.filter(is_below)));
        devices.retain(|device| device.index != goal.link.index);
        devices.sort_by_key(|device| device.index);
        devices.dedup_by_key(|device| device.index);

        // A packet remembers only the topmost device by which it arrived.
        let above = snapshot.stack.above(goal.link.index).into_iter();
        let above = above.filter(|&index| lan.iter().all(|port| port.index != index));
        let sources = above
            .filter_map(|index| snapshot.link(index))
            .chain([goal.link]);
        let mut sources = Vec::from_iter(sources.map(|link| link.name.clone()));
        sources.sort();
        Route {
            ifb,
            hook: Hook::Egress,
            devices,
            sources,
        }
    }

    /// All that speaks against a route.
    fn obstacles(&mut self, part: &Part, link: &Link, route: &Route) -> Vec<Problem> {
        let (snapshot, name) = (self.snapshot, &route.ifb);
        let mut problems = Vec::from_iter(obstacles::bypass(snapshot, part, link));
        if snapshot.named(name).is_some_and(|ifb| !is_our_ifb(ifb)) {
            let cause = format!(
                "it is shaped on a device {name}, but one that aqmctl apply did not make has that name"
            );
            problems.push(part.problem(Severity::Conflict, cause, "Rename or delete it."));
        }
        for &device in &route.devices {
            let (is_inspection, hook) = (self.is_inspection, route.hook);
            let port = &*self.port(device);
            let mut ours = port.ours.iter();
            let ours = ours.find(|it| it.hook == hook && serves(it, device, link));
            let is_redirected = is_inspection && ours.is_some();
            if hook == Hook::Ingress {
                problems.extend(obstacles::in_nftables(snapshot, part, link, is_redirected));
            }
            let priority = ours.map(|it| it.priority).or(port.last_free_priority(hook));
            let has_room = hook == Hook::Ingress || port.holder.as_deref() != Some("ingress");
            problems.extend(match priority.filter(|_| has_room) {
                Some(priority) => {
                    let place = (hook, priority);
                    obstacles::beside_redirect(snapshot, part, (device, port), place, is_redirected)
                }
                None => vec![part.problem(
                    Severity::Refusal,
                    format!("the qdisc ffff: of {} has no room for the redirect", device.name),
                    "It must be clsact, which holds the same filters as ingress does, and have a priority free.",
                )],
            });
        }
        problems
    }

    fn redirect(&mut self, part: &Part, device: &Link, route: &Route) {
        let port = self.port(device);
        let is_there = port.ours.iter().any(|it| route.is_met_by(it));
        let Some(priority) = port.last_free_priority(route.hook).filter(|_| !is_there) else {
            return;
        };
        let redirect = Redirect {
            hook: route.hook,
            ifb: Some(route.ifb.clone()),
            sources: route.sources.clone(),
            is_whole: true,
            priority,
            owns_hook: port.is_own,
        };
        port.ours.push(redirect.clone());
        if port.holder.is_none() {
            port.holder = Some("clsact".into());
            self.push(part, &device.name, Action::AddHook("clsact".into()));
        }
        self.push(part, &device.name, Action::AddRedirect(redirect));
    }

    /// Removes the `chosen` of an interface's redirects, and gives the devices that had one.
    fn withdraw(
        &mut self,
        part: &Part,
        link: &Link,
        chosen: impl Fn(&Link, &Redirect) -> bool,
    ) -> Vec<&'a Link> {
        let snapshot = self.snapshot;
        let devices = snapshot.redirectors(&ifb_name(&link.name));
        let mut devices = Vec::from_iter(snapshot.link(link.index).into_iter().chain(devices));
        devices.retain(|device| {
            self.withdraw_from(part, device, |it| {
                serves(it, device, link) && chosen(device, it)
            })
        });
        devices
    }

    /// Removes the `chosen` redirects on one device, and says whether there were any.
    fn withdraw_from(
        &mut self,
        part: &Part,
        device: &Link,
        chosen: impl Fn(&Redirect) -> bool,
    ) -> bool {
        let port = self.port(device);
        let gone: Vec<_>;
        (gone, port.ours) = std::mem::take(&mut port.ours).into_iter().partition(chosen);
        for redirect in &gone {
            self.push(part, &device.name, Action::DeleteRedirect(redirect.clone()));
        }
        !gone.is_empty()
    }

    /// Removes the qdisc that held our redirects, if we added it and it is empty.
    fn drop_holder(&mut self, part: &Part, device: &Link) {
        let port = self.port(device);
        let is_idle = port.is_own && port.ours.is_empty() && port.others.is_empty();
        if let Some(kind) = port.holder.take_if(|_| is_idle) {
            self.push(part, &device.name, Action::DeleteHook(kind));
        }
    }
}
