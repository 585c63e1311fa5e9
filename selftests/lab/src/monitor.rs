// SPDX-License-Identifier: GPL-2.0

//! Samples a bottleneck's qdisc, and summarises the samples.

use crate::statistics::{percentiles, share};
use crate::{kinds, Distribution, Link, LinkSeries, LinkSummary, Namespace};
use anyhow::Result;
use aqm_bench::TcSocket;
use aqm_netlink::Counters;
use std::collections::BTreeMap;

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
    /// The samples that are points of the series.
    points: Vec<usize>,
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
            classes: kinds::find(kind).map_or(0, |kind| kind.classes.len() as u32),
            netlink: TcSocket::open(router, device)?,
            samples: Vec::new(),
            points: Vec::new(),
        })
    }

    pub fn sample(&mut self, time: f64, is_point: bool) -> Result<()> {
        self.points.extend(is_point.then_some(self.samples.len()));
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
        let bits = f64::from(sample.qdisc.backlog) * 8.0 / self.duty_cycle;
        self.link.time_to_send(sample.time, bits) * 1e3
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
        for sample in samples {
            kinds::statistics(&self.kind, &sample.qdisc, |name, value| put(0, name, value));
            for (minor, class) in (1..).zip(&sample.classes) {
                for stat in kinds::CLASS_STATS {
                    put(minor, stat.key, (stat.read)(class));
                }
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

    pub fn series(&self) -> LinkSeries {
        let kept = Vec::from_iter(self.points.iter().map(|&index| &self.samples[index]));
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
