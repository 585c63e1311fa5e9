// SPDX-License-Identifier: GPL-2.0

//! The words of `tc-cake(8)`: its link types and round trips, which mean the same here.

/// A link type. It adds to the line's overhead so far, and sets what else it names.
#[derive(Clone, Copy)]
pub(crate) struct LinkType {
    pub(crate) word: &'static str,
    pub(crate) overhead: i64,
    pub(crate) mpu: Option<u64>,
    /// One of the words of [`aqm_core::uapi::shared::ATM`].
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
    coded(CONSERVATIVE, 48, "atm"),
];

/// The one link type that replaces the overhead so far: it is a bound for the whole link.
pub(crate) const CONSERVATIVE: &str = "conservative";

/// Adds one tag's bytes to the overhead, each time that it is given.
pub(crate) const VLAN: &str = "ether-vlan";
pub(crate) const VLAN_TAG: i64 = 4;

/// `cake` accepts this and does nothing, so old scripts still have it.
pub(crate) const OBSOLETE: &str = "via-ethernet";

/// The names for round trips, in microseconds.
pub(crate) const ROUND_TRIPS: &[(&str, u64)] = &[
    ("datacentre", 100),
    ("lan", 1000),
    ("metro", 10_000),
    ("regional", 30_000),
    ("internet", 100_000),
    ("oceanic", 300_000),
    ("satellite", 1_000_000),
    ("interplanetary", 1_000_000_000),
];

/// The one word of `cake`'s that is refused, and why.
pub(crate) const AUTORATE: (&str, &str) = (
    "autorate-ingress",
    "\"autorate-ingress\" is not supported: the arrival rate cannot tell a slow link from an idle \
     one. Give \"bandwidth\", or let the rate control of \"aqmctl apply --follow\" move it (see aqmctl(8)).",
);
