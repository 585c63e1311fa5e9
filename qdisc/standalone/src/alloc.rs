// SPDX-License-Identifier: GPL-2.0

//! Values and tables on the kernel's heap. Allocating may sleep, and so may freeing.

use super::error::{Result, ENOMEM};
use super::ffi::c_void;
use core::alloc::Layout;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

#[cfg(not(test))]
extern "C" {
    fn aqm_kvmalloc(size: usize) -> *mut c_void;
    fn kvfree(memory: *const c_void);
}
#[cfg(test)]
use tests::{aqm_kvmalloc, kvfree};

/// `kvmalloc()` aligns to the largest power of two that divides the size, up to a page.
const MAX_ALIGN: usize = 4096;

/// Owns a `T` on the heap. An `Option` of it is `None` if it is all zeroes.
///
/// # Invariants
///
/// The pointer is to a valid `T` that nothing else refers to. It came from `kvmalloc()`, unless the
/// value has no size.
#[repr(transparent)]
pub(crate) struct KBox<T: ?Sized>(NonNull<T>, PhantomData<T>);

/// A slice on the heap, which may be too large for `kmalloc`.
pub(crate) type Table<T> = KBox<[T]>;

// SAFETY: It owns its value, and any thread may free the memory.
unsafe impl<T: ?Sized + Send> Send for KBox<T> {}

/// Room for `len` values.
fn allocate<T>(len: usize) -> Result<NonNull<T>> {
    const { assert!(align_of::<T>() <= MAX_ALIGN) };
    match Layout::array::<T>(len).map_err(|_| ENOMEM)?.size() {
        0 => Ok(NonNull::dangling()),
        // SAFETY: It takes any size, and the modules allocate only where they may sleep.
        size => NonNull::new(unsafe { aqm_kvmalloc(size) }.cast()).ok_or(ENOMEM),
    }
}

/// Apart, the value is not on the stack while the allocator runs.
#[inline(never)]
fn fill<T>(place: &mut MaybeUninit<T>, make: impl FnOnce() -> T) {
    place.write(make());
}

/// Allocates a value.
pub(crate) fn boxed<T>(make: impl FnOnce() -> T) -> Result<KBox<T>> {
    let place = allocate::<T>(1)?;
    // SAFETY: The memory is new, and has the size and the alignment of a `T`.
    fill(unsafe { place.cast().as_mut() }, make);
    Ok(KBox(place, PhantomData))
}

/// Allocates a table.
pub(crate) fn table<T>(len: usize, mut entry: impl FnMut() -> T) -> Result<Table<T>> {
    let first = allocate::<T>(len)?;
    for index in 0..len {
        let place = first.as_ptr().wrapping_add(index).cast();
        // SAFETY: The memory is new and aligned, and has room for `len` values.
        fill(unsafe { &mut *place }, &mut entry);
    }
    Ok(KBox(NonNull::slice_from_raw_parts(first, len), PhantomData))
}

impl<T: ?Sized> Deref for KBox<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: The value is valid and ours, by the invariant.
        unsafe { self.0.as_ref() }
    }
}

impl<T: ?Sized> DerefMut for KBox<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The value is valid and ours, by the invariant.
        unsafe { self.0.as_mut() }
    }
}

impl<T: ?Sized> Drop for KBox<T> {
    fn drop(&mut self) {
        let is_allocated = size_of_val::<T>(self) != 0;
        // SAFETY: The value is valid and ours by the invariant, and is not used again.
        unsafe { self.0.drop_in_place() };
        if is_allocated {
            // SAFETY: The memory came from `kvmalloc()`, by the invariant.
            unsafe { kvfree(self.0.as_ptr().cast()) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::alloc::{alloc, dealloc};
    use std::{cell::RefCell, collections::HashMap, ptr, rc::Rc};

    const HEAP: usize = 1 << 20;

    thread_local!(static LIVE: RefCell<HashMap<*const c_void, Layout>> = RefCell::default());

    pub(super) unsafe fn aqm_kvmalloc(size: usize) -> *mut c_void {
        assert_ne!(size, 0);
        if size > HEAP {
            return ptr::null_mut();
        }
        let layout = Layout::from_size_align(size, MAX_ALIGN).unwrap();
        // SAFETY: The size is not 0.
        let memory: *mut c_void = unsafe { alloc(layout) }.cast();
        LIVE.with_borrow_mut(|live| live.insert(memory, layout));
        memory
    }

    pub(super) unsafe fn kvfree(memory: *const c_void) {
        let layout = LIVE.with_borrow_mut(|live| live.remove(&memory)).unwrap();
        // SAFETY: It was allocated above, with this layout.
        unsafe { dealloc(memory.cast_mut().cast(), layout) }
    }

    fn bytes_in_use() -> usize {
        LIVE.with_borrow(|live| live.values().map(Layout::size).sum())
    }

    #[test]
    fn each_value_is_dropped_once_and_its_memory_freed() {
        let shared = Rc::new(());
        let one = boxed(|| shared.clone()).unwrap();
        let many = table(5, || shared.clone()).unwrap();
        assert_eq!((Rc::strong_count(&shared), bytes_in_use()), (7, 48));
        drop((one, many));
        assert_eq!((Rc::strong_count(&shared), bytes_in_use()), (1, 0));
    }

    #[test]
    fn a_table_holds_its_entries_in_order() {
        let mut numbers = 1..;
        let mut table = table(3, || numbers.next().unwrap()).unwrap();
        table[1] = 7;
        assert_eq!(*table, [1, 7, 3]);
    }

    #[test]
    fn what_has_no_size_takes_no_memory() {
        let (empty, units) = (table(0, || 0_u64).unwrap(), table(9, || ()).unwrap());
        assert_eq!((empty.len(), units.len(), bytes_in_use()), (0, 9, 0));
    }

    #[test]
    fn a_size_that_is_too_large_or_overflows_is_refused() {
        for len in [HEAP, usize::MAX / 8 + 2] {
            assert_eq!(table(len, || 0_u64).err(), Some(ENOMEM));
        }
    }
}
