// SPDX-License-Identifier: GPL-2.0

//! Joins the core to the kernel: packets are `sk_buff`s, and a [`Qdisc`] is a `struct Qdisc`.

use crate::math::units::Nanos;
use crate::net::context::{self, AttachPoint, Backlog, Call, Context, Control, Dequeue, Enqueue};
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
use crate::qdisc::{Change, Instances, Overrides, Qdisc, Ready};
use crate::sched::Discipline;
use crate::uapi::class::{FIRST_HOST, HOSTS_HIDDEN};
use crate::uapi::kind::Kind;
use crate::uapi::settings::{Refusal, Settings};
use crate::uapi::stat::Stat;
use crate::uapi::values::MAX_OPTIONS;
use crate::uapi::{attribute, shared};

/// Room for every option that a kind can have and two `GIVEN` masks, or for as many statistics.
type Attributes = Buffer<{ (MAX_OPTIONS + 2) * attribute::LONGEST }>;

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

    fn table<T>(len: usize, entry: impl FnMut() -> T) -> Result<Self::Table<T>, NoMemory> {
        runtime::table(len, entry).map_err(|_| NoMemory)
    }

    #[inline(always)]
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

    #[inline(always)]
    fn cb(&self) -> Cb {
        Cb::from_words(self.private_cb())
    }

    #[inline(always)]
    fn set_cb(&mut self, cb: Cb) {
        self.set_private_cb(cb.to_words());
    }

    #[inline(always)]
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

    fn addresses_before_nat(&self) -> Option<[Address; 2]> {
        Some(self.ends_behind_nat()?.map(mapped))
    }

    #[inline(always)]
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

#[inline(always)]
fn now() -> Nanos {
    Nanos(services::ktime_get_ns())
}

impl<C: Call> Env<Linux> for Context<'_, C> {
    #[inline(always)]
    fn now(&mut self) -> Nanos {
        now()
    }

    #[inline(always)]
    fn tick(&self) -> u32 {
        services::jiffies() as u32
    }

    #[inline(always)]
    fn random(&mut self) -> u32 {
        services::get_random_u32()
    }

    fn mtu(&self) -> (u32, u32) {
        (Context::mtu(self), self.hard_header_len())
    }

    #[inline(always)]
    fn requeued(&self) -> u32 {
        Context::requeued(self)
    }

    fn drop_packet(&mut self, skb: SkBuff, reason: DropReason) {
        self.drop_skb(skb, reason.into());
    }

    #[inline(always)]
    fn wake_at(&mut self, time: Nanos) {
        self.watchdog_schedule(time.0);
    }

    #[inline(always)]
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
}

