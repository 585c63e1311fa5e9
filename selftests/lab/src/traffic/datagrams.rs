// SPDX-License-Identifier: GPL-2.0

//! UDP flows and pings. Each datagram carries its number, by which its delay and loss are known.

use super::adaptive::{Encoder, Feedback, REPORT_INTERVAL, SILENCE};
use super::{Group, Label, Plan, Reactor, Source, Token};
use crate::scenario::ETHERNET_HEADER;
use crate::statistics::share;
use crate::{Distribution, GroupSummary, Kind};
use anyhow::{Context, Result};
use nix::sys::epoll::EpollFlags;
use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::{RcvBufForce, UdpGsoSegment};
use socket2::{Protocol, Type};
use std::collections::btree_map::{BTreeMap, Entry};
use std::net::{SocketAddr, UdpSocket};
use std::{ops::Range, time::Duration};

const SEND: u8 = 0;
const RECEIVE: u8 = 1;

/// UDP's, which the kernel adds, or ICMP's, which the buffer holds.
const TRANSPORT_HEADER: usize = 8;
const ICMP_ECHO: u8 = 8;
const ICMPV6_ECHO: u8 = 128;
/// What `ping` sends, on the link.
const PING_BYTES: u32 = 98;
const PING_INTERVAL: f64 = 0.1;
/// RTP's.
const DEFAULT_PORT: u16 = 5004;
/// Holds the longest burst, so that only the link loses datagrams.
const INBOX_BYTES: usize = 64 << 20;
/// Three times the longest RTT.
const NAT_TIMEOUT: Duration = Duration::from_secs(30);

struct Flow {
    source: Source,
    socket: UdpSocket,
    /// When its present period of sending ends.
    on_until: f64,
    bursts_sent: u32,
    call: Option<Call>,
}

/// The sender of a flow that is `adaptive`.
struct Call {
    encoder: Encoder,
    /// The numbers of the datagrams that no report has covered, and the time of the last report.
    unreported: Vec<usize>,
    reported: f64,
}

impl Call {
    /// Takes a report, if one is due. It left the receiver at `time`, and `full_rate` is in
    /// datagrams a second.
    fn listen(&mut self, time: f64, datagrams: &[Datagram], full_rate: f64) {
        let elapsed = time - self.reported;
        let has_arrived = |&number: &usize| datagrams[number].arrived.is_some_and(|at| at <= time);
        if elapsed < REPORT_INTERVAL {
            return;
        }
        let covered = match self.unreported.iter().rposition(has_arrived) {
            Some(last) => last + 1,
            None => (self.unreported).partition_point(|&n| datagrams[n].sent < time - SILENCE),
        };
        if covered == 0 {
            return;
        }
        let arrived = self.unreported.drain(..covered).filter(has_arrived);
        let delays = Vec::from_iter(arrived.filter_map(|number| datagrams[number].delay_ms()));
        self.encoder.adapt(&Feedback {
            loss: 1.0 - delays.len() as f64 / covered as f64,
            received: delays.len() as f64 / elapsed / full_rate,
            least_delay_ms: delays.into_iter().fold(f64::INFINITY, f64::min),
            elapsed,
        });
        self.reported = time;
    }
}

struct Datagram {
    sent: f64,
    /// The path's own delay. All of it is on the way back to the sender.
    propagation: f64,
    arrived: Option<f64>,
}

impl Datagram {
    fn delay_ms(&self) -> Option<f64> {
        Some((self.arrived? - self.sent - self.propagation) * 1e3)
    }
}

/// The datagrams a second that arrived in a window, whenever they were sent.
fn arrival_rate(datagrams: &[Datagram], window: Range<f64>) -> f64 {
    let times = datagrams.iter().filter_map(|datagram| datagram.arrived);
    times.filter(|time| window.contains(time)).count() as f64 / (window.end - window.start)
}

pub(super) struct Datagrams<'a> {
    plan: Plan<'a>,
    interval: f64,
    /// The bytes before the payload in what a socket sends and receives.
    header: usize,
    payload: usize,
    /// What one call sends: a datagram, or a GSO packet's.
    buffer: Vec<u8>,
    flows: Vec<Flow>,
    inboxes: Vec<UdpSocket>,
    datagrams: Vec<Datagram>,
    /// Each burst's datagrams, if the group has `burst`.
    bursts: Vec<Range<usize>>,
}

