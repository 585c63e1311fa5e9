// SPDX-License-Identifier: GPL-2.0

//! Output files.

use anyhow::{Context, Result};
use std::{fs, path::Path};

/// Writes a file atomically, making its directory if need be.
pub fn write(path: &Path, text: &str) -> Result<()> {
    let partial = path.with_extension(format!("partial-{}", std::process::id()));
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| fs::write(&partial, text))
        .and_then(|()| fs::rename(&partial, path))
        .with_context(|| format!("cannot write {}", path.display()))
}
