// SPDX-License-Identifier: GPL-2.0

//! Joins the core to the kernel: packets are `sk_buff`s, and a [`Qdisc`] is a `struct Qdisc`.

#[path = "adapter_tree.rs"]
mod tree;

use crate::aqm::discipline::AnyKind;
use crate::math::units::Nanos;
use crate::net::context::{self, AttachPoint, Callback, Context, Control, Dequeue, Enqueue, Qlen};
use crate::net::netlink::{Buffer, ClassCounts, ExtAck, OptionsDump, StatsDump};
use crate::net::operations::{Classified, Operations};
use crate::net::qdisc::{Queue, Reader, Writer};
use crate::net::runtime::{self, Error, KBox, Result, EINVAL, ENOMEM, ERANGE};
use crate::net::services;
use crate::net::skb::SkBuff;
use crate::net::skb_list::SkbList;
use crate::packet::ip::{halves, mapped};
use crate::platform::{
    Address, Cb, DropReason, Env, FiveTuple, NoMemory, Packet, PacketList, Platform,
};
use crate::qdisc::{Change, Dequeued, Instances, Overrides, Qdisc, Totals};
use crate::uapi::class::{self, FIRST_HOST, HOSTS_HIDDEN};
use crate::uapi::kind::Kind;
use crate::uapi::settings::{Refusal, Settings};
use crate::uapi::stat::{ClassStats, Stat};
use crate::uapi::values::MAX_OPTIONS;
use crate::uapi::{attribute, shared};

/// Room for every option that a kind can have and two `GIVEN` masks, or for as many statistics.
type Attributes = Buffer<{ (MAX_OPTIONS + 2) * attribute::LONGEST }>;

/// Room for the statistics of a tier or a host, and `HOSTS_HIDDEN`.
type ClassAttributes = Buffer<{ (class::STATS.len() + 1) * attribute::LONGEST }>;

/// The ECN field, in the DS field. Both its bits set are "congestion experienced".
const ECN_MASK: u8 = 3;

/// The most flow queues of all instances together, which bounds the memory and the time under RTNL
/// that one request takes. It allows the default on a device of 1024 transmit queues.
const MAX_FLOWS: u64 = 1 << 20;

/// The kernel as the core's [`Platform`].
pub(crate) struct Linux;

impl Platform for Linux {
    type Packet = SkBuff;
    type List = SkbList;
    type Table<T> = runtime::Table<T>;
    type Box<T> = KBox<T>;

    fn boxed<T>(make: impl FnOnce() -> T) -> Result<KBox<T>, NoMemory> {
        runtime::boxed(make).map_err(|_| NoMemory)
    }

    fn table<T>(len: usize, entry: impl FnMut() -> T) -> Result<Self::Table<T>, NoMemory> {
        runtime::table(len, entry).map_err(|_| NoMemory)
    }

    #[inline]
    fn hash(words: &[u64], key: &[u64; 2]) -> u32 {
        services::hsiphash(words, key)
    }
}

impl Packet for SkBuff {
    type Segments = SkbList;

    #[inline]
    fn length(&self) -> u32 {
        self.pkt_len()
    }

    #[inline]
    fn segments(&self) -> u32 {
        self.pkt_segs()
    }

    fn segment_payload(&self) -> u32 {
        self.gso_size().into()
    }

    fn stored_length(&self) -> u32 {
        self.len()
    }

    fn link_header(&self) -> u32 {
        u32::try_from(self.network_offset())
            .ok()
            .filter(|&offset| offset <= self.len())
            .unwrap_or(0)
    }

    #[inline]
    fn memory(&self) -> u32 {
        self.truesize()
    }

    fn flow_hash(&self, key: &[u64; 2]) -> u32 {
        self.flow_keys(true).hash(key)
    }

    fn transport(&self) -> (u8, [u16; 2]) {
        let keys = self.flow_keys(true);
        let [a, b, c, d] = keys.port_bytes();
        (keys.protocol(), [[a, b], [c, d]].map(u16::from_be_bytes))
    }

