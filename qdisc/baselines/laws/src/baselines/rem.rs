// SPDX-License-Identifier: GPL-2.0

//! Random Exponential Marking, of Athuraliya, Low, Li and Yin, with the constants of ns-2.

use crate::law::prelude::*;

const TUPDATE: Opt = Opt::new(32, "tupdate", Unit::Time, "The time between updates.")
    .range(100, 60 * SECOND)
    .default(2000);
const GAMMA: Opt = Opt::new(33, "gamma", Unit::Decimal, "The price's step.").default(decimal(1, 3));
const ALPHA: Opt = Opt::new(
    34,
    "alpha",
    Unit::Decimal,
    "The weight of the queue's error.",
)
.default(decimal(1, 1));
const PHI: Opt = Opt::new(
    35,
    "phi",
    Unit::Decimal,
    "The base of the marking function.",
)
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
        &[TUPDATE, GAMMA, ALPHA, PHI, QREF.paper(50)],
        &[PRICE],
    );

    type Params = Params;

    fn params(settings: &Settings) -> Params {
        Params {
            interval: settings.time(&TUPDATE),
            gamma: settings.ratio(&GAMMA),
            alpha: settings.ratio(&ALPHA),
            ln_phi: settings.ratio(&PHI).ln(),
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
