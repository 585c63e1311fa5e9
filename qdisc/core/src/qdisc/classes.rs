// SPDX-License-Identifier: GPL-2.0

//! A packet's way through a `<kind>_tree`: the [tree](crate::class::tree) chooses a class, and
//! the scheduler then works on that class's [leaf](crate::class::leases) as on a plain qdisc.
//!
//! The steps of an enqueue are not inlined, so that their frames take turns on a router's stack.

use super::call::Call;
use super::{Dequeued, Qdisc};
use crate::aqm::link::WireBacklog;
use crate::aqm::manager::QueueManager;
use crate::aqm::MIN_CEILING;
use crate::class::leases::Leases;
use crate::class::tree::{Head, Position, Sent, Tree, ONE_HOST, ROOT};
use crate::class::Scheduler;
use crate::flow::fifo::Fifo;
use crate::math::units::{proportion, Nanos, Rate, Timestamp};
use crate::packet::classify::{Headers, Overrides};
use crate::platform::{Cb, DropReason, Env, NoMemory, Packet, Platform};
use crate::uapi::settings::Settings;
use crate::uapi::shared::{BANDWIDTH, CAPACITY, DIFFSERV};
use crate::uapi::stat::{ClassStats, Sink};
use crate::uapi::tree::MATCH;

/// The [`Cb::tier`] of a packet in a class's FIFO.
const IN_FIFO: u16 = u16::MAX;

/// A class's FIFO holds [`MIN_CEILING`] packets, or what its maximum sends in this time.
const FIFO_TIME: Nanos = Nanos::millis(5);

/// The most classes that one dequeue finds emptied by others' arrivals.
const MAX_EMPTIED: usize = 64;

#[inline]
fn sent(packet: &impl Packet, hosts: u32, now: Nanos) -> Sent {
    let cb = packet.cb();
    Sent {
        wire: cb.wire,
        length: packet.length(),
        segments: packet.segments(),
        sojourn: Timestamp::from(now).since(cb.enqueued),
        hosts,
    }
}

/// What a tree has beside a plain qdisc.
pub(crate) struct Classes<P: Platform> {
    tree: Tree<P>,
    pub(super) leases: Leases<P>,
    /// The classes that the scheduler's tables were made for.
    pub(super) room: u32,
    /// The tiers of a leaf.
    width: u16,
    /// Whether sources find the class, and whether destinations do.
    sides: [bool; 2],
    /// `capacity` or `bandwidth`.
    link_rate: Option<Rate>,
    /// How often the tables have been replaced. A packet in a FIFO has this as its number.
    generation: u32,
    /// Where the search for any packet goes on: among the leaves, and then the classes.
    sweep: u32,
    /// The leaf that the scheduler's fattest host is of, and one that holds or lately held most.
    entered: u16,
    fullest: u16,
}

impl<P: Platform> Classes<P> {
    #[inline(never)]
    pub(super) fn new(leaves: u16, room: u32) -> Result<P::Box<Self>, NoMemory> {
        let (tree, leases) = (Tree::new()?, Leases::new(leaves)?);
        P::boxed(|| Self {
            tree,
            leases,
            room,
            width: 1,
            sides: [true; 2],
            link_rate: None,
            generation: 0,
            sweep: 0,
            entered: 0,
            fullest: 0,
        })
    }

    pub(super) fn configure(&mut self, settings: &Settings) {
        self.width = settings.value(&DIFFSERV).tiers().into();
        let side = settings.optional(&MATCH);
        self.sides = [side != Some(1), side != Some(0)];
        let bandwidth = Some(settings.value(&BANDWIDTH)).filter(|rate| rate.0 != 0);
        self.link_rate = settings.optional(&CAPACITY).or(bandwidth);
    }

    /// Takes the packets of a tier of the old tables, which then leave first from their class.
    pub(super) fn adopt(&mut self, tier: u16, packets: &mut Fifo<P>) {
        let class = self.class_of_tier(tier).unwrap_or(ROOT);
        if let Some(own) = self.tree.own_mut(class) {
            own.fifo.append(packets);
        }
    }

    /// Takes the leases of new tables, and gives back the old ones.
    pub(super) fn replace(&mut self, leases: &mut Leases<P>) {
        core::mem::swap(&mut self.leases, leases);
        self.generation = self.generation.wrapping_add(1);
        (self.entered, self.fullest) = (0, 0);
    }

