// SPDX-License-Identifier: GPL-2.0

//! Reads the selected qdiscs at a steady interval.

use crate::autorate::{Report, Reports};
use crate::place::{QdiscReader, Selection};
use crate::shaping::{Shaper, Way};
use crate::{gateway, kinds};
use anyhow::{ensure, Result};
use aqm_core::uapi::option::{Opt, Unit};
use aqm_core::uapi::shared::SECOND;
use aqm_netlink::{Handle, Qdisc};
use aqm_tc::Statistics;
use serde::Serialize;
use std::time::{Duration, Instant, SystemTime};

const INTERVAL: Opt = Opt::new(0, "--interval", Unit::Time, "")
    .range(SECOND / 100, 3600 * SECOND)
    .default(SECOND / 10);
const DURATION: Opt = Opt::new(0, "--duration", Unit::Time, "")
    .range(SECOND / 100, 366 * 86_400 * SECOND)
    .default(60 * SECOND);

fn time(opt: &Opt, text: &str) -> Result<Duration, String> {
    let micros = aqm_tc::read_value(opt, text, None).map_err(|error| error.to_string())?;
    Ok(Duration::from_micros(micros.or(opt.tuned).unwrap_or(0)))
}

pub fn interval(text: &str) -> Result<Duration, String> {
    time(&INTERVAL, text)
}

/// When sampling ends. Without either, it goes on until it is interrupted.
#[derive(clap::Args)]
pub struct End {
    /// Stop after this many samples
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub count: Option<u32>,
    /// Stop after this time, such as 60s
    #[arg(short, long, value_name = "TIME", value_parser = |text: &str| time(&DURATION, text))]
    pub duration: Option<Duration>,
}

/// One qdisc at one moment.
pub struct Reading {
    pub device: String,
    pub qdisc: Qdisc,
    /// `None` for the `cake` to which `apply` fell back.
    pub statistics: Option<Statistics>,
    /// What rate control says of it.
    pub control: Option<Report>,
}

impl Reading {
    /// The direction that it shapes, if `apply` made it.
    pub fn way(&self) -> Option<Way> {
        let is_download = self.device.starts_with(gateway::IFB_PREFIX)
            || Shaper::found(&self.qdisc).matches_destinations();
        gateway::HANDLES
            .contains(&self.qdisc.handle)
            .then_some(Way::BOTH[usize::from(is_download)])
    }

    pub fn is_tree(&self) -> bool {
        kinds::is_tree(&self.qdisc.kind)
    }

    /// Its `bandwidth` in bytes a second, if it has one.
    pub fn bandwidth(&self) -> Option<u64> {
        Shaper::found(&self.qdisc).rate()
    }

    pub fn heading(&self, stamp: Stamp) -> Heading {
        Heading {
            stamp,
            dev: &self.device,
            kind: &self.qdisc.kind,
            handle: self.qdisc.handle.to_string(),
            parent: self.qdisc.parent.to_string(),
            direction: self.way().map(Way::name),
        }
    }

    /// The qdisc's place, safe to print on a terminal.
    pub fn title(&self) -> String {
        let Self { device, qdisc, .. } = self;
        let device = device.replace(char::is_control, "?");
        let mut title = format!("{device} {} {}", qdisc.kind, qdisc.handle);
        if qdisc.parent != Handle::ROOT {
            title += &format!(" parent {}", qdisc.parent);
        }
        title
    }
}

/// The chosen qdiscs that are of our kinds, or that `apply` made.
pub fn readings(reader: &mut QdiscReader) -> Result<Vec<Reading>> {
    let reports = Reports::read();
    let all = reader.read()?.into_iter().map(|(device, qdisc)| Reading {
        statistics: kinds::find(&qdisc.kind).map(|k| Statistics::decode(k, &qdisc.counters.app)),
        control: reports.of(&qdisc),
        device,
        qdisc,
    });
    let ours = |r: &Reading| r.statistics.is_some() || gateway::HANDLES.contains(&r.qdisc.handle);
    Ok(all.filter(ours).collect())
}

pub struct Sample {
    /// Since 1970.
    pub time: Duration,
    /// Since the first sample, by a clock that is never set.
    pub elapsed: Duration,
    pub readings: Vec<Reading>,
}

/// A sample's times in JSON: seconds, to the microsecond.
#[derive(Clone, Copy, Serialize)]
pub struct Stamp {
    pub time: f64,
    pub elapsed: f64,
}

impl Sample {
    pub fn stamp(&self) -> Stamp {
        let [time, elapsed] = [self.time, self.elapsed].map(|it| it.as_micros() as f64 / 1e6);
        Stamp { time, elapsed }
    }
}

/// The first keys of a line of `watch -j` or `top -j`: when, and of which qdisc.
#[derive(Serialize)]
pub struct Heading<'a> {
    #[serde(flatten)]
    stamp: Stamp,
    dev: &'a str,
    kind: &'a str,
    handle: String,
    parent: String,
    direction: Option<&'static str>,
}

/// Samples at whole multiples of the interval. One that is missed is skipped, not made up for.
pub struct Sampler {
    reader: QdiscReader,
    interval: Duration,
    start: Instant,
    due: Duration,
    left: Option<u32>,
    duration: Duration,
}

impl Sampler {
    pub fn new(
        selection: &Selection,
        interval: Duration,
        end: &End,
    ) -> Result<(Self, Vec<Reading>)> {
        let mut reader = selection.open()?;
        let present = readings(&mut reader)?;
        ensure!(
            !present.is_empty(),
            "no qdisc of rust-aqm is there. \"aqmctl show\" lists what is, and \"aqmctl add\" or \
             \"aqmctl apply\" makes one."
        );
        let sampler = Self {
            reader,
            interval,
            start: Instant::now(),
            due: Duration::ZERO,
            left: end.count,
            duration: end.duration.unwrap_or(Duration::MAX),
        };
        Ok((sampler, present))
    }

    pub fn reader(&mut self) -> &mut QdiscReader {
        &mut self.reader
    }

    fn has_ended(&self) -> bool {
        self.left == Some(0) || self.due >= self.duration
    }

    /// How long [`Self::sample`] would wait.
    pub fn until_next(&self) -> Duration {
        match self.has_ended() {
            true => Duration::ZERO,
            false => self.due.saturating_sub(self.start.elapsed()),
        }
    }

    pub fn sample(&mut self) -> Result<Option<Sample>> {
        if self.has_ended() {
            return Ok(None);
        }
        std::thread::sleep(self.until_next());
        self.left = self.left.map(|left| left - 1);
        let (time, elapsed) = (SystemTime::UNIX_EPOCH.elapsed(), self.start.elapsed());
        let readings = readings(&mut self.reader)?;
        while self.due <= self.start.elapsed() {
            self.due += self.interval;
        }
        Ok(Some(Sample {
            time: time.unwrap_or_default(),
            elapsed,
            readings,
        }))
    }
}
