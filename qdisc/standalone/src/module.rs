// SPDX-License-Identifier: GPL-2.0

//! A kernel module's life, which `module.c` starts and ends, and its `.modinfo`.

use super::error::{from_result, Result};
use super::ffi::{c_int, c_void};
use core::cell::UnsafeCell;

/// A `struct module`, of which only the address is used.
#[repr(C)]
pub(crate) struct ThisModule(UnsafeCell<[u8; 0]>);

impl ThisModule {
    pub(crate) fn as_ptr(&self) -> *mut c_void {
        self.0.get().cast()
    }
}

/// What a module holds while it is loaded.
pub(crate) trait Module: Sized + Send {
    fn init(module: &'static ThisModule) -> Result<Self>;
}

/// The place of a module's one value.
pub(crate) struct Instance<T>(UnsafeCell<Option<T>>);

// SAFETY: The value is `Send`, and the two methods that reach it never run at once.
unsafe impl<T: Module> Sync for Instance<T> {}

impl<T: Module> Instance<T> {
    pub(crate) const fn new() -> Self {
        Self(UnsafeCell::new(None))
    }

    /// # Safety
    ///
    /// Only the module's init function calls this.
    pub(crate) unsafe fn load(&self, module: &'static ThisModule) -> c_int {
        from_result(|| {
            let value = T::init(module)?;
            // SAFETY: The module cannot be unloaded while its init function runs.
            unsafe { self.0.get().write(Some(value)) };
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the module's exit function calls this.
    pub(crate) unsafe fn unload(&self) {
        // SAFETY: The init function has returned.
        unsafe { *self.0.get() = None };
    }
}

/// `MODULE_INFO()`.
macro_rules! info {
    ($tag:literal, $value:literal) => {
        const _: () = {
            const TEXT: &str = concat!($tag, "=", $value, "\0");
            #[link_section = ".modinfo"]
            #[used(compiler)]
            static INFO: [u8; TEXT.len()] = *TEXT.as_bytes().first_chunk().expect("its own length");
        };
    };
}
pub(crate) use info;

/// Declares the module. Kbuild gives it its name.
macro_rules! module {
    (
        type: $type:ty,
        name: $name:literal,
        authors: [$($author:literal),*],
        description: $description:literal,
        license: $license:literal,
    ) => {
        #[allow(unsafe_code, reason = "C calls these")]
        const _: () = {
            use $crate::net::runtime::{ffi::c_int, info, Instance, ThisModule};

            $(info!("author", $author);)*
            info!("description", $description);
            info!("license", $license);

            static INSTANCE: Instance<$type> = Instance::new();

            #[no_mangle]
            unsafe extern "C" fn aqm_module_init(module: &'static ThisModule) -> c_int {
                // SAFETY: Only `module.c`'s init function calls this one.
                unsafe { INSTANCE.load(module) }
            }

            #[no_mangle]
            unsafe extern "C" fn aqm_module_exit() {
                // SAFETY: Only `module.c`'s exit function calls this one.
                unsafe { INSTANCE.unload() }
            }
        };
    };
}
pub(crate) use module;
