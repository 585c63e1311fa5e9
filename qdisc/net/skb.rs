// SPDX-License-Identifier: GPL-2.0

//! Packets, as a qdisc holds them.

use super::bindings;
use core::mem::{size_of, ManuallyDrop};
use core::ptr::{self, NonNull};
use kernel::error::from_err_ptr;
use kernel::ffi::c_int;

/// The words of `skb->cb` that are a qdisc's own while it holds the packet.
pub(crate) type Scratch = [u32; 4];

const ETHERNET_HEADER: u32 = 14;

/// Enough for either IP header.
const IP_HEADER: u32 = 40;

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
fn next(skb: NonNull<bindings::sk_buff>) -> *mut *mut bindings::sk_buff {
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
    fn cb(&self) -> *mut bindings::qdisc_skb_cb {
        // SAFETY: The packet is valid, by the invariant.
        unsafe { (&raw mut (*self.as_ptr()).cb).cast() }
    }

    /// `qdisc_pkt_len()`: its bytes with the headers of every segment.
    #[inline]
    pub(crate) fn pkt_len(&self) -> u32 {
        // SAFETY: The `qdisc_skb_cb` is ours, by the invariant.
        unsafe { (*self.cb()).pkt_len }
    }

    /// `qdisc_pkt_segs()`, but never 0.
    #[inline]
    pub(crate) fn pkt_segs(&self) -> u32 {
        // SAFETY: The `qdisc_skb_cb` is ours, by the invariant.
        u32::from(unsafe { (*self.cb()).pkt_segs }).max(1)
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

    pub(crate) fn priority(&self) -> u32 {
        // SAFETY: The packet is valid, by the invariant.
        unsafe { bindings::aqm_skb_priority(self.as_ptr()) }
    }

    pub(crate) fn gso_size(&self) -> u16 {
        // SAFETY: The packet is valid, by the invariant.
        unsafe { bindings::aqm_skb_gso_size(self.as_ptr()) }
    }

    /// The bytes before the network header, unless that lies outside the packet.
    pub(crate) fn network_offset(&self) -> Option<u32> {
        // SAFETY: The packet is valid, by the invariant.
        let offset = unsafe { bindings::aqm_skb_network_offset(self.as_ptr()) };
        u32::try_from(offset)
            .ok()
            .filter(|&offset| offset <= self.len())
    }

    #[inline]
    fn scratch_ptr(&self) -> *mut Scratch {
        const { assert!(size_of::<Scratch>() <= bindings::QDISC_CB_PRIV_LEN as usize) };
        // SAFETY: The `qdisc_skb_cb` is valid, by the invariant.
        unsafe { (&raw mut (*self.cb()).data).cast() }
    }

    #[inline]
    pub(crate) fn scratch(&self) -> Scratch {
        // SAFETY: The words are ours by the invariant, fit in `data`, and may hold any bits.
        unsafe { self.scratch_ptr().read_unaligned() }
    }

    #[inline]
    pub(crate) fn set_scratch(&mut self, words: Scratch) {
        // SAFETY: The words are ours by the invariant, and fit in `data`.
        unsafe { self.scratch_ptr().write_unaligned(words) }
    }

    /// Whether a VLAN tag is among the packet's bytes, and not beside them.
    #[inline]
    fn has_vlan_header(&self) -> bool {
        // SAFETY: The packet is valid, by the invariant.
        unsafe { bindings::aqm_skb_has_vlan_header(self.as_ptr()) }
    }

    /// What the flow dissector finds.
    ///
    /// It would look for a VLAN header at the network header. But a packet socket, and a VLAN
    /// device that writes its own tags, put the network header after them.
    #[inline(never)]
    fn flow_keys(&self) -> bindings::flow_keys {
        let mut offset = self.network_offset().unwrap_or(0);
        if self.has_vlan_header() {
            offset = offset.min(ETHERNET_HEADER);
        }
        // SAFETY: Zeroes are valid keys, and what the dissector starts from. The packet is valid
        // by the invariant, and the dissector checks each read against its length.
        unsafe {
            let mut keys: bindings::flow_keys = core::mem::zeroed();
            bindings::aqm_skb_flow_dissect(self.as_ptr(), &mut keys, offset as c_int);
            keys
        }
    }

    /// SipHash of the flow's addresses and ports, seen through VLAN, PPPoE and tunnel headers.
    #[inline]
    pub(crate) fn flow_hash(&self, key: &[u64; 2]) -> u32 {
        let key = bindings::siphash_key_t { key: *key };
        if self.has_vlan_header() {
            // SAFETY: Both arguments outlive the call.
            return unsafe { bindings::flow_hash_from_keys_seed(&mut self.flow_keys(), &key) };
        }
        // SAFETY: The packet is valid by the invariant, and the key outlives the call.
        unsafe { bindings::skb_get_hash_perturb(self.as_ptr(), &key) }
    }

    /// The IP protocol and the two ports; 0 for what the packet lacks.
    pub(crate) fn transport(&self) -> (u8, [u16; 2]) {
        let keys = self.flow_keys();
        // SAFETY: The keys outlive the call.
        let ports = unsafe { bindings::aqm_flow_keys_ports(&keys) };
        let [a, b, c, d] = ports.to_ne_bytes();
        (
            keys.basic.ip_proto,
            [u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])],
        )
    }

    /// Sets "congestion experienced" in the outer IP header, if the packet is ECN-capable. A
    /// clone gets a header of its own first.
    pub(crate) fn set_ce(&mut self) -> bool {
        let Some(end) = self.network_offset().map(|at| at.saturating_add(IP_HEADER)) else {
            return false;
        };
        let (skb, end) = (self.as_ptr(), end.min(self.len()));
        // SAFETY: The packet is valid by the invariant. Pulling or unsharing its header may
        // reallocate it, which is a bug for a shared packet: the first test rules that out.
        unsafe {
            let linear = (*skb).len.saturating_sub((*skb).data_len);
            if bindings::aqm_skb_shared(skb) && (bindings::aqm_skb_cloned(skb) || linear < end) {
                return false;
            }
            let dsfield = bindings::aqm_skb_get_dsfield(skb);
            dsfield > 0
                && dsfield.unsigned_abs() & bindings::AQM_ECN_MASK != 0
                && bindings::aqm_skb_try_make_writable(skb, end) == 0
                && bindings::aqm_INET_ECN_set_ce(skb) != 0
        }
    }

    /// Splits a GSO packet into packets of the wire's size, or gives it back.
    pub(crate) fn segment(self) -> Result<SkbList, Self> {
        // SAFETY: The packet is valid by the invariant, and is being sent, so it has a device.
        let segments = from_err_ptr(unsafe { bindings::aqm_skb_gso_segment(self.as_ptr()) });
        let Some(first) = segments.ok().and_then(NonNull::new) else {
            return Err(self);
        };
        let (mut list, mut rest) = (SkbList::default(), Some(first));
        // A `frag_list` packet heads its own segments, with a second reference: so it is released
        // here, and its link is read below as that of a segment.
        // SAFETY: We hold a reference, and give it up.
        unsafe { bindings::aqm_consume_skb(self.into_raw()) };
        while let Some(segment) = rest {
            // SAFETY: The segments are ours and are linked by `next`. Each has a copy of the
            // original's `cb`, whose lengths are set anew.
            list.push(unsafe {
                rest = NonNull::new(next(segment).read());
                let segment = Self::from_raw(segment);
                (*segment.cb()).pkt_len = segment.len();
                (*segment.cb()).pkt_segs = 1;
                segment
            });
        }
        Ok(list)
    }
}

