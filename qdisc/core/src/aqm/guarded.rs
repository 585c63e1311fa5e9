// SPDX-License-Identifier: GPL-2.0

//! One tier's AQM with its link and its guards, and the options that all tiers share.

use super::guards::{GuardOptions, Guards};
use super::link::{Estimate, Link, LinkOptions, WireBacklog};
use super::manager::{Departure, Offer, QueueManager, Verdict};
use crate::class::pair::PairOptions;
use crate::link::throughput::Throughput;
use crate::math::fixed::Ratio;
use crate::math::units::{Nanos, Rate, Timestamp};
use crate::platform::{Env, Packet, Platform};
use crate::qdisc::call::Call;
use crate::uapi::settings::Settings;
use crate::uapi::shared::{AckFilter, FlowMode, ACK_FILTER, ECN, PROB};
use crate::uapi::stat::{Sink, Stat};

/// Classic traffic is taken to have at least one part in this many of the link.
pub(crate) const CLASSIC_PARTS: u64 = 10;

/// The options of the packet path, which exist once in a qdisc.
pub(crate) struct Params<A: QueueManager> {
    pub(crate) aqm: A::Params,
    pub(crate) link: LinkOptions,
    pub(crate) guards: GuardOptions,
    pub(crate) pair: PairOptions,
    pub(crate) ack_filter: AckFilter,
    pub(crate) reads_packets: bool,
    ecn: bool,
    has_one_queue: bool,
}

impl<A: QueueManager> Params<A> {
    #[inline(never)]
    pub(crate) fn new(settings: &Settings) -> Self {
        let aqm = A::params(settings);
        Self {
            reads_packets: A::reads_packets(&aqm),
            aqm,
            link: LinkOptions::new(settings),
            guards: GuardOptions::new(settings),
            pair: PairOptions::new(settings),
            ack_filter: settings.value(&ACK_FILTER),
            ecn: settings.value(&ECN),
            has_one_queue: FlowMode::of(settings) == FlowMode::Blind,
        }
    }
}

pub(crate) struct Guarded<A> {
    pub(crate) aqm: A,
    pub(crate) guards: Guards,
    /// The part of the link that the AQM's traffic can have.
    pub(crate) link: Link,
    /// What L4S packets and unresponsive flows take, and whether that is all.
    pub(crate) apart: Throughput,
    is_filled: bool,
    /// What `link` and `guards` were made of, if that was all of the tier's link.
    pub(crate) estimate: Option<Estimate>,
}

impl<A: QueueManager> Guarded<A> {
    /// [`Self::follow`] comes before any packet.
    #[inline(never)]
    pub(crate) fn new(params: &Params<A>) -> Self {
        Self {
            aqm: A::new(&params.aqm),
            guards: Guards::default(),
            link: params.link.link(&Estimate::new(Rate(1), 1, 1)),
            apart: Throughput::default(),
            is_filled: false,
            estimate: None,
        }
    }

    /// Takes the latest estimate of its tier's link.
    #[inline(never)]
    pub(crate) fn follow(&mut self, params: &Params<A>, estimate: &Estimate, elapsed: Nanos) {
        self.apart.sample(elapsed);
        let (whole, taken) = (estimate.capacity.0, self.apart.rate.0);
        if taken == 0 && self.estimate == Some(*estimate) {
            return;
        }
        self.estimate = (taken == 0).then_some(*estimate);
        self.guards = self.aim(params, estimate);
        let left = whole.saturating_sub(taken);
        self.is_filled = left < whole >> 4;
        if taken != 0 {
            let capacity = Rate(left.max(whole / CLASSIC_PARTS).max(1));
            let own = self.aim(
                params,
                &Estimate {
                    capacity,
                    ..*estimate
                },
            );
            if params.has_one_queue {
                (self.guards.ceiling, self.guards.burst_bytes) = (own.ceiling, own.burst_bytes);
            }
        }
    }

    fn aim(&mut self, params: &Params<A>, estimate: &Estimate) -> Guards {
        self.link = A::aim(&params.aqm, params.link.link(estimate));
        let guards = (params.guards).scale(
            &self.link,
            A::min_ceiling(&params.aqm, &self.link),
            estimate,
        );
        self.link.is_paused = estimate.is_paused && guards.are_on;
        guards
    }

    #[inline(never)]
    pub(crate) fn report(
        &self,
        params: &Params<A>,
        backlog: WireBacklog,
        now: Nanos,
        mut out: Sink<'_>,
    ) {
        self.aqm
            .report(&params.aqm, &self.link, backlog, now, &mut out);
    }

    /// The drop probability for a packet that finds `backlog` now.
    pub(crate) fn probability(
        &self,
        params: &Params<A>,
        backlog: WireBacklog,
        now: Nanos,
    ) -> Ratio {
        let mut probability = 0;
        self.report(params, backlog, now, &mut |stat: &Stat, value| {
            if stat.attr == PROB.attr {
                probability = value;
            }
        });
        Ratio::from_decimal(probability)
    }

    /// Asks the AQM about an arrival that finds `backlog`. The verdict is to pass if it `is_spared`
    /// or the backlog is at the floor.
    #[inline(never)]
    pub(crate) fn on_enqueue<P: Platform, E: Env<P>>(
        &mut self,
        packet: &P::Packet,
        backlog: WireBacklog,
        is_spared: bool,
        call: &mut Call<'_, P, A, E>,
    ) -> Verdict {
        let (is_decided, cb) = (is_spared || self.guards.is_at_floor(backlog), packet.cb());
        let offer = Offer {
            now: call.now(),
            backlog,
            bytes: cb.wire,
            segments: packet.segments(),
            ecn: cb.ecn(),
            is_decided,
        };
        let params = &call.common.params.aqm;
        match self
            .aqm
            .on_enqueue(params, &self.link, &offer, || call.env.random())
        {
            _ if is_decided => Verdict::Pass,
            verdict => verdict,
        }
    }

    /// Asks the AQM about a departure that leaves `backlog` behind.
    #[inline(never)]
    pub(crate) fn on_dequeue<P: Platform, E: Env<P>>(
        &mut self,
        packet: &P::Packet,
        backlog: WireBacklog,
        call: &mut Call<'_, P, A, E>,
    ) -> Verdict {
        let (cb, now) = (packet.cb(), call.now());
        let departure = Departure {
            now,
            sojourn: Timestamp::from(now).since(cb.enqueued),
            backlog,
            bytes: cb.wire,
            ecn: cb.ecn(),
        };
        self.aqm
            .on_dequeue(&call.common.params.aqm, &self.link, &departure)
    }

    /// Marks a packet for the AQM, if `ecn` and the packet allow it.
    #[inline(never)]
    pub(crate) fn mark<P: Platform, E: Env<P>>(
        &mut self,
        packet: &mut P::Packet,
        call: &mut Call<'_, P, A, E>,
    ) -> bool {
        let is_marked = call.common.params.ecn && call.mark(packet);
        if is_marked {
            self.aqm.on_signal(packet.cb().wire, false);
        }
        is_marked
    }

    /// Counts an L4S packet that leaves, and says whether it has waited too long (RFC 9331). Such a
    /// sender smooths the marks itself, so its queue can stay far below `target`.
    #[inline]
    pub(crate) fn marks_l4s(&mut self, bytes: u32, sojourn: Nanos) -> bool {
        self.apart.count(bytes);
        let [usual, when_full] = self.guards.l4s_times;
        sojourn > if self.is_filled { when_full } else { usual }
    }
}
