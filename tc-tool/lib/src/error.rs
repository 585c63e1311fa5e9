// SPDX-License-Identifier: GPL-2.0

//! The parser's error.

use std::fmt;

/// Why options were refused: whole sentences that name the word and say what is allowed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(pub(crate) String);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}
