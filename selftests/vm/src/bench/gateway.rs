// SPDX-License-Identifier: GPL-2.0

//! A gateway that `aqmctl` shapes from a file.

use super::Bench;
use anyhow::{ensure, Context, Result};
use aqm_bench::{Daemon, Namespace};
use serde_json::Value;
use std::process::Command;
use std::{fs, thread, time::Duration};

pub const FILE: &str = "/tmp/aqmctl.toml";
pub const BOTH: &str = "upload = '4mbit'\ndownload = '10mbit'";

/// Writes the configuration: each interface's name and its other lines.
pub fn configure(interfaces: &[(&str, &str)]) -> Result<()> {
    let section = |(name, rest): &(&str, &str)| format!("[[interface]]\nname = '{name}'\n{rest}\n");
    Ok(fs::write(
        FILE,
        String::from_iter(interfaces.iter().map(section)),
    )?)
}

/// A namespace with the devices `near` and `far`, from which all shaping goes in the end.
pub struct Gateway(pub Bench);

impl Gateway {
    pub fn new() -> Result<Self> {
        Bench::bare("").map(Self)
    }

    pub fn namespace(&self) -> &Namespace {
        &self.0.near.namespace
    }

    pub fn run(&self, line: &str) -> Result<String> {
        self.namespace().run(line)
    }

    pub fn apply(&self, interfaces: &[(&str, &str)]) -> Result<String> {
        configure(interfaces)?;
        self.run(&format!("aqmctl apply {FILE}"))
    }

    /// Runs `aqmctl` with the file, as [`expect_aqmctl`] does.
    pub fn expect(&self, command: &str, status: i32, parts: &[&str]) -> Result<()> {
        let arguments = format!("{command} {FILE}");
        expect_aqmctl(self.namespace(), &arguments, status, parts)
    }

    /// The root qdisc, as stock `tc` sees it.
    pub fn root(&self, device: &str) -> Result<Value> {
        let text = self.run(&format!("tc -j -s qdisc show dev {device} root"))?;
        Ok(serde_json::from_str::<Value>(&text)?[0].take())
    }

    /// Every qdisc, and the ingress filters of `near`, less the numbers that the kernel assigns.
    pub fn state(&self) -> Result<String> {
        let text = self.run("tc qdisc show")? + &self.run("tc filter show dev near ingress")?;
        let mut lines = Vec::from_iter(text.lines().filter(|line| !line.contains("index")));
        lines.sort_unstable();
        Ok(lines.join("\n"))
    }

    pub fn expect_state(&self, wanted: &str) -> Result<()> {
        let state = self.state()?;
        ensure!(state == wanted, "there is\n{state}\nin place of\n{wanted}");
        Ok(())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.run("aqmctl down");
    }
}

/// `aqmctl apply --follow`, with its output in a file.
pub struct Follower(Daemon);

impl Follower {
    const LOG: &str = "/tmp/follow.log";

    /// Starts it through `wrapper`, a command that runs its arguments, and waits for its first step.
    pub fn start(namespace: &Namespace, wrapper: &str) -> Result<Self> {
        let follower = Self::spawn(namespace, wrapper)?;
        follower.await_line(": ")?;
        thread::sleep(Duration::from_secs(1));
        Ok(follower)
    }

    /// The same without the wait, as one that finds nothing to do says nothing.
    pub fn spawn(namespace: &Namespace, wrapper: &str) -> Result<Self> {
        fs::write(Self::LOG, "")?;
        let line = format!(
            "exec {wrapper} aqmctl apply --follow {FILE} >>{} 2>&1",
            Self::LOG
        );
        Daemon::start(namespace, "sh", &["-c", &line]).map(Self)
    }

    pub fn signal(&self, name: &str) -> Result<()> {
        let id = self.0 .0.id().to_string();
        ensure!(Command::new("kill")
            .args(["-s", name, &id])
            .status()?
            .success());
        Ok(())
    }

    /// Stops it as systemd does. One that is only dropped is killed.
    pub fn stop(mut self) -> Result<()> {
        self.signal("TERM")?;
        Ok(self.0 .0.wait().map(drop)?)
    }

    pub fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(Self::LOG)?)
    }

    pub fn await_line(&self, part: &str) -> Result<()> {
        eventually(|| {
            let log = self.log()?;
            ensure!(log.contains(part), "{part} is not in the log:\n{log}");
            Ok(())
        })
    }
}

/// Runs `aqmctl`, and gives its exit status and all that it printed.
pub fn aqmctl(namespace: &Namespace, arguments: &str) -> Result<(i32, String)> {
    let output =
        namespace.enter(|| Ok(Command::new("aqmctl").args(arguments.split(' ')).output()?))?;
    let text = String::from_utf8([output.stdout, output.stderr].concat())?;
    Ok((output.status.code().context("aqmctl was killed")?, text))
}

/// Fails unless `aqmctl` exits with `status`, and prints every one of `parts`.
pub fn expect_aqmctl(
    namespace: &Namespace,
    arguments: &str,
    status: i32,
    parts: &[&str],
) -> Result<()> {
    let (code, text) = aqmctl(namespace, arguments)?;
    ensure!(
        code == status && parts.iter().all(|part| text.contains(part)),
        "aqmctl {arguments} exits with {code}, and should with {status} and {parts:?}:\n{text}"
    );
    Ok(())
}

/// Tries until it succeeds, for at most 30 s.
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 0..60 {
        if let Ok(value) = attempt() {
            return Ok(value);
        }
        thread::sleep(Duration::from_millis(500));
    }
    attempt()
}
