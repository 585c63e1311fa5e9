// SPDX-License-Identifier: GPL-2.0

//! The cost benchmark: which qdiscs are counted, in which states, and against what goals.

use super::memory::{code_kb, idle_kb};
use super::pktgen::{Pktgen, Reading, SLOW_LINK};
use super::score::{Goal, Score};
use crate::{Distribution, Qdisc, Table};
use anyhow::{ensure, Context, Result};
use aqm_report::write;
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::{fs, time::Duration};

const VERSION: u32 = 2;
const FAST_LINK: u64 = 20_000_000_000;
const USUAL_FLOWS: u32 = 16;
/// About 8 ms, which the laws act on.
const USUAL_BACKLOG: u64 = 50;
const SWEEP: [u32; 4] = [10, 100, 1000, 10_000];

/// Ours, its peer, and the greatest ratios allowed: with an empty queue, and with a backlog.
/// `bandwidth` gets the link's rate.
const PAIRS: [(&str, &str, [f64; 2]); 11] = [
    (ONE_QUEUE, "pie target 5ms", [1.0, 1.0]),
    ("rqaqm", "pie target 5ms", [1.05, 1.05]),
    ("api", "pie target 5ms", [1.05, 1.05]),
    ("nlred", "pie target 5ms", [1.05, 1.05]),
    (
        "raqm bandwidth flowblind besteffort",
        "cake bandwidth besteffort",
        [0.70, 0.70],
    ),
    (
        FLOW_QUEUEING,
        "cake bandwidth besteffort flows",
        [0.70, 0.80],
    ),
    (
        GATEWAY,
        "cake bandwidth nat diffserv3 dual-srchost",
        [0.75, 0.75],
    ),
    (
        "raqm_mq bandwidth besteffort flows, 4 queues",
        "raqm bandwidth besteffort flows, 4 queues",
        [1.1, 1.1],
    ),
    (
        "raqm_mq bandwidth besteffort flows, 4 queues",
        "cake_mq bandwidth besteffort flows, 4 queues",
        [0.85, 0.85],
    ),
    (
        "raqm_mq bandwidth gateway, 4 queues",
        "raqm bandwidth gateway, 4 queues",
        [1.1, 1.1],
    ),
    (
        "raqm_mq bandwidth gateway, 4 queues",
        "cake_mq bandwidth nat diffserv3 dual-srchost, 4 queues",
        [0.85, 0.85],
    ),
];
/// Follows a qdisc that is counted on a multiqueue device.
const FOUR_QUEUES: &str = ", 4 queues";
/// The goal for the memory of an idle instance of [`FLOW_QUEUEING`].
const MAX_IDLE_KB: f64 = 96.0;
const FLOW_QUEUEING: &str = "raqm bandwidth flows 1024 besteffort";
const ONE_QUEUE: &str = "raqm flowblind besteffort";
const MAX_GATEWAY_KB: f64 = 200.0;
const GATEWAY: &str = "raqm bandwidth gateway";
const MAX_CODE_KB: f64 = 240.0;
const MODULE: &str = "sch_aqm";
const OTHERS: [&str; 5] = [
    "pfifo",
    "codel",
    "fq_codel",
    "fq_pie target 5ms",
    "redtail bandwidth",
];
const SWEPT: [&str; 2] = [ONE_QUEUE, FLOW_QUEUEING];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum State {
    /// No backlog, and this many flows.
    Empty(u32),
    /// A backlog that the law holds.
    Backlog,
    /// A backlog of this many packets, held by the limit, with as many flows.
    Full(u32),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Case {
    qdisc: String,
    state: State,
    #[serde(flatten)]
    reading: Reading,
}

impl Case {
    /// In version 1, `raqm` had one queue and no tiers unless its words said otherwise.
    fn rename_from_version_1(&mut self) {
        self.qdisc = match self.qdisc.as_str() {
            "raqm" | "raqm bandwidth" => format!("{} flowblind besteffort", self.qdisc),
            "raqm bandwidth flows 1024" => FLOW_QUEUEING.into(),
            other => other.replace("bandwidth flows,", "bandwidth besteffort flows,"),
        };
    }
}

/// What the cost benchmark measured.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Costs {
    version: u32,
    pacing: f64,
    cases: Vec<Case>,
    /// Of an idle instance of [`FLOW_QUEUEING`].
    #[serde(default)]
    idle_kb: Option<f64>,
    /// The same of [`GATEWAY`].
    gateway_kb: Option<f64>,
    /// Of [`MODULE`].
    code_kb: Option<f64>,
}

/// The cost benchmark's command line.
#[derive(Clone, Debug, clap::Args)]
pub struct CostBench {
    /// Only qdiscs of these kinds
    #[arg(long, value_name = "KIND", value_delimiter = ',')]
    kind: Vec<String>,
    /// Only the pairs that have a goal, without the sweeps
    #[arg(long)]
    quick: bool,
    /// Where cost.json goes
    #[arg(long, value_name = "DIRECTORY", default_value = "build/bench")]
    output: PathBuf,
}

