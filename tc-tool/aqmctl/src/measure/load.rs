// SPDX-License-Identifier: GPL-2.0

//! The programs that load the link: `iperf3`, or `curl`.

use super::Arguments;
use crate::probe::{Exit, Wan};
use crate::shaping::Way;
use anyhow::{anyhow, bail, Context, Result};
use nix::sys::signal::{kill, Signal};
use nix::unistd::Pid;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

/// Enough to fill a link through a loss, and few enough for a slow one.
const FLOWS: usize = 4;
const IPERF3_PORT: u16 = 5201;
const CONNECT_SECONDS: u32 = 4;
const STOP_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Host(String, u16);

impl Host {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let text = text.trim();
        let bare = text.trim_start_matches('[').trim_end_matches(']');
        let host = match (text.parse::<SocketAddr>(), text.split_once(':')) {
            (Ok(address), _) => Some(Self(address.ip().to_string(), address.port())),
            (_, Some((name, port))) if bare.parse::<IpAddr>().is_err() => {
                port.parse().ok().map(|port| Self(name.into(), port))
            }
            _ => Some(Self(bare.into(), IPERF3_PORT)),
        };
        host.filter(|Self(name, port)| !name.is_empty() && *port != 0).ok_or(
            "it takes a host's name or address, and perhaps a port from 1 to 65535, as in 192.0.2.1:5201",
        )
    }
}

pub fn parse_url(text: &str) -> Result<String, &'static str> {
    let scheme = text
        .trim()
        .split_once("://")
        .map(|it| it.0.to_ascii_lowercase());
    match scheme.as_deref() {
        Some("http" | "https") => Ok(text.trim().into()),
        _ => Err("it takes the URL of a large file, which begins with http:// or https://"),
    }
}

enum Program {
    Iperf3 { port: u16 },
    Curl { url: String },
}

pub struct Server {
    program: Program,
    pub address: IpAddr,
    exit: Exit,
}

fn curl(url: &str, exit: &Exit, seconds: u32) -> Command {
    let mut command = Command::new("curl");
    command.args([
        "--disable",
        "--silent",
        "--show-error",
        "--fail",
        "--location",
        "--globoff",
    ]);
    command.args([
        "--proto",
        "=http,https",
        "--output",
        "/dev/null",
        "--url",
        url,
    ]);
    command.args(["--connect-timeout", &CONNECT_SECONDS.to_string()]);
    command.args(["--max-time", &seconds.to_string()]);
    if !exit.is_preferred {
        let source = exit.source.map(|source| format!("host!{source}"));
        command.args([
            "--interface",
            &source.unwrap_or(format!("if!{}", exit.device)),
        ]);
    }
    command
}

fn spawn(command: &mut Command) -> Result<Child> {
    let program = command.get_program().to_string_lossy().into_owned();
    // Ctrl-C is ours to handle.
    let child = command.stderr(Stdio::piped()).process_group(0).spawn();
    child.map_err(|error| match error.kind() {
        ErrorKind::NotFound => anyhow!("{program} is not installed. Try: apt install {program}"),
        _ => anyhow!("cannot run {program}: {error}"),
    })
}

/// A program's last words, which may quote the server.
fn last_line(errors: &[u8]) -> String {
    let errors = String::from_utf8_lossy(errors);
    let line = errors.lines().rfind(|line| !line.trim().is_empty());
    (line.unwrap_or("it gave no reason").trim_end_matches('.')).replace(char::is_control, "?")
}

impl Server {
    /// Nothing, if the user will run a speed test.
    pub fn find(arguments: &Arguments, wan: &Wan) -> Result<Option<Self>> {
        let exit = |address: IpAddr| &wan.exits[usize::from(address.is_ipv6())];
        let (program, address) = match (&arguments.iperf3, &arguments.url) {
            (Some(Host(name, port)), _) => {
                let all = (name.as_str(), *port).to_socket_addrs();
                let all = all.with_context(|| format!("cannot find the server {name:?}"))?;
                let best = all.map(|it| it.ip()).min_by_key(|&it| !exit(it).has_route);
                (
                    Program::Iperf3 { port: *port },
                    best.context("the server has no address")?,
                )
            }
            (None, Some(url)) => {
                let exit = wan.exits.iter().find(|it| it.has_route);
                let mut command = curl(url, exit.unwrap_or(&wan.exits[0]), 2 * CONNECT_SECONDS);
                // The headers are enough, and not every server takes HEAD.
                command.args([
                    "--max-filesize",
                    "1",
                    "--write-out",
                    "%{http_code} %{remote_ip}",
                ]);
                let output = spawn(command.stdout(Stdio::piped()))?.wait_with_output()?;
                let answer = String::from_utf8_lossy(&output.stdout);
                let address = answer.strip_prefix("200 ").and_then(|it| it.parse().ok());
                let address = address.with_context(|| {
                    format!("cannot fetch {url:?}: {}.", last_line(&output.stderr))
                })?;
                (Program::Curl { url: url.clone() }, address)
            }
            (None, None) => return Ok(None),
        };
        let exit = exit(address).clone();
        Ok(Some(Self {
            program,
            address,
            exit,
        }))
    }

