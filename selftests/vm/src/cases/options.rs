// SPDX-License-Identifier: GPL-2.0

//! Options, from stock `tc` to the kernel and back.

use crate::bench::subject::{other_value, spell};
use crate::bench::values::{encode, Values};
use crate::cases::prelude::*;
use aqm_core::uapi::option::{Opt, Unit};
use aqm_core::{math::fixed::DECIMAL_ONE, uapi::attribute::GIVEN, uapi::settings::Settings};

inventory::submit!(File(|suite| {
    suite
        .each(
            Stock,
            one_option_changes_alone_and_goes_back,
            kinds_with(&["tuned", "paper"]),
        )
        .sample(5);
    suite.each(Stock, probabilities_of_0_and_1_read_back, kinds());
    suite
        .each(
            Stock,
            extreme_numbers_work_or_are_refused_with_their_range,
            kinds(),
        )
        .cost(10)
        .sample(1);
    suite.each(Stock, a_rate_above_32_bits_is_exact, kinds());
    suite
        .each(Stock, what_sqm_scripts_pass_is_accepted, kinds())
        .cost(1);
}));

/// The options that `10:` has been given.
pub fn given(bench: &mut Bench) -> Result<Values> {
    let mut options = bench.near.subject()?.options();
    let mask = options
        .remove(&GIVEN)
        .flatten()
        .context("the dump does not say what was given")?;
    options.retain(|attr, _| (mask >> attr) & 1 == 1);
    Ok(options)
}

/// The settings of a subject whose options are a profile, or none.
pub fn settings_of(subject: &Subject) -> Result<Settings> {
    let profile = ["tuned", "paper"]
        .iter()
        .position(|&word| word == subject.words);
    let request = [(shared::PROFILE.attr, profile.map(|index| index as u64))];
    Settings::new(subject.kind)
        .with(request)
        .map_err(|refusal| anyhow::anyhow!("{refusal}"))
}

fn one_option_changes_alone_and_goes_back(subject: &Subject) -> Result<()> {
    let (name, settings, mut random) = (subject.kind.name, settings_of(subject)?, random());
    let mut bench = Bench::bare("")?;
    for opt in subject
        .kind
        .options()
        .filter(|opt| opt.attr != shared::PROFILE.attr)
    {
        // `raw` is on at first, and no word turns it off.
        let Some(value) = other_value(&settings, opt, &mut random) else {
            ensure!(
                opt.attr == shared::RAW.attr,
                "{} has no other value",
                opt.word
            );
            continue;
        };
        let bystander = if opt.attr == shared::MPU.attr {
            "limit 77"
        } else {
            "mpu 77"
        };
        bench.near.root(&format!("{subject} {bystander}"))?;
        let (first, others) = (bench.near.subject()?.options(), given(&mut bench)?);

        let default = settings
            .get(opt)
            .filter(|&default| !spell(opt, default).is_empty());
        let zero =
            Some(0).filter(|_| opt.allows(0) && settings.with([(opt.attr, Some(0))]).is_ok());
        for value in [Some(value), default, Some(value), zero]
            .into_iter()
            .flatten()
        {
            let words = spell(opt, value);
            bench.near.change(&format!("{name} {words}"))?;
            let (now, mut expected) = (given(&mut bench)?, others.clone());
            expected.insert(opt.attr, Some(value));
            ensure!(
                now == expected,
                "after `{words}` the options are {now:?}, not {expected:?}"
            );
        }
        let auto = opt
            .auto_word
            .map_or(format!("{} auto", opt.word), String::from);
        if matches!(opt.unit, Unit::Flag { .. } | Unit::Words(_)) && opt.auto_word.is_none() {
            bench
                .near
                .netlink
                .change(name, &encode([(opt.attr, None)]))?;
        } else {
            bench.near.change(&format!("{name} {auto}"))?;
        }
        ensure!(
            bench.near.subject()?.options() == first,
            "`{auto}` did not restore the options"
        );
    }
    Ok(())
}

fn probabilities_of_0_and_1_read_back(subject: &Subject) -> Result<()> {
    let (settings, mut bench) = (Settings::new(subject.kind), Bench::bare("")?);
    for (value, word) in [(0, "0"), (DECIMAL_ONE, "1")] {
        let takes = |opt: &&Opt| {
            opt.unit == Unit::Decimal && settings.with([(opt.attr, Some(value))]).is_ok()
        };
        let mut options = Vec::from_iter(subject.kind.options().filter(takes));
        // Some that can each take the value may not do so together.
        while settings
            .with(options.iter().map(|opt| (opt.attr, Some(value))))
            .is_err()
        {
            options.pop();
        }
        ensure!(!options.is_empty(), "no option takes {word}");
        let words = String::from_iter(options.iter().map(|opt| format!(" {} {word}", opt.word)));
        bench.near.root(&format!("{subject}{words}"))?;
        let shown = &bench.near.json()?["options"];
        for opt in options {
            let shown = &shown[opt.word.replace('-', "_")];
            ensure!(
                shown.as_f64() == word.parse().ok(),
                "{} {word} reads back as {shown}",
                opt.word
            );
        }
    }
    Ok(())
}

