// SPDX-License-Identifier: GPL-2.0

//! RQ-AQM: proportional control of the rate plus PI control of the queue. Equation numbers are
//! those of Jafar, "A Simulation Study of Rate and Queue Based on Active Queue Management".

#![allow(missing_docs, reason = "each declaration carries its help text")]

use crate::aqm::prelude::*;

pub const TUPDATE: Opt<Nanos> = Opt::time(32, "tupdate", "dt, the time between updates.")
    .range(100, 60 * SECOND)
    .default(6250);
pub const RATE_GAIN: Opt<Ratio> = Opt::decimal(
    33,
    "rate-gain",
    "r_kp, the gain on the input rate's excess over the capacity.",
)
.range(0, decimal(100, 0))
.default(decimal(95, 4));
pub const QUEUE_GAIN: Opt<Ratio> = Opt::decimal(
    34,
    "queue-gain",
    "q_kp, the gain on the queue's error, which is measured in bandwidth-delay products.",
)
.range(0, decimal(100, 0))
.tuned(decimal(1, 0))
.paper(decimal(77, 4));
pub const INTEGRAL_GAIN: Opt<Ratio> = Opt::decimal(
    35,
    "integral-gain",
    "q_ki, the gain on that error's integral over seconds.",
)
.range(0, decimal(1000, 0))
.tuned(decimal(25, 1))
.paper(decimal(8, 2));
pub const SQUARED: Opt<bool> = Opt::boolean(
    36,
    "squared",
    "linear",
    "Whether the probability is the square of the controller's output. TCP's rate goes with the \
     inverse root of the probability, so the square suits one set of gains to any load.",
)
.tuned(1)
.paper(0);

pub const INTEGRAL: Stat =
    Stat::gauge(32, "integral", Unit::Decimal, "The integral term of Eq. 2.");

/// RQ-AQM's options.
pub struct Params {
    interval: Nanos,
    rate_gain: Ratio,
    queue_gain: Ratio,
    integral_gain: Ratio,
    squared: bool,
}

/// RQ-AQM's state.
#[derive(Clone, Default)]
pub struct RqAqm {
    integral: Ratio,
    probability: Probability,
}

impl Law for RqAqm {
    const KIND: &'static Kind = &Kind::new(
        "rqaqm",
        "rate and queue based active queue management",
        "RQ-AQM adds three terms: the excess of the input rate over the capacity, the queue's \
         error, and that error's integral. Rates are divided by the capacity and lengths by the \
         bandwidth-delay product, so its gains follow a link that changes.\n\n\
         The tuned profile squares the sum and has higher gains, which holds the target from one \
         flow to hundreds.",
        options![
            TUPDATE,
            RATE_GAIN,
            QUEUE_GAIN,
            INTEGRAL_GAIN,
            SQUARED,
            QREF.paper(300),
            // With few flows the published gains swing past a quarter and back.
            OVERLOAD.paper(decimal(5, 1)),
        ],
        &[INTEGRAL],
    )
    .citing(
        "N. I. Jafar, \"A Simulation Study of Rate and Queue Based on Active Queue Management\"",
    );

    type Params = Params;

    fn params(settings: &Settings) -> Params {
        Params {
            interval: settings.value(&TUPDATE),
            rate_gain: settings.value(&RATE_GAIN),
            queue_gain: settings.value(&QUEUE_GAIN),
            integral_gain: settings.value(&INTEGRAL_GAIN),
            squared: settings.value(&SQUARED),
        }
    }

    fn interval(params: &Params) -> Nanos {
        params.interval
    }

    fn new(_params: &Params) -> Self {
        Self::default()
    }

    fn update(&mut self, params: &Params, link: &Link, seen: &Interval) {
        // Eq. 2, whose first term is misprinted: it is r_kp·(r/C − 1).
        let excess = seen.arrival_rate().over(link.capacity) - Ratio::ONE;
        let error = (seen.queue - link.target) / link.bdp;
        self.integral += params.integral_gain * seen.elapsed.as_seconds() * error;
        self.integral = self.integral.clamp(Ratio::ZERO, Ratio::ONE);
        let sum = params.rate_gain * excess + params.queue_gain * error + self.integral;
        let output = sum.clamp(Ratio::ZERO, Ratio::ONE);
        self.probability = Probability::new(if params.squared {
            output * output
        } else {
            output
        });
    }

    #[inline]
    fn probability(&mut self, _params: &Params, _link: &Link, _arrival: &Arrival) -> Probability {
        self.probability
    }

    fn report(&self, _params: &Params, _link: &Link, out: &mut impl Report) {
        out.put(&INTEGRAL, self.integral.to_decimal());
    }
}
