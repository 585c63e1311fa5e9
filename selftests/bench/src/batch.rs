// SPDX-License-Identifier: GPL-2.0

//! One `ip` or `tc` process for many commands: under emulation a process costs far more than a line.

use crate::namespace::Namespace;
use anyhow::{anyhow, Context, Result};
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStderr, Command, Stdio};

/// Not a command of either program. Its error message shows that the commands before it are done.
const SENTINEL: &str = "end-of-commands";
/// Follows a command's error message, with the number of its line.
const FAILED: &str = "Command failed -:";
/// The errors of this many commands fit in a pipe, so the program never blocks on writing them
/// while we block on writing to it.
const MAX_PENDING: usize = 128;

/// An `ip` or `tc` in batch mode. It starts when first needed, and again after an error ends it.
pub struct Batch {
    namespace: Namespace,
    program: String,
    process: Option<Process>,
    /// Commands whose outcome has not been read.
    pending: Vec<String>,
    /// The warnings, or the first error, since the last [`Batch::wait`].
    outcome: Result<String>,
}

struct Process {
    child: Child,
    errors: BufReader<ChildStderr>,
    /// The lines that it had been given before the pending ones.
    lines_done: usize,
}

impl Batch {
    /// Prepares to run `program` in `namespace`.
    pub fn new(namespace: &Namespace, program: &str) -> Result<Self> {
        Ok(Self {
            namespace: namespace.try_clone()?,
            program: program.into(),
            process: None,
            pending: Vec::new(),
            outcome: Ok(String::new()),
        })
    }

    /// Starts the program now, so that its start-up does not delay the first command.
    pub fn start(namespace: &Namespace, program: &str) -> Result<Self> {
        let mut batch = Self::new(namespace, program)?;
        batch.process()?;
        Ok(batch)
    }

    /// Runs one command and returns its warnings. If it fails, the error holds its message.
    pub fn run(&mut self, line: &str) -> Result<String> {
        self.send(line);
        self.wait()
    }

    /// Sends a command without waiting for it. [`Batch::wait`] reports any failure.
    pub fn send(&mut self, line: &str) {
        if self.pending.len() >= MAX_PENDING {
            self.collect();
        }
        if self.outcome.is_err() {
            return;
        }
        match self.process() {
            Ok(process) => {
                process.write(line);
                self.pending.push(line.into());
            }
            Err(error) => self.outcome = Err(error),
        }
    }

    /// Waits for the commands sent, and returns their warnings or the first failure.
    pub fn wait(&mut self) -> Result<String> {
        self.collect();
        std::mem::replace(&mut self.outcome, Ok(String::new()))
    }

    /// Waits for the commands sent, and ends the program.
    pub fn finish(mut self) -> Result<()> {
        self.wait().map(drop)
    }

    fn process(&mut self) -> Result<&mut Process> {
        let process = match self.process.take() {
            Some(process) => process,
            None => Process::spawn(&self.namespace, &self.program)?,
        };
        Ok(self.process.insert(process))
    }

    /// Adds the outcome of the pending commands to `self.outcome`.
    fn collect(&mut self) {
        let pending = std::mem::take(&mut self.pending);
        let Some(process) = self.process.as_mut().filter(|_| !pending.is_empty()) else {
            return;
        };
        process.write(SENTINEL);
        let (mut message, mut failed) = (String::new(), None);
        let mut lines = (&mut process.errors).lines().map_while(Result::ok);
        let exited = loop {
            let Some(text) = lines.next() else { break true };
            if text.contains(SENTINEL) {
                break lines.next().is_none();
            }
            match text.strip_prefix(FAILED) {
                _ if failed.is_some() => {}
                Some(number) => {
                    let index = number.trim().parse::<usize>().ok();
                    failed = Some(index.and_then(|n| n.checked_sub(process.lines_done + 1)));
                }
                None => message += &text,
            }
        };
        process.lines_done += pending.len() + 1;
        if exited {
            // Some errors end the program without saying on which line.
            self.process = None;
            failed.get_or_insert((pending.len() == 1).then_some(0));
        }
        match (failed, &mut self.outcome) {
            (Some(index), _) => {
                let line = index.and_then(|index| pending.get(index));
                let line = line.map_or("-batch", String::as_str);
                self.outcome = Err(anyhow!("`{} {line}` failed: {message}", self.program));
            }
            (None, Ok(warnings)) => *warnings += &message,
            (None, Err(_)) => {}
        }
    }
}

impl Process {
    fn spawn(namespace: &Namespace, program: &str) -> Result<Self> {
        let mut command = Command::new(program);
        command.args(["-force", "-batch", "-"]);
        command.stdin(Stdio::piped()).stdout(Stdio::null());
        let mut child = namespace.spawn(command.stderr(Stdio::piped()))?;
        let errors = child.stderr.take().context("no error stream")?;
        Ok(Self {
            child,
            errors: BufReader::new(errors),
            lines_done: 0,
        })
    }

    fn write(&mut self, line: &str) {
        if let Some(input) = &mut self.child.stdin {
            // The pipe breaks only if the program has exited, which reading its errors shows.
            let _ = input.write_all(format!("{line}\n").as_bytes());
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // `wait` closes its input, at which it exits.
        let _ = self.child.wait();
    }
}

impl Namespace {
    /// Runs `lines` in one `ip` or `tc`.
    pub fn batch(&self, program: &str, lines: &[String]) -> Result<()> {
        let mut batch = Batch::new(self, program)?;
        lines.iter().for_each(|line| batch.send(line));
        batch.finish()
    }

    /// The same for the lines of a text, which may be indented.
    pub fn batch_text(&self, program: &str, text: &str) -> Result<()> {
        let lines = text.lines().map(|line| line.trim().to_owned());
        self.batch(program, &Vec::from_iter(lines))
    }
}
