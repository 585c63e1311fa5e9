// SPDX-License-Identifier: GPL-2.0

//! The options and statistics of RED+Tail's pair of queues.

#![allow(missing_docs, reason = "each declaration carries its help text")]

use crate::math::fixed::Ratio;
use crate::uapi::option::{decimal, Opt, Unit};
use crate::uapi::stat::Stat;

pub const MIN_SHARE: Opt<Ratio> = Opt::decimal(
    51,
    "min-share",
    "C1min, the drop-tail queue's least share of the link. From there its share is its length \
     over its target.",
)
.range(decimal(1, 2), decimal(99, 2))
.tuned(decimal(5, 1))
.paper(decimal(1, 1));
pub const MAX_SHARE: Opt<Ratio> = Opt::decimal(
    52,
    "max-share",
    "C1max, its greatest share while the RED queue has packets.",
)
.range(decimal(1, 2), decimal(99, 2))
.default(decimal(8, 1));
pub const CLASSIFY: Opt<bool> = Opt::choice(
    53,
    "classify",
    &["behaviour", "ports"],
    "What goes to the drop-tail queue: short and slow flows, or UDP and ports 80, 443 and 8080. A \
     filter or skb->priority overrides either.",
)
.default(0);
pub const BULK_SIZE: Opt<u32> = Opt::size(
    54,
    "bulk-size",
    "A flow is bulky once it has sent this much more than slow-share allows, and stays so until \
     it has sent as much less than that and than a quarter of an equal share, or pauses for two \
     seconds.",
)
.range(1, 1 << 30)
.default(128 << 10);
pub const SLOW_SHARE: Opt<Ratio> = Opt::decimal(
    55,
    "slow-share",
    "A flow below this share of the link is slow, unless the drop-tail queue is over its target.",
)
.default(decimal(8, 2));
pub const PUSH_OUT: Opt<bool> = Opt::boolean(
    57,
    "push-out",
    "no-push-out",
    "Whether, at limit, an arrival to the shorter queue pushes out a packet of the longer. Without \
     it either queue can take the whole buffer, as in the paper.",
)
.default(1);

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
