// SPDX-License-Identifier: GPL-2.0

//! `struct Qdisc_class_ops`: filters, and classes that have statistics but no child qdiscs.
//!
//! The kernel's handle for a class is its minor number. In each function that C calls, `sch` is a
//! valid qdisc of kind `T`.

use super::bindings;
use super::context::{Context, DropReason, Enqueue};
use super::layout::{name, private};
use super::netlink::StatsDump;
use super::operations::{Classified, Operations};
use super::qdisc::Reader;
use super::runtime::ffi::{c_int, c_ulong};
use super::runtime::from_result;
use super::skb::SkBuff;
use core::marker::PhantomData;
use core::ptr;

pub(super) struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    pub(super) const OPS: &'static bindings::Qdisc_class_ops = &bindings::Qdisc_class_ops {
        leaf: Some(leaf),
        find: Some(find::<T>),
        walk: Some(walk::<T>),
        tcf_block: Some(tcf_block::<T>),
        bind_tcf: Some(bind_tcf::<T>),
        unbind_tcf: Some(unbind_tcf),
        dump: Some(dump),
        dump_stats: Some(dump_stats::<T>),
        // SAFETY: Zeroes are absent functions and no flags.
        ..unsafe { core::mem::zeroed() }
    };
}

pub(super) fn table<T: Operations>() -> &'static bindings::Qdisc_class_ops {
    Table::<T>::OPS
}

/// # Safety
///
/// `sch` is a valid qdisc.
#[inline(never)]
unsafe fn is_fixed<T: Operations>(sch: *mut bindings::Qdisc, minor: u16) -> bool {
    // SAFETY: The qdisc is valid for this call.
    minor != 0 && minor <= T::fixed_classes(unsafe { name(sch) })
}

/// What `skb->priority` and the filters say; or, if an action has taken or dropped the packet,
/// what `enqueue` must return.
///
/// # Safety
///
/// The arguments are those of a call to `enqueue` on a qdisc of kind `T`.
#[inline(always)]
pub(super) unsafe fn classify<T: Operations>(
    skb: SkBuff,
    sch: *mut bindings::Qdisc,
    to_free: *mut *mut bindings::sk_buff,
) -> Result<(SkBuff, Classified), c_int> {
    // SAFETY: The qdisc is valid, and its handle never changes.
    let handle = unsafe { (*sch).handle };
    // Sockets' priorities have no major number. A default qdisc has none either, and must not take
    // them for its classes.
    let priority_of = |skb: &SkBuff| match skb.priority() {
        0..=0xffff => 0,
        id => u16::try_from(id ^ handle).unwrap_or(0),
    };
    // SAFETY: The qdisc is valid. This is `rcu_access_pointer()`.
    let filters = unsafe { (&raw const (*private::<T>(sch)).filters).read_volatile() };
    // SAFETY: The qdisc is valid.
    let (skb, classid) = if filters.is_null() || unsafe { is_fixed::<T>(sch, priority_of(&skb)) } {
        (skb, 0)
    } else {
        // SAFETY: The arguments are those of `enqueue`.
        unsafe { run_filters(skb, sch, to_free) }?
    };
    // An action may have set it.
    let priority = priority_of(&skb);
    Ok((skb, Classified { priority, classid }))
}

/// # Safety
///
/// The arguments are those of a call to `enqueue`.
#[inline(never)]
unsafe fn run_filters(
    skb: SkBuff,
    sch: *mut bindings::Qdisc,
    to_free: *mut *mut bindings::sk_buff,
) -> Result<(SkBuff, u32), c_int> {
    let mut classid = 0;
    // SAFETY: The packet is valid, and bottom halves are off, which keeps the filters alive.
    let action = unsafe {
        bindings::aqm_tcf_classify(
            skb.as_ptr(),
            &raw mut (*private::<()>(sch)).filters,
            &mut classid,
        )
    };
    match u32::try_from(action) {
        Err(_) => Ok((skb, 0)),
        Ok(bindings::AQM_TC_ACT_CONSUMED) => {
            // The action has kept our reference.
            core::mem::forget(skb);
            Err(bindings::__NET_XMIT_STOLEN as c_int)
        }
        Ok(bindings::TC_ACT_STOLEN | bindings::TC_ACT_QUEUED | bindings::TC_ACT_TRAP) => {
            // SAFETY: The list is valid, and the packet is given up.
            unsafe { bindings::aqm___qdisc_drop(skb.into_raw(), to_free) };
            Err(bindings::__NET_XMIT_STOLEN as c_int)
        }
        Ok(bindings::TC_ACT_SHOT | bindings::TC_ACT_REDIRECT) => {
            // SAFETY: The root lock is held, and the list is that of `enqueue`.
            unsafe { Context::new(sch, Enqueue(to_free)) }.drop_skb(skb, DropReason::Generic);
            Err(bindings::__NET_XMIT_BYPASS as c_int)
        }
        Ok(_) => Ok((skb, classid)),
    }
}

