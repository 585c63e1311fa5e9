// SPDX-License-Identifier: GPL-2.0

//! The command line, and the exit status.

use crate::diagnostic::{log, UsageError};
use crate::{doctor, gateway, kinds, measure, modify, observe, place, show};
use aqm_netlink::Verb;
use clap::{Args, CommandFactory, Parser, Subcommand};
use std::io;
use std::process::ExitCode;

/// Sets up and watches the queueing disciplines of rust-aqm
#[derive(Parser)]
#[command(version, after_help = kinds::overview())]
struct Cli {
    /// Show statistics too
    #[arg(short, long, global = true)]
    stats: bool,
    /// With show, print every option, and not only the main ones and those that were given
    #[arg(short, long)]
    details: bool,
    /// Print JSON
    #[arg(short, long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Add a qdisc
    Add(Arguments),
    /// Add a qdisc in place of another, or change it if it is there
    Replace(Arguments),
    /// Change the named options of a qdisc, and keep its queue
    Change(Arguments),
    /// Delete a qdisc
    #[command(alias = "delete")]
    Del(Arguments),
    /// List qdiscs
    #[command(aliases = ["list", "ls"])]
    Show {
        /// Print every option, and not only the main ones and those that were given
        #[arg(short, long)]
        details: bool,
        #[command(flatten)]
        selection: place::Selection,
    },
    /// Tell whether a setting will be stable on a link; needs no privilege
    #[cfg(feature = "analysis")]
    Analyze(crate::analyze::Question),
    /// Measure a link, write its configuration, apply that, and test it
    Setup(measure::Setup),
    /// Load a link, and tell how much delay that adds and what to change
    Test(measure::Test),
    /// Shape uploads and downloads as a configuration file says
    Apply(gateway::Apply),
    /// Undo what apply has set up
    Down(gateway::Down),
    /// Tell whether each link is shaped as the file asks, and if not, why
    Status(gateway::status::Status),
    /// Make the configuration that matches sqm-scripts' files
    Import(gateway::Import),
    /// Draw delay, rates, drop probability and drops as they change; plain lines when piped
    Watch(observe::Watch),
    /// List tiers, classes and hosts by rate, with their sojourn times, drops and marks; q quits
    Top(observe::Top),
    /// Tell which class a device is in, and what holds it back now
    Why(observe::Why),
    /// Write samples of the statistics as JSON Lines or CSV
    Record(observe::Record),
    /// Print the statistics in Prometheus's text format
    Metrics(observe::Metrics),
    /// Tell what each link did over a time, and which devices and classes used it
    #[cfg(feature = "history")]
    History(crate::history::History),
    /// Serve a read-only page of the history, and /metrics; prints its URL
    #[cfg(feature = "web")]
    Web(crate::web::Web),
    /// Tell whether this machine can run the qdiscs, and how to fix what is missing
    Doctor,
    /// Write the man pages, the shell completions, the reference of options or the C header
    #[cfg(feature = "generate")]
    #[command(subcommand, hide = true)]
    Generate(crate::generate::Generate),
}

#[derive(Args)]
struct Arguments {
    /// As for tc qdisc: dev DEVICE (root | parent ID) [handle ID] KIND [OPTION]...; "KIND help"
    /// lists the options
    #[arg(value_name = "WORD", required = true, allow_hyphen_values = true)]
    words: Vec<String>,
}

fn run(cli: Cli) -> anyhow::Result<()> {
    match cli.command {
        Command::Add(Arguments { words }) => modify::run(Verb::Add, &words, Cli::command),
        Command::Replace(Arguments { words }) => modify::run(Verb::Replace, &words, Cli::command),
        Command::Change(Arguments { words }) => modify::run(Verb::Change, &words, Cli::command),
        Command::Del(Arguments { words }) => modify::run(Verb::Delete, &words, Cli::command),
        #[cfg(feature = "analysis")]
        Command::Analyze(question) => crate::analyze::run(&question, cli.json),
        Command::Show { details, selection } => {
            show::run(&selection, cli.stats, cli.details || details, cli.json)
        }
        Command::Setup(setup) => setup.run(cli.json),
        Command::Test(test) => test.run(cli.json),
        Command::Apply(apply) => apply.run(cli.json),
        Command::Down(down) => down.run(cli.json),
        Command::Status(status) => status.run(cli.json),
        Command::Import(_) | Command::Metrics(_) if cli.json => {
            Err(UsageError("this command has no JSON. Leave out -j.".into()).into())
        }
        Command::Import(import) => import.run(),
        Command::Watch(watch) => watch.run(cli.json),
        Command::Top(top) => top.run(cli.json),
        Command::Why(why) => why.run(cli.json),
        Command::Record(record) => record.run(cli.json),
        Command::Metrics(metrics) => metrics.run(),
        #[cfg(feature = "history")]
        Command::History(history) => history.run(cli.json),
        #[cfg(feature = "web")]
        Command::Web(web) => web.run(cli.json),
        Command::Doctor => doctor::run(cli.json),
        #[cfg(feature = "generate")]
        Command::Generate(generate) => generate.run(Cli::command()),
    }
}

/// Runs the process's command line.
pub fn main() -> ExitCode {
    let Err(error) = run(Cli::parse()) else {
        return ExitCode::SUCCESS;
    };
    if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    log(format_args!("Error: {error:#}"));
    let usage_error = error.is::<UsageError>() || error.is::<aqm_tc::Error>();
    ExitCode::from(if usage_error { 2 } else { 1 })
}
