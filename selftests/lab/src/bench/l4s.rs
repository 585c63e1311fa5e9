// SPDX-License-Identifier: GPL-2.0

//! The figures and goals of `l4s.toml`.

use super::figures::{goodput_in, group_goodput, or_never, packet_ms, utilisation};
use super::goals::{row, Row, SAME};
use super::measure::{measure, Reduction::*};
use super::score::Goal::{AtLeast, AtMost};
use crate::RunResult;

const DUALPI2: &str = "dualpi2";
const FQ_CODEL: &str = "fq_codel-ce";
const SINGLE: &[&str] = &["raqm", "rqaqm", "api", "nlred", "redtail"];
const FLOWS: &[&str] = &[
    "raqm-flows",
    "rqaqm-flows",
    "api-flows",
    "nlred-flows",
    "redtail-flows",
];

/// At least one packet's time, so that there is a ratio.
fn p99_sojourn(result: &RunResult, group: &str) -> Option<f64> {
    let sojourns = result.steady().link().group_sojourn_ms(group);
    let sojourns = sojourns.cloned().unwrap_or_default();
    Some(or_never(&sojourns, sojourns.p99).max(packet_ms(result)))
}

fn dctcp_p99(result: &RunResult) -> Option<f64> {
    p99_sojourn(result, "dctcp")
}

fn cubic_p99(result: &RunResult) -> Option<f64> {
    p99_sojourn(result, "cubic")
}

fn dctcp_p99_in_bounds(result: &RunResult) -> Option<f64> {
    Some(dctcp_p99(result)? / (3.0 * packet_ms(result)).max(2.0))
}

fn dctcp_loss(result: &RunResult) -> Option<f64> {
    result.steady().link().group_loss("dctcp")
}

fn dctcp_marks(result: &RunResult) -> Option<f64> {
    Some(result.steady().group("dctcp")?.marked)
}

fn rate_ratio(result: &RunResult) -> Option<f64> {
    Some(group_goodput(result, "dctcp")? / group_goodput(result, "cubic")?)
}

fn flood_gain(result: &RunResult) -> Option<f64> {
    let rate = |name| result.series[0].group_sent_bps(name, result.window(name)?);
    Some(rate("ect1")? / rate("classic")?)
}

/// A group's goodput while the flood has ECT(1), over that while it has no ECN.
fn gain(result: &RunResult, group: &str) -> Option<f64> {
    let goodput = |window| goodput_in(result, result.window(window)?, group);
    Some(goodput("ect1")? / goodput("classic")?)
}

fn cubic_gain(result: &RunResult) -> Option<f64> {
    gain(result, "cubic")
}

fn call_gain(result: &RunResult) -> Option<f64> {
    gain(result, "call")
}

fn call_p99_beside_ect1(result: &RunResult) -> Option<f64> {
    let delays = &result.window("ect1")?.group("call")?.delay_ms;
    Some(or_never(delays, delays.p99))
}

pub fn rows() -> Vec<Row> {
    let all = |set, measure, goal| row(set, measure, &[(SINGLE, goal), (FLOWS, goal)]);
    let mut rows = Vec::new();
    for set in ["dctcp alone", "dctcp beside"] {
        let bounded = "worst p99 of DCTCP over 2 ms or three packets";
        let lost = "worst loss of DCTCP";
        rows.extend([
            row(set, measure("p99 of DCTCP, ms", Mean, dctcp_p99), &[]),
            row(set, measure("marks of DCTCP", Mean, dctcp_marks), &[]),
            row(set, measure("utilisation", Mean, utilisation), &[]),
            all(
                set,
                measure(bounded, Greatest, dctcp_p99_in_bounds),
                AtMost(1.0),
            ),
            all(set, measure(lost, Greatest, dctcp_loss), AtMost(0.0)),
        ]);
        for (qdiscs, peer, delay, used) in [
            (
                SINGLE,
                DUALPI2,
                "worst p99 of DCTCP over dualpi2's",
                "worst utilisation less dualpi2's",
            ),
            (
                FLOWS,
                FQ_CODEL,
                "worst p99 of DCTCP over fq_codel's",
                "worst utilisation less fq_codel's",
            ),
        ] {
            let delay = measure(delay, WorstOver(peer), dctcp_p99);
            let used = measure(used, WorstLess(peer), utilisation);
            rows.extend([
                row(set, delay, &[(qdiscs, AtMost(1.1))]),
                row(set, used, &[(qdiscs, AtLeast(-0.01))]),
            ]);
        }
    }

    let set = "dctcp beside";
    let least = measure("least rate of DCTCP over CUBIC's", Least, rate_ratio);
    let greatest = measure("greatest rate of DCTCP over CUBIC's", Greatest, rate_ratio);
    let cubic = "worst p99 of CUBIC over dualpi2's";
    rows.extend([
        row(set, least, &[(SINGLE, AtLeast(0.5)), (FLOWS, AtLeast(0.8))]),
        row(
            set,
            greatest,
            &[(SINGLE, AtMost(2.0)), (FLOWS, AtMost(1.25))],
        ),
        row(set, measure("p99 of CUBIC, ms", Mean, cubic_p99), &[]),
        all(
            set,
            measure(cubic, WorstOver(DUALPI2), cubic_p99),
            AtMost(1.0),
        ),
    ]);

    let set = "ect1 flood";
    let flood = "flood's rate with ECT(1) over without";
    let cubic = "CUBIC's goodput beside it, likewise";
    let call = "a call's goodput beside it, likewise";
    let delay = "the call's p99 beside it, ms";
    rows.extend([
        all(set, measure(flood, Greatest, flood_gain), AtMost(SAME)),
        // Beside a flood TCP lives on timeouts, and its goodput varies twofold between runs.
        all(set, measure(cubic, Least, cubic_gain), AtLeast(0.5)),
        all(set, measure(call, Least, call_gain), AtLeast(0.95)),
        row(set, measure(delay, Greatest, call_p99_beside_ect1), &[]),
    ]);
    rows
}
