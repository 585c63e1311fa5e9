// SPDX-License-Identifier: GPL-2.0

//! The names of the first release, so that code written against it still builds.

#![allow(deprecated, missing_docs)]

use crate::aqm::link::Link;
use crate::math::fixed::{Fixed, Ratio};
use crate::math::units::{Nanos, Timestamp};
use crate::platform::Cb;
use crate::uapi::option::Opt;
use crate::uapi::settings::Settings;

/// Declares options without their value types.
macro_rules! untyped {
    ($first:ident $(::$rest:ident)*: $($name:ident),*) => {
        use crate::$first $(::$rest)* as typed;
        $(
            #[deprecated = "use the typed option in `uapi::shared` or `aqm::laws`"]
            pub const $name: crate::uapi::option::Opt = typed::$name.erase();
        )*
    };
}

/// Modules that were at the crate's root.
pub mod paths {
    pub mod shared {
        pub use crate::uapi::shared::*;
        untyped!(uapi::shared: PROFILE, BANDWIDTH, CAPACITY, TARGET, QREF, RTT, AVPKT, LIMIT, MEMLIMIT, ECN, FLOWS, RAW, OVERHEAD, MPU, ATM, SPLIT_GSO, INGRESS, CEILING, OVERLOAD, SPACING);

        #[deprecated = "use `uapi::shared::MAX_PACKETS`"]
        pub const MOST_PACKETS: u64 = MAX_PACKETS;
    }

    pub mod law {
        pub use crate::aqm::law::*;

        pub mod prelude {
            pub use super::super::shared::{MOST_PACKETS, QREF, RTT, SECOND, SPACING};
            pub use crate::aqm::prelude::{
                decimal, Arrival, Interval, Kind, Law, Link, Nanos, Opt, Packets, Probability,
                Rate, Ratio, Report, Settings, Stat, Unit,
            };
        }
    }

    pub mod laws {
        pub use crate::aqm::laws::*;

        pub mod api {
            pub use crate::aqm::laws::api::*;
            untyped!(aqm::laws::api: TUPDATE, RETUNE, LOSS_WEIGHT, LOSS_STEP, MIN_LOSS, MAX_LOSS, GAIN, INTEGRAL_TIME);
        }

        pub mod raqm {
            pub use crate::aqm::laws::raqm::*;
            untyped!(aqm::laws::raqm: MODE, TUPDATE, SMOOTHING, ADAPTIVE, GAIN, EPSILON, UTILISATION, START_PROB, MIN_PROB, STEEPNESS, QUEUE_GAIN, AIM, ADMITTED, MAX_AIM);
        }

        pub mod rqaqm {
            pub use crate::aqm::laws::rqaqm::*;
            untyped!(aqm::laws::rqaqm: TUPDATE, RATE_GAIN, QUEUE_GAIN, INTEGRAL_GAIN, SQUARED);
        }

        pub mod red {
            pub use crate::aqm::laws::red::*;
            untyped!(aqm::laws::red: MIN, MAX, MAXP, CURVE, PHI, WEIGHT, GENTLE, ADAPTIVE, TUPDATE, INCREASE, DECREASE, GAIN);

            #[deprecated = "use `aqm::laws::red::MIN_MAXP`"]
            pub const LEAST_MAXP: crate::math::fixed::Ratio = MIN_MAXP;
        }

        pub mod redtail {
            pub use crate::aqm::laws::redtail::*;
            untyped!(aqm::laws::redtail: THRESHOLDS, LOW_PROB, HIGH_PROB, STEP, MOVE_EVERY, PROB_WEIGHT, MAX_DELAY, MIN_SHARE, MAX_SHARE, CLASSIFY, BULK_SIZE, SLOW_SHARE);

            #[deprecated = "use `aqm::laws::redtail::PAPER_MIN_FLOOR`"]
            pub const PAPER_LEAST_MIN: crate::math::fixed::Packets = PAPER_MIN_FLOOR;
        }
    }

    pub mod link {
        pub use crate::aqm::link::Link;

        #[deprecated = "use `aqm::MIN_CEILING`"]
        pub const LEAST_CEILING: u32 = crate::aqm::MIN_CEILING;
    }

    pub mod queue {
        use crate::aqm::{controller::Controller, laws::redtail::MovingRed};
        pub use crate::sched::Discipline;

        #[deprecated = "use `sched::Managed`"]
        pub type Managed<P, L> = crate::sched::Managed<P, Controller<L>>;
        #[deprecated = "use `sched::Parallel`"]
        pub type Parallel<P> = crate::sched::Parallel<P, Managed<P, MovingRed>>;
    }
}

/// What was in `platform`.
pub mod platform {
    use crate::math::units::Nanos;
    use crate::platform::{Cb, DropReason, Env, Platform};

    #[deprecated = "use `Cb`"]
    pub type Tag = Cb;

    #[deprecated = "use `Env`"]
    pub trait Host<P: Platform> {
        fn now(&mut self) -> Nanos;
        fn tick(&self) -> u32;
        fn random(&mut self) -> u32;
        fn mtu(&self) -> (u32, u32);
        fn parked(&self) -> u32;
        fn discard(&mut self, packet: P::Packet, reason: DropReason);
        fn wake_at(&mut self, time: Nanos);
    }

