// SPDX-License-Identifier: GPL-2.0

//! The shell's variables in `/etc/sqm`. Nothing is run: a value is either worked out as the shell
//! would, or refused.

use super::arithmetic;
use super::queue::{Queue, VARIABLES};
use crate::diagnostic::UsageError;
use anyhow::{Context, Result};
use std::path::Path;

/// A value that doubles on each line must not fill the memory.
const MAX_VALUE_BYTES: usize = 4096;
/// Of `${A:-${B:-...}}`, and of the files that one file sources.
const MAX_NESTING: usize = 16;

/// A line with one of these decides which assignments count, or makes some itself.
const CONTROL: [&str; 17] = [
    "if", "case", "for", "while", "until", "function", "eval", "exec", "exit", "return", "read",
    "let", "unset", "source", ".", "{", "}",
];

pub struct Shell {
    queue: Queue,
    pub notes: Vec<String>,
    sourced: usize,
    has_assigned: bool,
}

pub fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// Takes a variable's name from the start of the text.
fn name<'a>(text: &mut &'a str) -> Option<&'a str> {
    let (name, rest) = text.split_at(text.find(|c| !is_in_name(c)).unwrap_or(text.len()));
    name.starts_with(|c: char| !c.is_ascii_digit()).then(|| {
        *text = rest;
        name
    })
}

fn skip(text: &mut &str, prefix: &str) -> bool {
    (text.strip_prefix(prefix).map(|rest| *text = rest)).is_some()
}

fn skip_blanks(text: &mut &str) {
    while skip(text, " ") || skip(text, "\t") || skip(text, "\\\n") {}
}

/// Takes `NAME=` from the start of the text. systemd, which reads these files too, allows blanks.
fn assigned<'a>(text: &mut &'a str) -> Option<&'a str> {
    let mut rest = *text;
    if ["export ", "export\t", "readonly "]
        .iter()
        .any(|it| skip(&mut rest, it))
    {
        skip_blanks(&mut rest);
    }
    let name = name(&mut rest)?;
    skip_blanks(&mut rest);
    *text = rest.strip_prefix('=')?;
    Some(name)
}

impl Shell {
    pub fn new(interface: &str) -> Self {
        let mut queue = Queue::default();
        queue.set("IFACE", interface);
        Self {
            queue,
            notes: Vec::new(),
            sourced: 0,
            has_assigned: false,
        }
    }

    /// The variables, if the files have set any.
    pub fn finish(mut self) -> Option<Queue> {
        if self.queue.get("ENABLED").is_none() {
            self.queue.set("ENABLED", "1");
        }
        self.has_assigned.then_some(self.queue)
    }

    pub fn source(&mut self, path: &Path) -> Result<()> {
        self.sourced += 1;
        if self.sourced > MAX_NESTING {
            return Err(UsageError(format!("more than {MAX_NESTING} files are sourced.")).into());
        }
        self.read(path, &super::load(path)?)
    }

    pub fn read(&mut self, path: &Path, mut text: &str) -> Result<()> {
        let mut number = 1;
        while !text.is_empty() {
            let (start, place) = (text, || format!("{}: line {number}", path.display()));
            self.statement(&mut text, &place).with_context(place)?;
            number += start[..start.len() - text.len()].matches('\n').count();
        }
        Ok(())
    }

    fn statement(&mut self, text: &mut &str, place: &dyn Fn() -> String) -> Result<()> {
        skip_blanks(text);
        if let Some(name) = assigned(text) {
            let value = self
                .value(text)
                .map_err(|fault| UsageError(format!("{name}: {fault}")))?;
            self.queue.set(name, &value);
            self.has_assigned = true;
        } else if !skip(text, "\n") && !skip(text, ";") {
            let line;
            (line, *text) = text.split_at(text.find('\n').unwrap_or(text.len()));
            self.command(line, place)?;
        }
        Ok(())
    }

