// SPDX-License-Identifier: GPL-2.0

//! The classes of tiers and hosts: quickly over netlink, or as stock `tc` shows them.

use super::{values::Dump, Device};
use anyhow::{Context, Result};
use aqm_core::uapi::class::{SIDE, TIER};
use aqm_core::uapi::stat::Stat;
use aqm_netlink::Qdisc;
use serde_json::Value;
use std::collections::BTreeMap;

impl Device {
    fn classes_with(&mut self, stat: &Stat) -> Result<Vec<Qdisc>> {
        let mut classes = self.netlink.classes()?;
        classes.retain(|class| class.stats().contains_key(&stat.attr));
        Ok(classes)
    }

    /// The tiers, from the lowest priority up.
    pub fn tiers(&mut self) -> Result<Vec<Qdisc>> {
        self.classes_with(&TIER)
    }

    pub fn hosts(&mut self) -> Result<Vec<Qdisc>> {
        self.classes_with(&SIDE)
    }

    /// What `tc -s -j class show` has, by a tier's name or by a host's side and address.
    pub fn usage(&self) -> Result<BTreeMap<String, Value>> {
        let text = (self.namespace).run(&format!("tc -s -j class show dev {}", self.name))?;
        let classes: Vec<Value> = serde_json::from_str(&text).with_context(|| text.clone())?;
        let named = classes.into_iter().filter_map(|mut class| {
            // `tc` puts a class's counters into an object of their own.
            let stats = class.get("stats").and_then(Value::as_object).cloned();
            class.as_object_mut()?.extend(stats.unwrap_or_default());
            let name = match class["tier"].as_str() {
                Some(tier) => tier.to_owned(),
                None => format!("{} {}", class["side"].as_str()?, class["host"].as_str()?),
            };
            Some((name, class))
        });
        Ok(named.collect())
    }
}
