// SPDX-License-Identifier: GPL-2.0

//! `aqmctl analyze`: a setting's stability on a link, from the papers' models.

use crate::diagnostic::UsageError;
use crate::kinds;
use crate::modify::asks_for_help;
use crate::place::AttachPoint;
use anyhow::{anyhow, Result};
use aqm_core::math::fixed::DECIMAL_ONE;
use aqm_core::uapi::option::{decimal, Opt, Unit};
use aqm_core::uapi::shared::{CAPACITY, SECOND};
use aqm_models::{Assumptions, Unanswerable};
use aqm_tc::Request;
use std::io::{stdout, Write};
use std::path::PathBuf;

const EXAMPLE: &str = "as in: aqmctl analyze raqm bandwidth 20mbit rtt 40ms --tcp-flows 4";

const TCP_FLOWS: Opt = Opt::new(0, "--tcp-flows", Unit::Count, "").range(1, 65536);
const PATH_RTT: Opt = Opt::new(0, "--path-rtt", Unit::Time, "").range(100, 10 * SECOND);
const SLOT: Opt = Opt::new(0, "--slot", Unit::Time, "").range(100, 60 * SECOND);
const WINDOW: Opt =
    Opt::new(0, "--window", Unit::Decimal, "").range(decimal(1, 1), decimal(1_000_000, 0));
const RATE_DEVIATION: Opt = Opt::new(0, "--rate-deviation", Unit::Rate, "").range(1, CAPACITY.max);

#[derive(clap::Args)]
pub struct Question {
    /// KIND [OPTION]... as for add, with bandwidth or capacity. Here "rtt TIME" is also the
    /// flows' round trip
    #[arg(value_name = "WORD", required = true, allow_negative_numbers = true)]
    words: Vec<String>,
    /// Also write the plots to FILE, or with "-" print them in place of the text
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// The number of long-lived Reno flows [default: the option flows, in one queue]
    #[arg(long, value_name = "N")]
    tcp_flows: Option<String>,
    /// The flows' round trips, where they differ from the option rtt
    #[arg(long, value_name = "TIME", value_delimiter = ',')]
    path_rtt: Vec<String>,
    /// redtail: the flows' mean window [default: what the thresholds lead to]
    #[arg(long, value_name = "PACKETS")]
    window: Option<String>,
    /// redtail: the model's time slot [default: one round trip]
    #[arg(long, value_name = "TIME")]
    slot: Option<String>,
    /// redtail: the standard deviation of a flow's rate [default: a Reno sawtooth's]
    #[arg(long, value_name = "RATE")]
    rate_deviation: Option<String>,
}

/// A flag's value in seconds, packets or bytes a second; `None` is `auto`.
fn read(opt: &Opt, text: Option<&String>) -> Result<Option<f64>> {
    let one = match opt.unit {
        Unit::Time => SECOND,
        Unit::Decimal => DECIMAL_ONE,
        _ => 1,
    };
    let stored = text
        .map(|text| aqm_tc::read_value(opt, text, None))
        .transpose()?;
    Ok(stored.flatten().map(|stored| stored as f64 / one as f64))
}

impl Question {
    fn assumptions(&self, kind: &str) -> Result<Assumptions> {
        for (opt, text) in [
            (WINDOW, &self.window),
            (SLOT, &self.slot),
            (RATE_DEVIATION, &self.rate_deviation),
        ] {
            if text.is_some() && kind != "redtail" {
                return Err(
                    UsageError(format!("{} is only for redtail's model.", opt.word)).into(),
                );
            }
        }
        let mut assumptions = Assumptions::default();
        assumptions.flows = read(&TCP_FLOWS, self.tcp_flows.as_ref())?.map(|flows| flows as u32);
        for text in &self.path_rtt {
            assumptions.round_trips.extend(read(&PATH_RTT, Some(text))?);
        }
        assumptions.window = read(&WINDOW, self.window.as_ref())?;
        assumptions.slot = read(&SLOT, self.slot.as_ref())?;
        assumptions.rate_deviation = read(&RATE_DEVIATION, self.rate_deviation.as_ref())?;
        Ok(assumptions)
    }
}

pub fn run(question: &Question, json: bool) -> Result<()> {
    let (place, rest) = AttachPoint::read(&question.words)?;
    let [name, options @ ..] = rest else {
        return Err(UsageError(format!("the kind is missing, {EXAMPLE}")).into());
    };
    let kind = kinds::named(name)?;
    if options.iter().any(|word| asks_for_help(word)) {
        return Ok(stdout().write_all(aqm_tc::usage(kind).as_bytes())?);
    }
    let settings = Request::parse(kind, options, place.device.as_deref())?.settings()?;
    let report =
        aqm_models::analyze(&settings, &question.assumptions(kind.name)?).map_err(|reason| {
            match reason {
                Unanswerable::NoRate => UsageError(format!("{reason}, {EXAMPLE}")),
                _ => UsageError(format!("{reason}.")),
            }
        })?;

    if let Some(path) = &question.svg {
        let svg = report.svg().map_err(|error| anyhow!(error))?;
        if path.as_os_str() == "-" {
            return Ok(stdout().write_all(svg.as_bytes())?);
        }
        aqm_report::replace(path, &svg)?;
    }
    if json {
        Ok(writeln!(stdout(), "{}", report.json())?)
    } else {
        Ok(write!(stdout(), "{report}")?)
    }
}
