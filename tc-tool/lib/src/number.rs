// SPDX-License-Identifier: GPL-2.0

//! Numbers as they are typed, held exactly: a float would make 0.29 s into 289999 µs.

/// Further digits are dropped. With these, no unit's scale overflows a `u128`.
const MAX_DIGITS: u128 = 10u128.pow(24);

/// `digits × 10^exponent`.
#[derive(Clone, Copy)]
pub(crate) struct Number {
    digits: u128,
    exponent: i32,
}

impl Number {
    /// Reads the unsigned number that starts `text`, and returns what follows it too.
    pub(crate) fn read(text: &str) -> Option<(Self, &str)> {
        let text = text.strip_prefix('+').unwrap_or(text);
        if let Some(hex) = text.strip_prefix("0x") {
            let (digits, rest) = leading(hex, 16);
            let digits = u128::from_str_radix(digits, 16).ok()?.min(MAX_DIGITS);
            let exponent = 0;
            return Some((Self { digits, exponent }, rest));
        }
        let (whole, rest) = leading(text, 10);
        let (fraction, rest) = rest
            .strip_prefix('.')
            .map_or(("", rest), |r| leading(r, 10));
        if whole.is_empty() && fraction.is_empty() {
            return None;
        }
        let (exponent, rest) = power(rest).unwrap_or((0, rest));
        let mut number = Self {
            digits: 0,
            exponent: exponent.saturating_sub(fraction.len().try_into().ok()?),
        };
        for digit in whole.bytes().chain(fraction.bytes()) {
            if number.digits < MAX_DIGITS / 10 {
                number.digits = number.digits * 10 + u128::from(digit - b'0');
            } else {
                number.exponent = number.exponent.saturating_add(1);
            }
        }
        Some((number, rest))
    }

    pub(crate) fn is_zero(self) -> bool {
        self.digits == 0
    }

    /// The whole part of `self × scale`, or `u128::MAX` if that is more.
    pub(crate) fn times(self, scale: u64) -> u128 {
        let scaled = self.digits.saturating_mul(scale.into());
        let power = 10u128.saturating_pow(self.exponent.unsigned_abs());
        if self.exponent < 0 {
            scaled / power
        } else {
            scaled.saturating_mul(power)
        }
    }

    /// The float nearest to `self × scale × 10^exponent`. Going through text rounds only once, so
    /// `290ms` and `0.29` are the same float.
    pub(crate) fn to_f64(self, scale: u64, exponent: i32) -> Option<f64> {
        let digits = self.digits.checked_mul(scale.into())?;
        let exponent = self.exponent.saturating_add(exponent);
        format!("{digits}e{exponent}").parse().ok()
    }
}

fn leading(text: &str, radix: u32) -> (&str, &str) {
    let end = text.find(|c: char| !c.is_digit(radix));
    text.split_at(end.unwrap_or(text.len()))
}

/// Reads `e-3`.
fn power(text: &str) -> Option<(i32, &str)> {
    let signed = text.strip_prefix('e')?;
    let (digits, rest) = leading(signed.strip_prefix(['-', '+']).unwrap_or(signed), 10);
    let size = digits.parse().unwrap_or(i32::MAX);
    let exponent = if signed.starts_with('-') { -size } else { size };
    (!digits.is_empty()).then_some((exponent, rest))
}

/// `value / 10^places`, in full and without trailing zeros.
pub(crate) fn shifted(value: u64, places: u32) -> String {
    let (one, width) = (10u64.pow(places), places as usize);
    let text = format!("{}.{:0width$}", value / one, value % one);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}
