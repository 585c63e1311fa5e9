// SPDX-License-Identifier: GPL-2.0

//! Amounts as people read them.

/// Three digits and a decimal prefix.
fn scaled(mut value: f64, unit: &str) -> String {
    let mut prefixes = ["", "k", "M", "G", "T", "P"].as_slice();
    while value >= 999.5 && prefixes.len() > 1 {
        (value, prefixes) = (value / 1e3, &prefixes[1..]);
    }
    let places = match value {
        _ if prefixes[0].is_empty() => 0,
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{value:.places$} {}{unit}", prefixes[0])
}

pub fn size(bytes: u64) -> String {
    scaled(bytes as f64, "B")
}

pub fn rate(bytes_per_second: f64) -> String {
    scaled(bytes_per_second * 8.0, "bit/s")
}

pub fn delay(micros: f64) -> String {
    format!("{:.*} ms", usize::from(micros < 9950.0), micros / 1e3)
}

pub fn percent(share: f64) -> String {
    let places = usize::from(share > 0.0 && share < 0.0995);
    format!("{:.places$} %", share * 100.0)
}

/// In the largest unit of which there are two.
pub fn duration(seconds: i64) -> String {
    let units = [(86_400, "days"), (3600, "hours"), (60, "minutes")];
    let unit = units.into_iter().find(|(length, _)| seconds >= 2 * length);
    let (length, name) = unit.unwrap_or((1, "seconds"));
    format!("{} {name}", (seconds + length / 2) / length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_have_three_digits_at_most() {
        let sizes = [0, 999, 1000, 99_960, 999_600, 12_345_678_901].map(size);
        assert_eq!(
            sizes,
            ["0 B", "999 B", "1.00 kB", "100 kB", "1.00 MB", "12.3 GB"]
        );
        assert_eq!([rate(2.5e6), delay(4120.0)], ["20.0 Mbit/s", "4.1 ms"]);
        assert_eq!([percent(0.004), duration(90_000)], ["0.4 %", "25 hours"]);
    }
}
