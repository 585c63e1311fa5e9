// SPDX-License-Identifier: GPL-2.0

//! The plots of one link in one variant. Over time, each qdisc's first seed has a panel.

use super::Chart;
use crate::results::{tenth_key, Key};
use crate::{LinkSeries, Results, RunResult};

/// A rate is averaged down to this many points, or it would show single packets.
const RATE_POINTS: usize = 120;
/// With more groups than this, a panel shows only their sum.
const MAX_GROUPS: usize = 6;
/// The least sojourn time that a logarithmic axis shows.
const MIN_MS: f64 = 0.1;

/// A link's mean capacity since the point before, for each point of its series.
pub(super) fn capacity_bps(result: &RunResult, link: usize) -> Vec<f32> {
    let options = result.run.options().unwrap_or_default();
    let duty_cycle = options.links.get(link).map_or(1.0, |l| l.duty_cycle());
    let (Some(setup), Some(series)) = (result.run.setup.links.get(link), result.series.get(link))
    else {
        return Vec::new();
    };
    let ends = series.time_s.iter().map(|&time| f64::from(time));
    let spans = [0.0].into_iter().chain(ends.clone()).zip(ends);
    let rates = spans.map(|(from, to)| match to > from {
        true => setup.bits(from, to) / (to - from),
        false => setup.rate_at(to),
    });
    Vec::from_iter(rates.map(|rate| (rate * duty_cycle) as f32))
}

/// Seconds and Mbit/s, in at most [`RATE_POINTS`] steps.
fn averaged(time_s: &[f32], bps: &[f32]) -> Vec<(f64, f64)> {
    let length = time_s.len().div_ceil(RATE_POINTS).max(1);
    let mut since = 0.0;
    let chunks = time_s.chunks(length).zip(bps.chunks(length));
    Vec::from_iter(chunks.map(|(times, rates)| {
        let (start, mut bits) = (since, 0.0);
        for (&time, &rate) in times.iter().zip(rates) {
            bits += f64::from(rate) * (f64::from(time) - since);
            since = time.into();
        }
        ((start + since) / 2.0, bits / (since - start) / 1e6)
    }))
}

/// The groups that get a line each; none if the link's own line is to stand for them.
fn groups<'a>(result: &'a RunResult, series: &LinkSeries) -> Vec<&'a str> {
    let names = result.run.setup.traffic.iter().map(|g| g.name.as_str());
    let mut names = Vec::from_iter(names.filter(|name| !series.of(Key::Sent, name).is_empty()));
    if !(2..=MAX_GROUPS).contains(&names.len()) {
        names.clear();
    }
    names
}

fn sojourns(series: &LinkSeries, group: Option<&str>) -> Vec<(f64, f64)> {
    let points = series.time_s.iter().enumerate();
    Vec::from_iter(
        points.filter_map(|(n, &time)| Some((time.into(), series.sojourn_at(group, n)?.into()))),
    )
}

/// Sojourn times and the share of the packets that had no more; or, in results that lack those,
/// the backlog's delay and the share of the time.
fn distribution(result: &RunResult, link: usize) -> (bool, Vec<(f64, f64)>) {
    let Some(summary) = result.steady().links.get(link) else {
        return (false, Vec::new());
    };
    let mut points = Vec::new();
    for tenth in 0..10 {
        if let Some(d) = summary.stats.get(&tenth_key(tenth)).filter(|d| d.count > 0) {
            let known = [
                (d.min, 0.0),
                (d.p50, 0.5),
                (d.p90, 0.9),
                (d.p99, 0.99),
                (d.max, 1.0),
            ];
            points.extend(known.map(|(ms, part)| (ms, (tenth as f64 + part) / 10.0)));
        }
    }
    let of_packets = !points.is_empty();
    if !of_packets {
        let percentiles = summary.delay_percentiles_ms.iter().zip(0..);
        points.extend(percentiles.map(|(&ms, percent)| (ms.into(), f64::from(percent) / 100.0)));
    }
    let shown = points
        .into_iter()
        .map(|(ms, share)| (ms.max(MIN_MS), share));
    (of_packets, shown.collect())
}

impl Results {
    fn first_seeds(&self, variant: &str, link: usize) -> Vec<(&RunResult, &LinkSeries)> {
        let firsts = self.seed_sets().map(|seeds| &seeds[0]);
        let firsts = firsts.filter(|result| result.run.variant == variant);
        Vec::from_iter(firsts.filter_map(|result| Some((result, result.series.get(link)?))))
    }