    fn mark(&mut self) -> bool {
        self.change_dsfield(|dsfield| (dsfield & ECN_MASK != 0).then_some(dsfield | ECN_MASK))
    }

    fn split(self) -> Result<SkbList, Self> {
        SkbList::segments_of(self)
    }

    #[inline]
    fn cb(&self) -> Cb {
        Cb::from_words(self.private_cb())
    }

    #[inline]
    fn set_cb(&mut self, cb: Cb) {
        self.set_private_cb(cb.to_words());
    }

    #[inline]
    fn network_header(&self) -> (u16, &[u8]) {
        self.inner_header()
    }

    fn pull_headers(&mut self) {
        self.may_pull_headers();
    }

    #[inline(never)]
    fn dissect(&self) -> Option<FiveTuple> {
        let keys = self.flow_keys(true);
        Some(FiveTuple {
            addresses: keys.addresses()?.map(halves),
            protocol: keys.protocol(),
            port_bytes: keys.port_bytes(),
        })
    }

    fn outer_addresses(&self) -> Option<[Address; 2]> {
        Some(self.flow_keys(false).addresses()?.map(halves))
    }

    fn addresses_before_nat(&self) -> Option<[Address; 2]> {
        Some(self.ends_behind_nat()?.map(mapped))
    }

    #[inline]
    fn l4_hash(&self) -> Option<u32> {
        SkBuff::l4_hash(self)
    }

    fn fwmark(&self) -> u32 {
        SkBuff::mark(self)
    }

    fn is_flow_controlled(&self) -> bool {
        self.has_sock_wfree()
    }

    fn wash(&mut self) {
        self.change_dsfield(|dsfield| Some(dsfield & ECN_MASK));
    }
}

impl PacketList<SkBuff> for SkbList {
    #[inline]
    fn push(&mut self, skb: SkBuff) {
        SkbList::push(self, skb);
    }

    #[inline]
    fn pop(&mut self) -> Option<SkBuff> {
        self.next()
    }

    fn append(&mut self, other: &mut Self) {
        SkbList::append(self, other);
    }

    fn scan(&mut self, visit: impl FnMut(&SkBuff) -> bool) {
        self.walk(visit);
    }

    fn remove(&mut self, index: usize) -> Option<SkBuff> {
        self.unlink(index)
    }
}

impl From<DropReason> for context::DropReason {
    fn from(reason: DropReason) -> Self {
        match reason {
            DropReason::Overlimit => Self::Overlimit,
            DropReason::Congested => Self::Congested,
            DropReason::Ceiling => Self::FloodProtection,
            DropReason::Unsplittable | DropReason::RedundantAck => Self::Generic,
        }
    }
}

impl From<ClassStats> for ClassCounts {
    fn from(class: ClassStats) -> Self {
        Self {
            bytes: class.sent_bytes,
            packets: class.sent_packets,
            drops: class.drops as u32,
            qlen: class.qlen,
            backlog: class.backlog,
        }
    }
}

#[inline]
fn now() -> Nanos {
    Nanos(services::ktime_get_ns())
}

impl<C: Callback> Env<Linux> for Context<'_, C> {
    const POLL_DELAY: Option<Nanos> = Some(Nanos::micros(5));

    #[inline]
    fn now(&mut self) -> Nanos {
        now()
    }

    #[inline]
    fn tick(&self) -> u32 {
        services::jiffies() as u32
    }

    #[inline]
    fn random(&mut self) -> u32 {
        services::get_random_u32()
    }

    fn mtu(&self) -> (u32, u32) {
        (Context::mtu(self), self.hard_header_len())
    }

    #[inline]
    fn requeued(&self) -> u32 {
        Context::requeued(self)
    }

    fn drop_packet(&mut self, skb: SkBuff, reason: DropReason) {
        self.drop_skb(skb, reason.into());
    }

    #[inline]
    fn update_shared_clock(&mut self, second: bool, update: impl Fn(Nanos) -> Nanos) -> Nanos {
        Nanos(Context::update_shared_clock(self, second, |time| {
            update(Nanos(time)).0
        }))
    }
}

