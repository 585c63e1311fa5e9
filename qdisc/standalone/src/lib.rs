// SPDX-License-Identifier: GPL-2.0

//! Stands in for `net/runtime.rs` where Rust-for-Linux's `kernel` crate cannot be used. Each item
//! has the name and the meaning that it has there, and only as much as the modules use.

#![cfg_attr(not(any(MODULE, test)), no_std)]
#![cfg_attr(not(MODULE), allow(dead_code, unused_imports, unused_macros))]
#![allow(unsafe_code)]

mod alloc;
mod error;
mod module;

pub(crate) use self::alloc::{boxed, table, KBox, Table};
pub(crate) use self::error::{from_err_ptr, from_result, to_result, Error, Result};
pub(crate) use self::error::{EINVAL, EMSGSIZE, ENODEV, ENOMEM, ERANGE};
pub(crate) use self::module::{info, module, Instance, Module, ThisModule};

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;

/// C's types in the kernel, whose `char` is unsigned and whose `long` is as wide as a pointer.
#[allow(
    dead_code,
    non_camel_case_types,
    unused_imports,
    reason = "the bindings use them"
)]
pub(crate) mod ffi {
    pub(crate) use core::ffi::{c_int, c_longlong, c_schar, c_short, c_void};
    pub(crate) use core::ffi::{c_uchar, c_uint, c_ulonglong, c_ushort};

    pub(crate) type c_char = u8;
    pub(crate) type c_long = isize;
    pub(crate) type c_ulong = usize;
}

/// A value that C may write at any time.
#[repr(transparent)]
pub(crate) struct Opaque<T>(UnsafeCell<MaybeUninit<T>>);

impl<T> Opaque<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(UnsafeCell::new(MaybeUninit::new(value)))
    }

    pub(crate) fn get(&self) -> *mut T {
        self.0.get().cast()
    }
}

/// `core` needs one. The build checks that the module's code cannot get here. It traps as `BUG()`
/// does, and calls nothing: objtool cannot tell that a function in another object never returns.
#[cfg(MODULE)]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    core::intrinsics::abort()
}
