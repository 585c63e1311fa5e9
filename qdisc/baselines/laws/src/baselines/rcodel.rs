// SPDX-License-Identifier: GPL-2.0

//! CoDel: Nichols, Jacobson, McGregor and Iyengar, "Controlled Delay Active Queue Management"
//! (RFC 8289). It drops at dequeue, by sojourn time. Linux has the name `codel` for its own.

use crate::aqm::prelude::*;

const INTERVAL: Opt<Nanos> = Opt::time(
    32,
    "interval",
    "How long the sojourn time must stay above the target before the first drop.",
)
.range(100, 60 * SECOND)
.default(100_000);

const COUNT: Stat = Stat::gauge(
    32,
    "count",
    Unit::Count,
    "The drops in this dropping state, and those that it took over from the last.",
);

/// A dropping state takes over the last one's rate if it begins within this many intervals.
const MEMORY: u64 = 16;

/// CoDel's options.
pub struct Params {
    target: Nanos,
    interval: Nanos,
}

/// CoDel's state.
#[derive(Clone, Default)]
pub struct CoDel {
    /// When the sojourn time will have been above the target for an interval.
    standing_at: Option<Nanos>,
    next_drop: Nanos,
    count: u32,
    /// `count` when the dropping state began.
    first_count: u32,
    is_dropping: bool,
}

impl CoDel {
    /// Whether the queue has been too long for a whole interval.
    fn is_standing(&mut self, params: &Params, link: &Link, packet: &Departure) -> bool {
        if packet.sojourn < params.target || packet.backlog.bytes <= link.mtu.into() {
            self.standing_at = None;
            return false;
        }
        packet.now >= *self.standing_at.get_or_insert(packet.now + params.interval)
    }

    /// The control law: the next drop comes interval/√count after `time`.
    fn schedule(&mut self, params: &Params, time: Nanos) {
        let gap = Ratio::of(1, self.count.into())
            .sqrt()
            .times(params.interval.0);
        self.next_drop = time + Nanos(gap);
    }
}

impl QueueManager for CoDel {
    type Params = Params;

    fn params(settings: &Settings) -> Params {
        Params {
            target: settings.value(&TARGET),
            interval: settings.value(&INTERVAL),
        }
    }

    fn new(_params: &Params) -> Self {
        Self::default()
    }

    fn on_dequeue(&mut self, params: &Params, link: &Link, packet: &Departure) -> Verdict {
        if !self.is_standing(params, link, packet) {
            self.is_dropping = false;
            return Verdict::Pass;
        }
        if !self.is_dropping {
            let is_recent = packet.now - self.next_drop < params.interval.repeated(MEMORY);
            let last_drops = self.count.saturating_sub(self.first_count);
            self.count = if is_recent { last_drops.max(1) } else { 1 };
            (self.first_count, self.is_dropping) = (self.count, true);
            self.schedule(params, packet.now);
        } else if packet.now >= self.next_drop {
            self.count = self.count.saturating_add(1);
            self.schedule(params, self.next_drop);
        } else {
            return Verdict::Pass;
        }
        Verdict::Mark
    }

    fn report(
        &self,
        _params: &Params,
        _link: &Link,
        _backlog: WireBacklog,
        _now: Nanos,
        out: &mut impl Report,
    ) {
        // CoDel times its drops, and has no probability.
        out.put(&PROB, 0);
        out.put(&COUNT, self.count.into());
    }
}

impl Discipline for CoDel {
    const KIND: &'static Kind = &Kind::new(
        "rcodel",
        "controlled delay",
        "Once every packet of an interval has waited longer than the target, CoDel drops one at \
         dequeue. It goes on at gaps that shrink with the square root of the count, until a packet \
         has waited less. The paper profile is that alone, as in tc-codel(8).",
        options![INTERVAL, LIMIT.paper(1000)],
        &[COUNT],
    )
    .citing("K. Nichols, V. Jacobson, A. McGregor and J. Iyengar, \"Controlled Delay Active Queue Management\", RFC 8289");

    type Queue<P: Platform> = Managed<P, Self>;
}