/// The settings after a request, if they are valid where the qdisc is attached.
fn settings_after(
    old: &Settings,
    options: &[u8],
    place: AttachPoint,
    extack: &mut ExtAck<'_>,
) -> Result<Settings> {
    let kind = old.kind().name;
    let settings = old.with_attributes(options).and_then(|settings| {
        if settings.value(&shared::BANDWIDTH).0 != 0 && place == AttachPoint::WorkConserving {
            return Err(Refusal::Conflict(
                "leave out \"bandwidth\", or have only prio, htb or mq above this qdisc",
            ));
        }
        if let AttachPoint::Multiqueue(count) = place {
            if u64::from(settings.value(&shared::FLOWS)).wrapping_mul(count.into()) > MAX_FLOWS {
                return Err(Refusal::Conflict(
                    "\"flows\" times the device's queues must be at most 1048576",
                ));
            }
        }
        Ok(settings)
    });
    match settings {
        Ok(settings) => {
            if settings.value(&shared::BANDWIDTH).0 != 0 && place == AttachPoint::Queue {
                extack.say(format_args!(
                    "{kind}: under mq, \"bandwidth\" is for each queue, not the device"
                ));
            }
            Ok(settings)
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

/// Those of a new qdisc. Not inlined, which keeps the defaults off the stack while that allocates.
#[inline(never)]
fn first_settings(
    kind: &'static Kind,
    options: &[u8],
    place: AttachPoint,
    extack: &mut ExtAck<'_>,
) -> Result<Settings> {
    settings_after(&Settings::new(kind), options, place, extack)
}

#[inline(always)]
fn boxed<T>(value: T) -> Result<KBox<T>, NoMemory> {
    runtime::boxed(value).map_err(|_| NoMemory)
}

fn no_memory(kind: &str, extack: &mut ExtAck<'_>) -> Error {
    extack.say(format_args!("{kind}: out of memory"));
    ENOMEM
}

fn put(attributes: &mut Attributes) -> impl FnMut(&Stat, u64) + '_ {
    |stat, value| attributes.extend(attribute::encode(stat.attr, Some(value)))
}

impl<D: Discipline> Queue for Qdisc<Linux, D> {
    #[inline(always)]
    fn backlog(&self) -> Backlog {
        let backlog = Qdisc::backlog(self);
        Backlog {
            packets: backlog.packets,
            bytes: backlog.bytes,
        }
    }
}

impl<D: Discipline> Operations for Qdisc<Linux, D>
where
    Self: Send,
{
    const NAME: &'static str = D::KIND.name;
    const FIXED_CLASSES: u16 = D::KIND.classes.len() as u16;
    const FIRST_PRIVATE_CLASS: u16 = FIRST_HOST;

    type Ready = Ready;

    fn init(
        context: &mut Context<'_, Control>,
        options: &[u8],
        extack: &mut ExtAck<'_>,
    ) -> Result<KBox<Self>> {
        let settings = first_settings(D::KIND, options, context.attach_point(), extack)?;
        Self::new_in(&settings, context, boxed).map_err(|NoMemory| no_memory(Self::NAME, extack))
    }

    fn join(&mut self, first: Option<&Self>) {
        Qdisc::join(self, first);
    }

    #[inline(always)]
    fn enqueue(
        &mut self,
        context: &mut Context<'_, Enqueue>,
        skb: SkBuff,
        Classified { priority, classid }: Classified,
    ) -> Result<(), context::DropReason> {
        Qdisc::enqueue(self, skb, Overrides { priority, classid }, context).map_err(Into::into)
    }

    #[inline(always)]
    fn always_ready(&self) -> Option<Ready> {
        self.ready_if_unshaped()
    }

    #[inline(always)]
    fn poll(&self, context: &mut Context<'_, Dequeue>) -> Option<Ready> {
        self.poll_shaper(context)
    }

    #[inline(always)]
    fn dequeue(&mut self, context: &mut Context<'_, Dequeue>, ready: Ready) -> Option<SkBuff> {
        self.take(ready, context)
    }

    fn reset(&mut self, free: impl FnMut(SkBuff)) {
        Qdisc::reset(self, free);
    }

    fn change(this: &mut Writer<'_, Self>, options: &[u8], extack: &mut ExtAck<'_>) -> Result {
        let (old, place) = this.write(0, |qdisc, context| {
            (qdisc.settings().clone(), context.attach_point())
        })?;
        let settings = settings_after(&old, options, place, extack)?;
        // All tables are allocated before any lock is taken, and the old ones freed afterwards.
        let mut changes =
            runtime::table(this.instances(), || None).map_err(|_| no_memory(Self::NAME, extack))?;
        for change in changes.iter_mut() {
            let made = Change::new_in(&old, &settings, boxed);
            *change = Some(made.map_err(|NoMemory| no_memory(Self::NAME, extack))?);
        }
        for index in 0..this.instances() {
            let change = changes
                .get_mut(index)
                .and_then(Option::as_mut)
                .ok_or(EINVAL)?;
            this.write(index, |qdisc, context| {
                qdisc.change(change, context);
                while qdisc.is_over_limit(context) && context.drop_requeued() {
                    qdisc.count_drop(DropReason::Overlimit);
                }
                qdisc.shrink(context);
            })?;
        }
        Ok(())
    }

    fn dump(this: &mut Reader<'_, Self>, out: OptionsDump<'_>) -> Result {
        let mut attributes = Attributes::new();
        for (attr, value) in this.read(0, |qdisc| qdisc.settings().clone())?.dump() {
            attributes.extend(attribute::encode(attr, value));
        }
        out.put(&attributes)
    }

    fn dump_stats(this: &mut Reader<'_, Self>, out: StatsDump<'_>) -> Result {
        let mut attributes = Attributes::new();
        Self::report_all(this, now(), &mut put(&mut attributes));
        out.put(&attributes)
    }

    fn class_after(this: &mut Reader<'_, Self>, minor: u16) -> Option<u16> {
        Self::class_after_in(this, minor, now())
    }

    fn dump_class_stats(this: &mut Reader<'_, Self>, minor: u16, mut out: StatsDump<'_>) -> Result {
        let mut attributes = Attributes::new();
        let class =
            Self::class_in(this, minor, now(), &mut put(&mut attributes)).unwrap_or_default();
        if this.hides_classes_after(minor) {
            attributes.extend(attribute::encode(HOSTS_HIDDEN, Some(1)));
        }
        out.put_class(&ClassCounts {
            bytes: class.sent_bytes,
            packets: class.sent_packets,
            drops: class.drops as u32,
            qlen: class.qlen,
            backlog: class.backlog,
        })?;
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

        #[allow(dead_code, reason = "the registrations are only held, and dropped")]
        struct Kinds {
            $($file: $crate::net::registration::Registration,)*
        }

        impl $crate::net::runtime::Module for Kinds {
            fn init(module: &'static $crate::net::runtime::ThisModule) -> $crate::net::runtime::Result<Self> {
                use $crate::{adapter::Linux, net::registration::Registration, qdisc::Qdisc};
                let suffix = $crate::uapi::kind::Kind::MULTIQUEUE_SUFFIX;
                Ok(Self {
                    $($file: Registration::new::<Qdisc<Linux, kinds::$file::$type>>(module, suffix)?,)*
                })
            }
        }
    };
}
pub(crate) use module_of_kinds;
