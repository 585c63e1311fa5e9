// SPDX-License-Identifier: GPL-2.0

//! Traffic: every flow of a run, driven by one thread.

mod adaptive;
mod connection;
mod datagrams;
mod iperf3;
mod label;
mod quic;
mod reactor;
mod tcp;

pub(crate) use label::Label;
pub(crate) use reactor::{Reactor, Token};

use crate::scenario::TrafficOptions;
use crate::{GroupSummary, Kind, Namespace, Network, Path, Setup, Traffic};
use anyhow::Result;
use fastrand::Rng;
use socket2::{Domain, Protocol, Socket, Type};

/// A group of flows while it runs.
pub(crate) trait Group {
    /// Handles one of the events that the group asked for.
    fn handle(&mut self, time: f64, token: Token, reactor: &mut Reactor) -> Result<()>;

    /// Notes the counters at the start or end of a window.
    fn edge(&mut self, _time: f64) -> Result<()> {
        Ok(())
    }

    /// Ends the flows when the run ends.
    fn stop(&mut self) -> Result<()> {
        Ok(())
    }

    /// What happened between two edges.
    fn summary(&self, from: f64, to: f64) -> GroupSummary;
}

/// What a group is made from.
pub(crate) struct Plan<'a> {
    pub setup: &'a Setup,
    pub traffic: &'a Traffic,
    pub options: &'a TrafficOptions,
    pub network: &'a Network,
    /// One for each of the group's RTTs.
    pub paths: &'a [Path],
    /// The group's number, which its tokens carry.
    pub owner: u8,
}

/// One flow or session. Each has random numbers of its own, so that it asks the same of every
/// qdisc, whatever becomes of the others.
struct Source {
    random: Rng,
    path: usize,
    start: f64,
    stop: f64,
}

impl Source {
    fn exponential(&mut self, mean: f64) -> f64 {
        -mean * (1.0 - self.random.f64()).ln()
    }

    fn pareto(&mut self, mean: f64, shape: f64) -> f64 {
        mean * (shape - 1.0) / shape * (1.0 - self.random.f64()).powf(-1.0 / shape)
    }
}

impl<'a> Plan<'a> {
    /// Opens the group's sockets and sets its first events.
    pub fn start(self, random: &mut Rng, reactor: &mut Reactor) -> Result<Box<dyn Group + 'a>> {
        let sources = self.sources(&mut random.fork());
        Ok(match self.traffic.kind {
            Kind::Bulk if self.options.quic => {
                Box::new(quic::Downloads::new(self, sources, reactor)?)
            }
            Kind::Bulk | Kind::Short | Kind::Web => {
                Box::new(tcp::Transfers::new(self, sources, reactor)?)
            }
            Kind::Udp | Kind::Ping => Box::new(datagrams::Datagrams::new(self, sources, reactor)?),
            Kind::Iperf3 => Box::new(iperf3::Streams::new(self, &sources[0], reactor)?),
        })
    }

    fn sources(&self, random: &mut Rng) -> Vec<Source> {
        let (Traffic { start, stop, .. }, end) = (self.traffic, self.setup.duration.0);
        let source = |turn| {
            let mut random = random.fork();
            Source {
                path: turn % self.paths.len(),
                start: start
                    .as_ref()
                    .map_or(0.0, |start| start.draw(turn, &mut random)),
                stop: stop
                    .as_ref()
                    .map_or(end, |stop| stop.draw(turn, &mut random).min(end)),
                random,
            }
        };
        (0..self.traffic.flows as usize).map(source).collect()
    }

    /// A socket on `host` that does not block, and sends the group's DSCP and ECN codepoint.
    fn socket(&self, host: &Namespace, kind: Type, protocol: Protocol) -> Result<Socket> {
        let ipv6 = self.network.options().ipv6;
        let domain = if ipv6 { Domain::IPV6 } else { Domain::IPV4 };
        let socket = host.enter(|| Ok(Socket::new(domain, kind.nonblocking(), Some(protocol))?))?;
        // TCP ignores the ECN bits here, and sets its own.
        let TrafficOptions { dscp, ecn, .. } = self.options;
        match (dscp.unwrap_or(0) << 2) | ecn.map_or(0, |ecn| ecn as u32) {
            0 => {}
            class if ipv6 => socket.set_tclass_v6(class)?,
            class => socket.set_tos_v4(class)?,
        }
        Ok(socket)
    }

    fn token(&self, action: u8, index: usize) -> Token {
        Token::new(self.owner, action, index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Distribution;

    #[test]
    fn sizes_and_pauses_follow_their_distributions() {
        let mut source = Source {
            random: Rng::with_seed(1),
            path: 0,
            start: 0.0,
            stop: 0.0,
        };
        let pauses = Distribution::of((0..100_000).map(|_| source.exponential(2.0)));
        assert!((pauses.mean - 2.0).abs() < 0.03 && (pauses.deviation - 2.0).abs() < 0.05);
        // Shape 1.3 and mean 10 kB: the least is 2308 bytes, and the median 2^(1/1.3) times that.
        let sizes = Distribution::of((0..100_000).map(|_| source.pareto(10_000.0, 1.3)));
        assert!((sizes.min - 2308.0).abs() < 1.0 && (sizes.p50 - 3933.0).abs() < 50.0);
    }
}
