// SPDX-License-Identifier: GPL-2.0

//! What the file asks of each device that is there.

use super::config::{Direction, Interface};
use super::marks::shaping_device;
use super::problem::{Part, Problem, Severity};
use super::snapshot::Snapshot;
use crate::classes::Tree;
use crate::diagnostic::UsageError;
use crate::kinds;
use crate::shaping::{Range, Shaper, Way};
use aqm_netlink::Link;
use std::collections::BTreeSet;

/// One direction's qdisc.
#[derive(Clone, PartialEq)]
pub struct Wanted {
    pub shaper: Shaper,
    /// With a range, the shaper's own rate is only where it starts.
    pub range: Option<Range>,
    /// If the shaper is a tree.
    pub classes: Option<Tree>,
}

impl Wanted {
    /// The shaper to put in place of `old`. What rate control has set is kept.
    pub fn after(&self, old: Option<&Shaper>) -> Shaper {
        match self.range.zip(old.and_then(Shaper::rate)) {
            Some((range, rate)) => {
                let shaper = self.shaper.clone().at(rate.clamp(range.min, range.max));
                let strict = shaper.clone().strict();
                match old == Some(&strict) && crate::runtime::has_follower() {
                    true => strict,
                    false => shaper,
                }
            }
            None => self.shaper.clone(),
        }
    }
}

pub struct Goal<'a> {
    pub link: &'a Link,
    pub interface: &'a Interface,
    /// The ports of its `lan` that are there, if it has that key.
    pub lan: Option<Vec<&'a Link>>,
    pub absent_ports: Vec<&'a String>,
    /// Upload and download; or why they cannot be known yet.
    pub ways: Result<[Option<Wanted>; 2], Problem>,
}

impl<'a> Goal<'a> {
    /// The port of its `lan` whose own root qdisc shapes the downloads, if it has such a one.
    pub fn port(&self) -> Option<&'a Link> {
        let first = self.lan.iter().flatten().next();
        first.copied().filter(|_| self.interface.is_on_port)
    }

    /// The name of the device that has the qdisc for one direction.
    pub fn device(&self, way: Way) -> String {
        match self.port().filter(|_| way == Way::Download) {
            Some(port) => port.name.clone(),
            None => shaping_device(&self.link.name, way),
        }
    }

    /// The indices by which `aqmctl down` holds it.
    pub fn indices(&self) -> impl Iterator<Item = u32> + 'a {
        self.port()
            .into_iter()
            .chain([self.link])
            .map(|it| it.index)
    }
}

/// The goals, and the interfaces that are absent.
pub fn resolve<'a>(
    snapshot: &'a Snapshot,
    interfaces: &'a [Interface],
) -> Result<(Vec<Goal<'a>>, Vec<&'a Interface>), UsageError> {
    let (mut goals, mut absent, mut seen) = (Vec::new(), Vec::new(), BTreeSet::new());
    for interface in interfaces {
        let Some(link) = snapshot.find(&interface.name) else {
            absent.push(interface);
            continue;
        };
        if !seen.insert(link.index) {
            return Err(UsageError(format!("{} is named twice.", link.name)));
        }
        let [upload, download] = Way::BOTH.map(|way| {
            let direction = interface.direction(way);
            direction
                .map(|direction| wanted(snapshot, link, interface, way, direction))
                .transpose()
        });
        let ways = upload.and_then(|upload| Ok([upload, download?]));
        let lan = Vec::from_iter(interface.lan.iter().filter_map(|port| snapshot.find(port)));
        if lan.iter().any(|port| port.index == link.index) {
            let name = &link.name;
            return Err(UsageError(format!("{name} is named as its own lan.")));
        }
        let absent_ports = (interface.lan.iter()).filter(|port| snapshot.find(port).is_none());
        goals.push(Goal {
            link,
            interface,
            lan: (!interface.lan.is_empty()).then_some(lan),
            absent_ports: absent_ports.collect(),
            ways,
        });
    }
    Ok((goals, absent))
}

/// Only a rate in percent can fail here: a link that is down reports no speed.
fn wanted(
    snapshot: &Snapshot,
    link: &Link,
    interface: &Interface,
    way: Way,
    direction: &Direction,
) -> Result<Wanted, Problem> {
    let settings = direction.settings(&link.name).map_err(|error| {
        let cause = error.to_string().trim_end_matches('.').to_owned();
        let remedy = "Bring the link up, or give the rate in bit/s.";
        let severity = if interface.optional {
            Severity::Note
        } else {
            Severity::Pending
        };
        Part::new(&link.name, way).problem(severity, cause, remedy)
    })?;
    let shaper = Shaper::new(&settings, direction.multiqueue);
    let classes = || interface.classes.tree(way, &snapshot.neighbours);
    Ok(Wanted {
        classes: kinds::is_tree(&shaper.kind).then(classes),
        shaper,
        range: direction.range,
    })
}
