// SPDX-License-Identifier: GPL-2.0

//! The options and statistics that every kind has.

#![allow(missing_docs, reason = "each declaration carries its help text")]

use crate::option::{decimal, Opt, Unit};
use crate::stat::Stat;

/// A second, as [`Unit::Time`] stores it.
pub const SECOND: u64 = 1_000_000;
/// The most packets that a limit or a threshold can name.
pub const MOST_PACKETS: u64 = 1 << 20;
/// 8 kbit/s.
const SLOWEST: u64 = 1000;
/// 10 Tbit/s.
const FASTEST: u64 = 1_250_000_000_000;

pub const PROFILE: Opt = Opt::new(
    1,
    "profile",
    Unit::Words(&["tuned", "paper"]),
    "The law with its faults mended and its gains scaled to the link, or as it was published.",
)
.default(0);
pub const BANDWIDTH: Opt = Opt::new(
    2,
    "bandwidth",
    Unit::Rate,
    "The rate of the built-in shaper, which works at the root or under mq.",
)
.range(SLOWEST, FASTEST)
.zero_word("unlimited")
.default(0);
pub const CAPACITY: Opt = Opt::new(
    3,
    "capacity",
    Unit::Rate,
    "The link rate that the law works with. Auto is bandwidth or the measured drain rate, \
     whichever limits.",
)
.range(SLOWEST, FASTEST);
pub const TARGET: Opt = Opt::new(
    4,
    "target",
    Unit::Time,
    "The queueing delay to hold. In effect it is never less than the time of 1.5 MTUs.",
)
.range(1, 10 * SECOND)
.default(5000);
pub const QREF: Opt = Opt::new(
    5,
    "qref",
    Unit::Packets,
    "The target as a queue length. It overrides target unless it is 0. A paper's default holds \
     only while target is not given.",
)
.range(0, MOST_PACKETS)
.default(0);
pub const RTT: Opt = Opt::new(
    6,
    "rtt",
    Unit::Time,
    "The longest usual round trip, to which gains are scaled.",
)
.range(100, 10 * SECOND)
.default(100_000);
pub const AVPKT: Opt = Opt::new(
    7,
    "avpkt",
    Unit::Size,
    "The packet size that converts between bytes and packets. Auto is the measured mean.",
)
.range(1, 1 << 20);
pub const LIMIT: Opt = Opt::new(
    8,
    "limit",
    Unit::Packets,
    "The hard bound on queued packets.",
)
.range(1, MOST_PACKETS)
.tuned(10240)
.paper(2000);
pub const MEMLIMIT: Opt = Opt::new(
    9,
    "memlimit",
    Unit::Size,
    "The hard bound on the memory that queued packets take.",
)
.range(4096, (1 << 31) - 1)
.default(32 << 20);
pub const ECN: Opt = Opt::flag(
    10,
    "ecn",
    "noecn",
    "Mark ECN-capable packets in place of dropping them, until overload.",
)
.tuned(1)
.paper(0);
pub const FLOWS: Opt = Opt::new(
    11,
    "flows",
    Unit::Count,
    "More than 1 gives that many hashed queues, served in turn with sparse flows first.",
)
.range(1, 65536)
.default(1);
pub const RAW: Opt = Opt::new(
    12,
    "raw",
    Unit::Flag {
        on: "raw",
        off: None,
    },
    "Count packets as the device reports them, link-layer header included. Giving overhead \
     without raw turns this off.",
)
.default(1);
pub const OVERHEAD: Opt = Opt::new(
    13,
    "overhead",
    Unit::Signed,
    "Bytes of framing to add to each IP packet.",
)
.range(-64i64 as u64, 256)
.default(0);
pub const MPU: Opt = Opt::new(
    14,
    "mpu",
    Unit::Count,
    "The least size in bytes that a packet takes on the link, overhead included.",
)
.range(0, 256)
.default(0);
pub const ATM: Opt = Opt::new(
    15,
    "atm",
    Unit::Words(&["noatm", "atm", "ptm"]),
    "The link's coding: none, ATM's 53-byte cells (ADSL), or PTM's 64b/65b (VDSL2).",
)
.default(0);
pub const SPLIT_GSO: Opt = Opt::flag(
    16,
    "split-gso",
    "no-split-gso",
    "Whether to split GSO packets. Auto splits one that would hold the link for more than a \
     fifth of the target.",
)
.auto_word("auto-split-gso");
pub const INGRESS: Opt = Opt::flag(
    17,
    "ingress",
    "egress",
    "Ingress charges dropped packets to the shaper, as they have already crossed the link.",
)
.default(0);
pub const CEILING: Opt = Opt::new(
    18,
    "ceiling",
    Unit::Count,
    "Drop whatever arrives while the queue exceeds this many targets (at least 11 MTUs), and \
     spare what finds one packet or none. 0 leaves every verdict to the law.",
)
.range(0, 1000)
.tuned(6)
.paper(0);
pub const OVERLOAD: Opt = Opt::new(
    19,
    "overload",
    Unit::Decimal,
    "Marks become drops while the law picks more than this share of the packets.",
)
.default(decimal(25, 2));
pub const SPACING: Opt = Opt::new(
    20,
    "spacing",
    Unit::Choice(&["even", "random", "counted"]),
    "How a probability picks packets: at nearly even gaps, independently, or by RED's count.",
)
.tuned(0)
.paper(1);

