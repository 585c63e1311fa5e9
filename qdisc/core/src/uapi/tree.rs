// SPDX-License-Identifier: GPL-2.0

//! The classes of a `<kind>_tree`: how they are described, loaded and listed.
//!
//! A class is a list of attributes: [`OPTIONS`], [`ID`], [`PARENT`], [`NAME`] and any number of
//! [`IP`]. The root is the class with the id 0, and stands for the qdisc itself.
//!
//! # One class
//!
//! `RTM_NEWTCLASS` and `RTM_DELTCLASS` work as for any qdisc. The minor numbers of the handle and
//! of the parent are the ids, `TCA_OPTIONS` has the rest, and what a change leaves out stays.
//!
//! # A load
//!
//! `RTM_NEWTCLASS` with `NLM_F_CREATE` and the qdisc's own handle carries part of a load. Each
//! part has the same [`LOAD`]. The first has [`BEGIN`], any may have [`CLASS`] and [`DELETE`], and
//! the last has [`COMMIT`], so one request can be a whole load. Nothing changes before the commit,
//! which is applied whole or refused whole. An error or another `BEGIN` discards the load. A class
//! keeps its packets and its counters for as long as its id is in the tree.
//!
//! # A dump
//!
//! The root comes first, then the classes in the order of their ids, then the tiers and the hosts,
//! which have no `TCA_OPTIONS`. Whatever has no minor number of its own has [`NO_MINOR`]. A request
//! to the qdisc's handle that has one of the `SELECT` attributes narrows the next dump that the
//! same thread makes. Without `CAP_NET_ADMIN` a dump has only the root, and notifications have
//! neither options nor statistics.

#![allow(missing_docs, reason = "each declaration carries its help text")]

use super::class::{MARKS, MEAN_SOJOURN, PEAK_SOJOURN, RATE};
use super::option::{decimal, Opt, Unit};
use super::shared::{BANDWIDTH, LIMIT, MEMLIMIT};
use super::stat::Stat;
use crate::math::units::Rate;
use crate::platform::Address;

/// The most classes in a tree, beside the root.
pub const MAX_CLASSES: u32 = 250_000;
/// The most levels of classes below the root.
pub const MAX_LEVELS: u32 = 32;
/// The most prefixes of one class.
pub const MAX_CLASS_PREFIXES: usize = 1024;
/// The most prefixes of all classes together.
pub const MAX_PREFIXES: u32 = 2_000_000;
/// The most bytes in a name.
pub const MAX_NAME: usize = 255;
/// The most prefixes in one message of a dump. The rest follow in messages with [`CONTINUED`].
pub const PREFIXES_IN_A_MESSAGE: usize = 64;
/// The minor number that a dump shows for an id that is not below it, and for a tier or a host.
pub const NO_MINOR: u16 = 0xffff;

/// The option that a tree has beside those of its kind.
pub const MATCH: Opt<u32> = Opt::choice(
    65,
    "match",
    &["src", "dst"],
    "Which of a packet's addresses finds its class. Auto takes the one that has the longer prefix. \
     With either word, triple-isolate shares a class between the hosts on that side.",
);

/// The options of a tree that its kind lacks, or has with another default. The limits are `auto`:
/// those of a plain qdisc, and more as the tree grows.
pub const QDISC_OPTIONS: &[Opt] = crate::options![MATCH, LIMIT.auto(), MEMLIMIT.auto()];

pub const MIN: Opt<Rate> = Opt::rate(
    1,
    "min",
    "The rate that the class gets before any is shared. Minima that do not fit shrink in \
     proportion.",
)
.range(BANDWIDTH.min, BANDWIDTH.max)
.zero_word("none")
.default(0);
pub const MAX: Opt<Rate> = Opt::rate(
    2,
    "max",
    "The rate that the class and those below it never exceed together.",
)
.range(BANDWIDTH.min, BANDWIDTH.max)
.zero_word("unlimited")
.default(0);
pub const WEIGHT: Opt = Opt::new(
    3,
    "weight",
    Unit::Decimal,
    "How many hosts the class counts as when the rest is shared. Without a weight, its hosts and \
     classes compete as if it were not there.",
)
.range(decimal(1, 2), decimal(1_000_000, 0))
.zero_word("none")
.default(0);

/// A class's numbers. A dump leaves out those that are 0.
pub const OPTIONS: &[Opt] = crate::options![MIN, MAX, WEIGHT];

/// A number of 32 bits that is not 0.
pub const ID: u16 = 4;
/// The parent's id. Without it, the root.
pub const PARENT: u16 = 5;
/// At most [`MAX_NAME`] bytes with no terminator, which the kernel only keeps.
pub const NAME: u16 = 6;
/// One [`Prefix`]. Those of a request replace all of a class's; without a payload it adds none.
pub const IP: u16 = 7;
/// In a dump: this message has only [`ID`] and more prefixes of the class before it.
pub const CONTINUED: u16 = 8;

