// SPDX-License-Identifier: GPL-2.0

//! Bulk flows, short flows and web sessions: downloads from servers on the sender.

use super::connection::{Connection, Counts, Payload};
use super::{Group, Plan, Reactor, Source, Token};
use crate::statistics::share;
use crate::{jain, Distribution, GroupSummary, Kind};
use anyhow::{Context, Result};
use nix::sys::epoll::EpollFlags;
use socket2::{Domain, Socket, Type};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

const BEGIN: u8 = 0;
const ACCEPT: u8 = 1;
const WRITE: u8 = 2;
const READ: u8 = 3;
const CLOSE: u8 = 4;
const PROBE: u8 = 5;

/// Seconds between samples of the RTT, each of one flow in turn.
const PROBE_INTERVAL: f64 = 0.1;

struct Transfer {
    connection: Connection,
    source: usize,
    path: usize,
    began: f64,
    completed: Option<f64>,
}

pub(super) struct Transfers<'a> {
    plan: Plan<'a>,
    port: u16,
    payload: Payload,
    sources: Vec<Source>,
    listeners: Vec<Socket>,
    transfers: Vec<Transfer>,
    open: BTreeSet<usize>,
    unaccepted: BTreeMap<Option<SocketAddr>, usize>,
    /// Every transfer's counts at each edge.
    edges: Vec<(f64, Vec<Counts>)>,
    /// Times and delays in ms.
    delays: Vec<(f64, f64)>,
    stopped: bool,
}

fn socket() -> Result<Socket> {
    Ok(Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?)
}

impl<'a> Transfers<'a> {
    pub fn new(plan: Plan<'a>, mut sources: Vec<Source>, reactor: &mut Reactor) -> Result<Self> {
        let traffic = plan.traffic;
        let port = traffic
            .port
            .unwrap_or(if traffic.kind == Kind::Web { 80 } else { 5001 });
        let congestion = plan.setup.congestion(traffic);
        let mut listeners = Vec::new();
        for (index, path) in plan.paths.iter().enumerate() {
            let listener = plan.network.sender.enter(socket)?;
            (listener.set_tcp_congestion(congestion.as_bytes()))
                .with_context(|| format!("the kernel has no congestion control `{congestion}`"))?;
            listener.set_tcp_nodelay(traffic.size.is_some() || traffic.kind == Kind::Web)?;
            listener.bind(&SocketAddr::from((path.sender, port)).into())?;
            listener.listen(4096)?;
            reactor.watch(&listener, EpollFlags::EPOLLIN, plan.token(ACCEPT, index))?;
            listeners.push(listener);
        }
        for (index, source) in sources.iter_mut().enumerate() {
            let pause = traffic
                .think
                .map(|think| think.0)
                .or(traffic.arrivals.map(f64::recip));
            let first = source.start + source.exponential(pause.unwrap_or(0.0));
            reactor.at(first, plan.token(BEGIN, index));
        }
        reactor.at(PROBE_INTERVAL, plan.token(PROBE, 0));
        Ok(Transfers {
            plan,
            port,
            payload: Payload::new()?,
            sources,
            listeners,
            transfers: Vec::new(),
            open: BTreeSet::new(),
            unaccepted: BTreeMap::new(),
            edges: Vec::new(),
            delays: Vec::new(),
            stopped: false,
        })
    }

    fn begin(&mut self, time: f64, from: usize, reactor: &mut Reactor) -> Result<()> {
        let (plan, source, index) = (&self.plan, &mut self.sources[from], self.transfers.len());
        let traffic = plan.traffic;
        if time >= source.stop {
            return Ok(());
        }
        let web = traffic.kind == Kind::Web;
        let size = traffic.size.or(web.then_some(10_000)).map(|mean| {
            let shape = traffic.shape.or(web.then_some(1.3));
            shape.map_or(mean.into(), |shape| {
                source.pareto(mean.into(), shape).ceil() as u64
            })
        });
        let mut path = source.path;
        if let Some(arrivals) = traffic.arrivals {
            path = source.random.usize(..plan.paths.len());
            reactor.at(
                time + source.exponential(arrivals.recip()),
                plan.token(BEGIN, from),
            );
        }
        if size.is_none() {
            let lasts = traffic
                .lasts
                .as_ref()
                .map(|lasts| lasts.draw(index, &mut source.random));
            reactor.at(
                lasts.map_or(source.stop, |lasts| time + lasts),
                plan.token(CLOSE, index),
            );
        }

        let client = plan.network.receiver.enter(socket)?;
        // DCTCP needs its own kind of receiver.
        client.set_tcp_congestion(plan.setup.congestion(traffic).as_bytes())?;
        match client.connect(&SocketAddr::from((plan.paths[path].sender, self.port)).into()) {
            Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => {}
            other => other.context("cannot open a flow")?,
        }
        reactor.watch(&client, EpollFlags::EPOLLIN, plan.token(READ, index))?;
        self.unaccepted
            .insert(client.local_addr()?.as_socket(), index);
        self.open.insert(index);
        self.transfers.push(Transfer {
            connection: Connection::new(client, size)?,
            source: from,
            path,
            began: time,
            completed: None,
        });
        Ok(())
    }

