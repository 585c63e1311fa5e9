// SPDX-License-Identifier: GPL-2.0

//! `struct Qdisc_ops` for an [`Operations`]: the functions that C calls.
//!
//! Each relies on the rules of the networking core, which are its safety requirements: `sch` is a
//! valid qdisc that was made with this table; `enqueue`, `dequeue` and `peek` run under the root
//! lock, as neither `TCQ_F_NOLOCK` nor `TCQ_F_CAN_BYPASS` is set; the rest run under RTNL.

use super::netlink::{self, ExtAck, OptionsDump, StatsDump};
use super::operations::{Count, DropReason, Operations};
use super::qdisc::{private, state, Context, Private, Shared};
use super::skb::SkBuff;
use super::{bindings, classes};
use core::mem::size_of;
use core::ptr::NonNull;
use kernel::error::from_result;
use kernel::prelude::*;

/// The table for `T`.
pub(super) fn new<T: Operations>(owner: *mut bindings::module) -> bindings::Qdisc_ops {
    // SAFETY: Zeroes are null pointers, absent functions and an empty name.
    let mut ops: bindings::Qdisc_ops = unsafe { core::mem::zeroed() };
    const { assert!(T::NAME.len() < bindings::IFNAMSIZ as usize) };
    for (place, byte) in ops.id.iter_mut().zip(T::NAME.bytes()) {
        *place = byte;
    }
    ops.priv_size = size_of::<Private<T>>() as c_int;
    ops.owner = owner;
    ops.init = Some(init::<T>);
    ops.destroy = Some(destroy::<T>);
    ops.reset = Some(reset::<T>);
    ops.change = Some(change::<T>);
    ops.dump = Some(dump::<T>);
    ops.dump_stats = Some(dump_stats::<T>);
    ops.enqueue = Some(enqueue::<T>);
    ops.dequeue = Some(dequeue::<T>);
    ops.peek = Some(bindings::aqm_qdisc_peek_dequeued);
    if T::CLASSES != 0 {
        ops.cl_ops = classes::table::<T>();
    }
    ops
}

/// # Safety
///
/// See the top of this file. The qdisc is new: nothing else can reach it.
unsafe extern "C" fn init<T: Operations>(
    sch: *mut bindings::Qdisc,
    options: *mut bindings::nlattr,
    extack: *mut bindings::netlink_ext_ack,
) -> c_int {
    from_result(|| {
        // SAFETY: The arguments are valid or null, and nothing else can reach the qdisc. The
        // watchdog comes first, as `destroy` follows a failure.
        unsafe {
            let private = private::<T>(sch);
            bindings::qdisc_watchdog_init(&raw mut (*private).watchdog, sch);
            if T::CLASSES != 0 {
                let (block, filters) = (&raw mut (*private).block, &raw mut (*private).filters);
                kernel::error::to_result(bindings::tcf_block_get(block, filters, sch, extack))?;
            }
            let (mut context, mut extack) = (Context::for_control(sch), ExtAck::from_raw(extack));
            (*private).state = Some(T::init(
                &mut context,
                netlink::payload(options),
                &mut extack,
            )?);
        }
        Ok(0)
    })
}

/// # Safety
///
/// See the top of this file. `init` has run, and nothing else can reach the qdisc any more.
unsafe extern "C" fn destroy<T: Operations>(sch: *mut bindings::Qdisc) {
    // SAFETY: `init` sets up the watchdog before it can fail, and `tcf_block_put` accepts null.
    unsafe {
        let private = private::<T>(sch);
        bindings::qdisc_watchdog_cancel(&raw mut (*private).watchdog);
        bindings::tcf_block_put((*private).block);
        (*private).state = None;
    }
}

