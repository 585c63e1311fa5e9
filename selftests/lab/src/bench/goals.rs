// SPDX-License-Identifier: GPL-2.0

//! What the scorecard measures on which cells, and the goals.

use super::figures::*;
use super::measure::{measure, Measure, Reduction::*};
use super::score::Goal::{self, AtLeast, AtMost};

pub const P99_PIE: Measure = measure("p99 delay over pie's", Over("pie"), p99_sojourn);
pub const P99_CAKE: Measure = measure("p99 delay over cake's", Over("cake"), p99_sojourn);
pub const UTILISATION_PIE: Measure = measure("utilisation less pie's", Less("pie"), utilisation);
pub const UTILISATION_CAKE: Measure = measure("utilisation less cake's", Less("cake"), utilisation);
const LOSS_PIE: Measure = measure("loss over pie's", Over("pie"), loss);
const LOSS_CAKE: Measure = measure("loss over cake's", Over("cake"), loss);
const JAIN: Measure = measure("Jain's index", Least, jain);
const BURST_LOSS: Measure = measure("worst loss of a burst", Greatest, burst_loss);

/// The ratio of two times that should be equal, with 5 % for the measurement.
pub const SAME: f64 = 1.05;

/// Some qdiscs' names, and their goal.
pub type Aim = (&'static [&'static str], Goal);

const FLOWS: &[&str] = &["raqm-flows"];
const OTHER_FLOWS: &[&str] = &["rqaqm-flows", "api-flows", "nlred-flows", "redtail-flows"];
const FLOWS_AND_REDTAIL: &[&str] = &["raqm-flows", "redtail"];
/// One queue, as an `htb` leaf or with its own shaper.
const SINGLE: &[&str] = &["raqm", "raqm-shaper"];
const OTHER_SINGLE: &[&str] = &[
    "rqaqm",
    "api",
    "nlred",
    "rqaqm-shaper",
    "api-shaper",
    "nlred-shaper",
];

/// A measure of every qdisc that runs on a set of cells.
pub struct Row {
    /// The cells are the variants whose names start with this.
    pub set: &'static str,
    pub measure: Measure,
    aims: Vec<Aim>,
}

impl Row {
    pub fn goal(&self, qdisc: &str) -> Goal {
        let aim = self.aims.iter().find(|(names, _)| names.contains(&qdisc));
        aim.map_or(Goal::Report, |&(_, goal)| goal)
    }
}

pub fn row(set: &'static str, measure: Measure, aims: &[Aim]) -> Row {
    let aims = aims.into();
    Row { set, measure, aims }
}

/// Steady bulk flows. `p99` has `raqm`'s goals: with flows over cake's, and alone over pie's.
fn steady(set: &'static str, p99: Option<(f64, f64)>) -> Vec<Row> {
    let (flows_p99, single_p99) = p99.unwrap_or_default();
    let row = |measure, aims: &[Aim]| row(set, measure, if p99.is_some() { aims } else { &[] });
    let on_target = measure(
        "cells with mean delay ≤ 1.25 × target",
        Within(1.25),
        mean_sojourn_in_targets,
    );
    vec![
        row(
            P99_CAKE,
            &[(FLOWS, AtMost(flows_p99)), (OTHER_FLOWS, AtMost(1.0))],
        ),
        row(UTILISATION_CAKE, &[(FLOWS, AtLeast(0.0))]),
        row(LOSS_CAKE, &[(FLOWS, AtMost(1.1))]),
        row(JAIN, &[(FLOWS, AtLeast(0.98))]),
        row(
            P99_PIE,
            &[(SINGLE, AtMost(single_p99)), (OTHER_SINGLE, AtMost(1.0))],
        ),
        row(
            UTILISATION_PIE,
            &[(SINGLE, AtLeast(-0.005)), (OTHER_SINGLE, AtLeast(-0.01))],
        ),
        row(
            LOSS_PIE,
            &[(SINGLE, AtMost(1.2)), (OTHER_SINGLE, AtMost(1.2))],
        ),
        row(
            on_target,
            &[(SINGLE, AtLeast(1.0)), (OTHER_SINGLE, AtLeast(0.9))],
        ),
        row(
            measure("p99 backlog over pie's", Over("pie"), p99_backlog),
            &[],
        ),
    ]
}

