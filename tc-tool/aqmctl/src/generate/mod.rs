// SPDX-License-Identifier: GPL-2.0

//! `aqmctl generate`: all that is written from the tables and from the command line's declaration.

mod manual;
mod reference;

use crate::{kinds, place, Cli};
use anyhow::{Context, Result};
use aqm_core::option::Unit;
use clap::builder::PossibleValuesParser;
use clap::CommandFactory;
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
}

impl Generate {
    pub fn run(&self) -> Result<()> {
        match self {
            Self::Share { directory } => share(directory),
            Self::Options => Ok(stdout().write_all(reference::page().as_bytes())?),
        }
    }
}

fn share(directory: &Path) -> Result<()> {
    let write = |name: &str, bytes: &[u8]| {
        let path = directory.join(name);
        fs::create_dir_all(path.parent().unwrap_or(directory))
            .and_then(|()| fs::write(&path, bytes))
            .with_context(|| format!("cannot write {}", path.display()))
    };
    write(
        "man/man8/aqmctl.8",
        manual::aqmctl(Cli::command()).as_bytes(),
    )?;
    for kind in kinds::all() {
        let name = format!("man/man8/tc-{}.8", kind.name);
        write(&name, manual::kind(kind).as_bytes())?;
    }
    for (shell, name) in [
        (Shell::Bash, "bash-completion/completions/aqmctl"),
        (Shell::Zsh, "zsh/vendor-completions/_aqmctl"),
        (Shell::Fish, "fish/vendor_completions.d/aqmctl.fish"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut with_words(), "aqmctl", &mut script);
        write(name, &script)?;
    }
    Ok(())
}

/// The command line, with the words that its free arguments usually are.
fn with_words() -> clap::Command {
    let options = kinds::all().flat_map(|kind| aqm_tc::words(kind).chain([kind.name]));
    let every_word: BTreeSet<_> = options.chain(place::WORDS).collect();
    let mut command = Cli::command();
    for (names, words) in [
        (&["add", "replace", "change"][..], every_word),
        (
            &["del", "show", "watch", "record", "metrics"],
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

/// How a unit's values appear in JSON.
fn json_unit(unit: Unit) -> &'static str {
    match unit {
        Unit::Rate => "bytes/s",
        Unit::Time => "microseconds",
        Unit::Size => "bytes",
        Unit::Packets => "packets",
        Unit::Flag { .. } => "boolean",
        Unit::Words(_) | Unit::Choice(_) => "text",
        _ => "number",
    }
}

/// Whether an option's syntax leaves its range unsaid.
fn has_range(unit: Unit) -> bool {
    !matches!(unit, Unit::Flag { .. } | Unit::Words(_) | Unit::Choice(_))
}

/// What holds for the options of every kind.
const RULES: &str = "No option is mandatory, and their order does not matter. change alters only \
    what it names. An option that was never given follows the profile and the link, and the value \
    auto returns it to that state, as in \"target auto\" or \"ecn auto\". What show prints can be \
    pasted into add.";

/// Each sort of value, with examples and its rules.
const VALUES: [(&str, &str, &str); 5] = [
    (
        "RATE",
        "95mbit 0.5gbit 1e9 10mibit 12mbps 50%",
        "A bare number is bit/s, and bps is bytes a second. k is 1000 and ki is 1024. A percentage \
         is of the device's speed.",
    ),
    ("TIME", "5ms 0.005s 500us 5000", "A bare number is microseconds."),
    ("BYTES", "4mb 64k 1500b 1mbit", "k, m and g are powers of 1024."),
    ("PACKETS", "1000 0x400 1000p", "Unlike in tc-red, this is never a size."),
    ("X", "0.02 1 5e-4", "Exact to 12 decimal places."),
];

const FRAMING: &str = "A link type stands for the framing of a common link, as in tc-cake(8). \
    overhead, mpu, atm, ptm and noatm override it, wherever they stand. raw also returns overhead \
    and the coding to their defaults, unless they are named.";
