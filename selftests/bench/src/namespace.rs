// SPDX-License-Identifier: GPL-2.0

//! Anonymous network namespaces, which vanish with their last user.

use anyhow::{ensure, Context, Result};
use nix::sched::{setns, unshare, CloneFlags};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::{Child, Command};

/// A network namespace.
#[derive(Debug)]
pub struct Namespace(File);

/// Takes the thread back to the namespace that it was in, on a panic too.
struct Return(File);

fn current() -> Result<File> {
    File::open("/proc/thread-self/ns/net").context("cannot open this network namespace")
}

impl Drop for Return {
    fn drop(&mut self) {
        setns(&self.0, CloneFlags::CLONE_NEWNET).expect("a thread may return to its own namespace");
    }
}

impl Namespace {
    /// Makes an empty namespace, without IPv6, whose chatter would disturb counts.
    pub fn new() -> Result<Self> {
        ensure!(
            std::env::var_os("RUST_AQM_GUEST").is_some(),
            "test networks are only made in the guest: start this through vm-images/run"
        );
        let _back = Return(current()?);
        unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
        let namespace = Namespace(current()?);
        if fs::exists("/proc/sys/net/ipv6")? {
            namespace.sysctl(&[("net.ipv6.conf.default.disable_ipv6", "1")])?;
        }
        Ok(namespace)
    }

    /// Another handle on the same namespace.
    pub fn try_clone(&self) -> Result<Self> {
        Ok(Namespace(self.0.try_clone()?))
    }

    /// Runs `work` inside. Sockets and processes that it makes stay there.
    pub fn enter<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _back = Return(current()?);
        setns(&self.0, CloneFlags::CLONE_NEWNET).context("cannot enter a network namespace")?;
        work()
    }

    /// The path by which `ip link ... netns` and `nsenter --net=` find it.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Sets kernel parameters, such as `("net.ipv4.tcp_ecn", "1")`.
    pub fn sysctl(&self, settings: &[(&str, &str)]) -> Result<()> {
        self.enter(|| {
            settings.iter().try_for_each(|(name, value)| {
                fs::write(format!("/proc/sys/{}", name.replace('.', "/")), value)
                    .with_context(|| format!("cannot set {name} to {value}"))
            })
        })
    }

    /// Starts a program inside.
    pub fn spawn(&self, command: &mut Command) -> Result<Child> {
        self.enter(|| {
            command
                .spawn()
                .with_context(|| format!("cannot start {command:?}"))
        })
    }

    /// Runs a command line, split at spaces, and gives its output. A failure carries its errors.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().context("an empty command")?);
        let output = self.enter(|| {
            command
                .args(words)
                .output()
                .with_context(|| format!("cannot start `{line}`"))
        })?;
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "`{line}` failed: {}",
            errors.trim()
        );
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }
}
