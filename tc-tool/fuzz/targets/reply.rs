// SPDX-License-Identifier: GPL-2.0

//! No datagram makes the decoders or the printers panic.

#![no_main]

use aqm_netlink::{reply, DeviceHook, Filter, Link, Neighbour, Qdisc};
use aqm_tc::{Options, Statistics};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let objects = reply::replies(bytes).filter_map(|reply| match reply.content {
        reply::Content::Object(body) => Some(body),
        reply::Content::End { .. } => None,
    });
    for body in objects.chain([bytes]) {
        let _ = (Link::decode(body), Filter::decode(body));
        let _ = Neighbour::decode(body);
        let _ = (
            DeviceHook::decode_chain(body),
            DeviceHook::decode_flowtable(body),
        );
        let _ = Qdisc::decode(body).map(|qdisc| qdisc.parent.to_string());
    }
    for kind in aqm_core::aqm::laws::KINDS {
        let options = Options::decode(kind, bytes);
        let statistics = Statistics::decode(kind, bytes);
        assert_eq!(options.json().count(), kind.options().count());
        assert_eq!(statistics.json().count(), kind.stats().count());
        assert!(!(options.to_string() + &statistics.lines().concat()).contains('\n'));
    }
});
