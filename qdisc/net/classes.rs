// SPDX-License-Identifier: GPL-2.0

//! Fixed classes `:1` to `:n`, which have statistics and take filters but no child qdiscs.
//!
//! The kernel's handle for a class is its minor number. The functions that C calls have the safety
//! requirements given in `vtable.rs`.

use super::bindings;
use super::netlink::StatsDump;
use super::operations::{DropReason, Operations};
use super::qdisc::{private, Context, Shared};
use super::skb::SkBuff;
use core::marker::PhantomData;
use core::ptr;
use kernel::error::from_result;
use kernel::prelude::*;

struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    const OPS: &'static bindings::Qdisc_class_ops = &bindings::Qdisc_class_ops {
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

fn minor<T: Operations>(classid: u32) -> Option<u16> {
    Some(classid as u16).filter(|minor| (1..=T::CLASSES).contains(minor))
}

/// The class that `skb->priority` or a filter asks for; or, if an action has taken or dropped the
/// packet, what `enqueue` must return.
///
/// # Safety
///
/// The arguments are those of a call to `enqueue` on a qdisc of kind `T`.
#[inline]
pub(super) unsafe fn classify<T: Operations>(
    skb: SkBuff,
    sch: *mut bindings::Qdisc,
    to_free: *mut *mut bindings::sk_buff,
) -> Result<(SkBuff, Option<u16>), c_int> {
    // SAFETY: The qdisc is valid, and bottom halves are off, which keeps its filters alive.
    let (handle, filters) = unsafe {
        let filters = &raw mut (*private::<T>(sch)).filters;
        (
            (*sch).handle,
            bindings::aqm_rcu_dereference_filters(filters),
        )
    };
    // Without a handle, as a default qdisc, priorities 1 and 2 would be taken for classes.
    let priority = Some(skb.priority()).filter(|id| handle != 0 && id >> 16 == handle >> 16);
    let by_priority = priority.and_then(minor::<T>);
    if by_priority.is_some() || filters.is_null() {
        return Ok((skb, by_priority));
    }
    // SAFETY: The packet and the filters are valid, and zeroes are a valid result.
    let (action, classid) = unsafe {
        let mut result: bindings::tcf_result = core::mem::zeroed();
        let action = bindings::aqm_tcf_classify(skb.as_ptr(), filters, &mut result);
        (action, bindings::aqm_tcf_result_classid(&result))
    };
    match u32::try_from(action) {
        Err(_) => Ok((skb, None)),
        Ok(bindings::TC_ACT_STOLEN | bindings::TC_ACT_QUEUED | bindings::TC_ACT_TRAP) => {
            // SAFETY: The list is valid, and the packet is given up.
            unsafe { bindings::aqm___qdisc_drop(skb.into_raw(), to_free) };
            Err(bindings::__NET_XMIT_STOLEN as c_int)
        }
        Ok(bindings::TC_ACT_SHOT | bindings::TC_ACT_REDIRECT) => {
            // SAFETY: The root lock is held, and the list is that of `enqueue`.
            unsafe { Context::for_packets(sch, to_free) }.discard(skb, DropReason::Generic);
            Err(bindings::__NET_XMIT_BYPASS as c_int)
        }
        Ok(_) => Ok((skb, minor::<T>(classid))),
    }
}

extern "C" fn leaf(_sch: *mut bindings::Qdisc, _class: c_ulong) -> *mut bindings::Qdisc {
    ptr::null_mut()
}

extern "C" fn find<T: Operations>(_sch: *mut bindings::Qdisc, classid: u32) -> c_ulong {
    minor::<T>(classid).map_or(0, Into::into)
}

extern "C" fn bind_tcf<T: Operations>(
    sch: *mut bindings::Qdisc,
    _parent: c_ulong,
    classid: u32,
) -> c_ulong {
    find::<T>(sch, classid)
}

extern "C" fn unbind_tcf(_sch: *mut bindings::Qdisc, _class: c_ulong) {}

/// # Safety
///
/// See `vtable.rs`. The walker is valid.
unsafe extern "C" fn walk<T: Operations>(
    sch: *mut bindings::Qdisc,
    walker: *mut bindings::qdisc_walker,
) {
    for class in 1..=T::CLASSES {
        // SAFETY: Both pointers are valid.
        if unsafe {
            (*walker).stop != 0 || !bindings::aqm_tc_qdisc_stats_dump(sch, class.into(), walker)
        } {
            break;
        }
    }
}

/// # Safety
///
/// See `vtable.rs`; this one may run without RTNL.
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
/// See `vtable.rs`. The header is ours to fill in.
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
/// See `vtable.rs`.
unsafe extern "C" fn dump_stats<T: Operations>(
    sch: *mut bindings::Qdisc,
    class: c_ulong,
    dump: *mut bindings::gnet_dump,
) -> c_int {
    // SAFETY: The dump has been started. RTNL is held, and the root lock is not.
    let (mut this, out) = unsafe { (Shared::<T>::from_raw(sch), StatsDump::from_raw(dump)) };
    from_result(|| {
        let counts = this.lock(|locked| locked.state.class(class as u16))?;
        out.put_class(&counts.ok_or(ENOENT)?).map(|()| 0)
    })
}
