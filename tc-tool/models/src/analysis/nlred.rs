// SPDX-License-Identifier: GPL-2.0

//! `nlred`: the fixed point of each curve, and the response to a change in the flows.

use aqm_core::aqm::law::Law;
use aqm_core::aqm::laws::nlred::NlRed;
use aqm_core::aqm::laws::red as options;
use aqm_core::uapi::stat::Stat;
use aqm_report::Chart;

use super::long_run::LongRun;
use super::{decimal, margins, Subject};
use crate::link::Link;
use crate::nlred::{Curve, Red};
use crate::report::{figure, Report, Section};
use crate::solve::grid;
use crate::trajectory::ratio;
use crate::transient::{Case, Transient};

pub(super) const RESPONSE_PLOT: &str = "Response to one flow";

/// RED's parameters as the law `L` resolves them, thresholds that follow the target included.
pub(super) fn parameters<L: Law>(subject: &Subject) -> Red {
    let params = L::params(subject.settings);
    let link = L::aim(&params, subject.law_link);
    let (mut min, mut max) = (0.0, 0.0);
    L::new(&params).report(&params, &link, &mut |stat: &Stat, value| {
        if *stat == options::MIN_TH {
            min = decimal(value);
        } else if *stat == options::MAX_TH {
            max = decimal(value);
        }
    });
    let settings = subject.settings;
    let curve = Curve::ALL.get(settings.value(&options::CURVE) as usize);
    Red {
        min,
        max,
        maxp: subject.decimal(&options::MAXP),
        curve: *curve.unwrap_or(&Curve::F),
        phi: subject.decimal(&options::PHI),
        weight: settings
            .get(&options::WEIGHT)
            .map_or((2.0 / (min + max)).min(1.0), decimal),
        gentle: settings.value(&options::GENTLE),
        counted: subject.counted(),
    }
}

/// Whether `maxp` adapts so as to bring the average midway. Feng's rule leaves it anywhere.
pub(super) fn centres(subject: &Subject) -> bool {
    subject.settings.value(&options::ADAPTIVE) && !subject.settings.value(&options::ADAPTATION)
}

/// RED as a long run leaves it.
pub(super) fn at_end(given: &Red, run: &LongRun) -> Red {
    Red {
        min: run.stat(&options::MIN_TH),
        max: run.stat(&options::MAX_TH),
        maxp: run.stat(&options::MAX_P),
        ..*given
    }
}

/// Adds the margins at RED's fixed point, and gives that queue.
pub(super) fn add_margins(report: &mut Report, link: &Link, red: &Red) -> f64 {
    let queue = red.queue(red.fixed_point(link));
    margins::add(report, link, queue, |_| red.controller(link, queue));
    queue
}

/// The range within which Adaptive RED moves `maxp`.
fn maxp_range(subject: &Subject) -> (f64, f64) {
    if subject.settings.get(&options::GAIN) != Some(0) {
        (ratio(options::MIN_MAXP), 1.0)
    } else {
        (0.01, 0.5)
    }
}

