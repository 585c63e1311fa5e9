// SPDX-License-Identifier: GPL-2.0

//! `aqmctl import`: our configuration from those of sqm-scripts.

mod arithmetic;
mod queue;
mod scripts;
mod shell;
#[cfg(test)]
mod tests;
mod uci;

use super::config;
use crate::diagnostic::{log, UsageError};
use crate::shaping::Way;
use anyhow::{Context, Result};
use queue::Queue;
use scripts::{Script, Shaping};
use shell::Shell;
use std::collections::BTreeMap;
use std::io::{self, stdout, ErrorKind, Write};
use std::path::{Path, PathBuf};

const SHELL_SUFFIX: &str = ".iface.conf";

#[derive(clap::Args)]
pub struct Import {
    /// Write this new file, whole or not at all, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Replace that file if it exists
    #[arg(long, requires = "output")]
    force: bool,
    /// Each /etc/sqm/INTERFACE.iface.conf, or OpenWrt's /etc/config/sqm
    #[arg(value_name = "FILE", required = true, value_hint = clap::ValueHint::FilePath)]
    files: Vec<PathBuf>,
}

impl Import {
    pub fn run(&self) -> Result<()> {
        let (configuration, notes) = translate(&self.files)?;
        for note in notes {
            log(format_args!("Warning: {note}"));
        }
        let Some(path) = &self.output else {
            return Ok(stdout().write_all(configuration.as_bytes())?);
        };
        if self.force {
            return aqm_report::replace(path, &configuration);
        }
        aqm_report::create(path, &configuration).map_err(|error| {
            if error.downcast_ref().map(io::Error::kind) != Some(ErrorKind::AlreadyExists) {
                return error;
            }
            UsageError(format!(
                "{} exists. Give --force to replace it.",
                path.display()
            ))
            .into()
        })
    }
}

fn load(path: &Path) -> Result<String> {
    crate::text::read(path, config::MAX_FILE_BYTES)
}

fn queues(path: &Path, notes: &mut Vec<String>) -> Result<Vec<Queue>> {
    let (text, shown) = (load(path)?, || path.display().to_string());
    let queues = if uci::is_uci(&text) {
        uci::read(&text).with_context(shown)?
    } else {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let interface = name.strip_suffix(SHELL_SUFFIX);
        let mut shell = Shell::new(interface.unwrap_or(""));
        // sqm-scripts reads this file first, so an interface's own may even be empty.
        let defaults = path.with_file_name("default.conf");
        if interface.is_some() && defaults.try_exists()? {
            shell.source(&defaults)?;
        }
        shell.read(path, &text)?;
        notes.append(&mut shell.notes);
        Vec::from_iter(shell.finish())
    };
    if queues.is_empty() {
        let message =
            "it has none of sqm-scripts' settings, such as \"UPLINK=19000\" or \"config queue\".";
        return Err(UsageError(message.into())).with_context(shown);
    }
    Ok(queues)
}

/// The configuration, and what could not be carried over.
fn translate(files: &[PathBuf]) -> Result<(String, Vec<String>)> {
    let (mut sections, mut notes, mut first_fault) = (Vec::new(), Vec::new(), None);
    for path in files {
        for queue in queues(path, &mut notes)? {
            let is_enabled = queue.get("ENABLED") == Some("1");
            match Section::new(&queue, is_enabled).with_context(|| path.display().to_string()) {
                Ok(section) => sections.push(section),
                Err(error) if is_enabled => return Err(error),
                Err(error) => {
                    notes.push(format!("a disabled queue is left out: {error:#}"));
                    first_fault.get_or_insert(error);
                }
            }
        }
    }
    if let Some(error) = first_fault.filter(|_| sections.is_empty()) {
        return Err(error);
    }
    let mut configuration = "version = 2\n".to_owned();
    for section in choose(sections) {
        configuration += &section.text();
        let name = section.name.escape_debug();
        notes.extend(section.notes.iter().map(|note| format!("{name}: {note}")));
    }
    config::read(configuration.as_bytes())
        .map_err(|error| UsageError(format!("this cannot be used:\n{configuration}\n{error}")))?;
    Ok((configuration, notes))
}

