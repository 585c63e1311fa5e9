// SPDX-License-Identifier: GPL-2.0

//! The bytes that a packet takes on the link, with the meanings of `tc-cake(8)`.

use crate::platform::Packet;
use crate::settings::Settings;
use crate::shared::{ATM, MPU, OVERHEAD, RAW};

#[derive(Clone, Copy, PartialEq)]
enum Coding {
    Plain,
    Atm,
    Ptm,
}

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
        let overhead = settings.count(&OVERHEAD) as i16;
        let mpu = settings.count(&MPU) as u16;
        let raw = settings.flag(&RAW);
        let coding = match settings.count(&ATM) {
            1 => Coding::Atm,
            2 => Coding::Ptm,
            _ => Coding::Plain,
        };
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
    #[inline(always)]
    pub(crate) fn wire(&self, packet: &impl Packet) -> u32 {
        if self.trivial {
            packet.length().max(1)
        } else {
            self.train(packet).max(1)
        }
    }

    #[inline(never)]
    fn train(&self, packet: &impl Packet) -> u32 {
        let (length, link_header) = (packet.length(), packet.link_header());
        let others = packet.segments().saturating_sub(1);
        // The length repeats the headers for each further segment, which gives their size.
        let repeated = length.saturating_sub(packet.stored_length());
        let Some(headers) = repeated.checked_div(others) else {
            return self.frame(length, link_header);
        };
        let full = packet.segment_payload().saturating_add(headers);
        let last = length.saturating_sub(full.saturating_mul(others));
        self.frame(full, link_header)
            .saturating_mul(others)
            .saturating_add(self.frame(last, link_header))
    }
}
