// SPDX-License-Identifier: GPL-2.0

//! `aqmctl test`: does the link stay fast under load, and if not, what should change?

use super::outcome::{table, Outcome, MAX_ADDED};
use super::plan::SHARES;
use super::session::{roots, Session, ORDER};
use super::{mbit, Arguments};
use crate::autorate::Reports;
use crate::diagnostic::{log, say};
use crate::kernel;
use crate::probe::Wan;
use crate::shaping::Shaper;
use anyhow::{ensure, Result};
use serde_json::json;

pub const SECONDS: u32 = 9;

/// A load that carries less of a shaper's rate has not put it to the test.
const MIN_LOAD: f64 = 0.75;

#[derive(clap::Args)]
pub struct Test {
    #[command(flatten)]
    arguments: Arguments,
}

/// How a direction is shaped, in bytes a second.
#[derive(Clone, Copy)]
pub enum Setting {
    Unshaped,
    Fixed(f64),
    /// From this least rate.
    Range(f64),
}

/// What is wrong with one direction, if anything is, and what to change.
fn complaint(outcome: &Outcome, setting: Setting, efficiency: f64) -> Option<String> {
    let (name, carried) = (outcome.way.name(), outcome.goodput / efficiency);
    let share = SHARES[outcome.way as usize];
    if outcome.added() <= MAX_ADDED {
        let (Setting::Fixed(rate) | Setting::Range(rate)) = setting else {
            return None;
        };
        return (carried < MIN_LOAD * rate).then(|| {
            format!(
                "The {name} reached only {} of its {} Mbit/s, which proves nothing: use a faster \
                 server, or lower {name} if the link is that slow.",
                mbit(carried),
                mbit(rate)
            )
        });
    }
    let slowest = outcome.extremes[0] / efficiency;
    let advice = match setting {
        Setting::Unshaped => format!(
            "it is not shaped, so run \"aqmctl setup\", or set {name} = \"{}mbit\"",
            mbit(share * carried)
        ),
        Setting::Fixed(rate) => format!(
            "lower {name} from {}mbit to {}mbit",
            mbit(rate),
            mbit(share * carried.min(rate))
        ),
        Setting::Range(min) if slowest < 1.1 * min => {
            format!("lower the min of {name} to {}mbit", mbit(slowest / 2.0))
        }
        Setting::Range(_) => format!(
            "the link moves faster than any rate can follow, so accept that, or give up its peaks \
             and lower the max of {name} to {}mbit",
            mbit(share * slowest)
        ),
    };
    let added = outcome.added() * 1e3;
    Some(format!("The {name} adds {added:.0} ms of delay: {advice}."))
}

pub struct Verdict {
    pub is_good: bool,
    pub text: String,
}

impl Verdict {
    fn new(outcomes: &[Outcome], settings: [Setting; 2], efficiency: f64) -> Self {
        let setting = |it: &Outcome| settings[it.way as usize];
        let complaints = outcomes
            .iter()
            .filter_map(|it| complaint(it, setting(it), efficiency));
        let complaints = Vec::from_iter(complaints);
        let added = outcomes.iter().map(Outcome::added).fold(0.0, f64::max) * 1e3;
        let is_shaped = |it| !matches!(setting(it), Setting::Unshaped);
        let text = match outcomes.iter().all(is_shaped) {
            _ if !complaints.is_empty() => complaints.join(" "),
            true => format!(
                "The load adds only {added:.0} ms of delay, so change nothing, unless the link \
                 should carry far more: then run \"aqmctl setup --force\"."
            ),
            false => format!(
                "The load adds only {added:.0} ms of delay, so what is not shaped can stay so, \
                 unless the server is slower than the link."
            ),
        };
        Self {
            is_good: complaints.is_empty(),
            text,
        }
    }

    /// Judges the outcomes by how the link is shaped now.
    pub fn of(session: &mut Session, outcomes: &[Outcome]) -> Result<Self> {
        let reports = Reports::read();
        let settings = roots(&mut session.netlink, &session.wan)?.map(|root| {
            let report = root.as_ref().and_then(|root| reports.of(root));
            match (report, root.and_then(|root| Shaper::found(&root).rate())) {
                (Some(it), _) if it.min < it.max => Setting::Range(it.min as f64),
                (_, Some(rate)) => Setting::Fixed(rate as f64),
                (_, None) => Setting::Unshaped,
            }
        });
        Ok(Self::new(outcomes, settings, session.framing.efficiency()))
    }
}

impl Test {
    pub fn run(&self, json: bool) -> Result<()> {
        let wan = Wan::find(&mut kernel::connect()?, self.arguments.interface.as_deref())?;
        let mut session = Session::open(&self.arguments, wan, SECONDS)?;
        let outcomes = session.measure(&ORDER, SECONDS)?;
        ensure!(!outcomes.is_empty(), "nothing loaded {}.", session.name());
        let (verdict, bytes) = (Verdict::of(&mut session, &outcomes)?, session.bytes_used()?);
        log(format_args!("That used {:.1} MB.", bytes as f64 / 1e6));
        if json {
            say(json!({
                "interface": session.name(),
                "reflectors": session.reflectors,
                "bytes_used": bytes,
                "directions": Vec::from_iter(outcomes.iter().map(Outcome::json)),
                "good": verdict.is_good,
                "verdict": verdict.text,
            }));
        } else {
            say(table(outcomes.iter().map(|it| (it.way.name().into(), it))));
            say(&verdict.text);
        }
        ensure!(verdict.is_good, "{} did not pass the test.", session.name());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::timeline::Delay;
    use super::Setting::{Fixed, Range, Unshaped};
    use super::*;
    use crate::shaping::Way;

    #[test]
    fn the_verdict_says_what_to_change() {
        const MBIT: f64 = 125_000.0;
        for (setting, added_ms, is_good, part) in [
            (Fixed(10.0 * MBIT), 29.0, true, "change nothing"),
            (
                Fixed(12.0 * MBIT),
                31.0,
                false,
                "lower upload from 12mbit to 9.7mbit",
            ),
            (Fixed(9.0 * MBIT), 90.0, false, "from 9mbit to 8.73mbit"),
            (Fixed(50.0 * MBIT), 1.0, false, "only 10 of its 50 Mbit/s"),
            (Unshaped, 250.0, false, "upload = \"9.7mbit\""),
            (Unshaped, 2.0, true, "unless the server is slower"),
            (Range(9.0 * MBIT), 90.0, false, "min of upload to 4mbit"),
            (Range(2.0 * MBIT), 90.0, false, "max of upload to 7.76mbit"),
        ] {
            let delay = |ms: f64| Delay {
                median: 0.02,
                p95: 0.02 + ms / 1e3,
            };
            let outcome = Outcome {
                way: Way::Upload,
                goodput: 10.0 * MBIT,
                extremes: [8.0 * MBIT, 12.0 * MBIT],
                rest: delay(0.0),
                loaded: delay(added_ms),
            };
            let verdict = Verdict::new(&[outcome], [setting; 2], 1.0);
            assert!(
                verdict.is_good == is_good && verdict.text.contains(part),
                "{}",
                verdict.text
            );
        }
    }
}
