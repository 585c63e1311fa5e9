// SPDX-License-Identifier: GPL-2.0

//! Packets, as a qdisc holds them.

use super::bindings;
use core::mem::{size_of, ManuallyDrop};
use core::ptr::{self, NonNull};

/// The part of `skb->cb` that is a qdisc's own while it holds the packet.
pub(crate) type PrivateCb = [u32; 5];

/// A packet that has been given to a qdisc. Dropping it frees it.
///
/// # Invariants
///
/// The pointer is to a valid `sk_buff`, of which this holds a reference. The packet is on no list
/// and its `next` is null. Its `cb` holds a `qdisc_skb_cb`, which nothing else uses meanwhile.
#[repr(transparent)]
pub(crate) struct SkBuff(NonNull<bindings::sk_buff>);

// SAFETY: A packet may be used and freed on any CPU.
unsafe impl Send for SkBuff {}

/// Where a packet's `next` is: an `sk_buff` starts with the fields of an `sk_buff_list`.
#[inline]
pub(super) fn next(skb: NonNull<bindings::sk_buff>) -> *mut *mut bindings::sk_buff {
    skb.as_ptr().cast()
}

impl SkBuff {
    /// Takes over a packet.
    ///
    /// # Safety
    ///
    /// The caller gives up a reference to a valid packet whose `qdisc_skb_cb` is its to use. The
    /// packet is on no list, or the caller has read its `next` and unlinks it by this call.
    #[inline]
    pub(crate) unsafe fn from_raw(skb: NonNull<bindings::sk_buff>) -> Self {
        // SAFETY: The packet is valid and its link is the caller's.
        unsafe { next(skb).write(ptr::null_mut()) };
        Self(skb)
    }

    /// Lends a packet that is on a list. Nothing that takes `&self` reads or writes its link.
    ///
    /// # Safety
    ///
    /// The packet is valid and the caller's while the result lives, which is only borrowed.
    #[inline]
    pub(super) unsafe fn borrow_raw(skb: NonNull<bindings::sk_buff>) -> ManuallyDrop<Self> {
        ManuallyDrop::new(Self(skb))
    }

    #[inline]
    pub(super) fn as_non_null(&self) -> NonNull<bindings::sk_buff> {
        self.0
    }

    /// Gives the reference away.
    #[inline]
    pub(crate) fn into_raw(self) -> *mut bindings::sk_buff {
        ManuallyDrop::new(self).as_ptr()
    }

    #[inline]
    pub(crate) fn as_ptr(&self) -> *mut bindings::sk_buff {
        self.0.as_ptr()
    }

    #[inline]
    fn qdisc_cb(&self) -> *mut bindings::qdisc_skb_cb {
        // SAFETY: The packet is valid, by the invariant.
        unsafe { (&raw mut (*self.as_ptr()).cb).cast() }
    }

    /// Where `pkt_len` and `pkt_segs` are, as `helpers.c` has found them in the `qdisc_skb_cb`.
    #[inline(always)]
    fn counts(&self) -> (*mut u32, *mut u16) {
        let at = |offset: u32| self.qdisc_cb().wrapping_byte_add(offset as usize);
        (
            at(bindings::AQM_CB_PKT_LEN).cast(),
            at(bindings::AQM_CB_PKT_SEGS).cast(),
        )
    }

    /// `qdisc_pkt_len()`: its bytes with the headers of every segment.
    #[inline]
    pub(crate) fn pkt_len(&self) -> u32 {
        // SAFETY: The `qdisc_skb_cb` is ours, by the invariant.
        unsafe { self.counts().0.read() }
    }

    /// `qdisc_pkt_segs()`.
    #[inline]
    pub(crate) fn pkt_segs(&self) -> u32 {
        // SAFETY: The `qdisc_skb_cb` is ours, by the invariant.
        unsafe { self.counts().1.read() }.into()
    }

    #[inline(always)]
    pub(super) fn set_pkt_len(&mut self, len: u32) {
        // SAFETY: The `qdisc_skb_cb` is ours, by the invariant.
        unsafe { self.counts().0.write(len) }
    }

    #[inline(always)]
    pub(super) fn set_pkt_segs(&mut self, segments: u16) {
        // SAFETY: The `qdisc_skb_cb` is ours, by the invariant.
        unsafe { self.counts().1.write(segments) }
    }

    /// Makes [`Self::pkt_segs`] valid and at least 1, once the filters have run. A malformed GSO
    /// packet can arrive with 0, and older kernels do not count at all.
    #[inline(always)]
    pub(super) fn init_pkt_segs(&mut self) {
        if bindings::AQM_KERNEL_COUNTS_SEGS == 0 {
            // SAFETY: The packet is valid, by the invariant.
            self.set_pkt_segs(unsafe { bindings::aqm_skb_count_segs(self.as_ptr()) });
        } else if self.pkt_segs() == 0 {
            self.set_pkt_segs(1);
        }
    }

