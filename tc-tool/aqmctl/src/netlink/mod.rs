// SPDX-License-Identifier: GPL-2.0

//! Devices and qdiscs, over netlink.

mod ingress;
mod reply;
#[cfg(test)]
mod reply_tests;
mod socket;

pub use reply::{find, Counters, Link, Qdisc};
pub use socket::{LinkEvents, Netlink, Refusal};

use crate::handle::Handle;
use anyhow::{anyhow, Result};
use netlink_packet_core::{DefaultNla, NLA_F_NESTED, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::link::{LinkAttribute, LinkExtentMask, LinkMessage};
use netlink_packet_route::tc::{TcAttribute, TcMessage};
use netlink_packet_route::RouteNetlinkMessage::{DelQueueDiscipline, NewQueueDiscipline};
use netlink_packet_route::RouteNetlinkMessage::{GetLink, GetQueueDiscipline};

/// The most devices that an error lists.
const DEVICES_LISTED: usize = 12;

/// What to do with a qdisc, with the meanings of `tc qdisc`.
#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Add,
    Replace,
    Change,
    Delete,
}

impl Netlink {
    pub fn links(&mut self) -> Result<Vec<Link>> {
        let mut request = LinkMessage::default();
        // Any mask also makes the kernel size its datagrams for the largest device.
        let mask = LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]);
        request.attributes.push(mask);
        let bodies = self.dump(&GetLink(request))?;
        Ok(bodies.iter().filter_map(|b| Link::decode(b)).collect())
    }

    /// The device that the user named.
    pub fn device(&mut self, name: &str) -> Result<Link> {
        let links = self.links()?;
        let link = links.iter().find(|link| link.is_called(name));
        link.cloned().ok_or_else(|| no_device(name, &links))
    }

    pub fn qdiscs(&mut self) -> Result<Vec<Qdisc>> {
        let bodies = self.dump(&GetQueueDiscipline(TcMessage::default()))?;
        Ok(bodies.iter().filter_map(|b| Qdisc::decode(b)).collect())
    }

    /// Sends the qdisc's place, kind and options.
    pub fn modify_qdisc(&mut self, verb: Verb, qdisc: &Qdisc) -> Result<()> {
        let mut message = tc_message(qdisc.device, qdisc.parent, qdisc.handle);
        if !qdisc.kind.is_empty() {
            let kind = TcAttribute::Kind(qdisc.kind.chars().take(64).collect());
            message.attributes.push(kind);
        }
        if verb != Verb::Delete {
            let options = DefaultNla::new(reply::TCA_OPTIONS | NLA_F_NESTED, qdisc.options.clone());
            message.attributes.push(TcAttribute::Other(options));
        }
        let answer = match verb {
            Verb::Add => self.ask(NewQueueDiscipline(message), NLM_F_CREATE | NLM_F_EXCL),
            Verb::Replace => self.ask(NewQueueDiscipline(message), NLM_F_CREATE | NLM_F_REPLACE),
            Verb::Change => self.ask(NewQueueDiscipline(message), 0),
            Verb::Delete => self.ask(DelQueueDiscipline(message), 0),
        };
        answer.map(drop).map_err(|e| advise(e, &qdisc.kind))
    }
}

pub fn no_device(name: &str, links: &[Link]) -> anyhow::Error {
    let names = links.iter().map(|link| link.name.as_str());
    let listed: Vec<_> = names.take(DEVICES_LISTED).collect();
    anyhow!(
        "there is no device {name:?}. Name one that \"ip link\" lists, such as: {}.",
        listed.join(", ")
    )
}

fn tc_message(device: u32, parent: Handle, handle: Handle) -> TcMessage {
    let mut message = TcMessage::default();
    message.header.index = device as i32;
    message.header.parent = parent.0.into();
    message.header.handle = handle.0.into();
    message
}

impl Refusal {
    /// Whether the kernel has no such kind of qdisc, and no module for it.
    pub fn lacks_kind(&self) -> bool {
        let unknown = |reason: &String| reason.contains("qdisc kind is unknown");
        self.errno == libc::ENOENT && self.reason.as_ref().is_none_or(unknown)
    }
}

/// Adds what to do about the kernel's refusal of an object of this `kind`.
fn advise(error: anyhow::Error, kind: &str) -> anyhow::Error {
    let Some(refusal) = error.downcast_ref::<Refusal>() else {
        return error;
    };
    let ours = crate::kinds::find(kind).is_some();
    let advice = match refusal.errno {
        libc::EPERM => "this needs CAP_NET_ADMIN, so run it as root or with sudo".to_owned(),
        libc::EEXIST if ours => {
            "the place or handle is taken; try \"replace\" or \"change\"".into()
        }
        _ if ours && refusal.lacks_kind() => format!(
            "this kernel lacks the module for {kind} (sch_aqm). Install it for the running \
             kernel, and try \"modprobe sch_aqm\"; \"aqmctl doctor\" says what is missing"
        ),
        _ => return error,
    };
    error.context(advice)
}
