// SPDX-License-Identifier: GPL-2.0

//! The settings of one queue of sqm-scripts, under the names that its scripts give them.

use std::cell::Cell;
use std::collections::BTreeMap;

/// UCI's options, and the variables that they become.
pub const VARIABLES: [(&str, &str); 26] = [
    ("enabled", "ENABLED"),
    ("interface", "IFACE"),
    ("upload", "UPLINK"),
    ("download", "DOWNLINK"),
    ("qdisc", "QDISC"),
    ("script", "SCRIPT"),
    ("use_mq", "USE_MQ"),
    ("linklayer", "LINKLAYER"),
    ("overhead", "OVERHEAD"),
    ("linklayer_adaptation_mechanism", "LLAM"),
    ("tcMTU", "STAB_MTU"),
    ("tcTSIZE", "STAB_TSIZE"),
    ("tcMPU", "STAB_MPU"),
    ("ilimit", "ILIMIT"),
    ("elimit", "ELIMIT"),
    ("itarget", "ITARGET"),
    ("etarget", "ETARGET"),
    ("target", "TARGET"),
    ("ingress_ecn", "IECN"),
    ("egress_ecn", "EECN"),
    ("iqdisc_opts", "IQDISC_OPTS"),
    ("eqdisc_opts", "EQDISC_OPTS"),
    ("squash_dscp", "ZERO_DSCP_INGRESS"),
    ("squash_ingress", "IGNORE_DSCP_INGRESS"),
    ("debug_logging", "SQM_DEBUG"),
    ("verbosity", "SQM_VERBOSITY_MAX"),
];

/// What only concerns sqm-scripts' log, its size tables or its web page. No script reads `TARGET`.
const IRRELEVANT: [&str; 8] = [
    "STAB_MTU",
    "STAB_TSIZE",
    "TARGET",
    "SQM_DEBUG",
    "SQM_VERBOSITY_MAX",
    "qdisc_advanced",
    "qdisc_really_really_advanced",
    "linklayer_advanced",
];

/// Each variable's value, and whether anything has read it.
#[derive(Default)]
pub struct Queue(BTreeMap<String, (String, Cell<bool>)>);

impl Queue {
    /// The value as it was set.
    pub fn exact(&self, key: &str) -> Option<&str> {
        let (value, is_read) = self.0.get(key)?;
        is_read.set(true);
        Some(value)
    }

    /// An empty value is none.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.exact(key).map(str::trim).filter(|it| !it.is_empty())
    }

    /// The first of these that is given. The others count as read too.
    pub fn first(&self, keys: &[&str]) -> Option<&str> {
        (keys.iter()).fold(None, |first, key| first.or(self.get(key)))
    }

    pub fn set(&mut self, key: &str, value: &str) {
        self.0.insert(key.into(), (value.into(), false.into()));
    }

    pub fn unset(&mut self, key: &str) {
        self.0.remove(key);
    }

    /// The settings that nothing has read so far.
    pub fn unread(&self) -> impl Iterator<Item = &str> {
        let unread =
            (self.0.iter()).filter(|(_, (value, is_read))| !is_read.get() && !value.is_empty());
        (unread.map(|(key, _)| key.as_str())).filter(|key| !IRRELEVANT.contains(key))
    }
}
