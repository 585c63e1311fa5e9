// SPDX-License-Identifier: GPL-2.0

//! Makes kinds of qdisc known to the kernel.

use super::runtime::{boxed, to_result, KBox, Opaque, Result, ThisModule};
use super::tree::{self, Classful};
use super::{bindings, multiqueue, vtable};

/// A registered table. Each qdisc that uses it holds a reference to the module, so none is left by
/// the time that a module drops this.
///
/// # Invariants
///
/// The box starts with a `Qdisc_ops` that is registered, and so the kernel's to read and to link.
struct Registered<O>(KBox<Opaque<O>>);

// SAFETY: Any thread may unregister a kind.
unsafe impl<O> Send for Registered<O> {}
// SAFETY: A shared reference gives no access to the table.
unsafe impl<O> Sync for Registered<O> {}

impl<O> Registered<O> {
    /// # Safety
    ///
    /// `ops` starts with a complete `Qdisc_ops`.
    unsafe fn new(ops: O) -> Result<Self> {
        let ops = boxed(|| Opaque::new(ops))?;
        // SAFETY: The table is complete, and stays in its box until `drop` has unregistered it.
        to_result(unsafe { bindings::register_qdisc(ops.get().cast()) })?;
        Ok(Self(ops))
    }
}

impl<O> Drop for Registered<O> {
    fn drop(&mut self) {
        // SAFETY: The table is registered, by the invariant.
        unsafe { bindings::unregister_qdisc(self.0.get().cast()) }
    }
}

/// A registered kind, its multiqueue root and its tree.
pub(crate) struct Registration {
    _plain: Registered<bindings::Qdisc_ops>,
    _multiqueue: Option<Registered<multiqueue::Tables>>,
    _tree: Option<Registered<bindings::Qdisc_ops>>,
}

impl Registration {
    /// Their names are the kind's and these suffixes. One that is too long is left out.
    #[inline(never)]
    pub(crate) fn new<T: Classful>(
        module: &'static ThisModule,
        name: &str,
        [suffix, tree_suffix]: [&str; 2],
    ) -> Result<Self> {
        let owner = module.as_ptr().cast();
        Ok(Self {
            // SAFETY: It is such a table.
            _plain: unsafe { Registered::new(vtable::new::<T>(owner, name)) }?,
            _multiqueue: multiqueue::new::<T>(owner, name, suffix)
                // SAFETY: The root's table comes first.
                .map(|tables| unsafe { Registered::new(tables) })
                .transpose()?,
            _tree: tree::new::<T>(owner, name, tree_suffix)
                // SAFETY: It is such a table.
                .map(|ops| unsafe { Registered::new(ops) })
                .transpose()?,
        })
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
