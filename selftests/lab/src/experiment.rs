// SPDX-License-Identifier: GPL-2.0

//! One run, in the guest: builds the network, drives the traffic and samples the queues.

use crate::monitor::Monitor;
use crate::scenario::Options;
use crate::sojourn::{Crossing, Sojourns};
use crate::traffic::{Group, Plan, Reactor, Token};
use crate::{jain, Kind, Network, Run, RunResult, WindowSummary};
use anyhow::{Context, Result};
use aqm_bench::Batch;
use fastrand::Rng;
use nix::sys::mman::{mlockall, MlockAllFlags};
use nix::sys::resource::{setrlimit, Resource};
use std::{fs, ops::Range, sync::OnceLock};

/// The owner of the experiment's own events. At one instant they come before the groups'.
const EXPERIMENT: u8 = 0;
const SAMPLE: u8 = 0;
const EDGE: u8 = 1;
const CHANGE: u8 = 2;
const STOP: u8 = 3;
const COLLECT: u8 = 4;
const FINISH: u8 = 5;

/// Seconds between reads of the taps: seldom enough that each read is a batch.
const COLLECT_INTERVAL: f64 = 0.05;

/// Seconds for a queue that was empty at the last sample, and filled just after.
const MIN_DRAIN_TIME: f64 = 0.5;
/// About one for each pixel of a plot.
const SERIES_POINTS: f64 = 600.0;

pub(crate) fn prepare_guest() -> Result<()> {
    // Virtual time would leap if a page of this program had to be fetched during a run.
    static LOCKED: OnceLock<nix::Result<()>> = OnceLock::new();
    (*LOCKED.get_or_init(|| mlockall(MlockAllFlags::MCL_CURRENT)))
        .context("cannot lock the lab in memory")?;
    setrlimit(Resource::RLIMIT_NOFILE, 1 << 18, 1 << 18).context("cannot allow enough sockets")?;
    // Sockets are charged for the shared pages that they send, so thousands would seem to fill memory.
    Ok(fs::write(
        "/proc/sys/net/ipv4/tcp_mem",
        "4000000 4000000 4000000",
    )?)
}

struct Experiment<'a> {
    run: &'a Run,
    network: &'a Network,
    reactor: Reactor,
    random: Rng,
    groups: Vec<Box<dyn Group + 'a>>,
    monitors: Vec<Monitor<'a>>,
    sojourns: Vec<Sojourns>,
    /// A waiting `tc` for each link whose rate changes.
    shapers: Vec<Option<Batch>>,
    /// The number of the step of the series that has its point.
    step: Option<u64>,
}

impl Run {
    /// Does the run here, which must be in a guest.
    pub fn execute(&self) -> Result<RunResult> {
        let execute = || {
            self.check()?;
            let options = self.options()?;
            let (network, paths) = self.network(&options)?;
            prepare_guest()?;
            let mut experiment = Experiment::new(self, &options, &network, paths)?;
            let late = experiment.drive()?;
            experiment.conclude(late)
        };
        execute().with_context(|| self.label())
    }

    /// The network, and which of its paths each group has.
    fn network(&self, options: &Options) -> Result<(Network, Vec<Range<usize>>)> {
        let setup = &self.setup;
        let mut builder = Network::builder()
            .packet_size(setup.packet_size)
            .ecn(setup.ecn)
            .offloads(setup.offloads)
            .tcp(setup.tcp)
            .options(options.network);
        for ((link, qdisc), &options) in setup.links.iter().zip(self.qdiscs()?).zip(&options.links)
        {
            builder = builder.link_with(link.rate, qdisc, options);
        }
        let mut paths = Vec::<Range<usize>>::new();
        for (group, options) in setup.traffic.iter().zip(&options.traffic) {
            let (first, last) = setup
                .route(group)
                .context("a group's links are not consecutive")?;
            let links = (first, last.min(builder.forward_links().saturating_sub(1)));
            let rtts = group.path_rtts();
            let start = paths.last().map_or(0, |range| range.end);
            paths.push(start..start + rtts.len());
            builder = rtts.into_iter().fold(builder, |builder, rtt| {
                builder.path_for(options, links, rtt)
            });
        }
        Ok((builder.build()?, paths))
    }
}