    #[inline]
    pub(super) fn is_ready(&self) -> bool {
        self.tree.is_ready()
    }

    fn class_of_tier(&self, tier: u16) -> Option<u32> {
        self.leases.class(tier.checked_div(self.width)?)
    }

    /// Counts a leaf's drop or mark in its class and those above it.
    #[inline(never)]
    pub(super) fn count_signal(&mut self, cb: &Cb, is_drop: bool) {
        if let Some(class) = self.class_of_tier(cb.tier) {
            self.tree.count_signal(class, is_drop);
        }
    }

    #[inline]
    fn leaf(&self, class: u32) -> Option<u16> {
        self.leases.leaf(class, self.tree.own(class)?.leaf)
    }

    /// Has the scheduler look for the host that gives way within this leaf alone.
    #[inline]
    fn enter<A: QueueManager>(&mut self, leaf: u16, scheduler: &mut Scheduler<P, A>) -> Option<()> {
        let last = core::mem::replace(&mut self.entered, leaf);
        if last != leaf {
            let host = scheduler.swap_fattest(self.leases.get_mut(leaf)?.fattest);
            self.leases.get_mut(last)?.fattest = host;
        }
        Some(())
    }

    /// The most that a class can be given.
    fn bound(&self, class: u32) -> Option<Rate> {
        let rates = [self.tree.path_max(class), self.link_rate];
        rates.into_iter().flatten().min()
    }

    /// The oldest packet of a class's FIFO. New accounts began with all packets as best effort's.
    #[inline]
    fn pop(&mut self, class: u32, best_effort: u8) -> Option<P::Packet> {
        let mut packet = self.tree.own_mut(class)?.fifo.pop()?;
        let cb = packet.cb();
        if (cb.tier, cb.number) != (IN_FIFO, self.generation) {
            packet.set_cb(Cb {
                tier: IN_FIFO,
                account: best_effort,
                ..cb
            });
        }
        Some(packet)
    }

    /// What a class sends next.
    #[inline(never)]
    fn head<A: QueueManager>(&self, class: u32, scheduler: &mut Scheduler<P, A>, mtu: u32) -> Head {
        let Some(own) = self.tree.own(class) else {
            return Head::Empty;
        };
        match self.leases.leaf(class, own.leaf) {
            _ if own.fifo.bytes() > mtu >> 2 => Head::Bulk,
            _ if !own.fifo.is_empty() => Head::Sparse,
            Some(leaf) => scheduler.head(leaf, mtu),
            None => Head::Empty,
        }
    }
}

impl<P: Platform, A: QueueManager> Qdisc<P, A> {
    /// The classes of a `<kind>_tree`.
    pub fn tree(&self) -> Option<&Tree<P>> {
        Some(&self.common.classes.as_ref()?.tree)
    }

    /// The same, for an [edit](crate::class::tree::Edit). The caller dequeues afterwards.
    pub fn tree_mut(&mut self) -> Option<&mut Tree<P>> {
        Some(&mut self.common.classes.as_mut()?.tree)
    }

    /// The classes that its tables were made for: see [`room_for`](super::room_for).
    pub fn room(&self) -> u32 {
        self.common.classes.as_ref().map_or(0, |it| it.room)
    }

    /// Reports the statistics of a message in a dump of the tree, if it has any.
    pub fn report_class(
        &self,
        position: Position,
        now: Nanos,
        out: Sink<'_>,
    ) -> Option<ClassStats> {
        let classes = self.common.classes.as_ref()?;
        let (class, mut stats) = classes.tree.report(position, now, out)?;
        let in_leaf = classes
            .leaf(class)
            .map(|leaf| self.scheduler.backlog_of(leaf));
        let own = classes.tree.own(class)?.fifo.backlog();
        let WireBacklog { bytes, segments } = own.plus(in_leaf.unwrap_or_default());
        (stats.qlen, stats.backlog) = (segments as u32, bytes as u32);
        Some(stats)
    }

