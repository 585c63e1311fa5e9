// SPDX-License-Identifier: GPL-2.0

//! From a qdisc's settings to a report. Defaults come from the module's own option tables.

mod api;
mod margins;
mod nlred;
mod raqm;
mod redtail;
mod rqaqm;
mod swing;

use std::fmt;

use aqm_core::fixed::DECIMAL_ONE;
use aqm_core::option::Opt;
use aqm_core::settings::Settings;
use aqm_core::uapi::shared::{Spacing, BANDWIDTH, CAPACITY, FLOWS, LIMIT, RTT, SPACING};
use aqm_core::units::Rate;

use crate::link::Link;
use crate::report::{figure, Report, Section};
use crate::trajectory::packets;

/// A full packet on Ethernet, which stands in for the size that a qdisc would measure.
const FULL_PACKET: u32 = 1514;

/// What an analysis assumes beyond a qdisc's options. Every number must be above 0.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Assumptions {
    /// The flows' round trips through an empty queue, each for an equal share of them. If there
    /// are none, the option `rtt` serves.
    pub round_trips: Vec<f64>,
    /// `redtail`: the flows' mean window, in place of the one that the thresholds lead to.
    pub window: Option<f64>,
    /// `redtail`: the model's time slot, in place of one round trip.
    pub slot: Option<f64>,
    /// `redtail`: the deviation of a flow's rate in bytes per second, in place of a sawtooth's.
    pub rate_deviation: Option<f64>,
}

/// Why there is no analysis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unanswerable {
    /// Neither `bandwidth` nor `capacity` was given.
    NoRate,
    /// This kind has no model.
    NoModel(&'static str),
}

impl fmt::Display for Unanswerable {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoRate => {
                out.write_str("give the link's rate, as \"bandwidth RATE\" or \"capacity RATE\"")
            }
            Self::NoModel(kind) => write!(out, "there is no model of \"{kind}\""),
        }
    }
}

impl std::error::Error for Unanswerable {}

/// A qdisc on a link.
struct Subject<'a> {
    settings: &'a Settings,
    assumptions: &'a Assumptions,
    link: Link,
    /// The link as the law sees it.
    law_link: aqm_core::aqm::link::Link,
}

fn decimal(stored: u64) -> f64 {
    stored as f64 / DECIMAL_ONE as f64
}

impl Subject<'_> {
    fn decimal<T>(&self, opt: &Opt<T>) -> f64 {
        decimal(self.settings.get(opt).unwrap_or(0))
    }

    fn seconds<T>(&self, opt: &Opt<T>) -> f64 {
        self.settings.get(opt).unwrap_or(0) as f64 / 1e6
    }

    /// Whether `spacing` is `counted`.
    fn counted(&self) -> bool {
        self.settings.value(&SPACING) == Spacing::Counted
    }

    fn limit(&self) -> f64 {
        self.settings.value(&LIMIT).into()
    }

    /// The queue that the law aims at.
    fn target(&self) -> f64 {
        packets(self.law_link.target)
    }
}

/// Analyses one queue with these settings, under as many Reno flows as the option `flows` says.
pub fn analyze(settings: &Settings, assumptions: &Assumptions) -> Result<Report, Unanswerable> {
    let given = |opt| settings.get(opt).filter(|rate| *rate != 0);
    let rate = given(&BANDWIDTH)
        .or(given(&CAPACITY))
        .ok_or(Unanswerable::NoRate)?;
    let law_link = aqm_core::aqm::link::Link::new(settings, Rate(rate), FULL_PACKET, FULL_PACKET);
    let rtt = match assumptions.round_trips.as_slice() {
        [] => settings.value(&RTT).as_micros() as f64 / 1e6,
        // Flows with equal windows send as much as if all had the harmonic mean.
        times => times.len() as f64 / times.iter().map(|time| time.recip()).sum::<f64>(),
    };
    let flows = f64::from(settings.value(&FLOWS));
    let link = Link::new(rate as f64 * 8.0, law_link.avpkt.into(), rtt, flows);
    let subject = Subject {
        settings,
        assumptions,
        link,
        law_link,
    };

    let kind = settings.kind().name;
    let figures = vec![
        figure("rate", "rate, bytes/s", rate as f64),
        figure("packet", "packet, bytes", link.packet),
        figure("flows", "Reno flows", flows),
        figure("rtt", "round trip, s", rtt),
    ];
    let mut report = Report {
        kind: kind.into(),
        profile: if settings.is_paper() {
            "paper"
        } else {
            "tuned"
        }
        .into(),
        sections: vec![Section::list("link", "Link", figures)],
        ..Report::default()
    };
    let add = match kind {
        "raqm" => raqm::add,
        "rqaqm" => rqaqm::add,
        "api" => api::add,
        "redtail" => redtail::add,
        "nlred" => nlred::add,
        _ => return Err(Unanswerable::NoModel(kind)),
    };
    add(&mut report, &subject);
    Ok(report)
}