impl<'a> Experiment<'a> {
    fn new(
        run: &'a Run,
        options: &'a Options,
        network: &'a Network,
        paths: Vec<Range<usize>>,
    ) -> Result<Self> {
        let setup = &run.setup;
        let (mut reactor, mut random) = (Reactor::new()?, Rng::with_seed(run.seed));
        let (mut groups, mut monitors, mut shapers) = (Vec::new(), Vec::new(), Vec::new());
        let (mut sojourns, segment_sizes) = (Vec::new(), options.segment_sizes(setup));
        let encrypted = Vec::from_iter(options.traffic.iter().map(|group| group.quic));
        for (index, (link, qdisc)) in setup.links.iter().zip(run.qdiscs()?).enumerate() {
            let ((router, device), options) = (network.attach_point(index), options.links[index]);
            let crosses = |&(group, _): &(usize, _)| setup.crosses(&setup.traffic[group], index);
            let crossing = paths.iter().enumerate().filter(crosses);
            let addresses = crossing.flat_map(|(group, range)| {
                network.paths[range.clone()]
                    .iter()
                    .map(move |path| (network.addresses(path).0, group))
            });
            let crossing = Crossing {
                groups: addresses.collect(),
                reverse: options.reverse,
                segment_sizes: segment_sizes.clone(),
                encrypted: encrypted.clone(),
            };
            let spans = setup.windows.iter().map(|window| setup.span(window));
            let windows = spans.map(|(from, to)| from..to).collect();
            sojourns.push(Sojourns::new(router, device, crossing, windows)?);
            monitors.push(Monitor::new(
                (router, device),
                link,
                options.duty_cycle(),
                qdisc.kind(),
            )?);
            shapers.push(
                (!link.changes.is_empty())
                    .then(|| Batch::start(router, "tc"))
                    .transpose()?,
            );
            for change in &link.changes {
                reactor.at(change.at.0, Token::new(EXPERIMENT, CHANGE, index));
            }
        }
        let traffic = setup.traffic.iter().zip(&options.traffic);
        for (owner, ((traffic, options), range)) in (EXPERIMENT + 1..).zip(traffic.zip(paths)) {
            let plan = Plan {
                setup,
                traffic,
                options,
                network,
                paths: &network.paths[range],
                owner,
            };
            groups.push(plan.start(&mut random, &mut reactor)?);
        }
        for (from, to) in setup.windows.iter().map(|window| setup.span(window)) {
            reactor.at(from, Token::new(EXPERIMENT, EDGE, 0));
            reactor.at(to, Token::new(EXPERIMENT, EDGE, 0));
        }
        reactor.at(0.0, Token::new(EXPERIMENT, SAMPLE, 0));
        reactor.at(COLLECT_INTERVAL, Token::new(EXPERIMENT, COLLECT, 0));
        reactor.at(setup.duration.0, Token::new(EXPERIMENT, STOP, 0));
        Ok(Experiment {
            run,
            network,
            reactor,
            random,
            groups,
            monitors,
            sojourns,
            shapers,
            step: None,
        })
    }

    /// Handles events until the run is over, and tells how late it was at worst.
    fn drive(&mut self) -> Result<f64> {
        let setup = &self.run.setup;
        let mut late = 0.0;
        self.reactor.begin();
        loop {
            let (time, token) = self.reactor.next()?;
            if let Some(group) = token.owner.checked_sub(EXPERIMENT + 1) {
                self.groups[usize::from(group)].handle(time, token, &mut self.reactor)?;
                continue;
            }
            match token.action {
                SAMPLE if time > setup.duration.0 => {}
                SAMPLE => {
                    self.sample(time)?;
                    // Jitter keeps the samples from beating with a law's period or the packets'.
                    self.reactor
                        .at(time + setup.sample.0 * (0.5 + self.random.f64()), token);
                }
                EDGE => {
                    self.sample(time)?;
                    self.groups
                        .iter_mut()
                        .try_for_each(|group| group.edge(time))?;
                }
                COLLECT => {
                    self.collect(time)?;
                    self.reactor.at(time + COLLECT_INTERVAL, token);
                }
                CHANGE => self.change_rate(token.index as usize, time),
                STOP => {
                    late = self.reactor.late;
                    self.reactor
                        .at(time + self.drain_time(), Token::new(EXPERIMENT, FINISH, 0));
                    // iperf3 ends by itself, and waiting for it must not delay the others.
                    self.stop(|kind| kind != Kind::Iperf3)?;
                }
                _ => {
                    self.collect(time)?;
                    return self.stop(|kind| kind == Kind::Iperf3).map(|()| late);
                }
            }
        }
    }

