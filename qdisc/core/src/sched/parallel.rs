// SPDX-License-Identifier: GPL-2.0

//! RED+Tail's two queues on one buffer (section II of the paper that `redtail` cites).
//!
//! A flow that changes queues stays in order. A RED packet waits for its flow's packets in the
//! drop-tail queue, and those of a flow that returns wait aside for its last in the RED queue.

pub(crate) mod options;

use super::fifo::{size, Fifo};
use super::flow_classifier::FlowClassifier;
use super::scheduler::{Configurable, Context, Scheduler};
use super::single::SingleQueue;
use crate::aqm::link::{Estimate, Link, WireBacklog};
use crate::aqm::manager::QueueManager;
use crate::math::fixed::Ratio;
use crate::math::units::{Nanos, Rate};
use crate::packet::classify::{Headers, Needs};
use crate::packet::ip::UDP;
use crate::platform::{Cb, DropReason, NoMemory, Packet, Platform};
use crate::uapi::settings::Settings;
use crate::uapi::shared::ACTIVE_FLOWS;
use crate::uapi::stat::{ClassStats, Report, Stat};
use options::{
    BULK_SIZE, CLASSIFY, CLASS_STATS, MAX_SHARE, MIN_SHARE, PUSH_OUT, SLOW_SHARE, TAIL_RATE,
};

const WEB_PORTS: [u16; 3] = [80, 443, 8080];

/// The bucket of a packet that was not classified by behaviour.
const NO_BUCKET: u16 = u16::MAX;

/// The AQM that leaves everything to the guards and the limits.
#[derive(Clone)]
struct DropTail;

impl QueueManager for DropTail {
    type Params = ();

    const READS_PACKETS: bool = false;

    fn params(_settings: &Settings) {}

    fn new(_params: &()) -> Self {
        Self
    }

    fn report(&self, _params: &(), _: &Link, _: WireBacklog, _: Nanos, _: &mut impl Report) {}
}

struct Params {
    min_share: Ratio,
    max_share: Ratio,
    slow_share: Ratio,
    bulk_size: u32,
    by_port: bool,
    pushes_out: bool,
}

impl Params {
    fn new(settings: &Settings) -> Self {
        Self {
            min_share: settings.value(&MIN_SHARE),
            max_share: settings.value(&MAX_SHARE),
            slow_share: settings.value(&SLOW_SHARE),
            bulk_size: settings.value(&BULK_SIZE),
            by_port: settings.value(&CLASSIFY),
            pushes_out: settings.value(&PUSH_OUT),
        }
    }
}

/// The counts of each class's packets and of each flow's.
struct Counts<P: Platform> {
    classifier: FlowClassifier<P>,
    classes: [ClassStats; 2],
    /// The bucket of the one flow that is returning to the drop-tail queue.
    returning: Option<u16>,
}

impl<P: Platform> Counts<P> {
    /// Moves the count of a packet's flow by `step`, and gives its class.
    fn count(&mut self, cb: &Cb, step: i32) -> &mut ClassStats {
        let is_red = cb.has(Cb::RED);
        if let Some([in_tail, in_red]) = self
            .classifier
            .bucket(cb.bucket)
            .map(|bucket| &mut bucket.queued)
        {
            let count = if is_red { in_red } else { in_tail };
            *count = count.wrapping_add_signed(step);
        }
        let [tail, red] = &mut self.classes;
        if is_red {
            red
        } else {
            tail
        }
    }

    fn queued(&mut self, bucket: u16) -> [u32; 2] {
        self.classifier
            .bucket(bucket)
            .map_or([0; 2], |bucket| bucket.queued)
    }
}

/// The context of the two queues, which takes their drops out of the counts.
struct Counting<'a, P: Platform, C>(&'a mut C, &'a mut Counts<P>);