/// Every kind's options, in the order in which they are shown.
pub const OPTIONS: &[Opt] = &[
    PROFILE, BANDWIDTH, CAPACITY, TARGET, QREF, RTT, AVPKT, LIMIT, MEMLIMIT, ECN, FLOWS, RAW,
    OVERHEAD, MPU, ATM, SPLIT_GSO, INGRESS, CEILING, OVERLOAD, SPACING,
];

pub const PROB: Stat = Stat::gauge(
    1,
    "prob",
    Unit::Decimal,
    "The law's probability for a packet that arrives now. With flows, that of the longest queue.",
);
pub const DELAY: Stat = Stat::gauge(
    2,
    "delay",
    Unit::Time,
    "The time that the link needs for the whole backlog.",
);
pub const AVG_DQ_RATE: Stat = Stat::gauge(
    3,
    "avg_dq_rate",
    Unit::Rate,
    "The rate at which a backlog drains, or 0 until it has been measured.",
);
pub const PKTS_IN: Stat = Stat::counter(4, "pkts_in", "Packets queued.");
pub const OVERLIMIT: Stat = Stat::counter(5, "overlimit", "Packets dropped at limit or memlimit.");
pub const DROPPED: Stat = Stat::counter(6, "dropped", "Packets dropped, overlimit included.");
pub const MAXQ: Stat = Stat::gauge(7, "maxq", Unit::Packets, "The longest queue so far.");
pub const ECN_MARK: Stat = Stat::counter(8, "ecn_mark", "Packets marked.");
pub const INPUT_RATE: Stat = Stat::gauge(
    9,
    "input_rate",
    Unit::Rate,
    "The rate of arrivals, dropped ones included.",
);
pub const LINK_RATE: Stat = Stat::gauge(10, "link_rate", Unit::Rate, "The capacity in effect.");
pub const TARGET_DELAY: Stat = Stat::gauge(11, "target_delay", Unit::Time, "The target in effect.");
pub const OVER_CEILING: Stat = Stat::counter(12, "over_ceiling", "Packets dropped at the ceiling.");
pub const MEMORY_USED: Stat = Stat::gauge(
    13,
    "memory_used",
    Unit::Size,
    "The memory that queued packets take.",
);
pub const ACTIVE_FLOWS: Stat = Stat::gauge(
    14,
    "active_flows",
    Unit::Count,
    "The queues that hold a packet.",
);

/// Every kind's statistics. The first eight are those of `pie`.
pub const STATS: &[Stat] = &[
    PROB,
    DELAY,
    AVG_DQ_RATE,
    PKTS_IN,
    OVERLIMIT,
    DROPPED,
    MAXQ,
    ECN_MARK,
    INPUT_RATE,
    LINK_RATE,
    TARGET_DELAY,
    OVER_CEILING,
    MEMORY_USED,
    ACTIVE_FLOWS,
];
