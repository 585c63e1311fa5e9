// SPDX-License-Identifier: GPL-2.0

//! RED+Tail: a drop-tail queue beside an Adaptive RED queue whose thresholds move. Section numbers
//! are those of its paper. The two queues themselves are [`Parallel`].

#![allow(missing_docs, reason = "each declaration carries its help text")]

use super::red::{self, Red};
use crate::law::prelude::*;
use crate::platform::Platform;
use crate::queue::{Discipline, Parallel};

pub const THRESHOLDS: Opt = Opt::new(
    44,
    "thresholds",
    Unit::Choice(&["dynamic", "fixed"]),
    "Whether the RED queue's thresholds move, trading delay for a probability in the band from \
     low-prob to high-prob.",
)
.default(0);
pub const LOW_PROB: Opt = Opt::new(
    45,
    "low-prob",
    Unit::Decimal,
    "P_L: below it the thresholds fall.",
)
.default(decimal(1, 2));
pub const HIGH_PROB: Opt = Opt::new(
    46,
    "high-prob",
    Unit::Decimal,
    "P_U: above it the thresholds rise.",
)
.default(decimal(2, 2));
pub const STEP: Opt = Opt::new(
    47,
    "step",
    Unit::Decimal,
    "gamma, the share by which min moves.",
)
.range(0, decimal(5, 1))
.default(decimal(5, 2));
pub const MOVE_EVERY: Opt = Opt::new(48, "move-every", Unit::Time, "The time between moves.")
    .range(1000, 3600 * SECOND)
    .default(SECOND);
pub const PROB_WEIGHT: Opt = Opt::new(
    49,
    "prob-weight",
    Unit::Decimal,
    "The weight of the latest probability in the average that decides a move.",
)
.range(decimal(1, 3), decimal(1, 0))
.default(decimal(5, 1));
pub const MAX_DELAY: Opt = Opt::new(
    50,
    "max-delay",
    Unit::Time,
    "The delay beyond which max does not move. At 0 only limit stops it.",
)
.range(0, 10 * SECOND)
.tuned(100_000)
.paper(0);
pub const MIN_SHARE: Opt = Opt::new(
    51,
    "min-share",
    Unit::Decimal,
    "C1min, the drop-tail queue's least share of the link. From there its share is its length \
     over its target.",
)
.range(decimal(1, 2), decimal(99, 2))
.tuned(decimal(5, 1))
.paper(decimal(1, 1));
pub const MAX_SHARE: Opt = Opt::new(
    52,
    "max-share",
    Unit::Decimal,
    "C1max, its greatest share while the RED queue has packets.",
)
.range(decimal(1, 2), decimal(99, 2))
.default(decimal(8, 1));
pub const CLASSIFY: Opt = Opt::new(
    53,
    "classify",
    Unit::Choice(&["behaviour", "ports"]),
    "What goes to the drop-tail queue: short and slow flows, or UDP and ports 80, 443 and 8080. A \
     filter or skb->priority overrides either.",
)
.default(0);
pub const BULK_SIZE: Opt = Opt::new(
    54,
    "bulk-size",
    Unit::Size,
    "A flow is bulky once it has sent this much more than slow-share allows, and stays so until \
     it pauses for two seconds.",
)
.range(1, 1 << 30)
.default(128 << 10);
pub const SLOW_SHARE: Opt = Opt::new(
    55,
    "slow-share",
    Unit::Decimal,
    "A flow below this share of the link is slow, unless the drop-tail queue is over its target.",
)
.default(decimal(8, 2));

pub const MEAN_PROB: Stat = Stat::gauge(
    36,
    "mean_prob",
    Unit::Decimal,
    "The average that decides a move.",
);
pub const TAIL_RATE: Stat = Stat::gauge(
    37,
    "tail_rate",
    Unit::Rate,
    "C1, the drop-tail queue's rate.",
);
pub const TAIL_QLEN: Stat = Stat::gauge(
    38,
    "tail_qlen",
    Unit::Packets,
    "The drop-tail queue's length.",
);
pub const TAIL_BACKLOG: Stat = Stat::gauge(
    39,
    "tail_backlog",
    Unit::Size,
    "The drop-tail queue's bytes.",
);
pub const TAIL_SENT: Stat =
    Stat::counter(40, "tail_sent", "Packets sent from the drop-tail queue.");
pub const TAIL_DROPPED: Stat = Stat::counter(
    41,
    "tail_dropped",
    "Packets of the drop-tail queue that were dropped.",
);
pub const RED_QLEN: Stat = Stat::gauge(42, "red_qlen", Unit::Packets, "The RED queue's length.");
pub const RED_BACKLOG: Stat = Stat::gauge(43, "red_backlog", Unit::Size, "The RED queue's bytes.");
pub const RED_SENT: Stat = Stat::counter(44, "red_sent", "Packets sent from the RED queue.");
pub const RED_DROPPED: Stat = Stat::counter(
    45,
    "red_dropped",
    "Packets of the RED queue that were dropped.",
);

