// SPDX-License-Identifier: GPL-2.0

//! One direction's rate. Times are in seconds, and rates in bytes a second.
//!
//! While the modem holds a queue, the link carries exactly its capacity. So the rate is cut to just
//! what the link is seen to carry, less enough to drain the queue, and then returns to it. From
//! there it grows as CUBIC's window does: hardly at first, and then ever faster. The more the
//! capacity has been moving, the faster it grows, and the longer it first waits after a long queue.
//!
//! A queue that our rate builds grows gradually. A delay that jumps is judged by what follows it:
//!
//! | the delay then | and the throughput | so it was | and the rate |
//! | --- | --- | --- | --- |
//! | is soon gone | | a pause | stays |
//! | stays level | is as before, below the rate | a change of path | stays |
//! | stays or grows | | a queue | is cut to what has been carried since the jump |

use super::delay::Delay;
use super::meter::{Meter, WINDOW};
use super::plateau::Plateau;
use crate::shaping::{Range, Way};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// The shaper is what limits the traffic from this share of its rate. TCP's sawtooth stays above.
const SATURATED: f64 = 0.85;

/// A direction that was saturated this recently is the likely cause of a queue.
const RECENTLY: f64 = 2.0;

/// Any other is cut only once the delay has lasted this long, which a radio's retries do not.
const PERSISTENCE: f64 = 0.3;

/// A saturated one is also cut for half the threshold, once that has lasted this long.
const MILD_PERSISTENCE: f64 = 0.6;

/// A cut drains the queue in this time, but takes at least and at most so much of the capacity.
const DRAIN_TIME: f64 = 0.25;
const MIN_CUT: f64 = 0.03;
const MAX_CUT: f64 = 0.8;

/// The share of the capacity from which the rate grows again, for uploads and downloads. The
/// latter reach the modem in bursts, which no shaper has smoothed.
const RESUME: [f64; 2] = [0.99, 0.975];
/// That of a link that keeps pausing, which needs room for what each pause has held back.
const RESUME_WITH_PAUSES: f64 = 0.93;

/// After t seconds of saturation without a queue, the rate grows by `GROWTH`·t³ of itself each
/// second. That is 1 % in the first half second, which keeps a steady link's queue short.
const GROWTH: f64 = 0.8;
/// The most: it overshoots by a third in the time that a queue takes to show.
const MAX_GROWTH: f64 = 2.0;

/// A steady link's capacities differ by up to the first share, and a radio's by the second.
const SPREADS: [f64; 2] = [0.05, 0.22];

/// A radio's good times are short and its fades deep. So its rate also grows by this much of itself
/// each second, its queue is drained this many times as fast, and after a queue it waits this many
/// times the queue's delay, which is when a fade most often goes on.
const RADIO_GROWTH: f64 = 2.0;
const RADIO_DRAIN: f64 = 3.5;
const RADIO_WAIT: f64 = 5.0;

/// Traffic that has waited this long in the modem has had its allowances, and so has a download that
/// has queued at all on a radio. They stay away for this long, as the cut moves that queue to our
/// shaper, where the senders are to be signalled at once.
const STRICT: (f64, f64) = (0.03, 1.2);

/// The rate is cut only on replies that are this recent: without any, the link may be in a pause.
const MAX_CUT_AGE: f64 = 0.06;

/// The rate grows only on replies that are this recent. Late ones may be in a queue.
const MAX_AGE: f64 = 0.1;

/// A delay that stays level through this long of cuts, and six times its own length, is no queue.
const LEVEL_TIME: f64 = 1.0;

/// What follows a jump is watched for this long: time for two replies, and a throughput.
const JUMP_TIME: f64 = 0.11;

/// Our own growth behind a full shaper, or a video's frame, raises the delay by up to this much at a time.
const MIN_JUMP: f64 = 0.025;

/// Light traffic whose throughput stays within these factors across a jump is not held by the link.
/// More is a transfer that has just begun, and may have filled the modem at once.
const UNHINDERED: [f64; 2] = [0.7, 3.0];

/// A longer delay is first taken for a full modem, whose queue is as level as a path.
const MAX_DETOUR: f64 = 0.1;

/// The last capacities, whose changes show how much the link moves. Their median ignores one step.
const CAPACITIES: usize = 6;

/// A cut for traffic that did not fill the shaper is undone once the shaper has had room this long.
const EXPIRY: f64 = 5.0;

/// A queue of this many seconds that lasts this long at the least rate shows a slower link.
const OVERRUN: (f64, f64) = (0.025, 3.0);
/// A fixed rate stays too high when the load ends, so that is reported for this long.
const OVERRUN_MEMORY: f64 = 30.0;

/// A smaller change of the rate is not worth a request.
const MIN_STEP: f64 = 0.004;

