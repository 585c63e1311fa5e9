// SPDX-License-Identifier: GPL-2.0

//! What the qdisc makes of its meters: the link that its laws see, and its statistics.

use super::{Aqm, FIRST_GUESS};
use crate::link::Link;
use crate::platform::{Host, Platform};
use crate::queue::{Discipline, Storage};
use crate::shared;
use crate::stat::Report;
use crate::units::{Nanos, Rate};

/// How long a view of the link serves.
const LINK_LIFETIME: Nanos = Nanos::millis(10);

impl<P: Platform, D: Discipline> Aqm<P, D> {
    fn link(&self, host: &impl Host<P>) -> Link {
        let capacity = match (self.shaper.rate(), self.drain.rate()) {
            // A measurement close to the shaper's rate is that rate and some noise.
            (Some(shaped), Some(measured)) if measured.0 < shaped.0.wrapping_sub(shaped.0 >> 3) => {
                measured
            }
            (Some(shaped), _) => shaped,
            (None, measured) => measured.unwrap_or(FIRST_GUESS),
        };
        let (mtu, header) = host.mtu();
        let mtu = self
            .config
            .framing
            .frame(mtu.saturating_add(header), header)
            .max(64);
        let mean_size = self.traffic.mean_size().unwrap_or(mtu);
        self.config.link.link(capacity, mean_size, mtu)
    }

    /// Renews the view of the link.
    #[inline(never)]
    pub(super) fn survey(&mut self, now: Nanos, host: &impl Host<P>) {
        let sample = (now >= self.traffic.due()).then(|| self.traffic.sample(now));
        if let Some((departed, elapsed)) = sample {
            let throughput = Rate::of(departed, elapsed);
            if self.drain.rate().is_some() || throughput > FIRST_GUESS {
                self.drain.at_least(throughput);
            }
        }
        let mut link = self.link(host);
        if let Some((departed, elapsed)) = sample {
            let overdue = link.capacity.bytes_in(elapsed) > u64::from(link.mtu).saturating_mul(4);
            self.stalled = departed == 0 && overdue && self.held.packets != 0;
        }
        link.stalled = self.stalled;
        self.queue.follow(&link, now);
        self.link_expires = now + LINK_LIFETIME;
        self.split_above = match self.config.split {
            Some(true) => 0,
            Some(false) => u32::MAX,
            None => u32::try_from(link.target.times(link.avpkt.into()) / 5).unwrap_or(u32::MAX),
        };
    }

    /// Reports every statistic of the kind.
    pub fn report(&self, host: &mut impl Host<P>, out: &mut impl Report) {
        let (now, link, counters) = (host.now(), self.link(host), &self.counters);
        for (stat, value) in [
            (
                &shared::DELAY,
                link.capacity.time_for(self.queue.bytes()).as_micros(),
            ),
            (
                &shared::AVG_DQ_RATE,
                self.drain.rate().unwrap_or_default().0,
            ),
            (&shared::PKTS_IN, counters.queued),
            (&shared::OVERLIMIT, counters.overlimit),
            (&shared::DROPPED, counters.dropped),
            (&shared::MAXQ, counters.longest.into()),
            (&shared::ECN_MARK, counters.marked),
            (&shared::INPUT_RATE, self.traffic.input_rate(now).0),
            (&shared::LINK_RATE, link.capacity.0),
            (
                &shared::TARGET_DELAY,
                link.time_for(link.target).as_micros(),
            ),
            (&shared::OVER_CEILING, counters.over_ceiling),
            (&shared::MEMORY_USED, self.memory.into()),
        ] {
            out.put(stat, value);
        }
        self.queue.report(now, out);
    }
}