    /// [`Self::enqueue`] of a tree. There `overrides` name a class, and nothing else.
    #[inline(never)]
    pub(super) fn enqueue_in_tree(
        &mut self,
        mut packet: P::Packet,
        wire: u32,
        overrides: Overrides,
        env: &mut impl Env<P>,
    ) -> Result<(), DropReason> {
        let classifier = &self.common.classifier;
        let mut headers = classifier.classify::<P>(&mut packet, Overrides::default());
        let class = self.find_class(&packet, overrides).unwrap_or(ROOT);
        headers.tree_class = class;
        if packet.segments() > 1 && wire > self.split_above_in(class).unwrap_or(self.split_above) {
            return self.admit_segments(packet, &headers, env);
        }
        self.admit_to_class(packet, wire, &headers, env)
    }

    #[inline(never)]
    pub(super) fn admit_to_class(
        &mut self,
        mut packet: P::Packet,
        wire: u32,
        headers: &Headers,
        env: &mut impl Env<P>,
    ) -> Result<(), DropReason> {
        let (class, in_leaf) = (headers.tree_class, self.enter_leaf(headers));
        let unleafed = Headers {
            tier: IN_FIFO,
            ..*headers
        };
        let (headers, may_pass) = (in_leaf.as_ref()).map_or((&unleafed, true), |it| (&it.0, it.1));
        self.label(&mut packet, wire, headers);
        if may_pass && self.pass_tree(&packet, headers, env).is_some() {
            self.pass(packet, wire);
            return Ok(());
        }
        if self.common.buffer.is_half_full() {
            self.make_room_in_tree(&packet, class, env);
        }
        let outcome = match in_leaf {
            Some(_) => self.admit(packet, wire, headers, env),
            None => {
                self.estimator.traffic.arrived(wire, packet.segments());
                self.enqueue_in_fifo(packet, class, env)
            }
        };
        self.arrived_in(class, wire);
        outcome
    }

    /// Counts a packet as sent by its class, if nothing on its way to the link can be waiting for it.
    /// Most packets of a provider are such, as most classes are below their maxima.
    #[inline(never)]
    fn pass_tree(
        &mut self,
        packet: &P::Packet,
        headers: &Headers,
        env: &mut impl Env<P>,
    ) -> Option<()> {
        let (class, now, common) = (
            headers.tree_class,
            self.estimator.last_arrival,
            &mut self.common,
        );
        let is_clear = common.classes.as_ref()?.tree.is_clear(class, now)
            && self.unscheduled.is_empty()
            && env.requeued() == 0
            && packet.segments() == 1
            && !common.buffer.is_half_full()
            && common.shaper.holds_until(now).is_none();
        let (mut call, has_leaf) = (Call::new(common, env, now), headers.tier != IN_FIFO);
        if !is_clear || (has_leaf && !self.scheduler.pass(packet, headers, &mut call)) {
            return None;
        }
        call.arrived(packet);
        self.is_inherited = false;
        let (classes, sent) = (call.common.classes.as_mut()?, sent(packet, ONE_HOST, now));
        if let Some(lease) = classes.leases.get_mut(headers.leaf).filter(|_| has_leaf) {
            lease.sent(sent.wire, now);
        }
        classes.tree.pass(class, &sent, now);
        Some(())
    }

    /// The class that `skb->priority` or a filter names, or else that of the longest prefix.
    #[inline(never)]
    fn find_class(&self, packet: &P::Packet, overrides: Overrides) -> Option<u32> {
        let Classes { tree, sides, .. } = &**self.common.classes.as_ref()?;
        for minor in [overrides.priority, overrides.classid as u16] {
            if let class @ Some(_) = Some(minor)
                .filter(|&it| it != 0)
                .and_then(|it| tree.class_of_minor(it))
            {
                return class;
            }
        }
        let addresses = self.common.classifier.outer_addresses(packet)?;
        let mut longest = None;
        for (address, _) in addresses.into_iter().zip(sides).filter(|it| *it.1) {
            let found = tree.class_of_address(address);
            if found.map(|it| it.1) >= longest.map(|it: (u32, u8)| it.1) {
                longest = found;
            }
        }
        longest.map(|(class, _)| class)
    }