/// What the controller is doing.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Idle,
    Holding,
    Raising,
    Cutting,
    /// No reflector answers.
    Blind,
}

impl State {
    pub const ALL: [Self; 5] = [
        Self::Idle,
        Self::Holding,
        Self::Raising,
        Self::Cutting,
        Self::Blind,
    ];

    pub fn name(self) -> &'static str {
        ["idle", "holding", "raising", "cutting", "blind"][self as usize]
    }
}

/// Why the modem may hold a queue that the controller cannot drain.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Fault {
    /// The link is slower than the fixed rate, or than the range's least.
    Overrun,
    /// Something holds the traffic below the rate, and the probes have never seen a queue.
    Plateau,
}

/// What a qdisc reports.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub rate: f64,
    /// The bytes that have crossed the link so far.
    pub bytes: u64,
}

#[derive(Clone, Copy)]
struct Past {
    time: f64,
    reading: Reading,
}

/// A time in which the modem holds a queue.
struct Episode {
    /// The rate before it.
    before: f64,
    capacity: f64,
    peak: f64,
    /// The delay, and the time, when the queue was last seen to drain or the capacity was lowered.
    progress: (f64, f64),
    /// The delay around which it has stayed, and since when.
    level: (f64, f64),
}

/// A sudden rise of the delay, whose cause is not yet known.
#[derive(Clone, Copy)]
struct Jump {
    at: f64,
    /// The delay just after it.
    level: f64,
    /// The mean throughput before it.
    throughput: f64,
}

/// What a delay is put down to.
#[derive(PartialEq)]
enum Cause {
    Unknown,
    Path,
    Queue,
}

pub struct Controller {
    way: Way,
    min: f64,
    max: f64,
    rate: f64,
    history: VecDeque<Past>,
    carried: Meter,
    throughput: f64,
    /// Its mean over about a second.
    mean_throughput: f64,
    saturated_at: f64,
    /// The time of saturation since the last queue.
    clear_time: f64,
    /// When the delay was last below half the threshold, and below the threshold.
    below_at: [f64; 2],
    /// Until when the rate does not grow, and until when the shaper has no allowances.
    wait_until: f64,
    strict_until: f64,
    episode: Option<Episode>,
    jump: Option<Jump>,
    capacities: VecDeque<f64>,
    /// The rate before a cut that no queue behind a full shaper has confirmed.
    unconfirmed: Option<f64>,
    /// When there was last no overrun, and until when one is reported.
    overrun: (f64, f64),
    plateau: Plateau,
    pub state: State,
    /// The queueing delay that is put down to this direction.
    pub queue: f64,
    pub cuts: u64,
}

impl Controller {
    pub fn new(way: Way, range: Range, now: f64) -> Self {
        Self {
            way,
            min: range.min as f64,
            max: range.max as f64,
            rate: 0.0,
            history: VecDeque::new(),
            carried: Meter::default(),
            throughput: 0.0,
            mean_throughput: 0.0,
            saturated_at: f64::MIN,
            // The first rate is a guess, so nothing speaks for staying near it.
            clear_time: 1.0,
            below_at: [now; 2],
            wait_until: now,
            strict_until: now,
            episode: None,
            jump: None,
            capacities: VecDeque::new(),
            unconfirmed: None,
            overrun: (now, f64::MIN),
            plateau: Plateau::default(),
            state: State::Idle,
            queue: 0.0,
            cuts: 0,
        }
    }

    /// Takes the qdisc's latest reading.
    pub fn measure(&mut self, now: f64, reading: Reading) {
        // Somebody else's change stands.
        if (reading.rate / self.rate - 1.0).abs() > 2.0 * MIN_STEP {
            self.rate = reading.rate.clamp(self.min, self.max);
        }
        while self
            .history
            .get(1)
            .is_some_and(|past| now - past.time >= WINDOW)
        {
            self.history.pop_front();
        }
        if let Some(first) = self.history.front().filter(|first| now > first.time) {
            self.throughput =
                reading.bytes.saturating_sub(first.reading.bytes) as f64 / (now - first.time);
            if self.throughput >= SATURATED * first.reading.rate {
                self.saturated_at = now;
            }
        }
        let elapsed = self.history.back().map_or(0.0, |past| now - past.time);
        self.mean_throughput += (self.throughput - self.mean_throughput) * elapsed.min(1.0);
        self.carried.count(now, reading.bytes);
        self.plateau.measure(now, reading, self.was_saturated(now));
        self.history.push_back(Past { time: now, reading });
    }

    /// Whether the rate is only watched.
    pub fn is_fixed(&self) -> bool {
        self.min == self.max
    }

    pub fn is_strict(&self, now: f64) -> bool {
        now < self.strict_until
    }