impl<P: Platform, C: Context<P>> Context<P> for Counting<'_, P, C> {
    #[inline(always)]
    fn now(&mut self) -> Nanos {
        self.0.now()
    }

    fn random(&mut self) -> u32 {
        self.0.random()
    }

    fn packets(&self) -> u32 {
        self.0.packets()
    }

    #[inline(always)]
    fn is_over_limit(&self) -> bool {
        self.0.is_over_limit()
    }

    fn mark(&mut self, packet: &mut P::Packet) -> bool {
        self.0.mark(packet)
    }

    fn drop_packet(&mut self, packet: P::Packet, reason: DropReason) {
        self.1.count(&packet.cb(), -1).dropped(packet.length());
        self.0.drop_packet(packet, reason);
    }
}

/// A drop-tail queue for short and slow flows, beside the scheduler `S` for bulk flows.
pub struct Parallel<P: Platform, S> {
    params: Params,
    counts: Counts<P>,
    tail: SingleQueue<P, DropTail>,
    red: S,
    /// The RED queue's next packet, while it waits for its flow's last in the drop-tail queue.
    waiting: Option<P::Packet>,
    /// The packets of the flow that is returning.
    aside: Fifo<P>,
    /// The bytes by which the drop-tail queue is ahead of its share C₁.
    lead: u64,
}

impl<P: Platform, S: Configurable<P>> Parallel<P, S> {
    /// Not inlined, which keeps its copies of `red` off the stack while that is made.
    #[inline(never)]
    fn around(red: Result<S, NoMemory>, settings: &Settings) -> Result<Self, NoMemory> {
        Ok(Self {
            params: Params::new(settings),
            counts: Counts {
                classifier: FlowClassifier::new()?,
                classes: Default::default(),
                returning: None,
            },
            tail: SingleQueue::new(settings),
            red: red?,
            waiting: None,
            aside: Fifo::new(),
            lead: 0,
        })
    }

    /// C₁/C of section II. The target is maxth₁, and minth₁ is where the line meets C₁min.
    fn tail_share(&self) -> Ratio {
        let link = &self.tail.aqm.link;
        link.fill(link.length(self.tail.backlog()))
            .clamp(self.params.min_share, self.params.max_share)
    }

    fn red_backlog(&self) -> WireBacklog {
        self.red
            .backlog()
            .plus(self.waiting.as_ref().map(size).unwrap_or_default())
    }

    /// Whether a packet goes to the RED queue, and its bucket.
    #[inline(always)]
    fn classify(&mut self, headers: &Headers, bytes: u32, now: Nanos) -> (bool, u16) {
        match headers.class {
            // A scalable flow needs marks from its first packets on, and the drop-tail queue has none.
            0 if headers.flags & Cb::L4S != 0 => (true, NO_BUCKET),
            0 if self.params.by_port => {
                let is_web = headers.ports.iter().any(|port| WEB_PORTS.contains(port));
                (headers.protocol != UDP && !is_web, NO_BUCKET)
            }
            0 => {
                let (counts, bucket) = (&mut self.counts, FlowClassifier::<P>::index(headers.flow));
                if counts.returning == Some(bucket) {
                    return (false, bucket);
                }
                // Its RED packets wait for those in the drop-tail queue, so these must be gone.
                let [in_tail, in_red] = counts.queued(bucket);
                let may_return = counts.returning.is_none() && in_tail == 0;
                let is_bulky = counts.classifier.is_bulky(
                    bucket,
                    bytes,
                    self.params.bulk_size.into(),
                    may_return,
                    now.into(),
                );
                if !is_bulky && in_red != 0 {
                    counts.returning = Some(bucket);
                }
                (is_bulky, bucket)
            }
            class => (class == 2, NO_BUCKET),
        }
    }

    /// Lets the returning flow into the drop-tail queue once its last RED packet has gone.
    #[inline(always)]
    fn finish_return(&mut self) {
        if self
            .counts
            .returning
            .is_some_and(|bucket| self.counts.queued(bucket)[1] == 0)
        {
            self.counts.returning = None;
            while let Some(packet) = self.aside.pop() {
                self.tail.fifo.push(packet);
            }
        }
    }

