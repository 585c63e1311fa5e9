// SPDX-License-Identifier: GPL-2.0

//! The PI controller of Hollot, Misra, Towsley and Gong, with the constants of ns-2.

use crate::aqm::prelude::*;

const TUPDATE: Opt<Nanos> = Opt::time(32, "tupdate", "The time between updates.")
    .range(100, 60 * SECOND)
    .default(6250);
const A: Opt<Ratio> = Opt::decimal(33, "a", "The gain on this error.").default(decimal(1822, 8));
const B: Opt<Ratio> =
    Opt::decimal(34, "b", "The gain on the last error.").default(decimal(1816, 8));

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
        options![TUPDATE, A, B, QREF.paper(50)],
        &[],
    )
    .citing("C. V. Hollot, V. Misra, D. Towsley and W.-B. Gong, \"On Designing Improved Controllers for AQM Routers Supporting TCP Flows\"");

    type Params = Params;

    fn params(settings: &Settings) -> Params {
        Params {
            interval: settings.value(&TUPDATE),
            a: settings.value(&A),
            b: settings.value(&B),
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
