// SPDX-License-Identifier: GPL-2.0

//! `aqmctl`: sets up and watches rust-aqm's qdiscs.

mod analyze;
mod doctor;
mod gateway;
mod generate;
mod handle;
mod kinds;
mod modify;
mod netlink;
mod observe;
mod place;
mod show;

use clap::{Args, Parser, Subcommand};
use netlink::Verb;
use std::io::{self, Write};
use std::process::ExitCode;

/// Sets up and watches the queueing disciplines of rust-aqm
#[derive(Parser)]
#[command(version, after_help = kinds::overview())]
struct Cli {
    /// Show statistics too
    #[arg(short, long, global = true)]
    stats: bool,
    /// Print JSON
    #[arg(short, long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Add a qdisc
    Add(Words),
    /// Add a qdisc in place of another, or change it if it is there
    Replace(Words),
    /// Change the named options of a qdisc, and keep its queue
    Change(Words),
    /// Delete a qdisc
    #[command(alias = "delete")]
    Del(Words),
    /// List qdiscs
    #[command(aliases = ["list", "ls"])]
    Show(place::Selection),
    /// Tell whether a setting will be stable on a link; needs no privilege
    Analyze(analyze::Question),
    /// Shape uploads and downloads as a configuration file says
    Apply(gateway::Apply),
    /// Undo what apply has set up
    Down(gateway::Down),
    /// Draw delay, rates, probability and drops as they change; plain lines when piped
    Watch(observe::Watch),
    /// Write samples of the statistics as JSON Lines or CSV
    Record(observe::Record),
    /// Print the statistics in Prometheus's text format
    Metrics(observe::Metrics),
    /// Tell whether this machine can run the qdiscs, and how to mend each lack
    Doctor,
    /// Write the man pages, the shell completions or the reference of options
    #[command(subcommand, hide = true)]
    Generate(generate::Generate),
}

#[derive(Args)]
struct Words {
    /// As for tc qdisc: dev DEVICE (root | parent ID) [handle ID] KIND [OPTION]...; "KIND help"
    /// lists the options
    #[arg(value_name = "WORD", required = true, allow_hyphen_values = true)]
    words: Vec<String>,
}

/// A fault in what the user wrote. It is found before anything is changed.
#[derive(Debug)]
struct Misuse(String);

impl std::fmt::Display for Misuse {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Misuse {}

/// Writes a line to standard error. Unlike `eprintln!`, it survives a closed pipe.
fn tell(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

fn run(cli: Cli) -> anyhow::Result<()> {
    match cli.command {
        Command::Add(Words { words }) => modify::run(Verb::Add, &words),
        Command::Replace(Words { words }) => modify::run(Verb::Replace, &words),
        Command::Change(Words { words }) => modify::run(Verb::Change, &words),
        Command::Del(Words { words }) => modify::run(Verb::Delete, &words),
        Command::Analyze(question) => analyze::run(&question, cli.json),
        Command::Show(selection) => show::run(&selection, cli.stats, cli.json),
        Command::Apply(apply) => apply.run(),
        Command::Down(down) => down.run(),
        Command::Watch(watch) => watch.run(),
        Command::Record(record) => record.run(),
        Command::Metrics(metrics) => metrics.run(),
        Command::Doctor => doctor::run(cli.json),
        Command::Generate(generate) => generate.run(),
    }
}

fn main() -> ExitCode {
    let Err(error) = run(Cli::parse()) else {
        return ExitCode::SUCCESS;
    };
    if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    tell(format_args!("Error: {error:#}"));
    let misuse = error.is::<Misuse>() || error.is::<aqm_tc::Error>();
    ExitCode::from(if misuse { 2 } else { 1 })
}
