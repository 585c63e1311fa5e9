// SPDX-License-Identifier: GPL-2.0

//! What cases are built from: a [`Bench`] for single frames, and a [`Router`] for real TCP.

mod ack;
mod assertions;
pub mod backlog;
pub mod classes;
mod device;
pub mod frame;
pub mod gateway;
pub mod home;
pub mod household;
pub mod modem;
pub mod modules;
pub mod pppoe;
mod router;
pub mod scenario;
pub mod subject;
pub mod tree;
mod usage;
pub mod values;
mod wire;

pub use ack::Ack;
pub use aqm_bench::repeat;
pub use assertions::{expect, expect_close, refusal};
pub use device::Device;
pub use frame::Frame;
pub use router::{Router, Trace};
pub use wire::{pace, Arrival, Sink, Source};

use anyhow::{ensure, Result};
use aqm_bench::{Batch, Namespace, HANDLE};
use aqm_netlink::Handle;
use std::{thread, time::Duration};

/// The priority that puts a packet in `redtail`'s RED queue. In other kinds it names the second tier.
pub const BULK: u32 = HANDLE.0 | 2;

/// The handle of a qdisc that replaces the one under test, `20:`.
pub const OTHER_HANDLE: Handle = Handle(0x20 << 16);

/// A veth pair in a namespace of its own. Frames go through the qdiscs of `near` to `far`.
pub struct Bench {
    pub near: Device,
    pub source: Source,
    pub sink: Sink,
    ip: Batch,
}

impl Bench {
    /// A bench without a qdisc. `options` are those of `ip link add`, for `near`.
    pub fn bare(options: &str) -> Result<Self> {
        let namespace = Namespace::new()?;
        let mut ip = Batch::new(&namespace, "ip")?;
        let queues = if options.contains("numtxqueues") {
            ""
        } else {
            "numtxqueues 1"
        };
        let far = "far mtu 65535 numtxqueues 1 numrxqueues 1";
        let pair =
            format!("link add near {queues} numrxqueues 1 {options} type veth peer name {far}");
        for line in [&pair, "link set far up", "link set near arp off up"] {
            ip.run(line)?;
        }
        Ok(Self {
            near: Device::open(&namespace, "near")?,
            source: Source::open(&namespace, "near")?,
            sink: Sink::open(&namespace, "far")?,
            ip,
        })
    }

    /// A bench with `words` as its root qdisc `10:`. A `<kind>_mq` gets four transmit queues.
    pub fn new(words: &str) -> Result<Self> {
        let mut bench = Self::bare(if words.contains("_mq") {
            "numtxqueues 4"
        } else {
            ""
        })?;
        bench.near.root(words)?;
        Ok(bench)
    }

    /// Runs `ip`.
    pub fn ip(&mut self, line: &str) -> Result<()> {
        self.ip.run(line).map(drop)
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

    /// Drains until the arrivals' `segments` add up to `expected`, or no more come. The last can
    /// still be on their way on another CPU when the queues are empty.
    pub fn collect(
        &mut self,
        expected: usize,
        segments: impl Fn(&Arrival) -> usize,
    ) -> Result<Vec<Arrival>> {
        let mut arrivals = self.drain()?;
        for _ in 0..100 {
            if arrivals.iter().map(&segments).sum::<usize>() >= expected {
                break;
            }
            thread::sleep(Duration::from_millis(50));
            arrivals.extend(self.sink.take()?);
        }
        Ok(arrivals)
    }
}
