// SPDX-License-Identifier: GPL-2.0

//! What a law's own code does in the non-linear fluid model. That decides the verdict.

use aqm_core::aqm::law::Law;
use aqm_core::aqm::MIN_CEILING;
use aqm_core::uapi::shared::CEILING;
use aqm_core::uapi::stat::Stat;
use aqm_report::Chart;

use super::{decimal, Subject};
use crate::nlred::counted_loss;
use crate::report::{figure, Outcome, Report, Section};
use crate::trajectory::{self, packets, Point};

/// The last quarter of a long run.
pub(super) struct LongRun {
    steady: Vec<Point>,
    buffer: f64,
    target: f64,
    /// The law's own statistics at the end.
    stats: Vec<(Stat, u64)>,
}

impl LongRun {
    pub(super) fn of<L: Law>(subject: &Subject) -> Self {
        let params = L::params(subject.settings);
        let law_link = L::aim(&params, subject.law_link);
        let target = packets(law_link.target);
        let loss_at = |p| {
            if subject.counted() {
                counted_loss(p)
            } else {
                p
            }
        };
        let least_ceiling = packets(L::min_ceiling(&params, &law_link)).max(MIN_CEILING.into());
        let buffer = match subject.settings.value(&CEILING) {
            0 => subject.limit(),
            targets => subject
                .limit()
                .min((f64::from(targets) * target).max(least_ceiling)),
        };
        let (mut path, law) =
            trajectory::run::<L>(subject.settings, &law_link, &subject.link, buffer, loss_at);
        let mut stats = Vec::new();
        law.report(&params, &law_link, &mut |stat: &Stat, value| {
            stats.push((*stat, value));
        });
        Self {
            steady: path.split_off(path.len() * 3 / 4),
            buffer,
            target,
            stats,
        }
    }

    /// One of the law's decimal statistics at the end.
    pub(super) fn stat(&self, wanted: &Stat) -> f64 {
        let found = self.stats.iter().find(|(stat, _)| stat == wanted);
        found.map_or(f64::NAN, |&(_, value)| decimal(value))
    }

    fn mean(&self, of: impl Fn(&Point) -> f64) -> f64 {
        self.steady.iter().map(of).sum::<f64>() / self.steady.len() as f64
    }

    fn range(&self, of: fn(&Point) -> f64) -> (f64, f64) {
        let widen = |(least, most): (f64, f64), value| (least.min(value), most.max(value));
        self.steady.iter().map(of).fold((f64::MAX, 0.0), widen)
    }

    /// Whether a figure moves one way, by more than its ripple, from each quarter to the next.
    fn drifts(&self, of: fn(&Point) -> f64) -> bool {
        let quarters = self.steady.chunks_exact(self.steady.len() / 4);
        let mean = |part: &[Point]| part.iter().map(of).sum::<f64>() / part.len() as f64;
        let means = Vec::from_iter(quarters.map(mean));
        let (least, most) = self.range(of);
        let steps = means.windows(2).map(|pair| pair[1] - pair[0]);
        [1.0, -1.0].iter().any(|sign| {
            steps
                .clone()
                .all(|step| sign * step > (most - least) / 20.0)
        })
    }

    /// The outcome, and why. `theory` is what the linear model said, and `share` is how much of
    /// the link the law means to use.
    fn outcome(&self, theory: Outcome, share: f64) -> (Outcome, String) {
        let (least, most) = self.range(|point| point.queue);
        let (least_used, most_used) = self.range(|point| point.utilisation);
        let queue = self.mean(|point| point.queue);
        let used = self.mean(|point| point.utilisation);
        let link = format!("with the link {:.0} % full", 100.0 * used);
        // Sampling leaves a ripple on a stable loop. Against the theory, it takes a packet or less.
        let ripple = match theory {
            Outcome::Stable => (0.1 * queue).max(1.0),
            _ => 1.0,
        };
        if least > 0.0 && least > self.buffer - 1.0 {
            let why = format!("the queue stays at its bound of {most:.0} packets");
            (Outcome::Overflows, why)
        } else if most - least >= ripple || most_used - least_used >= 0.05 {
            let (what, span) = if most - least >= ripple {
                let span = format!("from {least:.0} to {most:.0} packets, {link}");
                ("the queue", span)
            } else {
                let span = format!("from {least_used:.2} to {most_used:.2}");
                ("the utilisation", span)
            };
            if self.drifts(|point| point.queue) || self.drifts(|point| point.utilisation) {
                let end = self.steady.last().map_or(0.0, |point| point.time);
                let why = format!("{what} still drifts after {end:.0} s, {span}");
                (Outcome::Drifts, why)
            } else {
                (Outcome::Oscillates, format!("{what} swings {span}"))
            }
        } else if queue > 0.0 && queue < 0.5 && used > 0.99 {
            let why = format!(
                "the law would rest on a queue of {queue:.2} packets, which only a fluid can have"
            );
            (Outcome::Unknown, why)
        } else if used < 0.9 * share {
            (Outcome::Underuses, format!("it comes to rest {link}"))
        } else {
            let why = format!("the queue rests at {queue:.1} packets, {link}");
            (Outcome::Stable, why)
        }
    }

    /// Adds the figures and the verdict, and gives the mean queue. The long run overrules the
    /// linear model, which knows only small swings, and not that a drop relieves the queue at once.
    pub(super) fn add(&self, report: &mut Report, share: f64) -> f64 {
        let (least, most) = self.range(|point| point.queue);
        let queue = self.mean(|point| point.queue);
        let deviation = self.mean(|point| (point.queue - queue).powi(2)).sqrt();
        let utilisation = self.mean(|point| point.utilisation);
        let figures = vec![
            figure("mean_queue", "mean queue, packets", queue),
            figure(
                "queue_deviation",
                "its deviation, packets",
                (1e6 * deviation).round() / 1e6,
            ),
            figure("least_queue", "minimum queue, packets", least),
            figure("most_queue", "maximum queue, packets", most),
            figure("utilisation", "utilisation", utilisation),
            figure("loss", "loss", self.mean(|point| point.loss)),
        ];
        let title = "Long run of the non-linear fluid model";
        report
            .sections
            .push(Section::list("long_run", title, figures));

        let theory = report.outcome;
        let (outcome, why) = self.outcome(theory, share);
        if outcome == Outcome::Unknown {
            report.verdict.clear();
        }
        report.verdict += match theory {
            _ if report.verdict.is_empty() => "",
            _ if (theory == Outcome::Stable) == (outcome == Outcome::Stable) => "; ",
            _ => "; yet in the long run ",
        };
        report.verdict += &why;
        report.outcome = outcome;

        // The last hundred round trips.
        let shown = self.steady.iter().rev().step_by(5).take(800).rev();
        let shown: Vec<_> = shown.map(|point| (point.time, point.queue)).collect();
        if let (Some(&(from, _)), Some(&(to, _))) = (shown.first(), shown.last()) {
            let plot = Chart::curves("Queue at the end of the long run", "seconds", "packets")
                .y_range(0.0, 1.3 * most.max(self.target))
                .with_line("queue", shown)
                .with_guide("target", (from, self.target), (to, self.target));
            report.plots.push(plot);
        }
        queue
    }
}
