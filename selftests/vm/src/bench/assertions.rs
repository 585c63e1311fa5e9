// SPDX-License-Identifier: GPL-2.0

//! Checks that say what they measured.

use anyhow::{ensure, Result};
use std::{fmt::Debug, ops::RangeBounds};

/// Prints a measurement, and fails unless it is in `range`.
pub fn expect(what: &str, value: f64, range: impl RangeBounds<f64> + Debug) -> Result<()> {
    println!("{what}: {value:.4}");
    ensure!(
        range.contains(&value),
        "{what} is {value:.4}, outside {range:?}"
    );
    Ok(())
}

/// Fails unless `value` is within 1 % of `wanted`.
pub fn expect_close(what: &str, value: f64, wanted: f64) -> Result<()> {
    expect(
        &format!("{what}, over {wanted:.1}"),
        value / wanted,
        0.99..=1.01,
    )
}

/// The message with which `result` failed, which it must have.
pub fn refusal<T>(what: &str, result: Result<T>) -> Result<String> {
    match result {
        Ok(_) => anyhow::bail!("{what} was accepted"),
        Err(error) => Ok(format!("{error:#}")),
    }
}