    pub fn fault(&self, now: f64) -> Option<Fault> {
        let is_unseen = self.cuts == 0 && !self.is_fixed() && self.plateau.is_reached(now);
        let overrun = (now < self.overrun.1).then_some(Fault::Overrun);
        overrun.or(is_unseen.then_some(Fault::Plateau))
    }

    /// Whether there is too little traffic to build a queue, even on a link at its slowest.
    pub fn is_idle(&self) -> bool {
        // A fixed rate says little of how slow the link can be.
        self.throughput < self.min / if self.is_fixed() { 10.0 } else { 2.0 }
    }

    pub fn was_saturated(&self, now: f64) -> bool {
        now - self.saturated_at < RECENTLY
    }

    /// The share of its rate that is used.
    pub fn load(&self) -> f64 {
        self.throughput / self.rate
    }

    /// The rate to set, if the qdisc's is not that.
    pub fn change(&self) -> Option<u64> {
        let set = self.history.back()?.reading.rate;
        let is_at_bound = self.rate == self.min || self.rate == self.max;
        let is_due = (self.rate / set - 1.0).abs() > MIN_STEP || (is_at_bound && self.rate != set);
        is_due.then_some(self.rate as u64)
    }

    /// There is no news of the delay, so the rate stays.
    pub fn hold(&mut self, now: f64, is_blind: bool) {
        (self.below_at, self.overrun.0) = ([now; 2], now);
        self.state = match self.is_idle() {
            _ if is_blind => State::Blind,
            true => State::Idle,
            false => State::Holding,
        };
        if is_blind {
            (self.episode, self.jump) = (None, None);
        }
    }

    /// Moves the rate. Returns whether the delay has turned out to be a longer path.
    pub fn update(&mut self, now: f64, delay: Delay) -> bool {
        let (queue, threshold) = (delay.queue, delay.threshold);
        // A radio comes out of a pause at another rate, so there it is only a short fade.
        let is_radio = self.variability() > 0.5;
        match self.way {
            Way::Upload => self
                .carried
                .cross(delay.sent, delay.sent + queue, !is_radio),
            Way::Download => self.carried.cross(now, now, !is_radio),
        }
        let rise = queue - std::mem::replace(&mut self.queue, queue);
        for (at, limit) in self.below_at.iter_mut().zip([threshold / 2.0, threshold]) {
            if queue < limit {
                *at = now;
            }
        }
        let [above_half, above] = self.below_at.map(|at| now - at);
        let is_saturated = self.was_saturated(now);
        let least_jump = if is_saturated { MIN_JUMP } else { 0.0 };
        if rise > threshold + least_jump && self.jump.is_none() {
            self.begin_jump(now);
        }
        let has_delay = match is_saturated {
            _ if self.is_idle() => false,
            _ if self.episode.is_some() => above_half > 0.0,
            true => above > 0.0 || above_half > MILD_PERSISTENCE,
            false => above > PERSISTENCE,
        };
        if above_half == 0.0 {
            self.jump = None;
        }

        self.state = match self.is_idle() {
            true => State::Idle,
            false => State::Holding,
        };
        let mut is_longer_path = false;
        if has_delay {
            is_longer_path = match self.cause(now, threshold) {
                Cause::Queue if delay.age < MAX_CUT_AGE => self.cut(now, threshold),
                cause => cause == Cause::Path,
            };
        } else if let Some(episode) = self.episode.take() {
            self.capacities.truncate(CAPACITIES - 1);
            self.capacities.push_front(episode.capacity.max(self.min));
            self.rate = match self.carried.keeps_pausing(now) {
                true => episode.capacity * RESUME_WITH_PAUSES,
                false => episode.capacity * RESUME[self.way as usize],
            };
            self.wait_until = now + RADIO_WAIT * self.variability() * episode.peak.min(1.0);
        } else if self.saturated_at == now {
            let is_clear = above_half == 0.0 && delay.age < MAX_AGE;
            if is_clear && now >= self.wait_until && self.rate < self.max {
                self.raise(now);
            }
        } else if now - self.saturated_at > EXPIRY && above_half == 0.0 {
            self.rate = self.unconfirmed.take().unwrap_or(0.0).max(self.rate);
        }
        self.rate = self.rate.clamp(self.min, self.max);

        // In a deep fade the traffic looks idle, which ends the episode but not the queue.
        let is_long = queue > STRICT.0 && (self.episode.is_some() || self.is_strict(now));
        if is_long || (is_radio && self.way == Way::Download && self.episode.is_some()) {
            self.strict_until = now + STRICT.1;
        }
        if self.episode.is_none() || self.rate > self.min || queue < OVERRUN.0 {
            self.overrun.0 = now;
        } else if now - self.overrun.0 > OVERRUN.1 {
            self.overrun.1 = now + if self.is_fixed() { OVERRUN_MEMORY } else { 1.0 };
        }
        is_longer_path
    }

