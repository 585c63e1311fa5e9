// SPDX-License-Identifier: GPL-2.0

//! How far the queue swings in the non-linear fluid model.

use aqm_core::aqm::law::Law;
use aqm_core::aqm::MIN_CEILING;
use aqm_core::uapi::shared::CEILING;
use aqm_report::Chart;

use super::Subject;
use crate::nlred::counted_loss;
use crate::report::{figure, Report, Section};
use crate::trajectory::{self, Point};

/// Adds the long run. If the verdict came from `margins`, a queue that comes to rest overrules it:
/// their model knows only marks, and a drop also relieves the queue at once.
pub(super) fn add<L: Law>(report: &mut Report, subject: &Subject, margins: bool) {
    let law_link = L::aim(&L::params(subject.settings), subject.law_link);
    let target = trajectory::packets(law_link.target);
    let loss_at = |p| {
        if subject.counted() {
            counted_loss(p)
        } else {
            p
        }
    };
    let buffer = match subject.settings.value(&CEILING) {
        0 => subject.limit(),
        targets => subject
            .limit()
            .min((targets as f64 * target).max(MIN_CEILING.into())),
    };
    let path = trajectory::run::<L>(subject.settings, &law_link, &subject.link, buffer, loss_at);
    let (_, steady) = path.split_at(path.len() * 3 / 4);
    let mean =
        |of: &dyn Fn(&Point) -> f64| steady.iter().map(of).sum::<f64>() / steady.len() as f64;
    let queues = steady.iter().map(|point| point.queue);
    let (least, most) = (
        queues.clone().fold(buffer, f64::min),
        queues.fold(0.0, f64::max),
    );
    let (queue, utilisation) = (mean(&|point| point.queue), mean(&|point| point.utilisation));
    let deviation = mean(&|point| (point.queue - queue).powi(2)).sqrt();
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
        figure("loss", "loss", mean(&|point| point.loss)),
    ];
    let title = "Long run of the non-linear fluid model";
    report
        .sections
        .push(Section::list("long_run", title, figures));
    let rests = most - least < 1.0 && most < buffer - 1.0;
    if margins && rests && !report.stable {
        report.stable = true;
        report.verdict +=
            &format!(", yet the drops themselves bring it to rest at {queue:.1} packets");
    } else if margins && !rests {
        let full = 100.0 * utilisation;
        report.verdict += &format!("; the queue swings from {least:.0} to {most:.0} packets, with the link {full:.0} % full");
    }

    // The last hundred round trips.
    let shown = steady.iter().rev().step_by(5).take(800).rev();
    let shown: Vec<_> = shown.map(|point| (point.time, point.queue)).collect();
    if let (Some(&(from, _)), Some(&(to, _))) = (shown.first(), shown.last()) {
        let plot = Chart::curves("Queue at the end of the long run", "seconds", "packets");
        let plot = plot
            .y_range(0.0, 1.3 * most.max(target))
            .with_line("queue", shown);
        report
            .plots
            .push(plot.with_guide("target", (from, target), (to, target)));
    }
}
