// SPDX-License-Identifier: GPL-2.0

//! The netlink socket, and advice on the kernel's errors.

use crate::diagnostic::log;
use crate::kinds;
use anyhow::Result;
use aqm_netlink::Netlink;

/// Opens a socket that prints the kernel's warnings.
pub fn connect() -> Result<Netlink> {
    let warn = |text: &str| log(format_args!("Warning: {}.", text.trim_end_matches('.')));
    Ok(Netlink::open()?.on_warning(warn))
}

/// Adds what to do about the failure of a change to an object of this `kind`.
pub fn advise(error: aqm_netlink::Error, kind: &str) -> anyhow::Error {
    let ours = kinds::find(kind).is_some();
    let advice = match error.errno {
        libc::EPERM => "this needs CAP_NET_ADMIN, so run it as root or with sudo".to_owned(),
        libc::EEXIST if ours => {
            "the parent or handle is taken; try \"replace\" or \"change\"".into()
        }
        _ if ours && error.is_unknown_kind() => format!(
            "the module for {kind} (sch_aqm) is missing. Install it for the running kernel, \
             and try \"modprobe sch_aqm\"; \"aqmctl doctor\" says what is missing"
        ),
        _ => return error.into(),
    };
    anyhow::Error::from(error).context(advice)
}
