// SPDX-License-Identifier: GPL-2.0

//! All that the module takes from Rust-for-Linux's `kernel` crate. The stand-alone build has
//! `../standalone/` in this file's place.

pub(crate) use kernel::error::code::{EINVAL, EMSGSIZE, ENODEV, ENOMEM, ERANGE};
pub(crate) use kernel::error::{from_err_ptr, from_result, to_result, Error, Result};
pub(crate) use kernel::prelude::{module, KBox};
pub(crate) use kernel::types::Opaque;
pub(crate) use kernel::{ffi, Module, ThisModule};

use super::bindings::AQM_GFP_RETRY_MAYFAIL;
use core::mem::{transmute, MaybeUninit};
use kernel::alloc::flags::{GFP_KERNEL_ACCOUNT, __GFP_NOWARN};
use kernel::alloc::Flags;

/// A slice on the heap, which may be too large for `kmalloc`.
pub(crate) type Table<T> = kernel::prelude::KVVec<T>;

/// Any user can make a qdisc. So its memory is charged to that user's cgroup, and where there is
/// too little the request fails, and the OOM killer is not called.
fn flags() -> Flags {
    // SAFETY: `Flags` is a `gfp_t` and nothing else, as the equal sizes show, and this is a valid one.
    let may_fail = unsafe { transmute::<u32, Flags>(AQM_GFP_RETRY_MAYFAIL) };
    GFP_KERNEL_ACCOUNT | __GFP_NOWARN | may_fail
}

/// Allocates a value.
pub(crate) fn boxed<T>(make: impl FnOnce() -> T) -> Result<KBox<T>> {
    /// Apart, the value is not on the stack while the allocator runs.
    #[inline(never)]
    fn fill<T>(place: KBox<MaybeUninit<T>>, make: impl FnOnce() -> T) -> KBox<T> {
        KBox::write(place, make())
    }
    Ok(fill(KBox::new_uninit(flags())?, make))
}

/// Allocates a table.
pub(crate) fn table<T>(len: usize, entry: impl FnMut() -> T) -> Result<Table<T>> {
    #[inline(never)]
    fn fill<T>(table: &mut Table<T>, len: usize, mut entry: impl FnMut() -> T) -> Result {
        (0..len).try_for_each(|_| table.push_within_capacity(entry()).map_err(|_| ENOMEM))
    }
    let mut table = Table::with_capacity(len, flags())?;
    fill(&mut table, len, entry).map(|()| table)
}
