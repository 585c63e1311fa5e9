// SPDX-License-Identifier: GPL-2.0

//! A `tc` or an `ip` that stays for the next command: under emulation, starting one is dear.

use anyhow::{bail, Context, Result};
use aqm_lab::Namespace;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStderr, Command, Stdio};

/// No command of either program. Their complaint of it shows that the one before has ended.
const SENTINEL: &str = "end-of-command";
const FAILED: &str = "Command failed";

pub struct Session {
    program: &'static str,
    process: Option<(Child, BufReader<ChildStderr>)>,
}

impl Session {
    pub fn new(program: &'static str) -> Self {
        let process = None;
        Self { program, process }
    }

    /// Runs one command and gives its warnings. If it fails, the error holds its message.
    pub fn run(&mut self, namespace: &Namespace, line: &str) -> Result<String> {
        let (child, errors) = match &mut self.process {
            Some(process) => process,
            none => none.insert(start(namespace, self.program)?),
        };
        let input = child.stdin.as_mut().context("no input")?;
        input.write_all(format!("{line}\n{SENTINEL}\n").as_bytes())?;
        let (mut message, mut failed) = (String::new(), false);
        let mut lines = errors.lines();
        loop {
            match lines.next().transpose()? {
                Some(text) if text.contains(SENTINEL) => break drop(lines.next()),
                Some(text) if text.starts_with(FAILED) => failed = true,
                Some(text) => message += &text,
                // Some errors make the program exit.
                None => {
                    self.stop();
                    failed = true;
                    break;
                }
            }
        }
        if failed {
            bail!("`{} {line}` failed: {message}", self.program);
        }
        Ok(message)
    }

    fn stop(&mut self) {
        if let Some((mut child, _)) = self.process.take() {
            // `wait` closes its input, at which it exits.
            let _ = child.wait();
        }
    }
}

fn start(namespace: &Namespace, program: &str) -> Result<(Child, BufReader<ChildStderr>)> {
    let mut command = Command::new(program);
    command.args(["-force", "-batch", "-"]);
    command.stdin(Stdio::piped()).stdout(Stdio::null());
    let mut child = namespace.spawn(command.stderr(Stdio::piped()))?;
    let errors = child.stderr.take().context("no error stream")?;
    Ok((child, BufReader::new(errors)))
}

impl Drop for Session {
    fn drop(&mut self) {
        self.stop();
    }
}