/// A number that the sender chooses for a load. The root has that of the last commit in a dump, or
/// 0 once `tc` has changed a class, so a digest here tells whether a tree is still as it was loaded.
pub const LOAD: u16 = 16;
/// Begins a load of so many [`CLASS`] and [`DELETE`] attributes in all.
pub const BEGIN: u16 = 17;
/// With [`BEGIN`], and without a payload: the classes that the load leaves out are deleted.
pub const REPLACE: u16 = 18;
/// The nested attributes of a whole class, which is added or replaces the one with its id.
pub const CLASS: u16 = 19;
/// The id of a class to delete. The packets that it holds are still sent.
pub const DELETE: u16 = 20;
/// Ends a load. It has no payload.
pub const COMMIT: u16 = 21;

/// Selects the class with this id, and those above it.
pub const SELECT_ID: u16 = 24;
/// Selects the class that the address of this [`Prefix`] belongs to, and those above it.
pub const SELECT_ADDRESS: u16 = 25;
/// Selects the tiers, the hosts, and the classes that are not idle. It has no payload.
pub const SELECT_ACTIVE: u16 = 26;
/// The root has this in a dump that was narrowed, with the id of the class that was selected, or 0.
/// Another thread's selection replaces one that has not been dumped, and that dump is then whole.
pub const SELECTED: u16 = 27;

/// The attributes above by their names, for the C header.
pub const ATTRIBUTES: [(&str, u16); 15] = [
    ("id", ID),
    ("parent", PARENT),
    ("name", NAME),
    ("ip", IP),
    ("continued", CONTINUED),
    ("load", LOAD),
    ("begin", BEGIN),
    ("replace", REPLACE),
    ("class", CLASS),
    ("delete", DELETE),
    ("commit", COMMIT),
    ("select_id", SELECT_ID),
    ("select_address", SELECT_ADDRESS),
    ("select_active", SELECT_ACTIVE),
    ("selected", SELECTED),
];

/// The values of [`STATE`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Idle,
    Sending,
    Limited,
}

pub const STATE: Stat = Stat::gauge(
    89,
    "state",
    Unit::Words(&["idle", "sending", "limited"]),
    "Limited if its own max, or for the root bandwidth, has just made packets wait. Idle if it has \
     sent nothing for one to two seconds.",
);
pub const CLASSES: Stat = Stat::gauge(
    90,
    "classes",
    Unit::Count,
    "For the root, the number of classes below it.",
);

/// A class's statistics in `TCA_STATS_APP`. Its backlog and its sojourn times are those of its own
/// packets. All else, the kernel's usual counters too, includes the classes below it.
pub const STATS: &[Stat] = &[STATE, RATE, MEAN_SOJOURN, PEAK_SOJOURN, MARKS, CLASSES];

/// The addresses that begin with the same bits. IPv4 is mapped into `::ffff:0:0/96`.
///
/// They sort by their first address, and then the wider one first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    first: Address,
    length: u8,
}

impl Prefix {
    /// The size of its payload: the address in network order, the length, and three zeroes.
    pub const BYTES: usize = 20;

    /// The first `length` bits of `address`, unless a later bit is set or there are not so many.
    pub fn new(address: u128, length: u8) -> Option<Self> {
        let first = [(address >> 64) as u64, address as u64];
        let rest = address.checked_shl(length.into()).unwrap_or(0);
        (length <= 128 && rest == 0).then_some(Self { first, length })
    }

    pub fn from_bytes(payload: &[u8]) -> Option<Self> {
        match payload.split_first_chunk()? {
            (address, &[length, 0, 0, 0]) => Self::new(u128::from_be_bytes(*address), length),
            _ => None,
        }
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let [a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p] = self.address().to_be_bytes();
        [
            a,
            b,
            c,
            d,
            e,
            f,
            g,
            h,
            i,
            j,
            k,
            l,
            m,
            n,
            o,
            p,
            self.length,
            0,
            0,
            0,
        ]
    }

    /// Its first address.
    pub fn address(&self) -> u128 {
        (u128::from(self.first[0]) << 64) | u128::from(self.first[1])
    }

    /// Its length in bits, which for IPv4 includes the 96 of the mapping.
    pub fn length(&self) -> u8 {
        self.length
    }

    /// Whether `address` begins with it. No IPv6 prefix contains an IPv4 address.
    pub fn contains(&self, address: u128) -> bool {
        let is_ipv4 = address >> 32 == 0xffff;
        self.spans(address) && (self.length >= 96 || !is_ipv4)
    }

    /// The same, whatever the families are.
    pub(crate) fn spans(&self, address: u128) -> bool {
        (address ^ self.address()).leading_zeros() >= self.length.into()
    }
}
