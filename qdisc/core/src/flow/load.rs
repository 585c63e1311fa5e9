// SPDX-License-Identifier: GPL-2.0

//! Who has lately had how much of the link.
//!
//! On a full link the heaviest member of a round has at least its max-min fair share. So one that
//! has had clearly less than the heaviest is below its share.

use crate::math::units::Nanos;

/// A count is halved every 2²⁹ ns, about half a second: long enough to even out a video's key frames.
const EPOCH_SHIFT: u32 = 29;

/// The epochs after which a count tells a share. Until the link has been full for so long, the
/// heaviest flow is merely the one that came first, such as a call.
pub(super) const MEMORY: Epoch = 3;

/// Counts are in units of 16 bytes, so that 32 bits hold an epoch at half a terabit.
const UNIT_SHIFT: u32 = 4;

/// The number of a half-life.
pub(super) type Epoch = u16;

#[inline]
pub(super) fn epoch(now: Nanos) -> Epoch {
    (now.0 >> EPOCH_SHIFT) as Epoch
}

/// Counts of recently sent bytes, which are halved when they are next touched.
#[derive(Clone, Copy)]
#[repr(C, packed(2))]
pub(super) struct Loads<const N: usize> {
    units: [u32; N],
    epoch: Epoch,
}

impl<const N: usize> Loads<N> {
    pub(super) const fn new(epoch: Epoch) -> Self {
        Self {
            units: [0; N],
            epoch,
        }
    }

    /// The epochs since it last grew.
    #[inline]
    pub(super) fn age(self, now: Epoch) -> u32 {
        now.wrapping_sub(self.epoch).into()
    }

    #[inline]
    pub(super) fn at(self, now: Epoch) -> [u32; N] {
        let (mut units, age) = (self.units, self.age(now));
        if age != 0 {
            for count in &mut units {
                *count = count.checked_shr(age).unwrap_or(0);
            }
        }
        units
    }

    #[inline]
    pub(super) fn set(&mut self, units: [u32; N], epoch: Epoch) {
        *self = Self { units, epoch };
    }
}

/// A count with a packet of `bytes` more.
#[inline]
pub(super) fn plus(load: u32, bytes: u32) -> u32 {
    load.saturating_add((bytes >> UNIT_SHIFT).max(1))
}

/// How much of its share a flow has lately had.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Usage {
    /// Under 3/4, or its host has had under 15/16 of its own. With 1/2, flows of long round trips
    /// fall behind (`sharing/fairness`).
    Light,
    /// Under 15/16.
    Below,
    Full,
}

/// From the loads of a flow and of its host, and those of the heaviest beside each.
#[inline]
pub(super) fn usage(loads: [u32; 2], heaviest: [u32; 2], mtu: u32) -> Usage {
    // Among many slow flows, a packet or two say nothing (`grid/cubic 20mbit 40ms x64`).
    let [flow, host] = loads.map(|load| plus(load, mtu.saturating_mul(2)));
    let [flows, hosts] = heaviest.map(|load| load.wrapping_sub(load >> 4));
    if host < hosts || flow < heaviest[0].wrapping_sub(heaviest[0] >> 2) {
        Usage::Light
    } else if flow < flows {
        Usage::Below
    } else {
        Usage::Full
    }
}
