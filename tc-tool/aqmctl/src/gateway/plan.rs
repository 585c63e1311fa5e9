// SPDX-License-Identifier: GPL-2.0

//! The steps from what the kernel has to what is wanted. What is ours carries a mark in the kernel,
//! so there is no record on disk to fall out of date.

use super::shaper::{Shaper, HANDLES};
use super::step::{Action, Redirect, Root, Step, COOKIE, COOKIE_OWN_INGRESS, IFB_ALIAS};
use anyhow::{bail, Context, Result};
use aqm_netlink::{Handle, Link, Netlink, Qdisc};

const IFB_PREFIX: &str = "aqm-";
/// `IFNAMSIZ` less its NUL.
const MAX_NAME_BYTES: usize = 15;

/// The device on which an interface's downloads are shaped.
pub fn ifb_name(interface: &str) -> String {
    let whole = format!("{IFB_PREFIX}{interface}");
    if whole.len() <= MAX_NAME_BYTES && !whole.contains('%') {
        return whole;
    }
    // FNV-1a, since long names such as enx001122334455 often differ only at their ends.
    let mix = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    let hash = interface.bytes().fold(0x811c_9dc5, mix);
    let start = interface.chars().filter(char::is_ascii_alphanumeric);
    format!(
        "{IFB_PREFIX}{}{hash:08x}",
        start.take(3).collect::<String>()
    )
}

pub fn is_our_ifb(link: &Link) -> bool {
    link.name.starts_with(IFB_PREFIX) && link.alias == IFB_ALIAS
}

pub struct Plan<'a> {
    netlink: &'a mut Netlink,
    links: &'a [Link],
    qdiscs: Vec<Qdisc>,
    pub steps: Vec<Step>,
}

impl<'a> Plan<'a> {
    pub fn new(netlink: &'a mut Netlink, links: &'a [Link]) -> Result<Self> {
        Ok(Self {
            qdiscs: netlink.qdiscs()?,
            netlink,
            links,
            steps: Vec::new(),
        })
    }

    fn push(&mut self, device: &str, action: Action) {
        let device = device.to_owned();
        self.steps.push(Step { device, action });
    }

    fn qdiscs_of(&self, link: &Link) -> impl Iterator<Item = &Qdisc> {
        let index = link.index;
        self.qdiscs.iter().filter(move |q| q.device == index)
    }

    /// Gives the device this root qdisc, or takes ours away.
    pub fn shape(&mut self, link: &Link, wanted: Option<Shaper>) -> Result<()> {
        // Only a qdisc that somebody added has a handle.
        let added = |q: &&Qdisc| q.handle != Handle::NONE && q.parent != Handle::INGRESS;
        let root = self
            .qdiscs_of(link)
            .filter(added)
            .find(|q| q.parent == Handle::ROOT);
        if let Some(other) = root.filter(|root| !HANDLES.contains(&root.handle)) {
            if wanted.is_none() {
                return Ok(());
            }
            // An mq over default queues holds nobody's settings.
            if other.kind != "mq" || self.qdiscs_of(link).filter(added).count() > 1 {
                bail!(
                    "{0} has a root qdisc that aqmctl apply did not make ({1} {2}), and so leaves \
                     alone. To shape {0}, first remove it: tc qdisc del dev {0} root",
                    link.name,
                    other.kind,
                    other.handle
                );
            }
        }
        let old = root.map(|root| Root {
            handle: root.handle,
            shaper: Shaper::found(root),
        });
        if old.as_ref().map(|old| &old.shaper) != wanted.as_ref() {
            let new = wanted.map(|shaper| Root::after(old.as_ref(), shaper));
            self.push(&link.name, Action::Shape { old, new });
        }
        Ok(())
    }

    /// Makes the `ifb` device, with this root qdisc.
    pub fn provide_ifb(&mut self, name: &str, shaper: Shaper) -> Result<()> {
        match self.links.iter().find(|link| link.name == name) {
            None => {
                self.push(name, Action::AddIfb);
                let new = Some(Root::after(None, shaper));
                self.push(name, Action::Shape { old: None, new });
                Ok(())
            }
            Some(link) if is_our_ifb(link) => {
                if !link.up {
                    self.push(name, Action::RaiseIfb);
                }
                self.shape(link, Some(shaper))
            }
            Some(_) => bail!(
                "downloads are shaped on a device {name}, but one that aqmctl apply did not make \
                 has that name. Rename or delete it."
            ),
        }
    }

    pub fn remove_ifb(&mut self, link: &Link) -> Result<()> {
        // The qdisc goes in a step of its own, so that undoing brings it back.
        self.shape(link, None)?;
        self.push(&link.name, Action::DeleteIfb);
        Ok(())
    }

    /// Redirects the device's ingress traffic to this `ifb`, or stops doing so.
    pub fn redirect(&mut self, link: &Link, ifb: Option<&str>) -> Result<()> {
        let hook = self.qdiscs_of(link).find(|q| q.parent == Handle::INGRESS);
        let hook = hook.map(|qdisc| qdisc.kind.clone());
        let filters = match hook {
            Some(_) => self.netlink.ingress_filters(link.index)?,
            None => Vec::new(),
        };
        let ours = filters.iter().find_map(|filter| {
            let (target, cookie) = filter.redirect.as_ref()?;
            let target = self.links.iter().find(|link| link.index == *target);
            [COOKIE, COOKIE_OWN_INGRESS]
                .contains(&&cookie[..])
                .then(|| Redirect {
                    ifb: target.map(|link| link.name.clone()),
                    priority: filter.priority,
                    own_ingress: cookie == COOKIE_OWN_INGRESS,
                })
        });
        if ifb.is_some() && ours.as_ref().is_some_and(|ours| ours.ifb.as_deref() == ifb) {
            return Ok(());
        }
        let own_ingress = ours.as_ref().map_or(hook.is_none(), |o| o.own_ingress);
        let freed = ours.as_ref().map(|ours| ours.priority);
        let others: Vec<_> = filters
            .iter()
            .filter(|f| f.chain != 0 || Some(f.priority) != freed)
            .collect();
        if let Some(ours) = ours {
            self.push(&link.name, Action::DeleteRedirect(ours));
        }
        let Some(ifb) = ifb else {
            if own_ingress && others.is_empty() && hook.as_deref() == Some("ingress") {
                self.push(&link.name, Action::DeleteIngress);
            }
            return Ok(());
        };
        if hook.is_none() {
            self.push(&link.name, Action::AddIngress);
        }
        // No filter runs after a redirect, so ours comes last.
        let free = |priority: &u16| others.iter().all(|f| f.priority != *priority);
        let priority = (1..=u16::MAX).rev().find(free);
        let redirect = Redirect {
            ifb: Some(ifb.to_owned()),
            priority: priority.context("every filter priority is taken")?,
            own_ingress,
        };
        self.push(&link.name, Action::AddRedirect(redirect));
        Ok(())
    }
}
