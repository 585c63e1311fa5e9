// SPDX-License-Identifier: GPL-2.0

//! Probes a link and reads its counters, at rest and under load. Times are in seconds.

use super::framing::Framing;
use super::load::Server;
use super::outcome::Outcome;
use super::timeline::{Sample, Timeline};
use super::{mbit, Arguments};
use crate::diagnostic::log;
use crate::gateway::ifb_name;
use crate::kernel;
use crate::probe::{hops, Probe, Prober, Wan};
use crate::shaping::Way;
use anyhow::{anyhow, bail, ensure, Context, Result};
use aqm_netlink::{Handle, Netlink, Qdisc};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::net::IpAddr;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, thread};

const TICK: Duration = Duration::from_millis(20);
const REST: f64 = 2.0;
/// The start of a load is left out: connections open, and TCP overshoots.
const WARM_UP: f64 = 3.0;
/// The time for the modem to drain after a load, and for the last replies.
const DRAIN: f64 = 1.0;
/// The most time for iperf3 to take its leave of the server.
const FAREWELL: f64 = 4.0;
/// How long a speed test is waited for, and the quiet that ends it.
const USER_WAIT: f64 = 120.0;
const USER_DONE: f64 = 1.5;
/// Less than this many bytes a second is no load.
const MIN_GOODPUT: f64 = 4000.0;

/// Speed tests do downloads first.
pub const ORDER: [Way; 2] = [Way::Download, Way::Upload];

pub struct Session {
    pub netlink: Netlink,
    pub wan: Wan,
    pub framing: Framing,
    pub server: Option<Server>,
    pub reflectors: Vec<IpAddr>,
    /// How many hosts are pinged: the reflectors, and perhaps one that speaks only for downloads.
    pinged: usize,
    prober: Prober,
    is_interrupted: Arc<AtomicBool>,
    start: Instant,
    timeline: Timeline,
    rest: Range<f64>,
    /// The qdiscs whose drops are counted, as found when the load began.
    roots: [Option<Qdisc>; 2],
    /// The bytes that the interface had carried at the start.
    bytes_before: u64,
}

/// The segments that this machine has sent again.
fn retransmitted() -> Option<u64> {
    let text = fs::read_to_string("/proc/net/snmp").ok()?;
    let mut lines = text.lines().filter(|line| line.starts_with("Tcp:"));
    let mut columns = lines.next()?.split(' ').zip(lines.next()?.split(' '));
    columns.find(|it| it.0 == "RetransSegs")?.1.parse().ok()
}

/// Gives the reflectors, and one more that is beyond the link for downloads at least.
fn find_reflectors(wan: &Wan, server: Option<IpAddr>) -> Result<(Vec<IpAddr>, Option<IpAddr>)> {
    let hops = hops::find(&wan.exits, server);
    let hops =
        hops.context("looking for routers to ping takes root, so use sudo or give --reflector")?;
    // The server comes last, as a queue on its own link would pass for one on ours.
    if let Some(server) = server.filter(|_| hops.beyond.is_empty()) {
        return Ok((vec![server], hops.first.filter(|_| hops.is_first_far)));
    }
    let found = hops.best();
    ensure!(
        !found.is_empty(),
        "no router beyond {} answers pings. Name a host there that does, with --reflector.",
        wan.layer.link.name
    );
    Ok((found, None))
}

/// The root qdiscs of upload and download, if somebody has added them.
pub fn roots(netlink: &mut Netlink, wan: &Wan) -> Result<[Option<Qdisc>; 2]> {
    let (link, qdiscs) = (&wan.layer.link, netlink.qdiscs()?);
    let ifb = netlink.device(&ifb_name(&link.name)).ok();
    Ok([Some(link.index), ifb.map(|it| it.index)].map(|device| {
        let is_root = |it: &&Qdisc| it.parent == Handle::ROOT && it.handle != Handle::NONE;
        let mut roots = qdiscs.iter().filter(is_root);
        roots.find(|it| Some(it.device) == device).cloned()
    }))
}

