// SPDX-License-Identifier: GPL-2.0

//! The marks by which `apply` knows what it has made. They are in the kernel, so there is no record
//! on disk to fall out of date.

use crate::shaping::Way;
use aqm_netlink::{Handle, Link};

/// The handles of our qdiscs. The kernel replaces a qdisc in one step only with one of another
/// handle, so a change of kind goes from one to the other.
pub const HANDLES: [Handle; 2] = [Handle(0x0a91_0000), Handle(0x0a92_0000)];

pub const IFB_PREFIX: &str = "aqm-";
/// `IFNAMSIZ` less its NUL.
const MAX_NAME_BYTES: usize = 15;

/// The alias of our `ifb` device, and the cookie of our redirect. The second of each says that the
/// `clsact` qdisc is ours too, as that has no field for a mark. One is set before it is added and
/// the other after, so a run that is killed in between still leaves one.
pub const ALIASES: [&str; 2] = ["made by aqmctl apply", "made by aqmctl apply, with clsact"];
pub const COOKIES: [&[u8]; 2] = [b"aqmctl", b"aqmctl+ingress"];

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

/// The name of the device that has the qdisc for one direction of an interface.
pub fn shaping_device(interface: &str, way: Way) -> String {
    match way {
        Way::Upload => interface.to_owned(),
        Way::Download => ifb_name(interface),
    }
}

/// A device is made first and marked afterwards. One that is still as it was made counts as ours.
pub fn is_our_ifb(link: &Link) -> bool {
    let is_new = link.kind == "ifb" && link.alias.is_empty() && !link.up;
    link.name.starts_with(IFB_PREFIX) && (is_new || ALIASES.contains(&link.alias.as_str()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ifb_names_fit_and_differ() {
        assert_eq!(ifb_name("eth0"), "aqm-eth0");
        let [a, b] = ["enx001122334455", "enx001122334456"].map(ifb_name);
        assert!(a != b && a.len() <= 15, "{a} {b}");
    }
}
