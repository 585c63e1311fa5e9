// SPDX-License-Identifier: GPL-2.0

//! The classes that show who is using the link: one for each tier, and one for each host.
//!
//! A kind's own classes come first, from `:1`. The tiers follow them, from the lowest priority up.
//! Hosts start at [`FIRST_HOST`]; a host keeps its number only while it is in the table. Besides
//! the kernel's usual counters, these classes report [`STATS`] in `TCA_STATS_APP`.

#![allow(missing_docs, reason = "each declaration carries its help text")]

use super::option::Unit;
use super::stat::Stat;

/// The minor number of the first host's class.
pub const FIRST_HOST: u16 = 0x1000;

/// Hosts are listed only in a dump, and only with `CAP_NET_ADMIN`. For anyone else, the last class
/// before them has this attribute among its statistics.
pub const HOSTS_HIDDEN: u16 = 79;

/// The most hosts that are told apart at a time.
pub const MAX_HOSTS: u16 = 1024;

/// The tiers' names. In `diffserv8` and `precedence` they only have numbers.
pub const TIER_NAMES: &[&str] = &[
    "bulk",
    "best-effort",
    "video",
    "voice",
    "tier0",
    "tier1",
    "tier2",
    "tier3",
    "tier4",
    "tier5",
    "tier6",
    "tier7",
];

pub const TIER: Stat = Stat::gauge(80, "tier", Unit::Words(TIER_NAMES), "The tier's name.");
pub const THRESHOLD: Stat = Stat::gauge(
    81,
    "threshold_rate",
    Unit::Rate,
    "The rate up to which the tier has priority.",
);
pub const SIDE: Stat = Stat::gauge(
    82,
    "side",
    Unit::Words(&["src", "dst", "filter"]),
    "Whether the host is the packets' source or their destination, or a filter's major number.",
);
pub const ADDRESS_HIGH: Stat = Stat::gauge(
    83,
    "address_high",
    Unit::Count,
    "The first 64 bits of the host's IPv6 address. An IPv4 address is mapped into ::ffff:0:0/96.",
);
pub const ADDRESS_LOW: Stat = Stat::gauge(
    84,
    "address_low",
    Unit::Count,
    "The last 64 bits of that address.",
);
pub const RATE: Stat = Stat::gauge(
    85,
    "rate",
    Unit::Rate,
    "The rate sent in the last one to two seconds.",
);
pub const MEAN_SOJOURN: Stat = Stat::gauge(
    86,
    "mean_sojourn",
    Unit::Time,
    "The mean time that those packets were queued.",
);
pub const PEAK_SOJOURN: Stat = Stat::gauge(
    87,
    "peak_sojourn",
    Unit::Time,
    "The longest time that one of them was queued.",
);
pub const MARKS: Stat = Stat::counter(88, "marks", "Packets marked.");

/// The statistics of a tier or a host. Each has those of the first five that apply to it.
pub const STATS: &[Stat] = &[
    TIER,
    THRESHOLD,
    SIDE,
    ADDRESS_HIGH,
    ADDRESS_LOW,
    RATE,
    MEAN_SOJOURN,
    PEAK_SOJOURN,
    MARKS,
];
