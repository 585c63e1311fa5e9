// SPDX-License-Identifier: GPL-2.0

//! A qdisc's state as netlink requests meet it: the packet path may be using it.

use super::bindings;
use super::context::{Context, Control, Qlen};
use super::layout::{instances, state};
use super::operations::Operations;
use super::runtime::{Result, ENODEV};
use core::marker::PhantomData;

/// A state that holds packets. The kernel's counts of them, in its qdisc and in all above it, are
/// kept for it.
pub(crate) trait Queue {
    /// What it holds.
    fn backlog(&self) -> Qlen;
}

/// The state for a dump, which need not hold RTNL. A multiqueue root has one in each of its
/// instances, and any other qdisc is its own only instance.
///
/// # Invariants
///
/// `sch` is a valid qdisc of kind `T` for `'a`, in which no root lock is held. Its `init` has run.
pub(crate) struct Reader<'a, T>(*mut bindings::Qdisc, PhantomData<&'a T>);

impl<T> Reader<'_, T> {
    /// # Safety
    ///
    /// The invariants hold for the lifetime chosen.
    pub(super) unsafe fn from_raw(sch: *mut bindings::Qdisc) -> Self {
        Self(sch, PhantomData)
    }

    fn all(&self) -> &[*mut bindings::Qdisc] {
        // SAFETY: The qdisc is valid by the invariant, and no request can name an instance.
        unsafe { instances(self.0) }.unwrap_or(core::slice::from_ref(&self.0))
    }

    /// The number of instances: at least 1.
    pub(crate) fn instances(&self) -> usize {
        self.all().len()
    }

    /// How many of them, from the first, have a transmit queue that is in use: at least 1.
    pub(crate) fn in_use(&self) -> usize {
        // SAFETY: The qdisc is valid by the invariant, and holds a reference to its device.
        let queues = unsafe { bindings::aqm_dev_real_num_tx_queues(self.0) };
        self.instances().min(queues as usize)
    }

    /// Runs `work`, which must not sleep, under an instance's root lock.
    fn lock<R>(
        &mut self,
        index: usize,
        work: impl FnOnce(&mut T, *mut bindings::Qdisc) -> R,
    ) -> Result<R> {
        let sch = *self.all().get(index).ok_or(ENODEV)?;
        // SAFETY: No root lock is held by the invariant, and a root keeps its instances valid.
        let root = unsafe { bindings::aqm_lock_root(sch) };
        // SAFETY: The root lock is held until after the reference is gone.
        let result = unsafe { state::<T>(sch) }.map(|state| work(state, sch));
        // SAFETY: It was locked above.
        unsafe { bindings::aqm_unlock_root(root) };
        result.ok_or(ENODEV)
    }

    /// The same as [`Self::read`], for what a dump notes in the state. No packet may move.
    pub(crate) fn note<R>(&mut self, index: usize, work: impl FnOnce(&mut T) -> R) -> Result<R> {
        self.lock(index, |state, _| work(state))
    }

    /// Reads an instance's state under its root lock. `work` must not sleep.
    pub(crate) fn read<R>(&mut self, index: usize, work: impl FnOnce(&T) -> R) -> Result<R> {
        self.lock(index, |state, _| work(state))
    }
}

impl<T: Operations> Reader<'_, T> {
    /// Whether the task that asks has `CAP_NET_ADMIN` over the qdisc's network namespace.
    pub(crate) fn is_net_admin(&self) -> bool {
        // SAFETY: The qdisc is valid by the invariant, and holds a reference to its device.
        unsafe { bindings::aqm_task_is_net_admin(self.0) }
    }

    /// Whether the next class is a private one, which the task that asks may not see.
    pub(crate) fn hides_classes_after(&mut self, minor: u16) -> bool {
        !self.is_net_admin() && T::class_after(self, minor) >= Some(T::FIRST_PRIVATE_CLASS)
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

    pub(crate) fn instances(&self) -> usize {
        self.0.instances()
    }

    pub(crate) fn in_use(&self) -> usize {
        self.0.in_use()
    }

    /// Lets other tasks run, if any should.
    pub(crate) fn cond_resched(&mut self) {
        // SAFETY: By the invariant this is a netlink request that holds no root lock.
        unsafe { bindings::aqm_cond_resched() }
    }

    /// Runs `work`, which must not sleep, under an instance's root lock. Whatever it drops is
    /// reported to the qdiscs above.
    pub(crate) fn write<R>(
        &mut self,
        index: usize,
        work: impl FnOnce(&mut T, &mut Context<'_, Control>) -> R,
    ) -> Result<R> {
        self.0.lock(index, |state, sch| {
            // SAFETY: RTNL is held by the invariant, and the root lock for as long as this closure.
            let mut context = unsafe { Context::new(sch, Control(())) };
            let before = state.backlog();
            let result = work(state, &mut context);
            context.account(state.backlog().minus(before), Qlen::default());
            result
        })
    }
}
