// SPDX-License-Identifier: GPL-2.0

//! A `struct Qdisc`, its lock and its counters.
//!
//! C code writes the structure at any time, so no reference to it is ever formed: each field is
//! reached through a raw pointer.

use super::bindings;
use super::operations::{Count, DropReason, Operations};
use super::skb::SkBuff;
use core::marker::PhantomData;
use core::ptr::NonNull;
use kernel::prelude::*;

/// What follows a `struct Qdisc` in its allocation. It starts as zeroes, and stays partly so if
/// `init` fails.
#[repr(C)]
pub(super) struct Private<T> {
    pub(super) state: Option<KBox<T>>,
    pub(super) watchdog: bindings::qdisc_watchdog,
    pub(super) filters: *mut bindings::tcf_proto,
    pub(super) block: *mut bindings::tcf_block,
}

/// A qdisc's private area. The layout is the same for every `T`.
///
/// # Safety
///
/// `sch` is a valid qdisc whose operations are a `vtable`'s.
#[inline]
pub(super) unsafe fn private<T>(sch: *mut bindings::Qdisc) -> *mut Private<T> {
    // SAFETY: The qdisc is valid.
    unsafe { (&raw mut (*sch).privdata).cast() }
}

/// A qdisc's state, if `init` has made it.
///
/// # Safety
///
/// `sch` is a valid qdisc of kind `T`. For `'a`, the caller holds its root lock, or nothing else
/// can reach the qdisc; and the caller makes no other reference to the state.
#[inline]
pub(super) unsafe fn state<'a, T>(sch: *mut bindings::Qdisc) -> Option<&'a mut T> {
    // SAFETY: Zeroes are `None`, and the caller has the only access.
    unsafe { (*private::<T>(sch)).state.as_deref_mut() }
}

/// `WRITE_ONCE(*counter, *counter + amount)`: dumps read these without the lock.
///
/// # Safety
///
/// The counter is valid, and the caller is its only writer.
#[inline]
unsafe fn add(counter: *mut u32, amount: u32) {
    // SAFETY: As the caller promises.
    unsafe { counter.write_volatile(counter.read().wrapping_add(amount)) }
}

/// Where a qdisc hangs.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Position {
    /// It is the device's root.
    Root,
    /// It feeds one of the device's queues, under `mq` or the like.
    Queue,
    /// Another qdisc dequeues from it.
    Child,
}

/// Finds where a qdisc hangs.
///
/// # Safety
///
/// `sch` is valid, and the caller holds RTNL.
unsafe fn position(sch: *mut bindings::Qdisc) -> Position {
    // SAFETY: RTNL keeps the device's root alive, and `parent` and `handle` never change.
    unsafe {
        let (parent, root) = ((*sch).parent, bindings::aqm_dev_root_qdisc(sch));
        let flags = (&raw const (*root).flags).read_volatile();
        if parent == bindings::TC_H_ROOT {
            Position::Root
        } else if flags & bindings::TCQ_F_MQROOT != 0 && (*root).handle >> 16 == parent >> 16 {
            Position::Queue
        } else {
            Position::Child
        }
    }
}

/// The qdisc, for the length of one call that has it to itself.
///
/// # Invariants
///
/// `sch` is a valid qdisc whose operations are a `vtable`'s and whose watchdog is initialised. For
/// `'a`, its root lock is held or nothing else can reach it. `to_free`, if there is one, is the
/// list that `enqueue` was given. With `rtnl`, RTNL is held.
pub(crate) struct Context<'a> {
    sch: *mut bindings::Qdisc,
    to_free: Option<NonNull<*mut bindings::sk_buff>>,
    rtnl: bool,
    call: PhantomData<&'a mut ()>,
}

