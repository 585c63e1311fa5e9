// SPDX-License-Identifier: GPL-2.0

//! `aqmctl web`: a read-only page of the history, and `/metrics`.
//!
//! It is a process of its own, at a low priority, so no request reaches the one that shapes. The
//! server draws everything. The page's script only asks for the parts and swaps them in.

mod page;
mod plot;
mod server;
mod verdict;
mod view;

use crate::diagnostic::{log, say, UsageError};
use crate::history::store::{self, Files, Reader};
use anyhow::{ensure, Context, Result};
use std::fs::File;
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

const PORT: u16 = 8091;
const NICENESS: i32 = 15;
const TOKEN_LENGTHS: std::ops::RangeInclusive<usize> = 16..=256;

#[derive(clap::Args)]
pub struct Web {
    /// An IP address, a port, or both, as in 192.168.1.1:8091
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8091", value_parser = address)]
    listen: SocketAddr,
    /// Keep the token in this file, so that bookmarks and Prometheus outlast a restart
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    token_file: Option<PathBuf>,
    /// Show a copy of a history
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    file: Option<PathBuf>,
    /// The configuration for /metrics [default: /etc/aqmctl.toml, if it is there]
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    config: Option<PathBuf>,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim().replace("localhost", "127.0.0.1");
    let host = text.trim_matches(['[', ']']).parse::<IpAddr>();
    let port = text.trim_start_matches(':').parse::<u16>();
    (text.parse().ok())
        .or(host.ok().map(|host| (host, PORT).into()))
        .or(port.ok().map(|port| (Ipv4Addr::LOCALHOST, port).into()))
        .ok_or("write an IP address, a port up to 65535, or both, as in 192.168.1.1:8091 or [::1]:8091")
}

impl Web {
    pub fn run(self, json: bool) -> Result<()> {
        ensure!(
            !json,
            UsageError("this command has no JSON. Leave out -j.".into())
        );
        let files = Files::of(self.file.as_deref());
        Reader::open(&files, store::now())?;
        let token = (self.token_file.as_deref()).map_or_else(new_token, kept_token)?;
        let listener = TcpListener::bind(self.listen).with_context(|| {
            format!(
                "cannot listen on {}; --listen takes another address or port",
                self.listen
            )
        })?;
        let mut shown = listener.local_addr()?;
        let is_exposed = !shown.ip().is_loopback();
        match shown.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => shown.set_ip(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => shown.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        say(format_args!("http://{shown}/?token={token}"));
        if is_exposed {
            log(format_args!(
                "Warning: other machines can reach {}, and neither the page nor its token is encrypted.",
                listener.local_addr()?
            ));
        }
        let _ = rustix::process::nice(NICENESS);
        let site = server::Site {
            token,
            config: self.config,
            views: view::Views::new(files),
        };
        server::serve(listener, site)
    }
}

fn new_token() -> Result<String> {
    let mut bytes = [0; 16];
    (File::open("/dev/urandom").and_then(|mut random| random.read_exact(&mut bytes)))
        .context("cannot read /dev/urandom")?;
    Ok(format!("{:032x}", u128::from_ne_bytes(bytes)))
}

/// The token in a file, which is made if it is not there.
fn kept_token(path: &Path) -> Result<String> {
    if !path.exists() {
        let token = new_token()?;
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path);
        (file.and_then(|mut file| writeln!(file, "{token}")))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let token = crate::text::read(path, 1 << 20)?.trim().to_owned();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    ensure!(
        TOKEN_LENGTHS.contains(&token.len()) && token.chars().all(is_plain),
        UsageError(format!(
            "{}: a token has {} to {} letters, digits, \"-\" and \"_\". Delete the file to get a new one.",
            path.display(),
            TOKEN_LENGTHS.start(),
            TOKEN_LENGTHS.end()
        ))
    );
    Ok(token)
}
