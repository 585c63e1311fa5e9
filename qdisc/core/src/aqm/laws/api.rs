// SPDX-License-Identifier: GPL-2.0

//! Adaptive PI: a PI controller whose gains follow the measured loss rate. Equation and theorem
//! numbers are those of Lu, Zhang and Zhu, "An Adaptive PI Active Queue Management Algorithm".

#![allow(missing_docs, reason = "each declaration carries its help text")]

use crate::aqm::prelude::*;

pub const TUPDATE: Opt<Nanos> = Opt::time(32, "tupdate", "1/S, the time between updates.")
    .range(100, 60 * SECOND)
    .default(6250);
pub const RETUNE: Opt<Nanos> = Opt::time(
    33,
    "retune",
    "The time over which the loss rate is measured before it selects new gains.",
)
.range(1000, 3600 * SECOND)
.default(SECOND);
pub const LOSS_WEIGHT: Opt<Ratio> = Opt::decimal(
    34,
    "loss-weight",
    "k, the weight of the latest loss rate in its average. At 1 the latest is used alone.",
)
.range(decimal(1, 3), decimal(1, 0))
.default(decimal(1, 0));
pub const LOSS_STEP: Opt<Ratio> = Opt::decimal(
    35,
    "loss-step",
    "The loss rate from one row of the gain table to the next. At 0 the gains follow it smoothly.",
)
.tuned(0)
.paper(decimal(1, 2));
pub const MIN_LOSS: Opt<Ratio> = Opt::decimal(36, "min-loss", "The loss rate of the first row.")
    .range(1, decimal(1, 0))
    .tuned(decimal(3, 4))
    .paper(decimal(1, 3));
pub const MAX_LOSS: Opt<Ratio> = Opt::decimal(37, "max-loss", "The loss rate of the last row.")
    .range(1, decimal(1, 0))
    .tuned(decimal(3, 2))
    .paper(decimal(29, 2));
pub const GAIN: Opt<Ratio> = Opt::decimal(38, "gain", "A factor on Theorem 3's b.")
    .range(0, decimal(100, 0))
    .default(decimal(1, 0));
pub const INTEGRAL_TIME: Opt<Ratio> = Opt::decimal(
    39,
    "integral-time",
    "tau, in units of 1/omega, where omega is pi/(4 rtt).",
)
.range(decimal(1, 2), decimal(1000, 0))
.default(decimal(1, 0));

pub const LOSS_RATE: Stat = Stat::gauge(
    32,
    "loss_rate",
    Unit::Decimal,
    "The measured share of drops and marks.",
);
pub const GAIN_A: Stat = Stat::gauge(33, "gain_a", Unit::Decimal, "a of Eq. 2, for each packet.");
pub const GAIN_B: Stat = Stat::gauge(34, "gain_b", Unit::Decimal, "b of Eq. 2, for each packet.");

const QUARTER_PI: Ratio = Ratio::of(785_398_163_397_448, 1_000_000_000_000_000);

/// Theorem 3's b for a loss rate, times the bandwidth-delay product C·Rmax.
///
/// The link enters the gain table only through that product. So the one row in use is kept, and
/// dividing it at each update follows every change of the capacity or of `rtt`.
fn table_row(p: Ratio) -> Ratio {
    let one = Ratio::ONE;
    // Eq. 4.
    let h = (p * const { Ratio::of(2, 3) }).sqrt()
        + (p * const { Ratio::of(3, 8) }).sqrt().repeated(15) * p * (one + (p * p).repeated(32));
    let angle = QUARTER_PI * QUARTER_PI;
    if h <= angle * Ratio::HALF {
        h.repeated(2) * QUARTER_PI * (one + h.repeated(2))
    } else {
        let ratio = QUARTER_PI / h.repeated(2);
        (h * h).repeated(4) * ((one + ratio * ratio) * (one + angle)).sqrt()
    }
}

/// API's options.
pub struct Params {
    interval: Nanos,
    retune: Nanos,
    loss_weight: Ratio,
    loss_step: Ratio,
    min_loss: Ratio,
    max_loss: Ratio,
    gain: Ratio,
    /// 1/(τS), which is (a − b)/b.
    integral_share: Ratio,
    /// The row for no loss.
    first_row: Ratio,
}

