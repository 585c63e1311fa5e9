// SPDX-License-Identifier: GPL-2.0

//! The tables and plots that every scenario gets.

use super::{escape, Chart, Report, Table};
use crate::{mean, Distribution, GroupSummary, Results, RunResult};
use std::collections::BTreeSet;

/// With more variants than this, each one's plots are folded away.
const UNFOLDED: usize = 6;

/// The mean over the seeds of a figure that a run may lack.
fn cell(
    seeds: &[&RunResult],
    decimals: usize,
    figure: impl Fn(&RunResult) -> Option<f64>,
) -> String {
    let value = mean(seeds.iter().filter_map(|result| figure(result)));
    value.map_or_else(String::new, |value| format!("{value:.decimals$}"))
}

fn sampled(distribution: &Distribution) -> Option<&Distribution> {
    (distribution.count > 0).then_some(distribution)
}

/// A name, unless it is the only one.
fn among(name: &str, count: usize) -> String {
    if count > 1 {
        name.into()
    } else {
        String::new()
    }
}

impl Results {
    /// The seeds of each variant and qdisc; none is empty.
    fn seed_sets(&self) -> Vec<Vec<&RunResult>> {
        let alike = |a: &RunResult, b: &RunResult| {
            a.run.variant == b.run.variant && a.run.qdisc == b.run.qdisc
        };
        self.runs.chunk_by(alike).map(Vec::from_iter).collect()
    }

    /// Each link in each window, as means over the seeds.
    pub fn link_table(&self) -> Table {
        let mut table = Table::new([
            "variant",
            "qdisc",
            "window",
            "link",
            "sojourn, ms",
            "p99, ms",
            "p99 by seed",
            "backlog, ms",
            "backlog p99",
            "queue, packets",
            "utilisation",
            "loss, %",
            "goodput, Mbit/s",
            "Jain",
        ]);
        for seeds in self.seed_sets() {
            let RunResult { run, windows, .. } = seeds[0];
            for (w, window) in windows.iter().enumerate() {
                for (l, link) in window.links.iter().enumerate() {
                    let of = |decimals, figure: fn(&crate::LinkSummary) -> f64| {
                        cell(&seeds, decimals, |r| {
                            r.windows.get(w)?.links.get(l).map(figure)
                        })
                    };
                    let sojourns =
                        |r: &RunResult| r.windows.get(w)?.links.get(l)?.sojourn_ms().cloned();
                    let p99 = Distribution::of(seeds.iter().filter_map(|r| Some(sojourns(r)?.p99)));
                    table.row([
                        run.variant.clone(),
                        run.qdisc.name.clone(),
                        among(&window.name, windows.len()),
                        among(&link.name, window.links.len()),
                        cell(&seeds, 1, |r| Some(sojourns(r)?.mean)),
                        cell(&seeds, 1, |r| Some(sojourns(r)?.p99)),
                        among(&format!("{:.1} to {:.1}", p99.min, p99.max), p99.count),
                        of(1, |link| link.delay_ms.mean),
                        of(1, |link| link.delay_ms.p99),
                        format!(
                            "{} ± {}",
                            of(1, |link| link.packets.mean),
                            of(1, |link| link.packets.deviation)
                        ),
                        of(3, |link| link.utilisation),
                        of(2, |link| link.loss * 100.0),
                        cell(&seeds, 2, |r| Some(r.windows.get(w)?.goodput_bps() / 1e6)),
                        cell(&seeds, 3, |r| r.windows.get(w)?.jain),
                    ]);
                }
            }
        }
        table.without_empty_columns()
    }

    /// Each group in each window, as means over the seeds; empty if all traffic is one bulk group.
    pub fn group_table(&self) -> Table {
        let mut table = Table::new([
            "variant",
            "qdisc",
            "window",
            "traffic",
            "goodput, Mbit/s",
            "loss, %",
            "marked, %",
            "sojourn, ms",
            "sojourn p99",
            "delay, ms",
            "p98, ms",
            "completion, ms",
            "median",
            "p99",
            "unfinished",
        ]);
        for seeds in self.seed_sets() {
            let RunResult { run, windows, .. } = seeds[0];
            if matches!(&run.setup.traffic[..], [only] if only.kind == crate::Kind::Bulk) {
                continue;
            }
            for (w, window) in windows.iter().enumerate() {
                for (g, group) in window.groups.iter().enumerate() {
                    let of = |decimals, figure: fn(&GroupSummary) -> Option<f64>| {
                        cell(&seeds, decimals, |r| {
                            figure(r.windows.get(w)?.groups.get(g)?)
                        })
                    };
                    // On the link where the group waits longest.
                    let sojourn = |figure: fn(&Distribution) -> f64| {
                        cell(&seeds, 2, |r| {
                            let links = r.windows.get(w)?.links.iter();
                            let sojourns = links.filter_map(|l| l.group_sojourn_ms(&group.name));
                            sojourns.map(figure).reduce(f64::max)
                        })
                    };
                    table.row([
                        run.variant.clone(),
                        run.qdisc.name.clone(),
                        among(&window.name, windows.len()),
                        group.name.clone(),
                        of(3, |group| Some(group.goodput_bps / 1e6)),
                        of(2, |group| (group.sent > 0).then_some(group.loss * 100.0)),
                        of(2, |group| {
                            (group.marked > 0.0).then_some(group.marked * 100.0)
                        }),
                        sojourn(|sojourns| sojourns.mean),
                        sojourn(|sojourns| sojourns.p99),
                        of(2, |group| Some(sampled(&group.delay_ms)?.mean)),
                        of(2, |group| Some(sampled(&group.delay_ms)?.p98)),
                        of(0, |group| Some(sampled(&group.completion_ms)?.mean)),
                        of(0, |group| Some(sampled(&group.completion_ms)?.p50)),
                        of(0, |group| Some(sampled(&group.completion_ms)?.p99)),
                        of(0, |group| {
                            (group.completion_ms.count + group.unfinished > 0)
                                .then_some(group.unfinished as f64)
                        }),
                    ]);
                }
            }
        }
        table.without_empty_columns()
    }