    impl<P: Platform, H: Host<P>> Env<P> for H {
        fn now(&mut self) -> Nanos {
            Host::now(self)
        }

        fn tick(&self) -> u32 {
            Host::tick(self)
        }

        fn random(&mut self) -> u32 {
            Host::random(self)
        }

        fn mtu(&self) -> (u32, u32) {
            Host::mtu(self)
        }

        fn requeued(&self) -> u32 {
            self.parked()
        }

        fn drop_packet(&mut self, packet: P::Packet, reason: DropReason) {
            self.discard(packet, reason);
        }

        fn wake_at(&mut self, time: Nanos) {
            Host::wake_at(self, time);
        }
    }
}

/// What was in `aqm`.
pub mod aqm {
    use crate::platform::{DropReason, Env, NoMemory, Platform};
    use crate::qdisc::{self, Backlog, Overrides, Qdisc};
    use crate::sched::Discipline;
    use crate::uapi::settings::Settings;
    use crate::uapi::stat::{ClassStats, Report};

    #[deprecated = "use `qdisc::Backlog`"]
    pub type Held = Backlog;
    #[deprecated = "use `qdisc::Change`"]
    pub type Change<P, D> = qdisc::Change<P, D>;

    #[deprecated = "use `qdisc::Qdisc`"]
    pub struct Aqm<P: Platform, D: Discipline>(Qdisc<P, D>);

    impl<P: Platform, D: Discipline> Aqm<P, D> {
        pub fn new(settings: Settings, env: &mut impl Env<P>) -> Result<Self, NoMemory> {
            Qdisc::new(settings, env).map(Self)
        }

        pub fn settings(&self) -> &Settings {
            self.0.settings()
        }

        pub fn held(&self) -> Held {
            self.0.backlog()
        }

        pub fn count_drop(&mut self, reason: DropReason) {
            self.0.count_drop(reason);
        }

        pub fn enqueue(
            &mut self,
            packet: P::Packet,
            class: Option<u16>,
            env: &mut impl Env<P>,
        ) -> Result<(), DropReason> {
            self.0.enqueue(
                packet,
                Overrides {
                    priority: class.unwrap_or(0),
                    classid: 0,
                },
                env,
            )
        }

        pub fn dequeue(&mut self, env: &mut impl Env<P>) -> Option<P::Packet> {
            self.0.dequeue(env)
        }

        pub fn change(&mut self, change: &mut Change<P, D>, env: &mut impl Env<P>) {
            self.0.change(change, env);
        }

        pub fn is_over_limit(&self, env: &impl Env<P>) -> bool {
            self.0.is_over_limit(env)
        }

        pub fn shrink(&mut self, env: &mut impl Env<P>) {
            self.0.shrink(env);
        }

        pub fn reset(&mut self, free: impl FnMut(P::Packet)) {
            self.0.reset(free);
        }

        pub fn class(&self, minor: u16) -> Option<ClassStats> {
            self.0.own_class(minor)
        }

        pub fn report(&self, env: &mut impl Env<P>, out: &mut impl Report) {
            self.0.report(env.now(), out);
        }
    }
}

/// Four words have no room for a packet's hosts, which such a platform cannot tell apart anyway.
impl From<[u32; 4]> for Cb {
    fn from([wire, memory, enqueued, rest]: [u32; 4]) -> Self {
        let [low, high, tier, flags] = rest.to_le_bytes();
        Self {
            wire,
            memory,
            enqueued: Timestamp(enqueued),
            bucket: u16::from_le_bytes([low, high]),
            tier,
            flags,
            hosts: [0; 2],
        }
    }
}

impl From<Cb> for [u32; 4] {
    fn from(cb: Cb) -> Self {
        let [low, high] = cb.bucket.to_le_bytes();
        [
            cb.wire,
            cb.memory,
            cb.enqueued.0,
            u32::from_le_bytes([low, high, cb.tier, cb.flags]),
        ]
    }
}

impl<const FRAC: u32> Fixed<FRAC> {
    #[deprecated = "use `clamp`"]
    pub fn within(self, low: Self, high: Self) -> Self {
        self.clamp(low, high)
    }

    #[deprecated = "use `ewma`"]
    pub fn toward(self, sample: Self, weight: Ratio) -> Self {
        self.ewma(sample, weight)
    }
}

impl Link {
    #[deprecated = "use `min_fill`"]
    pub fn least_fill(&self) -> Ratio {
        self.min_fill()
    }
}

impl Opt {
    #[deprecated = "use `boolean`"]
    pub const fn flag(
        attr: u16,
        word: &'static str,
        off: &'static str,
        help: &'static str,
    ) -> Self {
        Self::boolean(attr, word, off, help).erase()
    }
}

impl Settings {
    #[deprecated = "use `value` or `get`"]
    pub fn count(&self, opt: &Opt) -> u64 {
        self.get(opt).unwrap_or(0)
    }

    #[deprecated = "use `value`"]
    pub fn flag(&self, opt: &Opt) -> bool {
        self.count(opt) != 0
    }

    #[deprecated = "use `value`"]
    pub fn ratio(&self, opt: &Opt) -> Ratio {
        Ratio::from_decimal(self.count(opt))
    }

    #[deprecated = "use `value`"]
    pub fn time(&self, opt: &Opt) -> Nanos {
        Nanos::micros(self.count(opt))
    }
}
