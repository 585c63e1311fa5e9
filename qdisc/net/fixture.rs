// SPDX-License-Identifier: GPL-2.0

//! For KUnit: real packets, and real qdiscs that are called as the networking core calls them but
//! are attached to nothing.

use super::netlink::Buffer;
use super::operations::Operations;
use super::runtime::{to_result, Opaque};
use super::skb::SkBuff;
use super::skb_list::SkbList;
use super::{bindings, vtable};
use core::ptr::{self, NonNull};
use kernel::prelude::*;

pub(crate) const QUEUED: u32 = bindings::NET_XMIT_SUCCESS;
pub(crate) const OVERFLOWED: u32 = bindings::NET_XMIT_DROP;
pub(crate) const CONGESTED: u32 = bindings::NET_XMIT_CN;

const ETHERNET: u16 = 14;

/// A packet with these bytes, which start with an Ethernet header.
pub(crate) fn packet(bytes: &[u8]) -> Result<SkBuff> {
    let protocol = bytes
        .get(12..)
        .and_then(<[u8]>::first_chunk)
        .ok_or(EINVAL)?;
    let len = u32::try_from(bytes.len())?;
    // SAFETY: The packet is new and has room for `len` bytes.
    unsafe {
        let skb = NonNull::new(bindings::aqm_alloc_loopback_skb(len)).ok_or(ENOMEM)?;
        let raw = skb.as_ptr();
        ptr::copy_nonoverlapping(
            bytes.as_ptr(),
            bindings::skb_put(raw, len).cast(),
            bytes.len(),
        );
        bindings::aqm_skb_reset_mac_header(raw);
        bindings::aqm_skb_set_network_header(raw, ETHERNET.into());
        bindings::aqm_skb_set_protocol(raw, u16::from_ne_bytes(*protocol));
        let mut skb = SkBuff::from_raw(skb);
        skb.set_pkt_len(len);
        skb.set_pkt_segs(1);
        Ok(skb)
    }
}

/// A TCP packet over IPv4, without options, as a GSO packet of `size`-byte payloads.
pub(crate) fn gso_packet(bytes: &[u8], size: u16) -> Result<SkBuff> {
    const HEADERS: u32 = ETHERNET as u32 + 40;
    let mut skb = packet(bytes)?;
    let segments = (skb.len() - HEADERS).div_ceil(size.into());
    // SAFETY: The packet is ours alone.
    unsafe {
        bindings::aqm_skb_partial_csum_set(skb.as_ptr(), ETHERNET + 20, 16);
        let shared = bindings::aqm_skb_shinfo(skb.as_ptr());
        ((*shared).gso_size, (*shared).gso_segs) = (size, segments as u16);
        (*shared).gso_type = bindings::SKB_GSO_TCPV4 as c_uint;
    }
    skb.set_pkt_len(skb.len() + (segments - 1) * HEADERS);
    skb.set_pkt_segs(segments as u16);
    Ok(skb)
}

/// Another packet that shares this one's bytes.
pub(crate) fn clone(skb: &SkBuff) -> Result<SkBuff> {
    // SAFETY: The packet is valid, and its clone is ours.
    unsafe {
        let clone = NonNull::new(bindings::aqm_skb_clone(skb.as_ptr())).ok_or(ENOMEM)?;
        Ok(SkBuff::from_raw(clone))
    }
}

/// A qdisc on the loopback device that the device does not know of.
///
/// # Invariants
///
/// `sch` was made with `ops`, and this holds the only reference to it.
pub(crate) struct Detached {
    sch: *mut bindings::Qdisc,
    ops: Pin<KBox<Opaque<bindings::Qdisc_ops>>>,
}

/// Runs `work` under RTNL. No assertion may fail in it: KUnit would end the thread there.
fn with_rtnl<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: A test runs in process context and holds no lock.
    unsafe { bindings::rtnl_lock() };
    let result = work();
    // SAFETY: It was locked above.
    unsafe { bindings::rtnl_unlock() };
    result
}

