// SPDX-License-Identifier: GPL-2.0

//! The bounds within which an AQM's verdicts count: a floor, a ceiling and the size of a burst.

use super::link::{Estimate, Link, WireBacklog};
use crate::math::fixed::Packets;
use crate::math::units::Nanos;
use crate::uapi::settings::Settings;
use crate::uapi::shared::{CEILING, INGRESS, L4S_TARGET, MAX_BURST, RTT};

/// The least ceiling, in MTUs: a new TCP flow's first ten packets must fit.
pub const MIN_CEILING: u32 = 11;

/// The least threshold for L4S, in eighths of a full packet's time. TCP sends pairs of packets, and
/// the second waits for the first and for the one on the link. On a slow link, marking it would hold
/// a sender at a tenth of its share. The other figure is for a link that such senders fill.
const L4S_FLOORS: [u64; 2] = [17, 7];

/// The options from which [`Guards`] are made.
pub(crate) struct GuardOptions {
    targets: u32,
    max_burst: Nanos,
    rtt: Nanos,
    l4s_target: Nanos,
    is_ingress: bool,
}

impl GuardOptions {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            targets: settings.value(&CEILING),
            max_burst: settings.value(&MAX_BURST),
            rtt: settings.value(&RTT),
            l4s_target: settings.value(&L4S_TARGET),
            is_ingress: settings.value(&INGRESS),
        }
    }

    /// The guards of a link, whose ceiling is not below `min_ceiling`.
    #[inline(never)]
    pub(crate) fn scale(&self, link: &Link, min_ceiling: Packets, estimate: &Estimate) -> Guards {
        let are_on = self.targets != 0;
        let least = link.full_packet().repeated(MIN_CEILING).max(min_ceiling);
        let ceiling = match are_on {
            true => link.target.repeated(self.targets).max(least),
            false => Packets::MAX,
        };
        let l4s_floor = |eighths: u64| {
            link.capacity
                .time_for(u64::from(link.mtu).wrapping_mul(eighths) >> 3)
        };
        let ceiling_time = if are_on {
            link.time_for(ceiling)
        } else {
            Nanos(u64::MAX)
        };
        let target_time = link.time_for(if are_on { link.target } else { Packets::ZERO });
        Guards {
            are_on,
            is_ingress: self.is_ingress,
            is_underused: estimate.is_underused,
            mtu: link.mtu,
            rtt: self.rtt,
            max_burst: self.max_burst,
            burst_bytes: match estimate.is_current || self.max_burst == Nanos::ZERO {
                true => link.capacity.bytes_in(self.max_burst),
                // The burst itself will measure the link, and is then trimmed.
                false => u64::MAX >> 2,
            },
            ceiling: link.backlog_within(ceiling),
            ceiling_time,
            hold_time: ceiling_time.max(if self.is_ingress {
                self.rtt - target_time
            } else {
                Nanos::ZERO
            }),
            target_time,
            l4s_times: L4S_FLOORS.map(|eighths| self.l4s_target.max(l4s_floor(eighths))),
        }
    }
}

/// The bounds on one link's queues.
#[derive(Default)]
pub(crate) struct Guards {
    /// Without a `ceiling` there is no floor either.
    pub(crate) are_on: bool,
    pub(crate) is_ingress: bool,
    /// Whether the link has lately had capacity to spare.
    pub(crate) is_underused: bool,
    pub(crate) mtu: u32,
    pub(crate) rtt: Nanos,
    pub(crate) max_burst: Nanos,
    /// The bytes of a burst that pass without loss.
    pub(crate) burst_bytes: u64,
    pub(crate) ceiling: WireBacklog,
    /// The times that the link needs for the ceiling and for the target.
    pub(crate) ceiling_time: Nanos,
    pub(crate) target_time: Nanos,
    /// The delay to which an unresponsive flow is held: the ceiling's. With `ingress` that would waste
    /// the link on BBR, which queues up to a round trip whatever it loses.
    pub(crate) hold_time: Nanos,
    /// The sojourn time above which an L4S packet is marked, and the same once L4S fills the link.
    pub(crate) l4s_times: [Nanos; 2],
}

impl Guards {
    /// Whether at most one full packet is queued. A drop could then only leave the link idle.
    #[inline]
    pub(crate) fn is_at_floor(&self, backlog: WireBacklog) -> bool {
        backlog.bytes <= self.mtu.into() && self.are_on
    }

    #[inline]
    pub(crate) fn is_above_ceiling(&self, backlog: WireBacklog) -> bool {
        backlog.bytes > self.ceiling.bytes || backlog.segments > self.ceiling.segments
    }

    /// Whether far more is queued than any guard admits, because the link was taken to be faster.
    /// The margin of four keeps a link that swings from losing what it would soon carry.
    #[inline]
    pub(crate) fn is_overrun(&self, backlog: WireBacklog) -> bool {
        let quarter = WireBacklog {
            bytes: backlog.bytes >> 2,
            segments: backlog.segments >> 2,
        };
        quarter.bytes > self.burst_bytes
            && self.max_burst != Nanos::ZERO
            && self.is_above_ceiling(quarter)
    }
}