    fn dequeue_red(&mut self, cx: &mut impl Context<P>) -> Option<P::Packet> {
        let packet = self
            .waiting
            .take()
            .or_else(|| self.red.dequeue(&mut Counting(cx, &mut self.counts)))?;
        let bucket = packet.cb().bucket;
        if self.counts.queued(bucket)[0] != 0 && self.counts.returning != Some(bucket) {
            self.waiting = Some(packet);
            return None;
        }
        Some(packet)
    }
}

impl<P: Platform, S: Configurable<P>> Scheduler<P> for Parallel<P, S> {
    #[inline(never)]
    fn enqueue(
        &mut self,
        mut packet: P::Packet,
        headers: &Headers,
        cx: &mut impl Context<P>,
    ) -> Result<(), DropReason> {
        let mut cb = packet.cb();
        let (is_red, bucket) = self.classify(headers, cb.wire, cx.now());
        (cb.bucket, cb.flags) = (bucket, cb.flags | if is_red { Cb::RED } else { 0 });
        packet.set_cb(cb);
        self.counts.count(&cb, 1).enqueued(packet.length());

        let is_returning = !is_red && self.counts.returning == Some(bucket);
        let (tail, red, cx) = (
            &mut self.tail,
            &mut self.red,
            &mut Counting(cx, &mut self.counts),
        );
        cx.make_room(|cx| match (tail.backlog(), red.backlog()) {
            _ if !self.params.pushes_out => false,
            (other, own) if is_red => {
                other.bytes > own.bytes && other.segments > 1 && tail.drop_longest(cx)
            }
            (own, other) => other.bytes > own.bytes && other.segments > 1 && red.drop_longest(cx),
        });
        if is_red {
            red.enqueue(packet, headers, cx)
        } else if !is_returning {
            tail.enqueue(packet, headers, cx)
        } else if cx.is_over_limit() {
            Err(tail.aqm.drop_packet(packet, DropReason::Overlimit, cx))
        } else if tail.aqm.guards.is_above_ceiling(self.aside.backlog()) {
            Err(tail.aqm.drop_packet(packet, DropReason::Ceiling, cx))
        } else {
            self.aside.push(packet);
            Ok(())
        }
    }

    /// Serves the drop-tail queue first until it is ahead of C₁. Either queue lends the other what
    /// it does not use.
    #[inline(never)]
    fn dequeue(&mut self, cx: &mut impl Context<P>) -> Option<P::Packet> {
        self.finish_return();
        let share = self.tail_share();
        // A packet's worth of lead is free, so that a sparse flow never waits for a turn.
        let is_tails_turn =
            !self.tail.fifo.is_empty() && self.lead <= self.tail.aqm.link.mtu.into();
        let packet = if let Some(packet) = (!is_tails_turn).then(|| self.dequeue_red(cx)).flatten()
        {
            self.lead = self
                .lead
                .saturating_sub(share.times(packet.cb().wire.into()).max(1));
            packet
        } else {
            let packet = self.tail.dequeue(&mut Counting(cx, &mut self.counts))?;
            if self.red_backlog().segments != 0 {
                self.lead = self
                    .lead
                    .saturating_add((Ratio::ONE - share).times(packet.cb().wire.into()));
            }
            packet
        };
        self.counts
            .count(&packet.cb(), -1)
            .sent(packet.length(), packet.segments());
        Some(packet)
    }

    fn drop_longest(&mut self, cx: &mut impl Context<P>) -> bool {
        let is_red = self.red_backlog().bytes > self.tail.backlog().bytes;
        let cx = &mut Counting(cx, &mut self.counts);
        let held = if is_red { self.waiting.take() } else { None };
        held.map(|packet| cx.drop_packet(packet, DropReason::Overlimit))
            .is_some()
            || (is_red && self.red.drop_longest(cx))
            || self.tail.drop_longest(cx)
            || self
                .aside
                .pop()
                .map(|packet| cx.drop_packet(packet, DropReason::Overlimit))
                .is_some()
    }