/// Leaves one section in force for each interface. Another may add the direction that it lacks.
fn choose(sections: Vec<Section>) -> Vec<Section> {
    // If sqm-scripts shapes nothing, it has probably been switched off to make way for us.
    let are_all_disabled = sections.iter().all(|section| !section.is_enabled);
    let (mut chosen, mut places) = (Vec::<Section>::new(), BTreeMap::new());
    for mut section in sections {
        if are_all_disabled {
            section.is_enabled = true;
            (section.notes).push("it is disabled in sqm-scripts, and will be shaped here.".into());
        }
        if !section.is_enabled {
            section.notes = vec!["a queue that is disabled is commented out.".into()];
        } else if let Some(first) = places.get(&section.name).map(|&it: &usize| &mut chosen[it]) {
            if first.merge(&section) {
                continue;
            }
            section.is_enabled = false;
            section.notes = vec!["a second queue for the same direction is commented out.".into()];
        } else {
            places.insert(section.name.clone(), chosen.len());
        }
        chosen.push(section);
    }
    for section in &mut chosen {
        if section.is_enabled && section.ways.iter().all(Option::is_none) {
            (section.notes).push("neither direction has a rate, so nothing is shaped.".into());
        }
        section.notes.sort();
        section.notes.dedup();
    }
    chosen
}

/// An `[[interface]]`.
struct Section {
    name: String,
    is_enabled: bool,
    /// By [`Way`].
    ways: [Option<Shaping>; 2],
    multiqueue: bool,
    notes: Vec<String>,
}

impl Section {
    fn new(queue: &Queue, is_enabled: bool) -> Result<Self, UsageError> {
        let name = queue.get("IFACE").ok_or(UsageError(format!(
            "it names no interface. sqm-scripts takes that from \"option interface\", or from a file name such as eth0{SHELL_SUFFIX}."
        )))?;
        let mut script = Script::new(queue);
        let [upload, download] = Way::BOTH.map(|way| {
            (script.shaping(way)).map_err(|error| UsageError(format!("{name:?}: {error}")))
        });
        let (ways, multiqueue) = ([upload?, download?], script.is_multiqueue());
        let mut notes = script.notes;
        notes.extend((queue.unread()).map(|key| format!("{key:?} is not carried over.")));
        Ok(Self {
            name: name.to_owned(),
            is_enabled,
            ways,
            multiqueue,
            notes,
        })
    }

    /// Takes over the other's directions, unless it has one of them already.
    fn merge(&mut self, other: &Self) -> bool {
        let mut pairs = self.ways.iter().zip(&other.ways);
        if pairs.any(|(own, other)| own.is_some() && other.is_some()) {
            return false;
        }
        for (own, other) in self.ways.iter_mut().zip(&other.ways) {
            *own = own.take().or(other.clone());
        }
        self.multiqueue |= other.multiqueue;
        self.notes.extend_from_slice(&other.notes);
        true
    }

    fn text(&self) -> String {
        // JSON's strings are TOML's too.
        let line = |key: &str, value: &str| {
            (!value.is_empty()).then(|| format!("{key} = {}", serde_json::json!(value)))
        };
        let ways = || Way::BOTH.into_iter().zip(&self.ways);
        let mut lines = vec!["[[interface]]".to_owned()];
        lines.extend(line("name", &self.name));
        for (way, shaping) in ways() {
            lines.extend(line(
                way.name(),
                shaping.as_ref().map_or("0", |it| &it.rate),
            ));
        }
        let links = Vec::from_iter(self.ways.iter().flatten().map(|it| it.link.as_str()));
        let shared = links.first().filter(|&first| links.last() == Some(first));
        lines.extend(shared.and_then(|link| line("link", link)));
        lines.extend(self.multiqueue.then(|| "multiqueue = true".into()));
        for (way, shaping) in ways() {
            let Some(it) = shaping else { continue };
            let words = format!("{} {}", shared.map_or(&*it.link, |_| ""), it.options);
            lines.extend(line(&format!("{}-options", way.name()), words.trim()));
        }
        let comment = if self.is_enabled { "" } else { "# " };
        let notes = self.notes.iter().map(|note| format!("# {note}\n"));
        let lines = lines.iter().map(|line| format!("{comment}{line}\n"));
        "\n".to_owned() + &String::from_iter(notes.chain(lines))
    }
}
