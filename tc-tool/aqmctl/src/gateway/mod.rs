// SPDX-License-Identifier: GPL-2.0

//! `aqmctl apply` and `down`: a gateway's shaping, in both directions, from one file.

pub mod config;
#[cfg(test)]
mod config_tests;
mod plan;
mod shaper;
mod step;

pub use shaper::HANDLES;

use crate::diagnostic::{log, UsageError};
use crate::kernel;
use anyhow::{Context, Result};
use aqm_netlink::{Link, LinkEvents, Netlink};
use config::{Direction, Interface};
use nix::fcntl::{Flock, FlockArg};
use plan::{ifb_name, is_our_ifb, Plan};
use shaper::Shaper;
use std::fs::File;
use std::io::{stdout, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use step::Step;

pub const CONFIGURATION: &str = "/etc/aqmctl.toml";
const LOCK: &str = "/run/aqmctl.lock";

#[derive(clap::Args)]
pub struct Apply {
    /// The configuration
    #[arg(default_value = CONFIGURATION, value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
    /// Print the steps, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Skip an interface that is absent, instead of failing
    #[arg(long)]
    skip_absent: bool,
    /// Keep running, and apply the file again whenever one of its interfaces appears
    #[arg(long, conflicts_with = "dry_run")]
    follow: bool,
}

#[derive(clap::Args)]
pub struct Down {
    /// Undo only this configuration's interfaces [default: all that apply has set up]
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: Option<PathBuf>,
    /// Print the steps, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Apply {
    pub fn run(&self) -> Result<()> {
        let mut netlink = kernel::connect()?;
        if self.follow {
            return self.follow(&mut netlink);
        }
        self.apply(&mut netlink, &load(&self.file)?)
    }

    fn follow(&self, netlink: &mut Netlink) -> Result<()> {
        let events = LinkEvents::open()?;
        let mut interfaces = load(&self.file)?;
        let (mut present, mut complaint) = (None, String::new());
        loop {
            let links = netlink.links()?;
            let found = interfaces
                .iter()
                .map(|i| find(&links, i).map(|l| (l.index, l.name.clone())));
            // Our own ifb devices cause events too, as does every change of carrier.
            let now = Some(found.collect::<Vec<_>>());
            if now != present {
                present = now;
                if let Err(error) = self.apply(netlink, &interfaces) {
                    log(format_args!("Error: {error:#}"));
                }
            }
            events.wait()?;
            match load(&self.file).map_err(|error| format!("{error:#}")) {
                Ok(newer) => (interfaces, complaint) = (newer, String::new()),
                Err(error) if error == complaint => {}
                Err(error) => {
                    log(format_args!(
                        "Warning: keeping the last good settings: {error}"
                    ));
                    complaint = error;
                }
            }
        }
    }

    fn apply(&self, netlink: &mut Netlink, interfaces: &[Interface]) -> Result<()> {
        let _lock = lock(self.dry_run);
        let links = netlink.links()?;
        let mut wanted: Vec<(&Link, &Interface)> = Vec::new();
        for interface in interfaces {
            match find(&links, interface) {
                Some(link) if wanted.iter().any(|(other, _)| other.index == link.index) => {
                    return Err(UsageError(format!("{} is named twice.", link.name)).into());
                }
                Some(link) => wanted.push((link, interface)),
                None if self.skip_absent || self.follow => {
                    log(format_args!("{}: not there, so skipped", interface.name));
                }
                None => {
                    let advice = "nothing was changed (--skip-absent would shape the others)";
                    let error = aqm_netlink::Error::no_device(&interface.name, &links);
                    return Err(error).context(advice);
                }
            }
        }
        let mut plan = Plan::new(netlink, &links)?;
        let mut ifbs = Vec::new();
        for &(link, interface) in &wanted {
            plan.shape(link, shaper(link, interface.upload.as_ref())?)?;
            let mut ifb = None;
            if let Some(shaper) = shaper(link, interface.download.as_ref())? {
                plan.provide_ifb(ifb.insert(ifb_name(&link.name)), shaper)?;
            }
            plan.redirect(link, ifb.as_deref())?;
            ifbs.extend(ifb);
        }
        let unwanted = |link: &Link| {
            !ifbs.contains(&link.name) && wanted.iter().all(|(l, _)| l.index != link.index)
        };
        let steps = clear(plan, &links, unwanted)?;
        execute(netlink, &steps, self.dry_run)
    }
}

impl Down {
    pub fn run(&self) -> Result<()> {
        let interfaces = self.file.as_deref().map(load).transpose()?;
        let _lock = lock(self.dry_run);
        let mut netlink = kernel::connect()?;
        let links = netlink.links()?;
        let names = interfaces.map(|interfaces| {
            let names = interfaces
                .iter()
                .map(|i| find(&links, i).map_or(&i.name, |l| &l.name));
            let with_ifb = names.flat_map(|name| [name.clone(), ifb_name(name)]);
            with_ifb.collect::<Vec<_>>()
        });
        let named = |link: &Link| names.as_ref().is_none_or(|all| all.contains(&link.name));
        let steps = clear(Plan::new(&mut netlink, &links)?, &links, named)?;
        execute(&mut netlink, &steps, self.dry_run)
    }
}

fn load(path: &Path) -> Result<Vec<Interface>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| {
            file.take(config::MAX_FILE_BYTES as u64 + 1)
                .read_to_end(&mut bytes)
        })
        .with_context(|| format!("cannot read {} (aqmctl(8) has an example)", path.display()))?;
    config::read(&bytes).with_context(|| path.display().to_string())
}

