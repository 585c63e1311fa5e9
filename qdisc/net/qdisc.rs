// SPDX-License-Identifier: GPL-2.0

//! A qdisc's state as netlink requests meet it: the packet path may be using it.

use super::bindings;
use super::context::{AttachPoint, Backlog, Context, Control};
use super::layout::state;
use super::runtime::{Result, ENODEV};
use core::marker::PhantomData;

/// A state that holds packets. The kernel's counts of them, in its qdisc and in all above it, are
/// kept for it.
pub(crate) trait Queue {
    /// What it holds.
    fn backlog(&self) -> Backlog;
}

/// The state for a dump, which need not hold RTNL.
///
/// # Invariants
///
/// `sch` is a valid qdisc of kind `T` for `'a`, in which its root lock is not held.
pub(crate) struct Reader<'a, T>(*mut bindings::Qdisc, PhantomData<&'a T>);

impl<T> Reader<'_, T> {
    /// # Safety
    ///
    /// The invariants hold for the lifetime chosen.
    pub(super) unsafe fn from_raw(sch: *mut bindings::Qdisc) -> Self {
        Self(sch, PhantomData)
    }

    /// Runs `work`, which must not sleep, under the root lock.
    fn lock<R>(&mut self, work: impl FnOnce(&mut T) -> R) -> Result<R> {
        // SAFETY: The qdisc is valid and its root lock is not held, by the invariant.
        let root = unsafe { bindings::aqm_lock_root(self.0) };
        // SAFETY: The root lock is held until after the reference is gone.
        let result = unsafe { state::<T>(self.0) }.map(work);
        // SAFETY: It was locked above.
        unsafe { bindings::aqm_unlock_root(root) };
        result.ok_or(ENODEV)
    }

    /// Reads the state under the root lock. `work` must not sleep.
    pub(crate) fn read<R>(&mut self, work: impl FnOnce(&T) -> R) -> Result<R> {
        self.lock(|state| work(state))
    }
}

/// The state for `change`.
///
/// # Invariants
///
/// Those of [`Reader`]. For `'a` RTNL is held too, and the watchdog is initialised.
pub(crate) struct Writer<'a, T>(Reader<'a, T>);

impl<T: Queue> Writer<'_, T> {
    /// # Safety
    ///
    /// The invariants hold for the lifetime chosen.
    pub(super) unsafe fn from_raw(sch: *mut bindings::Qdisc) -> Self {
        Self(Reader(sch, PhantomData))
    }

    pub(crate) fn attach_point(&self) -> AttachPoint {
        // SAFETY: The qdisc is valid and RTNL is held, by the invariant.
        unsafe { AttachPoint::of(self.0 .0) }
    }

    /// Runs `work`, which must not sleep, under the root lock. Whatever it drops is reported to
    /// the qdiscs above.
    pub(crate) fn write<R>(
        &mut self,
        work: impl FnOnce(&mut T, &mut Context<'_, Control>) -> R,
    ) -> Result<R> {
        let sch = self.0 .0;
        self.0.lock(|state| {
            // SAFETY: RTNL is held by the invariant, and the root lock for as long as this closure.
            let mut context = unsafe { Context::new(sch, Control(())) };
            let before = state.backlog();
            let result = work(state, &mut context);
            context.account(state.backlog().minus(before), Backlog::default());
            result
        })
    }
}
