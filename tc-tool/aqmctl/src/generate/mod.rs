// SPDX-License-Identifier: GPL-2.0

//! `aqmctl generate`: all that is written from the tables and from the command line's declaration.

mod header;
mod manual;
mod prose;
mod reference;

use crate::{kinds, place};
use anyhow::{Context, Result};
use aqm_core::uapi::kind::Kind;
use clap::builder::PossibleValuesParser;
use clap::Command;
use clap_complete::Shell;
use std::collections::BTreeSet;
use std::fs;
use std::io::{stdout, Write};
use std::path::{Path, PathBuf};

#[derive(clap::Subcommand)]
pub enum Generate {
    /// Write the man pages and the completions for bash, zsh and fish under DIRECTORY, such as
    /// /usr/share
    Share { directory: PathBuf },
    /// Print docs/options.md
    Options,
    /// Print rust_aqm.h, the netlink interface for programs in C
    Header,
}

impl Generate {
    pub fn run(&self, command: Command) -> Result<()> {
        match self {
            Self::Share { directory } => share(directory, command),
            Self::Header => Ok(stdout().write_all(header::text().as_bytes())?),
            Self::Options => Ok(stdout().write_all(reference::page().as_bytes())?),
        }
    }
}

fn share(directory: &Path, command: Command) -> Result<()> {
    let write = |name: &str, bytes: &[u8]| {
        let path = directory.join(name);
        fs::create_dir_all(path.parent().unwrap_or(directory))
            .and_then(|()| fs::write(&path, bytes))
            .with_context(|| format!("cannot write {}", path.display()))
    };
    write(
        "man/man8/aqmctl.8",
        manual::aqmctl(command.clone()).as_bytes(),
    )?;
    for kind in kinds::all() {
        let name = format!("man/man8/tc-{}.8", kind.name);
        write(&name, manual::kind(kind).as_bytes())?;
        for suffix in [Kind::MULTIQUEUE_SUFFIX, Kind::TREE_SUFFIX] {
            let root = format!("man/man8/tc-{}{suffix}.8", kind.name);
            write(&root, format!(".so man8/tc-{}.8\n", kind.name).as_bytes())?;
        }
    }
    for (shell, name) in [
        (Shell::Bash, "bash-completion/completions/aqmctl"),
        (Shell::Zsh, "zsh/vendor-completions/_aqmctl"),
        (Shell::Fish, "fish/vendor_completions.d/aqmctl.fish"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(
            shell,
            &mut with_words(command.clone()),
            "aqmctl",
            &mut script,
        );
        write(name, &script)?;
    }
    Ok(())
}

/// The command line, with the keywords that its free arguments usually are.
fn with_words(mut command: Command) -> Command {
    let options = kinds::all().flat_map(|kind| aqm_tc::words(kind).chain([kind.name]));
    let every_word: BTreeSet<_> = options.chain(place::WORDS).collect();
    for (names, words) in [
        (&["add", "replace", "change"][..], every_word),
        (
            &["del", "show", "watch", "top", "record", "metrics"],
            place::WORDS.into(),
        ),
    ] {
        for name in names {
            let parser = PossibleValuesParser::new(&words);
            command =
                command.mut_subcommand(name, |c| c.mut_arg("words", |a| a.value_parser(parser)));
        }
    }
    command
}