impl Context<'_> {
    /// The context of the packet path. `to_free` is null in `dequeue`.
    ///
    /// # Safety
    ///
    /// The invariants hold for the lifetime chosen.
    #[inline]
    pub(super) unsafe fn for_packets(
        sch: *mut bindings::Qdisc,
        to_free: *mut *mut bindings::sk_buff,
    ) -> Self {
        Self {
            sch,
            to_free: NonNull::new(to_free),
            rtnl: false,
            call: PhantomData,
        }
    }

    /// The context of a netlink request.
    ///
    /// # Safety
    ///
    /// The invariants hold for the lifetime chosen, and so is RTNL held.
    pub(super) unsafe fn for_control(sch: *mut bindings::Qdisc) -> Self {
        Self {
            sch,
            to_free: None,
            rtnl: true,
            call: PhantomData,
        }
    }

    /// The monotonic clock, in nanoseconds.
    #[inline]
    pub(crate) fn now(&self) -> u64 {
        // SAFETY: It may be called in any context but an NMI.
        unsafe { bindings::ktime_get() as u64 }
    }

    #[inline]
    pub(crate) fn jiffies(&self) -> c_ulong {
        // SAFETY: It is always there, and C reads it in the same way.
        unsafe { (&raw const bindings::jiffies).read_volatile() }
    }

    #[inline]
    pub(crate) fn random(&self) -> u32 {
        // SAFETY: It may be called in any context but an NMI.
        unsafe { bindings::get_random_u32() }
    }

    /// The device's MTU, and the length of its link-layer header.
    pub(crate) fn mtu(&self) -> (u32, u32) {
        // SAFETY: The qdisc is valid by the invariant, and holds a reference to its device.
        unsafe {
            (
                bindings::aqm_dev_mtu(self.sch),
                bindings::aqm_dev_hard_header_len(self.sch),
            )
        }
    }

    /// Where the qdisc hangs. The packet path cannot tell.
    pub(crate) fn position(&self) -> Option<Position> {
        // SAFETY: The qdisc is valid, and `rtnl` says that RTNL is held.
        self.rtnl.then(|| unsafe { position(self.sch) })
    }

    /// Packets that were dequeued and put back: by a parent's peek, or by a busy device.
    #[inline]
    pub(crate) fn parked(&self) -> u32 {
        // SAFETY: The root lock guards `gso_skb`.
        unsafe { (*self.sch).gso_skb.qlen }
    }

    /// Drops a packet, and counts that. It is freed once the lock has been released.
    pub(crate) fn discard(&mut self, skb: SkBuff, reason: DropReason) {
        let reason = match reason {
            DropReason::Generic => bindings::QDISC_DROP_GENERIC,
            DropReason::Overlimit => bindings::QDISC_DROP_OVERLIMIT,
            DropReason::Congested => bindings::QDISC_DROP_CONGESTED,
            DropReason::Flood => bindings::QDISC_DROP_FLOOD_PROTECTION,
        };
        match self.to_free {
            // SAFETY: The list and the counter are ours by the invariant; the packet is given up.
            Some(list) => unsafe {
                bindings::aqm_qdisc_drop_reason(skb.into_raw(), self.sch, list.as_ptr(), reason)
            },
            // SAFETY: RTNL is held and the counter is ours, by the invariant; the packet is given up.
            None if self.rtnl => unsafe { bindings::aqm_rtnl_qdisc_drop(skb.into_raw(), self.sch) },
            // SAFETY: The root lock guards the counter.
            None => unsafe { add(&raw mut (*self.sch).qstats.drops, 1) },
        }
    }

    /// Has the qdisc dequeued from again at `time`, and counts an overlimit as shapers do.
    #[inline]
    pub(crate) fn wake_at(&mut self, time: u64) {
        // SAFETY: The watchdog is initialised and the root lock is held, by the invariant.
        // `destroy` cancels the watchdog before the qdisc is freed.
        unsafe {
            add(&raw mut (*self.sch).qstats.overlimits, 1);
            let watchdog = &raw mut (*private::<()>(self.sch)).watchdog;
            bindings::qdisc_watchdog_schedule_range_ns(watchdog, time.min(i64::MAX as u64), 0);
        }
    }

    /// Adds to this qdisc's length and backlog.
    #[inline]
    pub(super) fn count(&mut self, growth: Count) {
        // SAFETY: The root lock guards both counters.
        unsafe {
            add(&raw mut (*self.sch).q.qlen, growth.packets);
            add(&raw mut (*self.sch).qstats.backlog, growth.bytes);
        }
    }

    /// Counts a packet that leaves.
    #[inline]
    pub(super) fn count_sent(&mut self, skb: &SkBuff) {
        self.count(Count::default().less(Count::of(skb)));
        let (bytes, packets) = (skb.pkt_len().into(), skb.pkt_segs().into());
        // SAFETY: The root lock guards `bstats`.
        unsafe { bindings::aqm_bstats_update(&raw mut (*self.sch).bstats, bytes, packets) }
    }

    /// Tells the qdiscs above of packets that they have counted and will never get; or, if the
    /// numbers are negative, of more than they have counted.
    #[inline]
    pub(super) fn report_vanished(&mut self, gone: Count) {
        // With nothing to report, the call would tell a parent that its empty child went idle.
        if gone != Count::default() {
            // SAFETY: The root lock is held. A qdisc that has held a packet is in its tree.
            unsafe {
                bindings::qdisc_tree_reduce_backlog(
                    self.sch,
                    gone.packets as c_int,
                    gone.bytes as c_int,
                )
            }
        }
    }
}

