// SPDX-License-Identifier: GPL-2.0

//! Whether what an interface carries passes through its qdisc, by their counters.

use super::snapshot::Snapshot;
use crate::shaping::{Shaper, Way};
use aqm_netlink::{Link, Netlink, Qdisc};
use std::time::Duration;

/// How long the traffic is watched.
const WATCH: Duration = Duration::from_secs(1);

/// Fewer bytes than a few pings say nothing: they may be on their way at either end of the watch.
const MIN_BYTES: u64 = 400;

/// The bytes of an Ethernet header with two VLAN tags.
const MAX_HEADER: u64 = 22;

/// One direction's counters.
pub struct Meter {
    way: Way,
    interface: u32,
    max_packet: u64,
    qdisc: Qdisc,
    /// The bytes that may pass beside the qdisc during a watch.
    allowance: u64,
    /// A device below the interface and all those above it, where flowtables cannot be seen.
    trunk: Option<(u32, Vec<u32>)>,
}

/// The bytes that passed during a watch.
pub struct Passage {
    pub carried: u64,
    pub handled: u64,
    /// Whether they passed through the qdisc, if there were enough to tell.
    pub passes: Option<bool>,
}

impl Meter {
    /// `is_partial` says that the router's own traffic is not meant to pass through the qdisc.
    pub fn new(snapshot: &Snapshot, link: &Link, way: Way, qdisc: Qdisc, is_partial: bool) -> Self {
        let mut lowers = snapshot.stack.below(link.index).into_iter();
        let uppers = |lower| snapshot.stack.uppers(lower).to_vec();
        let trunk = lowers.find(|&it| !snapshot.sees_nftables && uppers(it).contains(&link.index));
        // What fits into the margin by which the rate is below the link's makes no queue there.
        let margin = Shaper::found(&qdisc).rate().unwrap_or(0) / 20;
        Self {
            way,
            interface: link.index,
            max_packet: u64::from(link.mtu) + MAX_HEADER,
            qdisc,
            allowance: match is_partial || trunk.is_some() {
                true => margin.max(MIN_BYTES),
                false => MIN_BYTES,
            },
            trunk: trunk.map(|lower| (lower, uppers(lower))),
        }
    }

    /// The bytes so far: of the interface, of the qdisc, of the trunk and of the devices above that.
    fn read(&self, netlink: &mut Netlink) -> Option<[u64; 4]> {
        let counters = (netlink.qdisc_counters(self.qdisc.device, self.qdisc.handle)).ok()?;
        let mut bytes = |device: &u32| {
            let traffic = netlink.traffic(*device).ok()?;
            Some([traffic.sent, traffic.received][self.way as usize])
        };
        // A download that is queued or dropped has passed through too.
        let unsent = match self.way {
            Way::Upload => 0,
            Way::Download => {
                u64::from(counters.backlog) + u64::from(counters.drops) * self.max_packet
            }
        };
        let (trunk, uppers) = match &self.trunk {
            Some((trunk, uppers)) => (bytes(trunk)?, uppers.iter().filter_map(&mut bytes).sum()),
            None => (0, 0),
        };
        Some([
            bytes(&self.interface)?,
            counters.sent_bytes + unsent,
            trunk,
            uppers,
        ])
    }

    fn passage(&self, before: [u64; 4], after: [u64; 4]) -> Passage {
        let [own, handled, trunk, uppers] =
            [0, 1, 2, 3].map(|i| after[i].saturating_sub(before[i]));
        // The trunk counts longer headers, so only a large difference is traffic that a flowtable took.
        let carried = own + trunk.saturating_sub(2 * uppers);
        // A driver counts padding and checksums too, which are a fifth of the smallest frames.
        let has_most = handled >= carried / 4 * 3;
        let is_clear = match has_most {
            true => carried >= MIN_BYTES,
            false => carried - handled >= self.allowance,
        };
        Passage {
            carried,
            handled,
            passes: is_clear.then_some(has_most),
        }
    }
}

/// Watches all the meters at once.
pub fn watch(netlink: &mut Netlink, meters: &[Option<&Meter>]) -> Vec<Option<Passage>> {
    let before = Vec::from_iter(meters.iter().map(|meter| meter.as_ref()?.read(netlink)));
    if before.iter().any(Option::is_some) {
        std::thread::sleep(WATCH);
    }
    let passages = meters.iter().zip(before).map(|(meter, before)| {
        let meter = meter.as_ref()?;
        Some(meter.passage(before?, meter.read(netlink)?))
    });
    passages.collect()
}