fn at_rate(qdisc: &str, rate: u64) -> String {
    qdisc.replace("bandwidth", &format!("bandwidth {rate}bit"))
}

fn measure(pktgen: &Pktgen, qdisc: &str, state: State) -> Result<Reading> {
    let at = |rate| at_rate(qdisc.trim_end_matches(FOUR_QUEUES), rate);
    let htb = (!Qdisc::new(qdisc).shapes()).then_some(SLOW_LINK);
    match state {
        State::Empty(flows) => {
            pktgen.install(None, &at(FAST_LINK))?;
            pktgen.unpaced(flows)
        }
        State::Backlog => {
            pktgen.install(htb, &at(SLOW_LINK))?;
            pktgen.paced(USUAL_FLOWS, USUAL_BACKLOG, Duration::from_millis(700))
        }
        State::Full(packets) => {
            pktgen.install(
                htb,
                &format!("{} target 10s limit {packets}", at(SLOW_LINK)),
            )?;
            pktgen.paced(packets, packets.into(), Duration::from_millis(100))
        }
    }
}

impl CostBench {
    fn plan(&self) -> Vec<(&'static str, State)> {
        let mut qdiscs = Vec::from_iter(PAIRS.iter().flat_map(|&(ours, peer, _)| [ours, peer]));
        qdiscs.extend(OTHERS.iter().filter(|_| !self.quick));
        qdiscs.sort_unstable();
        qdiscs.dedup();
        let mut plan = Vec::from_iter(
            qdiscs
                .iter()
                .flat_map(|&q| [(q, State::Empty(USUAL_FLOWS)), (q, State::Backlog)]),
        );
        for qdisc in SWEPT.into_iter().filter(|_| !self.quick) {
            plan.extend(SWEEP.map(|flows| (qdisc, State::Empty(flows))));
            plan.extend(SWEEP.map(|packets| (qdisc, State::Full(packets))));
        }
        plan.retain(|(qdisc, _)| {
            self.kind.is_empty()
                || self
                    .kind
                    .iter()
                    .any(|kind| kind == Qdisc::new(qdisc).kind())
        });
        plan.sort_by_key(|(qdisc, _)| qdisc.ends_with(FOUR_QUEUES));
        plan
    }

    /// Measures here, in a guest in virtual time, and prints the tables.
    pub fn run(&self) -> Result<()> {
        let plan = self.plan();
        ensure!(!plan.is_empty(), "--kind leaves nothing to measure");
        let pktgen = Pktgen::new()?;
        let mut costs = Costs {
            version: VERSION,
            pacing: pktgen.pacing,
            code_kb: Some(code_kb(MODULE)?),
            ..Costs::default()
        };
        let first_multiqueue = plan
            .iter()
            .position(|(qdisc, _)| qdisc.ends_with(FOUR_QUEUES));
        for (index, &(qdisc, state)) in plan.iter().enumerate() {
            if first_multiqueue == Some(index) {
                pktgen.set_queues(4)?;
            }
            let reading = measure(&pktgen, qdisc, state)?;
            eprintln!(
                "cost: {}/{} {qdisc}, {state:?}: {:.0}",
                index + 1,
                plan.len(),
                reading.instructions
            );
            costs.cases.push(Case {
                qdisc: qdisc.into(),
                state,
                reading,
            });
        }
        // Last, or freeing the instances would count as the cost of packets.
        if plan.iter().any(|&(qdisc, _)| qdisc == FLOW_QUEUEING) {
            let qdiscs = [FLOW_QUEUEING, GATEWAY].map(|qdisc| at_rate(qdisc, SLOW_LINK));
            [costs.idle_kb, costs.gateway_kb] = idle_kb(&qdiscs)?.map(Some);
        }
        write(
            &self.output.join("cost.json"),
            &serde_json::to_string_pretty(&costs)?,
        )?;
        for table in [
            costs.table(),
            costs.sweep_table(),
            Score::table(&costs.scores()),
        ] {
            if !table.is_empty() {
                println!("{table}");
            }
        }
        Ok(())
    }
}

impl Costs {
    /// Reads what `aqm-lab cost` left in `directory`, if anything.
    pub fn load(directory: &Path) -> Result<Self> {
        let path = directory.join("cost.json");
        if !path.exists() {
            return Ok(Self::default());
        }
        let mut costs: Self = serde_json::from_slice(&fs::read(&path)?)
            .with_context(|| format!("cannot read {}", path.display()))?;
        if costs.version == 1 {
            costs.cases.iter_mut().for_each(Case::rename_from_version_1);
            costs.version = VERSION;
        }
        ensure!(
            costs.version == VERSION,
            "{} is not of version {VERSION}",
            path.display()
        );
        Ok(costs)
    }

