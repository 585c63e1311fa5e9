// SPDX-License-Identifier: GPL-2.0

//! A run's summaries as named numbers, from which the tables and the CSV files are made.

use crate::results::Key;
use crate::{jain, kinds, Distribution, GroupSummary, LinkSummary, Results, RunResult};
use aqm_core::uapi::shared::{ACK_DROPS, DROPPED, ECN_MARK, OVERLIMIT, OVER_CEILING, PROB};
use std::collections::BTreeMap;

/// What a number is about: a window, and in it a link, a group, both or neither.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Subject {
    pub window: usize,
    pub link: Option<usize>,
    pub group: Option<usize>,
}

impl Subject {
    /// The names of its window, link and group, or empty ones.
    pub fn names(self, result: &RunResult) -> [&str; 3] {
        let Some(window) = result.windows.get(self.window) else {
            return [""; 3];
        };
        let link = self.link.and_then(|link| window.links.get(link));
        let group = self.group.and_then(|group| window.groups.get(group));
        [
            &window.name,
            link.map_or("", |link| &link.name),
            group.map_or("", |group| &group.name),
        ]
    }
}

#[derive(Default)]
pub(crate) struct Metrics(pub BTreeMap<String, f64>);

impl Metrics {
    fn put(&mut self, name: &str, value: impl Into<Option<f64>>) {
        (self.0).extend(value.into().map(|value| (name.into(), value)));
    }

    fn put_times(&mut self, stem: &str, times: Option<&Distribution>) {
        if let Some(d) = times.filter(|times| times.count > 0) {
            let parts = [
                ("mean", d.mean),
                ("p50", d.p50),
                ("p90", d.p90),
                ("p99", d.p99),
                ("max", d.max),
            ];
            for (part, value) in parts {
                self.put(&format!("{stem}_{part}_ms"), value);
            }
        }
    }

    fn of_link(link: &LinkSummary, kind: &str) -> Self {
        let mut metrics = Self::default();
        metrics.put_times("sojourn", link.sojourn_ms());
        metrics.put_times("backlog", Some(&link.delay_ms));
        metrics.put("queue_mean_packets", link.packets.mean);
        metrics.put("queue_deviation_packets", link.packets.deviation);
        metrics.put("utilisation", link.utilisation);
        metrics.put("loss", link.loss);
        metrics.put(
            "marked",
            link.stats.get(&Key::Marked.of(None)).map(|d| d.mean),
        );
        metrics.put("sent_packets", link.sent as f64);
        metrics.put("dropped_packets", link.dropped as f64);

        let grown = |key: &str| link.stats.get(key).map(|counter| counter.max - counter.min);
        if let Some(limit) = grown(OVERLIMIT.key) {
            let (ceiling, acks) = (grown(OVER_CEILING.key), grown(ACK_DROPS.key));
            let guards = limit + ceiling.unwrap_or(0.0) + acks.unwrap_or(0.0);
            let all = grown(DROPPED.key).unwrap_or(link.dropped as f64);
            metrics.put("drops_by_law", (all - guards).max(0.0));
            metrics.put("drops_at_ceiling", ceiling);
            metrics.put("drops_at_limit", limit);
            metrics.put("drops_of_acks", acks);
            metrics.put("marks_by_law", grown(ECN_MARK.key));
        }
        let mut put_stat = |key: &str, is_counter| {
            let value = match is_counter {
                true => grown(key),
                false => link.stats.get(key).map(|gauge| gauge.mean),
            };
            metrics.put(&format!("stat_{key}"), value);
        };
        let Some(kind) = kinds::find(kind) else {
            put_stat(PROB.key, false);
            return metrics;
        };
        kind.stats()
            .for_each(|stat| put_stat(stat.key, stat.counter));
        for minor in 1..=kind.classes.len() {
            for stat in kinds::CLASS_STATS {
                put_stat(&format!("{minor}.{}", stat.key), stat.counter);
            }
        }
        metrics
    }

    fn of_crossing(link: &LinkSummary, group: &str) -> Self {
        let mut metrics = Self::default();
        metrics.put_times("sojourn", link.group_sojourn_ms(group));
        metrics.put("loss", link.group_loss(group));
        metrics.put("marked", link.group_marked(group));
        metrics
    }

    fn of_group(group: &GroupSummary) -> Self {
        let mut metrics = Self::default();
        metrics.put("goodput_bps", group.goodput_bps);
        metrics.put("jain", group.jain);
        if group.sent > 0 {
            metrics.put("loss", group.loss);
            metrics.put("marked", group.marked);
            metrics.put("retransmitted", group.retransmitted);
        }
        metrics.put_times("delay", Some(&group.delay_ms));
        metrics.put_times("completion", Some(&group.completion_ms));
        if group.completion_ms.count + group.unfinished > 0 {
            metrics.put("finished", group.completion_ms.count as f64);
            metrics.put("unfinished", group.unfinished as f64);
        }
        metrics
    }
}

pub(crate) fn observations(result: &RunResult) -> BTreeMap<Subject, Metrics> {
    let qdiscs = result.run.qdiscs().unwrap_or_default();
    let mut all = BTreeMap::new();
    for (window, summary) in result.windows.iter().enumerate() {
        let mut put = |link, group, metrics| {
            all.insert(
                Subject {
                    window,
                    link,
                    group,
                },
                metrics,
            )
        };
        let mut whole = Metrics::default();
        whole.put("goodput_bps", summary.goodput_bps());
        whole.put("jain", summary.jain);
        put(None, None, whole);
        for (l, link) in summary.links.iter().enumerate() {
            let kind = qdiscs.get(l).map_or("", |qdisc| qdisc.kind());
            let (mut metrics, groups) =
                (Metrics::of_link(link, kind), result.groups_on(summary, l));
            let flows = groups.flat_map(|group| &group.flow_goodput_bps);
            metrics.put("jain", jain(&Vec::from_iter(flows.copied())));
            metrics.put("goodput_bps", result.link_goodput_bps(summary, l));
            put(Some(l), None, metrics);
            for (g, group) in summary.groups.iter().enumerate() {
                put(Some(l), Some(g), Metrics::of_crossing(link, &group.name));
            }
        }
        for (g, group) in summary.groups.iter().enumerate() {
            put(None, Some(g), Metrics::of_group(group));
        }
    }
    all
}

/// One variant with one qdisc, over its seeds.
pub(crate) struct Cell<'a> {
    /// Never empty.
    pub seeds: &'a [RunResult],
    /// Each metric's values, from the seeds that have it.
    pub values: BTreeMap<Subject, BTreeMap<String, Vec<f64>>>,
}

impl Cell<'_> {
    pub fn first(&self) -> &RunResult {
        &self.seeds[0]
    }

    pub fn get(&self, subject: Subject, metric: &str) -> &[f64] {
        let values = self.values.get(&subject).and_then(|all| all.get(metric));
        values.map_or(&[], Vec::as_slice)
    }
}

impl Results {
    /// The seeds of each variant and qdisc; none is empty.
    pub(crate) fn seed_sets(&self) -> impl Iterator<Item = &[RunResult]> {
        (self.runs).chunk_by(|a, b| a.run.variant == b.run.variant && a.run.qdisc == b.run.qdisc)
    }

    pub(crate) fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        self.seed_sets().map(|seeds| {
            let mut values = BTreeMap::<_, BTreeMap<_, Vec<_>>>::new();
            for (subject, metrics) in seeds.iter().flat_map(observations) {
                let known = values.entry(subject).or_default();
                for (name, value) in metrics.0 {
                    known.entry(name).or_default().push(value);
                }
            }
            Cell { seeds, values }
        })
    }
}