    /// The first sample in each step is a point of the series.
    fn sample(&mut self, time: f64) -> Result<()> {
        let setup = &self.run.setup;
        let length = (setup.record).map_or(setup.duration.0 / SERIES_POINTS, |r| r.0.max(1e-6));
        let step = (time / length) as u64;
        let is_point = self.step.replace(step) != Some(step);
        if is_point {
            (self.sojourns.iter_mut()).for_each(|link| link.tally().add_point(time));
        }
        (self.monitors.iter_mut()).try_for_each(|monitor| monitor.sample(time, is_point))
    }

    fn collect(&mut self, time: f64) -> Result<()> {
        let origin = self.reactor.wall_origin;
        (self.sojourns.iter_mut()).try_for_each(|link| link.collect(origin, time))
    }

    fn change_rate(&mut self, link: usize, time: f64) {
        let rate = crate::Rate(self.run.setup.links[link].rate_at(time));
        if let Some(shaper) = &mut self.shapers[link] {
            self.network
                .shaping(link, rate, false)
                .iter()
                .for_each(|line| shaper.send(line));
        }
    }

    /// How long the last datagrams may take, so that they do not count as lost.
    fn drain_time(&self) -> f64 {
        let rtt = self
            .network
            .paths
            .iter()
            .map(|path| path.rtt.0)
            .fold(0.0, f64::max);
        MIN_DRAIN_TIME + rtt + 2.0 * self.monitors.iter().map(Monitor::last_delay).sum::<f64>()
    }

    fn stop(&mut self, chosen: impl Fn(Kind) -> bool) -> Result<()> {
        (self.groups.iter_mut().zip(&self.run.setup.traffic))
            .filter(|(_, traffic)| chosen(traffic.kind))
            .try_for_each(|(group, _)| group.stop())
    }

    fn names(&self) -> Vec<&'a str> {
        Vec::from_iter(self.run.setup.traffic.iter().map(|g| g.name.as_str()))
    }

    fn summary(&mut self, index: usize) -> WindowSummary {
        let (setup, names) = (&self.run.setup, self.names());
        let window = &setup.windows[index];
        let (from, to) = setup.span(window);
        let links = (self.monitors.iter().zip(&mut self.sojourns)).map(|(monitor, sojourns)| {
            let mut summary = monitor.summary(from, to);
            (summary.stats).extend(sojourns.tally().summary(index, &names));
            summary
        });
        let links = Vec::from_iter(links);
        let mut groups = Vec::from_iter(self.groups.iter().map(|group| group.summary(from, to)));
        for (group, traffic) in groups.iter_mut().zip(&setup.traffic) {
            if matches!(traffic.kind, Kind::Udp | Kind::Ping) {
                let marked = links.iter().filter_map(|l| l.group_marked(&group.name));
                group.marked = marked.fold(0.0, |sum, share| sum + share);
            }
        }
        let flows = Vec::from_iter(
            groups
                .iter()
                .flat_map(|group| &group.flow_goodput_bps)
                .copied(),
        );
        WindowSummary {
            name: window.name.clone(),
            from_s: from,
            to_s: to,
            links,
            groups,
            jain: jain(&flows),
        }
    }

    fn conclude(mut self, late: f64) -> Result<RunResult> {
        self.shapers
            .drain(..)
            .flatten()
            .try_for_each(Batch::finish)?;
        let (windows, names) = (self.run.setup.windows.len(), self.names());
        let series = (self.monitors.iter().zip(&mut self.sojourns)).map(|(monitor, sojourns)| {
            let mut series = monitor.series();
            series.stats.extend(sojourns.tally().series(&names));
            series
        });
        let series = Vec::from_iter(series);
        Ok(RunResult {
            run: self.run.clone(),
            kernel: fs::read_to_string("/proc/sys/kernel/osrelease")?
                .trim()
                .into(),
            late_ms: late * 1e3,
            windows: (0..windows).map(|window| self.summary(window)).collect(),
            series,
        })
    }
}
