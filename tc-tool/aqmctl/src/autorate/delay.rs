// SPDX-License-Identifier: GPL-2.0

//! The queueing delay beyond our shapers, from the reflectors' replies. Times are in seconds.
//!
//! Only a round trip is trusted, as both its ends are on our clock. A reflector's timestamp merely
//! says how the excess over the baseline divides between the directions, and only if it can be true.

use std::collections::VecDeque;

/// The reflectors that are probed in turn under load. Three outvote one that lies.
const ACTIVE: usize = 3;

/// The time between probes to any of the others, and between all probes of an idle link.
const BACKGROUND_GAP: f64 = 2.0;

/// A reflector is dead once it has left this many probes unanswered, for this long. A full modem
/// delays a reply by less.
const MAX_UNANSWERED: u32 = 3;
const MAX_SILENCE: f64 = 1.0;

/// An older reply says nothing of the present.
const FRESH: f64 = 0.6;

/// A baseline creeps up by this much each second, so that one lucky reply is forgotten.
const BASELINE_CREEP: f64 = 0.0005;

/// The error of two timestamps in whole milliseconds, and some.
const TIMESTAMP_SLACK: f64 = 0.003;

/// The EWMA's weight for the jitter: it follows a reflector within two seconds of load.
const JITTER_WEIGHT: f64 = 1.0 / 16.0;

/// The least delay that counts as a queue. The jitter comes on top.
const MIN_THRESHOLD: f64 = 0.005;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Probe {
    pub reflector: usize,
    /// Whether it asks for a timestamp, or only for an echo.
    pub is_timestamp: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Reply {
    pub reflector: usize,
    pub sent: f64,
    pub received: f64,
    /// When the probe came there, by the reflector's clock.
    pub timestamp: Option<f64>,
}

#[derive(Clone, Copy, Debug)]
pub struct Delay {
    /// The round trip's excess over its baseline and its usual jitter.
    pub queue: f64,
    /// From where that is a queue, and no longer noise.
    pub threshold: f64,
    /// The part of it that is on the way up, if timestamps tell.
    pub upload_share: Option<f64>,
    /// The time since the last reply.
    pub age: f64,
}

#[derive(Default)]
struct Reflector {
    may_stamp: bool,
    /// Whether it has been answering timestamp requests.
    stamps: bool,
    unanswered: u32,
    silent_since: f64,
    is_dead: bool,
    /// Its last three round trips, the newest first, and when that came.
    round_trips: VecDeque<f64>,
    heard: f64,
    baseline: f64,
    jitter: f64,
    /// The way up without a queue, plus the offset between the clocks. It is renewed whenever there
    /// is no queue, so the clocks may drift.
    upward_baseline: Option<f64>,
    upload_share: Option<f64>,
}

impl Reflector {
    fn receive(&mut self, reply: Reply, is_idle: bool) {
        let round_trip = (reply.received - reply.sent).max(0.0);
        self.baseline = match self.round_trips.is_empty() {
            true => round_trip,
            // On an idle link, a longer round trip is a longer path.
            false if is_idle => round_trip.min((self.baseline + round_trip) / 2.0),
            false => round_trip.min(self.baseline + BASELINE_CREEP * (reply.received - self.heard)),
        };
        self.round_trips.truncate(2);
        if let [Some(last), Some(before)] = [0, 1].map(|age| self.round_trips.get(age)) {
            // A queue changes smoothly, so the second difference leaves mostly noise.
            let noise = (round_trip - 2.0 * last + before).abs() / 3f64.sqrt();
            self.jitter +=
                JITTER_WEIGHT * (noise.min(MIN_THRESHOLD + 2.0 * self.jitter) - self.jitter);
        }
        self.round_trips.push_front(round_trip);
        (self.heard, self.unanswered, self.is_dead) = (reply.received, 0, false);

        let (excess, upward) = (
            round_trip - self.baseline,
            reply.timestamp.map(|time| time - reply.sent),
        );
        self.stamps |= upward.is_some();
        self.upload_share = upward
            .zip(self.upward_baseline)
            .and_then(|(upward, baseline)| {
                let (part, slack) = (upward - baseline, TIMESTAMP_SLACK + self.jitter);
                let is_possible = (-slack..=excess + slack).contains(&part);
                (is_possible && excess > 0.0).then(|| (part / excess).clamp(0.0, 1.0))
            });
        if let Some(upward) = upward.filter(|_| excess < TIMESTAMP_SLACK / 2.0 + self.jitter / 2.0)
        {
            self.upward_baseline = Some(upward - excess / 2.0);
        }
    }
}

/// The lower median: of two that disagree, one that adds a delay of its own is the likelier liar.
fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values.get(values.len().checked_sub(1)? / 2).copied()
}

