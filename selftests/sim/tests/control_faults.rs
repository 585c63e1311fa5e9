// SPDX-License-Identifier: GPL-2.0

//! Timings and changes under which a controller can misread the link.

use aqm_core::aqm::laws::KINDS;
use aqm_core::math::fixed::DECIMAL_ONE;
use aqm_core::math::units::Nanos;
use aqm_core::platform::Packet;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::shared::{
    BANDWIDTH, CAPACITY, CEILING, FLOWS, INGRESS, LIMIT, MAX_BURST, OVERHEAD, RTT, SPLIT_GSO,
};
use aqm_sim::platform::{Ecn, Frame, World, FRAME};
use aqm_sim::qdisc::{self, Qdisc};

/// A full frame a millisecond.
const RATE: u64 = FRAME as u64 * 1000;

struct Link {
    qdisc: Box<dyn Qdisc>,
    world: World,
}

impl Link {
    fn new(kind: &'static Kind, options: &[(u16, u64)]) -> Self {
        let request = options.iter().map(|&(attr, value)| (attr, Some(value)));
        let mut world = World::new(1);
        Self {
            qdisc: qdisc::new(qdisc::single_queue(kind).with(request).unwrap(), &mut world),
            world,
        }
    }

    fn offer(&mut self, frame: Frame, count: u32) {
        (0..count).for_each(|_| _ = self.qdisc.enqueue(frame.clone(), &mut self.world));
    }

    fn wait(&mut self, time: Nanos) {
        self.world.now = self.world.now + time;
    }

    /// Sends a packet each millisecond, and keeps `queue` packets of one flow queued.
    fn hold(&mut self, queue: u32, millis: u32) {
        for _ in 0..millis {
            let missing = queue.saturating_sub(self.qdisc.held().packets);
            self.offer(Frame::new(1, 0, FRAME), missing.min(2));
            self.qdisc.dequeue(&mut self.world);
            self.wait(Nanos::millis(1));
        }
    }

    fn change(&mut self, attr: u16, value: u64) {
        let settings = self.qdisc.settings().with([(attr, Some(value))]).unwrap();
        self.qdisc.change(settings, &mut self.world);
    }

    fn probability(&mut self) -> f64 {
        self.qdisc.stats(&mut self.world)["prob"] as f64 / DECIMAL_ONE as f64
    }
}

fn laws() -> impl Iterator<Item = &'static Kind> {
    KINDS.iter().copied().filter(|kind| kind.classes.is_empty())
}

#[test]
fn marks_on_unsplit_gso_packets_turn_into_drops() {
    for kind in laws() {
        let mut link = Link::new(
            kind,
            &[
                (CAPACITY.attr, RATE),
                (SPLIT_GSO.attr, 0),
                (CEILING.attr, 0),
                (MAX_BURST.attr, 0),
            ],
        );
        let mut flood = Frame::new(1, 0, FRAME);
        (flood.segments, flood.ecn) = (8, Ecn::Capable);
        for _ in 0..2000 {
            link.offer(flood.clone(), 2);
            link.qdisc.dequeue(&mut link.world);
            link.wait(Nanos::millis(8));
        }
        let stats = link.qdisc.stats(&mut link.world);
        assert!(
            stats["dropped"] - stats["overlimit"] > 1500,
            "{}: {stats:?}",
            kind.name
        );
    }
}

#[test]
fn a_pause_that_ends_before_the_next_arrival_winds_nothing_up() {
    for kind in laws() {
        let mut link = Link::new(kind, &[(MAX_BURST.attr, 0)]);
        link.hold(6, 1000);
        link.offer(Frame::new(1, 0, FRAME), 15);
        let before = link.probability();
        link.wait(Nanos::millis(2000));
        link.qdisc.dequeue(&mut link.world);
        link.offer(Frame::new(1, 0, FRAME), 1);
        let after = link.probability();
        assert!(
            after < 2.0 * before + 0.01,
            "{}: {before} became {after}",
            kind.name
        );
    }
}

#[test]
fn changing_flows_and_back_keeps_the_probability() {
    for kind in laws() {
        let mut link = Link::new(kind, &[]);
        link.hold(6, 1000);
        link.change(FLOWS.attr, 1024);
        link.hold(6, 2000);
        let before = link.probability();
        link.change(FLOWS.attr, 1);
        link.hold(6, 2);
        let after = link.probability();
        assert!(
            after < 2.0 * before + 0.01,
            "{}: {before} became {after}",
            kind.name
        );
    }
}

