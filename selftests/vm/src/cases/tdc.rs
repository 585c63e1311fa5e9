// SPDX-License-Identifier: GPL-2.0

//! The kernel's own harness, `tdc.py`, run where it lies in the kernel's source: cases made from
//! the option tables, and the kernel's `infra/qdiscs.json` with our kinds as the leaves. The
//! commands of its `cake.json` run with our kinds too.

use crate::bench::subject::{json_of, key, other_value, spell};
use crate::cases::prelude::*;
use crate::harness::{Event, Outcome};
use aqm_core::uapi::settings::Settings;
use serde_json::{json, Map, Value};
use std::{collections::BTreeSet, env, fs, process::Command};

inventory::submit!(File(|suite| {
    suite.each(Debug, own_cases, kinds()).cost(60).sample(1);
    suite
        .each(Debug, upstream_cases, kinds())
        .cost(400)
        .sample(0);
    suite.each(Stock, cakes_cases, kinds()).cost(3).sample(1);
}));

/// The queue managers that upstream's cases have as leaves.
const LEAVES: [&str; 9] = [
    "cake", "codel", "dualpi2", "fq", "fq_codel", "fq_pie", "hhf", "pie", "sfq",
];

fn directory() -> Result<String> {
    Ok(format!(
        "{}/tools/testing/selftests/tc-testing",
        env::var("KERNEL_SOURCE")?
    ))
}