impl<T> Instances<T> for Reader<'_, T> {
    fn each(&mut self, mut visit: impl FnMut(&T)) {
        // A qdisc that can be dumped has all its states.
        (0..self.instances()).for_each(|index| _ = self.read(index, &mut visit));
    }

    fn each_in_use(&mut self, mut visit: impl FnMut(&T)) {
        (0..self.in_use()).for_each(|index| _ = self.read(index, &mut visit));
    }
}

/// Applies a request to `settings`, which must then be valid where the qdisc is attached.
#[inline(never)]
fn apply(
    settings: &mut Settings,
    options: &[u8],
    place: AttachPoint,
    extack: &mut ExtAck<'_>,
) -> Result {
    let kind = settings.kind().name;
    let outcome = settings.apply_attributes(options).and_then(|()| {
        if settings.value(&shared::BANDWIDTH).0 != 0 && place == AttachPoint::WorkConserving {
            return Err(Refusal::Conflict(
                "leave out \"bandwidth\", or have only prio, htb, mq or mqprio above it",
            ));
        }
        if settings.kind().is_tree() && place == AttachPoint::WorkConserving {
            return Err(Refusal::Conflict(
                "a tree can have only prio, htb, mq or mqprio above it",
            ));
        }
        if let AttachPoint::Multiqueue(count) = place {
            if u64::from(settings.value(&shared::FLOWS)).wrapping_mul(count.into()) > MAX_FLOWS {
                return Err(Refusal::Conflict(
                    "\"flows\" times the device's queues must be at most 1048576",
                ));
            }
        }
        Ok(())
    });
    match outcome {
        Ok(()) => {
            if settings.value(&shared::BANDWIDTH).0 != 0 && place == AttachPoint::Queue {
                extack.say(format_args!(
                    "{kind}: under mq, \"bandwidth\" is for each queue, not the device"
                ));
            }
            Ok(())
        }
        Err(refusal) => {
            extack.say(format_args!("{kind}: {refusal}"));
            Err(if matches!(refusal, Refusal::Range(_)) {
                ERANGE
            } else {
                EINVAL
            })
        }
    }
}

/// A copy of the settings that the instances in use have.
#[inline(never)]
fn settings_of<A: AnyKind>(this: &mut Writer<'_, Qdisc<Linux, A>>) -> Result<KBox<Settings>> {
    let kind = this.write(0, |qdisc, _| qdisc.settings().kind())?;
    let mut settings = runtime::boxed(|| Settings::new(kind))?;
    this.write(0, |qdisc, _| settings.clone_from(qdisc.settings()))?;
    Ok(settings)
}

/// For each instance, what takes it to `settings`, or to a spare's unless it is among the first
/// `in_use`. With `is_resize` there is nothing for one that already has the right queues. A tree
/// gets at least `room` for classes.
#[inline(never)]
fn prepare<A: AnyKind>(
    this: &mut Writer<'_, Qdisc<Linux, A>>,
    settings: &mut Settings,
    (in_use, is_resize): (usize, bool),
    room: u32,
) -> Result<runtime::Table<Option<Change<Linux, A>>>> {
    let mut old = settings_of(this)?;
    let mut changes = runtime::table(this.instances(), || None)?;
    for (index, change) in (0..this.instances()).zip(changes.iter_mut()) {
        if index == in_use {
            settings.make_spare();
        }
        let had = this.write(index, |qdisc, _| {
            old.clone_from(qdisc.settings());
            qdisc.room()
        })?;
        if !(is_resize && old.same_queues(settings)) {
            let made = Change::new(&old, settings, [had, had.max(room)]);
            *change = Some(made.map_err(|NoMemory| ENOMEM)?);
        }
    }
    Ok(changes)
}