pub struct Reflectors {
    all: Vec<Reflector>,
    is_idle: bool,
    turn: usize,
    background_turn: usize,
    /// When the next background probe is due, or nothing before the first.
    background_due: Option<f64>,
}

impl Reflectors {
    /// Takes, for each, whether it can be asked for timestamps.
    pub fn new(may_stamp: impl IntoIterator<Item = bool>) -> Self {
        let reflector = |may_stamp| Reflector {
            may_stamp,
            ..Reflector::default()
        };
        Self {
            all: may_stamp.into_iter().map(reflector).collect(),
            is_idle: false,
            turn: 0,
            background_turn: 0,
            background_due: None,
        }
    }

    pub fn alive(&self) -> impl Iterator<Item = bool> + '_ {
        self.all.iter().map(|reflector| !reflector.is_dead)
    }

    /// The probes to send now. Under load that is one for each call.
    pub fn probes(&mut self, now: f64, is_idle: bool) -> Vec<Probe> {
        self.is_idle = is_idle;
        for reflector in &mut self.all {
            reflector.is_dead = reflector.unanswered >= MAX_UNANSWERED
                && now - reflector.silent_since > MAX_SILENCE;
        }
        let alive = (0..self.all.len()).filter(|&index| !self.all[index].is_dead);
        let active = Vec::from_iter(alive.take(if is_idle { 0 } else { ACTIVE }));
        let others = Vec::from_iter((0..self.all.len()).filter(|index| !active.contains(index)));
        let next = |list: &[usize], turn: &mut usize| {
            *turn = turn.wrapping_add(1);
            list.get(turn.checked_rem(list.len())?).copied()
        };
        let mut chosen = Vec::from_iter(next(&active, &mut self.turn));
        if self.background_due.is_none_or(|due| now >= due) {
            match self.background_due.replace(now + BACKGROUND_GAP) {
                None => chosen = Vec::from_iter(0..self.all.len()),
                Some(_) => chosen.extend(next(&others, &mut self.background_turn)),
            }
        }

        let mut probes = Vec::new();
        for index in chosen {
            let reflector = &mut self.all[index];
            if reflector.unanswered == 0 {
                reflector.silent_since = now;
            }
            reflector.unanswered = reflector.unanswered.saturating_add(1);
            // Many hosts answer only echo requests, so one that is not heard gets both sorts.
            let is_unheard = reflector.is_dead || reflector.round_trips.is_empty();
            reflector.stamps &= !is_unheard;
            let sorts = [reflector.stamps]
                .into_iter()
                .chain((is_unheard && reflector.may_stamp).then_some(true));
            probes.extend(sorts.map(|is_timestamp| Probe {
                reflector: index,
                is_timestamp,
            }));
        }
        probes
    }

    pub fn receive(&mut self, reply: Reply) {
        if let Some(reflector) = self.all.get_mut(reply.reflector) {
            reflector.receive(reply, self.is_idle);
        }
    }

    /// What most of the reflectors say, unless none has lately answered.
    pub fn delay(&self, now: f64) -> Option<Delay> {
        let is_fresh = |it: &&Reflector| !it.round_trips.is_empty() && now - it.heard < FRESH;
        let fresh = || self.all.iter().filter(is_fresh);
        // A lone reflector outvotes its own outliers.
        let votes = if fresh().count() == 1 { 3 } else { 1 };
        let excesses = fresh().flat_map(|it| {
            it.round_trips
                .iter()
                .take(votes)
                .map(|time| time - it.baseline)
        });
        let jitter = median(fresh().map(|it| it.jitter))?;
        let shares = || {
            fresh()
                .filter(|it| it.round_trips[0] - it.baseline > MIN_THRESHOLD / 2.0)
                .filter_map(|it| it.upload_share)
        };
        let (low, high) = (median(shares()), median(shares().map(|share| -share)));
        Some(Delay {
            // Even noise lies 1.5 jitters above its least value, on average.
            queue: (median(excesses)? - 1.5 * jitter).max(0.0),
            threshold: MIN_THRESHOLD + jitter,
            age: fresh().map(|it| now - it.heard).reduce(f64::min)?,
            upload_share: low.zip(high).map(|(low, high)| (low - high) / 2.0),
        })
    }

    /// Takes the present round trips for the baselines: the path has grown longer.
    pub fn rebase(&mut self) {
        for reflector in &mut self.all {
            let least = reflector.round_trips.iter().copied().reduce(f64::min);
            reflector.baseline = least.unwrap_or_default();
        }
    }
}
