// SPDX-License-Identifier: GPL-2.0

//! Random Exponential Marking, of Athuraliya, Low, Li and Yin, with the constants of ns-2.

use crate::aqm::prelude::*;

const TUPDATE: Opt<Nanos> = Opt::time(32, "tupdate", "The time between updates.")
    .range(100, 60 * SECOND)
    .default(2000);
const GAMMA: Opt<Ratio> = Opt::decimal(33, "gamma", "The price's step.").default(decimal(1, 3));
const ALPHA: Opt<Ratio> =
    Opt::decimal(34, "alpha", "The weight of the queue's error.").default(decimal(1, 1));
const PHI: Opt<Ratio> = Opt::decimal(35, "phi", "The base of the marking function.")
    .range(decimal(1_000_001, 6), decimal(10, 0))
    .default(decimal(1001, 3));

const PRICE: Stat = Stat::gauge(32, "price", Unit::Decimal, "The measure of congestion.");

/// REM's options.
pub struct Params {
    interval: Nanos,
    gamma: Ratio,
    alpha: Ratio,
    ln_phi: Ratio,
}

/// REM's state.
#[derive(Clone, Default)]
pub struct Rem {
    price: Packets,
    probability: Probability,
}

impl Law for Rem {
    const KIND: &'static Kind = &Kind::new(
        "rem",
        "random exponential marking",
        "A price grows with the queue's error and with the excess of arrivals over the capacity. \
         The probability is 1 - phi^-price.",
        options![TUPDATE, GAMMA, ALPHA, PHI, QREF.paper(50)],
        &[PRICE],
    )
    .citing("S. Athuraliya, S. H. Low, V. H. Li and Q. Yin, \"REM: Active Queue Management\"");

    type Params = Params;

    fn params(settings: &Settings) -> Params {
        Params {
            interval: settings.value(&TUPDATE),
            gamma: settings.value(&GAMMA),
            alpha: settings.value(&ALPHA),
            ln_phi: settings.value(&PHI).ln(),
        }
    }

    fn interval(params: &Params) -> Nanos {
        params.interval
    }

    fn new(_params: &Params) -> Self {
        Self::default()
    }

    fn update(&mut self, params: &Params, link: &Link, seen: &Interval) {
        let excess =
            Packets::of(seen.arrived_bytes, link.avpkt.into()) - link.packets_in(seen.elapsed);
        let error = (seen.queue - link.target).repeated(seen.periods);
        self.price =
            (self.price + (error * params.alpha + excess) * params.gamma).max(Packets::ZERO);
        self.probability =
            Probability::new(Ratio::ONE - (-self.price.weighted(params.ln_phi)).exp());
    }

    fn probability(&mut self, _params: &Params, _link: &Link, _arrival: &Arrival) -> Probability {
        self.probability
    }

    fn report(&self, _params: &Params, _link: &Link, out: &mut impl Report) {
        out.put(&PRICE, self.price.to_decimal());
    }
}
