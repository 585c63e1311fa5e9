// SPDX-License-Identifier: GPL-2.0

//! A `struct Qdisc` for the length of one call, and the kernel's counts of what it holds.

use super::layout::Role;
use super::runtime::ffi::c_int;
use super::skb::SkBuff;
use super::{bindings, layout};
use core::marker::PhantomData;
use core::ptr::NonNull;

/// Packets, and the sum of their [`SkBuff::pkt_len`]. A difference is in two's complement.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Qlen {
    pub(crate) packets: u32,
    pub(crate) bytes: u32,
}

impl Qlen {
    #[inline]
    pub(super) fn of(skb: &SkBuff) -> Self {
        Self {
            packets: 1,
            bytes: skb.pkt_len(),
        }
    }

    #[inline]
    pub(super) fn minus(self, other: Self) -> Self {
        Self {
            packets: self.packets.wrapping_sub(other.packets),
            bytes: self.bytes.wrapping_sub(other.bytes),
        }
    }
}

/// `enum qdisc_drop_reason`, as tracing shows it. Older kernels tell fewer apart.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum DropReason {
    Generic = bindings::AQM_DROP_GENERIC,
    Overlimit = bindings::AQM_DROP_OVERLIMIT,
    Congested = bindings::AQM_DROP_CONGESTED,
    FloodProtection = bindings::AQM_DROP_FLOOD_PROTECTION,
}

/// Where a qdisc is attached.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum AttachPoint {
    /// It is the device's root, or lies below `prio` and `htb` alone.
    Device,
    /// It feeds one of the device's queues, under `mq` or the like, and perhaps below those two.
    Queue,
    /// It is one of so many instances of a `<kind>_mq`.
    Multiqueue(u32),
    /// A qdisc above it counts on a packet whenever it has one, and may stall or spin without.
    WorkConserving,
}

impl AttachPoint {
    /// # Safety
    ///
    /// `sch` is a valid qdisc whose operations are a `vtable`'s, and the caller holds RTNL.
    pub(super) unsafe fn of(mut sch: *mut bindings::Qdisc) -> Self {
        // SAFETY: The qdisc is valid and ours, and RTNL keeps its role as it is.
        if let Role::Instance(_) = unsafe { layout::role(sch) } {
            // SAFETY: The qdisc is valid, and holds a reference to its device.
            return Self::Multiqueue(unsafe { bindings::aqm_dev_num_tx_queues(sch) });
        }
        // SAFETY: RTNL keeps each qdisc of the tree alive, and where it is.
        while unsafe { (*sch).parent } != bindings::TC_H_ROOT {
            // SAFETY: RTNL guards the device's table of qdiscs.
            sch = unsafe { bindings::aqm_qdisc_parent(sch) };
            if sch.is_null() {
                return Self::WorkConserving;
            }
            // SAFETY: RTNL keeps the parent alive. Its packet path may set other flags meanwhile.
            let flags = unsafe { (&raw const (*sch).flags).read_volatile() };
            if flags & bindings::TCQ_F_MQROOT != 0 {
                return Self::Queue;
            }
            // SAFETY: A qdisc holds its operations, whose name never changes.
            match unsafe { (*(*sch).ops).id } {
                // Both go on to their next class when one gives no packet.
                [b'p', b'r', b'i', b'o', 0, ..] | [b'h', b't', b'b', 0, ..] => {}
                _ => return Self::WorkConserving,
            }
        }
        Self::Device
    }
}

/// Which of the kernel's calls is in progress. Each frees a dropped packet in its own way, once the
/// lock has been released.
pub(crate) trait Callback {
    /// Counts a drop, and takes the packet.
    ///
    /// # Safety
    ///
    /// `sch` is that of the [`Context`] that holds `self`.
    unsafe fn drop_skb(&mut self, sch: *mut bindings::Qdisc, skb: SkBuff, reason: DropReason);

    /// Whether it is the one in which a shaper holds a packet back.
    const IS_DEQUEUE: bool = false;
}

/// A call to `enqueue`, with its list `to_free`.
pub(crate) struct Enqueue(pub(super) *mut *mut bindings::sk_buff);

/// A call to `dequeue` or `peek`.
pub(crate) struct Dequeue(pub(super) ());

/// A call to `init` or `change`, which holds RTNL.
pub(crate) struct Control(pub(super) ());