    #[inline(always)]
    fn backlog(&self) -> WireBacklog {
        self.red_backlog()
            .plus(self.tail.backlog())
            .plus(self.aside.backlog())
    }
}

impl<P: Platform, S: Configurable<P>> Configurable<P> for Parallel<P, S> {
    fn needs(settings: &Settings) -> Needs {
        let by_port = settings.value(&CLASSIFY);
        Needs {
            flow_hash: !by_port,
            ports: by_port,
            ..S::needs(settings)
        }
    }

    fn new(settings: &Settings) -> Result<Self, NoMemory> {
        Self::around(S::new(settings), settings)
    }

    fn inherit(&mut self, old: &Self) {
        self.red.inherit(&old.red);
        for (class, old) in self.counts.classes.iter_mut().zip(old.counts.classes) {
            class.add(&ClassStats {
                qlen: 0,
                backlog: 0,
                ..old
            });
        }
    }

    fn change(&mut self, old: &Settings, new: &Settings, now: Nanos) {
        self.params = Params::new(new);
        self.tail.aqm.change(old, new, now);
        self.red.change(old, new, now);
    }

    fn follow(&mut self, estimate: &Estimate, now: Nanos) {
        self.tail.aqm.follow(estimate);
        self.red.follow(estimate, now);
        let link = &self.tail.aqm.link;
        let is_congested = link.length(self.tail.backlog()) > link.target;
        let slow = if is_congested {
            0
        } else {
            self.params.slow_share.times(link.capacity.0)
        };
        self.counts.classifier.leak(Rate(slow), link.capacity, now);
    }

    fn drain(&mut self) -> Option<P::Packet> {
        let packet = self
            .tail
            .fifo
            .pop()
            .or_else(|| self.waiting.take())
            .or_else(|| self.red.drain());
        if packet.is_none() {
            // The return is called off, so that these packets stay behind their flow's others.
            let mut aside = self.aside.pop()?;
            self.counts.count(&aside.cb(), -1).removed(aside.length());
            aside.set_cb(Cb {
                flags: aside.cb().flags | Cb::RED,
                ..aside.cb()
            });
            return Some(aside);
        }
        packet.inspect(|packet| self.counts.count(&packet.cb(), -1).removed(packet.length()))
    }

    /// A packet keeps its class.
    fn requeue(&mut self, packet: P::Packet, headers: &Headers) {
        let cb = packet.cb();
        self.counts.count(&cb, 1).enqueued(packet.length());
        if !cb.has(Cb::RED) {
            return self.tail.fifo.push(packet);
        }
        self.counts
            .classifier
            .make_bulky(cb.bucket, self.params.bulk_size.into(), cb.enqueued);
        self.red.requeue(packet, headers);
    }

    fn reset(&mut self) {
        self.counts.classifier.reset();
        self.red.reset();
        (self.counts.returning, self.lead) = (None, 0);
    }

    fn report(&self, now: Nanos, out: &mut impl Report) {
        let is_active = !self.tail.fifo.is_empty();
        self.red.report(now, &mut |stat: &Stat, value: u64| {
            let counts_too = is_active && stat.attr == ACTIVE_FLOWS.attr;
            out.put(stat, value.saturating_add(counts_too.into()));
        });
        let share = if is_active {
            self.tail_share()
        } else {
            Ratio::ZERO
        };
        out.put(&TAIL_RATE, share.times(self.tail.aqm.link.capacity.0));
        for (class, [qlen, backlog, sent, dropped]) in self.counts.classes.iter().zip(&CLASS_STATS)
        {
            out.put(qlen, class.qlen.into());
            out.put(backlog, class.backlog.into());
            out.put(sent, class.sent_packets);
            out.put(dropped, class.drops);
        }
    }

    fn class(&self, minor: u16) -> Option<ClassStats> {
        self.counts
            .classes
            .get(usize::from(minor).checked_sub(1)?)
            .copied()
    }
}