/// Runs cases, and reports each as a part.
fn run(cases: &[Value]) -> Result<()> {
    let (input, output) = ("/tmp/tdc.json", "/tmp/tdc.tap");
    fs::write(input, serde_json::to_string(cases)?)?;
    fs::write(output, "")?;
    let tdc = Command::new("python3")
        .args(["-B", "tdc.py", "--file", input, "--outfile", output])
        .current_dir(directory()?)
        .output()?;
    print!(
        "{}{}",
        String::from_utf8_lossy(&tdc.stdout),
        String::from_utf8_lossy(&tdc.stderr)
    );
    let tap = fs::read_to_string(output)?;
    for case in cases {
        let (id, name) = (text(&case["id"]), text(&case["name"]));
        let mut lines = tap
            .lines()
            .skip_while(|line| !line.contains(&format!(" {id} - ")));
        let result = lines.next().unwrap_or("no result");
        let details = String::from_iter(
            lines.take_while(|line| !line.starts_with("ok ") && !line.starts_with("not ok ")),
        );
        // tdc calls it a skip when a case's setup fails.
        let outcome = match result.starts_with("ok ") && !result.contains("# skipped") {
            true => Outcome::Passed,
            false => Outcome::Failed(format!("{result}\n{details}")),
        };
        Event::Part(format!("{id} {name}"), outcome).send();
    }
    ensure!(
        tdc.status.success() && !tap.contains("# skipped"),
        "tdc.py ended with {}",
        tdc.status
    );
    Ok(())
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn own_cases(subject: &Subject) -> Result<()> {
    let (mut settings, mut random) = (Settings::new(subject.kind), random());
    let (mut words, mut options) = (String::new(), Map::new());
    for opt in subject
        .kind
        .options()
        .filter(|opt| opt.attr != shared::FLOWS.attr)
    {
        let value = other_value(&settings, opt, &mut random);
        if let (Some(value), Ok(next)) = (value, settings.with([(opt.attr, value)])) {
            settings = next;
            words += &format!(" {}", spell(opt, value));
            options.insert(key(opt), json_of(opt, Some(value)));
        }
    }
    let qdisc =
        |verb, words: &str| format!("$TC qdisc {verb} dev $DUMMY root handle 1: {subject} {words}");
    let shown =
        |options: Value| json!([{ "kind": subject.kind.name, "handle": "1:", "options": options }]);
    let first = [qdisc("add", "limit 50 flows 8")];
    let table = [
        (
            "Create with every option",
            &[][..],
            qdisc("add", &words),
            0,
            shown(options.into()),
        ),
        (
            "Change one option",
            &first,
            qdisc("change", "target 20ms"),
            0,
            shown(json!({ "limit": 50, "flows": 8, "target": 20_000 })),
        ),
        (
            "Refuse a change out of range",
            &first,
            qdisc("change", "limit 9 flows 65537"),
            1,
            shown(json!({ "limit": 50, "flows": 8 })),
        ),
        (
            "Replace",
            &first,
            qdisc("replace", "paper noecn"),
            0,
            shown(json!({ "profile": "paper", "ecn": false })),
        ),
        (
            "Delete",
            &first,
            "$TC qdisc del dev $DUMMY root handle 1:".into(),
            0,
            json!([{ "kind": "noqueue" }]),
        ),
    ];
    let case =
        |(index, (name, setup, command, status, expected)): (usize, (_, &[String], _, u8, _))| {
            json!({
                "id": format!("a{index:03x}"),
                "name": name,
                "category": ["qdisc", subject.kind.name],
                "plugins": { "requires": "nsPlugin" },
                "setup": setup,
                "cmdUnderTest": command,
                "expExitCode": status.to_string(),
                "verifyCmd": "$TC -j qdisc show dev $DUMMY",
                "matchJSON": expected,
                "teardown": [],
            })
        };
    run(&Vec::from_iter(table.into_iter().enumerate().map(case)))
}

/// Puts `kind` in place of a leaf that a command adds or changes, and gives that leaf's name. Of
/// its options only the limits carry over.
fn replace_leaf(command: &mut Value, kind: &str) -> Option<String> {
    let words = Vec::from_iter(command.as_str()?.split(' '));
    let place = words
        .iter()
        .position(|word| LEAVES.contains(word))
        .filter(|_| words.starts_with(&["$TC", "qdisc"]))?;
    let limit = words[place..].windows(2).find_map(|pair| match pair[0] {
        "limit" => Some(pair[1]),
        "memlimit" | "memory_limit" => Some("1"),
        _ => None,
    });
    if words.contains(&"root") {
        return None;
    }
    let (leaf, limit) = (words[place].into(), limit.unwrap_or("auto"));
    *command = format!("{} {kind} limit {limit}", words[..place].join(" ")).into();
    Some(leaf)
}

/// An upstream case with `kind` as its leaf, if it has a queue manager there.
fn rewrite(mut case: Value, kind: &str) -> Option<Value> {
    let mut leaf = replace_leaf(&mut case["cmdUnderTest"], kind);
    let setup = case["setup"].as_array_mut()?;
    for command in setup.iter_mut() {
        leaf = replace_leaf(command, kind).or(leaf);
    }
    let leaf = leaf?;
    // Under emulation a case lasts long enough for a router solicitation to be counted too.
    setup.insert(
        0,
        "/usr/sbin/sysctl -w net.ipv6.conf.all.disable_ipv6=1".into(),
    );
    // Only dualpi2 is given filters, for its own two queues.
    setup.retain(|command| {
        leaf != "dualpi2"
            || !["parent 10: protocol", "parent 3: protocol"]
                .iter()
                .any(|filter| text(command).contains(filter))
    });
    case["verifyCmd"] = text(&case["verifyCmd"])
        .replace(&format!("qdisc {leaf}"), &format!("qdisc {kind}"))
        .into();
    // Some cases force their leaf to drop, in ways of its own, and count that. What holds for any
    // leaf is that packets pass and that every queue ends empty.
    if text(&case["matchPattern"]).starts_with("dropped") {
        case["matchPattern"] = "Sent [1-9][0-9]* bytes".into();
    }
    let levels = case.get_mut("matchJSON").and_then(Value::as_array_mut);
    for level in levels
        .into_iter()
        .flatten()
        .filter_map(Value::as_object_mut)
    {
        if level.get("kind").is_some_and(|other| *other == leaf) {
            level.insert("kind".into(), kind.into());
        }
        if level.get("drops").is_some_and(|drops| drops != 0) {
            level.retain(|key, _| key != "drops" && key != "packets");
        }
    }
    Some(case)
}

fn upstream_cases(subject: &Subject) -> Result<()> {
    let file = fs::read(format!("{}/tc-tests/infra/qdiscs.json", directory()?))?;
    let (mut cases, mut seen) = (Vec::new(), BTreeSet::new());
    let upstream: Vec<Value> = serde_json::from_slice(&file)?;
    for case in upstream
        .into_iter()
        .filter_map(|case| rewrite(case, subject.kind.name))
    {
        let setup = case["setup"].to_string();
        // Cases that differed only in their leaves are now the same.
        if seen.insert(format!("{setup}{}", case["cmdUnderTest"])) {
            cases.push(case);
        }
    }
    ensure!(
        cases.len() >= 10,
        "only {} of upstream's cases have a leaf to replace",
        cases.len()
    );
    run(&cases)
}

/// What a case of `cake`'s leaves behind with `kind` in its place: the options, unless the qdisc
/// is gone.
fn options_after(
    bench: &mut Bench,
    case: &Value,
    kind: &str,
) -> Result<Option<Map<String, Value>>> {
    // There may be none to delete.
    let _ = bench.near.netlink.delete_root();
    for command in commands(case) {
        let line = command.replace("$TC ", "").replace("dev $DUMMY ", "");
        let line = line.replace("handle 1:", "handle 10:");
        bench.near.tc(&line.replace("cake", kind))?;
    }
    if bench
        .near
        .netlink
        .qdiscs()?
        .iter()
        .all(|it| it.kind != kind)
    {
        return Ok(None);
    }
    let options = bench.near.json()?["options"].as_object().cloned();
    options.context("tc shows no options").map(Some)
}

fn commands(case: &Value) -> impl Iterator<Item = &str> {
    let setup = case["setup"].as_array().into_iter().flatten();
    setup.chain([&case["cmdUnderTest"]]).map(text)
}

/// The keys in `cake`'s JSON that a word speaks of.
fn keys_of(word: &str) -> Result<&'static [&'static str]> {
    Ok(
        match word.trim_start_matches("no").trim_start_matches('-') {
            "bandwidth" | "unlimited" => &["bandwidth"],
            "autorate-ingress" => &["autorate"],
            "rtt" => &["rtt"],
            "besteffort" | "diffserv3" | "diffserv4" | "diffserv8" | "precedence" => &["diffserv"],
            "flowblind" | "srchost" | "dsthost" | "hosts" | "flows" | "dual-srchost"
            | "dual-dsthost" | "triple-isolate" => &["flowmode"],
            "nat" => &["nat"],
            "wash" => &["wash"],
            "split-gso" => &["split_gso"],
            "ack-filter" | "ack-filter-aggressive" => &["ack-filter"],
            "memlimit" => &["memlimit"],
            "fwmark" => &["fwmark"],
            "atm" | "ptm" => &["atm", "raw"],
            "overhead" => &["overhead", "raw"],
            "conservative" => &["overhead", "raw", "atm"],
            "mpu" => &["mpu"],
            "ingress" | "egress" => &["ingress"],
            value if value.starts_with(|c: char| c.is_ascii_digit()) => &[],
            _ => bail!("the keys for {word:?} are not known here"),
        },
    )
}