pub(crate) const CLASS_STATS: [[Stat; 4]; 2] = [
    [TAIL_QLEN, TAIL_BACKLOG, TAIL_SENT, TAIL_DROPPED],
    [RED_QLEN, RED_BACKLOG, RED_SENT, RED_DROPPED],
];

/// Thresholds that are not given lie around this many of the drop-tail queue's targets: bulk flows
/// care more for throughput than for delay.
const BULK_TARGETS: u32 = 4;

/// The least `min` in `paper`.
pub const PAPER_LEAST_MIN: Packets = Packets::whole(5);

fn check(settings: &Settings) -> Result<(), &'static str> {
    if settings.count(&LOW_PROB) > settings.count(&HIGH_PROB) {
        return Err("\"low-prob\" must not be above \"high-prob\"");
    }
    if settings.count(&MIN_SHARE) > settings.count(&MAX_SHARE) {
        return Err("\"min-share\" must not be above \"max-share\"");
    }
    red::check(settings)
}

/// The kind `redtail`.
pub struct RedTail;

impl Discipline for RedTail {
    const KIND: &'static Kind = <MovingRed as Law>::KIND;
    type Queue<P: Platform> = Parallel<P>;
}

/// The options of the drop-tail queue and of the classifier.
pub(crate) struct TailParams {
    min_share: Ratio,
    max_share: Ratio,
    pub(crate) slow_share: Ratio,
    pub(crate) bulk_size: u64,
    pub(crate) by_port: bool,
}

impl TailParams {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            min_share: settings.ratio(&MIN_SHARE),
            max_share: settings.ratio(&MAX_SHARE),
            slow_share: settings.ratio(&SLOW_SHARE),
            bulk_size: settings.count(&BULK_SIZE),
            by_port: settings.flag(&CLASSIFY),
        }
    }

    /// C₁/C of section II. The target is maxth₁, and minth₁ is where the line meets C₁min.
    pub(crate) fn share(&self, queue: Packets, link: &Link) -> Ratio {
        link.fill(queue).within(self.min_share, self.max_share)
    }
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
            least = least.min(link.fill(PAPER_LEAST_MIN));
        }
        self.red
            .set_min(min.within(least, link.fill(longest) - params.red.span()));
    }
}

impl Law for MovingRed {
    const KIND: &'static Kind = &Kind::new(
        "redtail",
        "a drop-tail queue beside an Adaptive RED queue",
        "Dropping a packet of a short or slow flow hurts that flow and does not ease congestion. \
         RED+Tail keeps such flows in a drop-tail queue, class :1, whose rate grows with its \
         length. Bulk flows go to an Adaptive RED queue, class :2. Either may use what the other \
         leaves, and at limit the longer one gives way.\n\n\
         The RED queue's thresholds rise when its probability is high, so that many flows are held \
         back by delay and not by loss. target and qref are the drop-tail queue's; thresholds that \
         are not given lie around four times that. flows divides the RED queue. The tuned profile \
         uses tuned nlred there, and puts a ceiling on the delay.",
        &[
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
    .with_classes(&["drop-tail", "RED"])
    .checked_by(check);

    type Params = Params;

    fn params(settings: &Settings) -> Params {
        Params {
            red: red::Params::new(settings),
            low: settings.ratio(&LOW_PROB),
            high: settings.ratio(&HIGH_PROB),
            step: settings.ratio(&STEP),
            weight: settings.ratio(&PROB_WEIGHT),
            move_every: settings.time(&MOVE_EVERY),
            max_delay: settings.time(&MAX_DELAY),
            limit: Packets::whole(settings.count(&crate::shared::LIMIT)),
            dynamic: !settings.flag(&THRESHOLDS),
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
        self.mean = self.mean.toward(latest, params.weight);
        (self.sum, self.count, self.since_move) = (0, 0, Nanos::ZERO);
        if params.dynamic {
            self.move_thresholds(params, link);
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
        let mut link = match params.red.middle() {
            Some(middle) => link.counting(middle),
            None => link.aiming_at(link.target.repeated(BULK_TARGETS)),
        };
        if params.dynamic {
            // The thresholds need room to move beneath the ceiling.
            link.raise_ceiling(match params.max_delay {
                Nanos::ZERO => Packets::MAX,
                delay => link.packets_in(delay) * const { Ratio::of(5, 4) },
            });
        }
        link
    }
}
