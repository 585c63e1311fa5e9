// SPDX-License-Identifier: GPL-2.0

//! What cases are built from: a [`Bench`] for single frames, and a [`Router`] for real TCP.

mod device;
pub mod frame;
mod router;
pub mod rtnetlink;
mod session;
pub mod subject;
mod wire;

pub use device::Device;
pub use frame::Frame;
pub use router::{Router, Trace};
pub use wire::{pace, Arrival, Sink, Source};

use anyhow::{ensure, Result};
use aqm_lab::Namespace;
use rtnetlink::HANDLE;
use session::Session;
use std::time::{Duration, Instant};
use std::{fmt::Debug, ops::RangeBounds, thread};

/// The priority that puts a packet in `redtail`'s RED queue. Other kinds ignore it.
pub const BULK: u32 = HANDLE | 2;

/// A veth pair in a namespace of its own. Frames go through the qdiscs of `near` to `far`.
pub struct Bench {
    pub near: Device,
    pub source: Source,
    pub sink: Sink,
    ip: Session,
}

impl Bench {
    /// A bench without a qdisc. `options` are those of `ip link add`, for `near`.
    pub fn bare(options: &str) -> Result<Self> {
        let (namespace, mut ip) = (Namespace::new()?, Session::new("ip"));
        let queues = if options.contains("numtxqueues") {
            ""
        } else {
            "numtxqueues 1"
        };
        let far = "far mtu 65535 numtxqueues 1 numrxqueues 1";
        let pair =
            format!("link add near {queues} numrxqueues 1 {options} type veth peer name {far}");
        for line in [&pair, "link set far up", "link set near arp off up"] {
            ip.run(&namespace, line)?;
        }
        Ok(Self {
            near: Device::open(&namespace, "near")?,
            source: Source::open(&namespace, "near")?,
            sink: Sink::open(&namespace, "far")?,
            ip,
        })
    }

    /// A bench with `words` as its root qdisc `10:`.
    pub fn new(words: &str) -> Result<Self> {
        let mut bench = Self::bare("")?;
        bench.near.root(words)?;
        Ok(bench)
    }

    /// Runs `ip`.
    pub fn ip(&mut self, line: &str) -> Result<()> {
        self.ip.run(&self.near.namespace, line).map(drop)
    }

    /// Waits for the queues to empty, and gives what has arrived.
    pub fn drain(&mut self) -> Result<Vec<Arrival>> {
        self.near.drain()?;
        self.sink.take()
    }

    /// The packets a second at which a burst of this frame leaves.
    pub fn pace_of(&mut self, frame: Frame, count: u32) -> Result<f64> {
        self.source.burst(frame, count)?;
        pace(self.drain()?.iter().map(|arrival| arrival.time))
    }

    /// Fails unless a lone packet gets through.
    pub fn carries_traffic(&mut self) -> Result<()> {
        self.drain()?;
        self.source.send(Frame::udp(100))?;
        ensure!(
            !self.collect(1, |_| 1)?.is_empty(),
            "a lone packet was lost"
        );
        Ok(())
    }

    /// Drains until the arrivals' `worth` adds up to `expected`, or no more come. The last can
    /// still be on their way on another CPU when the queues are empty.
    pub fn collect(
        &mut self,
        expected: usize,
        worth: impl Fn(&Arrival) -> usize,
    ) -> Result<Vec<Arrival>> {
        let mut arrivals = self.drain()?;
        for _ in 0..100 {
            if arrivals.iter().map(&worth).sum::<usize>() >= expected {
                break;
            }
            thread::sleep(Duration::from_millis(50));
            arrivals.extend(self.sink.take()?);
        }
        Ok(arrivals)
    }
}

/// Calls `step` with 0, 1, 2... this many times a second for `seconds`, without drifting.
pub fn repeat(hertz: f64, seconds: f64, mut step: impl FnMut(u32) -> Result<()>) -> Result<()> {
    let start = Instant::now();
    (0..(hertz * seconds).round() as u32).try_for_each(|index| {
        step(index)?;
        let next = Duration::from_secs_f64(f64::from(index + 1) / hertz);
        thread::sleep(next.saturating_sub(start.elapsed()));
        Ok(())
    })
}

/// Prints a measurement, and fails unless it is in `range`.
pub fn expect(what: &str, value: f64, range: impl RangeBounds<f64> + Debug) -> Result<()> {
    println!("{what}: {value:.4}");
    ensure!(
        range.contains(&value),
        "{what} is {value:.4}, outside {range:?}"
    );
    Ok(())
}

/// Fails unless `value` is within 1 % of `wanted`.
pub fn expect_close(what: &str, value: f64, wanted: f64) -> Result<()> {
    expect(
        &format!("{what}, over {wanted:.1}"),
        value / wanted,
        0.99..=1.01,
    )
}

/// The message with which `result` failed, which it must have.
pub fn refusal<T>(what: &str, result: Result<T>) -> Result<String> {
    match result {
        Ok(_) => anyhow::bail!("{what} was accepted"),
        Err(error) => Ok(format!("{error:#}")),
    }
}