    /// The size above which a class's GSO packets are split: the link's, scaled to its rate.
    #[inline(never)]
    fn split_above_in(&mut self, class: u32) -> Option<u32> {
        let classes = self.common.classes.as_mut()?;
        let lease = classes
            .leaf(class)
            .and_then(|leaf| classes.leases.get_mut(leaf));
        let measured = lease.map(|lease| lease.capacity).filter(|rate| rate.0 != 0);
        let rate = measured.or_else(|| classes.bound(class))?;
        let link = self.estimator.estimate.capacity;
        let bytes = proportion(self.split_above.into(), rate.0, link.0);
        (self.split_above != u32::MAX).then_some(u32::try_from(bytes).unwrap_or(u32::MAX))
    }

    /// Makes a class's leaf ready for an arrival, and gives the headers that lead there. It also
    /// says whether the leaf's laws can do without seeing the packet, should that not have to wait.
    #[inline(never)]
    fn enter_leaf(&mut self, headers: &Headers) -> Option<(Headers, bool)> {
        let (class, now) = (headers.tree_class, self.estimator.last_arrival);
        let (classes, params) = (&mut **self.common.classes.as_mut()?, &*self.common.params);
        let (scheduler, own) = (&mut self.scheduler, classes.tree.own(class)?);
        let is_empty = |leaf| scheduler.backlog_of(leaf).segments == 0;
        let (leaf, was_empty) = match classes.leases.leaf(class, own.leaf) {
            Some(leaf) => (leaf, is_empty(leaf)),
            // Most classes of a large tree never have two packets, and need no leaf.
            None if own.fifo.is_empty() && classes.room > classes.leases.len().into() => {
                return None
            }
            None => {
                let leaf = classes
                    .leases
                    .lend(&mut classes.tree, class, now, is_empty)?;
                scheduler.restart(leaf, params);
                (leaf, true)
            }
        };
        classes.enter(leaf, scheduler);
        let (link, lease) = (&self.estimator.estimate, classes.leases.get_mut(leaf)?);
        if was_empty {
            lease.began_to_wait(now);
        }
        let is_due = lease.is_due(link.mtu, now);
        let may_pass = lease.is_underused && !is_due;
        if is_due {
            let bound = classes.bound(class);
            let estimate = classes.leases.get_mut(leaf)?.renew(link, bound, now);
            scheduler.follow_leaf(leaf, params, &estimate, now);
        }
        // A flow has a queue of its own in each leaf. The factor is odd, and mixes the bits.
        let headers = Headers {
            tier: leaf.wrapping_mul(classes.width).wrapping_add(headers.tier),
            queue: headers.queue ^ u32::from(leaf).wrapping_mul(0x85eb_ca6b),
            leaf,
            ..*headers
        };
        Some((headers, may_pass))
    }

    /// Makes room for an arrival at the cost of the class that holds most, unless that is its own.
    /// The scheduler then goes on among that class's hosts.
    #[inline(never)]
    fn make_room_in_tree(
        &mut self,
        packet: &P::Packet,
        class: u32,
        env: &mut impl Env<P>,
    ) -> Option<()> {
        let (classes, scheduler) = (self.common.classes.as_mut()?, &mut self.scheduler);
        let (own, fullest) = (classes.leaf(class), classes.fullest);
        let [held, most] = [own, Some(fullest)]
            .map(|leaf| leaf.map_or(0, |leaf| scheduler.backlog_of(leaf).segments));
        if held >= most {
            classes.fullest = own?;
            return None;
        }
        classes.enter(fullest, scheduler);
        self.common.buffer.add(packet);
        let mut call = Call::new(&mut self.common, env, self.estimator.last_arrival);
        call.make_room(|call| scheduler.drop_longest(fullest, call));
        self.common.buffer.remove(packet);
        self.common.classes.as_mut()?.enter(own?, scheduler)
    }

    /// Tells the tree of an arrival of so many bytes, if that can change what its class sends next.
    #[inline]
    fn arrived_in(&mut self, class: u32, bytes: u32) {
        let (mtu, now) = (self.estimator.estimate.mtu, self.estimator.last_arrival);
        if let Some(classes) = &mut self.common.classes {
            if bytes <= mtu >> 2 || !classes.tree.is_busy(class) {
                let head = classes.head(class, &mut self.scheduler, mtu);
                classes.tree.set_head(class, head, now);
            }
        }
    }

