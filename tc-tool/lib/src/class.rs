// SPDX-License-Identifier: GPL-2.0

//! What the kernel reports of a tier or a host, as text and as JSON.

use crate::dump::Json;
use crate::notation::{chosen, show_value};
use aqm_core::uapi::attribute;
use aqm_core::uapi::class::{ADDRESS_HIGH, ADDRESS_LOW, RATE, SIDE, STATS, TIER};
use aqm_core::uapi::option::Unit;
use aqm_core::uapi::stat::Stat;
use aqm_core::uapi::tree::{CLASSES, STATE};
use std::collections::BTreeMap;
use std::net::Ipv6Addr;

/// The statistics of a tier, a host or a tree's class, beyond those that every class has.
#[derive(Clone, Debug)]
pub struct ClassUsage(BTreeMap<u16, Option<u64>>);

impl ClassUsage {
    /// Reads the payload of `TCA_STATS_APP`, if it is one of theirs.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let usage = Self(attribute::decode(bytes).flatten().collect());
        usage.get(&RATE).map(|_| usage)
    }

    /// One of [`STATS`], in its unit's stored form.
    pub fn get(&self, stat: &Stat) -> Option<u64> {
        *self.0.get(&stat.attr)?
    }

    /// The tier's name, if it is a tier.
    pub fn tier(&self) -> Option<&'static str> {
        chosen(TIER.unit, self.get(&TIER)?)
    }

    /// `src`, `dst` or `filter`, if it is a host.
    pub fn side(&self) -> Option<&'static str> {
        chosen(SIDE.unit, self.get(&SIDE)?)
    }

    /// The host's address, or a filter's major number in hexadecimal. Packets that are not IP
    /// have the address `::`.
    pub fn host(&self) -> Option<String> {
        let (high, low) = (self.get(&ADDRESS_HIGH)?, self.get(&ADDRESS_LOW)?);
        Some(match self.side() {
            Some("filter") => format!("{low:x}:"),
            _ => Ipv6Addr::from((u128::from(high) << 64) | u128::from(low))
                .to_canonical()
                .to_string(),
        })
    }

    fn values(&self) -> impl Iterator<Item = (&'static Stat, u64)> + '_ {
        let stats = STATS
            .iter()
            .chain(&[STATE, CLASSES])
            .filter(|stat| ![ADDRESS_HIGH, ADDRESS_LOW].contains(stat));
        stats.filter_map(|stat| Some((stat, self.get(stat)?)))
    }

    /// The members that it adds to a class's JSON object.
    pub fn json(&self) -> impl Iterator<Item = (String, Json)> + '_ {
        let host = self.host().map(|host| ("host".to_owned(), Json::of(host)));
        host.into_iter().chain(
            self.values()
                .map(|(stat, value)| (stat.key.to_owned(), Json::new(stat.unit, value))),
        )
    }

    /// The line of text.
    pub fn line(&self) -> String {
        let host = self.host().map(|host| format!("host {host}"));
        let values = self.values().map(|(stat, value)| {
            // To the kilobit, so that it is shown in a larger unit than bit/s.
            let value = if stat.unit == Unit::Rate && value >= 12_500 {
                value / 125 * 125
            } else {
                value
            };
            format!("{} {}", stat.key, show_value(stat.unit, value))
        });
        format!(
            "  {}",
            Vec::from_iter(host.into_iter().chain(values)).join(" ")
        )
    }
}
