// SPDX-License-Identifier: GPL-2.0

//! `redtail`: the RED queue's equilibrium, stability and distribution.

use std::f64::consts::TAU;

use aqm_core::aqm::laws::redtail::{self as options, MovingRed};
use aqm_report::Chart;

use super::long_run::LongRun;
use super::{nlred, Subject};
use crate::nlred::Red;
use crate::redtail::Lindley;
use crate::report::{figure, Outcome, Report, Section};
use crate::solve::grid;
use crate::trajectory::packets;

/// Reno's mean window is √(this/loss), the law on which the paper builds.
const RENO: f64 = 1.5;

/// The queue that Adaptive RED holds once the thresholds have stopped: midway between them.
fn resting_queue(subject: &Subject, red: &Red) -> f64 {
    let (link, start) = (&subject.link, red.queue(0.5));
    let band = [options::LOW_PROB, options::HIGH_PROB].map(|opt| red.loss(subject.decimal(&opt)));
    let loss = RENO / link.window(start).powi(2);
    if subject.settings.value(&options::THRESHOLDS) || (band[0]..=band[1]).contains(&loss) {
        return start;
    }
    let window = (2.0 * RENO / (band[0] + band[1])).sqrt();
    let longest = match subject.seconds(&options::MAX_DELAY) {
        0.0 => subject.limit(),
        delay => subject.limit().min(delay * link.capacity),
    };
    let least_min = if subject.settings.is_paper() {
        red.min.min(packets(options::PAPER_MIN_FLOOR))
    } else {
        red.min
    };
    let half_span = (red.max - red.min) / 2.0;
    let wanted = link.flows * window - link.capacity * link.rtt;
    wanted.min(longest - half_span).max(least_min + half_span)
}

/// The paper's model of flows that hold `queue` packets, unless their window is given.
fn model(subject: &Subject, queue: f64) -> Lindley {
    let (link, assumed) = (&subject.link, subject.assumptions);
    let mut model = Lindley::new(
        link,
        assumed.window.unwrap_or(link.window(queue)),
        subject.limit(),
    );
    if !assumed.round_trips.is_empty() {
        let share = link.flows / assumed.round_trips.len() as f64;
        model.flows = assumed
            .round_trips
            .iter()
            .map(|&rtt| (rtt, share))
            .collect();
        model.window = assumed.window.unwrap_or(model.window_at(queue));
    }
    model.slot = assumed.slot.unwrap_or(model.slot);
    if let Some(bytes) = assumed.rate_deviation {
        model.rate_deviation = bytes / link.packet;
    }
    model
}

/// Another fault that the long run has found keeps the verdict, with its own reason.
fn add_unstable_slot(report: &mut Report, slope: f64) {
    let why = format!(
        "if the flows change their rates only once in a slot, the queue's map has slope {slope:.2}"
    );
    if matches!(report.outcome, Outcome::Stable | Outcome::Oscillates) {
        (report.outcome, report.verdict) = (Outcome::Oscillates, why);
    } else {
        report.notes.push(format!("{why}, which is unstable."));
    }
    report
        .notes
        .push("the margins and the long run take no account of --slot.".into());
}

pub(super) fn add(report: &mut Report, subject: &Subject) -> f64 {
    let (given, run) = (
        nlred::parameters::<MovingRed>(subject),
        LongRun::of::<MovingRed>(subject),
    );
    let red = nlred::at_end(&given, &run);
    let model = if nlred::centres(subject) {
        model(subject, resting_queue(subject, &given))
    } else {
        model(subject, red.queue(red.fixed_point(&subject.link)))
    };
    let queue = model.equilibrium();
    // A slot of one round trip makes the slope 0, which rounding must not turn negative.
    let slope = (model.slope(queue) * 1e9).round() / 1e9 + 0.0;
    let (chain, deviation) = (model.markov(), model.gaussian_deviation());
    let point = vec![
        figure("queue", "queue, packets", queue),
        figure("delay", "queueing delay, s", queue / model.capacity),
        figure("window", "window, packets", model.window),
        figure("loss", "loss", (RENO / model.window.powi(2)).min(1.0)),
    ];
    let conditions = vec![
        figure("slot", "time slot S, s", model.slot),
        figure("slot_bound", "bound on S (Eq. 9), s", model.slot_bound()),
        figure("slope", "slope f'(q) at the equilibrium", slope),
        figure("local", "locally stable: |f'| < 1", slope.abs() < 1.0),
        figure(
            "global_by_bound",
            "globally, by Eq. 9",
            model.slot < model.slot_bound(),
        ),
        figure("global_by_slope", "globally, by f' >= 0", slope >= 0.0),
    ];
    let distribution = vec![
        figure(
            "rate_deviation",
            "deviation of a flow's rate, bytes/s",
            model.rate_deviation * subject.link.packet,
        ),
        figure("markov_mean", "Markov chain: mean, packets", chain.mean()),
        figure(
            "markov_deviation",
            "Markov chain: deviation, packets",
            chain.deviation(),
        ),
        figure(
            "gaussian_deviation",
            "Gaussian: deviation, packets",
            deviation,
        ),
    ];
    report.sections.extend([
        Section::list("equilibrium", "Equilibrium of the RED queue", point),
        Section::list("conditions", "Stability", conditions),
        Section::list("distribution", "Distribution of the queue", distribution),
    ]);
    let shortest = nlred::add_margins(report, &subject.link, &red).min(run.add(report, 1.0));
    if subject.assumptions.slot.is_none() {
        let note =
            "the paper's model takes the loss as constant, and a slot of one round trip makes \
                    it stable by construction. The verdict is on RED's own loop.";
        report.notes.push(note.into());
    } else if slope.abs() >= 1.0 && report.outcome != Outcome::Unknown {
        add_unstable_slot(report, slope);
    }
    if queue > model.buffer {
        report
            .notes
            .push("the equilibrium is beyond limit, so the buffer overflows.".into());
    }

    let most = 2.0 * queue.max(10.0);
    let map = Chart::curves("The queue from slot to slot", "q, packets", "f(q), packets")
        .y_range(0.0, most)
        .with_line(
            "f (Eq. 5)",
            grid(0.0, most, 200).map(|q| (q, model.next(q))),
        )
        .with_guide("f(q) = q", (0.0, 0.0), (most, most));
    let mut density = Chart::curves(
        "Distribution of the queue",
        "packets",
        "probability for each packet",
    )
    .with_line(
        "Markov chain",
        chain.states.iter().map(|&(q, p)| (q, p / chain.spacing)),
    );
    if let Some(deviation) = deviation {
        let bell =
            |q: f64| (-((q - queue) / deviation).powi(2) / 2.0).exp() / (deviation * TAU.sqrt());
        density = density.with_line("Gaussian", chain.states.iter().map(|&(q, _)| (q, bell(q))));
    }
    report.plots.splice(..0, [map, density]);
    shortest
}

#[cfg(test)]
mod tests {
    use super::{add_unstable_slot, Outcome, Report};

    #[test]
    fn an_unstable_slot_leaves_the_outcome_with_its_own_reason() {
        for (before, after, reason) in [
            (Outcome::Stable, Outcome::Oscillates, "slope -2.00"),
            (Outcome::Overflows, Outcome::Overflows, "the long run's"),
        ] {
            let mut report = Report {
                outcome: before,
                verdict: "the long run's".into(),
                ..Report::default()
            };
            add_unstable_slot(&mut report, -2.0);
            assert_eq!(report.outcome, after);
            assert!(report.verdict.ends_with(reason), "{}", report.verdict);
        }
    }
}
