// SPDX-License-Identifier: GPL-2.0

//! The figures and goals of `neighbours*.toml`, in which one host or flow is very busy or
//! misbehaves, and their table in real units.

use super::figures::{group_goodput, median_delay, or_never, p99_delay};
use super::goals::{row, Row};
use super::measure::{measure, Cells, Figure, Measure, Reduction};
use super::score::Goal::{self, AtLeast, AtMost};
use crate::{LinkSummary, Results, RunResult, Table};

/// Each cell has one of these, beside its peer.
const OURS: &[&str] = &["raqm-gateway", "raqm-flows", "raqm", "redtail"];
const CAKE: &str = "cake";

/// What a figure must be.
#[derive(Clone, Copy)]
enum Bound {
    /// At least this part of the peer's.
    PartOfPeer(f64),
    /// At most this much above the peer's.
    AbovePeer(f64),
    Fixed(Goal),
}

const PEERS_RATE: Bound = Bound::PartOfPeer(0.97);
const PEERS_LOSS: Bound = Bound::AbovePeer(0.1);
const PEERS_DELAY: Bound = Bound::AbovePeer(2.0);
/// For a busy host.
const ITS_SHARE: Bound = Bound::Fixed(AtLeast(0.9));
/// For a flow below 0.9 of its share.
const NO_LOSS: Bound = Bound::Fixed(AtMost(0.1));

/// A line of the table: a figure of one variant, named with its unit.
#[derive(Clone, Copy)]
struct Line(&'static str, Figure, Bound);

fn mbit(result: &RunResult, group: &str) -> Option<f64> {
    Some(group_goodput(result, group)? / 1e6)
}

fn total_mbit(result: &RunResult) -> Option<f64> {
    Some(result.steady().goodput_bps() / 1e6)
}

fn loss(result: &RunResult, group: &str) -> Option<f64> {
    Some(result.steady().group(group)?.loss * 100.0)
}

/// The group `single` is one of two busy hosts, which share what a `call` leaves of the link.
fn part_of_share(result: &RunResult, link: &str) -> Option<f64> {
    let (window, links) = (result.steady(), &result.run.setup.links);
    let index = links.iter().position(|known| known.name == link)?;
    let sent = |group| result.series[index].group_sent_bps(group, window);
    let share = (links[index].rate.0 - sent("call").unwrap_or(0.0)) / 2.0;
    Some(sent("single").unwrap_or(0.0) / share)
}

fn link<'a>(result: &'a RunResult, name: &str) -> Option<&'a LinkSummary> {
    result.steady().links.iter().find(|link| link.name == name)
}

/// The goodput of a crowd in timeouts says little: it leaps whenever a hole is filled.
fn uplink_used(result: &RunResult) -> Option<f64> {
    Some(link(result, "up")?.utilisation * 100.0)
}

fn cubic_p99(result: &RunResult) -> Option<f64> {
    let sojourns = link(result, "up")?.group_sojourn_ms("cubic");
    let sojourns = sojourns.cloned().unwrap_or_default();
    Some(or_never(&sojourns, sojourns.p99))
}

/// The part of the downloads' packets that crossed the modem only to be dropped.
fn dropped(result: &RunResult) -> Option<f64> {
    Some(link(result, "down")?.loss * 100.0)
}

const TOTAL: Line = Line("all goodput, Mbit/s", total_mbit, PEERS_RATE);
const SINGLE: Line = Line("the one flow, Mbit/s", |r| mbit(r, "single"), PEERS_RATE);
const CALL_LOSS: Line = Line("call's loss, %", |r| loss(r, "call"), NO_LOSS);
const CALL_P99: Line = Line("call's p99, ms", |r| p99_delay(r, "call"), PEERS_DELAY);
const CUBIC: Line = Line("CUBIC, Mbit/s", |r| mbit(r, "cubic"), PEERS_RATE);