/// Sends from behind the NAT to `outside`, and gives the address at which that can answer.
fn open_nat(inbox: &UdpSocket, outside: &UdpSocket) -> Result<SocketAddr> {
    inbox.send_to(&[], outside.local_addr()?)?;
    outside.set_nonblocking(false)?;
    outside.set_read_timeout(Some(NAT_TIMEOUT))?;
    let (_, mapped) = (outside.recv_from(&mut [])).context("nothing came through the NAT")?;
    outside.set_nonblocking(true)?;
    Ok(mapped)
}

impl<'a> Datagrams<'a> {
    pub fn new(plan: Plan<'a>, sources: Vec<Source>, reactor: &mut Reactor) -> Result<Self> {
        let (traffic, options, ipv6) = (plan.traffic, plan.options, plan.network.options().ipv6);
        let ping = traffic.kind == Kind::Ping;
        let size = (traffic.size).unwrap_or(if ping {
            PING_BYTES
        } else {
            plan.setup.packet_size
        });
        let paced =
            (traffic.rate).map(|rate| options.mean_burst() * f64::from(size) * 8.0 / rate.0);
        let ip_header = if ipv6 { 40 } else { 20 };
        let payload = (size - ETHERNET_HEADER - ip_header) as usize - TRANSPORT_HEADER;
        let header = if ping { TRANSPORT_HEADER } else { 0 };
        let segments = options.burst.filter(|_| options.gso).unwrap_or(1) as usize;
        let mut buffer = vec![0; header + payload * segments];
        buffer[0] = if ipv6 { ICMPV6_ECHO } else { ICMP_ECHO };
        let mut group = Datagrams {
            interval: paced
                .or(traffic.interval.map(|time| time.0))
                .unwrap_or(PING_INTERVAL),
            plan,
            header,
            payload,
            buffer,
            flows: Vec::new(),
            inboxes: Vec::new(),
            datagrams: Vec::new(),
            bursts: Vec::new(),
        };
        let sockets = group.connect(&sources)?;
        for (source, socket) in sources.into_iter().zip(sockets) {
            group.add_flow(source, socket, reactor);
        }
        for (index, inbox) in group.inboxes.iter().enumerate() {
            setsockopt(inbox, RcvBufForce, &INBOX_BYTES)?;
            reactor.watch(inbox, EpollFlags::EPOLLIN, group.plan.token(RECEIVE, index))?;
        }
        Ok(group)
    }

    /// Opens the inboxes, and a socket for each source.
    fn connect(&mut self, sources: &[Source]) -> Result<Vec<UdpSocket>> {
        let Plan {
            traffic,
            options,
            network,
            ..
        } = self.plan;
        let protocol = match (traffic.kind, network.options().ipv6) {
            (Kind::Ping, false) => Protocol::ICMPV4,
            (Kind::Ping, true) => Protocol::ICMPV6,
            _ => Protocol::UDP,
        };
        let open = |host, address: SocketAddr| {
            let socket = self.plan.socket(host, Type::DGRAM, protocol)?;
            (socket.bind(&address.into())).with_context(|| format!("cannot use {address}"))?;
            anyhow::Ok(UdpSocket::from(socket))
        };
        // The groups of one host cannot all have the same port.
        let default_port = if options.host.is_some() && !options.reverse {
            0
        } else {
            DEFAULT_PORT
        };
        let (mut sockets, mut inboxes) = (Vec::new(), BTreeMap::new());
        for source in sources {
            let (near, far) = network.addresses(&self.plan.paths[source.path]);
            let mut ends = [(&network.sender, near), (&network.receiver, far)];
            if options.reverse {
                ends.reverse();
            }
            let [(from, origin), (to, destination)] = ends;
            let socket = open(from, (origin, 0).into())?;
            let mut peer = SocketAddr::new(destination, traffic.port.unwrap_or(default_port));
            if protocol == Protocol::UDP {
                let inbox = match inboxes.entry(destination) {
                    Entry::Occupied(entry) => entry.into_mut(),
                    Entry::Vacant(entry) => entry.insert(open(to, peer)?),
                };
                peer = match network.translates_paths() && !options.reverse {
                    true => open_nat(inbox, &socket)?,
                    false => inbox.local_addr()?,
                };
            } else {
                self.inboxes.push(socket.try_clone()?);
            }
            if options.gso {
                setsockopt(&socket, UdpGsoSegment, &(self.payload as i32))?;
            }
            socket.connect(peer)?;
            sockets.push(socket);
        }
        self.inboxes.extend(inboxes.into_values());
        Ok(sockets)
    }

