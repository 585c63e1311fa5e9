// SPDX-License-Identifier: GPL-2.0

//! How an option is declared.

use super::prose;
use crate::math::fixed::{Ratio, DECIMAL_ONE};
use crate::math::units::{Nanos, Rate};
use core::marker::PhantomData;

/// What an option's value means. Every value travels as a `u64`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unit {
    /// Bytes a second.
    Rate,
    /// Microseconds.
    Time,
    /// Bytes, which may be typed with a size suffix.
    Size,
    /// Packets.
    Packets,
    /// A whole number.
    Count,
    /// A whole number in two's complement. So are the bounds of its range.
    Signed,
    /// A multiple of 10⁻¹²: see [`decimal`].
    Decimal,
    /// 1 or 0, typed as a bare word and shown in JSON as a boolean.
    Flag {
        /// The word for 1.
        on: &'static str,
        /// The word for 0, if there is one.
        off: Option<&'static str>,
    },
    /// An index into these words, one of which is typed bare.
    Words(&'static [&'static str]),
    /// An index into these words, one of which is typed after the option's own.
    Choice(&'static [&'static str]),
    /// A bit mask, shown in hexadecimal.
    Mask,
}

/// The stored form of `digits × 10^-places`: `decimal(95, 4)` is 0.0095.
pub const fn decimal(digits: u64, places: u32) -> u64 {
    digits.saturating_mul(10u64.saturating_pow(12u32.saturating_sub(places)))
}

/// A type that an option's value is read as.
pub trait Value {
    /// Converts from the stored form, which is within the option's range.
    fn from_stored(stored: u64) -> Self;
}

impl Value for bool {
    fn from_stored(stored: u64) -> Self {
        stored != 0
    }
}

impl Value for u32 {
    fn from_stored(stored: u64) -> Self {
        Self::try_from(stored).unwrap_or(Self::MAX)
    }
}

impl Value for i32 {
    fn from_stored(stored: u64) -> Self {
        stored as Self
    }
}

impl Value for Rate {
    fn from_stored(stored: u64) -> Self {
        Self(stored)
    }
}

impl Value for Nanos {
    fn from_stored(stored: u64) -> Self {
        Self::micros(stored)
    }
}

impl Value for Ratio {
    fn from_stored(stored: u64) -> Self {
        Self::from_decimal(stored)
    }
}

/// The value type of an option in a table, where only its [`Unit`] tells what it means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Erased {}

/// Lists options of any value types, for a kind's table.
#[macro_export]
macro_rules! options {
    ($($option:expr),* $(,)?) => {
        &[$($option.erase()),*]
    };
}

