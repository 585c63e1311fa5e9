// SPDX-License-Identifier: GPL-2.0

//! Errors and warnings for the user.

use std::io::{self, Write};

/// A usage error, found before anything is changed. The exit status is then 2.
#[derive(Debug)]
pub struct UsageError(pub String);

impl std::fmt::Display for UsageError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UsageError {}

/// Writes a line to standard error. Unlike `eprintln!`, it survives a closed pipe.
pub fn log(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

/// Writes a line to standard output. A closed pipe must not stop the work halfway.
pub fn say(message: impl std::fmt::Display) {
    let _ = writeln!(io::stdout(), "{message}");
}
