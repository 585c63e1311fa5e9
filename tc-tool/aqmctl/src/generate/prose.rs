// SPDX-License-Identifier: GPL-2.0

//! The text that the man pages and `docs/options.md` share.

use aqm_core::uapi::class::{ADDRESS_HIGH, ADDRESS_LOW};
use aqm_core::uapi::option::Unit;
use aqm_core::uapi::stat::Stat;

/// How a unit's values appear in JSON.
pub fn json_unit(unit: Unit) -> &'static str {
    match unit {
        Unit::Rate => "bytes/s",
        Unit::Time => "microseconds",
        Unit::Size => "bytes",
        Unit::Packets => "packets",
        Unit::Flag { .. } => "boolean",
        Unit::Words(_) | Unit::Choice(_) | Unit::Mask => "text",
        _ => "number",
    }
}

/// Whether an option's syntax leaves its range unsaid.
pub fn has_range(unit: Unit) -> bool {
    !matches!(unit, Unit::Flag { .. } | Unit::Words(_) | Unit::Choice(_))
}

/// What holds for the options of every kind.
pub const RULES: &str = "No option is mandatory. Words act in order, so the last value of an \
    option counts. change alters only what it names. An option that was never given follows the \
    profile and the link, and the value auto returns it to that state, as in \"target auto\" or \
    \"ecn auto\". show prints the main options and those that were given, and -d prints all. \
    Either can be pasted into add.";

/// Each sort of value, with examples and its rules.
pub const VALUES: [(&str, &str, &str); 5] = [
    (
        "RATE",
        "95mbit 0.5gbit 1e9 10mibit 12mbps 50%",
        "A bare number is bit/s, and bps is bytes a second. k is 1000 and ki is 1024. A percentage \
         is of the device's speed.",
    ),
    ("TIME", "5ms 0.005s 500us 5000", "A bare number is microseconds."),
    ("BYTES", "4mb 64k 1500b 1mbit", "k, m and g are powers of 1024."),
    ("PACKETS", "1000 0x400 1000p", "Unlike in tc-red, this is never a size."),
    ("X", "0.02 1 5e-4", "Exact to 12 decimal places."),
];

pub const FRAMING: &str = "A link type stands for the framing of a common link. As in tc-cake(8), \
    it adds its overhead to what the line has given so far, so \"overhead 22 docsis\" is 40 bytes. \
    overhead N and conservative replace that sum. raw returns the sum and the coding to their \
    defaults, and holds for the rest of the line.";

/// Whether a class's statistic is printed under its own key. The address is printed as `host`.
pub fn is_shown(stat: &Stat) -> bool {
    ![ADDRESS_HIGH, ADDRESS_LOW].contains(stat)
}

pub const MULTIQUEUE: &str = "KIND_mq is a root that takes the same options, and gives each \
    transmit queue an instance with a lock of its own. bandwidth is for the whole device; limit, \
    memlimit, flows and capacity are for each queue. flows times the queues can be at most 1048576. \
    A queue has its tables only while the device uses it.\n\n\
    Busy queues take turns of 125 us, or of one packet if that is longer, and a quiet queue takes \
    only what it sends. So fairness between flows and hosts, and the priority of tiers, hold within \
    each queue, and busy queues share the link equally however many flows each has.\n\n\
    Filters, classes and statistics are those of the whole device. Counts, lengths and input_rate \
    are sums, maxq and delay are the greatest, link_rate is the shared bandwidth if there is one \
    and no capacity, and the rest are those of the busiest queue.";

pub const PRESETS: &str = "gateway is for the interface that faces the provider. Options that are \
    named override it, wherever they stand. The names for round trips are those of tc-cake(8). A \
    later rtt undoes such a name, and a target that is given overrides the name's.";

pub const CLASSES: &str = "With tiers or a flow mode that isolates hosts, tc -s class show lists \
    each tier, and each host that has had a packet in the last ten minutes, with its address as \
    host. Hosts are listed only for a user who has CAP_NET_ADMIN in the device's network \
    namespace, and never in notifications. The tiers follow the kind's own classes, from the least \
    favoured up, and hosts start at :1000. There is room for about a thousand; a new one replaces one \
    that is idle. A change of flows, the flow mode, the tiers or l4s starts the counts anew.";

pub const FILTERS: &str = "As in tc-cake(8), a filter's minor number from 1 to 1024 chooses the \
    packet's flow, and its major number from 1 to 1024 its host. The tier comes from fwmark, then \
    from an skb->priority that names the tier's class, then from the DSCP. A filter can set \
    that priority with action skbedit. In redtail a filter \
    chooses the class :1 or :2 and nothing else.";

pub const TREE: &str = "KIND_tree takes the same options, and has classes that guarantee and limit \
    rates. A class is added with: tc class add dev DEVICE parent 1:PARENT classid 1:MINOR KIND_tree \
    [OPTION]... A change keeps what it does not name, and may name another parent. A class can have \
    both addresses and classes below it, but no qdisc.\n\n\
    No class ever exceeds its max. Busy classes get their min first, wherever they are in the tree. \
    Minima that do not fit shrink in proportion, and leave 3 % to the classes without one. The rest \
    is shared on top of the minima, between hosts and the classes that have a weight. A small packet \
    of a sparse flow goes first at every level, and counts like any other.\n\n\
    A packet belongs to the class that skb->priority names, or else a filter, or else to the one \
    with the longest prefix around its address. That address is found behind VLAN tags, PPPoE and, \
    with nat, this machine's NAT, but not inside a tunnel. All other packets belong to the root. \
    Within each class, the tiers, hosts, flows and the law work as in a plain qdisc, at the rate \
    that the class gets.\n\n\
    A tree has at most 250000 classes on 32 levels. Up to 255 classes each keep their own tiers and \
    laws. In a larger tree, a class borrows them while it has a queue, and its hosts are counted only \
    then. There are 256 sets to lend, or one for about 16 classes or for 8 flows if that is more, up \
    to 8192. A class that finds none free has one short queue, and still gets its rate. limit and \
    memlimit are auto: those of a plain qdisc for each 256 and 512 sets.\n\n\
    Each tc class add takes time in proportion to the tree, so give thousands of classes to aqmctl, \
    which loads them at once. Classes are listed only for a user who has CAP_NET_ADMIN. Tiers, hosts \
    and classes whose id is too large for a minor number are all listed as :ffff.";

/// The words of a class that are no numbers.
pub const CLASS_WORDS: [(&str, &str); 2] = [
    (
        "ip ADDRESS[/LENGTH] | none",
        "An IPv4 or IPv6 prefix of the class. It may be repeated, and those of a change replace all.",
    ),
    (
        "name TEXT",
        "A name of at most 255 bytes, by which aqmctl shows the class.",
    ),
];