    fn command(&mut self, line: &str, place: &dyn Fn() -> String) -> Result<()> {
        let shown = String::from_iter(line.chars().take(80));
        let refusal = || {
            UsageError(format!(
                "{shown:?} may change a setting, and no shell code is run. Import a copy that has \
                 only lines such as UPLINK=19000."
            ))
        };
        let words = shlex::split(line).ok_or_else(refusal)?;
        let is_path = |word: &str| word.starts_with('/') && !word.contains(['$', '`', ';']);
        let are_names = |words: &[&str]| words.iter().all(|it| it.chars().all(is_in_name));
        let is_harmless = |word: &str| {
            let is_setting = |part: &str| VARIABLES.iter().any(|(_, name)| part == *name);
            !word.contains(['=', '(', '<'])
                && !word.split([';', '&', '|']).any(|it| CONTROL.contains(&it))
                && !word.split(':').any(is_setting)
        };
        match Vec::from_iter(words.iter().map(String::as_str))[..] {
            [] => {}
            ["export" | "readonly", ref names @ ..] if are_names(names) => {}
            ["unset", ref names @ ..] if are_names(names) => {
                names.iter().for_each(|name| self.queue.unset(name));
            }
            ["." | "source", path] if is_path(path) => self.source(path.as_ref())?,
            ["[", "-f" | "-r" | "-e", tested, "]", "&&", "." | "source", path]
                if tested == path && is_path(path) =>
            {
                match Path::new(path).try_exists() {
                    Ok(false) => (self.notes).push(format!("{}: {path:?} is not there.", place())),
                    _ => self.source(path.as_ref())?,
                }
            }
            ref words if words.iter().all(|word| is_harmless(word)) => {
                (self.notes).push(format!("{}: {shown:?} is not carried over.", place()));
            }
            _ => return Err(refusal().into()),
        }
        Ok(())
    }

    /// What follows `=`. As for systemd, several words are one value even without quotes.
    fn value(&self, text: &mut &str) -> Result<String, String> {
        let mut value = self.word(text, &[' ', '\t', '\n', ';'], false, 0)?;
        loop {
            skip_blanks(text);
            let ends = text.is_empty() || text.starts_with(['\n', ';', '#']);
            if ends || assigned(&mut { *text }).is_some() {
                return Ok(value);
            }
            value = value + " " + &self.word(text, &[' ', '\t', '\n', ';'], false, 0)?;
            bounded(&value)?;
        }
    }

    /// The text up to one of `ends`, without its quotes and with its variables put in.
    fn word(
        &self,
        text: &mut &str,
        ends: &[char],
        is_quoted: bool,
        depth: usize,
    ) -> Result<String, String> {
        let mut word = String::new();
        while let Some(c) = text.chars().next().filter(|c| !ends.contains(c)) {
            *text = &text[c.len_utf8()..];
            match c {
                '\'' if !is_quoted => {
                    let literal;
                    (literal, *text) = text.split_once('\'').ok_or(OPEN_QUOTE)?;
                    word += literal;
                }
                '"' => {
                    word += &self.word(text, &['"'], true, depth)?;
                    skip(text, "\"").then_some(()).ok_or(OPEN_QUOTE)?;
                }
                '\\' if skip(text, "\n") => {}
                '\\' if !is_quoted || text.starts_with(['$', '`', '"', '\\']) => {
                    let mut chars = text.chars();
                    word.extend(chars.next());
                    *text = chars.as_str();
                }
                '$' if depth < MAX_NESTING => {
                    word += &self.expansion(text, is_quoted, depth + 1)?
                }
                '$' | '`' => return Err(CODE.into()),
                '&' | '|' | '<' | '>' | '(' | ')' if !is_quoted => return Err(CODE.into()),
                _ => word.push(c),
            }
            bounded(&word)?;
        }
        Ok(word)
    }

    /// What follows `$`: `NAME`, `{NAME}`, `{NAME:-DEFAULT}`, `{NAME-DEFAULT}` or `((SUM))`.
    fn expansion(&self, text: &mut &str, is_quoted: bool, depth: usize) -> Result<String, String> {
        if skip(text, "((") {
            let (mut sum, mut open) = ("(".to_owned(), 1);
            while open != 0 {
                sum += &self.word(text, &['(', ')'], true, depth)?;
                let bracket = text.chars().next().ok_or(CODE)?;
                open += if bracket == '(' { 1 } else { -1 };
                *text = &text[1..];
                sum.push(bracket);
                bounded(&sum)?;
            }
            skip(text, ")").then_some(()).ok_or(CODE)?;
            return arithmetic::evaluate(&sum, &self.queue).map(|it| it.to_string());
        }
        let has_braces = skip(text, "{");
        let mut value = self.queue.exact(name(text).ok_or(CODE)?).map(str::to_owned);
        if has_braces {
            let replaces_empty = skip(text, ":-");
            if replaces_empty || skip(text, "-") {
                let default = self.word(text, &['}'], is_quoted, depth)?;
                value = (value.filter(|it| !(replaces_empty && it.is_empty()))).or(Some(default));
            }
            skip(text, "}").then_some(()).ok_or(CODE)?;
        }
        Ok(value.unwrap_or_default())
    }
}

const OPEN_QUOTE: &str = "a quote is not closed.";
const CODE: &str = "its value needs shell code, and none is run. Write the value itself.";

fn bounded(value: &str) -> Result<(), String> {
    match value.len() > MAX_VALUE_BYTES {
        true => Err(format!(
            "its value is over {MAX_VALUE_BYTES} bytes, or a quote is not closed."
        )),
        false => Ok(()),
    }
}
