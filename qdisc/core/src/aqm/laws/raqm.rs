// SPDX-License-Identifier: GPL-2.0

//! RAQM: Wang, Li, Hou, Sohraby and Tang, "Design and Analysis of a Rate-based Algorithm for
//! Active Queue Management". Equation numbers are the paper's.

#![allow(missing_docs, reason = "each declaration carries its help text")]

use crate::aqm::prelude::*;

pub const MODE: Opt<bool> = Opt::words(
    32,
    "mode",
    &["queue-dependent", "queue-independent"],
    "Whether each packet's probability is scaled by the queue that it finds (Eq. 12).",
)
.default(0);
pub const TUPDATE: Opt<Nanos> = Opt::time(
    33,
    "tupdate",
    "T, the time between updates of the base probability. Auto is rtt.",
)
.range(100, 60 * SECOND)
.paper(SECOND);
pub const SMOOTHING: Opt<Ratio> = Opt::decimal(
    34,
    "smoothing",
    "f, the weight of the past in the measured input rate (Eq. 2).",
)
.range(0, decimal(99, 2))
.tuned(decimal(75, 2))
.paper(decimal(1, 1));
pub const ADAPTIVE: Opt<bool> = Opt::boolean(
    35,
    "adaptive",
    "static",
    "Whether alpha follows its stability bound (Eq. 11) or is fixed by gain.",
)
.tuned(0)
.paper(1);
pub const GAIN: Opt<Ratio> = Opt::decimal(
    36,
    "gain",
    "m, in the static alpha = m/r0. The paper's bound is 4.",
)
.range(0, decimal(1000, 0))
.default(decimal(2, 0));
pub const EPSILON: Opt<Ratio> =
    Opt::decimal(37, "epsilon", "The adaptive alpha as a share of its bound.")
        .default(decimal(5, 1));
pub const UTILISATION: Opt<Ratio> = Opt::decimal(
    38,
    "utilisation",
    "gamma, the share of the capacity that is the expected rate r0.",
)
.range(decimal(1, 2), decimal(1, 0))
.default(decimal(1, 0));
pub const START_PROB: Opt<Ratio> =
    Opt::decimal(39, "start-prob", "The first base probability.").default(decimal(2, 4));
pub const MIN_PROB: Opt<Ratio> = Opt::decimal(
    40,
    "min-prob",
    "The least base probability. From 0 it could never grow again.",
)
.range(1, decimal(1, 0))
.tuned(decimal(1, 6))
.paper(decimal(5, 5));
pub const STEEPNESS: Opt<u32> = Opt::count(
    41,
    "steepness",
    "k, in the packet's probability p(q/q0)^k. More cuts the queue's peaks, but makes Reno flows \
     back off together and leave the link idle.",
)
.range(1, 16)
.default(1);
pub const QUEUE_GAIN: Opt<Ratio> = Opt::decimal(
    42,
    "queue-gain",
    "How hard an update pulls the mean queue to its aim. Nothing does in the paper.",
)
.range(0, decimal(10, 0))
.tuned(decimal(125, 3))
.paper(0);
pub const AIM: Opt<Ratio> = Opt::decimal(
    43,
    "aim",
    "The share of the target at which queue-gain holds the mean while the link stays full. Idle \
     time on the link raises the mean towards max-aim. With ingress and flows, either counts \
     as 1.4 times its default unless it is given.",
)
.range(decimal(1, 1), decimal(1, 0))
.default(decimal(65, 2));
pub const ADMITTED: Opt<bool> = Opt::boolean(
    44,
    "admitted",
    "offered",
    "Whether the input rate counts only what is queued, or dropped packets too.",
)
.tuned(1)
.paper(0);
pub const MAX_AIM: Opt<Ratio> = Opt::decimal(
    45,
    "max-aim",
    "The share of the target up to which idle time on the link raises the mean queue.",
)
.range(decimal(1, 0), decimal(10, 0))
.default(decimal(13, 1));

pub const BASE_PROB: Stat =
    Stat::gauge(32, "base_prob", Unit::Decimal, "The probability of Eq. 3.");
pub const LOAD: Stat = Stat::gauge(
    33,
    "load",
    Unit::Decimal,
    "The smoothed input rate over r0.",
);

/// The adaptive rule is undefined at x = 0 and from x = 2.
const MIN_LOAD: Ratio = Ratio::of(1, 100);
const MAX_LOAD: Ratio = Ratio::of(199, 100);

/// A download's drops cost the link too, and its ACKs come in bursts through a busy uplink. This
/// much more queue keeps the link 1 % fuller, and with flows only bulk flows wait in it.
const DOWNLOAD_AIM: Ratio = Ratio::of(7, 5);

/// After this many silent intervals the probability is at its floor, or as good as.
const MAX_STEPS: u32 = 16;

/// `aim` and `max-aim` as they count.
pub fn aims(settings: &Settings) -> [Ratio; 2] {
    let is_download = settings.value(&INGRESS) && FlowMode::of(settings) != FlowMode::Blind;
    let aim = |opt: &Opt<Ratio>| match settings.given(opt) {
        None if is_download => settings.value(opt) * DOWNLOAD_AIM,
        _ => settings.value(opt),
    };
    [aim(&AIM), aim(&MAX_AIM)]
}

/// RAQM's options.
pub struct Params {
    interval: Nanos,
    smoothing: Ratio,
    /// m if alpha is static, else 2ε.
    gain: Ratio,
    utilisation: Ratio,
    start: Ratio,
    floor: Ratio,
    queue_gain: Ratio,
    aim: Ratio,
    max_aim: Ratio,
    /// 0 in the queue-independent mode.
    steepness: u32,
    adaptive: bool,
    admitted: bool,
}

