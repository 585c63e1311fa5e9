// SPDX-License-Identifier: GPL-2.0

//! The Adaptive Virtual Queue of Kunniyur and Srikant.

use crate::aqm::prelude::*;

const ALPHA: Opt<Ratio> = Opt::decimal(
    32,
    "alpha",
    "How fast the virtual capacity adapts, a second.",
)
.range(0, decimal(100, 0))
.default(decimal(15, 2));
const GAMMA: Opt<Ratio> = Opt::decimal(33, "gamma", "The share of the link to use.")
    .range(decimal(1, 2), decimal(1, 0))
    .default(decimal(98, 2));

const VIRTUAL_QUEUE: Stat = Stat::gauge(
    32,
    "virtual_queue",
    Unit::Size,
    "The virtual queue's bytes.",
);
const VIRTUAL_RATE: Stat = Stat::gauge(33, "virtual_rate", Unit::Rate, "The virtual capacity.");

/// AVQ's options.
pub struct Params {
    alpha: Ratio,
    gamma: Ratio,
}

/// AVQ's state.
#[derive(Clone)]
pub struct Avq {
    bytes: u64,
    /// The virtual capacity as a share of the real one.
    share: Ratio,
}

impl Law for Avq {
    const KIND: &'static Kind = &Kind::new(
        "avq",
        "adaptive virtual queue",
        "A virtual queue drains more slowly than the real one, at a rate that adapts until the \
         arrivals are gamma of the capacity. A packet that would overflow it is dropped or marked. \
         It holds qref packets, or target's worth.",
        options![ALPHA, GAMMA, QREF.paper(50)],
        &[VIRTUAL_QUEUE, VIRTUAL_RATE],
    )
    .citing("S. Kunniyur and R. Srikant, \"Analysis and Design of an Adaptive Virtual Queue (AVQ) Algorithm for Active Queue Management\"");

    type Params = Params;

    fn params(settings: &Settings) -> Params {
        Params {
            alpha: settings.value(&ALPHA),
            gamma: settings.value(&GAMMA),
        }
    }

    fn interval(_params: &Params) -> Nanos {
        Nanos::millis(10)
    }

    fn new(params: &Params) -> Self {
        Self {
            bytes: 0,
            share: params.gamma,
        }
    }

    fn update(&mut self, params: &Params, link: &Link, seen: &Interval) {
        let spare = params.gamma - seen.arrival_rate().over(link.capacity);
        self.share += params.alpha * seen.elapsed.as_seconds() * spare;
        self.share = self.share.clamp(Ratio::ZERO, Ratio::ONE);
    }

    fn probability(&mut self, _params: &Params, link: &Link, arrival: &Arrival) -> Probability {
        let drained = self.share.times(link.capacity.bytes_in(arrival.gap));
        self.bytes = self.bytes.saturating_sub(drained);
        let with_arrival = self.bytes.saturating_add(arrival.bytes.into());
        if self.bytes != 0 && with_arrival > link.target.times(link.avpkt.into()) {
            return Probability::ONE;
        }
        self.bytes = with_arrival;
        Probability::ZERO
    }

    fn report(&self, _params: &Params, link: &Link, out: &mut impl Report) {
        out.put(&VIRTUAL_QUEUE, self.bytes);
        out.put(&VIRTUAL_RATE, self.share.times(link.capacity.0));
    }
}