impl Session {
    /// Says what it will do, given the `seconds` for which each direction is loaded in all. From
    /// here on, a signal is an error of the next measurement.
    pub fn open(arguments: &Arguments, wan: Wan, seconds: u32) -> Result<Self> {
        let (mut netlink, start) = (kernel::connect()?, Instant::now());
        let link = &wan.layer.link;
        ensure!(link.up, "{0} is down. Run: ip link set {0} up", link.name);
        let server = Server::find(arguments, &wan)?;
        let address = server.as_ref().map(|it| it.address);
        let framing = Framing::of(
            &wan,
            address.map_or(!wan.exits[0].has_route, |it| it.is_ipv6()),
        );
        log(format_args!(
            "Measuring {} ({}).",
            link.name,
            framing.name()
        ));
        log(match server {
            Some(_) => format!(
                "Each direction is loaded for about {seconds} s, which uses {:.0} MB of data for every 10 Mbit/s.",
                f64::from(seconds) * 1.25
            ),
            None => "This uses the data of your speed test, and under 1 MB for pings.".into(),
        });
        let (reflectors, first_hop) = match arguments.reflectors.is_empty() {
            true => find_reflectors(&wan, address)?,
            false => (arguments.reflectors.clone(), None),
        };
        let pinged = Vec::from_iter(reflectors.iter().copied().chain(first_hop));
        let prober = Prober::open(&wan.exits, &pinged);
        let prober =
            prober.context("pinging takes root, or a group in net.ipv4.ping_group_range")?;
        let is_interrupted = Arc::default();
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, Arc::clone(&is_interrupted))?;
        }
        let [sent, received] = netlink.packets_and_bytes(link.index)?;
        let mut session = Self {
            netlink,
            wan,
            framing,
            server,
            reflectors,
            pinged: pinged.len(),
            prober,
            is_interrupted,
            start,
            timeline: Timeline::default(),
            rest: 0.0..0.0,
            roots: [None, None],
            bytes_before: sent[1] + received[1],
        };
        session.measure_rest()?;
        Ok(session)
    }

    pub fn name(&self) -> &str {
        &self.wan.layer.link.name
    }

    pub fn now(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    /// The bytes that the interface has carried since the start.
    pub fn bytes_used(&mut self) -> Result<u64> {
        let [sent, received] = self.netlink.packets_and_bytes(self.wan.layer.link.index)?;
        Ok((sent[1] + received[1]).saturating_sub(self.bytes_before))
    }

    fn measure_rest(&mut self) -> Result<()> {
        let list = Vec::from_iter(self.reflectors.iter().map(IpAddr::to_string)).join(", ");
        log(format_args!("Pinging {list} while the link is at rest..."));
        self.rest = self.now()..self.now() + REST;
        self.wait(REST)?;
        // The next sample may count other qdiscs' drops.
        self.rest.end = self.timeline.samples.last().map_or(0.0, |it| it.time);
        let mut delays = (0..self.reflectors.len()).map(|it| self.timeline.delay(it, &self.rest));
        ensure!(
            delays.any(|delay| delay.is_some()),
            "pings to {list} through {} get no answer. Check that address, or name another with --reflector.",
            self.name()
        );
        Ok(())
    }

    fn tick(&mut self) -> Result<()> {
        ensure!(!self.is_interrupted.load(Ordering::Relaxed), "interrupted.");
        let counts = self.netlink.packets_and_bytes(self.wan.layer.link.index);
        let counts = counts.with_context(|| format!("{} has gone", self.name()))?;
        let [up, down] = [0, 1].map(|way| {
            let root = self.roots[way].as_ref();
            let counters =
                root.and_then(|it| self.netlink.qdisc_counters(it.device, it.handle).ok());
            counters.map_or(0.0, |it| f64::from(it.drops))
        });
        // The interface counts uploads that the modem then drops, and downloads that we then drop.
        let resent = self.server.as_ref().and_then(|_| retransmitted());
        let lost = [resent.map_or(0.0, |resent| resent as f64 - up), down];
        let payload = [0, 1].map(|way| {
            let [packets, bytes] = counts[way].map(|count| count as f64);
            bytes - packets * self.framing.counted_headers - lost[way] * self.framing.segment
        });
        let (time, reflector) = (self.now(), self.timeline.samples.len() % self.pinged);
        self.timeline.samples.push(Sample { time, payload });
        self.prober.send(Probe::echo(reflector), self.start);
        thread::sleep(TICK);
        self.timeline
            .replies
            .extend(self.prober.replies(self.start));
        Ok(())
    }

    pub fn wait(&mut self, seconds: f64) -> Result<()> {
        let end = self.now() + seconds;
        while self.now() < end {
            self.tick()?;
        }
        Ok(())
    }

    /// Loads each of `ways` in turn. Uploads are left out if a web server takes none, and so is
    /// what the user's speed test does not load.
    pub fn measure(&mut self, ways: &[Way], seconds: u32) -> Result<Vec<Outcome>> {
        self.roots = roots(&mut self.netlink, &self.wan)?;
        let Some(is_web) = self.server.as_ref().map(Server::is_web) else {
            return self.watch_speed_test(ways);
        };
        let mut outcomes = Vec::new();
        for &way in ways {
            log(format_args!(
                "Loading the {} for {seconds} s...",
                way.name()
            ));
            match self.load(way, seconds)? {
                Ok(span) => outcomes.push(self.outcome(way, span)?),
                Err(error) if is_web && way == Way::Upload => log(format_args!(
                    "Warning: the upload is left out, as that server takes none ({error}). \
                     Use --iperf3, or a speed test."
                )),
                Err(error) => bail!(
                    "the server did not serve the {}: {error}. Try again later, or use another.",
                    way.name()
                ),
            }
        }
        Ok(outcomes)
    }

    /// Gives the time of the load, or what the server has done wrong.
    fn load(&mut self, way: Way, seconds: u32) -> Result<Result<Range<f64>>> {
        let server = self.server.as_ref().context("there is no server")?;
        let (mut load, start) = (server.start(way, seconds)?, self.now());
        let end = start + f64::from(seconds);
        loop {
            match load.tend() {
                Err(error) if self.now() < end => return Ok(Err(error)),
                Ok(true) if self.now() < end + FAREWELL => {}
                _ if self.now() < end => {}
                _ => break,
            }
            self.tick()?;
        }
        drop(load);
        self.wait(DRAIN)?;
        Ok(Ok(start + WARM_UP..end - 0.2))
    }

    fn watch_speed_test(&mut self, ways: &[Way]) -> Result<Vec<Outcome>> {
        log("Now run any speed test, on a machine behind this one. Waiting for it...");
        let (start, mut runs) = (self.now(), [None, None]);
        while ways.iter().any(|&way| runs[way as usize].is_none()) && self.now() < start + USER_WAIT
        {
            self.wait(0.5)?;
            for &way in ways {
                let run = self.timeline.speed_test(way, &(start..self.now()));
                let run = run.filter(|run| run.end + USER_DONE < self.now());
                if run.is_some() && runs[way as usize].is_none() {
                    log(format_args!("Saw its {}.", way.name()));
                }
                runs[way as usize] = run;
            }
        }
        let mut outcomes = Vec::new();
        for &way in ways {
            let name = way.name();
            match runs[way as usize].take() {
                Some(run) => {
                    let warm_up = WARM_UP.min((run.end - run.start) / 3.0);
                    outcomes.push(self.outcome(way, run.start + warm_up..run.end - 0.7)?);
                }
                None => log(format_args!(
                    "Warning: no speed test of the {name} came in {USER_WAIT} s."
                )),
            }
        }
        Ok(outcomes)
    }

    fn outcome(&self, way: Way, span: Range<f64>) -> Result<Outcome> {
        let (timeline, name) = (&self.timeline, way.name());
        let both = |it| {
            Some((
                it,
                timeline.delay(it, &self.rest)?,
                timeline.delay(it, &span)?,
            ))
        };
        let count = [self.reflectors.len(), self.pinged][way as usize];
        let mut delays = Vec::from_iter((0..count).filter_map(both));
        // The reflector in the middle speaks for all, or the better of two.
        delays.sort_by(|a, b| (a.2.p95 - a.1.p95).total_cmp(&(b.2.p95 - b.1.p95)));
        let &(reflector, rest, loaded) = (delays.get(delays.len().saturating_sub(1) / 2))
            .ok_or_else(|| anyhow!("no ping was answered during the {name}."))?;
        let goodput = timeline.carried(way, &span, reflector);
        ensure!(
            goodput >= MIN_GOODPUT,
            "next to nothing of the {name} passed through {}. Use a working server beyond that link.",
            self.name()
        );
        ensure!(
            timeline.goodput(way, &self.rest) < goodput / 2.0,
            "other traffic kept the {name} busy while it should have been at rest. Try again without it."
        );
        log(format_args!("The {name} carried {} Mbit/s.", mbit(goodput)));
        Ok(Outcome {
            way,
            goodput,
            extremes: timeline.extremes(way, &span, reflector),
            rest,
            loaded,
        })
    }
}