pub(super) fn add(report: &mut Report, subject: &Subject) -> f64 {
    let (link, given) = (&subject.link, &parameters::<NlRed>(subject));
    let (adapting, range) = (centres(subject), maxp_range(subject));
    let run = LongRun::of::<NlRed>(subject);
    let adapt = |red: &Red| red.adapted(link, range.0, range.1);
    let red = if adapting {
        adapt(given)
    } else {
        at_end(given, &run)
    };
    let x = red.fixed_point(link);
    let marking = red.marking(red.queue(x));
    let point = vec![
        figure("occupancy", "occupancy x*", x),
        figure("queue", "queue, packets", red.queue(x)),
        figure("maxp", "maxp", red.maxp),
        figure("marking", "marking probability", marking),
        figure("loss", "loss", red.loss(marking)),
    ];
    report
        .sections
        .push(Section::list("fixed_point", "Fixed point", point));
    if x >= 1.0 - 1e-9 {
        let note = "the flows are too many for maxp, so the average queue reaches max.";
        report.notes.push(note.into());
    }

    let mut rows = Vec::new();
    for (adaptive, title) in [(false, "RED"), (true, "Adaptive RED")] {
        let title = format!("{title}: where marking at x drives the queue");
        // Too many flows put every curve above 1.
        let lowest = if adaptive { adapt(given) } else { *given }.image(link, 0.9999);
        let top = if lowest.is_finite() {
            lowest.max(0.5) * 2.0
        } else {
            1.0
        };
        let mut plot = Chart::curves(&title, "occupancy x", "occupancy x*").y_range(0.0, top);
        for curve in Curve::ALL {
            let red = Red { curve, ..*given };
            let red = if adaptive { adapt(&red) } else { red };
            let (name, x) = (format!("{curve:?}"), red.fixed_point(link));
            rows.push(vec![
                figure("curve", "curve", name.as_str()),
                figure("adaptive", "adaptive", adaptive),
                figure("maxp", "maxp", red.maxp),
                figure("occupancy", "x*", x),
                figure("queue", "queue, packets", red.queue(x)),
                figure("slope", "dx*/dx", red.image_slope(link, x)),
            ]);
            // Denser near 0, where H is steep.
            let occupancies = grid(0.002, 0.9999, 400).map(|root| root * root);
            plot = plot.with_line(&name, occupancies.map(|x| (x, red.image(link, x))));
        }
        report
            .plots
            .push(plot.with_guide("x* = x", (0.0, 0.0), (1.0, 1.0)));
    }
    report
        .sections
        .push(Section::table("curves", "Each curve at this phi", rows));

    let most = 2.0 * link.flows.max(5.0);
    let mut plot = Chart::curves("Average queue as the flows vary", "flows", "packets");
    for curve in Curve::ALL {
        let queue = |flows| {
            let (red, link) = (Red { curve, ..*given }, Link { flows, ..*link });
            let red = if adapting {
                red.adapted(&link, range.0, range.1)
            } else {
                red
            };
            (flows, red.queue(red.fixed_point(&link)))
        };
        plot = plot.with_line(&format!("{curve:?}"), grid(1.0, most, 60).map(queue));
    }
    report.plots.push(plot);
    add_transient(report, &Transient::new(&red, link));
    add_margins(report, link, &red).min(run.add(report, 1.0))
}

fn add_transient(report: &mut Report, model: &Transient) {
    let poles = model.poles();
    let point = vec![
        figure("queue", "queue after a loss q*, packets", model.queue),
        figure("window", "window after a loss w*, packets", model.window),
        figure("sequence", "time between losses, s", model.sequence),
        figure("stable", "poles inside the unit circle", model.stable()),
    ];
    let poles = poles.map(|pole| {
        vec![
            figure("real", "real", pole.re),
            figure("imaginary", "imaginary", pole.im),
            figure("modulus", "modulus", pole.norm()),
        ]
    });

    let responses = Case::ALL.map(|case| model.response(case, 1.0));
    let events = ["ends", "resumes soon", "resumes late", "begins"];
    let mut rows = Vec::new();
    let mut plot = Chart::curves(RESPONSE_PLOT, "seconds", "packets");
    for ((case, event), response) in Case::ALL.into_iter().zip(events).zip(&responses) {
        let (name, response) = (format!("{case:?}"), response.as_ref());
        rows.push(vec![
            figure("case", "case", name.as_str()),
            figure("event", "a flow", event),
            figure("queue", "new queue", response.map(|r| r.settled)),
            figure(
                "overshoot",
                "overshoot, packets",
                response.map(|r| r.overshoot),
            ),
            figure("rise_time", "rise, s", response.and_then(|r| r.rise_time)),
            figure(
                "settling_time",
                "settling, s",
                response.and_then(|r| r.settling_time),
            ),
        ]);
        if let Some(response) = response.filter(|_| case != Case::C4) {
            let name = if case == Case::C3 { "C3, C4" } else { &name };
            plot = plot.with_line(name, response.path.iter().copied().take(30));
        }
    }
    report.sections.extend([
        Section::list("transient", "The thesis's transient model", point),
        Section::table("poles", "Poles", poles),
        Section::table("responses", "Response to one flow", rows),
    ]);
    if model.stable() {
        report.plots.push(plot);
    } else {
        let note =
            "the thesis's transient model, in which all flows halve their windows together, \
                    is unstable here and gives no response.";
        report.notes.push(note.into());
    }
}
