// SPDX-License-Identifier: GPL-2.0

//! How an option is declared. The kernel's validation and dump, the grammar, the help text, JSON
//! and the man pages all come from that one declaration.

use crate::fixed::DECIMAL_ONE;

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
}

/// The stored form of `digits × 10^-places`: `decimal(95, 4)` is 0.0095.
pub const fn decimal(digits: u64, places: u32) -> u64 {
    digits.saturating_mul(10u64.saturating_pow(12u32.saturating_sub(places)))
}

/// One option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Opt {
    /// Its netlink attribute: below 32 if every kind has it, from 32 to 55 for a kind's own.
    pub attr: u16,
    /// Its name. With `_` for `-`, this is its JSON key.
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
}

impl Opt {
    /// An option whose default is `auto`. Words and flags need no [`Self::range`]; a decimal's is
    /// 0 to 1 until one is set.
    pub const fn new(attr: u16, word: &'static str, unit: Unit, help: &'static str) -> Self {
        let max = match unit {
            Unit::Words(words) | Unit::Choice(words) => words.len().saturating_sub(1) as u64,
            Unit::Decimal => DECIMAL_ONE,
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
            help,
        }
    }

    /// An option that is turned on by `word` and off by `off`.
    pub const fn flag(
        attr: u16,
        word: &'static str,
        off: &'static str,
        help: &'static str,
    ) -> Self {
        let off = Some(off);
        Self::new(attr, word, Unit::Flag { on: word, off }, help)
    }

    /// Sets the least and greatest values.
    pub const fn range(self, min: u64, max: u64) -> Self {
        Self { min, max, ..self }
    }

    /// Sets the default of both profiles.
    pub const fn default(self, value: u64) -> Self {
        self.tuned(value).paper(value)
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