/// A qdisc's state as netlink requests meet it: the packet path may be using it.
///
/// # Invariants
///
/// `sch` is a valid qdisc of kind `T` whose watchdog is initialised. For `'a` RTNL is held, the
/// root lock is not, and there is no other `Shared` for this qdisc.
pub(crate) struct Shared<'a, T> {
    sch: *mut bindings::Qdisc,
    call: PhantomData<&'a mut T>,
}

/// The state under the root lock.
pub(crate) struct Locked<'a, T> {
    pub(crate) state: &'a mut T,
    pub(crate) context: Context<'a>,
    /// Parked packets that have been dropped.
    unparked: Count,
}

impl<T: Operations> Shared<'_, T> {
    /// # Safety
    ///
    /// The invariants hold for the lifetime chosen.
    pub(super) unsafe fn from_raw(sch: *mut bindings::Qdisc) -> Self {
        Self {
            sch,
            call: PhantomData,
        }
    }

    pub(crate) fn position(&self) -> Position {
        // SAFETY: The qdisc is valid and RTNL is held, by the invariant.
        unsafe { position(self.sch) }
    }

    /// Runs `work`, which must not sleep, under the root lock. Whatever it drops is reported to
    /// the qdiscs above, once.
    pub(crate) fn lock<R>(&mut self, work: impl FnOnce(&mut Locked<'_, T>) -> R) -> Result<R> {
        // SAFETY: RTNL is held and the root lock is not, by the invariant.
        unsafe { bindings::aqm_sch_tree_lock(self.sch) };
        // SAFETY: The root lock is held until after both are gone, and RTNL is held too.
        let (state, context) = unsafe { (state::<T>(self.sch), Context::for_control(self.sch)) };
        let result = state.map(|state| {
            let before = state.held();
            let mut locked = Locked {
                state,
                context,
                unparked: Count::default(),
            };
            let result = work(&mut locked);
            let growth = locked.state.held().less(before).less(locked.unparked);
            if growth != Count::default() {
                locked.context.count(growth);
                locked
                    .context
                    .report_vanished(Count::default().less(growth));
            }
            result
        });
        // SAFETY: It was locked above.
        unsafe { bindings::aqm_sch_tree_unlock(self.sch) };
        result.ok_or(ENODEV)
    }
}

impl<T> Locked<'_, T> {
    /// Drops one of the packets of [`Context::parked`], if there is one.
    pub(crate) fn drop_parked(&mut self) -> bool {
        // SAFETY: The root lock guards `gso_skb`.
        let skb = unsafe { bindings::aqm___skb_dequeue(&raw mut (*self.context.sch).gso_skb) };
        let Some(skb) = NonNull::new(skb) else {
            return false;
        };
        // SAFETY: The packet was the qdisc's, and is now off its list.
        let skb = unsafe { SkBuff::from_raw(skb) };
        self.unparked = self.unparked.less(Count::default().less(Count::of(&skb)));
        self.context.discard(skb, DropReason::Overlimit);
        true
    }
}
