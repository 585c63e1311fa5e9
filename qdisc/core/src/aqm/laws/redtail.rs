// SPDX-License-Identifier: GPL-2.0

//! RED+Tail: a drop-tail queue beside an Adaptive RED queue whose thresholds move. Section numbers
//! are those of Jou, Tan and Baras, "A Parallel Queue Structure for Active Queue Management". Its
//! two classes give it the drop-tail queue.

#![allow(missing_docs, reason = "each declaration carries its help text")]

use super::red::{self, Red};
use crate::aqm::controller::Controller;
use crate::aqm::prelude::*;

pub use crate::class::pair::options::*;

pub const THRESHOLDS: Opt<bool> = Opt::choice(
    44,
    "thresholds",
    &["dynamic", "fixed"],
    "Whether the RED queue's thresholds move, trading delay for a probability in the band from \
     low-prob to high-prob. In tuned with flows, they move only if this is given.",
)
.default(0);
pub const LOW_PROB: Opt<Ratio> =
    Opt::decimal(45, "low-prob", "P_L: below it the thresholds fall.").default(decimal(1, 2));
pub const HIGH_PROB: Opt<Ratio> =
    Opt::decimal(46, "high-prob", "P_U: above it the thresholds rise.").default(decimal(2, 2));
pub const STEP: Opt<Ratio> = Opt::decimal(47, "step", "gamma, the share by which min moves.")
    .range(0, decimal(5, 1))
    .default(decimal(5, 2));
pub const MOVE_EVERY: Opt<Nanos> = Opt::time(48, "move-every", "The time between moves.")
    .range(1000, 3600 * SECOND)
    .default(SECOND);
pub const PROB_WEIGHT: Opt<Ratio> = Opt::decimal(
    49,
    "prob-weight",
    "The weight of the latest probability in the average that decides a move.",
)
.range(decimal(1, 3), decimal(1, 0))
.default(decimal(5, 1));
pub const MAX_DELAY: Opt<Nanos> = Opt::time(
    50,
    "max-delay",
    "The delay beyond which max does not move. At 0 only limit stops it.",
)
.range(0, 10 * SECOND)
.tuned(100_000)
.paper(0);

pub const MEAN_PROB: Stat = Stat::gauge(
    36,
    "mean_prob",
    Unit::Decimal,
    "The average that decides a move.",
);

/// Thresholds that are not given lie around this many of the drop-tail queue's targets: bulk flows
/// care more for throughput than for delay.
const BULK_TARGETS: u32 = 4;

/// The least `min` in `paper`, which names none. Below it RED would drop from an idle link's bursts.
pub const PAPER_MIN_FLOOR: Packets = Packets::whole(5);

fn check(settings: &Settings) -> Result<(), &'static str> {
    if settings.value(&LOW_PROB) > settings.value(&HIGH_PROB) {
        return Err("\"low-prob\" must not be above \"high-prob\"");
    }
    if settings.value(&MIN_SHARE) > settings.value(&MAX_SHARE) {
        return Err("\"min-share\" must not be above \"max-share\"");
    }
    red::check(settings)
}

/// The kind `redtail`.
pub struct RedTail;

impl Discipline for RedTail {
    const KIND: &'static Kind = <MovingRed as Law>::KIND;
    type Queue<P: Platform> = Managed<P, Controller<MovingRed>>;
}

/// The options of the RED queue.
pub struct Params {
    red: red::Params,
    low: Ratio,
    high: Ratio,
    step: Ratio,
    weight: Ratio,
    move_every: Nanos,
    max_delay: Nanos,
    limit: Packets,
    targets: u32,
    dynamic: bool,
    paper: bool,
}

/// The law of the RED queue (section III).
#[derive(Clone)]
pub struct MovingRed {
    red: Red,
    mean: Ratio,
    /// The probabilities since the last move, summed with 24 fractional bits, and their number.
    sum: u64,
    count: u64,
    since_move: Nanos,
}

impl MovingRed {
    fn move_thresholds(&mut self, params: &Params, link: &Link) {
        let min = if self.mean > params.high {
            self.red.min + self.red.min * params.step
        } else if self.mean < params.low {
            self.red.min - self.red.min * params.step
        } else {
            self.red.min
        };
        let mut longest = params.limit;
        if params.max_delay != Nanos::ZERO {
            longest = longest.min(link.packets_in(params.max_delay));
        }
        let mut least = params.red.min;
        if params.paper {
            least = least.min(link.fill(PAPER_MIN_FLOOR));
        }
        self.red
            .set_min(min.clamp(least, link.fill(longest) - params.red.span()));
    }
}

