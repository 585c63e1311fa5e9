// SPDX-License-Identifier: GPL-2.0

//! Where a recording goes. Nothing that a file holds is lost unless the user asks for that.

use crate::diagnostic::UsageError;
use anyhow::{Context, Result};
use std::fs::File;
use std::io::{self, stdout, BufRead, BufReader, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Longer than any line of a recording.
const MAX_LINE_BYTES: u64 = 1 << 16;

#[derive(clap::Args)]
pub struct Destination {
    /// Write to this file, not to standard output
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Add to the recording that FILE holds
    #[arg(long, requires = "output")]
    append: bool,
    /// Overwrite FILE
    #[arg(long, requires = "output", conflicts_with = "append")]
    force: bool,
}

pub enum Output<'a> {
    Standard,
    File(&'a Path, File),
}

impl Destination {
    /// Opens it, and writes `header` unless it has lines already. `continues` tells from the first
    /// of those whether ours can follow.
    pub fn open(&self, header: &[u8], continues: impl Fn(&[u8]) -> bool) -> Result<Output> {
        let Some(path) = &self.output else {
            stdout().write_all(header)?;
            return Ok(Output::Standard);
        };
        let shown = path.display();
        let failure = || format!("cannot write to {shown}");
        let file = File::options().create(true).append(true).open(path);
        let file = file.with_context(failure)?;
        let length = file.metadata()?.len();
        let start = if length == 0 {
            header
        } else if self.force {
            file.set_len(0).with_context(failure)?;
            header
        } else if self.append {
            let (first, last) = ends(path, length).with_context(failure)?;
            if !continues(&first) {
                return Err(UsageError(format!(
                    "{shown} is no recording with this format and these columns, so nothing is \
                     added to it. Give its --format, or another file."
                ))
                .into());
            }
            // A power cut may have left half a line.
            &b"\n"[usize::from(last == b'\n')..]
        } else {
            return Err(UsageError(format!(
                "{shown} exists. Give --append to add to it, or --force to overwrite it."
            ))
            .into());
        };
        let mut output = Output::File(path, file);
        output.write(start)?;
        Ok(output)
    }
}

/// A file's first line and its last byte.
fn ends(path: &Path, length: u64) -> io::Result<(Vec<u8>, u8)> {
    let (file, mut first, mut last) = (File::open(path)?, Vec::new(), [0]);
    file.read_exact_at(&mut last, length - 1)?;
    BufReader::new(file.take(MAX_LINE_BYTES)).read_until(b'\n', &mut first)?;
    Ok((first, last[0]))
}

impl Output<'_> {
    pub fn write(&mut self, lines: &[u8]) -> Result<()> {
        let Self::File(path, file) = self else {
            return Ok(stdout().write_all(lines)?);
        };
        // A full disk takes part of a line. A device or a pipe cannot be cut back.
        let length = file.metadata()?.len();
        file.write_all(lines)
            .inspect_err(|_| drop(file.set_len(length)))
            .with_context(|| format!("cannot write to {}", path.display()))
    }
}