    /// In packets if a qdisc aims at a length, as the papers' laws do, and otherwise in time.
    fn queue_chart(&self, variant: &str, link: usize) -> Chart {
        let firsts = self.first_seeds(variant, link);
        let in_packets = firsts.iter().any(|(result, series)| {
            let mut words = result.run.qdisc.words.split_whitespace();
            words.any(|word| word == "qref" || word == "paper")
                || !series.stats.contains_key(&Key::Sojourn.of(None))
        });
        let mut chart = match in_packets {
            true => Chart::new("Queue", "time, s", "packets"),
            false => Chart::new("Mean sojourn time", "time, s", "ms"),
        };
        for (result, series) in firsts {
            let name = &result.run.qdisc.name;
            if in_packets {
                chart.panel(name);
                chart.over_time("", &series.time_s, &series.packets);
                continue;
            }
            let lines = match &groups(result, series)[..] {
                [] => vec![("", sojourns(series, None))],
                names => Vec::from_iter(names.iter().map(|&g| (g, sojourns(series, Some(g))))),
            };
            // A peak in the warm-up would flatten all that is measured.
            let starts = result.windows.iter().map(|window| window.from_s);
            let start = starts.fold(f64::INFINITY, f64::min);
            let measured = lines
                .iter()
                .flat_map(|(_, line)| line)
                .filter(|(time, _)| *time >= start);
            chart.panel_up_to(
                name,
                1.5 * measured.map(|&(_, ms)| ms).fold(MIN_MS, f64::max),
            );
            lines
                .into_iter()
                .for_each(|(name, line)| chart.line(name, line));
        }
        chart
    }

    pub(super) fn link_charts(&self, variant: &str, link: usize) -> [Chart; 6] {
        let mut throughput = Chart::new("Throughput", "time, s", "Mbit/s");
        let mut loss = Chart::new("Loss", "time, s", "% of the packets");
        let mut probability = Chart::new("Drop or mark probability", "time, s", "probability");
        let firsts = self.first_seeds(variant, link);
        let of_packets = firsts
            .iter()
            .any(|(result, _)| distribution(result, link).0);
        let (delay, share) = match of_packets {
            true => ("sojourn time, ms", "share of the packets"),
            false => ("backlog, ms", "share of the time"),
        };
        let mut delays = Chart::new("Delay distribution", delay, share).log_x();
        let mean_delay = format!("mean {delay}");
        let mut tradeoff = Chart::new("Goodput against delay", &mean_delay, "goodput, Mbit/s");
        let mut means = Vec::new();
        for (result, series) in firsts {
            let (name, time_s) = (&result.run.qdisc.name, &series.time_s);
            throughput.panel(name);
            match &groups(result, series)[..] {
                [] => throughput.line("sent", averaged(time_s, &series.sent_bps)),
                names => names.iter().for_each(|name| {
                    throughput.line(name, averaged(time_s, series.of(Key::Sent, name)))
                }),
            }
            throughput.guide("capacity", averaged(time_s, &capacity_bps(result, link)));
            loss.panel(name);
            let percent = Vec::from_iter(series.loss.iter().map(|share| share * 100.0));
            loss.over_time("", time_s, &percent);
            if let Some(values) = series.stats.get("prob") {
                probability.panel(name);
                probability.over_time("", time_s, values);
            }
            delays.line(name, distribution(result, link).1);
            let points = self.select(variant, name).into_iter().filter_map(|seed| {
                let goodput = seed.link_goodput_bps(seed.steady(), link);
                let link = seed.steady().links.get(link)?;
                let delays = link.sojourn_ms().filter(|_| of_packets);
                Some((delays.unwrap_or(&link.delay_ms).mean, goodput / 1e6))
            });
            let points = Vec::from_iter(points);
            means.extend(points.iter().map(|point| point.0));
            tradeoff.points(name, points);
        }
        // One deep queue would squeeze the others into a corner.
        let means = crate::Distribution::of(means);
        if means.min > 0.0 && means.max > 10.0 * means.min {
            tradeoff = tradeoff.log_x();
        }
        [
            self.queue_chart(variant, link),
            throughput,
            loss,
            probability,
            delays,
            tradeoff,
        ]
    }
}