impl Params {
    fn row(&self, loss: Ratio) -> Ratio {
        let mut p = loss;
        if self.loss_step > Ratio::ZERO {
            // The nudge keeps a loss of exactly 0.05 out of row 4, where rounding would put it.
            let rows = ((loss + Ratio::from_bits(256)) / self.loss_step).times(1);
            p = self.loss_step.repeated(rows as u32);
        }
        self.gain * table_row(p.clamp(self.min_loss, self.max_loss))
    }
}

/// API's state.
#[derive(Clone, Default)]
pub struct Api {
    probability: Probability,
    last_queue: Packets,
    /// b·C·Rmax.
    row: Ratio,
    loss: Ratio,
    /// What has been counted towards the next loss rate.
    measured: Nanos,
    arrivals: u64,
    signals: u64,
}

impl Api {
    /// The paper's updateAPI.
    fn retune(&mut self, params: &Params, seen: &Interval) {
        self.measured = self.measured + seen.elapsed;
        self.arrivals = self.arrivals.saturating_add(seen.arrivals);
        self.signals = self.signals.saturating_add(seen.signals);
        if self.measured >= params.retune {
            let latest = Ratio::of(self.signals, self.arrivals.max(1));
            self.loss = self.loss.ewma(latest, params.loss_weight);
            self.row = params.row(self.loss);
            (self.measured, self.arrivals, self.signals) = (Nanos::ZERO, 0, 0);
        }
    }
}

impl Law for Api {
    const KIND: &'static Kind = &Kind::new(
        "api",
        "adaptive proportional-integral queue management",
        "Adaptive PI is a PI controller on the queue's length. The loss rate tells how many flows \
         share the link, so the controller measures it and takes the gains that suit that load, \
         the capacity and rtt.\n\n\
         The paper's gains for high loss rates collapse the queue. The tuned profile stops the \
         table early, and follows the loss rate smoothly down to a single fast flow's.",
        options![
            TUPDATE,
            RETUNE,
            LOSS_WEIGHT,
            LOSS_STEP,
            MIN_LOSS,
            MAX_LOSS,
            GAIN,
            INTEGRAL_TIME,
            QREF.paper(25),
        ],
        &[LOSS_RATE, GAIN_A, GAIN_B],
    )
    .citing("Lu Xi-Cheng, Zhang Ming-Jie and Zhu Pei-Dong, \"An Adaptive PI Active Queue Management Algorithm\" (in Chinese)")
    .checked_by(
        |settings| match settings.value(&MIN_LOSS) <= settings.value(&MAX_LOSS) {
            true => Ok(()),
            false => Err("\"min-loss\" must not be above \"max-loss\""),
        },
    );

    type Params = Params;

    fn params(settings: &Settings) -> Params {
        let interval = settings.value(&TUPDATE);
        let turn = QUARTER_PI * Ratio::of(interval.0, settings.value(&RTT).0);
        let mut params = Params {
            interval,
            retune: settings.value(&RETUNE),
            loss_weight: settings.value(&LOSS_WEIGHT),
            loss_step: settings.value(&LOSS_STEP),
            min_loss: settings.value(&MIN_LOSS),
            max_loss: settings.value(&MAX_LOSS),
            gain: settings.value(&GAIN),
            integral_share: turn / settings.value(&INTEGRAL_TIME),
            first_row: Ratio::ZERO,
        };
        params.first_row = params.row(Ratio::ZERO);
        params
    }

    fn interval(params: &Params) -> Nanos {
        params.interval
    }

    fn new(params: &Params) -> Self {
        Self {
            row: params.first_row,
            ..Self::default()
        }
    }

    fn update(&mut self, params: &Params, link: &Link, seen: &Interval) {
        // Eq. 2.
        let error = ((seen.queue - link.target) / link.bdp).repeated(seen.periods);
        let growth = (seen.queue - self.last_queue) / link.bdp;
        let step = self.row * (params.integral_share * error + growth);
        self.probability = Probability::new(self.probability.get() + step);
        self.last_queue = seen.queue;
        self.retune(params, seen);
    }

    #[inline]
    fn probability(&mut self, _params: &Params, _link: &Link, _arrival: &Arrival) -> Probability {
        self.probability
    }

    fn report(&self, params: &Params, link: &Link, out: &mut impl Report) {
        let b = self.row * (Packets::ONE / link.bdp);
        out.put(&LOSS_RATE, self.loss.to_decimal());
        out.put(&GAIN_A, (b + b * params.integral_share).to_decimal());
        out.put(&GAIN_B, b.to_decimal());
    }
}
