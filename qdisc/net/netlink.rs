// SPDX-License-Identifier: GPL-2.0

//! The netlink messages around a qdisc's options and statistics.

use super::bindings;
use super::runtime::ffi::{c_int, c_void};
use super::runtime::{Result, EMSGSIZE};
use core::fmt::{self, Write};
use core::marker::PhantomData;
use core::mem::size_of;

/// Bytes gathered on the stack.
pub(crate) struct Buffer<const N: usize> {
    bytes: [u8; N],
    /// How many were offered, which may be more than fit.
    offered: usize,
}

impl<const N: usize> Buffer<N> {
    pub(crate) fn new() -> Self {
        Self {
            bytes: [0; N],
            offered: 0,
        }
    }

    /// Inlined, its loop would be unrolled for each statistic.
    #[inline(never)]
    pub(crate) fn extend(&mut self, bytes: impl IntoIterator<Item = u8>) {
        for byte in bytes {
            if let Some(place) = self.bytes.get_mut(self.offered) {
                *place = byte;
            }
            self.offered = self.offered.saturating_add(1);
        }
    }

    /// The bytes, if all of them fitted.
    pub(crate) fn whole(&self) -> Option<&[u8]> {
        self.bytes.get(..self.offered)
    }
}

impl<const N: usize> Write for Buffer<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.extend(text.bytes());
        Ok(())
    }
}

/// The payload of `TCA_OPTIONS`, which is empty if there is none.
///
/// # Safety
///
/// `attr` is null, or an attribute whose length has been checked and that lives for `'a`.
pub(super) unsafe fn payload<'a>(attr: *const bindings::nlattr) -> &'a [u8] {
    if attr.is_null() {
        return &[];
    }
    // SAFETY: The attribute is valid, and its length covers its header and its payload.
    unsafe {
        let len = usize::from((*attr).nla_len).saturating_sub(size_of::<bindings::nlattr>());
        core::slice::from_raw_parts(attr.add(1).cast(), len)
    }
}

/// Carries a sentence back to whoever made a request: its error, or a warning if it succeeds.
///
/// # Invariants
///
/// The pointer is null, or valid and ours for `'a`.
pub(crate) struct ExtAck<'a>(*mut bindings::netlink_ext_ack, PhantomData<&'a mut ()>);

impl ExtAck<'_> {
    /// # Safety
    ///
    /// The pointer is null, or valid and the caller's for the lifetime chosen.
    pub(super) unsafe fn from_raw(extack: *mut bindings::netlink_ext_ack) -> Self {
        Self(extack, PhantomData)
    }

    /// Sets the sentence, cut to the length that the kernel carries.
    pub(crate) fn say(&mut self, sentence: impl fmt::Display) {
        let mut text = Buffer::<{ bindings::NETLINK_MAX_FMTMSG_LEN as usize - 1 }>::new();
        // Writing to a `Buffer` cannot fail.
        let _ = write!(text, "{sentence}");
        let text = text.whole().unwrap_or(&text.bytes);
        // SAFETY: The macro accepts null, and copies at most `len` bytes of the text.
        unsafe { bindings::aqm_set_err_msg(self.0, text.as_ptr().cast(), text.len() as c_int) }
    }
}

/// The reply that describes a qdisc.
///
/// # Invariants
///
/// The pointer is to a netlink message that is ours to append to for `'a`.
pub(crate) struct OptionsDump<'a>(*mut bindings::sk_buff, PhantomData<&'a mut ()>);

