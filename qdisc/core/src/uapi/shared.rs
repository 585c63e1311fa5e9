// SPDX-License-Identifier: GPL-2.0

//! The options and statistics that every kind has.

#![allow(missing_docs, reason = "each declaration carries its help text")]

use super::option::{decimal, Opt, Unit, Value};
use super::stat::Stat;
use crate::math::fixed::Ratio;
use crate::math::units::{Nanos, Rate};

/// A second, as [`Unit::Time`] stores it.
pub const SECOND: u64 = 1_000_000;
/// The most packets that a limit or a threshold can name.
pub const MAX_PACKETS: u64 = 1 << 20;
/// 8 kbit/s.
const SLOWEST: u64 = 1000;
/// 10 Tbit/s.
const FASTEST: u64 = 1_250_000_000_000;

/// `cake`'s `interplanetary`.
const MAX_RTT: u64 = 1000 * SECOND;
/// A target that follows `rtt` is this many times shorter, as in `cake`.
pub const TARGETS_IN_RTT: u64 = 20;

/// The queues of a flow mode unless `flows` gives their number: as many as `cake` has.
pub const DEFAULT_FLOWS: u64 = 1024;

/// Declares the values of an option that takes words, in the order of the words.
macro_rules! word_values {
    ($(#[$doc:meta])* $name:ident { $first:ident $(, $other:ident)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name { $first $(, $other)* }

        impl Value for $name {
            fn from_stored(stored: u64) -> Self {
                let values = [Self::$first $(, Self::$other)*];
                values.get(stored as usize).copied().unwrap_or(Self::$first)
            }
        }
    };
}

word_values!(
    /// The values of [`ATM`].
    Coding { Plain, Atm, Ptm }
);
word_values!(
    /// The values of [`SPACING`].
    Spacing { Even, Random, Counted }
);
word_values!(
    /// The values of [`FLOW_MODE`], numbered as in `cake`.
    FlowMode { Blind, SrcHost, DstHost, Hosts, Flows, DualSrcHost, DualDstHost, Triple }
);
word_values!(
    /// The values of [`DIFFSERV`].
    DiffServ { BestEffort, Three, Four, Eight, Precedence }
);
word_values!(
    /// The values of [`ACK_FILTER`].
    AckFilter { Off, Conservative, Aggressive }
);

pub const PROFILE: Opt<bool> = Opt::words(
    1,
    "profile",
    &["tuned", "paper"],
    "The law with its faults fixed and its gains scaled to the link, or as it was published.",
)
.default(0);
pub const BANDWIDTH: Opt<Rate> = Opt::rate(
    2,
    "bandwidth",
    "The rate of the built-in shaper, which works at the root and below prio, htb, mq or mqprio.",
)
.range(SLOWEST, FASTEST)
.zero_word("unlimited")
.default(0);
pub const CAPACITY: Opt<Rate> = Opt::rate(
    3,
    "capacity",
    "The link rate that the law works with. Auto is bandwidth or the measured drain rate, \
     whichever limits.",
)
.range(SLOWEST, FASTEST);
pub const TARGET: Opt<Nanos> = Opt::time(
    4,
    "target",
    "The queueing delay that the law steers by. In effect it is never less than the time of 1.5 MTUs.",
)
.range(1, MAX_RTT / TARGETS_IN_RTT)
.default(5000);
/// [`TARGET`] for a kind whose `tuned` profile takes it from `rtt`, as `cake` does.
pub const TARGET_FROM_RTT: Opt<Nanos> = Opt::time(
    TARGET.attr,
    TARGET.word,
    "The queueing delay that the law steers by. Auto is a twentieth of rtt. In effect it is never \
     less than the time of 1.5 MTUs.",
)
.range(TARGET.min, TARGET.max)
.paper(5000);
pub const QREF: Opt<u32> = Opt::packets(
    5,
    "qref",
    "The target as a queue length. It overrides target unless it is 0. A paper's default holds \
     only while target is not given.",
)
.range(0, MAX_PACKETS)
.default(0);
pub const RTT: Opt<Nanos> = Opt::time(
    6,
    "rtt",
    "The longest usual round trip, to which gains are scaled.",
)
.range(100, MAX_RTT)
.default(100_000);
pub const AVPKT: Opt<u32> = Opt::size(
    7,
    "avpkt",
    "The packet size that converts between bytes and packets. Auto is the measured mean.",
)
.range(1, 1 << 20);
pub const LIMIT: Opt<u32> = Opt::packets(8, "limit", "The hard bound on queued packets.")
    .range(1, MAX_PACKETS)
    .tuned(10240)
    .paper(2000);
pub const MEMLIMIT: Opt<u32> = Opt::size(
    9,
    "memlimit",
    "The hard bound on the memory that queued packets take. On a machine of under 2 GB, the \
     default is a 64th of its memory.",
)
.range(4096, (1 << 31) - 1)
.default(32 << 20);
pub const ECN: Opt<bool> = Opt::boolean(
    10,
    "ecn",
    "noecn",
    "Mark ECN-capable packets in place of dropping them, until overload.",
)
.tuned(1)
.paper(0);
pub const FLOWS: Opt<u32> = Opt::count(
    11,
    "flows",
    "More than 1 gives that many queues, rounded up to a multiple of 16, which all tiers \
     share. Unless it is given, flowblind has one queue and the other flow modes have 1024.",
)
.range(1, 65536)
.default(1);
pub const RAW: Opt<bool> = Opt::new(
    12,
    "raw",
    Unit::Flag {
        on: "raw",
        off: None,
    },
    "Count packets as the device reports them, link-layer header included. Giving overhead \
     without raw turns this off.",
)
.cast()
.default(1);
pub const OVERHEAD: Opt<i32> =
    Opt::signed(13, "overhead", "Bytes of framing to add to each IP packet.")
        .range(-64i64 as u64, 256)
        .default(0);
pub const MPU: Opt<u32> = Opt::count(
    14,
    "mpu",
    "The least size in bytes that a packet takes on the link, overhead included.",
)
.range(0, 256)
.default(0);
pub const ATM: Opt<Coding> = Opt::words(
    15,
    "atm",
    &["noatm", "atm", "ptm"],
    "The link's coding: none, ATM's 53-byte cells (ADSL), or PTM's 64b/65b (VDSL2).",
)
.default(0);
pub const SPLIT_GSO: Opt<bool> = Opt::boolean(
    16,
    "split-gso",
    "no-split-gso",
    "Whether to split GSO packets. Auto splits one that would hold the link for more than a \
     fifth of the target, or with l4s half of l4s-target.",
)
.auto_word("auto-split-gso");
pub const INGRESS: Opt<bool> = Opt::boolean(
    17,
    "ingress",
    "egress",
    "Ingress charges dropped packets to the shaper, as they have already crossed the link.",
)
.default(0);
pub const CEILING: Opt<u32> = Opt::count(
    18,
    "ceiling",
    "Drops arrivals while the delay exceeds this many targets, or with flows holds an \
     unresponsive flow to that delay. Raise it if bursts are lost; 0 turns it off, and the \
     other guards around the law with it.",
)
.range(0, 1000)
.tuned(6)
.paper(0);
pub const OVERLOAD: Opt<Ratio> = Opt::decimal(
    19,
    "overload",
    "Marks become drops while the law marks more than this share of the packets, and always if it \
     is below 0.001.",
)
.default(decimal(25, 2));
pub const SPACING: Opt<Spacing> = Opt::choice(
    20,
    "spacing",
    &["even", "random", "counted"],
    "How drops and marks are spread: at nearly even gaps, independently, or by RED's count.",
)
.tuned(0)
.paper(1);
pub const MAX_BURST: Opt<Nanos> = Opt::time(
    21,
    "max-burst",
    "The backlog that passes without loss on a link, or from a flow, that has been below its \
     share. At 0 a burst is treated as any other overload.",
)
.range(0, 10 * SECOND)
.tuned(150_000)
.paper(0);
pub const FLOW_MODE: Opt<FlowMode> = Opt::words(
    22,
    "flowmode",
    &[
        "flowblind",
        "srchost",
        "dsthost",
        "hosts",
        "flows",
        "dual-srchost",
        "dual-dsthost",
        "triple-isolate",
    ],
    "What shares the link equally: nothing, source addresses, destinations, pairs of both, or \
     flows. The dual modes share it first between hosts and then between each host's flows, and \
     triple-isolate does so for whichever end has more flows. With flows N and no mode, the mode \
     is flows.",
)
.default(0);
pub const NAT: Opt<bool> = Opt::boolean(
    23,
    "nat",
    "nonat",
    "Look up IPv4 hosts in conntrack, to tell apart those behind this machine's NAT, on either side of it.",
)
.default(0);
pub const DIFFSERV: Opt<DiffServ> = Opt::words(
    24,
    "diffserv",
    &[
        "besteffort",
        "diffserv3",
        "diffserv4",
        "diffserv8",
        "precedence",
    ],
    "The priority tiers, with the code points and thresholds of tc-cake(8). A tier has priority \
     only while it is below its threshold.",
)
.default(0);
pub const WASH: Opt<bool> = Opt::boolean(
    25,
    "wash",
    "nowash",
    "Clear the DSCP once it has chosen the tier. The ECN field stays.",
)
.default(0);
pub const FWMARK: Opt<u32> = Opt::mask(
    26,
    "fwmark",
    "The bits of the firewall mark that choose a tier, counted from 1. They override \
     skb->priority and the DSCP.",
)
.default(0);
pub const ACK_FILTER: Opt<AckFilter> = Opt::words(
    27,
    "ack-filter",
    &["no-ack-filter", "ack-filter", "ack-filter-aggressive"],
    "Drop a queued TCP ACK that later ones make redundant: once two follow it, or, if aggressive, \
     once one does.",
)
.json("ack-filter", &["disabled", "enabled", "aggressive"])
.default(0);
pub const L4S: Opt<bool> = Opt::boolean(
    28,
    "l4s",
    "nol4s",
    "Treat ECT(1) and CE packets as scalable traffic (RFC 9331): mark them above l4s-target, \
     whatever ecn says. Without flows they get the second queue of a coupled pair (RFC 9332).",
)
.default(0);
pub const L4S_TARGET: Opt<Nanos> = Opt::time(
    29,
    "l4s-target",
    "The sojourn time above which l4s marks. On a slow link it is at least the time of one or two MTUs.",
)
.range(1, 10 * SECOND)
.default(1000);

/// Every kind's options, in the order in which they are shown.
pub const OPTIONS: &[Opt] = crate::options![
    PROFILE, BANDWIDTH, CAPACITY, TARGET, QREF, RTT, AVPKT, LIMIT, MEMLIMIT, ECN, FLOWS, FLOW_MODE,
    NAT, DIFFSERV, WASH, FWMARK, ACK_FILTER, RAW, ATM, OVERHEAD, MPU, SPLIT_GSO, INGRESS, CEILING,
    OVERLOAD, SPACING, MAX_BURST, L4S, L4S_TARGET,
];

pub const PROB: Stat = Stat::gauge(
    1,
    "prob",
    Unit::Decimal,
    "The drop probability for a packet that arrives now. With tiers, that of best effort.",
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
pub const TARGET_DELAY: Stat = Stat::gauge(
    11,
    "target_delay",
    Unit::Time,
    "The target, after its floor. A law's own thresholds may lie elsewhere.",
);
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
pub const ACK_DROPS: Stat = Stat::counter(
    15,
    "ack_drops",
    "ACKs that the filter removed. They count as dropped too.",
);
pub const ARRIVED_BYTES: Stat = Stat::counter(
    16,
    "arrived_bytes",
    "The bytes of all arrivals, dropped ones too, with the link's framing.",
);
pub const DRAINED_BYTES: Stat = Stat::counter(
    17,
    "drained_bytes",
    "The bytes sent, with the link's framing.",
);
pub const L4S_PKTS: Stat = Stat::counter(18, "l4s_pkts", "With l4s, the L4S packets sent.");
pub const L4S_MARKS: Stat = Stat::counter(19, "l4s_marks", "With l4s, the L4S packets marked.");
pub const L4S_DROPS: Stat = Stat::counter(20, "l4s_drops", "With l4s, the L4S packets dropped.");
pub const L4S_DELAY: Stat = Stat::gauge(
    21,
    "l4s_delay",
    Unit::Time,
    "With l4s, the mean sojourn time of L4S packets in the last one to two seconds.",
);
pub const L4S_PEAK: Stat = Stat::gauge(
    22,
    "l4s_peak",
    Unit::Time,
    "With l4s, the longest sojourn time of L4S packets in that time.",
);
pub const CLASSIC_PKTS: Stat =
    Stat::counter(23, "classic_pkts", "With l4s, the classic packets sent.");
pub const CLASSIC_MARKS: Stat =
    Stat::counter(24, "classic_marks", "With l4s, the classic packets marked.");
pub const CLASSIC_DROPS: Stat = Stat::counter(
    25,
    "classic_drops",
    "With l4s, the classic packets dropped.",
);
pub const CLASSIC_DELAY: Stat = Stat::gauge(
    26,
    "classic_delay",
    Unit::Time,
    "With l4s, the mean sojourn time of classic packets in the last one to two seconds.",
);
pub const CLASSIC_PEAK: Stat = Stat::gauge(
    27,
    "classic_peak",
    Unit::Time,
    "With l4s, the longest sojourn time of classic packets in that time.",
);
pub const L4S_PROB: Stat = Stat::gauge(
    28,
    "l4s_prob",
    Unit::Decimal,
    "The marking probability that the classic queue couples to the L4S queue.",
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
    ACK_DROPS,
    ARRIVED_BYTES,
    DRAINED_BYTES,
    L4S_PKTS,
    L4S_MARKS,
    L4S_DROPS,
    L4S_DELAY,
    L4S_PEAK,
    CLASSIC_PKTS,
    CLASSIC_MARKS,
    CLASSIC_DROPS,
    CLASSIC_DELAY,
    CLASSIC_PEAK,
    L4S_PROB,
];