/// `raqm` aims at 0.65 of its target, so this `pie` is its peer at an equal mean delay.
fn equal_mean_delay() -> Vec<Row> {
    const PEER: &str = "pie-3250us";
    let measures = [
        measure("mean delay over pie-3250us's", Over(PEER), mean_sojourn),
        measure("p99 delay over pie-3250us's", Over(PEER), p99_sojourn),
        measure("utilisation less pie-3250us's", Less(PEER), utilisation),
    ];
    measures.map(|measure| row("cubic", measure, &[])).into()
}

fn sharing() -> Vec<Row> {
    let sparse = measure(
        "sparse p98 less cake's, in packet times",
        Less("cake"),
        call_p98_in_packets,
    );
    let flood = measure("flood's goodput over an equal share", Mean, flood_in_shares);
    let mut rows = Vec::new();
    for set in ["sparse 10mbit", "sparse 5mbit"] {
        rows.extend([
            row(set, sparse, &[(FLOWS_AND_REDTAIL, AtMost(1.0))]),
            row(
                set,
                UTILISATION_CAKE,
                &[(FLOWS_AND_REDTAIL, AtLeast(-0.01))],
            ),
            row(set, JAIN, &[(FLOWS, AtLeast(0.98))]),
        ]);
    }
    rows.extend([
        row("fairness", JAIN, &[(FLOWS, AtLeast(0.98))]),
        row(
            "web",
            measure("median completion, ms", Mean, web_median),
            &[],
        ),
        row("web", measure("p90 completion, ms", Mean, web_p90), &[]),
        row("unresponsive", flood, &[(FLOWS, AtMost(1.3))]),
    ]);
    rows
}

fn pages_and_bursts() -> Vec<Row> {
    let mean = measure("page load time over cake's", Over("cake"), page_time);
    let worst = measure(
        "worst page load time over cake's",
        WorstOver("cake"),
        page_time,
    );
    let lossless =
        [FLOWS_AND_REDTAIL, OTHER_FLOWS, SINGLE, OTHER_SINGLE].map(|names| (names, AtMost(0.0)));
    vec![
        row("page", mean, &[(FLOWS, AtMost(0.95))]),
        row("page", worst, &[(FLOWS, AtMost(1.15))]),
        row("page", measure("page load time, ms", Mean, page_time), &[]),
        row("page hard", worst, &[(FLOWS, AtMost(1.0))]),
        row("burst", BURST_LOSS, &lossless),
    ]
}

fn calls() -> Vec<Row> {
    let loss = measure("worst loss of video", Greatest, video_loss);
    let mean = measure(
        "mean frame delay over cake's",
        Over("cake"),
        mean_frame_delay,
    );
    let p99 = measure("p99 frame delay over cake's", Over("cake"), p99_frame_delay);
    let median = measure("worst median delay of the call, ms", Greatest, call_median);
    let total = measure(
        "goodput over cake-flowblind's",
        Over("cake-flowblind"),
        goodput,
    );
    vec![
        row("video", loss, &[(FLOWS, AtMost(0.001))]),
        row("video", mean, &[(FLOWS, AtMost(1.0))]),
        row("video", p99, &[(FLOWS, AtMost(1.0))]),
        row("video", measure("whole frames", Mean, whole_frames), &[]),
        row("voice", median, &[(FLOWS, AtMost(100.0))]),
        row("voice", measure("loss of the call", Mean, call_loss), &[]),
        row("one queue", total, &[(SINGLE, AtLeast(0.95))]),
    ]
}