/// Each number goes to the kernel as it is stored, and to `tc` as it is typed.
fn extreme_numbers_work_or_are_refused_with_their_range(subject: &Subject) -> Result<()> {
    let (name, mut bench) = (subject.kind.name, Bench::bare("")?);
    let shaped = [(shared::BANDWIDTH.attr, Some(125_000))];
    bench.source.set_priority(BULK)?;
    for opt in subject.kind.options() {
        for value in [0, 1, 1 << 31, u32::MAX.into(), u64::MAX, opt.min, opt.max] {
            for typed in [false, true] {
                if typed
                    && matches!(
                        opt.unit,
                        Unit::Flag { .. } | Unit::Words(_) | Unit::Choice(_)
                    )
                {
                    continue;
                }
                let _ = bench.near.netlink.delete_root();
                let netlink = &mut bench.near.netlink;
                netlink.graft(HANDLE, name, &encode(shaped))?;
                let before = netlink.subject()?.options();
                let result = match typed {
                    true => bench.near.change(&format!("{name} {} {value}", opt.word)),
                    false => netlink
                        .change(name, &encode([(opt.attr, Some(value))]))
                        .map_err(Into::into),
                };
                let valid = (Settings::new(subject.kind).with(shaped))
                    .and_then(|settings| settings.with([(opt.attr, Some(value))]))
                    .is_ok();
                // Typed without a unit, a number can mean another value.
                ensure!(
                    typed || result.is_ok() == valid,
                    "{} {value} got {result:?}",
                    opt.word
                );
                let outcome = match result {
                    Ok(()) => works(&mut bench),
                    Err(error) => is_refused_whole(&mut bench, opt, &error.to_string(), &before),
                };
                outcome.with_context(|| format!("{} {value} (typed: {typed})", opt.word))?;
            }
        }
    }
    Ok(())
}

/// Whatever the law now does with packets, none is lost uncounted and the queue empties.
fn works(bench: &mut Bench) -> Result<()> {
    bench.source.burst(Frame::udp(200), 6)?;
    let arrived = bench.drain()?.len() as u32;
    let dropped = bench.near.subject()?.counters.drops;
    ensure!(
        arrived > 0 && arrived + dropped == 6,
        "of 6 packets, {arrived} came and {dropped} were dropped"
    );
    Ok(())
}

fn is_refused_whole(bench: &mut Bench, opt: &Opt, message: &str, before: &Values) -> Result<()> {
    let reason = message.rsplit("failed: ").next().unwrap_or(message);
    let has_bounds = [" to ", "must be below", "must not be above"]
        .iter()
        .any(|words| reason.contains(words));
    ensure!(
        reason.contains(opt.word) && has_bounds,
        "the refusal omits the option or its range: {message}"
    );
    ensure!(
        bench.near.subject()?.options() == *before,
        "a refused change took effect"
    );
    Ok(())
}

fn a_rate_above_32_bits_is_exact(subject: &Subject) -> Result<()> {
    const RATE: u64 = 5_000_000_001;
    // The guest cannot send that fast, so a size table makes each packet count as half a megabyte.
    let mut bench = Bench::new(&format!(
        "stab overhead 499900 {subject} bandwidth {RATE}bps target 10s"
    ))?;
    bench.source.set_priority(BULK)?;
    let shown = bench.near.json()?;
    let exact = shown["options"]["bandwidth"] == RATE && shown["link_rate"] == RATE;
    ensure!(exact, "tc shows {shown}");
    expect_close(
        "bytes a second",
        bench.pace_of(Frame::udp(100), 300)? * 500_000.0,
        RATE as f64,
    )
}

fn what_sqm_scripts_pass_is_accepted(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    for (words, ecn) in [
        ("", 1),
        ("ecn", 1),
        ("noecn", 0),
        ("limit 1001 target 5000us noecn", 0),
    ] {
        bench.near.root(&format!("{subject} {words}"))?;
        let now = bench.near.subject()?.options()[&shared::ECN.attr];
        ensure!(now == Some(ecn), "after `{words}`, ecn is {now:?}");
        bench.carries_traffic()?;
    }
    Ok(())
}
