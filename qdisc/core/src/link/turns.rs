// SPDX-License-Identifier: GPL-2.0

//! One rate for all transmit queues, which take turns on a shared clock.
//!
//! A queue starts a turn by booking a quantum of the link's time, behind all turns that are booked.
//! It sends that quantum at once, and starts its next turn when this one's time has passed. So busy
//! queues share the link equally, and a quiet one never waits: its last turn is long over. What it
//! does not use of a quantum it keeps, so that it takes from the others only what it sends.

use crate::math::units::{proportion, Nanos, Rate};
use crate::platform::{Env, Platform};

/// The link's time for a quantum. It bounds the writes to the shared clock to 8000 a second, and a
/// round of eight busy queues to a millisecond.
const QUANTUM_TIME: Nanos = Nanos::micros(125);

/// The least quantum: a full Ethernet frame, so that queues share bytes and not packets.
const MIN_QUANTUM: u64 = 1514;

/// The idle time that a queue which was not waiting can book. Without any, it would take the time
/// that a busy queue's late timer is about to make up.
pub(super) const SLACK: Nanos = Nanos::micros(500);

/// The most by which a fall of the rate lengthens a wait for packets that are larger than a quantum.
/// A GSO packet from each queue of a fast link would stop a slow one for seconds.
const MAX_STRETCH: u64 = 16;

/// One queue's part in the turns.
#[derive(Default)]
pub(super) struct Turns {
    /// The bytes of a turn, or 0 if the link is not shared.
    pub(super) quantum: u32,
    /// What is left of them. The last packet of a turn may overdraw it.
    credit: i64,
    /// When the latest turn ends.
    end: Nanos,
    /// The bytes of the packet that started it.
    packet: u32,
    /// Whether this queue is the first to take a change.
    is_first: bool,
    /// Which clock is in use.
    second: bool,
}

impl Turns {
    pub(super) fn new(rate: Rate, is_first: bool) -> Self {
        Self {
            quantum: quantum(rate),
            is_first,
            ..Self::default()
        }
    }

    /// What a wait for turns at the `old` rate becomes at the `new` one: a wait for as many turns.
    /// So the queues start theirs at the new pace at once, and a rate that swings gains nothing.
    fn stretch(&self, wait: Nanos, old: Rate, new: Rate) -> Nanos {
        let turn = |rate: Rate, packet: u32| rate.time_for(quantum(rate).max(packet).into()).0;
        let scaled = |packet| proportion(wait.0, turn(new, packet), turn(old, packet));
        let most = scaled(0).max(wait.0.saturating_mul(MAX_STRETCH));
        Nanos(scaled(self.packet).min(most))
    }

    /// Queues take a new rate one after another, while the rest still book at the old one. So they
    /// move to the other clock, which then has only their latest turns, scaled to the new rate.
    /// Gives the new end of this queue's.
    pub(super) fn set_rate<P: Platform>(
        &mut self,
        old: Rate,
        rate: Rate,
        now: Nanos,
        env: &mut impl Env<P>,
    ) -> Nanos {
        if old.0 == 0 || rate.0 == 0 {
            self.end = self.end.min(now);
        } else if self.end > now {
            self.end = now + self.stretch(self.end - now, old, rate);
        }
        (self.quantum, self.second) = (quantum(rate), !self.second);
        self.credit = self.credit.min(self.quantum.into());
        let (end, is_first) = (self.end, self.is_first);
        env.update_shared_clock(
            self.second,
            |clock| if is_first { end } else { clock.max(end) },
        );
        end
    }

    /// Charges for a packet, and gives the turn's end if that has used it up. A new turn is booked
    /// from `earliest` on, for the `time` of its bytes.
    #[inline]
    pub(super) fn charge<P: Platform>(
        &mut self,
        bytes: u32,
        earliest: Nanos,
        time: impl FnOnce(u32) -> Nanos,
        env: &mut impl Env<P>,
    ) -> Option<Nanos> {
        if self.credit <= 0 {
            let booked = bytes.max(self.quantum);
            let time = time(booked);
            self.end = env.update_shared_clock(self.second, |clock| clock.max(earliest) + time);
            self.credit = self.credit.saturating_add(booked.into());
            self.packet = bytes;
        }
        self.credit = self.credit.saturating_sub(bytes.into());
        (self.credit <= 0).then_some(self.end)
    }
}

fn quantum(rate: Rate) -> u32 {
    rate.bytes_in(QUANTUM_TIME)
        .clamp(MIN_QUANTUM, u32::MAX.into()) as u32
}
