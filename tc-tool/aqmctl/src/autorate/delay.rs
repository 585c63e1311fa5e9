// SPDX-License-Identifier: GPL-2.0

//! The queueing delay beyond our shapers, from the reflectors' replies. Times are in seconds.
//!
//! Only a round trip is trusted, as both its ends are on our clock. A reflector's timestamp merely
//! says how the excess over the baseline divides between the directions, and only if it can be true.

use crate::probe::{Probe, Reply};
use std::cmp::Ordering;
use std::collections::VecDeque;

/// The reflectors that are probed in turn under load. Three outvote one that lies.
const ACTIVE: usize = 3;

/// The time between probes to any of the others, and between the first probes of an idle link.
const BACKGROUND_GAP: f64 = 2.0;

/// On an idle link that doubles up to this, which costs 2.5 MB a month with the ARP that it causes.
const MAX_IDLE_GAP: f64 = 300.0;

/// A reflector is dead once it has left this many probes unanswered, for this long. A full modem
/// delays a reply by less.
const MAX_UNANSWERED: u32 = 3;
const MAX_SILENCE: f64 = 1.0;

/// An older reply says nothing of the present.
const FRESH: f64 = 0.6;

/// A baseline creeps up by this much each second, so that one lucky reply is forgotten.
const BASELINE_CREEP: f64 = 0.0005;
/// The most at a time: the first reply after a long rest may already have met a queue.
const MAX_CREEP: f64 = 0.003;

/// The error of two timestamps in whole milliseconds, and some.
const TIMESTAMP_SLACK: f64 = 0.003;

/// The EWMA's weight for the jitter: it follows a reflector within two seconds of load.
const JITTER_WEIGHT: f64 = 1.0 / 16.0;

/// A sample counts for at most so many seconds plus so many jitters. A radio's spikes are short
/// queues, and would otherwise hide the longer ones.
const JITTER_CLIP: (f64, f64) = (0.004, 1.3);

/// The least delay that counts as a queue. The jitter comes on top.
const MIN_THRESHOLD: f64 = 0.005;

#[derive(Clone, Copy, Debug)]
pub struct Delay {
    /// The round trip's excess over its baseline and its usual jitter.
    pub queue: f64,
    /// From where that is a queue, and no longer noise.
    pub threshold: f64,
    /// The part of it that is on the way up, if timestamps tell.
    pub upload_share: Option<f64>,
    /// When the probe that met this queue was sent.
    pub sent: f64,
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
    /// When their probes were sent.
    sent: [f64; 3],
    heard: f64,
    baseline: f64,
    jitter: f64,
    /// The way up without a queue, plus the offset between the clocks. It is renewed whenever there
    /// is no queue, so the clocks may drift.
    upward_baseline: Option<f64>,
    upload_share: Option<f64>,
}

impl Reflector {
    /// Each round trip above the baseline, with when it began.
    fn excesses(&self) -> impl Iterator<Item = (f64, f64)> + '_ {
        (self.round_trips.iter().map(|time| time - self.baseline)).zip(self.sent)
    }

    fn receive(&mut self, reply: Reply, is_idle: bool) {
        let round_trip = (reply.received - reply.sent).max(0.0);
        self.baseline = match self.round_trips.is_empty() {
            true => round_trip,
            // On an idle link, a longer round trip is a longer path.
            false if is_idle => round_trip.min((self.baseline + round_trip) / 2.0),
            false => {
                let creep = BASELINE_CREEP * (reply.received - self.heard);
                round_trip.min(self.baseline + creep.min(MAX_CREEP))
            }
        };
        self.round_trips.truncate(2);
        if let [Some(last), Some(before)] = [0, 1].map(|age| self.round_trips.get(age)) {
            // A queue changes smoothly, so the second difference leaves mostly noise.
            let noise = (round_trip - 2.0 * last + before).abs() / 3f64.sqrt();
            let most = JITTER_CLIP.0 + JITTER_CLIP.1 * self.jitter;
            self.jitter += JITTER_WEIGHT * (noise.min(most) - self.jitter);
        }
        self.round_trips.push_front(round_trip);
        self.sent = [reply.sent, self.sent[0], self.sent[1]];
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
fn median<T: Copy + PartialOrd>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut values = Vec::from_iter(values);
    values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
    values.get(values.len().checked_sub(1)? / 2).copied()
}

pub struct Reflectors {
    all: Vec<Reflector>,
    is_idle: bool,
    turn: usize,
    background_turn: usize,
    /// When the last background probe was sent.
    background_at: Option<f64>,
    background_gap: f64,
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
            background_at: None,
            background_gap: BACKGROUND_GAP,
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
        // One that has missed a probe is soon found dead or alive.
        let is_in_doubt = |it: &Reflector| {
            it.unanswered > 0 && !it.is_dead && now - it.silent_since > MAX_SILENCE
        };
        if !is_idle || self.all.iter().any(is_in_doubt) {
            self.background_gap = BACKGROUND_GAP;
        }
        if (self.background_at).is_none_or(|at| now >= at + self.background_gap) {
            self.background_gap = (2.0 * self.background_gap).min(MAX_IDLE_GAP);
            match self.background_at.replace(now) {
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
        let excesses = fresh().flat_map(|it| it.excesses().take(votes));
        // Our link delays all alike, so what one has far more of than another is its own.
        let least = fresh().map(|it| it.jitter).reduce(f64::min)?;
        let quiet = || fresh().filter(|it| it.jitter <= 3.0 * least + MIN_THRESHOLD / 2.0);
        let jitter = median(quiet().map(|it| it.jitter))?;
        let (of_all, of_quiet) = (
            median(excesses)?,
            median(quiet().flat_map(|it| it.excesses().take(1)))?,
        );
        let (excess, sent) = if votes == 1 && of_quiet < of_all {
            of_quiet
        } else {
            of_all
        };
        let shares = || {
            quiet()
                .filter(|it| it.round_trips[0] - it.baseline > MIN_THRESHOLD / 2.0)
                .filter_map(|it| it.upload_share)
        };
        let (low, high) = (median(shares()), median(shares().map(|share| -share)));
        Some(Delay {
            // Even noise lies 1.5 jitters above its least value, on average.
            queue: (excess - 1.5 * jitter).max(0.0),
            threshold: MIN_THRESHOLD + jitter,
            sent,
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
