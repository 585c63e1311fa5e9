// SPDX-License-Identifier: GPL-2.0

//! All that the module takes from Rust-for-Linux's `kernel` crate. The stand-alone build has
//! `../standalone/` in this file's place.

pub(crate) use kernel::error::code::{EINVAL, EMSGSIZE, ENODEV, ENOMEM, ERANGE};
pub(crate) use kernel::error::{from_err_ptr, from_result, to_result, Error, Result};
pub(crate) use kernel::prelude::{module, KBox};
pub(crate) use kernel::types::Opaque;
pub(crate) use kernel::{ffi, Module, ThisModule};

use core::mem::MaybeUninit;
use kernel::alloc::flags::{GFP_KERNEL_ACCOUNT, __GFP_NOWARN};

/// A slice on the heap, which may be too large for `kmalloc`.
pub(crate) type Table<T> = kernel::prelude::KVVec<T>;

/// Allocates a value. Any user can make a qdisc, so this is charged to that user's cgroup.
pub(crate) fn boxed<T>(make: impl FnOnce() -> T) -> Result<KBox<T>> {
    /// Apart, the value is not on the stack while the allocator runs.
    #[inline(never)]
    fn fill<T>(place: KBox<MaybeUninit<T>>, make: impl FnOnce() -> T) -> KBox<T> {
        KBox::write(place, make())
    }
    Ok(fill(KBox::new_uninit(GFP_KERNEL_ACCOUNT)?, make))
}

/// Allocates a table, charged in the same way.
pub(crate) fn table<T>(len: usize, entry: impl FnMut() -> T) -> Result<Table<T>> {
    #[inline(never)]
    fn fill<T>(table: &mut Table<T>, len: usize, mut entry: impl FnMut() -> T) -> Result {
        (0..len).try_for_each(|_| table.push_within_capacity(entry()).map_err(|_| ENOMEM))
    }
    let mut table = Table::with_capacity(len, GFP_KERNEL_ACCOUNT | __GFP_NOWARN)?;
    fill(&mut table, len, entry).map(|()| table)
}