    /// Whether it may well serve downloads only.
    pub fn is_web(&self) -> bool {
        matches!(self.program, Program::Curl { .. })
    }

    fn command(&self, way: Way, seconds: u32) -> Result<Command> {
        let mut command;
        match &self.program {
            Program::Iperf3 { port } => {
                command = Command::new("iperf3");
                command.args([
                    "--client",
                    &self.address.to_string(),
                    "--port",
                    &port.to_string(),
                ]);
                command.args([
                    "--parallel",
                    &FLOWS.to_string(),
                    "--time",
                    &seconds.to_string(),
                ]);
                command.args(["--connect-timeout", &(CONNECT_SECONDS * 1000).to_string()]);
                command.args((way == Way::Download).then_some("--reverse"));
                if !self.exit.is_preferred {
                    command.args(["--bind-dev", &self.exit.device]);
                    if let Some(source) = self.exit.source {
                        command.args(["--bind", &source.to_string()]);
                    }
                }
            }
            Program::Curl { url } => {
                // It is killed before that, unless we are.
                command = curl(url, &self.exit, seconds + CONNECT_SECONDS);
                command.arg(["--ipv4", "--ipv6"][usize::from(self.address.is_ipv6())]);
                if way == Way::Upload {
                    command.args([
                        "--request",
                        "POST",
                        "--upload-file",
                        "-",
                        "--header",
                        "Expect:",
                    ]);
                }
            }
        }
        command
            .stdin(File::open("/dev/zero")?)
            .stdout(Stdio::null());
        Ok(command)
    }

    pub fn start(&self, way: Way, seconds: u32) -> Result<Load> {
        let mut load = Load {
            command: self.command(way, seconds)?,
            repeats: self.is_web(),
            may_repeat: way == Way::Download,
            children: Vec::new(),
        };
        for _ in 0..if self.is_web() { FLOWS } else { 1 } {
            load.children.push(spawn(&mut load.command)?);
        }
        Ok(load)
    }
}

/// Running programs, which end with this.
pub struct Load {
    command: Command,
    /// Whether one ends with its file, and not on time.
    repeats: bool,
    may_repeat: bool,
    children: Vec<Child>,
}

impl Load {
    /// Keeps the load up, and tells whether it has yet to end by itself. Fails if a program has.
    pub fn tend(&mut self) -> Result<bool> {
        for child in &mut self.children {
            match child.try_wait()? {
                None => {}
                Some(status) if !status.success() => {
                    let mut errors = Vec::new();
                    if let Some(pipe) = &mut child.stderr {
                        pipe.read_to_end(&mut errors)?;
                    }
                    bail!("{}", last_line(&errors));
                }
                Some(_) if !self.repeats => return Ok(false),
                Some(_) if self.may_repeat => *child = spawn(&mut self.command)?,
                Some(_) => bail!("it answered without reading the upload"),
            }
        }
        Ok(!self.repeats)
    }
}

impl Drop for Load {
    /// iperf3 gets a moment to tell its server, which would otherwise stay busy.
    fn drop(&mut self) {
        let end = Instant::now() + STOP_TIMEOUT;
        for child in &mut self.children {
            if let Ok(None) = child.try_wait() {
                let _ = kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM);
            }
        }
        for child in &mut self.children {
            while matches!(child.try_wait(), Ok(None)) && Instant::now() < end {
                thread::sleep(STOP_TIMEOUT / 20);
            }
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Host;

    #[test]
    fn a_server_is_read_with_or_without_its_port() {
        for (text, name, port) in [
            ("example.org", "example.org", 5201),
            (" example.org:5202 ", "example.org", 5202),
            ("192.0.2.1:9", "192.0.2.1", 9),
            ("2001:db8::1", "2001:db8::1", 5201),
            ("[2001:db8::1]", "2001:db8::1", 5201),
            ("[2001:db8::1]:9", "2001:db8::1", 9),
        ] {
            let Host(found, number) = Host::parse(text).unwrap();
            assert_eq!((found.as_str(), number), (name, port));
        }
        for text in ["", ":5201", "host:0", "host:65536", "http://host"] {
            assert!(Host::parse(text).is_err(), "{text}");
        }
    }
}