/// One option, whose value is read as a `T`. Its range and defaults are in the stored form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Opt<T = Erased> {
    /// Its netlink attribute: see [`super::attribute`] for which numbers are a kind's own.
    pub attr: u16,
    /// Its name. With `_` for `-`, this is its JSON key, unless `json` gives another.
    pub word: &'static str,
    /// Another word for it.
    pub synonym: Option<&'static str>,
    /// A word for the value 0, which is then allowed beside the range.
    pub zero_word: Option<&'static str>,
    /// A bare word for `auto`.
    pub auto_word: Option<&'static str>,
    /// What its value means.
    pub unit: Unit,
    /// The least value.
    pub min: u64,
    /// The greatest value.
    pub max: u64,
    /// Its default in `tuned`. `None` is `auto`: it follows the link or other options.
    pub tuned: Option<u64>,
    /// Its default in `paper`.
    pub paper: Option<u64>,
    /// What it does, in full sentences.
    pub help: &'static str,
    /// Its JSON key and the JSON text of each of its words, where `cake` has others than ours.
    pub json: Option<(&'static str, &'static [&'static str])>,
    value: PhantomData<T>,
}

/// The constructors. The default is `auto`. Words and flags need no [`Self::range`]; a decimal's
/// is 0 to 1 until one is set.
impl Opt {
    /// An option of any unit, without a value type.
    pub const fn new(attr: u16, word: &'static str, unit: Unit, help: &'static str) -> Self {
        let max = match unit {
            Unit::Words(words) | Unit::Choice(words) => words.len().saturating_sub(1) as u64,
            Unit::Decimal => DECIMAL_ONE,
            Unit::Mask => u32::MAX as u64,
            _ => 1,
        };
        Self {
            attr,
            word,
            synonym: None,
            zero_word: None,
            auto_word: None,
            unit,
            min: 0,
            max,
            tuned: None,
            paper: None,
            help: prose(help),
            json: None,
            value: PhantomData,
        }
    }

    /// A rate.
    pub const fn rate(attr: u16, word: &'static str, help: &'static str) -> Opt<Rate> {
        Self::new(attr, word, Unit::Rate, help).cast()
    }

    /// A time.
    pub const fn time(attr: u16, word: &'static str, help: &'static str) -> Opt<Nanos> {
        Self::new(attr, word, Unit::Time, help).cast()
    }

    /// A number of bytes.
    pub const fn size(attr: u16, word: &'static str, help: &'static str) -> Opt<u32> {
        Self::new(attr, word, Unit::Size, help).cast()
    }

    /// A number of packets.
    pub const fn packets(attr: u16, word: &'static str, help: &'static str) -> Opt<u32> {
        Self::new(attr, word, Unit::Packets, help).cast()
    }

    /// A whole number.
    pub const fn count(attr: u16, word: &'static str, help: &'static str) -> Opt<u32> {
        Self::new(attr, word, Unit::Count, help).cast()
    }

    /// A whole number that may be negative.
    pub const fn signed(attr: u16, word: &'static str, help: &'static str) -> Opt<i32> {
        Self::new(attr, word, Unit::Signed, help).cast()
    }

    /// A bit mask.
    pub const fn mask(attr: u16, word: &'static str, help: &'static str) -> Opt<u32> {
        Self::new(attr, word, Unit::Mask, help).cast()
    }

    /// A number with a fraction.
    pub const fn decimal(attr: u16, word: &'static str, help: &'static str) -> Opt<Ratio> {
        Self::new(attr, word, Unit::Decimal, help).cast()
    }

    /// A flag that is turned on by `word` and off by `off`.
    pub const fn boolean(
        attr: u16,
        word: &'static str,
        off: &'static str,
        help: &'static str,
    ) -> Opt<bool> {
        let off = Some(off);
        Self::new(attr, word, Unit::Flag { on: word, off }, help).cast()
    }

    /// One of `words`, typed bare. `T` is made from its index.
    pub const fn words<T>(
        attr: u16,
        word: &'static str,
        words: &'static [&'static str],
        help: &'static str,
    ) -> Opt<T> {
        Self::new(attr, word, Unit::Words(words), help).cast()
    }

    /// One of `words`, typed after `word`. `T` is made from its index.
    pub const fn choice<T>(
        attr: u16,
        word: &'static str,
        words: &'static [&'static str],
        help: &'static str,
    ) -> Opt<T> {
        Self::new(attr, word, Unit::Choice(words), help).cast()
    }
}

impl<T> Opt<T> {
    /// This option as tables hold it.
    pub const fn erase(&self) -> Opt {
        self.cast()
    }

    pub(super) const fn cast<U>(&self) -> Opt<U> {
        Opt {
            attr: self.attr,
            word: self.word,
            synonym: self.synonym,
            zero_word: self.zero_word,
            auto_word: self.auto_word,
            unit: self.unit,
            min: self.min,
            max: self.max,
            tuned: self.tuned,
            paper: self.paper,
            help: self.help,
            json: self.json,
            value: PhantomData,
        }
    }

    /// Sets [`Self::json`](#structfield.json).
    pub const fn json(mut self, key: &'static str, words: &'static [&'static str]) -> Self {
        self.json = Some((key, words));
        self
    }

    /// Sets the least and greatest values.
    pub const fn range(self, min: u64, max: u64) -> Self {
        Self { min, max, ..self }
    }

    /// Sets the default of both profiles.
    pub const fn default(self, value: u64) -> Self {
        self.tuned(value).paper(value)
    }

    /// Makes `auto` the default of both profiles.
    pub const fn auto(mut self) -> Self {
        (self.tuned, self.paper) = (None, None);
        self
    }

    /// Sets the default in `tuned`.
    pub const fn tuned(mut self, value: u64) -> Self {
        self.tuned = Some(value);
        self
    }

    /// Sets the default in `paper`.
    pub const fn paper(mut self, value: u64) -> Self {
        self.paper = Some(value);
        self
    }

    /// Sets [`Self::synonym`](#structfield.synonym).
    pub const fn synonym(mut self, word: &'static str) -> Self {
        self.synonym = Some(word);
        self
    }

    /// Sets [`Self::zero_word`](#structfield.zero_word).
    pub const fn zero_word(mut self, word: &'static str) -> Self {
        self.zero_word = Some(word);
        self
    }

    /// Sets [`Self::auto_word`](#structfield.auto_word).
    pub const fn auto_word(mut self, word: &'static str) -> Self {
        self.auto_word = Some(word);
        self
    }

    /// Whether `value` is in range.
    pub fn allows(&self, value: u64) -> bool {
        match self.unit {
            Unit::Signed => (self.min as i64..=self.max as i64).contains(&(value as i64)),
            _ => (self.min..=self.max).contains(&value) || (value == 0 && self.zero_word.is_some()),
        }
    }
}
