// SPDX-License-Identifier: GPL-2.0

//! UDP flows and pings. Each datagram carries its number, by which its delay and loss are known.

use super::{Group, Label, Plan, Reactor, Source, Token};
use crate::network::ETHERNET_HEADER;
use crate::statistics::share;
use crate::{Distribution, GroupSummary, Kind};
use anyhow::Result;
use aqm_netlink::attribute::field;
use nix::sys::epoll::EpollFlags;
use socket2::{Domain, Protocol, Socket, Type};
use std::{io::Read, net::SocketAddr};

const SEND: u8 = 0;
const RECEIVE: u8 = 1;

const IP_HEADER: u32 = 20;
/// UDP's, which the kernel adds, or ICMP's, which the buffer holds.
const TRANSPORT_HEADER: u32 = 8;
const ICMP_ECHO: u8 = 8;
/// Where the number lies in the buffer: past an ICMP header.
const NUMBER: usize = TRANSPORT_HEADER as usize;

struct Flow {
    source: Source,
    socket: Socket,
    /// When its present period of sending ends.
    on_until: f64,
}

struct Datagram {
    sent: f64,
    path: usize,
    delay: Option<f64>,
}

pub(super) struct Datagrams<'a> {
    plan: Plan<'a>,
    interval: f64,
    payload_bytes: u32,
    buffer: Vec<u8>,
    flows: Vec<Flow>,
    inboxes: Vec<Socket>,
    datagrams: Vec<Datagram>,
}

impl<'a> Datagrams<'a> {
    pub fn new(plan: Plan<'a>, sources: Vec<Source>, reactor: &mut Reactor) -> Result<Self> {
        let (traffic, network) = (plan.traffic, plan.network);
        let ping = traffic.kind == Kind::Ping;
        let size = traffic
            .size
            .unwrap_or(if ping { 98 } else { plan.setup.packet_size });
        let paced = traffic.rate.map(|rate| f64::from(size) * 8.0 / rate.0);
        let interval = paced.or(traffic.interval.map(|time| time.0)).unwrap_or(0.1);
        let payload_bytes = size - ETHERNET_HEADER - IP_HEADER - TRANSPORT_HEADER;
        let mut buffer =
            vec![0; (payload_bytes + if ping { TRANSPORT_HEADER } else { 0 }) as usize];
        buffer[0] = ICMP_ECHO;

        let protocol = if ping {
            Protocol::ICMPV4
        } else {
            Protocol::UDP
        };
        let open = || {
            Ok(Socket::new(
                Domain::IPV4,
                Type::DGRAM.nonblocking(),
                Some(protocol),
            )?)
        };
        let address = |path: usize| {
            SocketAddr::from((plan.paths[path].receiver, traffic.port.unwrap_or(5004))).into()
        };
        let (mut flows, mut inboxes) = (Vec::new(), Vec::new());
        for path in (0..plan.paths.len()).filter(|_| !ping) {
            let inbox = network.receiver.enter(open)?;
            inbox.bind(&address(path))?;
            inboxes.push(inbox);
        }
        for (index, mut source) in sources.into_iter().enumerate() {
            let socket = network.sender.enter(open)?;
            socket.connect(&address(source.path))?;
            if ping {
                inboxes.push(socket.try_clone()?);
            }
            // Flows start out of phase, and on/off ones in either state by its share of the time.
            let mut first = source.start + interval * source.random.f64();
            let mut on_until = f64::INFINITY;
            if let Some((on, off)) = traffic.on.zip(traffic.off) {
                if source.random.f64() * (on.0 + off.0) < off.0 {
                    first += source.exponential(off.0);
                }
                on_until = first + source.exponential(on.0);
            }
            reactor.at(first, plan.token(SEND, index));
            flows.push(Flow {
                source,
                socket,
                on_until,
            });
        }
        for (index, inbox) in inboxes.iter().enumerate() {
            reactor.watch(inbox, EpollFlags::EPOLLIN, plan.token(RECEIVE, index))?;
        }
        Ok(Datagrams {
            plan,
            interval,
            payload_bytes,
            buffer,
            flows,
            inboxes,
            datagrams: Vec::new(),
        })
    }

    fn send(&mut self, time: f64, token: Token, reactor: &mut Reactor) -> Result<()> {
        let flow = &mut self.flows[token.index as usize];
        if time >= flow.source.stop {
            return Ok(());
        }
        let label = Label {
            group: self.plan.owner,
            number: self.datagrams.len() as u64,
        };
        let start = self.buffer.len() - self.payload_bytes as usize;
        label.fill(&mut self.buffer[start..]);
        self.datagrams.push(Datagram {
            sent: reactor.now(),
            path: flow.source.path,
            delay: None,
        });
        flow.socket.send(&self.buffer)?;

        let mut next = time + self.interval;
        if let Some((on, off)) = self.plan.traffic.on.zip(self.plan.traffic.off) {
            // The flow's clock stands still while it is off.
            while next > flow.on_until {
                let silence = flow.source.exponential(off.0);
                next += silence;
                flow.on_until += silence + flow.source.exponential(on.0);
            }
        }
        reactor.at(next, token);
        Ok(())
    }

    fn receive(&mut self, time: f64, inbox: usize) {
        let mut head = [0; NUMBER + Label::BYTES];
        if self.inboxes[inbox].read(&mut head).is_err() {
            return;
        }
        let label = Label::read(&head[self.buffer.len() - self.payload_bytes as usize..]);
        if let Some(datagram) = label.and_then(|l| self.datagrams.get_mut(l.number as usize)) {
            let echoed = self.plan.traffic.kind == Kind::Ping;
            let base = if echoed {
                self.plan.paths[datagram.path].rtt.0
            } else {
                0.0
            };
            datagram.delay = Some(time - datagram.sent - base);
        }
    }
}

impl Group for Datagrams<'_> {
    fn handle(&mut self, time: f64, token: Token, reactor: &mut Reactor) -> Result<()> {
        match token.action {
            SEND => self.send(time, token, reactor)?,
            _ => self.receive(time, token.index as usize),
        }
        Ok(())
    }

    fn summary(&self, from: f64, to: f64) -> GroupSummary {
        let sent = self
            .datagrams
            .iter()
            .filter(|datagram| (from..to).contains(&datagram.sent));
        let delay_ms = Distribution::of(
            sent.clone()
                .filter_map(|datagram| Some(datagram.delay? * 1e3)),
        );
        let (sent, arrived) = (sent.count() as u64, delay_ms.count as u64);
        GroupSummary {
            name: self.plan.traffic.name.clone(),
            goodput_bps: arrived as f64 * f64::from(self.payload_bytes) * 8.0 / (to - from),
            sent,
            loss: share(sent - arrived, sent),
            delay_ms,
            ..GroupSummary::default()
        }
    }
}
