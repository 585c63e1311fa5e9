// SPDX-License-Identifier: GPL-2.0

//! The PI controller of Hollot, Misra, Towsley and Gong, with the constants of ns-2.

use crate::law::prelude::*;

const TUPDATE: Opt = Opt::new(32, "tupdate", Unit::Time, "The time between updates.")
    .range(100, 60 * SECOND)
    .default(6250);
const A: Opt =
    Opt::new(33, "a", Unit::Decimal, "The gain on this error.").default(decimal(1822, 8));
const B: Opt =
    Opt::new(34, "b", Unit::Decimal, "The gain on the last error.").default(decimal(1816, 8));

/// PI's options.
pub struct Params {
    interval: Nanos,
    a: Ratio,
    b: Ratio,
}

/// PI's state.
#[derive(Clone, Default)]
pub struct Pi {
    probability: Probability,
    last_queue: Packets,
}

impl Law for Pi {
    const KIND: &'static Kind = &Kind::new(
        "pi",
        "proportional-integral queue management with fixed gains",
        "At each update, p grows by a(q - qref) - b(q_last - qref).",
        &[TUPDATE, A, B, QREF.paper(50)],
        &[],
    );

    type Params = Params;

    fn params(settings: &Settings) -> Params {
        Params {
            interval: settings.time(&TUPDATE),
            a: settings.ratio(&A),
            b: settings.ratio(&B),
        }
    }

    fn interval(params: &Params) -> Nanos {
        params.interval
    }

    fn new(_params: &Params) -> Self {
        Self::default()
    }

    fn update(&mut self, params: &Params, link: &Link, seen: &Interval) {
        let integral = (seen.queue - link.target).weighted(params.a - params.b);
        let proportional = (seen.queue - self.last_queue).weighted(params.b);
        let step = integral.repeated(seen.periods) + proportional;
        self.probability = Probability::new(self.probability.get() + step);
        self.last_queue = seen.queue;
    }

    fn probability(&mut self, _params: &Params, _link: &Link, _arrival: &Arrival) -> Probability {
        self.probability
    }
}