impl Law for MovingRed {
    const KIND: &'static Kind = &Kind::new(
        "redtail",
        "a drop-tail queue beside an Adaptive RED queue",
        "Dropping a packet of a short or slow flow hurts that flow and does not ease congestion. \
         RED+Tail keeps such flows in a drop-tail queue, class :1, whose rate grows with its \
         length. Bulk flows go to an Adaptive RED queue, class :2. Either may use what the other \
         leaves, and the two share one buffer.\n\n\
         The RED queue's thresholds rise when its probability is high, so that many flows are held \
         back by delay and not by loss. target and qref are the drop-tail queue's; thresholds that \
         are not given lie around four times that. flows divides the RED queue, which in \
         tuned then aims at target too. The tuned profile \
         uses tuned nlred there, and puts a ceiling on the delay.",
        options![
            red::MIN.paper(20),
            red::MAX.paper(80),
            red::MAXP,
            red::CURVE,
            red::PHI,
            red::WEIGHT,
            red::GENTLE.paper(1),
            red::ADAPTIVE.paper(1),
            red::TUPDATE,
            red::INCREASE,
            red::DECREASE,
            red::GAIN,
            red::ADAPTATION,
            THRESHOLDS,
            LOW_PROB,
            HIGH_PROB,
            STEP,
            MOVE_EVERY,
            PROB_WEIGHT,
            MAX_DELAY,
            MIN_SHARE,
            MAX_SHARE,
            CLASSIFY,
            BULK_SIZE,
            SLOW_SHARE,
            PUSH_OUT,
            SPACING.paper(2),
        ],
        &[
            red::AVG_QUEUE,
            red::MAX_P,
            red::MIN_TH,
            red::MAX_TH,
            MEAN_PROB,
            TAIL_RATE,
            TAIL_QLEN,
            TAIL_BACKLOG,
            TAIL_SENT,
            TAIL_DROPPED,
            RED_QLEN,
            RED_BACKLOG,
            RED_SENT,
            RED_DROPPED,
        ],
    )
    .citing("J.-S. Jou, X. Tan and J. S. Baras, \"A Parallel Queue Structure for Active Queue Management\"")
    .with_classes(&["drop-tail", "RED"])
    .checked_by(check);

    type Params = Params;

    fn params(settings: &Settings) -> Params {
        // Whoever asks for flow queueing or L4S asks for low delay in bulk flows too.
        let is_shallow = !settings.is_paper()
            && (FlowMode::of(settings) != FlowMode::Blind || settings.value(&L4S));
        Params {
            red: red::Params::new(settings),
            low: settings.value(&LOW_PROB),
            high: settings.value(&HIGH_PROB),
            step: settings.value(&STEP),
            weight: settings.value(&PROB_WEIGHT),
            move_every: settings.value(&MOVE_EVERY),
            max_delay: settings.value(&MAX_DELAY),
            limit: Packets::whole(settings.value(&LIMIT).into()),
            targets: if is_shallow { 1 } else { BULK_TARGETS },
            dynamic: !settings.value(&THRESHOLDS)
                && (!is_shallow || settings.given(&THRESHOLDS).is_some()),
            paper: settings.is_paper(),
        }
    }

    fn interval(params: &Params) -> Nanos {
        params.red.interval.min(params.move_every)
    }

    fn new(params: &Params) -> Self {
        Self {
            red: Red::new(&params.red),
            mean: Ratio::ZERO,
            sum: 0,
            count: 0,
            since_move: Nanos::ZERO,
        }
    }

    fn update(&mut self, params: &Params, link: &Link, seen: &Interval) {
        self.red.adapt(&params.red, link, seen);
        self.since_move = self.since_move + seen.elapsed;
        if self.since_move < params.move_every {
            return;
        }
        let latest = Ratio::of(self.sum, self.count.max(1).saturating_mul(1 << 24));
        self.mean = self.mean.ewma(latest, params.weight);
        (self.sum, self.count, self.since_move) = (0, 0, Nanos::ZERO);
        if params.dynamic {
            self.move_thresholds(params, link);
        } else if self.red.min != params.red.min {
            // They had moved before a change to flow queueing, which keeps the law's state.
            self.red.set_min(params.red.min);
        }
    }

    #[inline]
    fn probability(&mut self, params: &Params, link: &Link, arrival: &Arrival) -> Probability {
        let p = self.red.probability(&params.red, link, arrival);
        self.sum = self.sum.saturating_add(p.get().times(1 << 24));
        self.count = self.count.saturating_add(1);
        p
    }

    fn report(&self, params: &Params, link: &Link, out: &mut impl Report) {
        self.red.report(&params.red, link, out);
        out.put(&MEAN_PROB, self.mean.to_decimal());
    }

    fn aim(params: &Params, link: Link) -> Link {
        match params.red.middle() {
            Some(middle) => link.counting(middle),
            None => link.aiming_at(link.target.repeated(params.targets)),
        }
    }

    /// The thresholds need room to move beneath the ceiling: a quarter more than `max` can reach.
    fn min_ceiling(params: &Params, link: &Link) -> Packets {
        match params.max_delay {
            _ if !params.dynamic => Packets::ZERO,
            Nanos::ZERO => Packets::MAX,
            delay => link.packets_in(delay) * const { Ratio::of(5, 4) },
        }
    }
}
