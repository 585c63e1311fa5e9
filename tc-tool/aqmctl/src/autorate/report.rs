// SPDX-License-Identifier: GPL-2.0

//! The controllers' decisions, for `status`, `watch`, `record` and `metrics`.

use super::controller::{Fault, State};
use crate::runtime;
use aqm_netlink::{Handle, Qdisc};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

const FILE: &str = "rates.json";

/// The file is written at least this often, and is of a controller that has ended after five times as long.
const REFRESH: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub state: State,
    /// The queueing delay beyond the shaper, in microseconds.
    pub delay: u64,
    /// The reflectors that answer.
    pub reflectors: u64,
    /// How often a queue has been found.
    pub cuts: u64,
    /// The range, in bytes a second.
    pub min: u64,
    pub max: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fault: Option<Fault>,
}

impl Fault {
    /// The cause and the remedy.
    pub fn explain(self) -> (&'static str, &'static str) {
        match self {
            Self::Overrun => (
                "the link is slower than the file's rate, so the queue is in the modem",
                "Lower the rate, or the range's min. \"aqmctl test\" says how far.",
            ),
            Self::Plateau => (
                "the traffic stays level below the rate, and the probes have never met a queue",
                "Unless its sender is that slow, pings skip the modem's queue. Give other reflectors, or a fixed rate.",
            ),
        }
    }
}

/// By the index of the device whose root qdisc is controlled.
#[derive(Default)]
pub struct Reports(BTreeMap<u32, Report>);

impl Reports {
    pub fn read() -> Self {
        let path = runtime::path(FILE);
        let age = fs::metadata(&path)
            .and_then(|file| file.modified())
            .map(|time| time.elapsed());
        let is_live = age.is_ok_and(|age| age.unwrap_or_default() < REFRESH * 5);
        let bytes = is_live.then(|| fs::read(path).ok()).flatten();
        Self(
            bytes
                .and_then(|bytes| serde_json::from_slice(&bytes).ok())
                .unwrap_or_default(),
        )
    }

    pub fn of(&self, qdisc: &Qdisc) -> Option<Report> {
        self.0
            .get(&qdisc.device)
            .copied()
            .filter(|_| qdisc.parent == Handle::ROOT)
    }
}

#[derive(Default)]
pub(super) struct Publisher {
    last: BTreeMap<u32, Report>,
    due: Duration,
}

impl Publisher {
    pub(super) fn publish(&mut self, reports: BTreeMap<u32, Report>, now: Duration) {
        if reports != self.last || now >= self.due {
            runtime::write(FILE, &serde_json::json!(reports).to_string());
            (self.last, self.due) = (reports, now + REFRESH);
        }
    }
}
