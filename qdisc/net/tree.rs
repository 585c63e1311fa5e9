// SPDX-License-Identifier: GPL-2.0

//! `<kind>_tree`: a qdisc whose classes can be added, changed and deleted. They have no child
//! qdiscs and no filters of their own.
//!
//! A dump's messages are numbered, and the kernel's handle for a class is one more than its
//! message's number. That changes with each edit, but the kernel keeps no handle beyond one request:
//! a filter binds to none. In each function that C calls, `sch` is a valid qdisc of kind `T`.

use super::netlink::{self, ExtAck, OptionsDump, StatsDump};
use super::operations::Operations;
use super::qdisc::{Reader, Writer};
use super::runtime::ffi::{c_int, c_ulong};
use super::runtime::{from_result, Result};
use super::{bindings, classes, vtable};
use core::marker::PhantomData;

/// A request about a class.
pub(crate) enum ClassRequest<'a> {
    /// Adds or changes the class `:minor`, or with 0 is for the qdisc itself.
    Change {
        minor: u16,
        parent: Option<u16>,
        options: &'a [u8],
    },
    /// Deletes the class of this message.
    Delete(u32),
}

/// A qdisc that can be a tree.
pub(crate) trait Classful: Operations {
    /// The number of the message of the class `:minor`.
    fn find_class(this: &mut Reader<'_, Self>, minor: u16) -> Option<u32>;

    /// Applies all of a request, or nothing. It may sleep while `this` is not locked.
    fn edit(
        this: &mut Writer<'_, Self>,
        request: ClassRequest<'_>,
        extack: &mut ExtAck<'_>,
    ) -> Result;

    /// The first message of a dump from the number `from` on.
    fn next_message(this: &mut Reader<'_, Self>, from: u32) -> Option<u32>;

    /// Describes a message if there is somewhere to, and gives the minor numbers of its class and
    /// of that one's parent. The root has none.
    fn dump_class(
        this: &mut Reader<'_, Self>,
        message: u32,
        out: Option<OptionsDump<'_>>,
    ) -> Result<Option<[u16; 2]>>;

    /// Gives the statistics of a message. Unless it `is_private`, anybody may read it.
    fn dump_message_stats(
        this: &mut Reader<'_, Self>,
        message: u32,
        is_private: bool,
        out: StatsDump<'_>,
    ) -> Result;
}

struct Table<T>(PhantomData<T>);

impl<T: Classful> Table<T> {
    const OPS: &'static bindings::Qdisc_class_ops = &bindings::Qdisc_class_ops {
        find: Some(find::<T>),
        change: Some(change::<T>),
        delete: Some(delete::<T>),
        walk: Some(walk::<T>),
        dump: Some(dump::<T>),
        dump_stats: Some(dump_stats::<T>),
        ..*classes::Table::<T>::OPS
    };
}

/// The table for the tree of the kind `name`, unless the name with `suffix` is too long.
pub(super) fn new<T: Classful>(
    owner: *mut bindings::module,
    name: &str,
    suffix: &str,
) -> Option<bindings::Qdisc_ops> {
    let mut ops = vtable::new::<T>(owner, name);
    let (_, rest) = ops.id.get_mut(name.len()..)?.split_last_mut()?;
    for (place, byte) in rest.get_mut(..suffix.len())?.iter_mut().zip(suffix.bytes()) {
        *place = byte;
    }
    ops.cl_ops = Table::<T>::OPS;
    Some(ops)
}

fn handle(message: u32) -> c_ulong {
    (message as c_ulong).wrapping_add(1)
}

fn message(handle: c_ulong) -> Option<u32> {
    u32::try_from(handle.checked_sub(1)?).ok()
}

/// Anyone may ask for one class, and would learn that it exists.
///
/// # Safety
///
/// The root lock is not held. Only a child's drops would call this under it.
unsafe extern "C" fn find<T: Classful>(sch: *mut bindings::Qdisc, classid: u32) -> c_ulong {
    // SAFETY: No class has a child, so only netlink requests get here. They keep the qdisc alive,
    // and hold no root lock.
    let mut this = unsafe { Reader::<T>::from_raw(sch) };
    let found = T::find_class(&mut this, classid as u16);
    found.filter(|_| this.is_net_admin()).map_or(0, handle)
}

/// # Safety
///
/// RTNL is held, and the root lock is not. `attributes` has a valid or null entry for each
/// `TCA_*`, `class` is ours to write, and `extack` is valid or null.
unsafe extern "C" fn change<T: Classful>(
    sch: *mut bindings::Qdisc,
    classid: u32,
    parent: u32,
    attributes: *mut *mut bindings::nlattr,
    class: *mut c_ulong,
    extack: *mut bindings::netlink_ext_ack,
) -> c_int {
    // SAFETY: The table has this entry.
    let options = unsafe { *attributes.wrapping_add(bindings::AQM_TCA_OPTIONS as usize) };
    let request = ClassRequest::Change {
        minor: classid as u16,
        parent: match parent {
            0 => None,
            bindings::TC_H_ROOT => Some(0),
            _ => Some(parent as u16),
        },
        // SAFETY: The kernel has checked the attribute against the request, which outlives this.
        options: unsafe { netlink::payload(options) },
    };
    // SAFETY: RTNL is held, the root lock is not, and `extack` is valid or null.
    let status = unsafe { edit::<T>(sch, request, extack) };
    // SAFETY: The edit has released the root lock.
    let found = unsafe { find::<T>(sch, classid) };
    // SAFETY: It is ours to write.
    unsafe { *class = found };
    status
}

/// # Safety
///
/// RTNL is held, and the root lock is not. `extack` is valid or null.
unsafe extern "C" fn delete<T: Classful>(
    sch: *mut bindings::Qdisc,
    class: c_ulong,
    extack: *mut bindings::netlink_ext_ack,
) -> c_int {
    let request = ClassRequest::Delete(message(class).unwrap_or(0));
    // SAFETY: RTNL is held, the root lock is not, and `extack` is valid or null.
    unsafe { edit::<T>(sch, request, extack) }
}

/// # Safety
///
/// RTNL is held, and the root lock is not. `extack` is valid or null.
unsafe fn edit<T: Classful>(
    sch: *mut bindings::Qdisc,
    request: ClassRequest<'_>,
    extack: *mut bindings::netlink_ext_ack,
) -> c_int {
    // SAFETY: RTNL is held, the root lock is not, and a request finds only a qdisc that `init` made.
    let mut this = unsafe { Writer::<T>::from_raw(sch) };
    // SAFETY: It is valid or null, and outlives this call.
    let mut extack = unsafe { ExtAck::from_raw(extack) };
    from_result(|| T::edit(&mut this, request, &mut extack).map(|()| 0))
}

/// A dump walks anew for each buffer, and `skip` is the `count` at which it stopped. That is the
/// message's number here, so the walk goes straight there.
///
/// # Safety
///
/// The root lock is not held. The walker is valid.
unsafe extern "C" fn walk<T: Classful>(
    sch: *mut bindings::Qdisc,
    walker: *mut bindings::qdisc_walker,
) {
    // SAFETY: The walker is valid.
    let (has_stopped, mut from) = unsafe { ((*walker).stop != 0, (*walker).skip as u32) };
    if has_stopped {
        return;
    }
    // SAFETY: RTNL keeps the qdisc alive, its `init` has run, and no root lock is held.
    let mut this = unsafe { Reader::<T>::from_raw(sch) };
    let is_admin = this.is_net_admin();
    while let Some(message) = T::next_message(&mut this, from).filter(|&it| is_admin || it == 0) {
        // SAFETY: The walker is valid.
        unsafe { (*walker).count = message as c_int };
        // SAFETY: Both pointers are valid.
        if !unsafe { bindings::aqm_tc_qdisc_stats_dump(sch, handle(message), walker) } {
            break;
        }
        from = message.wrapping_add(1);
    }
}

/// # Safety
///
/// The root lock is not held. The message is ours to append to, and its header to fill in.
unsafe extern "C" fn dump<T: Classful>(
    sch: *mut bindings::Qdisc,
    class: c_ulong,
    skb: *mut bindings::sk_buff,
    header: *mut bindings::tcmsg,
) -> c_int {
    // SAFETY: RTNL keeps the qdisc alive, and no root lock is held.
    let mut this = unsafe { Reader::<T>::from_raw(sch) };
    // SAFETY: Both are valid.
    let is_private = unsafe { bindings::aqm_is_for_net_admin(sch, skb) };
    // SAFETY: The message is ours for this call.
    let out = is_private.then(|| unsafe { OptionsDump::from_raw(skb) });
    from_result(|| {
        let minors = T::dump_class(&mut this, message(class).unwrap_or(0), out)?;
        // SAFETY: The header is valid and ours, and the kernel has put the qdisc's handle in both.
        let header = unsafe { &mut *header };
        match minors {
            Some([own, parent]) => {
                header.tcm_handle |= u32::from(own);
                header.tcm_parent |= u32::from(parent);
            }
            None => header.tcm_parent = bindings::TC_H_ROOT,
        }
        Ok(0)
    })
}

/// # Safety
///
/// The root lock is not held. The dump has been started.
unsafe extern "C" fn dump_stats<T: Classful>(
    sch: *mut bindings::Qdisc,
    class: c_ulong,
    dump: *mut bindings::gnet_dump,
) -> c_int {
    let Some(message) = message(class) else {
        return 0;
    };
    // SAFETY: A dump that has been started has its message.
    let skb = unsafe { bindings::aqm_dump_message(dump) };
    // SAFETY: Both are valid.
    let is_private = unsafe { bindings::aqm_is_for_net_admin(sch, skb) };
    // SAFETY: RTNL keeps the qdisc alive, and `tc_fill_tclass()` starts the dump without a lock.
    let mut this = unsafe { Reader::<T>::from_raw(sch) };
    // SAFETY: The dump has been started, and is finished only after this call.
    let out = unsafe { StatsDump::from_raw(dump) };
    from_result(|| T::dump_message_stats(&mut this, message, is_private, out).map(|()| 0))
}
