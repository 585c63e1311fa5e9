// SPDX-License-Identifier: GPL-2.0

//! The root qdiscs that `apply` makes, in a form that can be compared and put back.

use crate::kinds;
use aqm_core::uapi::attribute;
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::{
    DiffServ, FlowMode, ACK_FILTER, ATM, BANDWIDTH, DIFFSERV, FLOW_MODE, FWMARK, INGRESS,
    MAX_BURST, MPU, NAT, OVERHEAD, RAW, WASH,
};
use aqm_core::uapi::tree::MATCH;
use aqm_netlink::{attribute::find, Qdisc};
use aqm_tc::{show_value, Options};
use std::collections::BTreeMap;
use std::fmt;

const CAKE: &str = "cake";
const TCA_CAKE_BASE_RATE64: u16 = 2;
const TCA_CAKE_DIFFSERV_MODE: u16 = 3;
const TCA_CAKE_ATM: u16 = 4;
const TCA_CAKE_FLOW_MODE: u16 = 5;
const TCA_CAKE_OVERHEAD: u16 = 6;
const TCA_CAKE_NAT: u16 = 11;
const TCA_CAKE_RAW: u16 = 12;
const TCA_CAKE_WASH: u16 = 13;
const TCA_CAKE_MPU: u16 = 14;
const TCA_CAKE_INGRESS: u16 = 15;
const TCA_CAKE_ACK_FILTER: u16 = 16;
const TCA_CAKE_FWMARK: u16 = 18;

/// The DiffServ modes in the order of `cake`'s numbers.
const CAKE_DIFFSERV: [DiffServ; 5] = [
    DiffServ::Three,
    DiffServ::Four,
    DiffServ::Eight,
    DiffServ::BestEffort,
    DiffServ::Precedence,
];

/// What `cake` takes over from our kinds: its attribute for each option. The values mean the same,
/// but for [`CAKE_DIFFSERV`].
const CAKE_OPTIONS: [(u16, aqm_core::uapi::option::Opt); 11] = [
    (TCA_CAKE_BASE_RATE64, BANDWIDTH.erase()),
    (TCA_CAKE_OVERHEAD, OVERHEAD.erase()),
    (TCA_CAKE_MPU, MPU.erase()),
    (TCA_CAKE_ATM, ATM.erase()),
    (TCA_CAKE_INGRESS, INGRESS.erase()),
    (TCA_CAKE_FLOW_MODE, FLOW_MODE.erase()),
    (TCA_CAKE_NAT, NAT.erase()),
    (TCA_CAKE_DIFFSERV_MODE, DIFFSERV.erase()),
    (TCA_CAKE_FWMARK, FWMARK.erase()),
    (TCA_CAKE_WASH, WASH.erase()),
    (TCA_CAKE_ACK_FILTER, ACK_FILTER.erase()),
];

/// What lets a flow queue more than the target before it is signalled: `ingress` and `max-burst`.
#[derive(Clone, Copy, PartialEq)]
pub struct Allowances([Option<u64>; 2]);

impl Allowances {
    const ATTRS: [u16; 2] = [INGRESS.attr, MAX_BURST.attr];
    pub const NONE: Self = Self([Some(0); 2]);

    /// The `TCA_OPTIONS` that change them, and nothing else.
    pub fn attributes(self) -> Vec<u8> {
        let values = Self::ATTRS.into_iter().zip(self.0);
        Vec::from_iter(values.flat_map(|(attr, value)| attribute::encode(attr, value)))
    }
}

/// A kind, and the options given to it by attribute. `cake`'s go by our attributes too, with its
/// own values.
#[derive(Clone, Debug, PartialEq)]
pub struct Shaper {
    pub kind: String,
    given: BTreeMap<u16, u64>,
}

impl Shaper {
    pub fn new(settings: &Settings, multiqueue: bool) -> Self {
        let options = settings.kind().options();
        let given = options.filter_map(|opt| Some((opt.attr, settings.given(opt)?)));
        Self {
            kind: kinds::name(settings.kind(), multiqueue),
            given: given.collect(),
        }
    }

    /// The qdisc as the kernel has it now.
    pub fn found(qdisc: &Qdisc) -> Self {
        let mut given = BTreeMap::new();
        if let Some(kind) = kinds::find(&qdisc.kind) {
            let options = Options::decode(kind, &qdisc.options);
            let value = |opt: &aqm_core::uapi::option::Opt| Some((opt.attr, options.given(opt)?));
            given.extend(kind.options().filter_map(value));
        } else if qdisc.kind == CAKE {
            let all: BTreeMap<_, _> = attribute::decode(&qdisc.options).flatten().collect();
            for (attr, opt) in CAKE_OPTIONS {
                let value = all.get(&attr).copied().flatten().unwrap_or(0);
                let signed = attr == TCA_CAKE_OVERHEAD;
                given.insert(opt.attr, if signed { value as i32 as u64 } else { value });
            }
            let raw = find(&qdisc.options, TCA_CAKE_RAW).is_some();
            given.insert(RAW.attr, raw.into());
        }
        let kind = qdisc.kind.clone();
        Self { kind, given }
    }

    /// Its `bandwidth` in bytes a second.
    pub fn rate(&self) -> Option<u64> {
        self.given
            .get(&BANDWIDTH.attr)
            .copied()
            .filter(|&rate| rate != 0)
    }

