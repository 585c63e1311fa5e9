// SPDX-License-Identifier: GPL-2.0

//! The bytes that a packet takes on the link, with the meanings of `tc-cake(8)`.

use crate::platform::Packet;
use crate::uapi::settings::Settings;
use crate::uapi::shared::{Coding, ATM, MPU, OVERHEAD, RAW};

pub(crate) struct Framing {
    overhead: i16,
    mpu: u16,
    raw: bool,
    coding: Coding,
    /// Whether every packet simply takes its own length.
    trivial: bool,
}

impl Framing {
    pub(crate) fn new(settings: &Settings) -> Self {
        let overhead = settings.value(&OVERHEAD) as i16;
        let mpu = settings.value(&MPU) as u16;
        let raw = settings.value(&RAW);
        let coding = settings.value(&ATM);
        Self {
            overhead,
            mpu,
            raw,
            coding,
            trivial: raw && overhead == 0 && mpu == 0 && coding == Coding::Plain,
        }
    }

    /// The link's bytes for one frame of `length`, of which `link_header` come before IP.
    pub(crate) fn frame(&self, length: u32, link_header: u32) -> u32 {
        let counted = length.saturating_sub(if self.raw { 0 } else { link_header });
        let framed = counted
            .saturating_add_signed(self.overhead.into())
            .max(self.mpu.into());
        match self.coding {
            Coding::Plain => framed,
            Coding::Atm => framed.div_ceil(48).saturating_mul(53),
            Coding::Ptm => framed.saturating_add(framed.div_ceil(64)),
        }
    }

    /// The link's bytes for all of a packet's segments. Never 0, so that every packet has a cost.
    #[inline]
    pub(crate) fn wire(&self, packet: &impl Packet) -> u32 {
        if self.trivial {
            packet.length().max(1)
        } else {
            self.framed(packet).max(1)
        }
    }

    #[inline(never)]
    fn framed(&self, packet: &impl Packet) -> u32 {
        let (length, link_header) = (packet.length(), packet.link_header());
        let others = packet.segments().saturating_sub(1);
        // The length repeats the headers for each further segment, which gives their size.
        let repeated = length.saturating_sub(packet.stored_length());
        let Some(headers) = repeated.checked_div(others) else {
            return self.frame(length, link_header);
        };
        let mut full = packet.segment_payload().saturating_add(headers);
        if full.saturating_mul(others) > length {
            // `GSO_BY_FRAGS` stands where the size would be, so take the mean.
            full = length.checked_div(packet.segments()).unwrap_or(length);
        }
        let last = length.saturating_sub(full.saturating_mul(others));
        self.frame(full, link_header)
            .saturating_mul(others)
            .saturating_add(self.frame(last, link_header))
    }
}