impl OptionsDump<'_> {
    /// # Safety
    ///
    /// The message is the caller's to append to for the lifetime chosen.
    pub(super) unsafe fn from_raw(message: *mut bindings::sk_buff) -> Self {
        Self(message, PhantomData)
    }

    /// Appends a `TCA_OPTIONS` that has these parts. It does not sleep.
    pub(crate) fn put_parts(self, parts: &[&[u8]]) -> Result {
        let len = parts
            .iter()
            .fold(0usize, |sum, part| sum.saturating_add(part.len()));
        let len = i16::try_from(len).map_err(|_| EMSGSIZE)?;
        // SAFETY: The message is ours by the invariant.
        let attr = unsafe {
            bindings::nla_reserve(self.0, bindings::AQM_TCA_OPTIONS as c_int, len.into())
        };
        if attr.is_null() {
            return Err(EMSGSIZE);
        }
        let mut place = attr.wrapping_add(1).cast::<u8>();
        for part in parts {
            // SAFETY: Room for all parts follows the header, in a message that none of them is in.
            unsafe { place.copy_from_nonoverlapping(part.as_ptr(), part.len()) };
            place = place.wrapping_add(part.len());
        }
        Ok(())
    }

    /// Appends `TCA_OPTIONS`.
    pub(crate) fn put<const N: usize>(self, payload: &Buffer<N>) -> Result {
        let payload = payload.whole().ok_or(EMSGSIZE)?;
        let (attr, len) = (bindings::AQM_TCA_OPTIONS as c_int, payload.len() as c_int);
        // SAFETY: The message is ours by the invariant, and `len` bytes can be read.
        let status = unsafe { bindings::nla_put(self.0, attr, len, payload.as_ptr().cast()) };
        (status == 0).then_some(()).ok_or(EMSGSIZE)
    }
}

/// The statistics in a reply.
///
/// # Invariants
///
/// The pointer is to a dump that has been started and is ours for `'a`.
pub(crate) struct StatsDump<'a>(*mut bindings::gnet_dump, PhantomData<&'a mut ()>);

/// The ordinary statistics of a class.
pub(crate) struct ClassCounts {
    pub(crate) bytes: u64,
    pub(crate) packets: u64,
    pub(crate) drops: u32,
    pub(crate) qlen: u32,
    pub(crate) backlog: u32,
}

impl StatsDump<'_> {
    /// # Safety
    ///
    /// The dump has been started, and is the caller's for the lifetime chosen.
    pub(super) unsafe fn from_raw(dump: *mut bindings::gnet_dump) -> Self {
        Self(dump, PhantomData)
    }

    /// Appends `TCA_STATS_APP`.
    pub(crate) fn put<const N: usize>(self, payload: &Buffer<N>) -> Result {
        let payload = payload.whole().ok_or(EMSGSIZE)?;
        let (bytes, len) = (payload.as_ptr().cast_mut().cast(), payload.len() as c_int);
        // SAFETY: The dump is ours by the invariant. The function only reads, `len` bytes.
        let status = unsafe { bindings::gnet_stats_copy_app(self.0, bytes, len) };
        (status == 0).then_some(()).ok_or(EMSGSIZE)
    }

    /// Appends the ordinary statistics of a class.
    #[inline(never)]
    pub(crate) fn put_class(&mut self, counts: &ClassCounts) -> Result {
        let mut queue = bindings::gnet_stats_queue {
            qlen: counts.qlen,
            backlog: counts.backlog,
            drops: counts.drops,
            requeues: 0,
            overlimits: 0,
        };
        // SAFETY: It has only integers and pointers, and the next call initialises it.
        let mut basic: bindings::gnet_stats_basic_sync = unsafe { core::mem::zeroed() };
        // SAFETY: The structure is ours alone.
        unsafe { bindings::aqm_bstats_set(&mut basic, counts.bytes, counts.packets) };
        let per_cpu = core::ptr::null_mut::<c_void>();
        // SAFETY: The dump is ours by the invariant, and the structure outlives the call.
        let copied = unsafe { bindings::gnet_stats_copy_basic(self.0, per_cpu.cast(), &raw mut basic, true) } == 0
            // SAFETY: The dump is still ours, and the queue's counters outlive the call.
            && unsafe { bindings::gnet_stats_copy_queue(self.0, per_cpu.cast(), &raw mut queue, counts.qlen) } == 0;
        copied.then_some(()).ok_or(EMSGSIZE)
    }
}