    fn accept(&mut self, path: usize, reactor: &Reactor) -> Result<()> {
        while let Ok((server, peer)) =
            self.listeners[path].accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)
        {
            if let Some(index) = self
                .unaccepted
                .remove(&peer.as_socket())
                .filter(|i| self.open.contains(i))
            {
                let flags = EpollFlags::EPOLLOUT | EpollFlags::EPOLLET;
                reactor.watch(&server, flags, self.plan.token(WRITE, index))?;
                self.transfers[index].connection.server = Some(server);
            }
        }
        Ok(())
    }

    fn close(&mut self, time: f64, index: usize, reactor: &mut Reactor) -> Result<()> {
        if !self.open.remove(&index) {
            return Ok(());
        }
        let transfer = &mut self.transfers[index];
        transfer.completed = transfer.connection.is_complete().then_some(time);
        if let Some(think) = self.plan.traffic.think {
            let pause = self.sources[transfer.source].exponential(think.0);
            reactor.at(time + pause, self.plan.token(BEGIN, transfer.source));
        }
        transfer.connection.close()
    }

    fn probe(&mut self, time: f64, from: usize, reactor: &mut Reactor) {
        let next = self
            .open
            .range(from..)
            .next()
            .or(self.open.first())
            .copied();
        if let Some(transfer) = next.map(|index| &self.transfers[index]) {
            let base = self.plan.paths[transfer.path].rtt.0;
            self.delays.extend(
                transfer
                    .connection
                    .rtt()
                    .map(|rtt| (time, (rtt - base) * 1e3)),
            );
        }
        reactor.at(
            time + PROBE_INTERVAL,
            self.plan.token(PROBE, next.map_or(0, |index| index + 1)),
        );
    }

    /// What a transfer had counted by an edge.
    fn counts(&self, edge: f64, index: usize) -> Counts {
        let counts = self.edges.iter().find(|(time, _)| *time == edge);
        counts
            .and_then(|(_, counts)| counts.get(index).copied())
            .unwrap_or_default()
    }
}

impl Group for Transfers<'_> {
    fn handle(&mut self, time: f64, token: Token, reactor: &mut Reactor) -> Result<()> {
        let index = token.index as usize;
        match token.action {
            ACCEPT => self.accept(index, reactor)?,
            _ if self.stopped => {}
            BEGIN => self.begin(time, index, reactor)?,
            WRITE => self.transfers[index].connection.write(&self.payload)?,
            READ if self.transfers[index].connection.read(&mut self.payload)? => {}
            READ | CLOSE => self.close(time, index, reactor)?,
            _ => self.probe(time, index, reactor),
        }
        Ok(())
    }

    fn edge(&mut self, time: f64) -> Result<()> {
        let counts = self
            .transfers
            .iter_mut()
            .map(|transfer| transfer.connection.counts());
        self.edges.push((time, counts.collect::<Result<_>>()?));
        Ok(())
    }

    fn stop(&mut self) -> Result<()> {
        self.stopped = true;
        (std::mem::take(&mut self.open).into_iter())
            .try_for_each(|index| self.transfers[index].connection.close())
    }

    fn summary(&self, from: f64, to: f64) -> GroupSummary {
        let grown = |index, count: fn(Counts) -> u64| {
            count(self.counts(to, index)).saturating_sub(count(self.counts(from, index)))
        };
        let total = |count| {
            (0..self.transfers.len())
                .map(|index| grown(index, count))
                .sum::<u64>()
        };
        let rate = |bytes| bytes as f64 * 8.0 / (to - from);
        let spanning = self.transfers.iter().enumerate().filter(|(_, transfer)| {
            let source = &self.sources[transfer.source];
            self.plan.traffic.kind == Kind::Bulk && source.start <= from && to <= source.stop
        });
        let flow_goodput_bps =
            Vec::from_iter(spanning.map(|(index, _)| rate(grown(index, |c| c.bytes))));
        let sized = (self.transfers.iter())
            .filter(|t| t.connection.size.is_some() && (from..to).contains(&t.began));
        let delays = self
            .delays
            .iter()
            .filter(|(time, _)| (from..to).contains(time));
        let sent = total(|c| c.sent);
        GroupSummary {
            name: self.plan.traffic.name.clone(),
            goodput_bps: rate(total(|c| c.bytes)),
            jain: jain(&flow_goodput_bps),
            flow_goodput_bps,
            sent,
            loss: share(sent.saturating_sub(total(|c| c.arrived)), sent),
            retransmitted: share(total(|c| c.retransmitted), sent),
            marked: share(total(|c| c.marked), sent),
            delay_ms: Distribution::of(delays.map(|&(_, delay)| delay)),
            completion_ms: Distribution::of(
                sized
                    .clone()
                    .filter_map(|t| Some((t.completed? - t.began) * 1e3)),
            ),
            unfinished: sized
                .filter(|transfer| transfer.completed.is_none())
                .count(),
        }
    }
}
