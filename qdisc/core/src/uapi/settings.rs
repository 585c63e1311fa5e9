// SPDX-License-Identifier: GPL-2.0

//! The requests that change a qdisc's options, and the dumps that report them.

use super::attribute::{self, given_bit, is_own, Malformed};
use super::kind::Kind;
use super::option::{Opt, Unit};
use super::shared::{FlowMode, FLOWS, FLOW_MODE, OVERHEAD, RAW};
use super::values::Values;
use crate::math::fixed::DECIMAL_ONE;
use core::fmt;

/// The options of one qdisc.
pub type Settings = Values<Kind>;

/// Why a request changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refusal {
    /// An attribute overruns the message.
    Truncated,
    /// The kind has no option with this attribute.
    Unknown(u16),
    /// This option's payload is no number.
    Length(&'static Opt),
    /// This option came twice.
    Repeated(&'static Opt),
    /// This option's value is out of range.
    Range(&'static Opt),
    /// Options contradict each other, or the qdisc's place.
    Conflict(&'static str),
}

/// The text fits the 80 bytes of an `extack` message.
impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Truncated => f.write_str("an attribute overruns the options"),
            Self::Unknown(attr) => write!(f, "unknown option {attr}: is the module older than tc?"),
            Self::Length(opt) => write!(f, "\"{}\" takes 4 or 8 bytes, or none for auto", opt.word),
            Self::Repeated(opt) => write!(f, "\"{}\" is given twice", opt.word),
            Self::Conflict(reason) => f.write_str(reason),
            Self::Range(opt) => {
                let (min, max) = (Stored(opt.unit, opt.min), Stored(opt.unit, opt.max));
                let suffix = match opt.unit {
                    Unit::Rate => " bytes/s",
                    Unit::Time => " us",
                    Unit::Size => " bytes",
                    Unit::Packets => " packets",
                    _ => "",
                };
                write!(f, "\"{}\" must be from {min} to {max}{suffix}", opt.word)
            }
        }
    }
}

struct Stored(Unit, u64);

impl fmt::Display for Stored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self(Unit::Signed, value) => write!(f, "{}", value as i64),
            Self(Unit::Decimal, value) => {
                write!(f, "{}", value / DECIMAL_ONE)?;
                let (mut rest, mut point) = (value % DECIMAL_ONE, ".");
                while rest != 0 {
                    rest = rest.wrapping_mul(10);
                    write!(f, "{point}{}", rest / DECIMAL_ONE)?;
                    (rest, point) = (rest % DECIMAL_ONE, "");
                }
                Ok(())
            }
            Self(_, value) => write!(f, "{value}"),
        }
    }
}

impl Settings {
    /// These settings after a request: pairs of an attribute and its value, or `None` for `auto`.
    pub fn with(
        &self,
        request: impl IntoIterator<Item = (u16, Option<u64>)>,
    ) -> Result<Self, Refusal> {
        let mut next = self.clone();
        next.apply(request.into_iter().map(Ok)).map(|()| next)
    }

    /// These settings after a request as it arrives in `TCA_OPTIONS`.
    pub fn with_attributes(&self, bytes: &[u8]) -> Result<Self, Refusal> {
        let mut next = self.clone();
        next.apply_attributes(bytes).map(|()| next)
    }

    /// The same in place, which spares the kernel's stack. A refusal leaves them half changed.
    pub(crate) fn apply_attributes(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        self.apply(attribute::decode(bytes))
    }

    fn apply(
        &mut self,
        request: impl Iterator<Item = Result<(u16, Option<u64>), Malformed>>,
    ) -> Result<(), Refusal> {
        let kind = self.kind();
        let find = |attr| kind.option(attr).ok_or(Refusal::Unknown(attr));
        // `named` has a value for each option that the request names, `auto` or not.
        let (next, mut named) = (self, Self::new(kind));
        for item in request {
            let (opt, value) = match item {
                Ok((attr, value)) => (find(attr)?, value),
                Err(Malformed::Length(attr)) => return Err(Refusal::Length(find(attr)?)),
                Err(Malformed::Truncated) => return Err(Refusal::Truncated),
            };
            if named.given(opt).is_some() {
                return Err(Refusal::Repeated(opt));
            }
            if value.is_some_and(|value| !opt.allows(value)) {
                return Err(Refusal::Range(opt));
            }
            named.set(opt.attr, Some(1));
            next.set(opt.attr, value)
                .ok_or(Refusal::Unknown(opt.attr))?;
        }
        if let Some(attr) = next.superseded_framing(&named) {
            next.set(attr, None);
        }
        if let Some(attr) = next.superseded_flows(&named) {
            next.set(attr, None);
        }
        if let Some(check) = kind.check {
            check(next).map_err(Refusal::Conflict)?;
        }
        Ok(())
    }

    /// `raw` and `overhead` are two ways to count, so either alone undoes the other.
    fn superseded_framing(&self, named: &Self) -> Option<u16> {
        match (named.given(&RAW), named.given(&OVERHEAD)) {
            (None, Some(_)) => Some(RAW.attr),
            (Some(_), None) if self.given(&RAW) == Some(1) => Some(OVERHEAD.attr),
            _ => None,
        }
    }

    /// `flows 1` and `flowblind` each make a single queue. Asking for many by one option undoes
    /// the other.
    fn superseded_flows(&self, named: &Self) -> Option<u16> {
        let one = self.given(&FLOWS)? == 1;
        let blind = self.given(&FLOW_MODE)? == FlowMode::Blind as u64;
        match (named.given(&FLOWS), named.given(&FLOW_MODE)) {
            (Some(_), None) if blind && !one => Some(FLOW_MODE.attr),
            (None, Some(_)) if one && !blind => Some(FLOWS.attr),
            _ => None,
        }
    }

    /// Makes them those of an instance whose transmit queue is not in use: it has the least table
    /// of flows, and none of hosts.
    pub fn make_spare(&mut self) {
        if FlowMode::of(self) != FlowMode::Blind {
            self.set(FLOWS.attr, Some(2));
            self.set(FLOW_MODE.attr, Some(FlowMode::Flows as u64));
        }
    }

    /// Whether both ask for the same queues in each tier.
    pub fn same_queues(&self, other: &Self) -> bool {
        FlowMode::of(self) == FlowMode::of(other) && self.get(&FLOWS) == other.get(&FLOWS)
    }

    /// The attributes of a dump: every option, then each block's [`attribute::GIVEN`] mask.
    pub fn dump(&self) -> impl Iterator<Item = (u16, Option<u64>)> + '_ {
        let options = || self.kind().options();
        let last = options().map(|opt| opt.attr).max().unwrap_or(0) / attribute::BLOCK;
        let masks = (0..=last).map(move |block| {
            let (attr, _) = given_bit(block.wrapping_mul(attribute::BLOCK));
            let given = options().filter(|opt| self.given(opt).is_some());
            let bits = given
                .map(|opt| given_bit(opt.attr))
                .filter(|bit| bit.0 == attr);
            (attr, Some(bits.fold(0, |mask, bit| mask | bit.1)))
        });
        options().map(|opt| (opt.attr, self.get(opt))).chain(masks)
    }

    /// Whether an AQM's state means the same under both: the profile and its own options agree.
    pub(crate) fn same_law(&self, other: &Self) -> bool {
        let mut own = self.kind().options().filter(|opt| is_own(opt.attr));
        self.is_paper() == other.is_paper() && own.all(|opt| self.get(opt) == other.get(opt))
    }
}
