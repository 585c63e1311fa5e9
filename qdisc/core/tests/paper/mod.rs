// SPDX-License-Identifier: GPL-2.0

//! Drives one law in its `paper` profile, so that a floating-point model can be run beside it.

#![allow(dead_code, reason = "each law's test uses a part")]

use aqm_core::aqm::law::{Arrival, Interval, Law};
use aqm_core::aqm::link::Link;
use aqm_core::math::fixed::{Packets, Ratio, DECIMAL_ONE};
use aqm_core::math::units::{Nanos, Rate};
use aqm_core::uapi::option::Opt;
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::PROFILE;
use aqm_core::uapi::stat::Stat;
use fastrand::Rng;

/// Bytes in every packet.
pub const PACKET: u32 = 1000;

/// A decimal option's stored value.
pub fn stored(value: f64) -> u64 {
    (value * DECIMAL_ONE as f64).round() as u64
}

/// Holds `value` to within 0.1 % of `model`. A probability passes through 0, where no relative
/// bound can hold, so differences of under one packet in a billion do not count.
#[track_caller]
pub fn assert_follows(value: f64, model: f64, context: impl std::fmt::Debug) {
    let allowed = (1e-3 * model.abs()).max(1e-9);
    assert!(
        (value - model).abs() <= allowed,
        "{value}, but the model has {model}: {context:?}"
    );
}

/// A queue length that wanders about a level, which now and then leaps to anywhere up to `most`.
pub fn wandering(seed: u64, most: u64, leap_every: u32) -> impl Iterator<Item = u64> {
    let (mut random, mut level) = (Rng::with_seed(seed), 0);
    std::iter::repeat_with(move || {
        if random.u32(..leap_every) == 0 {
            level = random.u64(..=most);
        }
        (level + random.u64(..=most / 5)).saturating_sub(most / 10)
    })
}

/// A law with its options and its link.
pub struct Bench<L: Law> {
    settings: Settings,
    params: L::Params,
    link: Link,
    law: L,
}

impl<L: Law> Bench<L> {
    /// The law on a link of `capacity` packets a second.
    pub fn new(capacity: u64, options: &[(Opt, u64)]) -> Self {
        let options = options.iter().map(|(opt, value)| (opt.attr, Some(*value)));
        let request = options.chain([(PROFILE.attr, Some(1))]);
        let settings = Settings::new(L::KIND).with(request).unwrap();
        let params = L::params(&settings);
        Self {
            link: Self::link(&settings, &params, capacity),
            law: L::new(&params),
            settings,
            params,
        }
    }

    fn link(settings: &Settings, params: &L::Params, capacity: u64) -> Link {
        let rate = Rate(capacity * u64::from(PACKET));
        L::aim(params, Link::new(settings, rate, PACKET, PACKET))
    }

    pub fn set_capacity(&mut self, capacity: u64) {
        self.link = Self::link(&self.settings, &self.params, capacity);
    }

    /// The seconds between updates.
    pub fn interval(&self) -> f64 {
        L::interval(&self.params).0 as f64 / 1e9
    }

    /// Ends an interval in which `dropped` of `arrivals` packets were dropped.
    pub fn update(&mut self, arrivals: u64, dropped: u64, queue: u64) {
        let mut seen = Interval::default();
        seen.periods = 1;
        seen.elapsed = L::interval(&self.params);
        seen.arrived_bytes = arrivals * u64::from(PACKET);
        seen.admitted_bytes = (arrivals - dropped) * u64::from(PACKET);
        seen.arrivals = arrivals;
        seen.signals = dropped;
        seen.queue = Packets::whole(queue);
        seen.mean_queue = seen.queue;
        self.law.update(&self.params, &self.link, &seen);
    }

    /// The probability for a packet that finds `queue` others, `gap` after the one before it.
    pub fn offer_after(&mut self, gap: Nanos, queue: u64) -> f64 {
        let mut arrival = Arrival::default();
        arrival.queue = Packets::whole(queue);
        arrival.bytes = PACKET;
        arrival.segments = 1;
        arrival.gap = gap;
        let probability = self.law.probability(&self.params, &self.link, &arrival);
        probability.get().to_bits() as f64 / Ratio::ONE.to_bits() as f64
    }

    pub fn offer(&mut self, queue: u64) -> f64 {
        self.offer_after(Nanos::ZERO, queue)
    }

    /// A decimal statistic.
    pub fn stat(&self, wanted: &Stat) -> f64 {
        let mut found = None;
        self.law
            .report(&self.params, &self.link, &mut |stat: &Stat, value| {
                found = found.or((stat == wanted).then_some(value));
            });
        found.unwrap() as f64 / DECIMAL_ONE as f64
    }
}

/// Floyd and Jacobson's RED with the thesis's curves, and Floyd, Gummadi and Shenker's adaptation.
#[derive(Clone, Copy, Debug)]
pub struct Red {
    pub min: f64,
    pub max: f64,
    pub maxp: f64,
    pub curve: char,
    pub phi: f64,
    pub gentle: bool,
    pub average: f64,
}

impl Red {
    /// p_b for a packet that finds `queue` others, after the link has been idle for the time of
    /// `idle` packets (the thesis, Eqs. 1 and 17).
    pub fn offer(&mut self, queue: u64, idle: f64) -> f64 {
        const WEIGHT: f64 = 0.002;
        self.average *= (1.0 - WEIGHT).powf(idle);
        self.average = (1.0 - WEIGHT) * self.average + WEIGHT * queue as f64;
        let x = (self.average - self.min) / (self.max - self.min);
        let base = match self.curve {
            _ if x < 0.0 => return 0.0,
            _ if x >= 1.0 && (!self.gentle || self.average >= 2.0 * self.max) => return 1.0,
            _ if x >= 1.0 => {
                return (1.0 - self.maxp) * (self.average - self.max) / self.max + self.maxp
            }
            'F' => x,
            'G' => 1.0 - (1.0 - x * x).sqrt(),
            _ => (1.0 - (1.0 - x).powi(2)).sqrt(),
        };
        self.maxp * base.powf(self.phi)
    }

    /// Whether the average is so near a threshold that its last digits decide the probability: at
    /// `min` the curves rise from 0, and at `max` G is vertical and plain RED leaps.
    pub fn on_an_edge(&self) -> bool {
        [self.min, self.max]
            .iter()
            .any(|edge| (self.average - edge).abs() < 1e-3)
    }

    /// Every half second.
    pub fn adapt(&mut self) {
        let way = |share: f64| self.min + share * (self.max - self.min);
        if self.average > way(0.6) && self.maxp <= 0.5 {
            self.maxp += f64::min(0.01, self.maxp / 4.0);
        } else if self.average < way(0.4) && self.maxp >= 0.01 {
            self.maxp *= 0.9;
        }
    }
}
