// SPDX-License-Identifier: GPL-2.0

//! What stands in for a qdisc that the loaded module cannot make.
//!
//! After an upgrade the module may be older than `aqmctl`. Whatever it says that it does not know
//! is then left out, be that an option or a variant of the kind. Without the kind, `cake` stands in.

use super::step::{Action, Root, Step};
use crate::diagnostic::log;
use crate::kinds;
use crate::shaping::Shaper;
use anyhow::Result;
use aqm_core::uapi::settings::Refusal;
use aqm_netlink::{Error, Netlink};

/// Takes the step, or the nearest that the kernel accepts. Returns what was done, which is nothing
/// if that is there already.
pub fn take_or_fall_back(step: &Step, netlink: &mut Netlink) -> Result<Option<Step>> {
    let mut taken = step.clone();
    if let Action::Load { old, new, .. } = &mut taken.action {
        *old = step.load(netlink, new)?;
        if old.is_none() {
            let device = &step.device;
            log(format_args!(
                "Warning: {device}: without a tree, its classes are not in effect."
            ));
        }
        return Ok(old.is_some().then_some(taken));
    }
    let Action::Shape {
        old,
        new: Some(wanted),
    } = &step.action
    else {
        return step.take(netlink).map(|()| Some(taken));
    };
    let mut shaper = wanted.shaper.clone();
    let taken = loop {
        let (old, new) = (old.clone(), Some(Root::after(old.as_ref(), shaper.clone())));
        if old.as_ref().is_some_and(|old| old.shaper == shaper) {
            break None;
        }
        let action = Action::Shape { old, new };
        let attempt = Step {
            action,
            ..step.clone()
        };
        let Err(error) = attempt.take(netlink) else {
            break Some(attempt);
        };
        let next = error.downcast_ref().and_then(|it| reduced(&shaper, it));
        shaper = next.ok_or(error)?;
    };
    let device = &step.device;
    if kinds::find(&shaper.kind).is_none() {
        log(format_args!(
            "Warning: {device}: the module for {} (sch_aqm) is missing, so falling back to cake at the \
             same rate. \"aqmctl doctor\" says what is missing.",
            wanted.shaper.kind
        ));
    } else if shaper != wanted.shaper {
        log(format_args!(
            "Warning: {device}: the loaded sch_aqm is older than aqmctl, so shaping with \"{shaper}\" \
             until it is reloaded."
        ));
    }
    Ok(taken)
}

/// The shaper less what the kernel has refused as unknown, if it has.
fn reduced(shaper: &Shaper, error: &Error) -> Option<Shaper> {
    let less = if !error.is_unknown_kind() {
        let reason = error.reason.as_deref()?;
        shaper.keeping(|attr| !reason.contains(&Refusal::Unknown(attr).to_string()))
    } else if shaper.plain() == *shaper {
        shaper.as_cake()?
    } else {
        shaper.plain()
    };
    (less != *shaper).then_some(less)
}

#[cfg(test)]
mod tests {
    use super::*;
    use aqm_core::uapi::shared::{L4S, NAT};

    #[test]
    fn what_a_module_does_not_know_is_left_out_until_cake_is_left() {
        let shaper = |words: &str, multiqueue| {
            let words = Vec::from_iter(words.split(' '));
            let request = aqm_tc::Request::parse(kinds::find("raqm").unwrap(), &words, None);
            Shaper::new(&request.unwrap().settings().unwrap(), multiqueue)
        };
        let refusal = |errno, reason: String| Error {
            errno,
            reason: Some(reason),
        };
        let unknown = |attr| refusal(libc::EINVAL, format!("aqm: {}", Refusal::Unknown(attr)));
        let no_kind = || refusal(libc::ENOENT, "Specified qdisc kind is unknown".into());

        let mut now = shaper("bandwidth 1mbit wash nat l4s", true);
        for (error, rest) in [
            (no_kind(), "bandwidth 1mbit wash nat l4s"),
            (unknown(L4S.attr), "bandwidth 1mbit wash nat"),
            (unknown(NAT.attr), "bandwidth 1mbit wash"),
        ] {
            now = reduced(&now, &error).unwrap();
            assert_eq!(now, shaper(rest, false));
        }
        assert_eq!(reduced(&now, &unknown(NAT.attr)), None);
        assert_eq!(
            reduced(&now, &refusal(libc::ENOMEM, "no memory".into())),
            None
        );
        let cake = reduced(&now, &no_kind()).unwrap();
        assert_eq!(cake.to_string(), "cake bandwidth 1Mbit");
        assert_eq!(reduced(&cake, &no_kind()), None);
    }
}