    fn reading(&self, qdisc: &str, state: State) -> Option<Reading> {
        let case = self
            .cases
            .iter()
            .find(|case| case.qdisc == qdisc && case.state == state);
        case.map(|case| case.reading)
    }

    fn instructions(&self, qdisc: &str, state: State) -> Option<f64> {
        self.reading(qdisc, state)
            .map(|reading| reading.instructions)
    }

    pub fn table(&self) -> Table {
        let mut table = Table::new([
            "instructions for a packet",
            "empty queue",
            "backlog",
            "packets queued",
            "dropped, %",
        ]);
        for Case { qdisc, reading, .. } in self
            .cases
            .iter()
            .filter(|case| case.state == State::Backlog)
        {
            let empty = self.instructions(qdisc, State::Empty(USUAL_FLOWS));
            table.row([
                qdisc.clone(),
                empty.map_or_else(String::new, |count| format!("{count:.0}")),
                format!("{:.0}", reading.instructions),
                format!("{:.0}", reading.queued),
                format!("{:.1}", reading.loss * 100.0),
            ]);
        }
        table
    }

    fn sweeps(&self) -> Vec<(&'static str, &'static str, Vec<Reading>)> {
        let axes = [
            ("flows", State::Empty as fn(u32) -> State),
            ("queued packets and flows", State::Full),
        ];
        let sweep = |qdisc, (axis, state): (_, fn(u32) -> State)| {
            let readings = SWEEP.iter().map(|&count| self.reading(qdisc, state(count)));
            Some((qdisc, axis, readings.collect::<Option<_>>()?))
        };
        SWEPT
            .iter()
            .flat_map(|qdisc| axes.map(|axis| sweep(qdisc, axis)))
            .flatten()
            .collect()
    }

    pub fn sweep_table(&self) -> Table {
        let counts = SWEEP.map(|count| count.to_string());
        let mut table = Table::new(
            ["instructions for a packet".into(), "as these grow".into()]
                .into_iter()
                .chain(counts),
        );
        for (qdisc, axis, readings) in self.sweeps() {
            let cells = readings
                .iter()
                .map(|r| format!("{:.0} ({:.0} queued)", r.instructions, r.queued));
            table.row([qdisc.into(), axis.into()].into_iter().chain(cells));
        }
        table
    }

    pub fn scores(&self) -> Vec<Score> {
        let mut scores = Vec::new();
        for (ours, peer, [empty, backlog]) in PAIRS {
            for (name, state, max) in [
                ("empty queue", State::Empty(USUAL_FLOWS), empty),
                ("backlog", State::Backlog, backlog),
            ] {
                let ratio = self
                    .instructions(ours, state)
                    .zip(self.instructions(peer, state))
                    .map(|(a, b)| a / b);
                scores.push(Score::single(
                    name,
                    format!("cost over `{peer}`'s"),
                    ours,
                    Goal::AtMost(max),
                    ratio,
                ));
            }
        }
        for (qdisc, axis, readings) in self.sweeps() {
            let cost = Distribution::of(readings.iter().map(|reading| reading.instructions));
            let set = format!("10 to 10,000 {axis}");
            scores.push(Score::single(
                &set,
                "greatest cost over least".into(),
                qdisc,
                Goal::AtMost(1.1),
                Some(cost.max / cost.min),
            ));
        }
        for (set, measure, of, max, kb) in [
            (
                "idle",
                "memory, KB",
                FLOW_QUEUEING,
                MAX_IDLE_KB,
                self.idle_kb,
            ),
            (
                "idle",
                "memory, KB",
                GATEWAY,
                MAX_GATEWAY_KB,
                self.gateway_kb,
            ),
            ("module", "code, KB", MODULE, MAX_CODE_KB, self.code_kb),
        ] {
            let goal = Goal::AtMost(max);
            scores.push(Score::single(set, measure.into(), of, goal, kb));
        }
        scores
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_qdiscs_of_version_1_are_known_by_their_words_of_today() {
        for (stored, now) in [
            ("raqm", ONE_QUEUE),
            ("raqm bandwidth", "raqm bandwidth flowblind besteffort"),
            ("raqm bandwidth flows 1024", FLOW_QUEUEING),
            (
                "raqm_mq bandwidth flows, 4 queues",
                "raqm_mq bandwidth besteffort flows, 4 queues",
            ),
            ("raqm bandwidth gateway", "raqm bandwidth gateway"),
        ] {
            let mut case = Case {
                qdisc: stored.into(),
                state: State::Backlog,
                reading: Reading {
                    instructions: 1.0,
                    queued: 0.0,
                    loss: 0.0,
                },
            };
            case.rename_from_version_1();
            assert_eq!(case.qdisc, now);
            assert!(PAIRS.iter().any(|pair| pair.0 == now), "{now} has no goal");
        }
    }
}
