// SPDX-License-Identifier: GPL-2.0

//! Single changes to the kernel's state, each of which can be undone.

use super::marks::{ALIASES, COOKIES, HANDLES};
use super::port::Redirect;
use super::problem::Part;
use crate::classes::{self, Tree};
use crate::kernel::advise;
use crate::kinds;
use crate::shaping::Shaper;
use anyhow::Result;
use aqm_netlink::{Handle, Hook, Netlink, Qdisc, Slot, Verb};
use std::fmt;

#[derive(Clone, Debug)]
pub struct Root {
    pub handle: Handle,
    pub shaper: Shaper,
}

impl Root {
    /// The qdisc that follows `old`: the same one, if the kind stays.
    pub fn after(old: Option<&Self>, shaper: Shaper) -> Self {
        let handle = match old {
            Some(old) if old.shaper.kind == shaper.kind => old.handle,
            Some(old) if old.handle == HANDLES[0] => HANDLES[1],
            _ => HANDLES[0],
        };
        Self { handle, shaper }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Ifb {
    pub queues: u32,
    pub mtu: u32,
    pub owns_hook: bool,
}

impl Ifb {
    pub fn alias(self) -> &'static str {
        ALIASES[usize::from(self.owns_hook)]
    }
}

#[derive(Clone, Debug)]
pub enum Action {
    /// A root of `None` is the kernel's default.
    Shape {
        old: Option<Root>,
        new: Option<Root>,
    },
    /// Gives our tree these classes. Those that it had are known once the step has been taken.
    Load {
        old: Option<Tree>,
        new: Tree,
        /// Whether it would undo what somebody else has made of the root.
        is_alteration: bool,
    },
    AddIfb(Ifb),
    RaiseIfb(Ifb),
    DeleteIfb(Ifb),
    /// The qdisc that holds filters: `clsact` or `ingress`.
    AddHook(String),
    DeleteHook(String),
    AddRedirect(Redirect),
    DeleteRedirect(Redirect),
}

#[derive(Clone, Debug)]
pub struct Step {
    pub part: Part,
    pub device: String,
    pub action: Action,
}

impl Step {
    pub fn inverse(&self) -> Option<Self> {
        let action = match self.action.clone() {
            Action::Shape { old, new } => Action::Shape { old: new, new: old },
            Action::Load {
                old,
                new,
                is_alteration,
            } => Action::Load {
                new: old?,
                old: Some(new),
                is_alteration,
            },
            Action::AddIfb(ifb) => Action::DeleteIfb(ifb),
            Action::DeleteIfb(ifb) => Action::AddIfb(ifb),
            Action::RaiseIfb(_) => return None,
            Action::AddHook(kind) => Action::DeleteHook(kind),
            Action::DeleteHook(kind) => Action::AddHook(kind),
            Action::AddRedirect(redirect) => Action::DeleteRedirect(redirect),
            Action::DeleteRedirect(redirect) => Action::AddRedirect(redirect),
        };
        Some(Self {
            action,
            ..self.clone()
        })
    }

    /// Whether this step only alters our own root qdisc or its classes.
    pub fn is_alteration(&self) -> bool {
        match &self.action {
            Action::Shape {
                old: Some(old),
                new: Some(_),
            } => HANDLES.contains(&old.handle),
            Action::Load { is_alteration, .. } => *is_alteration,
            _ => false,
        }
    }

    /// Whether a qdisc of ours goes, with its counters.
    pub fn ends_qdisc(&self) -> bool {
        match &self.action {
            Action::Shape {
                old: Some(old),
                new,
            } => {
                HANDLES.contains(&old.handle)
                    && new.as_ref().is_none_or(|it| it.handle != old.handle)
            }
            action => matches!(action, Action::DeleteIfb(_)),
        }
    }

    /// A text that is the same only for the same step.
    pub fn identity(&self) -> String {
        match &self.action {
            Action::Load { new, .. } => format!("{self} {}", new.digest),
            _ => self.to_string(),
        }
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::json!({
            "interface": self.part.interface,
            "direction": self.part.way.name(),
            "device": self.device,
            "action": self.action.to_string(),
        })
    }

    /// The kernel's own module for whose lack this step has failed with `error`, if that is why.
    pub fn missing_module(&self, error: &anyhow::Error) -> Option<&'static str> {
        let error: &aqm_netlink::Error = error.downcast_ref()?;
        let says = |part| error.reason.as_ref().is_some_and(|it| it.contains(part));
        match &self.action {
            Action::AddIfb(_) if error.errno == libc::EOPNOTSUPP => Some("ifb"),
            Action::AddHook(_) if error.is_unknown_kind() => Some("sch_ingress"),
            Action::AddRedirect(_) if says("classifier not found") => Some("cls_u32"),
            Action::AddRedirect(redirect) if says("action module") => Some(match redirect.hook {
                Hook::Ingress => "act_mirred",
                Hook::Egress => "act_mirred or act_gact",
            }),
            _ => None,
        }
    }

    pub fn take(&self, netlink: &mut Netlink) -> Result<()> {
        let kind = match &self.action {
            Action::Shape { new: Some(new), .. } => new.shaper.kind.as_str(),
            _ => "",
        };
        self.send(netlink).map_err(|error| advise(error, kind))
    }