impl Callback for Enqueue {
    unsafe fn drop_skb(&mut self, sch: *mut bindings::Qdisc, skb: SkBuff, reason: DropReason) {
        // SAFETY: The list and the counter are ours by the context's invariant.
        unsafe { bindings::aqm_qdisc_drop_reason(skb.into_raw(), sch, self.0, reason as u32) }
    }
}

impl Callback for Dequeue {
    unsafe fn drop_skb(&mut self, sch: *mut bindings::Qdisc, skb: SkBuff, reason: DropReason) {
        // SAFETY: The root lock is held by the context's invariant, and `init` has set
        // `TCQ_F_DEQUEUE_DROPS`.
        unsafe { bindings::aqm_qdisc_dequeue_drop(sch, skb.into_raw(), reason as u32) }
    }

    const IS_DEQUEUE: bool = true;
}

impl Callback for Control {
    unsafe fn drop_skb(&mut self, sch: *mut bindings::Qdisc, skb: SkBuff, _reason: DropReason) {
        // SAFETY: RTNL is held and the counter is ours, by the context's invariant.
        unsafe { bindings::aqm_rtnl_qdisc_drop(skb.into_raw(), sch) }
    }
}

/// `WRITE_ONCE(*counter, *counter + amount)`: dumps read these without the lock.
///
/// # Safety
///
/// The counter is valid, and the caller is its only writer.
#[inline]
unsafe fn add(counter: *mut u32, amount: u32) {
    // SAFETY: The counter is valid, and as its only writer we cannot race with the plain read.
    unsafe { counter.write_volatile(counter.read().wrapping_add(amount)) }
}

/// The qdisc, for the length of one call `C` that has it to itself.
///
/// # Invariants
///
/// `sch` is a valid qdisc whose operations are a `vtable`'s and whose watchdog is initialised. For
/// `'a` the call `C` is in progress, and the root lock is held or nothing else can reach the qdisc.
pub(crate) struct Context<'a, C> {
    sch: *mut bindings::Qdisc,
    call: C,
    lifetime: PhantomData<&'a mut ()>,
}

impl<C: Callback> Context<'_, C> {
    /// # Safety
    ///
    /// The invariants hold for the lifetime chosen.
    #[inline]
    pub(super) unsafe fn new(sch: *mut bindings::Qdisc, call: C) -> Self {
        Self {
            sch,
            call,
            lifetime: PhantomData,
        }
    }

    /// The device's MTU.
    pub(crate) fn mtu(&self) -> u32 {
        // SAFETY: The qdisc is valid by the invariant, and holds a reference to its device.
        unsafe { bindings::aqm_dev_mtu(self.sch) }
    }

    /// The length of the device's link-layer header.
    pub(crate) fn hard_header_len(&self) -> u32 {
        // SAFETY: The qdisc is valid by the invariant, and holds a reference to its device.
        unsafe { bindings::aqm_dev_hard_header_len(self.sch) }
    }

    /// The packets in `gso_skb`: dequeued and put back, by a parent's peek or by a busy device.
    #[inline]
    pub(crate) fn requeued(&self) -> u32 {
        // SAFETY: The root lock guards `gso_skb`.
        unsafe { (*self.sch).gso_skb.qlen }
    }

    /// Drops a packet, and counts that.
    pub(crate) fn drop_skb(&mut self, skb: SkBuff, reason: DropReason) {
        // SAFETY: The qdisc is this context's.
        unsafe { self.call.drop_skb(self.sch, skb, reason) }
    }

    /// Has the qdisc dequeued from again at `time`. A dequeue counts an overlimit, as shapers do.
    #[inline]
    pub(crate) fn watchdog_schedule(&mut self, time: u64) {
        if C::IS_DEQUEUE {
            // SAFETY: The root lock guards the counter.
            unsafe { add(&raw mut (*self.sch).qstats.overlimits, 1) };
            // SAFETY: The qdisc is valid, by the invariant.
            let flags = unsafe { &raw mut (*self.sch).flags };
            // `htb` would log that its child holds packets back, unless it seems to have done so.
            // SAFETY: The root lock is held, under which `qdisc_warn_nonwc()` writes the flags too.
            unsafe {
                if *flags & bindings::TCQ_F_WARN_NONWC == 0 {
                    flags.write_volatile(*flags | bindings::TCQ_F_WARN_NONWC);
                }
            }
        }
        // SAFETY: The watchdog is initialised and the root lock is held, by the invariant.
        // `destroy` cancels the watchdog before the qdisc is freed.
        unsafe {
            bindings::qdisc_watchdog_schedule_range_ns(
                layout::watchdog(self.sch),
                time.min(i64::MAX as u64),
                0,
            )
        }
    }

    /// Atomically updates one of the clocks of this instance's root, and gives its new time. Without
    /// a root they are always 0.
    #[inline]
    pub(crate) fn update_shared_clock(&mut self, second: bool, update: impl Fn(u64) -> u64) -> u64 {
        // SAFETY: An instance's role changes only under the root lock, which is held.
        let &Role::Instance(clocks) = (unsafe { layout::role(self.sch) }) else {
            return update(0);
        };
        let clock = clocks
            .cast::<bindings::atomic64_t>()
            .wrapping_add(second.into());
        // SAFETY: The root ends our role, under our lock, before it frees the clocks.
        let mut old = unsafe { bindings::aqm_atomic64_read(clock) };
        loop {
            let new = update(old as u64);
            // SAFETY: Our lock is still held, so the clock is still there.
            if unsafe { bindings::aqm_atomic64_try_cmpxchg_relaxed(clock, &mut old, new as i64) } {
                return new;
            }
        }
    }

    #[inline]
    fn grow(&mut self, growth: Qlen) {
        // SAFETY: The root lock guards the counter.
        unsafe { add(&raw mut (*self.sch).q.qlen, growth.packets) };
        // SAFETY: The root lock guards the counter.
        unsafe { add(&raw mut (*self.sch).qstats.backlog, growth.bytes) };
    }

    /// Brings the kernel's counts up to date, in this qdisc and in all above it. Every call ends
    /// with this, so one sum covers splitting and drops of any kind.
    ///
    /// `growth` is by how much more the qdisc holds, and `expected` what its parents will add.
    #[inline]
    pub(super) fn account(&mut self, growth: Qlen, expected: Qlen) {
        self.grow(growth);
        // With nothing to report, the call would tell a parent that its empty child went idle.
        if growth != expected {
            let missing = expected.minus(growth);
            // SAFETY: The root lock is held. A qdisc that has held a packet is in its tree.
            unsafe {
                bindings::qdisc_tree_reduce_backlog(
                    self.sch,
                    missing.packets as c_int,
                    missing.bytes as c_int,
                )
            }
        }
    }
}