/// Upstream's patterns spell out `cake`'s defaults, so the real `cake` says what to expect.
fn cakes_cases(subject: &Subject) -> Result<()> {
    let file = fs::read(format!("{}/tc-tests/qdiscs/cake.json", directory()?))?;
    let cases: Vec<Value> = serde_json::from_slice(&file)?;
    let (mut bench, mut compared) = (Bench::bare("")?, 0);
    for case in &cases {
        let name = text(&case["name"]);
        let words = commands(case).flat_map(|it| it.split(' ').skip_while(|word| *word != "cake"));
        let keys = words.filter(|word| *word != "cake").map(keys_of);
        let keys = keys.collect::<Result<Vec<_>>>()?.concat();
        let cakes = options_after(&mut bench, case, "cake")?;
        let ours = options_after(&mut bench, case, subject.kind.name);
        let Some(cakes) = cakes else {
            ensure!(ours?.is_none(), "{name}: the qdisc is still there");
            continue;
        };
        let out_of_range = subject.kind.options().find(|opt| {
            let value = cakes.get(&key(opt)).and_then(Value::as_u64);
            let is_outside =
                |value: u64| value.wrapping_sub(opt.min) > opt.max.wrapping_sub(opt.min);
            keys.contains(&opt.word) && value.is_some_and(is_outside)
        });
        let autorate = keys.contains(&"autorate").then_some("autorate-ingress");
        if let Some(word) = autorate.or(out_of_range.map(|opt| opt.word)) {
            let message = refusal(name, ours)?;
            let reason = message.split_once("Error: ").map(|(_, reason)| reason);
            ensure!(reason.is_some_and(|it| it.contains(word)), "{message}");
            println!("{name}: {message}");
            continue;
        }
        let ours = ours?.with_context(|| format!("{name}: there is no qdisc"))?;
        for key in keys {
            let (ours, cakes) = (ours.get(key), cakes.get(key));
            ensure!(
                ours.is_some() && ours == cakes,
                "{name}: {key} is {ours:?}, and cake's {cakes:?}"
            );
            compared += 1;
        }
        if text(&case["verifyCmd"]).contains("class show") {
            let classes = bench.near.netlink.classes()?.len() - bench.near.tiers()?.len();
            ensure!(classes == subject.kind.classes.len(), "{name}: {classes}");
        }
    }
    expect("values compared", compared.into(), 25.0..)
}
