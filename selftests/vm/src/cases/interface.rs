// SPDX-License-Identifier: GPL-2.0

//! The released attribute numbers and JSON keys never change, so tools and modules of different
//! ages understand each other. The frozen list is the one that the tools are held to.

use crate::bench::subject::key;
use crate::cases::prelude::*;
use aqm_netlink::attribute::encode as attribute;
use std::collections::BTreeSet;

inventory::submit!(File(|suite| {
    suite
        .each(Stock, numbers_and_keys_are_as_released, kinds())
        .cost(1);
    suite
        .each(Stock, older_and_newer_tools_are_understood, kinds())
        .cost(1);
}));

const FROZEN: &str = include_str!("../../../../tc-tool/lib/tests/interface.txt");

/// The number and the JSON key of each option and statistic that a kind was released with.
fn released(kind: &str) -> BTreeSet<String> {
    let fact = |line: &str| match Vec::from_iter(line.split(' '))[..] {
        [of, what @ "option", attr, _, _, key] | [of, what @ "statistic", attr, key, _] => {
            (of == kind).then(|| format!("{what} {attr} {key}"))
        }
        _ => None,
    };
    FROZEN.lines().filter_map(fact).collect()
}

fn numbers_and_keys_are_as_released(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&subject.to_string())?;
    let (level, shown) = (bench.near.subject()?, bench.near.json()?);
    let options = subject.kind.options().map(|opt| {
        (
            "option",
            opt.attr,
            key(opt),
            level.options(),
            &shown["options"],
        )
    });
    let stats = subject.kind.stats().map(|stat| {
        (
            "statistic",
            stat.attr,
            stat.key.into(),
            level.stats(),
            &shown,
        )
    });
    let mut present = BTreeSet::new();
    for (what, attr, key, dumped, json) in options.chain(stats) {
        ensure!(
            dumped.contains_key(&attr) && !json[&key].is_null(),
            "the {what} {key} is not reported"
        );
        present.insert(format!("{what} {attr} {key}"));
    }
    let frozen = released(subject.kind.name);
    let lines =
        |from: &BTreeSet<String>, less| Vec::from_iter(from.difference(less).cloned()).join("\n");
    let (gone, new) = (lines(&frozen, &present), lines(&present, &frozen));
    ensure!(
        gone.is_empty(),
        "these were released, and must stay:\n{gone}"
    );
    ensure!(
        new.is_empty(),
        "`make generated` would freeze these:\n{new}"
    );
    Ok(())
}

fn older_and_newer_tools_are_understood(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&subject.to_string())?;
    let (name, netlink) = (subject.kind.name, &mut bench.near.netlink);
    let limit = |packets: u32| attribute(shared::LIMIT.attr, &packets.to_ne_bytes());
    // An older tool names only what it knows, perhaps in 32 bits.
    netlink.change(name, &limit(123))?;
    let from_newer = [limit(456), attribute(31, &1u64.to_ne_bytes())].concat();
    let message = refusal(
        "an unknown option",
        netlink.change(name, &from_newer).map_err(Into::into),
    )?;
    ensure!(
        message.contains("31") && message.contains("older"),
        "the refusal says {message}"
    );
    let now = netlink.subject()?.options()[&shared::LIMIT.attr];
    ensure!(now == Some(123), "the limit is {now:?}");
    Ok(())
}
