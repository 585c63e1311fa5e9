// SPDX-License-Identifier: GPL-2.0

//! A backlog that no law acts on, so that only the scheduler decides what leaves.

use super::{repeat, subject::Subject, wire::pace, Arrival, Bench, Frame, BULK};
use anyhow::{ensure, Context, Result};

/// The bytes of each frame that is given to [`Bench::shares`].
pub const LENGTH: usize = 1000;
/// The packets a second of such frames on a [`Bench::patient`].
pub const PACE: f64 = 500.0;
/// The first departures, in which a tier spends the credit that it has saved.
const SETTLING: usize = 40;
/// The departures after those, which are counted.
const WINDOW: usize = 120;
/// Enough for one flow to fill the window alone.
const BURST: u32 = 190;

/// How a backlog drained.
pub struct Shares {
    /// Each flow's part of the packets.
    pub of_flows: Vec<f64>,
    /// The packets a second of all together.
    pub pace: f64,
}

impl Shares {
    fn count(flows: &[Frame], arrivals: &[Arrival], skipped: usize) -> Result<Self> {
        let window = arrivals.get(skipped..skipped + WINDOW);
        let window = window.with_context(|| format!("only {} left", arrivals.len()))?;
        let count = |flow: &Frame| window.iter().filter(|it| it.port() == flow.port).count();
        Ok(Self {
            of_flows: Vec::from_iter(flows.iter().map(|it| count(it) as f64 / WINDOW as f64)),
            pace: pace(window.iter().map(|arrival| arrival.time))?,
        })
    }

    /// Fails unless the flows got the link in proportion to `weights`, within four packets.
    pub fn expect(&self, what: &str, weights: &[u32]) -> Result<()> {
        let total = f64::from(weights.iter().sum::<u32>());
        let mut pairs = self.of_flows.iter().zip(weights);
        let tolerance = 4.0 / WINDOW as f64;
        ensure!(
            pairs.all(|(share, &weight)| (share - f64::from(weight) / total).abs() <= tolerance),
            "{what}: the shares {:.3?} are not as {weights:?}",
            self.of_flows
        );
        Ok(())
    }
}

impl Bench {
    /// Makes `subject` with `words` the root of a 4 Mbit/s link, with a target that is never met,
    /// and without the burst allowance, whose packets get double turns.
    pub fn patient(&mut self, subject: &Subject, words: &str) -> Result<()> {
        let words = format!("{subject} bandwidth 4mbit target 10s max-burst 0 {words}");
        self.near.root(&words)?;
        // To a kind without classes of its own, that priority would name a tier.
        let has_classes = !subject.kind.classes.is_empty();
        self.source.set_priority(if has_classes { BULK } else { 0 })
    }

    /// Queues a burst of each flow in turn, and counts what leaves next. Each flow needs its own
    /// port, and its firewall mark is its source's number.
    pub fn shares(&mut self, flows: &[Frame]) -> Result<Shares> {
        for &flow in flows {
            self.source.set_mark(flow.source)?;
            self.source.burst(flow, BURST)?;
        }
        self.sink.take()?;
        Shares::count(flows, &self.drain()?, SETTLING)
    }

    /// The same for flows that keep sending, each at 0.4 of the link, counted after a second.
    pub fn steady_shares(&mut self, flows: &[Frame]) -> Result<Shares> {
        self.sink.take()?;
        repeat(0.4 * PACE, 1.4, |_| {
            flows.iter().try_for_each(|&flow| self.source.send(flow))
        })?;
        Shares::count(flows, &self.sink.take()?, PACE as usize)
    }
}
