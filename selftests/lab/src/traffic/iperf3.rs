// SPDX-License-Identifier: GPL-2.0

//! Bulk flows from iperf3.

use super::{Group, Plan, Reactor, Source, Token};
use crate::{jain, GroupSummary, Iperf3, Iperf3Report};
use anyhow::Result;

pub(super) struct Streams<'a> {
    plan: Plan<'a>,
    start: f64,
    stop: f64,
    test: Option<Iperf3>,
    report: Option<Iperf3Report>,
}

impl<'a> Streams<'a> {
    pub fn new(plan: Plan<'a>, source: &Source, reactor: &mut Reactor) -> Result<Self> {
        reactor.at(source.start, plan.token(0, 0));
        Ok(Streams {
            test: Some(Iperf3::listen(
                plan.network,
                plan.paths[0],
                plan.traffic.port,
            )?),
            plan,
            start: source.start,
            stop: source.stop,
            report: None,
        })
    }
}

impl Group for Streams<'_> {
    fn handle(&mut self, _: f64, _: Token, _: &mut Reactor) -> Result<()> {
        let Plan {
            setup,
            traffic,
            network,
            ..
        } = self.plan;
        // To iperf3, 0 seconds means for ever.
        let seconds = (self.stop - self.start).ceil().max(1.0);
        let arguments = format!(
            "-t {seconds} -P {} -C {}",
            traffic.flows,
            setup.congestion(traffic)
        );
        self.test
            .iter_mut()
            .try_for_each(|test| test.connect(network, &arguments))
    }

    fn stop(&mut self) -> Result<()> {
        self.report = self.test.take().map(Iperf3::wait).transpose()?;
        Ok(())
    }

    fn summary(&self, from: f64, to: f64) -> GroupSummary {
        let rates =
            |report: &Iperf3Report| report.stream_goodput_bps(from - self.start, to - self.start);
        let mut flow_goodput_bps = self.report.as_ref().map(rates).unwrap_or_default();
        let goodput_bps = flow_goodput_bps.iter().sum();
        flow_goodput_bps.retain(|_| self.start <= from && to <= self.stop);
        GroupSummary {
            name: self.plan.traffic.name.clone(),
            goodput_bps,
            jain: jain(&flow_goodput_bps),
            flow_goodput_bps,
            ..GroupSummary::default()
        }
    }
}