extern "C" fn leaf(_sch: *mut bindings::Qdisc, _class: c_ulong) -> *mut bindings::Qdisc {
    ptr::null_mut()
}

/// The answer to a request for one class goes to every listener too, so no private class is found.
///
/// # Safety
///
/// The root lock is not held. Only a child's drops would call this under it.
unsafe extern "C" fn find<T: Operations>(sch: *mut bindings::Qdisc, classid: u32) -> c_ulong {
    let minor = classid as u16;
    if minor >= T::FIRST_PRIVATE_CLASS {
        return 0;
    }
    // SAFETY: No class has a child, so only netlink requests get here. They hold RTNL, which keeps
    // the qdisc alive, and no root lock.
    let mut this = unsafe { Reader::from_raw(sch) };
    let found = T::class_after(&mut this, minor.wrapping_sub(1));
    found.filter(|&found| found == minor).map_or(0, Into::into)
}

/// This may run under the root lock, so it knows only the classes that never change.
///
/// # Safety
///
/// `sch` is a valid qdisc.
unsafe extern "C" fn bind_tcf<T: Operations>(
    sch: *mut bindings::Qdisc,
    _parent: c_ulong,
    classid: u32,
) -> c_ulong {
    Some(classid as u16)
        // SAFETY: The filter's block holds the qdisc.
        .filter(|&minor| unsafe { is_fixed::<T>(sch, minor) })
        .map_or(0, Into::into)
}

extern "C" fn unbind_tcf(_sch: *mut bindings::Qdisc, _class: c_ulong) {}

/// # Safety
///
/// The root lock is not held. The walker is valid.
unsafe extern "C" fn walk<T: Operations>(
    sch: *mut bindings::Qdisc,
    walker: *mut bindings::qdisc_walker,
) {
    // SAFETY: The walker is valid.
    if unsafe { (*walker).stop } != 0 {
        return;
    }
    // SAFETY: RTNL keeps the qdisc alive, its `init` has run, and no root lock is held.
    let (mut this, mut last) = (unsafe { Reader::<T>::from_raw(sch) }, 0);
    while let Some(minor) = T::class_after(&mut this, last) {
        if minor >= T::FIRST_PRIVATE_CLASS && !this.is_net_admin() {
            break;
        }
        // SAFETY: Both pointers are valid.
        if !unsafe { bindings::aqm_tc_qdisc_stats_dump(sch, minor.into(), walker) } {
            break;
        }
        last = minor;
    }
}

/// # Safety
///
/// `init` has run. No lock need be held.
unsafe extern "C" fn tcf_block<T: Operations>(
    sch: *mut bindings::Qdisc,
    class: c_ulong,
    _extack: *mut bindings::netlink_ext_ack,
) -> *mut bindings::tcf_block {
    if class != 0 {
        return ptr::null_mut();
    }
    // SAFETY: The qdisc is valid, and only `init` writes `block`.
    unsafe { (*private::<T>(sch)).block }
}

/// # Safety
///
/// The header is ours to fill in.
unsafe extern "C" fn dump(
    _sch: *mut bindings::Qdisc,
    class: c_ulong,
    _message: *mut bindings::sk_buff,
    header: *mut bindings::tcmsg,
) -> c_int {
    // SAFETY: The header is valid.
    unsafe { (*header).tcm_handle |= class as u32 };
    0
}

/// # Safety
///
/// The root lock is not held. The dump has been started.
unsafe extern "C" fn dump_stats<T: Operations>(
    sch: *mut bindings::Qdisc,
    class: c_ulong,
    dump: *mut bindings::gnet_dump,
) -> c_int {
    // `walk` has checked the task. This checks the socket, which another user may have lent it.
    // SAFETY: A dump that has been started has its message.
    let skb = unsafe { bindings::aqm_dump_message(dump) };
    // SAFETY: Both are valid.
    let is_refused = || !unsafe { bindings::aqm_is_for_net_admin(sch, skb) };
    if class as u16 >= T::FIRST_PRIVATE_CLASS && is_refused() {
        return 0;
    }
    // SAFETY: RTNL keeps the qdisc alive, and `tc_fill_tclass()` starts the dump without a lock.
    let mut this = unsafe { Reader::<T>::from_raw(sch) };
    // SAFETY: The dump has been started, and is finished only after this call.
    let out = unsafe { StatsDump::from_raw(dump) };
    from_result(|| T::dump_class_stats(&mut this, class as u16, out).map(|()| 0))
}
