// SPDX-License-Identifier: GPL-2.0

//! Bulk downloads over QUIC, between ngtcp2's example server and its client.

use super::{Group, Plan, Reactor, Source, Token};
use crate::{jain, GroupSummary};
use anyhow::{bail, Result};
use aqm_bench::Daemon;
use std::fs::{self, File};
use std::process::{Command, Stdio};
use std::{env, path::PathBuf, thread, time::Duration};

const BEGIN: u8 = 0;
const END: u8 = 1;
const COUNT: u8 = 2;

const DEFAULT_PORT: u16 = 443;
/// The server makes up a body of as many bytes as the path says, and the client saves it so named.
const BODY: &str = "1000000000000";
/// Seconds between counts, each of which frees the memory of what has arrived.
const COUNT_INTERVAL: f64 = 1.0;
/// Longer than any run, so that a starved flow shows in the results and does not end.
const TIMEOUT: &str = "--timeout=25h";

struct Download {
    source: Source,
    client: Option<Daemon>,
    /// Where the client saves the body.
    file: File,
    bytes: u64,
}

impl Download {
    /// The client writes on at its own offset, so an emptied file still grows to the total.
    fn count(&mut self) -> Result<u64> {
        if let Some(Daemon(client)) = &mut self.client {
            if let Some(status) = client.try_wait()? {
                bail!("the QUIC client ended ({status})");
            }
        }
        self.bytes = self.bytes.max(self.file.metadata()?.len());
        self.file.set_len(0)?;
        Ok(self.bytes)
    }
}

pub(super) struct Downloads<'a> {
    plan: Plan<'a>,
    /// Holds the key, the certificate, and a folder for each download.
    folder: PathBuf,
    port: String,
    servers: Vec<Daemon>,
    downloads: Vec<Download>,
    /// Every download's bytes at each edge.
    edges: Vec<(f64, Vec<u64>)>,
}

impl<'a> Downloads<'a> {
    pub fn new(plan: Plan<'a>, sources: Vec<Source>, reactor: &mut Reactor) -> Result<Self> {
        let mut group = Downloads {
            folder: env::temp_dir().join(format!("quic-{}-{}", std::process::id(), plan.owner)),
            port: plan.traffic.port.unwrap_or(DEFAULT_PORT).to_string(),
            plan,
            servers: Vec::new(),
            downloads: Vec::new(),
            edges: Vec::new(),
        };
        for (index, source) in sources.into_iter().enumerate() {
            let folder = group.folder.join(index.to_string());
            fs::create_dir_all(&folder)?;
            reactor.at(source.start, group.plan.token(BEGIN, index));
            reactor.at(source.stop, group.plan.token(END, index));
            group.downloads.push(Download {
                source,
                client: None,
                file: File::create(folder.join(BODY))?,
                bytes: 0,
            });
        }
        group.serve()?;
        reactor.at(COUNT_INTERVAL, group.plan.token(COUNT, 0));
        Ok(group)
    }

    /// Starts a server on each path, and waits until they listen.
    fn serve(&mut self) -> Result<()> {
        let (network, folder) = (self.plan.network, self.folder.display());
        network.sender.run(&format!(
            "openssl req -x509 -newkey ed25519 -nodes -subj /CN=lab -keyout {folder}/key -out {folder}/certificate"
        ))?;
        let congestion = self.plan.setup.congestion(self.plan.traffic);
        for path in self.plan.paths {
            let (address, port) = (network.addresses(path).0, &self.port);
            let line = format!(
                "--quiet {TIMEOUT} --cc={congestion} --max-dyn-length={BODY} --htdocs={folder} \
                 {address} {port} {folder}/key {folder}/certificate"
            );
            let mut command = Command::new("gtlsserver");
            // It names its folder there, even when quiet.
            command.args(line.split_whitespace()).stderr(Stdio::null());
            let mut server = Daemon(network.sender.spawn(&mut command)?);
            let listening = format!("ss -Hlun src [{address}]:{port}");
            while network.sender.run(&listening)?.is_empty() {
                if let Some(status) = server.0.try_wait()? {
                    bail!("the QUIC server ended ({status})");
                }
                thread::sleep(Duration::from_millis(100));
            }
            self.servers.push(server);
        }
        Ok(())
    }

    fn begin(&mut self, time: f64, index: usize) -> Result<()> {
        let (network, download) = (self.plan.network, &mut self.downloads[index]);
        if time >= download.source.stop {
            return Ok(());
        }
        let (server, _) = network.addresses(&self.plan.paths[download.source.path]);
        let (folder, port) = (self.folder.display(), &self.port);
        let line = format!(
            "--quiet {TIMEOUT} --download={folder}/{index} {server} {port} https://lab/{BODY}"
        );
        let arguments = Vec::from_iter(line.split_whitespace());
        download.client = Some(Daemon::start(&network.receiver, "gtlsclient", &arguments)?);
        Ok(())
    }

    fn counts(&mut self) -> Result<Vec<u64>> {
        self.downloads.iter_mut().map(Download::count).collect()
    }
}

impl Group for Downloads<'_> {
    fn handle(&mut self, time: f64, token: Token, reactor: &mut Reactor) -> Result<()> {
        match token.action {
            BEGIN => self.begin(time, token.index as usize)?,
            END => self.downloads[token.index as usize].client = None,
            _ => {
                self.counts()?;
                reactor.at(time + COUNT_INTERVAL, token);
            }
        }
        Ok(())
    }

    fn edge(&mut self, time: f64) -> Result<()> {
        let counts = self.counts()?;
        self.edges.push((time, counts));
        Ok(())
    }

    fn stop(&mut self) -> Result<()> {
        self.servers.clear();
        Ok(())
    }

    fn summary(&self, from: f64, to: f64) -> GroupSummary {
        let bytes = |edge, index: usize| {
            let counts = self.edges.iter().find(|(time, _)| *time == edge);
            counts.map_or(0, |(_, counts)| counts[index])
        };
        let rate = |index| (bytes(to, index) - bytes(from, index)) as f64 * 8.0 / (to - from);
        let spanning = (self.downloads.iter().enumerate())
            .filter(|(_, Download { source, .. })| source.start <= from && to <= source.stop);
        let flow_goodput_bps = Vec::from_iter(spanning.map(|(index, _)| rate(index)));
        GroupSummary {
            name: self.plan.traffic.name.clone(),
            goodput_bps: (0..self.downloads.len()).map(rate).sum(),
            jain: jain(&flow_goodput_bps),
            flow_goodput_bps,
            ..GroupSummary::default()
        }
    }
}

impl Drop for Downloads<'_> {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}