fn overload() -> Vec<Row> {
    let delay = measure("mean delay over cake's", Over("cake"), mean_sojourn);
    let stalled = measure(
        "flows that move nothing, less cake's",
        Less("cake"),
        stalled_flows,
    );
    let debt = measure(
        "a fetch's time after a burst over before",
        Mean,
        fetch_after_over_before,
    );
    let call = measure(
        "an old call's median less a new one's, in packet times",
        Mean,
        call_less_new_call_in_packets,
    );
    let tcp = measure(
        "TCP's goodput over that with split-gso",
        Over("raqm-split"),
        bulk_goodput,
    );
    vec![
        row("uploads", delay, &[(FLOWS, AtMost(1.0))]),
        row("crowd", stalled, &[(FLOWS, AtMost(0.0))]),
        row(
            "debt",
            debt,
            &[(FLOWS, AtMost(SAME)), (SINGLE, AtMost(SAME))],
        ),
        row("return", call, &[(&["redtail"], AtMost(1.0))]),
        // Beside such a flood TCP lives on timeouts, and its goodput varies twofold between runs.
        row("gso flood", tcp, &[(&["raqm-unsplit"], AtLeast(0.5))]),
    ]
}

fn links() -> Vec<Row> {
    let leaves = |set, measure, goal| row(set, measure, &[(FLOWS, goal), (SINGLE, goal)]);
    let goodput = measure("goodput over fq_codel's", Over("fq_codel"), goodput);
    let incast = measure(
        "completion time over fq_codel's",
        Over("fq_codel"),
        page_time,
    );
    vec![
        leaves("swing", goodput, AtLeast(0.95)),
        leaves("pause", goodput, AtLeast(0.90)),
        leaves("speedup", BURST_LOSS, AtMost(0.0)),
        leaves("incast", incast, AtMost(SAME)),
        leaves(
            "jumbo",
            measure("target in effect, ms", Mean, target_ms),
            AtMost(5.0),
        ),
    ]
}

fn hosts() -> Vec<Row> {
    let row = |set, measure, goal| row(set, measure, &[(&["raqm-gateway"], goal)]);
    let apart = measure("faster host over slower", Greatest, host_imbalance);
    let apart_cake = measure(
        "faster host over slower, over cake's",
        WorstOver("cake"),
        host_imbalance,
    );
    let video_lost = measure("worst loss of video", Greatest, video_loss);
    let video_delay = measure(
        "worst p99 delay of video over cake's",
        WorstOver("cake"),
        video_p99,
    );
    let game_lost = measure("worst loss of the game", Greatest, game_loss);
    let game_delay = measure(
        "the game's p99 less cake's, in packet times",
        Less("cake"),
        game_p99_in_packets,
    );
    let down = measure("download over cake's", Over("cake"), download_goodput);
    let up = measure("upload over cake's", Over("cake"), upload_goodput);
    let mut rows = Vec::new();
    for (set, fairness, most) in [("hosts down", apart_cake, 1.0), ("hosts up", apart, 1.2)] {
        rows.extend([
            row(set, fairness, AtMost(most)),
            row(set, video_lost, AtMost(0.005)),
            row(set, video_delay, AtMost(1.0)),
            row(set, game_lost, AtMost(0.0)),
            row(set, game_delay, AtMost(1.0)),
        ]);
    }
    for set in ["ack-filter", "thin uplink"] {
        rows.extend([row(set, down, AtLeast(0.97)), row(set, up, AtLeast(0.97))]);
    }
    rows
}

/// Every row, with those of one set together.
pub fn rows() -> Vec<Row> {
    let mut rows = steady("cubic", Some((0.80, 0.70)));
    rows.extend(equal_mean_delay());
    rows.extend(steady("held-out", Some((0.80, 0.75))));
    for set in ["reno", "mixed", "ecn", "bbr", "offloads"] {
        rows.extend(steady(set, None));
    }
    rows.extend([
        row("target", P99_CAKE, &[]),
        row("target", UTILISATION_CAKE, &[]),
        row("arrival", P99_PIE, &[(SINGLE, AtMost(0.2))]),
        row("arrival", P99_CAKE, &[]),
        row("slowdown", P99_PIE, &[(SINGLE, AtMost(0.5))]),
        row("slowdown", P99_CAKE, &[]),
    ]);
    rows.extend(
        [
            sharing(),
            pages_and_bursts(),
            calls(),
            overload(),
            links(),
            hosts(),
            super::l4s::rows(),
            super::neighbours::rows(),
        ]
        .into_iter()
        .flatten(),
    );
    rows
}