/// The interface's device. Letter case counts only between devices that differ in nothing else.
fn find<'a>(links: &'a [Link], interface: &Interface) -> Option<&'a Link> {
    let name = &interface.name;
    let mut alike = links.iter().filter(|l| l.name.eq_ignore_ascii_case(name));
    let exact = links.iter().find(|link| link.is_called(name));
    exact.or_else(|| alike.next().filter(|_| alike.next().is_none()))
}

fn shaper(link: &Link, direction: Option<&Direction>) -> Result<Option<Shaper>> {
    let Some(direction) = direction else {
        return Ok(None);
    };
    if direction.counts_bytes() {
        let name = &link.name;
        log(format_args!(
            "Warning: {name}: as in tc, a rate in \"bps\" counts bytes. For bits, write \"bit\"."
        ));
    }
    let settings = direction.settings(&link.name).context(link.name.clone())?;
    Ok(Some(Shaper::new(&settings)))
}

/// Ends the plan by removing all that is ours from the `chosen` devices.
fn clear(mut plan: Plan, links: &[Link], chosen: impl Fn(&Link) -> bool) -> Result<Vec<Step>> {
    let chosen = links.iter().filter(|link| chosen(link));
    let (ifbs, others): (Vec<_>, Vec<_>) = chosen.partition(|link| is_our_ifb(link));
    // A redirect that outlived its ifb device would drop every packet.
    for link in others {
        plan.redirect(link, None)?;
        plan.shape(link, None)?;
    }
    for link in ifbs {
        plan.remove_ifb(link)?;
    }
    Ok(plan.steps)
}

/// Keeps two runs from mixing their steps. Root in a user namespace cannot make the file, and goes
/// on without it.
fn lock(dry_run: bool) -> Option<Flock<File>> {
    let mut options = File::options();
    options.write(true).create(true).mode(0o600);
    let file = (!dry_run).then(|| options.open(LOCK))?.ok()?;
    Flock::lock(file, FlockArg::LockExclusive).ok()
}

/// Takes all the steps or, by undoing them, none.
fn execute(netlink: &mut Netlink, steps: &[Step], dry_run: bool) -> Result<()> {
    // A closed pipe must not stop the work halfway.
    let say = |line: &dyn std::fmt::Display| drop(writeln!(stdout(), "{line}"));
    let mut done = Vec::new();
    for step in steps {
        let taken = if dry_run {
            Ok(Some(step.clone()))
        } else {
            step.take_or_fall_back(netlink)
        };
        match taken {
            Ok(taken) => done.extend(taken.inspect(|step| say(step))),
            Err(error) => {
                let outcome = roll_back(netlink, &done);
                return Err(error.context(format!("\"{step}\" failed, {outcome}")));
            }
        }
    }
    if done.is_empty() {
        say(&"Nothing to change.");
    }
    Ok(())
}

fn roll_back(netlink: &mut Netlink, done: &[Step]) -> &'static str {
    let mut outcome = match done {
        [] => "and nothing was changed",
        _ => "and the earlier steps were rolled back",
    };
    for step in done.iter().rev().filter_map(Step::inverse) {
        if let Err(error) = step.take(netlink) {
            log(format_args!(
                "Warning: cannot roll back by \"{step}\": {error:#}"
            ));
            outcome = "and not every earlier step could be rolled back";
        }
    }
    outcome
}
