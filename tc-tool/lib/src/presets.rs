// SPDX-License-Identifier: GPL-2.0

//! Words that stand for several options.

use crate::cake::ROUND_TRIPS;
use aqm_core::uapi::option::Opt;
use aqm_core::uapi::shared::{
    DiffServ, FlowMode, DEFAULT_FLOWS, DIFFSERV, FLOWS, FLOW_MODE, L4S, NAT, RTT, TARGET,
    TARGETS_IN_RTT,
};

/// The settings for the interface that faces the provider.
pub(crate) const GATEWAY: &str = "gateway";

/// What [`GATEWAY`] stands for. The LAN's hosts are the sources of uploads and the destinations of
/// downloads, and a download's DSCP is whatever the Internet made of it.
pub(crate) fn gateway(is_ingress: bool) -> Vec<(Opt, u64)> {
    let (mode, diffserv) = match is_ingress {
        false => (FlowMode::DualSrcHost, DiffServ::Three),
        true => (FlowMode::DualDstHost, DiffServ::BestEffort),
    };
    vec![
        (FLOWS.erase(), DEFAULT_FLOWS),
        (NAT.erase(), 1),
        (L4S.erase(), 1),
        (FLOW_MODE.erase(), mode as u64),
        (DIFFSERV.erase(), diffserv as u64),
    ]
}

/// Each name for a round trip, and what it stands for.
pub(crate) fn round_trips() -> impl Iterator<Item = (&'static str, Vec<(Opt, u64)>)> {
    let values = |rtt| vec![(RTT.erase(), rtt), (TARGET.erase(), rtt / TARGETS_IN_RTT)];
    (ROUND_TRIPS.iter()).map(move |&(word, rtt)| (word, values(rtt)))
}