impl Drop for SkBuff {
    fn drop(&mut self) {
        // SAFETY: We hold a reference, by the invariant.
        unsafe { bindings::aqm_kfree_skb(self.as_ptr()) }
    }
}

/// Packets linked through their own `next`, oldest first. Iterating takes them.
///
/// # Invariants
///
/// The packets from `head` on are owned as by [`SkBuff`], but for their links. If there are any,
/// `tail` is the last, and its `next` is null.
#[derive(Default)]
pub(crate) struct SkbList {
    head: Option<NonNull<bindings::sk_buff>>,
    tail: Option<NonNull<bindings::sk_buff>>,
}

// SAFETY: The list only owns packets, which are `Send`.
unsafe impl Send for SkbList {}

impl SkbList {
    #[inline]
    pub(crate) fn push(&mut self, skb: SkBuff) {
        let skb = ManuallyDrop::new(skb).0;
        match self.head.and(self.tail) {
            // SAFETY: There are packets, so `tail` is the last of them and its link is ours.
            Some(tail) => unsafe { next(tail).write(skb.as_ptr()) },
            None => self.head = Some(skb),
        }
        // INVARIANT: The `next` of an `SkBuff` is null.
        self.tail = Some(skb);
    }
}

impl Iterator for SkbList {
    type Item = SkBuff;

    #[inline]
    fn next(&mut self) -> Option<SkBuff> {
        let skb = self.head?;
        // SAFETY: The packet is ours by the invariant, and leaves the list here.
        unsafe {
            self.head = NonNull::new(next(skb).read());
            Some(SkBuff::from_raw(skb))
        }
    }
}

impl Drop for SkbList {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}
