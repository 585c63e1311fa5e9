// SPDX-License-Identifier: GPL-2.0

//! The words of `tc-cake(8)`: its link types, which mean the same here, and what is lacking.

/// A link type: the framing that one word stands for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct LinkType {
    pub(crate) word: &'static str,
    pub(crate) overhead: i64,
    pub(crate) mpu: Option<u64>,
    /// One of the words of [`aqm_core::shared::ATM`].
    pub(crate) coding: Option<&'static str>,
}

const fn coded(word: &'static str, overhead: i64, coding: &'static str) -> LinkType {
    LinkType {
        word,
        overhead,
        mpu: None,
        coding: Some(coding),
    }
}

pub(crate) const LINK_TYPES: &[LinkType] = &[
    LinkType {
        word: "ethernet",
        overhead: 38,
        mpu: Some(84),
        coding: None,
    },
    LinkType {
        mpu: Some(64),
        ..coded("docsis", 18, "noatm")
    },
    coded("pppoe-ptm", 30, "ptm"),
    coded("bridged-ptm", 22, "ptm"),
    coded("pppoa-vcmux", 10, "atm"),
    coded("pppoa-llc", 14, "atm"),
    coded("pppoe-vcmux", 32, "atm"),
    coded("pppoe-llcsnap", 40, "atm"),
    coded("bridged-vcmux", 24, "atm"),
    coded("bridged-llcsnap", 32, "atm"),
    coded("ipoa-vcmux", 8, "atm"),
    coded("ipoa-llcsnap", 16, "atm"),
    coded("conservative", 48, "atm"),
];

/// Adds one tag's bytes to the overhead, each time that it is given.
pub(crate) const VLAN: &str = "ether-vlan";
pub(crate) const VLAN_TAG: i64 = 4;

/// `cake` accepts this and does nothing, so old scripts still have it.
pub(crate) const OBSOLETE: &str = "via-ethernet";

/// Why a word of `cake`'s is none of ours, and what to do.
pub(crate) fn lacking(word: &str) -> Option<String> {
    let (feature, advice) =
        match word {
            "srchost" | "dsthost" | "hosts" | "dual-srchost" | "dual-dsthost"
            | "triple-isolate" => ("per-host fairness", "\"flows 1024\" is fair between flows"),
            "flowblind" => ("flow modes", "\"flows 1\" is a single queue"),
            "nat" => ("NAT lookup for per-host fairness", "use cake for that"),
            "diffserv" | "diffserv3" | "diffserv4" | "diffserv8" | "precedence" | "fwmark"
            | "wash" => ("DiffServ handling", "use cake for that"),
            "ack-filter" | "ack-filter-aggressive" => ("ACK filter", "use cake for that"),
            "autorate-ingress" => ("rate estimate for the shaper", "give \"bandwidth\""),
            "besteffort" | "nowash" => ("DiffServ handling", "leave the word out"),
            "nonat" => ("NAT lookup for per-host fairness", "leave the word out"),
            "no-ack-filter" => ("ACK filter", "leave the word out"),
            "datacentre" | "lan" | "metro" | "regional" | "internet" | "oceanic" | "satellite"
            | "interplanetary" => ("names for round trips", "give one, as in \"rtt 100ms\""),
            _ => return None,
        };
    Some(format!(
        "\"{word}\" is not supported: this qdisc lacks cake's {feature}; {advice}."
    ))
}
