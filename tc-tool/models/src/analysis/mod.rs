// SPDX-License-Identifier: GPL-2.0

//! From a qdisc's settings to a report. Defaults come from the module's own option tables.

mod any_law;
mod api;
mod long_run;
mod margins;
mod nlred;
mod raqm;
mod redtail;
mod rqaqm;
mod scope;

use std::fmt;

use aqm_core::math::fixed::DECIMAL_ONE;
use aqm_core::math::units::Rate;
use aqm_core::uapi::option::Opt;
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::{
    FlowMode, Spacing, BANDWIDTH, CAPACITY, FLOWS, FLOW_MODE, LIMIT, RTT, SPACING,
};

use crate::link::Link;
use crate::report::{figure, Report, Section};
use crate::trajectory::packets;

/// A full packet on Ethernet, which stands in for the size that a qdisc would measure.
const FULL_PACKET: u32 = 1514;

/// What an analysis assumes beyond a qdisc's options. Every number must be above 0.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Assumptions {
    /// The number of Reno flows. Without it the option `flows` is read as that number, and not as
    /// flow queueing.
    pub flows: Option<u32>,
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
            Self::NoModel(kind) => write!(
                out,
                "there is no model of \"{kind}\", which gives no drop probability"
            ),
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

/// The number of Reno flows, the settings that then hold, and what the user should know of that.
fn flows(settings: &Settings, assumptions: &Assumptions) -> (u32, Settings, Option<String>) {
    // Beside a flow mode, as in `gateway`, `flows N` can only be the number of queues.
    let has_mode = settings.given(&FLOW_MODE).is_some();
    let typed = settings.given(&FLOWS).filter(|_| !has_mode);
    if let (None, Some(count)) = (assumptions.flows, typed) {
        let single = settings.with([(FLOWS.attr, Some(1))]);
        let note = format!(
            "\"flows {count}\" is read as {count} TCP flows in one queue. If it is the qdisc's \
             number of queues, give the flows with --tcp-flows."
        );
        let single = single.unwrap_or_else(|_| settings.clone());
        return (count as u32, single, (count > 1).then_some(note));
    }
    let is_hashed = settings.value(&FLOWS) > 1 && settings.value(&FLOW_MODE) != FlowMode::Blind;
    let note = match assumptions.flows {
        Some(_) => {
            "the law sees all flows' queues as one backlog, and so does the model. It leaves out \
             that the drops go to the heaviest flows."
        }
        None => "this is for one TCP flow. Give their number with --tcp-flows.",
    };
    let flows = assumptions.flows.unwrap_or(1);
    (flows, settings.clone(), is_hashed.then(|| note.into()))
}

/// Analyses one queue with these settings, under long-lived Reno flows.
pub fn analyze(settings: &Settings, assumptions: &Assumptions) -> Result<Report, Unanswerable> {
    let (flows, settings, note) = flows(settings, assumptions);
    let (flows, settings) = (f64::from(flows), &settings);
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
    // Each gives the shortest queue that its figures rest on.
    let queue = match kind {
        "raqm" => raqm::add(&mut report, &subject),
        "rqaqm" => rqaqm::add(&mut report, &subject),
        "api" => api::add(&mut report, &subject),
        "redtail" => redtail::add(&mut report, &subject),
        "nlred" => nlred::add(&mut report, &subject),
        _ => any_law::long_run(&subject)
            .ok_or(Unanswerable::NoModel(kind))?
            .add(&mut report, 1.0),
    };
    scope::confine(&mut report, &link, queue);
    report.notes.splice(..0, note);
    Ok(report)
}