const PORTS_UP: &[Line] = &[
    SINGLE,
    Line("that over its share", |r| part_of_share(r, "up"), ITS_SHARE),
    CALL_LOSS,
    CALL_P99,
];
const CROWD: &[Line] = &[
    Line("uplink used, %", uplink_used, PEERS_RATE),
    CALL_LOSS,
    CALL_P99,
];
const DOWNLOADS: &[Line] = &[TOTAL, SINGLE, Line("dropped, %", dropped, PEERS_LOSS)];
const ONSET: &[Line] = &[
    Line(
        "call's median, ms",
        |r| median_delay(r, "call"),
        PEERS_DELAY,
    ),
    CALL_LOSS,
];
const GAME: &[Line] = &[
    TOTAL,
    Line("game's loss, %", |r| loss(r, "game"), NO_LOSS),
    Line("game's p99, ms", |r| p99_delay(r, "game"), PEERS_DELAY),
];
const VIDEO: &[Line] = &[
    Line("video, Mbit/s", |r| mbit(r, "video"), PEERS_RATE),
    Line("video's loss, %", |r| loss(r, "video"), PEERS_LOSS),
    Line("video's p99, ms", |r| p99_delay(r, "video"), PEERS_DELAY),
];
const LOCAL_TUNNEL: &[Line] = &[Line(CALL_P99.0, CALL_P99.1, Bound::Fixed(AtMost(15.0)))];
const SCALABLE: &[Line] = &[CUBIC, Line("CUBIC's p99, ms", cubic_p99, PEERS_DELAY)];
/// In overload RFC 9332 drops from both queues alike, as `dualpi2` does.
const OVERLOAD: &[Line] = &[
    TOTAL,
    Line("Not-ECT, Mbit/s", |r| mbit(r, "classic"), PEERS_RATE),
];

/// Each variant, its peer and its lines.
const CASES: &[(&str, &str, &[Line])] = &[
    ("ports up", CAKE, PORTS_UP),
    ("ports down", CAKE, &[SINGLE, CALL_LOSS, CALL_P99]),
    ("1000 uploads", CAKE, CROWD),
    ("2000 uploads", CAKE, CROWD),
    ("125 downloads", CAKE, DOWNLOADS),
    ("500 downloads", CAKE, ONSET),
    ("game cubic", CAKE, GAME),
    ("game bbr", CAKE, GAME),
    ("game busy host", CAKE, GAME),
    ("adaptive tcp", CAKE, VIDEO),
    ("adaptive quic", CAKE, VIDEO),
    ("rival bbr", CAKE, &[TOTAL, CUBIC]),
    ("rival l4s", CAKE, SCALABLE),
    ("tunnel remote", CAKE, &[TOTAL, CALL_P99]),
    ("tunnel local", CAKE, LOCAL_TUNNEL),
    ("two floods", "dualpi2", OVERLOAD),
    ("shaper swings", CAKE, &[TOTAL]),
];

impl Line {
    fn goal(&self, peer: &'static str) -> (Measure, Goal) {
        let Line(name, figure, bound) = *self;
        let (reduction, goal) = match bound {
            Bound::PartOfPeer(part) => (Reduction::Over(peer), AtLeast(part)),
            Bound::AbovePeer(margin) => (Reduction::Less(peer), AtMost(margin)),
            Bound::Fixed(goal) => (Reduction::Mean, goal),
        };
        (measure(name, reduction, figure), goal)
    }

    /// The goal in the figure's own unit.
    fn limit(&self, peers: Option<f64>) -> Option<String> {
        match self.2 {
            Bound::PartOfPeer(part) => Some(format!("≥ {:.2}", part * peers?)),
            Bound::AbovePeer(margin) => Some(format!("≤ {:.2}", peers? + margin)),
            Bound::Fixed(AtLeast(least)) => Some(format!("≥ {least:.2}")),
            Bound::Fixed(AtMost(most)) => Some(format!("≤ {most:.2}")),
            Bound::Fixed(Goal::Report) => None,
        }
    }
}

pub fn has(set: &str) -> bool {
    CASES.iter().any(|&(variant, ..)| variant == set)
}

pub fn rows() -> Vec<Row> {
    let mut rows = Vec::new();
    for &(variant, peer, lines) in CASES {
        let goals = lines.iter().map(|line| line.goal(peer));
        rows.extend(goals.map(|(measure, goal)| row(variant, measure, &[(OURS, goal)])));
    }
    rows
}

/// Ours beside the peer, for each case that has runs of ours.
pub fn table(all: &[Results]) -> Table {
    let mut table = Table::new(["case", "figure", "ours", "peer", "goal", "verdict"]);
    for &(variant, peer, lines) in CASES {
        let mut pairs = (all.iter()).flat_map(|results| OURS.iter().map(move |&q| (results, q)));
        let Some((results, ours)) = pairs.find(|(r, q)| !r.select(variant, q).is_empty()) else {
            continue;
        };
        let cells = Cells {
            name: variant,
            variants: vec![variant],
            results,
        };
        for line in lines {
            let plain = measure(line.0, Reduction::Mean, line.1);
            let [own, peers] = [ours, peer].map(|q| plain.score(&cells, q, Goal::Report).value);
            let show = |value: Option<f64>| value.map_or_else(String::new, |v| format!("{v:.2}"));
            let (measure, goal) = line.goal(peer);
            table.row([
                variant.into(),
                line.0.into(),
                show(own),
                show(peers),
                line.limit(peers).unwrap_or_default(),
                measure.score(&cells, ours, goal).verdict(),
            ]);
        }
    }
    table
}
