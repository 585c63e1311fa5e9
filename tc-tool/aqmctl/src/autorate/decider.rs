// SPDX-License-Identifier: GPL-2.0

//! One interface's decisions: when to probe, which direction a delay is in, and the rates.

use super::controller::{Controller, Reading};
use super::delay::{Delay, Reflectors};
use crate::probe::Probe;
use crate::shaping::{Range, Way};

/// The seconds between decisions, and between probes, under load. That costs 15 kbit/s each way.
const BUSY_PAUSE: f64 = 0.04;

/// The seconds between looks at an idle link's counters.
const IDLE_PAUSE: f64 = 0.2;

/// Probing goes on for this many seconds after the load, which spans a page's or a video's gaps.
const LINGER: f64 = 2.0;

pub struct Decision {
    /// The new rates of upload and download, in bytes a second.
    pub rates: [Option<u64>; 2],
    /// Whether each shaper should do without its allowances.
    pub are_strict: [bool; 2],
    pub probes: Vec<Probe>,
    /// The seconds until the next decision.
    pub pause: f64,
}

pub struct Decider {
    pub reflectors: Reflectors,
    controllers: [Option<Controller>; 2],
    busy_until: f64,
}

impl Decider {
    pub fn new(
        ranges: [Option<Range>; 2],
        may_stamp: impl IntoIterator<Item = bool>,
        now: f64,
    ) -> Self {
        Self {
            reflectors: Reflectors::new(may_stamp),
            controllers: Way::BOTH
                .map(|way| Some(Controller::new(way, ranges[way as usize]?, now))),
            // The first probes find the baselines.
            busy_until: now + LINGER / 2.0,
        }
    }

    /// Starts anew with other reflectors.
    pub fn replace_reflectors(&mut self, may_stamp: impl IntoIterator<Item = bool>, now: f64) {
        (self.reflectors, self.busy_until) = (Reflectors::new(may_stamp), now + LINGER / 2.0);
    }

    pub fn controller(&self, way: Way) -> Option<&Controller> {
        self.controllers[way as usize].as_ref()
    }

    /// Takes the readings of upload and download at `now`, in seconds.
    pub fn decide(&mut self, now: f64, readings: [Option<Reading>; 2]) -> Decision {
        for (controller, reading) in self.controllers.iter_mut().zip(readings) {
            if let Some((controller, reading)) = controller.as_mut().zip(reading) {
                controller.measure(now, reading);
                if !controller.is_idle() {
                    self.busy_until = now + LINGER;
                }
            }
        }
        let delay = self.reflectors.delay(now);
        let shares = delay.map_or([0.0; 2], |delay| self.shares(delay, now));
        let is_blind = !self.reflectors.alive().any(|is_alive| is_alive);
        let mut rates = [None; 2];
        for (index, controller) in self.controllers.iter_mut().enumerate() {
            let Some(controller) = controller.as_mut().filter(|_| readings[index].is_some()) else {
                continue;
            };
            match delay {
                None => controller.hold(now, is_blind),
                Some(delay) => {
                    if controller.update(
                        now,
                        Delay {
                            queue: delay.queue * shares[index],
                            ..delay
                        },
                    ) {
                        self.reflectors.rebase();
                    }
                }
            }
            rates[index] = controller.change().filter(|_| !controller.is_fixed());
        }
        let is_idle = now > self.busy_until;
        Decision {
            rates,
            are_strict: Way::BOTH
                .map(|way| self.controller(way).is_some_and(|it| it.is_strict(now))),
            probes: self.reflectors.probes(now, is_idle),
            pause: if is_idle { IDLE_PAUSE } else { BUSY_PAUSE },
        }
    }

    /// Each direction's part of the delay. Without timestamps, all of it is put down to each that
    /// was saturated, or else to the busier. A rate that can be cut comes before a fixed one.
    fn shares(&self, delay: Delay, now: f64) -> [f64; 2] {
        if let Some(upload) = delay.upload_share {
            return [upload, 1.0 - upload];
        }
        let [up, down] = Way::BOTH.map(|way| {
            let busy = self
                .controller(way)
                .filter(|controller| !controller.is_idle());
            busy.map(|it| match it.was_saturated(now) && !it.is_fixed() {
                true => (true, f64::MAX),
                false => (!it.is_fixed(), it.load()),
            })
        });
        [up >= down, down >= up].map(f64::from)
    }
}
