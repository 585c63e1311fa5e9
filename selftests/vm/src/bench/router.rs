// SPDX-License-Identifier: GPL-2.0

//! The lab's network, for tests that act on the router while iperf3 runs.

use super::{device::Device, repeat, values::Dump};
use anyhow::Result;
use aqm_core::uapi::stat::Stat;
use aqm_lab::{Distribution, Iperf3, Network, NetworkBuilder, Time};
use aqm_netlink::Qdisc;
use std::time::Instant;

/// Not a round number, so that samples do not beat with a law's period.
const SAMPLES_A_SECOND: f64 = 47.0;

/// A sender, a router whose qdisc the test sets, and a receiver.
pub struct Router {
    iperf3: Option<Iperf3>,
    pub link: Device,
    pub network: Network,
}

impl Router {
    /// A network with a round trip of `rtt` seconds.
    pub fn new(builder: NetworkBuilder, rtt: f64) -> Result<Self> {
        let network = builder.bare_link().path(Time(rtt)).build()?;
        Ok(Self {
            iperf3: None,
            link: Device::open(network.router(), Network::DEVICE)?,
            network,
        })
    }

    /// Starts CUBIC flows, which last until the router is dropped.
    pub fn load(&mut self, flows: u32) -> Result<()> {
        let arguments = format!("--time 600 --parallel {flows} --congestion cubic");
        self.iperf3 = Some(Iperf3::start(&self.network, &arguments)?);
        // Reading iperf3 from the disk takes any amount of virtual time.
        for _ in 0..6000 {
            if self.link.subject()?.counters.sent_bytes > 20_000 {
                return Ok(());
            }
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        anyhow::bail!("iperf3 sent nothing")
    }

    /// Samples the qdisc `10:`.
    pub fn watch(&mut self, seconds: f64) -> Result<Trace> {
        let (start, mut samples) = (Instant::now(), Vec::new());
        repeat(SAMPLES_A_SECOND, seconds, |_| {
            samples.push((start.elapsed().as_secs_f64(), self.link.subject()?));
            Ok(())
        })?;
        Ok(Trace(samples))
    }
}

/// Samples of a qdisc, with their times in seconds.
pub struct Trace(Vec<(f64, Qdisc)>);

impl Trace {
    /// How much a counter grew.
    pub fn growth(&self, counter: impl Fn(&Qdisc) -> u64) -> f64 {
        (counter(&self.0[self.0.len() - 1].1) - counter(&self.0[0].1)) as f64
    }

    /// How much one of the qdisc's own counters grew.
    pub fn count(&self, stat: &Stat) -> f64 {
        self.growth(|level| level.stat(stat))
    }

    pub fn seconds(&self) -> f64 {
        self.0[self.0.len() - 1].0 - self.0[0].0
    }

    /// The share of a link of `rate` bit/s that was used.
    pub fn utilisation(&self, rate: f64) -> f64 {
        self.growth(|level| level.counters.sent_bytes) * 8.0 / self.seconds() / rate
    }

    pub fn spread(&self, gauge: impl Fn(&Qdisc) -> f64) -> Distribution {
        Distribution::of(self.0.iter().map(|(_, level)| gauge(level)))
    }

    /// The time in ms that a link of `rate` bit/s needs for the backlog, or in `redtail` for that
    /// of the drop-tail queue.
    pub fn delay_ms(&self, rate: f64) -> Distribution {
        self.spread(|level| {
            let bytes = match level.kind.as_str() {
                "redtail" => level.stat(&aqm_core::aqm::laws::redtail::TAIL_BACKLOG),
                _ => level.counters.backlog.into(),
            };
            bytes as f64 * 8e3 / rate
        })
    }
}
