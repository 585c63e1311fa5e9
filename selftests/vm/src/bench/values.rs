// SPDX-License-Identifier: GPL-2.0

//! The options and statistics of our kinds, by attribute number.

use aqm_core::{uapi::attribute, uapi::stat::Stat};
use aqm_netlink::Qdisc;
use std::collections::BTreeMap;

/// Attributes by number. `None` is `auto`.
pub type Values = BTreeMap<u16, Option<u64>>;

/// Well-formed options.
pub fn encode(values: impl IntoIterator<Item = (u16, Option<u64>)>) -> Vec<u8> {
    let each = |(number, value)| attribute::encode(number, value);
    values.into_iter().flat_map(each).collect()
}

/// Decodes the dump of one of our kinds.
pub trait Dump {
    fn options(&self) -> Values;

    fn stats(&self) -> Values;

    /// One statistic, which must be there.
    fn stat(&self, stat: &Stat) -> u64 {
        let value = self.stats().get(&stat.attr).copied().flatten();
        value.unwrap_or_else(|| panic!("the qdisc reports no {}", stat.key))
    }
}

impl Dump for Qdisc {
    fn options(&self) -> Values {
        attribute::decode(&self.options).flatten().collect()
    }

    fn stats(&self) -> Values {
        attribute::decode(&self.counters.app).flatten().collect()
    }
}
