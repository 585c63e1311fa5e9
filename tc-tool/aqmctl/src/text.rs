// SPDX-License-Identifier: GPL-2.0

//! The text of a file that a user wrote, however it was saved.

use crate::diagnostic::UsageError;
use anyhow::{Context, Result};
use std::fs::File;
use std::io::Read;
use std::path::Path;

/// Reads a file of at most `max_bytes`, which is a whole number of megabytes. Errors name the file.
pub fn read(path: &Path, max_bytes: usize) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(max_bytes as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    decode(&bytes, max_bytes).with_context(|| path.display().to_string())
}

/// Decodes UTF-8, or the UTF-16 that a byte-order mark announces. Lines then end with `\n`.
pub fn decode(bytes: &[u8], max_bytes: usize) -> Result<String, UsageError> {
    if bytes.len() > max_bytes {
        let limit = max_bytes >> 20;
        return Err(UsageError(format!(
            "the file is over {limit} MB, which is refused."
        )));
    }
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Finds the lines of many places in one text.
pub struct Lines(Vec<usize>);

impl Lines {
    pub fn new(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(end, _)| end).collect())
    }

    /// The number of the line that has the byte at `offset`, from 1.
    pub fn at(&self, offset: usize) -> usize {
        1 + self.0.partition_point(|&end| end < offset)
    }
}
