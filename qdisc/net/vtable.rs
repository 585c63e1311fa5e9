// SPDX-License-Identifier: GPL-2.0

//! `struct Qdisc_ops` for an [`Operations`]: the functions that C calls.
//!
//! In each, `sch` is a valid qdisc that was made with this table. Neither `TCQ_F_NOLOCK` nor
//! `TCQ_F_CAN_BYPASS` is set, so every packet passes through here, under the root lock.

use super::context::{Context, Control, Dequeue, DropReason, Enqueue, Qlen};
use super::layout::{private, state, watchdog, Private};
use super::netlink::{self, ExtAck, OptionsDump, StatsDump};
use super::operations::Operations;
use super::qdisc::{Reader, Writer};
use super::runtime::ffi::c_int;
use super::runtime::{from_result, to_result};
use super::skb::SkBuff;
use super::{bindings, classes};
use core::mem::size_of;
use core::ptr::{self, NonNull};

/// The table for the kind `name`, of at most 15 bytes.
#[inline(never)]
pub(super) fn new<T: Operations>(owner: *mut bindings::module, name: &str) -> bindings::Qdisc_ops {
    // SAFETY: Zeroes are null pointers, absent functions and an empty name.
    let mut ops: bindings::Qdisc_ops = unsafe { core::mem::zeroed() };
    for (place, byte) in ops
        .id
        .iter_mut()
        .take(bindings::IFNAMSIZ as usize - 1)
        .zip(name.bytes())
    {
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
    ops.cl_ops = classes::table::<T>();
    ops
}

/// The part of `init` that cannot fail.
///
/// # Safety
///
/// The qdisc is new: nothing else can reach it.
pub(super) unsafe fn prepare(sch: *mut bindings::Qdisc) {
    // SAFETY: The qdisc is ours.
    unsafe { bindings::qdisc_watchdog_init(watchdog(sch), sch) };
    // SAFETY: The qdisc is ours.
    unsafe { (*sch).flags |= bindings::AQM_TCQ_F_DEQUEUE_DROPS };
}

/// # Safety
///
/// RTNL is held. The qdisc is new: nothing else can reach it. `options` and `extack` are valid or
/// null.
unsafe extern "C" fn init<T: Operations>(
    sch: *mut bindings::Qdisc,
    options: *mut bindings::nlattr,
    extack: *mut bindings::netlink_ext_ack,
) -> c_int {
    from_result(|| {
        // SAFETY: The qdisc is ours. This comes first, as `destroy` follows a failure.
        unsafe { prepare(sch) };
        // SAFETY: The qdisc is valid.
        let private = unsafe { private::<T>(sch) };
        // SAFETY: Both fields stay where they are until `destroy` has put the block.
        to_result(unsafe {
            bindings::tcf_block_get(
                &raw mut (*private).block,
                &raw mut (*private).filters,
                sch,
                extack,
            )
        })?;
        // SAFETY: RTNL is held, the qdisc is ours, and its watchdog is initialised.
        let mut context = unsafe { Context::new(sch, Control(())) };
        // SAFETY: Both are valid or null, and outlive this call.
        let (options, mut extack) =
            unsafe { (netlink::payload(options), ExtAck::from_raw(extack)) };
        let state = T::init(&mut context, options, &mut extack)?;
        // SAFETY: The qdisc is ours, and the zeroes that are there are `None`.
        unsafe { (*private).state = Some(state) };
        Ok(0)
    })
}

/// # Safety
///
/// RTNL is held. `init` has run, and nothing else can reach the qdisc any more.
unsafe extern "C" fn destroy<T: Operations>(sch: *mut bindings::Qdisc) {
    // SAFETY: `init` sets up the watchdog before it can fail.
    unsafe { bindings::qdisc_watchdog_cancel(watchdog(sch)) };
    // SAFETY: The block is `init`'s, or null, which is accepted.
    unsafe { bindings::tcf_block_put((*private::<T>(sch)).block) };
    // SAFETY: Nothing else can reach the state.
    unsafe { (*private::<T>(sch)).state = None };
}

/// The caller zeroes the counters, and tells the qdiscs above.
///
/// # Safety
///
/// RTNL is held. So is the root lock, or nothing else can reach the qdisc.
unsafe extern "C" fn reset<T: Operations>(sch: *mut bindings::Qdisc) {
    // SAFETY: We have the qdisc to ourselves.
    let Some(state) = (unsafe { state::<T>(sch) }) else {
        return;
    };
    state.reset(|skb| {
        let skb = skb.into_raw();
        // SAFETY: RTNL is held, and the packet is given up.
        unsafe { bindings::rtnl_kfree_skbs(skb, skb) }
    });
    // SAFETY: There is a state, so the watchdog is initialised.
    unsafe { bindings::qdisc_watchdog_cancel(watchdog(sch)) }
}

/// # Safety
///
/// RTNL is held, and the root lock is not. `options` and `extack` are valid or null.
unsafe extern "C" fn change<T: Operations>(
    sch: *mut bindings::Qdisc,
    options: *mut bindings::nlattr,
    extack: *mut bindings::netlink_ext_ack,
) -> c_int {
    // SAFETY: RTNL is held, the root lock is not, and `init` has run.
    let mut this = unsafe { Writer::from_raw(sch) };
    // SAFETY: Both are valid or null, and outlive this call.
    let (options, mut extack) = unsafe { (netlink::payload(options), ExtAck::from_raw(extack)) };
    from_result(|| T::change(&mut this, options, &mut extack).map(|()| 0))
}

/// # Safety
///
/// The root lock is not held. The message is ours to append to.
pub(super) unsafe extern "C" fn dump<T: Operations>(
    sch: *mut bindings::Qdisc,
    message: *mut bindings::sk_buff,
) -> c_int {
    // SAFETY: Only a qdisc whose `init` has succeeded is dumped. `tc_fill_qdisc()`'s caller keeps it
    // alive, and holds no root lock.
    let mut this = unsafe { Reader::from_raw(sch) };
    // SAFETY: The message is still being built, by this task alone.
    let out = unsafe { OptionsDump::from_raw(message) };
    from_result(|| T::dump(&mut this, out).map(|()| 0))
}

/// # Safety
///
/// The root lock is not held. The dump has been started.
unsafe extern "C" fn dump_stats<T: Operations>(
    sch: *mut bindings::Qdisc,
    dump: *mut bindings::gnet_dump,
) -> c_int {
    // SAFETY: `tc_fill_qdisc()`'s caller keeps the qdisc alive, and it starts the dump without a lock.
    let mut this = unsafe { Reader::from_raw(sch) };
    // SAFETY: The dump has been started, and is finished only after this call.
    let out = unsafe { StatsDump::from_raw(dump) };
    from_result(|| T::dump_stats(&mut this, out).map(|()| 0))
}

/// # Safety
///
/// The root lock is held. The packet is given to us, and `to_free` is a valid list.
unsafe extern "C" fn enqueue<T: Operations>(
    skb: *mut bindings::sk_buff,
    sch: *mut bindings::Qdisc,
    to_free: *mut *mut bindings::sk_buff,
) -> c_int {
    // SAFETY: The packet is valid and ours.
    let skb = unsafe { SkBuff::from_raw(NonNull::new_unchecked(skb)) };
    // The parents count the length that they saw, whatever a filter's actions make of it.
    let offered = Qlen::of(&skb);
    // Actions can send packets, so no reference to the state exists while they run.
    // SAFETY: The arguments are those of `enqueue`.
    let (mut skb, classified) = match unsafe { classes::classify::<T>(skb, sch, to_free) } {
        Ok(classified) => classified,
        Err(status) => return status,
    };
    // SAFETY: The root lock is held, and the list is this call's.
    let mut context = unsafe { Context::new(sch, Enqueue(to_free)) };
    // SAFETY: The root lock is held, and no call below re-enters the qdisc.
    let Some(state) = (unsafe { state::<T>(sch) }) else {
        context.drop_skb(skb, DropReason::Generic);
        return bindings::NET_XMIT_DROP as c_int;
    };

    skb.init_pkt_segs();
    let before = state.backlog();
    let (status, expected) = match state.enqueue(&mut context, skb, classified) {
        Ok(()) => (bindings::NET_XMIT_SUCCESS, offered),
        Err(DropReason::Congested | DropReason::FloodProtection) => {
            (bindings::NET_XMIT_CN, Qlen::default())
        }
        Err(_) => (bindings::NET_XMIT_DROP, Qlen::default()),
    };
    context.account(state.backlog().minus(before), expected);
    status as c_int
}

/// # Safety
///
/// The root lock is held.
unsafe extern "C" fn dequeue<T: Operations>(sch: *mut bindings::Qdisc) -> *mut bindings::sk_buff {
    // SAFETY: The root lock is held, and no call below re-enters the qdisc.
    let Some(state) = (unsafe { state::<T>(sch) }) else {
        return ptr::null_mut();
    };
    // SAFETY: The root lock is held.
    let context = unsafe { Context::new(sch, Dequeue(())) };
    // With only a tail call, this needs no stack frame.
    match state.backlog().packets {
        0 => ptr::null_mut(),
        _ => take(state, context),
    }
}

/// The part of `dequeue` that can change the counts.
#[inline(never)]
fn take<T: Operations>(state: &mut T, mut context: Context<'_, Dequeue>) -> *mut bindings::sk_buff {
    let before = state.backlog();
    let Some(skb) = state.dequeue(&mut context) else {
        context.account(state.backlog().minus(before), Qlen::default());
        return ptr::null_mut();
    };
    context.account_sent(&skb, before.minus(state.backlog()));
    skb.into_raw()
}
