// SPDX-License-Identifier: GPL-2.0

//! Lists of packets, and the splitting of a GSO packet into one.

use super::bindings;
use super::runtime::from_err_ptr;
use super::skb::{next, SkBuff};
use core::mem::ManuallyDrop;
use core::ptr::NonNull;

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
        let skb = ManuallyDrop::new(skb).as_non_null();
        match self.head.and(self.tail) {
            // SAFETY: There are packets, so `tail` is the last of them and its link is ours.
            Some(tail) => unsafe { next(tail).write(skb.as_ptr()) },
            None => self.head = Some(skb),
        }
        // INVARIANT: The `next` of an `SkBuff` is null.
        self.tail = Some(skb);
    }

    /// Moves all of `other` to the end of this.
    pub(crate) fn append(&mut self, other: &mut Self) {
        let Some(first) = other.head.take() else {
            return;
        };
        match self.head.and(self.tail) {
            // SAFETY: There are packets, so `tail` is the last of them and its link is ours.
            Some(tail) => unsafe { next(tail).write(first.as_ptr()) },
            None => self.head = Some(first),
        }
        // INVARIANT: It was the last of `other`'s packets, which are now ours.
        self.tail = other.tail;
    }

    /// The packets, oldest first.
    fn links(&self) -> impl Iterator<Item = NonNull<bindings::sk_buff>> + '_ {
        // SAFETY: Each packet is valid by the invariant, and the borrow keeps it on the list.
        core::iter::successors(self.head, |&skb| NonNull::new(unsafe { next(skb).read() }))
    }

    /// Shows the packets to `visit`, oldest first, until it returns false.
    pub(crate) fn walk(&self, mut visit: impl FnMut(&SkBuff) -> bool) {
        self.links().all(|skb| {
            // SAFETY: The packet is ours by the invariant, and is only lent.
            let skb = unsafe { SkBuff::borrow_raw(skb) };
            visit(&skb)
        });
    }

    /// Takes the packet that has `index` others before it.
    pub(crate) fn unlink(&mut self, index: usize) -> Option<SkBuff> {
        let Some(before) = index.checked_sub(1) else {
            return self.next();
        };
        let (previous, skb) = {
            let mut links = self.links().skip(before);
            (links.next()?, links.next()?)
        };
        // SAFETY: Both packets are on the list, so their links are ours.
        unsafe { next(previous).write(next(skb).read()) };
        if self.tail == Some(skb) {
            self.tail = Some(previous);
        }
        // SAFETY: The packet was ours by the invariant, and is now off the list.
        Some(unsafe { SkBuff::from_raw(skb) })
    }

    /// `skb_gso_segment()`: splits a GSO packet into packets of the wire's size, or gives it back.
    pub(crate) fn segments_of(skb: SkBuff) -> Result<Self, SkBuff> {
        // SAFETY: The packet is valid, and is being sent, so it has a device.
        let segments = from_err_ptr(unsafe { bindings::aqm_skb_gso_segment(skb.as_ptr()) });
        let Some(first) = segments.ok().and_then(NonNull::new) else {
            return Err(skb);
        };
        // A `frag_list` packet heads its own segments, with a second reference: so it is released
        // here, and its link is read below as that of a segment.
        // SAFETY: We hold a reference, and give it up.
        unsafe { bindings::aqm_consume_skb(skb.into_raw()) };
        let (mut list, mut rest) = (Self::default(), Some(first));
        while let Some(segment) = rest {
            // SAFETY: The segments are ours, and are linked by `next`.
            rest = NonNull::new(unsafe { next(segment).read() });
            // SAFETY: Its link has been read, and its `cb` is a copy of the original's.
            let mut segment = unsafe { SkBuff::from_raw(segment) };
            segment.set_pkt_len(segment.len());
            segment.set_pkt_segs(1);
            list.push(segment);
        }
        Ok(list)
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
