// SPDX-License-Identifier: GPL-2.0

//! The rates that were found, kept across a restart of the daemon, which makes the qdiscs anew.

use crate::runtime;
use crate::shaping::Range;
use aqm_netlink::Layer;
use std::fs;
use std::time::Duration;

/// The least time between writes.
const GAP: Duration = Duration::from_secs(1);

/// For upload and download: the least rate, the greatest, and the one found.
type Rates = [Option<[u64; 3]>; 2];

pub struct Memory {
    file: String,
    /// The link-layer address. Another modem may come under the same name.
    address: Vec<u8>,
    written: Rates,
    due: Duration,
}

impl Memory {
    pub fn new(layer: &Layer) -> Self {
        Self {
            file: format!("{}.found.json", layer.link.name),
            address: layer.address.clone(),
            written: Rates::default(),
            due: Duration::ZERO,
        }
    }

    /// The rates that were found in these same ranges.
    pub fn recall(&self, ranges: [Option<Range>; 2]) -> [Option<u64>; 2] {
        let bytes = fs::read(runtime::path(&self.file)).unwrap_or_default();
        let (address, rates): (Vec<u8>, Rates) = serde_json::from_slice(&bytes).unwrap_or_default();
        [0, 1].map(|way| {
            let [min, max, rate] = rates[way].filter(|_| address == self.address)?;
            let is_same = ranges[way] == Some(Range { min, max });
            (is_same && min < max).then(|| rate.clamp(min, max))
        })
    }

    pub fn keep(&mut self, found: [Option<(Range, u64)>; 2], now: Duration) {
        let mut rates = self.written;
        // A qdisc that has just been removed has no rate, and the last one stands.
        for (kept, found) in rates.iter_mut().zip(found) {
            *kept = found
                .map(|(range, rate)| [range.min, range.max, rate])
                .or(*kept);
        }
        if rates != self.written && now >= self.due {
            runtime::write(
                &self.file,
                &serde_json::json!((&self.address, rates)).to_string(),
            );
            (self.written, self.due) = (rates, now + GAP);
        }
    }
}
