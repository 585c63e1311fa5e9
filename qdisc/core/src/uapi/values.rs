// SPDX-License-Identifier: GPL-2.0

//! The values of one qdisc's options: those that were given, and the defaults of the rest.

use super::option::{Opt, Value};
use super::shared::{
    FlowMode, DEFAULT_FLOWS, FLOWS, FLOW_MODE, MEMLIMIT, OVERHEAD, PROFILE, QREF, RAW, RTT, TARGET,
    TARGETS_IN_RTT,
};

/// The most options that a kind can have, shared ones included. It is no part of the interface,
/// and can grow to 128. Up to 60, the values fit an allocation of 512 bytes.
pub const MAX_OPTIONS: usize = 60;

/// By default a qdisc's packets take at most one part in so many of the machine's memory. A gateway
/// has two qdiscs, and drivers cut 16 packets from a block that any one of them keeps allocated. So
/// the survivors of a flood can hold half of the memory (`selftests/routers/flood`).
const MEMORY_PARTS: u64 = 64;

/// A kind's options.
pub trait Table: 'static {
    /// The option that has this attribute, and a number that no other of the options has.
    fn find(&self, attr: u16) -> Option<(usize, &'static Opt)>;
}

/// The options that were given to one qdisc. The rest follow its profile.
#[derive(Debug)]
pub struct Values<K: 'static> {
    kind: &'static K,
    /// The default of `memlimit` on a machine that is too small for the usual one, and else 0.
    small_memlimit: u32,
    /// A bit for each entry of `values`.
    given: u128,
    values: [u64; MAX_OPTIONS],
}

impl<K> Clone for Values<K> {
    fn clone(&self) -> Self {
        Self { ..*self }
    }

    /// No copy passes through the stack.
    fn clone_from(&mut self, source: &Self) {
        (self.kind, self.given) = (source.kind, source.given);
        self.small_memlimit = source.small_memlimit;
        self.values.copy_from_slice(&source.values);
    }
}

fn bit(slot: usize) -> u128 {
    1u128.wrapping_shl(slot as u32)
}

impl<K: Table> Values<K> {
    /// Nothing given.
    pub const fn new(kind: &'static K) -> Self {
        Self {
            kind,
            small_memlimit: 0,
            given: 0,
            values: [0; MAX_OPTIONS],
        }
    }

    /// Makes the defaults suit a machine that has so many bytes of memory.
    pub fn fit_memory(&mut self, bytes: u64) {
        let part = bytes / MEMORY_PARTS;
        if Some(part) < MEMLIMIT.tuned {
            self.small_memlimit = part.max(MEMLIMIT.min) as u32;
        }
    }

    /// The kind whose options these are.
    pub const fn kind(&self) -> &'static K {
        self.kind
    }

    /// Sets an option, or returns it to `auto`. Gives `None` if the kind has no such option.
    pub(super) fn set(&mut self, attr: u16, value: Option<u64>) -> Option<()> {
        let (slot, _) = self.kind.find(attr)?;
        *self.values.get_mut(slot)? = value.unwrap_or(0);
        self.given = (self.given & !bit(slot)) | value.map_or(0, |_| bit(slot));
        Some(())
    }

    #[inline(never)]
    fn given_attr(&self, attr: u16) -> Option<u64> {
        let (slot, _) = self.kind.find(attr)?;
        self.values
            .get(slot)
            .copied()
            .filter(|_| self.given & bit(slot) != 0)
    }

    /// The default of an option that follows another.
    fn implied(&self, attr: u16, default: Option<u64>) -> Option<u64> {
        if attr == TARGET.attr {
            default.or_else(|| Some(self.get(&RTT)? / TARGETS_IN_RTT))
        } else if attr == QREF.attr {
            self.given(&TARGET).map(|_| 0)
        } else if attr == MEMLIMIT.attr && self.small_memlimit != 0 {
            Some(self.small_memlimit.into())
        } else if attr == RAW.attr {
            self.given(&OVERHEAD).map(|_| 0)
        } else if attr == FLOWS.attr {
            let isolates = self.given(&FLOW_MODE)? != FlowMode::Blind as u64;
            Some(if isolates { DEFAULT_FLOWS } else { 1 })
        } else if attr == FLOW_MODE.attr {
            Some(match self.given(&FLOWS)? {
                1 => FlowMode::Blind as u64,
                _ => FlowMode::Flows as u64,
            })
        } else {
            None
        }
    }

    #[inline(never)]
    fn get_attr(&self, attr: u16) -> Option<u64> {
        let (_, opt) = self.kind.find(attr)?;
        let default = if self.is_paper() {
            opt.paper
        } else {
            opt.tuned
        };
        self.given_attr(attr)
            .or_else(|| self.implied(attr, default))
            .or(default)
    }

    /// The option's stored value, if it was given.
    pub fn given<T>(&self, opt: &Opt<T>) -> Option<u64> {
        self.given_attr(opt.attr)
    }

    /// The option's stored value, given or by default; `None` is `auto`.
    pub fn get<T>(&self, opt: &Opt<T>) -> Option<u64> {
        self.get_attr(opt.attr)
    }

    /// The option's value, given or by default; `None` is `auto`.
    pub fn optional<T: Value>(&self, opt: &Opt<T>) -> Option<T> {
        self.get(opt).map(T::from_stored)
    }

    /// The option's value, given or by default; `auto` reads as 0.
    ///
    /// ```compile_fail
    /// # use aqm_core::aqm::prelude::*;
    /// fn a_time_is_no_ratio(settings: &Settings) -> Ratio {
    ///     settings.value(&RTT)
    /// }
    /// ```
    pub fn value<T: Value>(&self, opt: &Opt<T>) -> T {
        T::from_stored(self.get(opt).unwrap_or(0))
    }

    /// Whether the profile is `paper`.
    pub fn is_paper(&self) -> bool {
        self.given(&PROFILE) == Some(1)
    }
}
