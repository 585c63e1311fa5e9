// SPDX-License-Identifier: GPL-2.0

//! Output files.

use anyhow::{Context, Result};
use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// Writes a file as [`replace`] does, making its directory if need be.
pub fn write(path: &Path, text: &str) -> Result<()> {
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .with_context(|| format!("cannot write {}", path.display()))?;
    replace(path, text)
}

/// Writes a file so that a reader sees the old text or the new one.
pub fn replace(path: &Path, text: &str) -> Result<()> {
    match path.symlink_metadata() {
        // Renaming would put a file in the place of /dev/stdout, or of a link.
        Ok(found) if !found.is_file() => fs::write(path, text),
        _ => rename_over(path, text),
    }
    .with_context(|| format!("cannot write {}", path.display()))
}

fn rename_over(path: &Path, text: &str) -> io::Result<()> {
    let mut partial = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(path.parent().unwrap_or(path))?;
    partial.write_all(text.as_bytes())?;
    partial.persist(path)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_write_makes_the_directory_and_a_link_stays_one() -> Result<()> {
        let scratch = tempfile::tempdir()?;
        let directory = scratch.path().join("new");
        let (file, link) = (directory.join("file"), directory.join("link"));
        assert!(replace(&file, "first").is_err());
        write(&file, "first")?;
        std::os::unix::fs::symlink(&file, &link)?;
        replace(&link, "second")?;
        assert_eq!(fs::read_to_string(&file)?, "second");
        assert_eq!(fs::read_dir(&directory)?.count(), 2);
        Ok(())
    }
}