impl Detached {
    /// A qdisc of the kind `name` with no options, as `net.core.default_qdisc` makes one.
    pub(crate) fn new<T: Operations>(name: &str) -> Result<Self> {
        let ops = KBox::pin(
            Opaque::new(vtable::new::<T>(ptr::null_mut(), name)),
            GFP_KERNEL,
        )?;
        // SAFETY: RTNL is held, the loopback device is always there, and the table outlives the
        // qdisc.
        let sch = with_rtnl(|| unsafe {
            bindings::qdisc_create_dflt(
                bindings::aqm_loopback_queue(),
                ops.get(),
                bindings::TC_H_ROOT,
                ptr::null_mut(),
            )
        });
        NonNull::new(sch).ok_or(ENOMEM)?;
        Ok(Self { sch, ops })
    }

    fn ops(&self) -> &bindings::Qdisc_ops {
        // SAFETY: The table is not registered, so nothing writes to it.
        unsafe { &*self.ops.get() }
    }

    fn locked<R>(&self, work: impl FnOnce() -> R) -> R {
        with_rtnl(|| {
            // SAFETY: RTNL is held, and the qdisc is valid.
            let root = unsafe { bindings::aqm_lock_root(self.sch) };
            let result = work();
            // SAFETY: It was locked above.
            unsafe { bindings::aqm_unlock_root(root) };
            result
        })
    }

    /// Sends it these bytes as the payload of `TCA_OPTIONS`.
    pub(crate) fn change(&mut self, payload: impl IntoIterator<Item = u8>) -> Result {
        #[repr(C)]
        struct Attribute(bindings::nlattr, [u8; 256]);

        let mut bytes = Buffer::<256>::new();
        bytes.extend(payload);
        let bytes = bytes.whole().ok_or(EMSGSIZE)?;
        let header = bindings::nlattr {
            nla_len: 4 + bytes.len() as u16,
            nla_type: bindings::AQM_TCA_OPTIONS as u16,
        };
        let mut attribute = Attribute(header, [0; 256]);
        attribute.1[..bytes.len()].copy_from_slice(bytes);
        let (change, attribute) = (self.ops().change.ok_or(EINVAL)?, &raw mut attribute);
        // SAFETY: RTNL is held, and the attribute's length is true.
        to_result(with_rtnl(|| unsafe {
            change(self.sch, attribute.cast(), ptr::null_mut())
        }))
    }

    /// Gives the status of `enqueue`, and the packets that it dropped.
    pub(crate) fn enqueue(&mut self, skb: SkBuff) -> Result<(u32, SkbList)> {
        let (enqueue, mut to_free) = (self.ops().enqueue.ok_or(EINVAL)?, ptr::null_mut());
        // SAFETY: The root lock is held, and the packet is given up.
        let status = self.locked(|| unsafe { enqueue(skb.into_raw(), self.sch, &mut to_free) });
        let mut dropped = SkbList::default();
        while let Some(skb) = NonNull::new(to_free) {
            // SAFETY: The packets on the list are ours, and are linked through their first field.
            dropped.push(unsafe {
                to_free = skb.cast::<*mut bindings::sk_buff>().read();
                SkBuff::from_raw(skb)
            });
        }
        Ok((status as u32, dropped))
    }

    pub(crate) fn dequeue(&mut self) -> Option<SkBuff> {
        let dequeue = self.ops().dequeue?;
        // SAFETY: The root lock is held, and the packet that comes out is ours.
        self.locked(|| unsafe { Some(SkBuff::from_raw(NonNull::new(dequeue(self.sch))?)) })
    }

    /// Peeks as a parent does, and says whether there was a packet.
    pub(crate) fn peek(&mut self) -> bool {
        self.ops().peek.is_some_and(|peek| {
            // SAFETY: The root lock is held.
            !self.locked(|| unsafe { peek(self.sch) }).is_null()
        })
    }

    pub(crate) fn reset(&mut self) {
        // SAFETY: RTNL and the root lock are held.
        self.locked(|| unsafe { bindings::qdisc_reset(self.sch) });
    }

    /// The length, backlog and drops as the kernel counts them.
    pub(crate) fn counts(&self) -> (u32, u32, u32) {
        // SAFETY: The qdisc is valid, and nothing else uses it.
        unsafe {
            (
                (*self.sch).q.qlen,
                (*self.sch).qstats.backlog,
                (*self.sch).qstats.drops,
            )
        }
    }
}

impl Drop for Detached {
    fn drop(&mut self) {
        // SAFETY: RTNL is held, and ours is the only reference.
        with_rtnl(|| unsafe { bindings::qdisc_put(self.sch) });
    }
}
