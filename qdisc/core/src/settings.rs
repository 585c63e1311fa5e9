// SPDX-License-Identifier: GPL-2.0

//! The values of one qdisc's options, and the requests that change them.

use crate::attribute::{self, Malformed};
use crate::fixed::{Ratio, DECIMAL_ONE};
use crate::kind::Kind;
use crate::option::{Opt, Unit};
use crate::shared::{OPTIONS, OVERHEAD, PROFILE, QREF, RAW, TARGET};
use crate::units::Nanos;
use core::fmt;

const SHARED_SLOTS: usize = OPTIONS.len();
const OWN_SLOTS: usize = 24;

fn slot(attr: u16) -> usize {
    match attr.checked_sub(Kind::FIRST_OWN_ATTR) {
        Some(own) => SHARED_SLOTS.wrapping_add(own.into()),
        None => usize::from(attr).wrapping_sub(1),
    }
}

fn bit(attr: u16) -> u64 {
    1u64.checked_shl(attr.into()).unwrap_or(0)
}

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

/// The options that were given to one qdisc. The rest follow its profile.
#[derive(Clone, Debug)]
pub struct Settings {
    kind: &'static Kind,
    given: u64,
    values: [u64; SHARED_SLOTS + OWN_SLOTS],
}

impl Settings {
    /// Nothing given.
    pub const fn new(kind: &'static Kind) -> Self {
        Self {
            kind,
            given: 0,
            values: [0; SHARED_SLOTS + OWN_SLOTS],
        }
    }

    /// The kind whose options these are.
    pub const fn kind(&self) -> &'static Kind {
        self.kind
    }

    /// These settings after a request: pairs of an attribute and its value, or `None` for `auto`.
    pub fn with(
        &self,
        request: impl IntoIterator<Item = (u16, Option<u64>)>,
    ) -> Result<Self, Refusal> {
        self.after(request.into_iter().map(Ok))
    }

    /// These settings after a request as it arrives in `TCA_OPTIONS`.
    pub fn with_attributes(&self, bytes: &[u8]) -> Result<Self, Refusal> {
        self.after(attribute::decode(bytes))
    }

    fn after(
        &self,
        request: impl Iterator<Item = Result<(u16, Option<u64>), Malformed>>,
    ) -> Result<Self, Refusal> {
        let find = |attr| self.kind.option(attr).ok_or(Refusal::Unknown(attr));
        let mut next = self.clone();
        let mut named = 0;
        for item in request {
            let (opt, value) = match item {
                Ok((attr, value)) => (find(attr)?, value),
                Err(Malformed::Length(attr)) => return Err(Refusal::Length(find(attr)?)),
                Err(Malformed::Truncated) => return Err(Refusal::Truncated),
            };
            if named & bit(opt.attr) != 0 {
                return Err(Refusal::Repeated(opt));
            }
            if value.is_some_and(|value| !opt.allows(value)) {
                return Err(Refusal::Range(opt));
            }
            named |= bit(opt.attr);
            next.store(opt, value)?;
        }
        // `raw` and `overhead` are two ways to count, so either alone undoes the other.
        let framing = named & (bit(RAW.attr) | bit(OVERHEAD.attr));
        if framing == bit(OVERHEAD.attr) {
            next.store(&RAW, None)?;
        } else if framing == bit(RAW.attr) && next.given(&RAW) == Some(1) {
            next.store(&OVERHEAD, None)?;
        }
        if let Some(check) = self.kind.check {
            check(&next).map_err(Refusal::Conflict)?;
        }
        Ok(next)
    }

    fn store(&mut self, opt: &Opt, value: Option<u64>) -> Result<(), Refusal> {
        let stored = self.values.get_mut(slot(opt.attr));
        *stored.ok_or(Refusal::Unknown(opt.attr))? = value.unwrap_or(0);
        self.given &= !bit(opt.attr);
        self.given |= value.map_or(0, |_| bit(opt.attr));
        Ok(())
    }

    /// The option's value, if it was given.
    pub fn given(&self, opt: &Opt) -> Option<u64> {
        let value = self.values.get(slot(opt.attr)).copied();
        value.filter(|_| self.given & bit(opt.attr) != 0)
    }

    /// The option's value, given or by default; `None` is `auto`.
    pub fn get(&self, opt: &Opt) -> Option<u64> {
        let opt = self.kind.option(opt.attr)?;
        self.given(opt).or_else(|| {
            if (opt.attr == QREF.attr && self.given(&TARGET).is_some())
                || (opt.attr == RAW.attr && self.given(&OVERHEAD).is_some())
            {
                Some(0)
            } else if self.is_paper() {
                opt.paper
            } else {
                opt.tuned
            }
        })
    }

    /// Whether the profile is `paper`.
    pub fn is_paper(&self) -> bool {
        self.given(&PROFILE) == Some(1)
    }

    /// The value of an option that has a default.
    pub fn count(&self, opt: &Opt) -> u64 {
        self.get(opt).unwrap_or(0)
    }

    /// Whether a flag is on, or a choice of two is the second.
    pub fn flag(&self, opt: &Opt) -> bool {
        self.count(opt) != 0
    }

    /// The value of a decimal that has a default.
    pub fn ratio(&self, opt: &Opt) -> Ratio {
        Ratio::from_decimal(self.count(opt))
    }

    /// The value of a time that has a default.
    pub fn time(&self, opt: &Opt) -> Nanos {
        Nanos::micros(self.count(opt))
    }

    /// The attributes of a dump: every option, then [`attribute::GIVEN`].
    pub fn dump(&self) -> impl Iterator<Item = (u16, Option<u64>)> + '_ {
        let options = self.kind.options().map(|opt| (opt.attr, self.get(opt)));
        options.chain([(attribute::GIVEN, Some(self.given))])
    }

    /// Whether a law's state means the same under both: the profile and its own options agree.
    pub(crate) fn same_law(&self, other: &Self) -> bool {
        let mut own = self
            .kind
            .options()
            .filter(|o| o.attr >= Kind::FIRST_OWN_ATTR);
        self.is_paper() == other.is_paper() && own.all(|opt| self.get(opt) == other.get(opt))
    }
}
