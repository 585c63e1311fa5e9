// SPDX-License-Identifier: GPL-2.0

//! Makes kinds of qdisc known to the kernel.

use super::operations::Operations;
use super::runtime::{boxed, to_result, KBox, Opaque, Result, ThisModule};
use super::{bindings, vtable};

/// A registered kind. Each qdisc of the kind holds a reference to the module, so none is left by
/// the time that a module drops this.
///
/// # Invariants
///
/// The table is registered, and so the kernel's to read and to link.
pub(crate) struct Registration(KBox<Opaque<bindings::Qdisc_ops>>);

// SAFETY: Any thread may unregister a kind.
unsafe impl Send for Registration {}
// SAFETY: A shared reference gives no access to the table.
unsafe impl Sync for Registration {}

impl Registration {
    pub(crate) fn new<T: Operations>(module: &'static ThisModule) -> Result<Self> {
        let ops = boxed(Opaque::new(vtable::new::<T>(module.as_ptr().cast())))?;
        // SAFETY: The table is complete, and stays in its box until `drop` has unregistered it.
        to_result(unsafe { bindings::register_qdisc(ops.get()) })?;
        Ok(Self(ops))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: The table is registered, by the invariant.
        unsafe { bindings::unregister_qdisc(self.0.get()) }
    }
}

/// Has `tc qdisc add` load this module for a kind: `MODULE_ALIAS_NET_SCH()`.
macro_rules! alias {
    ($kind:expr) => {
        const _: () = {
            const TEXT: &str = concat!("alias=net-sch-", $kind, "\0");
            #[allow(unsafe_code, reason = "the section holds only text")]
            #[link_section = ".modinfo"]
            #[used(compiler)]
            static ALIAS: [u8; TEXT.len()] =
                *TEXT.as_bytes().first_chunk().expect("its own length");
        };
    };
}
pub(crate) use alias;