    /// Queueing delay over time on a variant's link, for each qdisc's first seed.
    pub fn delay_chart(&self, variant: &str, link: usize) -> Chart {
        let mut chart = Chart::new("Queueing delay", "time, s", "ms");
        for result in self.first_seeds(variant) {
            if let Some(series) = result.series.get(link) {
                chart.over_time(&result.run.qdisc.name, &series.time_s, &series.delay_ms);
            }
        }
        chart
    }

    fn first_seeds(&self, variant: &str) -> Vec<&RunResult> {
        let firsts = self.seed_sets().into_iter().map(|seeds| seeds[0]);
        firsts
            .filter(|result| result.run.variant == variant)
            .collect()
    }
}

impl Report {
    /// Adds a section with a scenario's tables and plots, unless it has no runs.
    pub fn scenario(&mut self, results: &Results) -> &mut Self {
        let Some(first) = results.runs.first() else {
            return self;
        };
        if self.title != escape(&results.title) {
            self.heading(&results.title);
        }
        let seeds = BTreeSet::from_iter(results.runs.iter().map(|result| result.run.seed));
        self.text(&results.description).text(&format!(
            "Linux {} in virtual time. Tables are means over seeds {:?}; plots over time show the first.",
            first.kernel,
            Vec::from_iter(seeds)
        ));
        self.table(&results.link_table())
            .table(&results.group_table());
        let variants = results.variants();
        for variant in &variants {
            let open = if variants.len() <= UNFOLDED {
                " open"
            } else {
                ""
            };
            let name = escape(if variant.is_empty() { "Plots" } else { variant });
            self.html(format!("<details{open}><summary>{name}</summary>\n"));
            let firsts = results.first_seeds(variant);
            for (index, link) in firsts[0].series.iter().enumerate() {
                if firsts[0].series.len() > 1 {
                    self.html(format!("<h4>{}</h4>\n", escape(&link.name)));
                }
                self.link_plots(results, variant, index);
            }
            self.html("</details>\n".into());
        }
        self
    }

    fn link_plots(&mut self, results: &Results, variant: &str, link: usize) {
        let mut queue = Chart::new("Queue", "time, s", "packets");
        let mut probability = Chart::new("Drop or mark probability", "time, s", "probability");
        let mut distribution = Chart::new(
            "Delay distribution",
            "queueing delay, ms",
            "share of the time",
        );
        let mut tradeoff = Chart::new(
            "Goodput against delay",
            "mean queueing delay, ms",
            "goodput, Mbit/s",
        );
        let mut any_probability = false;
        for result in results.first_seeds(variant) {
            let name = &result.run.qdisc.name;
            let (Some(series), Some(summary)) =
                (result.series.get(link), result.steady().links.get(link))
            else {
                continue;
            };
            queue.over_time(name, &series.time_s, &series.packets);
            // Every qdisc is added to every plot, so that it keeps its colour.
            let values = series.stats.get("prob").map_or(&[][..], Vec::as_slice);
            any_probability |= !values.is_empty();
            probability.over_time(name, &series.time_s, values);
            let percentiles = summary.delay_percentiles_ms.iter().zip(0..);
            distribution.line(
                name,
                percentiles.map(|(&delay, percent)| (delay.into(), f64::from(percent) / 100.0)),
            );
            let steady = results
                .select(variant, name)
                .into_iter()
                .map(RunResult::steady);
            tradeoff.points(
                name,
                steady.filter_map(|w| {
                    Some((w.links.get(link)?.delay_ms.mean, w.goodput_bps() / 1e6))
                }),
            );
        }
        self.chart(queue).chart(results.delay_chart(variant, link));
        if any_probability {
            self.chart(probability);
        }
        self.chart(distribution).chart(tradeoff);
    }
}