    /// The time before a jump may hold a pause, so the throughput is measured anew.
    fn begin_jump(&mut self, now: f64) {
        let highest = self.carried.restart();
        if let Some(episode) = &mut self.episode {
            episode.capacity = episode.capacity.max(highest);
        }
        self.jump = Some(Jump {
            at: now,
            level: self.queue,
            throughput: self.mean_throughput,
        });
    }

    fn cause(&mut self, now: f64, threshold: f64) -> Cause {
        // A stream's frames make short queues of their own, which are no reason to cut it.
        let has_room = self.episode.is_none() && !self.was_saturated(now);
        let noise = threshold + if has_room { MIN_JUMP } else { 0.0 };
        let Some(jump) = self.jump else {
            return match has_room && self.queue < noise {
                true => Cause::Unknown,
                false => Cause::Queue,
            };
        };
        let (elapsed, growth) = (now - jump.at, self.queue - jump.level);
        let [least, most] = UNHINDERED.map(|factor| factor * jump.throughput);
        let is_light =
            has_room && self.queue < MAX_DETOUR && (least..most).contains(&self.carried.rate());
        let cause = if growth > noise {
            Cause::Queue
        } else if elapsed < JUMP_TIME {
            Cause::Unknown
        } else if !is_light {
            Cause::Queue
        } else if elapsed < 2.0 * PERSISTENCE {
            Cause::Unknown
        } else {
            Cause::Path
        };
        self.jump = self.jump.filter(|_| cause == Cause::Unknown);
        cause
    }

    /// From 0 for a steady link to 1 for a radio, by how much the capacity usually differs from one
    /// queue to the next.
    fn variability(&self) -> f64 {
        let pairs = self.capacities.iter().zip(self.capacities.iter().skip(1));
        let mut changes = Vec::from_iter(pairs.map(|(a, b)| 1.0 - a.min(*b) / a.max(*b)));
        changes.resize(CAPACITIES - 1, 0.0);
        changes.sort_by(f64::total_cmp);
        ((changes[changes.len() / 2] - SPREADS[0]) / (SPREADS[1] - SPREADS[0])).clamp(0.0, 1.0)
    }

    fn raise(&mut self, now: f64) {
        let previous = self.history.iter().nth_back(1);
        let elapsed = previous.map_or(0.0, |past| (now - past.time).min(WINDOW));
        self.clear_time += elapsed;
        let growth = GROWTH * self.clear_time.powi(3) + RADIO_GROWTH * self.variability();
        self.rate *= 1.0 + growth.min(MAX_GROWTH) * elapsed;
        self.state = State::Raising;
    }

    fn cut(&mut self, now: f64, threshold: f64) -> bool {
        let (queue, carried) = (self.queue, self.carried.rate());
        let mut episode = self.episode.take().unwrap_or_else(|| {
            (self.cuts, self.clear_time) = (self.cuts + 1, 0.0);
            self.unconfirmed = match self.was_saturated(now) {
                true => None,
                false => self.unconfirmed.or(Some(self.rate)),
            };
            Episode {
                before: self.rate,
                capacity: carried.min(self.rate),
                peak: queue,
                progress: (queue, now),
                level: (queue, now),
            }
        });
        // A least rate that the traffic does not reach has cut nothing.
        let is_uncut = self.rate == self.min && self.load() < 1.0 - MIN_CUT;
        if (queue - episode.level.0).abs() > threshold || is_uncut {
            episode.level = (queue, now);
        } else if now - episode.level.1 > LEVEL_TIME + 6.0 * queue {
            self.rate = episode.before;
            return true;
        }

        episode.peak = episode.peak.max(queue);
        // A queue that is draining may have run dry, and then the link could have carried more.
        episode.capacity = match queue > episode.peak - threshold {
            true => carried,
            false => carried.max(episode.capacity),
        };
        // A cut shows a window and a queue's time later. If it does not, the link is slower still.
        if queue < episode.progress.0 - threshold / 2.0 {
            episode.progress = (queue, now);
        } else if now - episode.progress.1 > 1.5 * WINDOW + queue {
            (episode.capacity, episode.progress) = (episode.capacity.min(self.rate), (queue, now));
        } else {
            episode.progress.0 = episode.progress.0.max(queue);
        }
        let drain_time = DRAIN_TIME / (1.0 + (RADIO_DRAIN - 1.0) * self.variability());
        self.rate = episode.capacity * (1.0 - (queue / drain_time).clamp(MIN_CUT, MAX_CUT));
        (self.episode, self.state) = (Some(episode), State::Cutting);
        false
    }
}
