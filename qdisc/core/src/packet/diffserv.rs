// SPDX-License-Identifier: GPL-2.0

//! The priority tiers of each DiffServ mode: their code points and thresholds are `cake`'s.

use crate::uapi::shared::DiffServ;

/// Thresholds are in these parts of the link.
pub(crate) const WHOLE_LINK: u32 = 1 << 16;

// RFC 2474, RFC 2597, RFC 3246, RFC 5865 and RFC 8622.
const LE: u8 = 1;
/// The "minimise delay" and "maximise throughput" bits of RFC 1349.
const TOS_DELAY: u8 = 4;
const TOS_THROUGHPUT: u8 = 2;
const CS1: u8 = 8;
const CS2: u8 = 16;
const CS3: u8 = 24;
const CS4: u8 = 32;
const CS5: u8 = 40;
const VOICE_ADMIT: u8 = 44;
const EF: u8 = 46;
const CS6: u8 = 48;
pub(crate) const CS7: u8 = 56;

/// The class of an Assured Forwarding code point, from 1 to 4.
fn assured_class(dscp: u8) -> Option<u8> {
    (matches!(dscp >> 3, 1..=4) && matches!(dscp & 7, 2 | 4 | 6)).then_some(dscp >> 3)
}

/// Tiers are numbered from 0 in the order of their classes, which starts with the least favoured.
impl DiffServ {
    pub(crate) fn tiers(self) -> u8 {
        match self {
            Self::BestEffort => 1,
            Self::Three => 3,
            Self::Four => 4,
            Self::Eight | Self::Precedence => 8,
        }
    }

    /// The tier of a code point.
    #[inline]
    pub(crate) fn tier(self, dscp: u8) -> u8 {
        match (self, dscp) {
            (Self::BestEffort, _) => 0,
            (Self::Precedence, _) => dscp >> 3,
            (Self::Three | Self::Four, LE | CS1) => 0,
            (Self::Three, TOS_DELAY | VOICE_ADMIT | EF | CS6 | CS7) => 2,
            (Self::Three, _) => 1,
            (Self::Four, CS4 | CS5 | VOICE_ADMIT | EF | CS6 | CS7) => 3,
            (Self::Four, TOS_DELAY | CS2 | CS3) => 2,
            (Self::Four, _) if matches!(assured_class(dscp), Some(2..)) => 2,
            (Self::Four, _) => 1,
            (Self::Eight, LE) => 0,
            (Self::Eight, TOS_THROUGHPUT | CS1) => 1,
            (Self::Eight, CS3) => 3,
            (Self::Eight, TOS_DELAY) => 4,
            (Self::Eight, CS2) => 5,
            (Self::Eight, CS4 | CS5 | VOICE_ADMIT | EF) => 6,
            (Self::Eight, CS6 | CS7) => 7,
            (Self::Eight, _) => match assured_class(dscp) {
                Some(1) => 1,
                Some(2) => 4,
                Some(_) => 3,
                None => 2,
            },
        }
    }

    /// The share of the link up to which a tier has priority, in parts of [`WHOLE_LINK`].
    pub(crate) fn threshold(self, tier: u8) -> u32 {
        match (self, tier) {
            (Self::Eight | Self::Precedence, _) => {
                (0..tier).fold(WHOLE_LINK, |share, _| share.wrapping_sub(share >> 3))
            }
            (Self::Three | Self::Four, 0) => WHOLE_LINK / 16,
            (Self::Four, 2) => WHOLE_LINK / 2,
            (Self::Three, 2) | (Self::Four, 3) => WHOLE_LINK / 4,
            _ => WHOLE_LINK,
        }
    }

    /// The tiers in the order in which those below their thresholds are served. The one whose
    /// threshold is the whole link comes last, or those after it would get nothing.
    pub(crate) fn priorities(self) -> &'static [u8] {
        match self {
            Self::BestEffort => &[0],
            Self::Three => &[2, 0, 1],
            Self::Four => &[3, 2, 0, 1],
            Self::Eight | Self::Precedence => &[7, 6, 5, 4, 3, 2, 1, 0],
        }
    }

    /// The index of a tier's name in [`TIER_NAMES`](crate::uapi::class::TIER_NAMES).
    pub(crate) fn name(self, tier: u8) -> u8 {
        match (self, tier) {
            (Self::BestEffort, _) => 1,
            (Self::Three, 2) => 3,
            (Self::Three | Self::Four, _) => tier,
            (Self::Eight | Self::Precedence, _) => tier.saturating_add(4),
        }
    }
}
