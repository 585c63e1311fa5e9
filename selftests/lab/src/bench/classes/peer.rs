// SPDX-License-Identifier: GPL-2.0

//! The same classes in `htb`, with a `cake` for each subscriber.

use crate::Namespace;
use anyhow::Result;
use aqm_tc::tree::Class;
use std::net::Ipv4Addr;

/// Adds them to the `htb` with the handle `10:`. Parents come first, and each prefix is an IPv4
/// host's. The filter is a hash table on the last byte of the address.
pub(super) fn add_classes(namespace: &Namespace, device: &str, classes: &[Class]) -> Result<()> {
    let filter = format!("filter add dev {device} parent 10: prio 1 protocol ip");
    let mut lines = vec![
        format!("{filter} handle 2: u32 divisor 256"),
        format!("{filter} u32 match u32 0 0 hashkey mask 0xff at 16 link 2:"),
    ];
    for class in classes {
        let (id, parent, ceil) = (class.id, class.parent, class.max * 8);
        let rate = match parent {
            0 => ceil,
            _ => (class.min * 8).max(8000),
        };
        let [burst, cburst] = [rate, ceil].map(|bits| (bits / 8000).max(1600));
        lines.push(format!(
            "class add dev {device} parent 10:{parent:x} classid 10:{id:x} htb rate {rate}bit \
             ceil {ceil}bit burst {burst} cburst {cburst} quantum 1514"
        ));
        for prefix in &class.prefixes {
            let host = Ipv4Addr::from(prefix.address() as u32);
            let bucket = host.octets()[3];
            lines.push(format!("qdisc add dev {device} parent 10:{id:x} cake"));
            lines.push(format!(
                "{filter} u32 ht 2:{bucket:x} match ip dst {host} flowid 10:{id:x}"
            ));
        }
    }
    namespace.batch("tc", &lines)
}