    /// Whether it is a tree whose classes are found by their destinations, as those of downloads are.
    pub fn matches_destinations(&self) -> bool {
        self.given.get(&MATCH.attr) == Some(&1)
    }

    /// The same at another `bandwidth`.
    pub fn at(mut self, rate: u64) -> Self {
        self.given.insert(BANDWIDTH.attr, rate);
        self
    }

    /// Nothing for `cake`.
    pub fn allowances(&self) -> Option<Allowances> {
        let values = Allowances::ATTRS.map(|attr| self.given.get(&attr).copied());
        (self.kind != CAKE).then_some(Allowances(values))
    }

    /// The same with [`Allowances::NONE`].
    pub fn strict(mut self) -> Self {
        self.given.extend(Allowances::ATTRS.map(|attr| (attr, 0)));
        self
    }

    /// The same with only those options whose attribute is `kept`.
    pub fn keeping(&self, kept: impl Fn(u16) -> bool) -> Self {
        let mut less = self.clone();
        less.given.retain(|&attr, _| kept(attr));
        less
    }

    /// The same with the kind itself in place of a variant, such as `raqm_mq`.
    pub fn plain(&self) -> Self {
        let kind = kinds::find(&self.kind).map_or(self.kind.as_str(), |kind| kind.name);
        Self {
            kind: kind.to_owned(),
            ..self.keeping(|attr| attr != MATCH.attr)
        }
    }

    /// The `TCA_OPTIONS` that change the rate of a qdisc of this kind, and nothing else.
    pub fn rate_attribute(kind: &str, rate: u64) -> Vec<u8> {
        let attr = if kind == CAKE {
            TCA_CAKE_BASE_RATE64
        } else {
            BANDWIDTH.attr
        };
        attribute::encode(attr, Some(rate)).collect()
    }

    /// `cake` with the same rate, framing, hosts, tiers and ACK filter, if this is a kind of ours.
    pub fn as_cake(&self) -> Option<Self> {
        let given = self.given.iter().map(|(&attr, &value)| (attr, Some(value)));
        let settings = Settings::new(kinds::find(&self.kind)?).with(given).ok()?;
        let options = CAKE_OPTIONS
            .iter()
            .map(|(_, opt)| opt)
            .copied()
            .chain([RAW.erase()]);
        let values = options.map(|o| (o.attr, settings.get(&o).unwrap_or(0)));
        let mut given = BTreeMap::from_iter(values);
        // Unless a mode is named, `cake` keeps its own, which is fairer than our default.
        let mode = self.given.get(&FLOW_MODE.attr).copied();
        given.insert(FLOW_MODE.attr, mode.unwrap_or(FlowMode::Triple as u64));
        let tiers = settings.value(&DIFFSERV);
        let tiers = CAKE_DIFFSERV.iter().position(|&mode| mode == tiers)?;
        given.insert(DIFFSERV.attr, tiers as u64);
        let kind = CAKE.to_owned();
        Some(Self { kind, given })
    }

    /// The `TCA_OPTIONS` that make a new qdisc, or the `old` one of the same kind, into this.
    pub fn attributes(&self, old: Option<&Self>) -> Vec<u8> {
        if self.kind == CAKE {
            return self.cake_attributes(old);
        }
        let old = old.into_iter().flat_map(|old| old.given.keys());
        let mut values: BTreeMap<_, _> = old.map(|&attr| (attr, None)).collect();
        values.extend(self.given.iter().map(|(&attr, &value)| (attr, Some(value))));
        let encode = |(attr, value)| attribute::encode(attr, value);
        values.into_iter().flat_map(encode).collect()
    }

    fn cake_attributes(&self, old: Option<&Self>) -> Vec<u8> {
        let value = |attr| self.given.get(&attr).copied().unwrap_or(0);
        let all = CAKE_OPTIONS.map(|(attr, opt)| (attr, value(opt.attr)));
        // On a kernel without conntrack, `cake` refuses even `nonat`.
        let has_nat = |shaper: &Self| shaper.given.get(&NAT.attr) == Some(&1);
        let names_nat = has_nat(self) || old.is_some_and(has_nat);
        let all = (all.into_iter()).filter(|&(attr, _)| attr != TCA_CAKE_NAT || names_nat);
        let raw = (value(RAW.attr) != 0).then_some((TCA_CAKE_RAW, 0));
        let mut bytes = Vec::new();
        for (attr, value) in all.chain(raw) {
            if attr == TCA_CAKE_BASE_RATE64 {
                bytes.extend(attribute::encode(attr, Some(value)));
            } else {
                bytes.extend(aqm_netlink::attribute::encode(
                    attr,
                    &(value as u32).to_ne_bytes(),
                ));
            }
        }
        bytes
    }
}

/// The kind and its options.
impl fmt::Display for Shaper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = match (kinds::find(&self.kind), self.given.get(&BANDWIDTH.attr)) {
            (Some(kind), _) => Options::decode(kind, &self.attributes(None)).to_string(),
            (None, Some(&rate)) => format!("bandwidth {}", show_value(BANDWIDTH.unit, rate)),
            (None, None) => String::new(),
        };
        f.write_str(format!("{} {words}", self.kind).trim_end())
    }
}
