// SPDX-License-Identifier: GPL-2.0

//! Why a direction is not shaped as the file asks, and what to do about it.

use crate::shaping::Way;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Severity {
    /// Somebody else's qdisc or device is in the way. `apply` then changes nothing.
    Conflict,
    /// Shaping would switch off a firewall's rules, so this direction loses its shaping, and `apply`
    /// fails.
    Harm,
    /// Shaping would not work, so this direction is left as it is, and `apply` fails.
    Refusal,
    /// The device is not ready. `--skip-absent` passes over it.
    Pending,
    /// The shaping is not in effect.
    Fault,
    /// It may not be. Only traffic can tell.
    Doubt,
    /// It is, at a price.
    Note,
}

impl Severity {
    pub fn is_error(self) -> bool {
        matches!(self, Self::Conflict | Self::Harm | Self::Refusal)
    }
}

/// One direction of one interface: what a step serves, and what a problem is about.
#[derive(Clone, Debug, PartialEq)]
pub struct Part {
    pub interface: String,
    pub way: Way,
}

impl Part {
    pub fn new(interface: &str, way: Way) -> Self {
        let interface = interface.to_owned();
        Self { interface, way }
    }

    pub fn problem(
        &self,
        severity: Severity,
        cause: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Problem {
        Problem {
            part: self.clone(),
            severity,
            cause: cause.into(),
            remedy: remedy.into(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub part: Part,
    pub severity: Severity,
    pub cause: String,
    pub remedy: String,
}

impl Problem {
    pub fn json(&self) -> serde_json::Value {
        serde_json::json!({
            "interface": self.part.interface,
            "direction": self.part.way.name(),
            "cause": self.cause,
            "remedy": self.remedy,
        })
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Part { interface, way } = &self.part;
        let (way, cause, remedy) = (way.name(), &self.cause, &self.remedy);
        write!(f, "{interface} {way}: {cause}. {remedy}")
    }
}
