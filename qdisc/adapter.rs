// SPDX-License-Identifier: GPL-2.0

//! Joins the core to the kernel: packets are `sk_buff`s, and an [`Aqm`] is a qdisc.

use crate::aqm::{Aqm, Change};
use crate::net::netlink::{Buffer, ClassCounts, ExtAck, OptionsDump, StatsDump};
use crate::net::operations::{self, Count, Operations};
use crate::net::qdisc::{Context, Position, Shared};
use crate::net::skb::{SkBuff, SkbList};
use crate::platform::{DropReason, Host, NoMemory, Packet, PacketList, Platform, Tag};
use crate::queue::Discipline;
use crate::settings::{Refusal, Settings};
use crate::stat::Stat;
use crate::units::Nanos;
use crate::{attribute, shared};
use kernel::alloc::flags::{GFP_KERNEL_ACCOUNT, __GFP_NOWARN};
use kernel::prelude::*;

/// Room for every attribute that a kind can have.
type Attributes = Buffer<{ 64 * attribute::LONGEST }>;

/// The kernel as the core's [`Platform`].
pub(crate) struct Linux;

impl Platform for Linux {
    type Packet = SkBuff;
    type List = SkbList;
    type Table<T> = KVVec<T>;

    fn table<T>(len: usize, mut entry: impl FnMut() -> T) -> Result<KVVec<T>, NoMemory> {
        // Any user can ask for one, so it is charged to that user's cgroup.
        let flags = GFP_KERNEL_ACCOUNT | __GFP_NOWARN;
        let mut table = KVVec::with_capacity(len, flags).map_err(|_| NoMemory)?;
        for _ in 0..len {
            table.push_within_capacity(entry()).map_err(|_| NoMemory)?;
        }
        Ok(table)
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
        self.network_offset().unwrap_or(0)
    }

    #[inline]
    fn memory(&self) -> u32 {
        self.truesize()
    }

    #[inline]
    fn flow_hash(&self, key: &[u64; 2]) -> u32 {
        SkBuff::flow_hash(self, key)
    }

    fn transport(&self) -> (u8, [u16; 2]) {
        SkBuff::transport(self)
    }

    fn mark(&mut self) -> bool {
        self.set_ce()
    }

    fn split(self) -> Result<SkbList, Self> {
        self.segment()
    }

    #[inline]
    fn tag(&self) -> Tag {
        self.scratch().into()
    }

    #[inline]
    fn set_tag(&mut self, tag: Tag) {
        self.set_scratch(tag.into());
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
}

impl From<DropReason> for operations::DropReason {
    fn from(reason: DropReason) -> Self {
        match reason {
            DropReason::Overlimit => Self::Overlimit,
            DropReason::Congested => Self::Congested,
            DropReason::Ceiling => Self::Flood,
            DropReason::Unsplittable => Self::Generic,
        }
    }
}

impl Host<Linux> for Context<'_> {
    #[inline]
    fn now(&mut self) -> Nanos {
        Nanos(Context::now(self))
    }

    #[inline]
    fn tick(&self) -> u32 {
        self.jiffies() as u32
    }

    #[inline]
    fn random(&mut self) -> u32 {
        Context::random(self)
    }

    fn mtu(&self) -> (u32, u32) {
        Context::mtu(self)
    }

    #[inline]
    fn parked(&self) -> u32 {
        Context::parked(self)
    }

    fn discard(&mut self, skb: SkBuff, reason: DropReason) {
        Context::discard(self, skb, reason.into());
    }

    #[inline]
    fn wake_at(&mut self, time: Nanos) {
        Context::wake_at(self, time.0);
    }
}