#[test]
fn an_interval_shorter_than_a_tick_sees_the_true_rate() {
    let mut link = Link::new(KINDS[0], &[(RTT.attr, 1000), (CAPACITY.attr, 10 * RATE)]);
    for _ in 0..20_000 {
        link.offer(Frame::new(1, 0, FRAME), 1);
        link.qdisc.dequeue(&mut link.world);
        link.wait(Nanos::micros(105));
    }
    let stats = link.qdisc.stats(&mut link.world);
    assert!(stats["base_prob"] < DECIMAL_ONE / 100_000, "{stats:?}");
    assert!(
        stats["load"].abs_diff(DECIMAL_ONE / 100 * 95) < DECIMAL_ONE / 10,
        "{stats:?}"
    );
}

#[test]
fn the_debt_of_ingress_expires_while_the_link_is_idle() {
    let mut link = Link::new(
        KINDS[0],
        &[(BANDWIDTH.attr, RATE), (INGRESS.attr, 1), (LIMIT.attr, 21)],
    );
    let mut time_for = |count: u32| {
        link.wait(Nanos::millis(1000));
        let start = link.world.now;
        link.offer(Frame::new(1, 0, FRAME), count);
        while link.qdisc.held().packets != 0 {
            if link.qdisc.dequeue(&mut link.world).is_none() {
                link.world.now = link.world.wake.unwrap();
            }
        }
        (link.world.now - start).as_micros().div_ceil(1000)
    };
    assert_eq!([21, 500, 21].map(&mut time_for), [20, 30, 20]);
}

/// A packet whose `gso_size` is SCTP's `GSO_BY_FRAGS`.
#[test]
fn a_segment_size_that_is_no_size_is_not_charged() {
    let mut link = Link::new(
        KINDS[0],
        &[
            (BANDWIDTH.attr, 1_000_000),
            (OVERHEAD.attr, 24),
            (SPLIT_GSO.attr, 0),
        ],
    );
    let mut frame = Frame::new(1, 0, 1000);
    (frame.segments, frame.gso_size) = (4, Some(0xffff));
    assert_eq!(frame.length(), 4000);
    link.offer(frame, 2);
    link.qdisc.dequeue(&mut link.world).unwrap();
    assert!(link.qdisc.dequeue(&mut link.world).is_none());
    assert_eq!(
        (link.world.wake.unwrap() - link.world.now).as_micros(),
        4 * 1010
    );
}

#[test]
fn a_burst_that_was_admitted_before_the_link_was_measured_is_trimmed() {
    for kind in laws() {
        let mut link = Link::new(kind, &[]);
        link.offer(Frame::new(1, 0, FRAME), 5000);
        link.hold(0, 150);
        assert!(
            link.qdisc.held().packets <= 4 * 150,
            "{}: {:?}",
            kind.name,
            link.qdisc.held()
        );
    }
}

#[test]
fn a_burst_that_drains_slowly_is_spared_the_ceiling_once() {
    // This law is slow enough to leave the drops to the ceiling.
    let mut link = Link::new(KINDS[0], &[(CAPACITY.attr, RATE)]);
    // Rests with so many packets queued, and then keeps 100 for a time.
    let mut ceiling_drops = |resting, rest, burst| {
        link.hold(resting, rest);
        let before = link.qdisc.stats(&mut link.world)["over_ceiling"];
        link.offer(Frame::new(1, 0, FRAME), 100);
        link.hold(100, burst);
        link.qdisc.stats(&mut link.world)["over_ceiling"] - before
    };
    assert_eq!(ceiling_drops(0, 1000, 400), 0);
    assert!(ceiling_drops(0, 400, 400) > 50, "too soon after the last");
    assert!(ceiling_drops(0, 4000, 600) > 50, "too long");
    assert!(ceiling_drops(6, 2000, 1) > 50, "on a full link");
}

#[test]
fn a_link_that_swings_has_its_mean_rate_until_a_dip_lasts() {
    let mut link = Link::new(KINDS[0], &[(CEILING.attr, 0)]);
    // Gives the capacity, in packets a millisecond, after a time at `speed` of them.
    let mut capacity_after = |speed: u64, millis: u64| {
        for _ in 0..speed * millis {
            let missing = 4u32.saturating_sub(link.qdisc.held().packets);
            link.offer(Frame::new(1, 0, FRAME), missing);
            link.qdisc.dequeue(&mut link.world);
            link.wait(Nanos::micros(1000 / speed));
        }
        link.qdisc.stats(&mut link.world)["link_rate"] as f64 / RATE as f64
    };
    capacity_after(10, 1000);
    assert!(capacity_after(1, 100) < 1.1, "a first dip may last");
    for _ in 0..3 {
        capacity_after(10, 100);
        let capacity = capacity_after(1, 100);
        assert!((4.5..6.0).contains(&capacity), "{capacity}");
    }
    assert!(capacity_after(1, 200) < 1.1);
}