    fn add_flow(&mut self, mut source: Source, socket: UdpSocket, reactor: &mut Reactor) {
        // Flows start out of phase, and on/off ones in either state by its share of the time.
        let mut first = source.start + self.interval * source.random.f64();
        let mut on_until = f64::INFINITY;
        if let Some((on, off)) = self.plan.traffic.on.zip(self.plan.traffic.off) {
            if source.random.f64() * (on.0 + off.0) < off.0 {
                first += source.exponential(off.0);
            }
            on_until = first + source.exponential(on.0);
        }
        reactor.at(first, self.plan.token(SEND, self.flows.len()));
        self.flows.push(Flow {
            source,
            socket,
            on_until,
            bursts_sent: 0,
            call: self.plan.options.adaptive.then(|| Call {
                encoder: Encoder::new(),
                unreported: Vec::new(),
                reported: first,
            }),
        });
    }

    fn send(&mut self, time: f64, token: Token, reactor: &mut Reactor) -> Result<()> {
        let flow = &mut self.flows[token.index as usize];
        if time >= flow.source.stop {
            return Ok(());
        }
        let (first, sent) = (self.datagrams.len(), reactor.now());
        let mut length = self.plan.options.burst_length(flow.bursts_sent);
        flow.bursts_sent += 1;
        let goes_back = self.plan.traffic.kind == Kind::Ping || self.plan.options.reverse;
        let rtt = self.plan.paths[flow.source.path].rtt.0;
        let propagation = if goes_back { rtt } else { 0.0 };
        if let Some(call) = &mut flow.call {
            let full_rate = self.plan.options.mean_burst() / self.interval;
            call.listen(time - (rtt - propagation), &self.datagrams, full_rate);
            length = call.encoder.frame(length);
            call.unreported.extend(first..first + length as usize);
        }
        let burst = first..first + length as usize;
        while self.datagrams.len() < burst.end {
            for payload in self.buffer[self.header..].chunks_mut(self.payload) {
                let (group, number) = (self.plan.owner, self.datagrams.len() as u64);
                Label { group, number }.fill(payload);
                self.datagrams.push(Datagram {
                    sent,
                    propagation,
                    arrived: None,
                });
            }
            flow.socket.send(&self.buffer)?;
        }
        if self.plan.options.burst.is_some() && !burst.is_empty() {
            self.bursts.push(burst);
        }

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
        let mut head = [0; TRANSPORT_HEADER + Label::BYTES];
        if self.inboxes[inbox].recv(&mut head).is_err() {
            return;
        }
        let label = Label::read(&head[self.header..]);
        if let Some(datagram) = label.and_then(|l| self.datagrams.get_mut(l.number as usize)) {
            datagram.arrived = Some(time);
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
        let in_window = |datagram: &Datagram| (from..to).contains(&datagram.sent);
        let sent = self.datagrams.iter().filter(|datagram| in_window(datagram));
        let delay_ms = Distribution::of(sent.clone().filter_map(Datagram::delay_ms));
        let (sent, arrived) = (sent.count() as u64, delay_ms.count as u64);
        let bursts = (self.bursts.iter())
            .map(|burst| &self.datagrams[burst.clone()])
            .filter(|burst| in_window(&burst[0]));
        let whole_after_ms = |burst: &[Datagram]| {
            (burst.iter()).try_fold(0.0, |latest: f64, d| Some(latest.max(d.delay_ms()?)))
        };
        let completion_ms = Distribution::of(bursts.clone().filter_map(whole_after_ms));
        GroupSummary {
            name: self.plan.traffic.name.clone(),
            goodput_bps: arrival_rate(&self.datagrams, from..to) * self.payload as f64 * 8.0,
            sent,
            loss: share(sent - arrived, sent),
            delay_ms,
            unfinished: bursts.count() - completion_ms.count,
            completion_ms,
            ..GroupSummary::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_that_a_deep_queue_holds_back_arrives_at_the_links_rate() {
        let datagrams = Vec::from_iter((0..200).map(|number| Datagram {
            sent: f64::from(number) / 20.0,
            propagation: 0.0,
            arrived: Some(f64::from(number) / 10.0),
        }));
        assert_eq!(arrival_rate(&datagrams, 2.0..10.0), 10.0);
    }
}