/// RAQM's state.
#[derive(Clone)]
pub struct Raqm {
    /// pₖ.
    base: Ratio,
    /// x = rₖ/r₀.
    load: Ratio,
}

impl Raqm {
    /// α(rₖ − r₀), the exponent of Eq. 3.
    fn rate_term(&self, params: &Params) -> Ratio {
        if params.adaptive {
            // With α = ε·α̂, Eq. 11 makes this 2ε·ln(x/(2 − x)).
            let x = self.load.clamp(MIN_LOAD, MAX_LOAD);
            params.gain * (x / (Ratio::whole(2) - x)).ln()
        } else {
            params.gain * (self.load - Ratio::ONE)
        }
    }

    fn exponent(&self, params: &Params, link: &Link, seen: &Interval) -> Ratio {
        let rate = self.rate_term(params);
        if params.queue_gain == Ratio::ZERO {
            return rate;
        }
        // An idle link lowers the probability only until the mean queue is at `max-aim`.
        let fill = link.fill(seen.mean_queue);
        let aim = params.aim.max(link.min_fill());
        let rate = rate.clamp(params.queue_gain * (aim - params.max_aim), Ratio::ONE);
        // p grows by at most e and falls by at most √e in an interval: faster, it overshoots
        // before TCP has answered.
        (rate + params.queue_gain * (fill - aim)).clamp(-Ratio::HALF, Ratio::ONE)
    }
}

impl Law for Raqm {
    const KIND: &'static Kind = &Kind::new(
        "raqm",
        "rate-based active queue management",
        "RAQM measures the rate of arrivals and, once in each interval, multiplies its probability \
         by an exponential of that rate's excess over the link's. Being multiplicative, it settles \
         as fast at a probability of one in a million as at one in ten. In the queue-dependent \
         mode, each packet's probability also grows with the queue that it finds.\n\n\
         The tuned profile counts only admitted packets, and pulls the mean queue below the target \
         while the link stays full. On a link that goes idle it allows a longer queue.\n\n\
         The tuned profile also has the defaults of tc-cake(8), so a cake line means the same with \
         the name changed: triple-isolate, diffserv3, and a target that is a twentieth of rtt. For \
         a single queue, give flowblind besteffort.",
        options![
            MODE,
            TUPDATE,
            SMOOTHING,
            ADAPTIVE,
            GAIN,
            EPSILON,
            UTILISATION,
            START_PROB,
            MIN_PROB,
            STEEPNESS,
            QUEUE_GAIN,
            AIM,
            ADMITTED,
            MAX_AIM,
            QREF.paper(50),
            // `cake`'s defaults, so that its lines mean the same here.
            TARGET_FROM_RTT,
            FLOWS.tuned(DEFAULT_FLOWS),
            FLOW_MODE.tuned(FlowMode::Triple as u64),
            DIFFSERV.tuned(DiffServ::Three as u64),
        ],
        &[BASE_PROB, LOAD],
    )
    .citing("C. Wang, B. Li, Y. T. Hou, K. Sohraby and W. Tang, \"Design and Analysis of a Rate-based Algorithm for Active Queue Management\"");

    type Params = Params;

    fn params(settings: &Settings) -> Params {
        let adaptive = settings.value(&ADAPTIVE);
        let [aim, max_aim] = aims(settings);
        Params {
            interval: settings.optional(&TUPDATE).unwrap_or(settings.value(&RTT)),
            smoothing: settings.value(&SMOOTHING),
            gain: if adaptive {
                settings.value(&EPSILON).repeated(2)
            } else {
                settings.value(&GAIN)
            },
            utilisation: settings.value(&UTILISATION),
            start: settings.value(&START_PROB),
            floor: settings.value(&MIN_PROB),
            queue_gain: settings.value(&QUEUE_GAIN),
            aim,
            max_aim,
            steepness: if settings.value(&MODE) {
                0
            } else {
                settings.value(&STEEPNESS)
            },
            adaptive,
            admitted: settings.value(&ADMITTED),
        }
    }

    fn interval(params: &Params) -> Nanos {
        params.interval
    }

    fn new(params: &Params) -> Self {
        Self {
            base: params.start,
            load: Ratio::ZERO,
        }
    }

    fn update(&mut self, params: &Params, link: &Link, seen: &Interval) {
        let rate = if params.admitted {
            seen.admitted_rate()
        } else {
            seen.arrival_rate()
        };
        let load = rate.over(link.capacity) / params.utilisation;
        for _ in 0..seen.periods.min(MAX_STEPS) {
            // Eq. 2, then Eq. 3.
            self.load = load.ewma(self.load, params.smoothing);
            self.base *= self.exponent(params, link, seen).exp();
            self.base = self.base.clamp(params.floor, Ratio::ONE);
        }
    }

    #[inline]
    fn probability(&mut self, params: &Params, link: &Link, arrival: &Arrival) -> Probability {
        // Eq. 12.
        let fill = link.fill(arrival.queue);
        Probability::new(
            self.base
                * if params.steepness == 1 {
                    fill
                } else {
                    fill.powi(params.steepness)
                },
        )
    }

    fn report(&self, _params: &Params, _link: &Link, out: &mut impl Report) {
        out.put(&BASE_PROB, self.base.to_decimal());
        out.put(&LOAD, self.load.to_decimal());
    }
}