    /// Loads classes, and gives the old ones. There are none if another kind stands in for the tree.
    pub fn load(&self, netlink: &mut Netlink, new: &Tree) -> aqm_netlink::Result<Option<Tree>> {
        let device = netlink.device(&self.device)?.index;
        let root = HANDLES
            .iter()
            .find_map(|&it| netlink.qdisc(device, it).ok());
        let tree = root.filter(|root| kinds::is_tree(&root.kind));
        (tree.map(|tree| classes::replace(netlink, &tree, new))).transpose()
    }

    fn send(&self, netlink: &mut Netlink) -> aqm_netlink::Result<()> {
        if let Action::AddIfb(ifb) = &self.action {
            netlink.add_ifb(&self.device, ifb.queues)?;
        }
        let device = netlink.device(&self.device)?.index;
        let qdisc = |parent, handle, kind: &str, options| Qdisc {
            device,
            parent,
            handle,
            kind: kind.to_owned(),
            options,
            ..Qdisc::default()
        };
        let hook = |kind| qdisc(Handle::INGRESS, Handle::NONE, kind, Vec::new());
        match &self.action {
            Action::Shape { old, new: None } => {
                let handle = old.as_ref().map_or(Handle::NONE, |old| old.handle);
                netlink.modify_qdisc(Verb::Delete, &qdisc(Handle::ROOT, handle, "", Vec::new()))
            }
            Action::Shape {
                old,
                new: Some(new),
            } => {
                let same = old.as_ref().filter(|old| old.handle == new.handle);
                let options = new.shaper.attributes(same.map(|old| &old.shaper));
                let root = qdisc(Handle::ROOT, new.handle, &new.shaper.kind, options);
                // Adding fails if somebody has taken the root since it was seen to be free.
                let verb = old.as_ref().map_or(Verb::Add, |_| Verb::Replace);
                netlink.modify_qdisc(verb, &root)
            }
            Action::Load { new, .. } => self.load(netlink, new).map(drop),
            Action::AddIfb(ifb) | Action::RaiseIfb(ifb) => {
                netlink.set_up(device, ifb.alias(), ifb.mtu)
            }
            Action::DeleteIfb(_) => netlink.delete_link(device),
            Action::AddHook(kind) => netlink.modify_qdisc(Verb::Add, &hook(kind)),
            Action::DeleteHook(kind) => netlink.modify_qdisc(Verb::Delete, &hook(kind)),
            Action::AddRedirect(redirect) => add_redirect(netlink, device, redirect),
            Action::DeleteRedirect(redirect) => netlink.delete_filter(slot(device, redirect)),
        }
    }
}

fn slot(device: u32, &Redirect { hook, priority, .. }: &Redirect) -> Slot {
    Slot {
        device,
        hook,
        priority,
    }
}

fn add_redirect(
    netlink: &mut Netlink,
    device: u32,
    redirect: &Redirect,
) -> aqm_netlink::Result<()> {
    // One that led nowhere dropped every packet, and is not worth restoring.
    let Some(name) = &redirect.ifb else {
        return Ok(());
    };
    let (ifb, slot) = (netlink.device(name)?.index, slot(device, redirect));
    let cookie = COOKIES[usize::from(redirect.owns_hook)];
    if redirect.hook == Hook::Ingress {
        return netlink.add_redirect(slot, None, ifb, cookie);
    }
    let mut sources = redirect.sources.iter();
    (sources.try_for_each(|source| netlink.add_redirect(slot, Some(source), ifb, cookie)))
        .and_then(|()| netlink.add_return(slot, name, cookie))
        .inspect_err(|_| drop(netlink.delete_filter(slot)))
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.device, self.action)
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Action::Shape { new: None, .. } => f.write_str("delete the root qdisc"),
            Action::Shape {
                old,
                new: Some(new),
            } => {
                let verb = match old {
                    None => "add",
                    Some(old) if old.handle == new.handle => "change",
                    Some(_) => "replace",
                };
                write!(f, "{verb} root {}", new.shaper)
            }
            Action::Load { new, .. } => match new.classes.len() {
                0 => f.write_str("delete the classes"),
                1 => f.write_str("load 1 class"),
                count => write!(f, "load {count} classes"),
            },
            Action::AddIfb(_) => f.write_str("add the ifb device"),
            Action::RaiseIfb(Ifb { mtu, .. }) => {
                write!(f, "bring the ifb device up with MTU {mtu}")
            }
            Action::DeleteIfb(_) => f.write_str("delete the ifb device"),
            Action::AddHook(kind) => write!(f, "add the {kind} qdisc"),
            Action::DeleteHook(kind) => write!(f, "delete the {kind} qdisc"),
            Action::AddRedirect(Redirect { ifb, sources, .. }) => {
                let ifb = ifb.as_deref().unwrap_or("nowhere");
                match &sources[..] {
                    [] => write!(f, "redirect arrivals to {ifb}"),
                    _ => write!(f, "redirect what came by {} to {ifb}", sources.join(" or ")),
                }
            }
            Action::DeleteRedirect(_) => f.write_str("delete the redirect"),
        }
    }
}
