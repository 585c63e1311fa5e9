// SPDX-License-Identifier: GPL-2.0

//! A law with its queue, or with many under `flows`.

use super::flows::Flows;
use super::lane::Lane;
use super::{Offer, Storage, Verdict};
use crate::controller::{Controller, Rules};
use crate::law::Law;
use crate::link::Link;
use crate::platform::{Host, NoMemory, Packet, Platform};
use crate::settings::Settings;
use crate::shared::{ACTIVE_FLOWS, FLOWS};
use crate::stat::Report;
use crate::units::Nanos;

/// The queues of a kind that is one law.
pub struct Managed<P: Platform, L: Law> {
    rules: Rules<L>,
    /// The link of one queue.
    link: Link,
    /// The only queue, unless there are `flows`.
    lane: Lane<P>,
    controller: Controller<L>,
    flows: Option<Flows<P, L>>,
    key: [u64; 2],
}

/// The flow table that a change of `flows` brings.
pub struct NewFlows<P: Platform, L>(Option<Flows<P, L>>);

fn flow_table<P: Platform, L: Law>(settings: &Settings) -> Result<Option<Flows<P, L>>, NoMemory> {
    match settings.count(&FLOWS) {
        0 | 1 => Ok(None),
        count => Flows::new(count as usize, &Rules::new(settings)).map(Some),
    }
}

impl<P: Platform, L: Law> Managed<P, L> {
    pub(super) fn hash(&self, packet: &P::Packet) -> u32 {
        packet.flow_hash(&self.key)
    }

    /// The queue for a flow. The hash is computed only if there is a choice.
    #[inline]
    pub(super) fn place(&mut self, hash: impl FnOnce(&[u64; 2]) -> u32) -> u32 {
        let flows = self.flows.as_mut();
        flows.map_or(0, |flows| flows.route(hash(&self.key), &self.rules))
    }

    /// Gives up a packet for the sake of a queue elsewhere, and never a queue's last.
    pub(super) fn surrender(&mut self) -> Option<P::Packet> {
        match &mut self.flows {
            Some(flows) => flows.evict(0),
            None => self.lane.pop_surplus(),
        }
    }

    /// Sorts the packets into the new table, and leaves the old one in its place.
    fn replace_flows(&mut self, table: &mut Option<Flows<P, L>>) {
        core::mem::swap(&mut self.flows, table);
        let mut lane = core::mem::replace(&mut self.lane, Lane::new());
        while let Some(packet) = lane.pop().or_else(|| table.as_mut()?.next(self.link.mtu)) {
            let place = self.place(|key| packet.flow_hash(key));
            self.store(place, packet);
        }
    }

    fn follow_rules(&mut self, same_law: bool, now: Nanos) {
        let of_flows = self.flows.iter_mut().flat_map(Flows::controllers);
        for controller in of_flows.chain([&mut self.controller]) {
            controller.follow(&self.rules, same_law, now);
        }
    }
}

impl<P: Platform, L: Law> Storage<P> for Managed<P, L> {
    type Place = u32;
    type Spare = Option<NewFlows<P, L>>;

    fn new(settings: &Settings, link: &Link, host: &mut impl Host<P>) -> Result<Self, NoMemory> {
        let rules = Rules::new(settings);
        let mut secret = || (u64::from(host.random()) << 32) | u64::from(host.random());
        Ok(Self {
            link: *link,
            lane: Lane::new(),
            controller: Controller::new(&rules),
            flows: flow_table(settings)?,
            key: [secret(), secret()],
            rules,
        })
    }

    fn prepare(old: &Settings, new: &Settings) -> Result<Self::Spare, NoMemory> {
        if old.get(&FLOWS) == new.get(&FLOWS) {
            return Ok(None);
        }
        Ok(Some(NewFlows(flow_table(new)?)))
    }

    fn change(&mut self, old: &Settings, new: &Settings, spare: &mut Self::Spare, now: Nanos) {
        let (same_law, interval) = (old.same_law(new), L::interval(&self.rules.params));
        self.rules = Rules::new(new);
        if let Some(NewFlows(table)) = spare {
            self.replace_flows(table);
        }
        // An auto-rate script changes `bandwidth` all the time: that must not walk the table.
        if !same_law || interval != L::interval(&self.rules.params) {
            self.follow_rules(same_law, now);
        }
    }

    fn follow(&mut self, link: &Link, _now: Nanos) {
        let link = L::aim(&self.rules.params, *link);
        self.link = self.flows.as_mut().map_or(link, |flows| flows.share(link));
    }

    #[inline(always)]
    fn wave_through(&mut self, bytes: u32) -> Option<u32> {
        if self.flows.is_some() || !self.link.is_guarded() {
            return None;
        }
        self.controller.count(bytes, 1);
        Some(0)
    }

    #[inline(always)]
    fn route(&mut self, packet: &P::Packet, _class: Option<u16>, _offer: &Offer) -> u32 {
        self.place(|key| packet.flow_hash(key))
    }

    #[inline(always)]
    fn judge(&mut self, place: u32, offer: &Offer, host: &mut impl Host<P>) -> Verdict {
        let (rules, link, random) = (&self.rules, &self.link, || host.random());
        match &mut self.flows {
            Some(flows) => flows.judge(place, rules, link, offer, random),
            None => self
                .controller
                .judge(rules, link, self.lane.backlog(), offer, random),
        }
    }

    fn signalled(&mut self, place: u32, offer: &Offer, dropped: bool) {
        let of_flow = self
            .flows
            .as_mut()
            .and_then(|flows| flows.controller(place));
        of_flow
            .unwrap_or(&mut self.controller)
            .signalled(offer, dropped);
    }

    #[inline(always)]
    fn store(&mut self, place: u32, packet: P::Packet) {
        let unplaced = match &mut self.flows {
            Some(flows) => flows.store(place, packet, self.link.mtu),
            None => Some(packet),
        };
        if let Some(packet) = unplaced {
            self.lane.push(packet);
        }
    }

    #[inline(always)]
    fn next(&mut self) -> Option<P::Packet> {
        self.lane
            .pop()
            .or_else(|| self.flows.as_mut()?.next(self.link.mtu))
    }

    fn evict(&mut self, place: u32) -> Option<P::Packet> {
        self.flows.as_mut()?.evict_for(place)
    }

    fn shed(&mut self) -> Option<P::Packet> {
        self.surrender().or_else(|| self.next())
    }

    fn restart(&mut self) {
        self.follow_rules(false, Nanos::ZERO);
    }

    #[inline]
    fn bytes(&self) -> u64 {
        self.flows
            .as_ref()
            .map_or(self.lane.backlog().bytes, Flows::bytes)
    }

    fn report(&self, now: Nanos, out: &mut impl Report) {
        if let Some(flows) = &self.flows {
            return flows.report(&self.rules, &self.link, now, out);
        }
        out.put(&ACTIVE_FLOWS, (!self.lane.is_empty()).into());
        self.controller
            .report(&self.rules, &self.link, self.lane.backlog(), now, out);
    }
}