    /// `skb->len`.
    #[inline]
    pub(crate) fn len(&self) -> u32 {
        // SAFETY: The packet is valid, by the invariant.
        unsafe { (*self.as_ptr()).len }
    }

    #[inline]
    pub(crate) fn truesize(&self) -> u32 {
        // SAFETY: The packet is valid, by the invariant.
        unsafe { (*self.as_ptr()).truesize }
    }

    /// Reads a field whose path in the bindings depends on the kernel's configuration.
    ///
    /// # Safety
    ///
    /// An `sk_buff` has a `T` at `offset`.
    #[inline(always)]
    unsafe fn field<T>(&self, offset: u32) -> T {
        // SAFETY: The packet is valid by the invariant, and has such a field.
        unsafe { self.as_ptr().byte_add(offset as usize).cast::<T>().read() }
    }

    #[inline(always)]
    pub(crate) fn priority(&self) -> u32 {
        // SAFETY: The offset is that of a `u32`, as `helpers.c` asserts.
        unsafe { self.field(bindings::AQM_SKB_PRIORITY) }
    }

    #[inline(always)]
    pub(crate) fn mark(&self) -> u32 {
        // SAFETY: The offset is that of a `u32`, as `helpers.c` asserts.
        unsafe { self.field(bindings::AQM_SKB_MARK) }
    }

    /// `skb->protocol`, in host order.
    #[inline(always)]
    pub(crate) fn protocol(&self) -> u16 {
        // SAFETY: The offset is that of a `u16`, as `helpers.c` asserts.
        u16::from_be(unsafe { self.field(bindings::AQM_SKB_PROTOCOL) })
    }

    /// `skb->hash`, if it covers the transport's ports.
    #[inline(always)]
    pub(crate) fn l4_hash(&self) -> Option<u32> {
        // SAFETY: The offset is that of a `u32`, as `helpers.c` asserts.
        let hash: u32 = unsafe { self.field(bindings::AQM_SKB_HASH) };
        // SAFETY: The packet is valid, by the invariant.
        (hash != 0 && unsafe { bindings::aqm_skb_has_l4_hash(self.as_ptr()) }).then_some(hash)
    }

    /// Whether `sock_wfree()` is its destructor: it counts against a datagram socket's buffer.
    pub(crate) fn has_sock_wfree(&self) -> bool {
        // SAFETY: The packet is valid, by the invariant.
        unsafe { bindings::aqm_skb_has_sock_wfree(self.as_ptr()) }
    }

    /// The bytes that lie in its head.
    #[inline(always)]
    pub(crate) fn linear(&self) -> &[u8] {
        // SAFETY: The packet is valid, by the invariant.
        let (data, paged) = unsafe { ((*self.as_ptr()).data, (*self.as_ptr()).data_len) };
        // SAFETY: It has so many bytes at `data`. We change them only through `&mut self`, and
        // whoever else has a clone must copy them before writing.
        unsafe { core::slice::from_raw_parts(data, self.len().wrapping_sub(paged) as usize) }
    }

    pub(crate) fn gso_size(&self) -> u16 {
        // SAFETY: The packet is valid, by the invariant.
        unsafe { bindings::aqm_skb_gso_size(self.as_ptr()) }
    }

    /// `skb_network_offset()`. It may lie outside the packet, and wraps if it is negative.
    #[inline(always)]
    pub(crate) fn network_offset(&self) -> usize {
        // SAFETY: The offset is that of a `u16`, as `helpers.c` asserts.
        let header: u16 = unsafe { self.field(bindings::AQM_SKB_NETWORK_HEADER) };
        // SAFETY: The packet is valid, by the invariant.
        let (head, data) = unsafe { ((*self.as_ptr()).head, (*self.as_ptr()).data) };
        (head as usize)
            .wrapping_add(header.into())
            .wrapping_sub(data as usize)
    }

    #[inline(always)]
    fn cb_ptr(&self) -> *mut PrivateCb {
        const { assert!(size_of::<PrivateCb>() <= bindings::QDISC_CB_PRIV_LEN as usize) };
        // SAFETY: The `qdisc_skb_cb` is valid, by the invariant.
        unsafe { (&raw mut (*self.qdisc_cb()).data).cast() }
    }

    #[inline(always)]
    pub(crate) fn private_cb(&self) -> PrivateCb {
        // SAFETY: The bytes are ours by the invariant, and were zeroed when the packet was made.
        unsafe { self.cb_ptr().read_unaligned() }
    }

    #[inline(always)]
    pub(crate) fn set_private_cb(&mut self, cb: PrivateCb) {
        // SAFETY: The bytes are ours by the invariant.
        unsafe { self.cb_ptr().write_unaligned(cb) }
    }
}

impl Drop for SkBuff {
    fn drop(&mut self) {
        // SAFETY: We hold a reference, by the invariant.
        unsafe { bindings::aqm_kfree_skb(self.as_ptr()) }
    }
}