impl Context<'_, Dequeue> {
    /// Counts a packet that leaves, after the qdisc has shrunk by `shrinkage` in all.
    ///
    /// The drops before it are reported while it still counts. So no parent hears that its child
    /// is empty in the midst of taking a packet from it, and a peek can put the packet back.
    #[inline]
    pub(super) fn account_sent(&mut self, skb: &SkBuff, shrinkage: Qlen) {
        let sent = Qlen::of(skb);
        if shrinkage != sent {
            self.account(sent.minus(shrinkage), Qlen::default());
        }
        self.grow(Qlen::default().minus(sent));
        // SAFETY: The root lock guards `bstats`.
        unsafe {
            bindings::aqm_bstats_update(
                &raw mut (*self.sch).bstats,
                skb.pkt_len().into(),
                skb.pkt_segs().into(),
            )
        }
    }
}

impl Context<'_, Control> {
    /// The name of the qdisc's kind.
    pub(crate) fn name(&self) -> &[u8] {
        // SAFETY: The qdisc is valid, by the invariant.
        unsafe { layout::name(self.sch) }
    }

    pub(crate) fn attach_point(&self) -> AttachPoint {
        // SAFETY: The qdisc is valid and RTNL is held, by the invariant.
        unsafe { AttachPoint::of(self.sch) }
    }

    /// Whether it is an instance of a `<kind>_mq` whose transmit queue is not in use.
    pub(crate) fn is_spare(&self) -> bool {
        // SAFETY: The qdisc is valid, and RTNL keeps its role as it is, by the invariant.
        unsafe {
            matches!(layout::role(self.sch), Role::Instance(_))
                && bindings::aqm_mq_is_spare(self.sch)
        }
    }

    /// Drops one of the packets of [`Self::requeued`], if there is one.
    pub(crate) fn drop_requeued(&mut self) -> bool {
        // SAFETY: The root lock guards `gso_skb`.
        let skb = unsafe { bindings::aqm___skb_dequeue(&raw mut (*self.sch).gso_skb) };
        let Some(skb) = NonNull::new(skb) else {
            return false;
        };
        // SAFETY: The packet was the qdisc's, and is now off its list.
        let skb = unsafe { SkBuff::from_raw(skb) };
        self.account(Qlen::default().minus(Qlen::of(&skb)), Qlen::default());
        self.drop_skb(skb, DropReason::Overlimit);
        true
    }
}
