// SPDX-License-Identifier: GPL-2.0

//! Samples a bottleneck's qdisc, and summarises the samples.

use crate::statistics::{percentiles, share};
use crate::{Distribution, Link, LinkSeries, LinkSummary, Namespace};
use anyhow::Result;
use aqm_bench::TcSocket;
use aqm_core::option::{decimal, Unit};
use aqm_core::{aqm::laws::KINDS, stat::Stat, uapi::shared};
use aqm_netlink::attribute::{self, field};
use aqm_netlink::Counters;
use std::collections::BTreeMap;

/// Linux's own qdiscs. Any other kind is built from this checkout.
const LINUX_KINDS: [&str; 19] = [
    "bfifo",
    "cake",
    "choke",
    "codel",
    "dualpi2",
    "fq",
    "fq_codel",
    "fq_pie",
    "gred",
    "hhf",
    "netem",
    "pfifo",
    "pfifo_fast",
    "pfifo_head_drop",
    "pie",
    "red",
    "sfb",
    "sfq",
    "tbf",
];

pub(crate) fn is_ours(kind: &str) -> bool {
    !LINUX_KINDS.contains(&kind)
}

/// The statistics that a kind declares. One from another module has at least the shared ones.
fn declared(kind: &str) -> Vec<&'static Stat> {
    match KINDS.iter().find(|known| known.name == kind) {
        Some(kind) => kind.stats().collect(),
        None if is_ours(kind) => shared::STATS.iter().collect(),
        None => Vec::new(),
    }
}

/// A statistic as `tc -j` shows it.
fn value(stat: &Stat, payload: &[u8]) -> f64 {
    let raw = u64::from_ne_bytes(field(payload, 0));
    match stat.unit {
        Unit::Decimal => raw as f64 / decimal(1, 0) as f64,
        Unit::Signed => raw as i64 as f64,
        _ => raw as f64,
    }
}

struct Sample {
    /// Seconds into the run, as scheduled: a window's edges are among these exactly.
    time: f64,
    qdisc: Counters,
    classes: Vec<Counters>,
}

/// One link's samples.
pub(crate) struct Monitor<'a> {
    link: &'a Link,
    /// The share of the time in which the link may send.
    duty_cycle: f64,
    kind: String,
    classes: u32,
    netlink: TcSocket,
    samples: Vec<Sample>,
}

impl<'a> Monitor<'a> {
    pub fn new(
        (router, device): (&Namespace, &str),
        link: &'a Link,
        duty_cycle: f64,
        kind: &str,
    ) -> Result<Self> {
        Ok(Monitor {
            link,
            duty_cycle,
            kind: kind.into(),
            classes: (KINDS.iter().find(|known| known.name == kind))
                .map_or(0, |kind| kind.classes.len() as u32),
            netlink: TcSocket::open(router, device)?,
            samples: Vec::new(),
        })
    }

    pub fn sample(&mut self, time: f64) -> Result<()> {
        self.samples.push(Sample {
            time,
            qdisc: self.netlink.counters()?,
            classes: (1..=self.classes)
                .map(|minor| self.netlink.class_counters(minor))
                .collect::<Result<_>>()?,
        });
        Ok(())
    }

    fn delay_ms(&self, sample: &Sample) -> f64 {
        f64::from(sample.qdisc.backlog) * 8e3 / (self.link.rate_at(sample.time) * self.duty_cycle)
    }

    /// The time that the queue last needed to drain, in seconds.
    pub fn last_delay(&self) -> f64 {
        self.samples
            .last()
            .map_or(0.0, |sample| self.delay_ms(sample) / 1e3)
    }

    /// Every statistic of the qdisc and of its classes, over `samples`.
    fn statistics<'s>(
        &self,
        samples: impl Iterator<Item = &'s Sample>,
    ) -> BTreeMap<String, Vec<f64>> {
        let mut columns = BTreeMap::<(usize, &str), Vec<f64>>::new();
        let mut put = |class, name, value| columns.entry((class, name)).or_default().push(value);
        let declared = declared(&self.kind);
        for sample in samples {
            if self.kind == "pie" {
                put(
                    0,
                    "prob",
                    u64::from_ne_bytes(field(&sample.qdisc.app, 0)) as f64 / u64::MAX as f64,
                );
            }
            for (number, payload) in attribute::iter(&sample.qdisc.app) {
                if let Some(stat) = declared.iter().find(|stat| stat.attr == number) {
                    put(0, stat.key, value(stat, payload));
                }
            }
            for (minor, class) in (1..).zip(&sample.classes) {
                put(minor, "qlen", class.qlen.into());
                put(minor, "backlog", class.backlog.into());
                put(minor, "packets", class.sent_packets as f64);
                put(minor, "bytes", class.sent_bytes as f64);
                put(minor, "drops", class.drops.into());
            }
        }
        let named = |((class, name), values): ((usize, &str), _)| match class {
            0 => (name.into(), values),
            _ => (format!("{class}.{name}"), values),
        };
        columns.into_iter().map(named).collect()
    }

    pub fn summary(&self, from: f64, to: f64) -> LinkSummary {
        let samples = self
            .samples
            .iter()
            .filter(|sample| (from..=to).contains(&sample.time));
        let (bits, sent, dropped) = (samples.clone().next().zip(samples.clone().next_back()))
            .map(|(first, last)| passed(first, last))
            .unwrap_or_default();
        let delays = samples.clone().map(|sample| self.delay_ms(sample));
        LinkSummary {
            name: self.link.name.clone(),
            delay_ms: Distribution::of(delays.clone()),
            delay_percentiles_ms: percentiles(delays),
            packets: Distribution::of(samples.clone().map(|sample| sample.qdisc.qlen.into())),
            utilisation: bits / (self.link.bits(from, to) * self.duty_cycle),
            loss: share(dropped, sent + dropped),
            sent,
            dropped,
            stats: (self.statistics(samples).into_iter())
                .map(|(name, values)| (name, Distribution::of(values)))
                .collect(),
        }
    }

    /// The first sample in each `step` seconds.
    pub fn series(&self, step: f64) -> LinkSeries {
        let mut kept = Vec::from_iter(&self.samples);
        kept.dedup_by(|next, last| {
            next.time == last.time || (next.time / step).floor() == (last.time / step).floor()
        });
        let mut series = LinkSeries {
            name: self.link.name.clone(),
            stats: (self.statistics(kept.iter().skip(1).copied()).into_iter())
                .map(|(name, values)| {
                    (name, values.into_iter().map(|value| value as f32).collect())
                })
                .collect(),
            ..LinkSeries::default()
        };
        for (before, sample) in kept.iter().zip(kept.iter().skip(1)) {
            let (bits, sent, dropped) = passed(before, sample);
            series.time_s.push(sample.time as f32);
            series.delay_ms.push(self.delay_ms(sample) as f32);
            series.packets.push(sample.qdisc.qlen as f32);
            series
                .sent_bps
                .push((bits / (sample.time - before.time)) as f32);
            series.loss.push(share(dropped, sent + dropped) as f32);
        }
        series
    }
}

/// Bits sent, packets sent and packets dropped between two samples.
fn passed(first: &Sample, last: &Sample) -> (f64, u64, u64) {
    let (first, last) = (&first.qdisc, &last.qdisc);
    (
        last.sent_bytes.saturating_sub(first.sent_bytes) as f64 * 8.0,
        last.sent_packets.saturating_sub(first.sent_packets),
        last.drops.wrapping_sub(first.drops).into(),
    )
}