    /// Queues a packet of a class that has no leaf, or drops it.
    #[inline(never)]
    fn enqueue_in_fifo(
        &mut self,
        mut packet: P::Packet,
        class: u32,
        env: &mut impl Env<P>,
    ) -> Result<(), DropReason> {
        let classes = self.common.classes.as_ref();
        let is_full = classes.is_some_and(|classes| {
            let held = classes
                .tree
                .own(class)
                .map(|own| own.fifo.backlog())
                .unwrap_or_default();
            held.segments >= MIN_CEILING.into()
                && held.bytes >= classes.bound(class).unwrap_or_default().bytes_in(FIFO_TIME)
        });
        packet.set_cb(Cb {
            number: classes.map_or(0, |classes| classes.generation),
            ..packet.cb()
        });
        let mut call = Call::new(&mut self.common, env, self.estimator.last_arrival);
        call.arrived(&packet);
        let fits = !is_full && !call.is_over_limit();
        if let Some(classes) = &mut call.common.classes {
            match classes.tree.own_mut(class).filter(|_| fits) {
                Some(own) => {
                    own.fifo.push(packet);
                    (call.common.stats.counters).queued(call.common.buffer.packets);
                    return Ok(());
                }
                None => classes.tree.count_signal(class, true),
            }
        }
        let reason = if is_full {
            DropReason::Ceiling
        } else {
            DropReason::Overlimit
        };
        call.drop_packet(packet, reason);
        Err(reason)
    }

    /// [`Self::dequeue`] of a tree that holds a packet.
    #[inline(never)]
    pub(super) fn dequeue_from_tree(
        &mut self,
        env: &mut impl Env<P>,
    ) -> Option<Dequeued<P::Packet>> {
        let (now, link) = (env.now(), self.estimator.estimate);
        if let Some(packet) = self.pop_unscheduled() {
            self.depart(&packet, now, env);
            return Some(Dequeued::Packet(packet));
        }
        for _ in 0..MAX_EMPTIED {
            let classes = self.common.classes.as_mut()?;
            if let Err(time) = classes.tree.poll(now) {
                return time.map(Dequeued::NotBefore);
            }
            // Without a rate its clock stands still.
            if let Some(time) = self.common.shaper.holds_until(now) {
                if !link.is_underused {
                    classes.tree.link_limited(time);
                }
                return Some(Dequeued::NotBefore(time));
            }
            let class = classes.tree.choose(now)?;
            let (leaf, mut hosts) = (classes.leaf(class), ONE_HOST);
            let first = classes.pop(class, self.scheduler.best_effort());
            let mut call = Call::new(&mut self.common, env, now);
            let packet = first.or_else(|| {
                hosts = self.scheduler.hosts_in(leaf?, now);
                self.scheduler.dequeue(leaf?, &mut call)
            });
            let classes = call.common.classes.as_mut()?;
            let Some(packet) = packet else {
                classes.tree.set_head(class, Head::Empty, now);
                continue;
            };
            let sent = sent(&packet, hosts, now);
            if let Some(lease) = leaf.and_then(|leaf| classes.leases.get_mut(leaf)) {
                lease.sent(sent.wire, now);
            }
            let head = classes.head(class, &mut self.scheduler, link.mtu);
            classes.tree.sent(class, &sent, head, now);
            self.depart(&packet, now, env);
            return Some(Dequeued::Packet(packet));
        }
        Some(Dequeued::NotBefore(now))
    }

    /// Gives up any packet of a tree, without a verdict. The tree finds out by itself.
    #[inline(never)]
    pub(super) fn remove_from_tree(&mut self) -> Option<P::Packet> {
        let classes = self
            .common
            .classes
            .as_mut()
            .filter(|_| self.common.buffer.packets != 0)?;
        let leaves = u32::from(classes.leases.len());
        let places = leaves.saturating_add(classes.tree.capacity());
        for _ in 0..=places {
            let packet = match classes.sweep.checked_sub(leaves) {
                None => self.scheduler.remove(classes.sweep as u16),
                Some(class) => classes.pop(class, self.scheduler.best_effort()),
            };
            if packet.is_some() {
                return packet;
            }
            classes.sweep = Some(classes.sweep.wrapping_add(1))
                .filter(|&next| next < places)
                .unwrap_or(0);
        }
        None
    }
}