/// The kind of a qdisc of this name, which may be its multiqueue root's or its tree's.
fn kind_named<A: AnyKind>(name: &[u8]) -> Option<&'static Kind> {
    let (base, kinds) = match name.strip_suffix(Kind::TREE_SUFFIX.as_bytes()) {
        Some(base) => (base, A::TREE_KINDS),
        None => (
            name.strip_suffix(Kind::MULTIQUEUE_SUFFIX.as_bytes())
                .unwrap_or(name),
            A::KINDS,
        ),
    };
    kinds
        .iter()
        .copied()
        .find(|kind| kind.name.as_bytes() == base)
}

fn no_memory(extack: &mut ExtAck<'_>) -> Error {
    extack.say("out of memory for the qdisc's tables");
    ENOMEM
}

fn put<const N: usize>(attributes: &mut Buffer<N>) -> impl FnMut(&Stat, u64) + '_ {
    |stat, value| attributes.extend(attribute::encode(stat.attr, Some(value)))
}

/// Inlined, its buffer would be on the stack while the laws report.
#[inline(never)]
fn put_totals(totals: &Totals, out: StatsDump<'_>) -> Result {
    let mut attributes = Attributes::new();
    totals.report(&mut put(&mut attributes));
    out.put(&attributes)
}

/// Applies a request to all instances, and gives a tree at least `room` for classes.
#[inline(never)]
fn change<A: AnyKind>(
    this: &mut Writer<'_, Qdisc<Linux, A>>,
    options: &[u8],
    room: u32,
    extack: &mut ExtAck<'_>,
) -> Result {
    // RTNL keeps other changes away. All is allocated before any lock is taken, and what it
    // replaces is freed afterwards.
    let mut settings = settings_of(this).map_err(|_| no_memory(extack))?;
    let place = this.write(0, |_, context| context.attach_point())?;
    apply(&mut settings, options, place, extack)?;
    let mut changes = prepare(this, &mut settings, (this.in_use(), false), room)
        .map_err(|_| no_memory(extack))?;
    for (index, change) in (0..this.instances()).zip(changes.iter_mut().flatten()) {
        this.write(index, |qdisc, context| {
            qdisc.change(change, context);
            while qdisc.is_over_limit(context) && context.drop_requeued() {
                qdisc.count_drop(DropReason::Overlimit);
            }
            if let Some(time) = qdisc.next_departure(now()) {
                context.watchdog_schedule(time.0);
            }
        })?;
        while this.write(index, |qdisc, context| qdisc.shrink(context))? {}
    }
    Ok(())
}

impl<A: AnyKind> Queue for Qdisc<Linux, A> {
    #[inline]
    fn backlog(&self) -> Qlen {
        let backlog = Qdisc::backlog(self);
        Qlen {
            packets: backlog.packets,
            bytes: backlog.bytes,
        }
    }
}

