// SPDX-License-Identifier: GPL-2.0

//! The kernel's clocks, memory, random numbers and keyed hash.

use super::bindings;
use super::runtime::ffi::c_ulong;

/// The monotonic clock, in nanoseconds.
#[inline]
pub(crate) fn ktime_get_ns() -> u64 {
    // SAFETY: It may be called in any context but an NMI.
    unsafe { bindings::ktime_get() as u64 }
}

#[inline]
pub(crate) fn jiffies() -> c_ulong {
    // SAFETY: It is always there, and C reads it in the same way.
    unsafe { (&raw const bindings::jiffies).read_volatile() }
}

#[inline]
pub(crate) fn get_random_u32() -> u32 {
    // SAFETY: It may be called in any context but an NMI.
    unsafe { bindings::get_random_u32() }
}

/// The bytes of memory that packets can lie in.
pub(crate) fn total_memory() -> u64 {
    // SAFETY: It only reads counters.
    unsafe { bindings::aqm_total_memory() }
}

/// `hsiphash()`, the kernel's keyed hash for tables.
#[inline(always)]
pub(crate) fn hsiphash(words: &[u64], key: &[u64; 2]) -> u32 {
    let key = bindings::hsiphash_key_t {
        key: key.map(|half| half as c_ulong),
    };
    if let [a, b @ 0..=0xffff_ffff] = *words {
        // SAFETY: The key outlives the call.
        return unsafe { bindings::hsiphash_3u32(a as u32, (a >> 32) as u32, b as u32, &key) };
    }
    // SAFETY: So many bytes can be read, and both arguments outlive the call.
    unsafe { bindings::__hsiphash_unaligned(words.as_ptr().cast(), size_of_val(words), &key) }
}

/// A number that only the calling thread has.
pub(crate) fn thread() -> u64 {
    // SAFETY: There is always a current task.
    unsafe { bindings::aqm_current_pid() as u64 }
}
