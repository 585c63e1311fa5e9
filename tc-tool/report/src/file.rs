// SPDX-License-Identifier: GPL-2.0

//! Output files. A reader sees the old text or the whole new one, however the writer ends.

use anyhow::{Context, Result};
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{fchown, MetadataExt, PermissionsExt};
use std::path::Path;

#[derive(Clone, Copy, PartialEq)]
enum Manner {
    Write,
    Replace,
    Private,
    Create,
}

/// As [`replace`], for a result that can be made again: it makes the directory if need be, and does
/// not wait for the disk.
pub fn write(path: &Path, text: &str) -> Result<()> {
    save(path, text, Manner::Write)
}

/// Writes a file. One that is there keeps its owner and its permissions, and a link stays a link.
pub fn replace(path: &Path, text: &str) -> Result<()> {
    save(path, text, Manner::Replace)
}

/// As [`replace`], but only the owner of its directory can read the file.
pub fn replace_private(path: &Path, text: &str) -> Result<()> {
    save(path, text, Manner::Private)
}

/// Writes a new file. If one is there, the error's cause is [`ErrorKind::AlreadyExists`].
pub fn create(path: &Path, text: &str) -> Result<()> {
    save(path, text, Manner::Create)
}

fn save(path: &Path, text: &str, manner: Manner) -> Result<()> {
    // The standard streams are links, and may lead to a file that the shell has opened.
    let is_stream = || path.is_symlink() && (path.starts_with("/dev") || path.starts_with("/proc"));
    match path.metadata() {
        Ok(old) if !old.is_file() || is_stream() => (File::options().append(true).open(path))
            .and_then(|mut stream| stream.write_all(text.as_bytes())),
        Ok(old) => (path.canonicalize()).and_then(|it| rename_over(&it, Some(old), text, manner)),
        Err(error) if error.kind() == ErrorKind::NotFound => rename_over(path, None, text, manner),
        Err(error) => Err(error),
    }
    .with_context(|| format!("cannot write {}", path.display()))
}

fn rename_over(path: &Path, old: Option<Metadata>, text: &str, manner: Manner) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let directory = path.parent().unwrap_or(&path);
    if manner == Manner::Write {
        fs::create_dir_all(directory)?;
    }
    let is_usual = manner != Manner::Private && old.is_none();
    let mut partial = tempfile::Builder::new()
        .permissions(Permissions::from_mode(if is_usual { 0o666 } else { 0o600 }))
        .tempfile_in(directory)?;
    let file = partial.as_file_mut();
    // Only root can give a file away. Anyone else keeps it.
    if manner == Manner::Private {
        let _ = fchown(&file, Some(directory.metadata()?.uid()), None);
    } else if let Some(old) = old {
        let _ = fchown(&file, Some(old.uid()), Some(old.gid()));
        file.set_permissions(old.permissions())?;
    }
    file.write_all(text.as_bytes())?;
    if manner != Manner::Write {
        file.sync_all()?;
    }
    match manner {
        Manner::Create => partial.persist_noclobber(path)?,
        _ => partial.persist(path)?,
    };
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
        let reader = File::open(&link)?;
        replace(&link, "second")?;
        assert_eq!(fs::read_to_string(&file)?, "second");
        assert_eq!(io::read_to_string(reader)?, "first");
        assert_eq!(fs::read_dir(&directory)?.count(), 2);
        Ok(())
    }

    #[test]
    fn create_leaves_a_file_that_is_there() -> Result<()> {
        let directory = tempfile::tempdir()?;
        let file = directory.path().join("file");
        create(&file, "first")?;
        let cause = create(&file, "second")
            .unwrap_err()
            .downcast::<io::Error>()?;
        assert_eq!(cause.kind(), ErrorKind::AlreadyExists);
        assert_eq!(fs::read_to_string(&file)?, "first");
        assert_eq!(fs::read_dir(&directory)?.count(), 1);
        Ok(())
    }

    #[test]
    fn a_file_keeps_its_permissions_unless_it_becomes_private() -> Result<()> {
        let directory = tempfile::tempdir()?;
        let file = directory.path().join("file");
        create(&file, "first")?;
        fs::set_permissions(&file, Permissions::from_mode(0o604))?;
        replace(&file, "second")?;
        assert_eq!(file.metadata()?.mode() & 0o777, 0o604);
        replace_private(&file, "third")?;
        assert_eq!(file.metadata()?.mode() & 0o777, 0o600);
        Ok(())
    }
}