impl<A: AnyKind> Operations for Qdisc<Linux, A>
where
    Self: Send,
{
    const FIRST_PRIVATE_CLASS: u16 = FIRST_HOST;

    fn fixed_classes(name: &[u8]) -> u16 {
        kind_named::<A>(name)
            .filter(|kind| !kind.is_tree())
            .map_or(0, |kind| kind.classes.len() as u16)
    }

    fn init(
        context: &mut Context<'_, Control>,
        options: &[u8],
        extack: &mut ExtAck<'_>,
    ) -> Result<KBox<Self>> {
        let kind = kind_named::<A>(context.name()).ok_or(EINVAL)?;
        let mut settings = runtime::boxed(|| Settings::new(kind)).map_err(|_| no_memory(extack))?;
        settings.fit_memory(services::total_memory());
        apply(&mut settings, options, context.attach_point(), extack)?;
        if context.is_spare() {
            settings.make_spare();
        }
        Self::new(settings, context).map_err(|NoMemory| no_memory(extack))
    }

    fn join(&mut self, first: Option<&Self>) {
        Qdisc::join(self, first);
    }

    #[inline]
    fn enqueue(
        &mut self,
        context: &mut Context<'_, Enqueue>,
        skb: SkBuff,
        Classified { priority, classid }: Classified,
    ) -> Result<(), context::DropReason> {
        Qdisc::enqueue(self, skb, Overrides { priority, classid }, context).map_err(Into::into)
    }

    #[inline]
    fn dequeue(&mut self, context: &mut Context<'_, Dequeue>) -> Option<SkBuff> {
        match Qdisc::dequeue(self, context) {
            Dequeued::Packet(skb) => return Some(skb),
            Dequeued::NotBefore(time) => context.watchdog_schedule(time.0),
            Dequeued::Empty => {}
        }
        None
    }

    fn reset(&mut self, free: impl FnMut(SkBuff)) {
        Qdisc::reset(self, free);
    }

    fn change(this: &mut Writer<'_, Self>, options: &[u8], extack: &mut ExtAck<'_>) -> Result {
        change(this, options, 0, extack)
    }

    fn resize(this: &mut Writer<'_, Self>, in_use: usize) -> Result {
        let mut settings = settings_of(this)?;
        let mut changes = prepare(this, &mut settings, (in_use, true), 0)?;
        for (index, change) in (0..this.instances()).zip(changes.iter_mut()) {
            if let Some(change) = change {
                this.write(index, |qdisc, context| qdisc.resize(change, context))?;
            }
        }
        Ok(())
    }

    fn dump(this: &mut Reader<'_, Self>, out: OptionsDump<'_>) -> Result {
        let mut attributes = Attributes::new();
        this.read(0, |qdisc| {
            for (attr, value) in qdisc.settings().dump() {
                attributes.extend(attribute::encode(attr, value));
            }
        })?;
        out.put(&attributes)
    }

    fn dump_stats(this: &mut Reader<'_, Self>, out: StatsDump<'_>) -> Result {
        let mut totals = Totals::NONE;
        Self::add_up(this, now(), &mut totals);
        put_totals(&totals, out)
    }

    #[inline(never)]
    fn class_after(this: &mut Reader<'_, Self>, minor: u16) -> Option<u16> {
        Self::class_after_in(this, minor, now())
    }

    #[inline(never)]
    fn dump_class_stats(this: &mut Reader<'_, Self>, minor: u16, mut out: StatsDump<'_>) -> Result {
        let mut attributes = ClassAttributes::new();
        let class =
            Self::class_in(this, minor, now(), &mut put(&mut attributes)).unwrap_or_default();
        if this.hides_classes_after(minor) {
            attributes.extend(attribute::encode(HOSTS_HIDDEN, Some(1)));
        }
        out.put_class(&class.into())?;
        match attributes.whole() {
            Some([]) => Ok(()),
            _ => out.put(&attributes),
        }
    }
}

/// Declares `Kinds`, a kernel module that registers each `kinds::file::Type`.
macro_rules! module_of_kinds {
    ($($file:ident::$type:ident,)*) => {
        $($crate::net::registration::alias!(stringify!($file));)*
        $($crate::net::registration::alias!(concat!(stringify!($file), "_mq"));)*
        $($crate::net::registration::alias!(concat!(stringify!($file), "_tree"));)*

        $crate::any_aqm!($crate::adapter::Linux, $($file::$type,)*);

        #[allow(dead_code, reason = "the registrations are only held, and dropped")]
        struct Kinds {
            $($file: $crate::net::registration::Registration,)*
        }

        impl $crate::net::runtime::Module for Kinds {
            fn init(module: &'static $crate::net::runtime::ThisModule) -> $crate::net::runtime::Result<Self> {
                use $crate::{adapter::Linux, net::registration::Registration, qdisc::Qdisc};
                use $crate::uapi::kind::Kind;
                let suffixes = [Kind::MULTIQUEUE_SUFFIX, Kind::TREE_SUFFIX];
                Ok(Self {
                    $($file: Registration::new::<Qdisc<Linux, AnyAqm>>(module, stringify!($file), suffixes)?,)*
                })
            }
        }
    };
}
pub(crate) use module_of_kinds;
