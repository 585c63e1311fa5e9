// SPDX-License-Identifier: GPL-2.0

//! What a `struct Qdisc` of ours holds besides the kernel's fields.
//!
//! C code writes the structure at any time, so no reference to it is ever formed: each field is
//! reached through a raw pointer.

use super::bindings;
use super::runtime::{KBox, Opaque, Table};

/// What follows a `struct Qdisc` in its allocation. It starts as zeroes, and stays partly so if
/// `init` fails.
#[repr(C)]
pub(super) struct Private<T> {
    pub(super) state: Option<KBox<T>>,
    pub(super) watchdog: bindings::qdisc_watchdog,
    pub(super) filters: *mut bindings::tcf_proto,
    pub(super) block: *mut bindings::tcf_block,
    pub(super) role: Role,
}

/// A qdisc's part in a `<kind>_mq`. It changes only under RTNL.
#[repr(u8)]
pub(super) enum Role {
    /// None, which is what zeroes say.
    Alone = 0,
    /// It is the root, which has no state, from its `init` to its `destroy`.
    Root(Group),
    /// It is an instance, until its root's `destroy` says otherwise under the instance's root lock.
    Instance(*mut Clocks),
}

/// What a multiqueue root owns.
pub(super) struct Group {
    /// A reference to each. If `init` fails, the last ones are null.
    pub(super) instances: Table<*mut bindings::Qdisc>,
    /// Instances write these at any time.
    pub(super) clocks: KBox<Opaque<Clocks>>,
}

pub(super) type Clocks = [bindings::atomic64_t; 2];

/// A qdisc's role.
///
/// # Safety
///
/// `sch` is as for [`private`], and its role does not change within `'a`.
#[inline]
pub(super) unsafe fn role<'a>(sch: *mut bindings::Qdisc) -> &'a Role {
    // SAFETY: Zeroes are a role, and nothing writes it meanwhile.
    unsafe { &(*private::<()>(sch)).role }
}

/// A multiqueue root's instances, or `None` for any other qdisc.
///
/// # Safety
///
/// `sch` is as for [`private`], and is no instance. Within `'a` it is not destroyed, and its `init`
/// is not making instances.
pub(super) unsafe fn instances<'a>(
    sch: *mut bindings::Qdisc,
) -> Option<&'a [*mut bindings::Qdisc]> {
    // SAFETY: Only `init` and `destroy` change the role of such a qdisc.
    match unsafe { role(sch) } {
        Role::Root(group) => Some(&group.instances),
        Role::Alone | Role::Instance(_) => None,
    }
}

/// `qdisc_priv()`. The layout is the same for every `T`.
///
/// # Safety
///
/// `sch` is a valid qdisc whose operations are a `vtable`'s.
#[inline]
pub(super) unsafe fn private<T>(sch: *mut bindings::Qdisc) -> *mut Private<T> {
    // SAFETY: The qdisc is valid.
    unsafe { (&raw mut (*sch).privdata).cast() }
}

/// The name of a qdisc's kind.
///
/// # Safety
///
/// `sch` is a valid qdisc for `'a`.
pub(super) unsafe fn name<'a>(sch: *mut bindings::Qdisc) -> &'a [u8] {
    // SAFETY: A qdisc keeps its table alive, and nothing writes the name once the table is made.
    let id: &[u8] = unsafe { &(*(*sch).ops).id };
    id.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// A qdisc's watchdog.
///
/// # Safety
///
/// As for [`private`].
#[inline]
pub(super) unsafe fn watchdog(sch: *mut bindings::Qdisc) -> *mut bindings::qdisc_watchdog {
    // SAFETY: The private area is valid.
    unsafe { &raw mut (*private::<()>(sch)).watchdog }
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