/// The settings after a request, if they are valid where the qdisc hangs.
fn amend(
    old: &Settings,
    options: &[u8],
    position: Position,
    extack: &mut ExtAck<'_>,
) -> Result<Settings> {
    let kind = old.kind().name;
    let settings = old.with_attributes(options).and_then(|settings| {
        // A parent expects a packet whenever its child has one, and a shaper holds them back.
        if settings.flag(&shared::BANDWIDTH) && position == Position::Child {
            return Err(Refusal::Conflict(
                "\"bandwidth\" works only at the root or under mq",
            ));
        }
        Ok(settings)
    });
    match settings {
        Ok(settings) => {
            if settings.flag(&shared::BANDWIDTH) && position == Position::Queue {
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

fn no_memory(kind: &str, extack: &mut ExtAck<'_>) -> Error {
    extack.say(format_args!("{kind}: out of memory"));
    ENOMEM
}

impl<D: Discipline> Operations for Aqm<Linux, D>
where
    Self: Send,
{
    const NAME: &'static str = D::KIND.name;
    const CLASSES: u16 = D::KIND.classes.len() as u16;

    fn init(
        context: &mut Context<'_>,
        options: &[u8],
        extack: &mut ExtAck<'_>,
    ) -> Result<KBox<Self>> {
        let position = context.position().ok_or(EINVAL)?;
        let settings = amend(&Settings::new(D::KIND), options, position, extack)?;
        let aqm = Self::new(settings, context).map_err(|NoMemory| no_memory(Self::NAME, extack))?;
        KBox::new(aqm, GFP_KERNEL_ACCOUNT).map_err(|_| no_memory(Self::NAME, extack))
    }

    #[inline]
    fn held(&self) -> Count {
        let held = Aqm::held(self);
        Count {
            packets: held.packets,
            bytes: held.bytes,
        }
    }

    #[inline(always)]
    fn enqueue(
        &mut self,
        context: &mut Context<'_>,
        skb: SkBuff,
        class: Option<u16>,
    ) -> Result<(), operations::DropReason> {
        Aqm::enqueue(self, skb, class, context).map_err(Into::into)
    }

    #[inline(always)]
    fn dequeue(&mut self, context: &mut Context<'_>) -> Option<SkBuff> {
        Aqm::dequeue(self, context)
    }

    fn reset(&mut self, free: impl FnMut(SkBuff)) {
        Aqm::reset(self, free);
    }

    fn change(this: &mut Shared<'_, Self>, options: &[u8], extack: &mut ExtAck<'_>) -> Result {
        let old = this.lock(|locked| locked.state.settings().clone())?;
        let settings = amend(&old, options, this.position(), extack)?;
        // Tables are allocated before the lock is taken, and the old ones freed after it.
        let mut change =
            Change::new(&old, settings).map_err(|NoMemory| no_memory(Self::NAME, extack))?;
        this.lock(|locked| {
            locked.state.change(&mut change, &mut locked.context);
            while locked.state.is_over_limit(&locked.context) && locked.drop_parked() {
                locked.state.count_drop(DropReason::Overlimit);
            }
            locked.state.shrink(&mut locked.context);
        })
    }

    fn dump(this: &mut Shared<'_, Self>, out: OptionsDump<'_>) -> Result {
        let mut attributes = Attributes::new();
        for (attr, value) in this.lock(|locked| locked.state.settings().clone())?.dump() {
            attributes.extend(attribute::encode(attr, value));
        }
        out.put(&attributes)
    }

    fn dump_stats(this: &mut Shared<'_, Self>, out: StatsDump<'_>) -> Result {
        let mut attributes = Attributes::new();
        let mut put =
            |stat: &Stat, value| attributes.extend(attribute::encode(stat.attr, Some(value)));
        this.lock(|locked| locked.state.report(&mut locked.context, &mut put))?;
        out.put(&attributes)
    }

    fn class(&self, minor: u16) -> Option<ClassCounts> {
        Aqm::class(self, minor).map(|class| ClassCounts {
            bytes: class.sent_bytes,
            packets: class.sent_packets,
            drops: class.drops as u32,
            qlen: class.qlen,
            backlog: class.backlog,
        })
    }
}

/// Declares `Kinds`, a kernel module that registers each `kinds::file::Type`.
macro_rules! module_of_kinds {
    ($($file:ident::$type:ident,)*) => {
        $($crate::net::registration::alias!(stringify!($file));)*

        #[allow(dead_code, reason = "the registrations are only held, and dropped")]
        struct Kinds {
            $($file: $crate::net::registration::Registration,)*
        }

        impl kernel::Module for Kinds {
            fn init(module: &'static kernel::ThisModule) -> kernel::error::Result<Self> {
                use $crate::{adapter::Linux, aqm::Aqm, net::registration::Registration};
                Ok(Self {
                    $($file: Registration::new::<Aqm<Linux, kinds::$file::$type>>(module)?,)*
                })
            }
        }
    };
}
pub(crate) use module_of_kinds;
