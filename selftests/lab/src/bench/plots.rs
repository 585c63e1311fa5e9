// SPDX-License-Identifier: GPL-2.0

//! The scorecard's plots of delay against utilisation.

use super::goals::{P99_CAKE, P99_PIE, UTILISATION_CAKE, UTILISATION_PIE};
use super::{measure::Measure, score::Score};
use crate::{Chart, Results};

fn find<'a>(scores: &'a [Score], set: &str, measure: Measure, qdisc: &str) -> Option<&'a Score> {
    (scores.iter()).find(|s| s.set == set && s.measure == measure.name && s.qdisc == qdisc)
}

/// The CUBIC cells: a point for each qdisc and seed.
pub fn headline(scores: &[Score]) -> Chart {
    let mut chart = Chart::new(
        "CUBIC on 2 to 100 Mbit/s: up and left is better",
        "p99 sojourn time over pie's, geometric mean",
        "utilisation less pie's, %",
    );
    chart.points("pie", [(1.0, 0.0)]);
    // With their other forms there would be more qdiscs than colours.
    let shown = [
        "codel",
        "fq_codel",
        "fq_pie",
        "cake",
        "raqm",
        "rqaqm",
        "api",
        "nlred",
        "raqm-flows",
    ];
    for qdisc in shown {
        let by_seed = |measure| {
            find(scores, "cubic", measure, qdisc)
                .into_iter()
                .flat_map(|s| &s.by_seed)
        };
        let points = by_seed(P99_PIE).zip(by_seed(UTILISATION_PIE));
        chart.points(qdisc, points.map(|(&x, &y)| (x, y * 100.0)));
    }
    chart
}

/// A line for each qdisc of `sweep` as its target grows. Its forms share their names' first word.
pub fn targets(scores: &[Score], sweep: &Results) -> Chart {
    let mut chart = Chart::new(
        "Targets of 2, 3, 5 and 10 ms: up and left is better",
        "p99 sojourn time over cake's at 5 ms, geometric mean",
        "utilisation less cake's at 5 ms, %",
    );
    let point = |&qdisc: &&str| {
        let value = |measure| find(scores, "target", measure, qdisc)?.value;
        match qdisc {
            "cake" => Some((1.0, 0.0)),
            _ => Some((value(P99_CAKE)?, value(UTILISATION_CAKE)? * 100.0)),
        }
    };
    let family = |qdisc: &str| qdisc.split(' ').next().unwrap_or(qdisc).to_string();
    for forms in sweep.qdiscs().chunk_by(|a, b| family(a) == family(b)) {
        chart.line(&family(forms[0]), forms.iter().filter_map(point));
        chart.points(&family(forms[0]), forms.iter().filter_map(point));
    }
    chart
}
