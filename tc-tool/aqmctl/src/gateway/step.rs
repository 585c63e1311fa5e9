// SPDX-License-Identifier: GPL-2.0

//! Single changes to the kernel's state, each of which can be undone.

use super::marks::{ALIASES, COOKIES, HANDLES};
use crate::diagnostic::log;
use crate::kernel::advise;
use crate::kinds;
use crate::shaping::Shaper;
use anyhow::Result;
use aqm_core::{uapi::settings::Refusal, uapi::shared::L4S};
use aqm_netlink::{Handle, Netlink, Qdisc, Verb};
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

#[derive(Clone, Debug)]
pub struct Redirect {
    /// `None` once that device has been deleted.
    pub ifb: Option<String>,
    pub priority: u16,
    pub owns_hook: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Ifb {
    pub queues: u32,
    pub mtu: u32,
    pub owns_hook: bool,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// A root of `None` is the kernel's default.
    Shape {
        old: Option<Root>,
        new: Option<Root>,
    },
    AddIfb(Ifb),
    RaiseIfb(Ifb),
    DeleteIfb(Ifb),
    /// The qdisc that holds ingress filters: `clsact`, or the first release's `ingress`.
    AddHook(String),
    DeleteHook(String),
    AddRedirect(Redirect),
    DeleteRedirect(Redirect),
}

#[derive(Clone, Debug)]
pub struct Step {
    pub device: String,
    pub action: Action,
}

impl Step {
    pub fn inverse(&self) -> Option<Self> {
        let action = match self.action.clone() {
            Action::Shape { old, new } => Action::Shape { old: new, new: old },
            Action::AddIfb(ifb) => Action::DeleteIfb(ifb),
            Action::DeleteIfb(ifb) => Action::AddIfb(ifb),
            Action::RaiseIfb(_) => return None,
            Action::AddHook(kind) => Action::DeleteHook(kind),
            Action::DeleteHook(kind) => Action::AddHook(kind),
            Action::AddRedirect(redirect) => Action::DeleteRedirect(redirect),
            Action::DeleteRedirect(redirect) => Action::AddRedirect(redirect),
        };
        let device = self.device.clone();
        Some(Self { device, action })
    }

    /// Our own root qdisc and the one that is wanted, if this step only alters that.
    pub fn alteration(&self) -> Option<(&Shaper, &Shaper)> {
        match &self.action {
            Action::Shape {
                old: Some(old),
                new: Some(new),
            } if HANDLES.contains(&old.handle) => Some((&old.shaper, &new.shaper)),
            _ => None,
        }
    }

    /// Takes this step; or one without `_mq` or `l4s` if an upgrade has left an older module loaded,
    /// or one with `cake` if the kernel does not know the kind. Returns what was done.
    pub fn take_or_fall_back(&self, netlink: &mut Netlink) -> Result<Option<Self>> {
        let Err(error) = self.take(netlink) else {
            return Ok(Some(self.clone()));
        };
        let (
            Action::Shape {
                old,
                new: Some(new),
            },
            Some(refusal),
        ) = (&self.action, error.downcast_ref::<aqm_netlink::Error>())
        else {
            return Err(error);
        };
        let (wanted, device) = (&new.shaper, &self.device);
        let mut take_instead = |stand_in: Shaper| {
            if old.as_ref().is_some_and(|old| old.shaper == stand_in) {
                return Ok(None);
            }
            let new = Some(Root::after(old.as_ref(), stand_in));
            let (device, old) = (device.clone(), old.clone());
            let action = Action::Shape { old, new };
            Self { device, action }.take_or_fall_back(netlink)
        };
        let warn_without = |feature: &str| {
            log(format_args!(
                "Warning: {device}: the loaded sch_aqm is older than aqmctl, so shaping without \
                 {feature} until it is reloaded."
            ));
        };
        let lacks_l4s = |reason: &String| {
            reason.contains(&Refusal::Unknown(L4S.attr).to_string())
                && wanted.clone().without_l4s() != *wanted
        };
        if refusal.is_unknown_kind() && kinds::is_multiqueue(&wanted.kind) {
            let taken = take_instead(wanted.clone().without_multiqueue())?;
            let root = match taken.as_ref().map(|step| &step.action) {
                Some(Action::Shape { new, .. }) => new,
                _ => old,
            };
            // If it has come to cake, the module is missing and not older.
            if root
                .as_ref()
                .is_some_and(|root| kinds::find(&root.shaper.kind).is_some())
            {
                warn_without("multiqueue");
            }
            Ok(taken)
        } else if refusal.is_unknown_kind() {
            let cake = wanted.as_cake().ok_or(error)?;
            log(format_args!(
                "Warning: {device}: the module for {} (sch_aqm) is missing, so falling back to cake at the \
                 same rate. \"aqmctl doctor\" says what is missing.",
                wanted.kind
            ));
            take_instead(cake)
        } else if refusal.reason.as_ref().is_some_and(lacks_l4s) {
            warn_without("l4s");
            take_instead(wanted.clone().without_l4s())
        } else {
            Err(error)
        }
    }

    pub fn take(&self, netlink: &mut Netlink) -> Result<()> {
        let kind = match &self.action {
            Action::Shape { new: Some(new), .. } => new.shaper.kind.as_str(),
            _ => "",
        };
        self.send(netlink).map_err(|error| advise(error, kind))
    }

    fn send(&self, netlink: &mut Netlink) -> aqm_netlink::Result<()> {
        if let Action::AddIfb(ifb) = &self.action {
            netlink.add_multiqueue_ifb(&self.device, ifb.queues)?;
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
            Action::AddIfb(ifb) | Action::RaiseIfb(ifb) => {
                netlink.set_up(device, ALIASES[usize::from(ifb.owns_hook)], ifb.mtu)
            }
            Action::DeleteIfb(_) => netlink.delete_link(device),
            Action::AddHook(kind) => netlink.modify_qdisc(Verb::Add, &hook(kind)),
            Action::DeleteHook(kind) => netlink.modify_qdisc(Verb::Delete, &hook(kind)),
            Action::AddRedirect(redirect) => {
                // One that led nowhere dropped every packet, and is not worth restoring.
                let Some(ifb) = &redirect.ifb else {
                    return Ok(());
                };
                let ifb = netlink.device(ifb)?.index;
                let cookie = COOKIES[usize::from(redirect.owns_hook)];
                netlink.add_redirect(device, redirect.priority, ifb, cookie)
            }
            Action::DeleteRedirect(redirect) => netlink.delete_redirect(device, redirect.priority),
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: ", self.device)?;
        match &self.action {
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
            Action::AddIfb(_) => f.write_str("add the ifb device"),
            Action::RaiseIfb(Ifb { mtu, .. }) => {
                write!(f, "bring the ifb device up with MTU {mtu}")
            }
            Action::DeleteIfb(_) => f.write_str("delete the ifb device"),
            Action::AddHook(kind) => write!(f, "add the {kind} qdisc"),
            Action::DeleteHook(kind) => write!(f, "delete the {kind} qdisc"),
            Action::AddRedirect(Redirect { ifb, .. }) => {
                write!(
                    f,
                    "redirect arrivals to {}",
                    ifb.as_deref().unwrap_or("nowhere")
                )
            }
            Action::DeleteRedirect(_) => f.write_str("delete the redirect"),
        }
    }
}
