// SPDX-License-Identifier: GPL-2.0

//! The rates that `setup` chooses, and the file that it writes. Rates are in bytes a second.

use super::framing::Framing;
use super::mbit;
use super::outcome::Outcome;
use crate::shaping::Way;
use serde_json::json;
use std::net::IpAddr;

/// The shares of a steady link to shape to. Downloads can only be slowed after they have crossed it.
pub const SHARES: [f64; 2] = [0.97, 0.95];

/// A link varies if its slowest two seconds carry less than this share of its fastest.
const STEADY: f64 = 0.8;

/// One look shows only part of what such a link does, so the range reaches beyond it by these factors.
const BELOW: f64 = 4.0;
const ABOVE: f64 = 2.0;

/// The ACKs of a download this many times as fast take much of the upload.
const ASYMMETRY: f64 = 10.0;

#[derive(Clone, Copy)]
pub enum Rate {
    Fixed(f64),
    Range { min: f64, start: f64, max: f64 },
}

impl Rate {
    /// For a link that gave this outcome while it was not shaped.
    pub fn choose(outcome: &Outcome, framing: Framing) -> Self {
        let [least, most] = outcome.extremes.map(|it| it / framing.efficiency());
        let mean = outcome.goodput / framing.efficiency();
        let start = SHARES[outcome.way as usize] * mean;
        match least < STEADY * most {
            false => Self::Fixed(start),
            true => Self::Range {
                // A window may have held an outage.
                min: least.max(mean / BELOW) / BELOW,
                start,
                max: most * ABOVE,
            },
        }
    }

    fn usual(self) -> f64 {
        let (Self::Fixed(rate) | Self::Range { start: rate, .. }) = self;
        rate
    }

    fn toml(self) -> String {
        let text = |rate| format!("\"{}mbit\"", mbit(rate));
        match self {
            Self::Fixed(rate) => text(rate),
            Self::Range { min, start, max } => {
                let [min, max, start] = [min, max, start].map(text);
                format!("{{ min = {min}, max = {max}, start = {start} }}")
            }
        }
    }
}

pub struct Plan {
    pub name: String,
    pub framing: Framing,
    pub rates: [Option<Rate>; 2],
    pub reflectors: Vec<IpAddr>,
}

impl Plan {
    pub fn has_range(&self) -> bool {
        (self.rates.iter()).any(|it| matches!(it, Some(Rate::Range { .. })))
    }

    pub fn file(&self) -> String {
        // JSON's strings and lists are TOML's too.
        let mut lines = vec![
            "# Written by \"aqmctl setup\". aqmctl(8) describes the keys.".to_owned(),
            "version = 2\n\n[[interface]]".to_owned(),
            format!("name = {}", json!(self.name)),
        ];
        for (way, rate) in Way::BOTH.into_iter().zip(self.rates) {
            lines.extend(rate.map(|rate| format!("{} = {}", way.name(), rate.toml())));
        }
        let words = self.framing.words();
        lines.extend(words.map(|words| format!("link = \"{words}\"    # {}", self.framing.name())));
        if matches!(self.rates, [Some(up), Some(down)] if down.usual() > ASYMMETRY * up.usual()) {
            lines.push("upload-options = \"ack-filter\"".into());
        }
        if !self.reflectors.is_empty() {
            lines.push(format!("reflectors = {}", json!(self.reflectors)));
        }
        lines.join("\n") + "\n"
    }
}