/// # Safety
///
/// See the top of this file. The root lock is held, or nothing else can reach the qdisc.
unsafe extern "C" fn reset<T: Operations>(sch: *mut bindings::Qdisc) {
    // SAFETY: We have the qdisc to ourselves.
    let Some(state) = (unsafe { state::<T>(sch) }) else {
        return;
    };
    // The caller zeroes the counters, and tells the qdiscs above.
    state.reset(|skb| {
        let skb = skb.into_raw();
        // SAFETY: RTNL is held, and the packet is given up.
        unsafe { bindings::rtnl_kfree_skbs(skb, skb) }
    });
    // SAFETY: There is a state, so the watchdog is initialised.
    unsafe { bindings::qdisc_watchdog_cancel(&raw mut (*private::<T>(sch)).watchdog) }
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn change<T: Operations>(
    sch: *mut bindings::Qdisc,
    options: *mut bindings::nlattr,
    extack: *mut bindings::netlink_ext_ack,
) -> c_int {
    // SAFETY: The arguments are valid or null. RTNL is held, and the root lock is not.
    let (mut this, options, mut extack) = unsafe {
        (
            Shared::from_raw(sch),
            netlink::payload(options),
            ExtAck::from_raw(extack),
        )
    };
    from_result(|| T::change(&mut this, options, &mut extack).map(|()| 0))
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn dump<T: Operations>(
    sch: *mut bindings::Qdisc,
    message: *mut bindings::sk_buff,
) -> c_int {
    // SAFETY: The message is ours to append to. RTNL is held, and the root lock is not.
    let (mut this, out) = unsafe { (Shared::from_raw(sch), OptionsDump::from_raw(message)) };
    from_result(|| T::dump(&mut this, out).map(|()| 0))
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn dump_stats<T: Operations>(
    sch: *mut bindings::Qdisc,
    dump: *mut bindings::gnet_dump,
) -> c_int {
    // SAFETY: The dump has been started. RTNL is held, and the root lock is not.
    let (mut this, out) = unsafe { (Shared::from_raw(sch), StatsDump::from_raw(dump)) };
    from_result(|| T::dump_stats(&mut this, out).map(|()| 0))
}

/// # Safety
///
/// See the top of this file. The packet is given to us, and `to_free` is a valid list.
unsafe extern "C" fn enqueue<T: Operations>(
    skb: *mut bindings::sk_buff,
    sch: *mut bindings::Qdisc,
    to_free: *mut *mut bindings::sk_buff,
) -> c_int {
    // SAFETY: The packet is valid and ours, and the root lock is held.
    let (mut skb, mut context) = unsafe {
        (
            SkBuff::from_raw(NonNull::new_unchecked(skb)),
            Context::for_packets(sch, to_free),
        )
    };
    // The parents count the length that they saw, whatever a filter's actions make of it.
    let offered = Count::of(&skb);
    let mut class = None;
    if T::CLASSES != 0 {
        // Actions can send packets, so no reference to the state exists while they run.
        // SAFETY: The arguments are those of `enqueue`.
        match unsafe { classes::classify::<T>(skb, sch, to_free) } {
            Ok(classified) => (skb, class) = classified,
            Err(status) => return status,
        }
    }
    // SAFETY: The root lock is held, and no call below re-enters the qdisc.
    let Some(state) = (unsafe { state::<T>(sch) }) else {
        context.discard(skb, DropReason::Generic);
        return bindings::NET_XMIT_DROP as c_int;
    };

    let before = state.held();
    let (status, counted_above) = match state.enqueue(&mut context, skb, class) {
        Ok(()) => (bindings::NET_XMIT_SUCCESS, offered),
        Err(DropReason::Congested | DropReason::Flood) => (bindings::NET_XMIT_CN, Count::default()),
        Err(_) => (bindings::NET_XMIT_DROP, Count::default()),
    };
    // One sum covers splitting, evicting, and any mix of the two.
    let growth = state.held().less(before);
    context.count(growth);
    context.report_vanished(counted_above.less(growth));
    status as c_int
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn dequeue<T: Operations>(sch: *mut bindings::Qdisc) -> *mut bindings::sk_buff {
    // SAFETY: The root lock is held, and no call below re-enters the qdisc.
    let (state, mut context) = unsafe {
        (
            state::<T>(sch),
            Context::for_packets(sch, core::ptr::null_mut()),
        )
    };
    let Some(skb) = state.and_then(|state| state.dequeue(&mut context)) else {
        return core::ptr::null_mut();
    };
    context.count_sent(&skb);
    skb.into_raw()
}
