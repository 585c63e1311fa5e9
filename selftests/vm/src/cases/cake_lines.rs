// SPDX-License-Identifier: GPL-2.0

//! A `cake` line means the same to `raqm`. The real `cake` says what that is.

use crate::bench::Device;
use crate::cases::prelude::*;
use fastrand::Rng;
use serde_json::{json, Map, Value};

inventory::submit!(File(|suite| {
    suite.add(UserMode, any_line_means_the_same_to_raqm).cost(5);
}));

const QDISCS: usize = 40;
const CHANGES: usize = 3;
const TCA_CAKE_TARGET: u16 = 8;

/// Lines whose order of words matters, which chance might miss.
const ORDERED: [&str; 9] = [
    "",
    "bandwidth 5mbit docsis nat ack-filter",
    "rtt 300ms",
    "satellite rtt 100ms",
    "interplanetary",
    "overhead 22 docsis",
    "ether-vlan overhead 18",
    "conservative raw",
    "ethernet pppoe-ptm",
];

const ROUND_TRIPS: &str = "datacentre lan metro regional internet oceanic satellite interplanetary";
const FRAMINGS: &str = "raw conservative ethernet ether-vlan via-ethernet docsis pppoe-ptm \
    bridged-ptm pppoa-vcmux pppoa-llc pppoe-vcmux pppoe-llcsnap bridged-vcmux bridged-llcsnap \
    ipoa-vcmux ipoa-llcsnap raw atm ptm noatm";
const FLOW_MODES: &str =
    "flowblind srchost dsthost hosts flows dual-srchost dual-dsthost triple-isolate";
const TIERS: &str = "besteffort precedence diffserv diffserv3 diffserv4 diffserv8";
const SWITCHES: &str = "unlimited nat nonat wash nowash split-gso no-split-gso ingress egress \
    ack-filter ack-filter-aggressive no-ack-filter";

fn one_of(words: &str, random: &mut Rng) -> String {
    let words = Vec::from_iter(words.split(' '));
    words[random.usize(..words.len())].into()
}

fn any_option(random: &mut Rng) -> String {
    match random.u8(..16) {
        0 => format!("bandwidth {}kbit", random.u32(8..2_000_000)),
        1 => format!("rtt {}us", random.u32(100..2_000_000)),
        2 => format!("overhead {}", random.i32(-64..=256)),
        // `tc` does not pass `mpu 0` on to `cake`, which then keeps the old value.
        3 => format!("mpu {}", random.u32(1..=256)),
        4 => format!("memlimit {}kb", random.u32(4..100_000)),
        5 => format!("fwmark {:#x}", random.u32(1..)),
        6 => one_of(TIERS, random),
        7 | 8 => one_of(FLOW_MODES, random),
        9..=11 => one_of(SWITCHES, random),
        _ => one_of(FRAMINGS, random),
    }
}

fn any_line(random: &mut Rng) -> String {
    let mut options = Vec::from_iter((0..random.u8(1..10)).map(|_| any_option(random)));
    // `cake` takes at most one such name.
    if random.u8(..3) == 0 {
        options.push(one_of(ROUND_TRIPS, random));
        random.shuffle(&mut options);
    }
    options.join(" ")
}

fn options(shown: &[Value], kind: &str) -> Result<Map<String, Value>> {
    let qdisc = shown.iter().find(|qdisc| qdisc["kind"] == kind);
    let options = qdisc.and_then(|qdisc| qdisc["options"].as_object());
    options.cloned().context("tc shows no options")
}

/// Gives both the line. The result is false if ours rightly refuses it, and so falls out of step.
fn compare(
    [cake, raqm]: [&mut Device; 2],
    give: fn(&mut Device, &str) -> Result<()>,
    line: &str,
) -> Result<bool> {
    give(cake, format!("cake {line}").trim_end())?;
    let outcome = give(raqm, format!("raqm {line}").trim_end());
    let shown: Vec<Value> = serde_json::from_str(&cake.namespace.run("tc -j qdisc show")?)?;
    let mut expected = options(&shown, "cake")?;
    // `cake` checks the range of `overhead N`, but not that of a sum.
    if expected["overhead"].as_i64() > Some(shared::OVERHEAD.max as i64) {
        let message = refusal("too much overhead", outcome)?;
        ensure!(message.contains("-64 to 256"), "{message}");
        return Ok(false);
    }
    outcome?;
    // `tc` leaves these out for `cake`: the first two while they do nothing, and the target always.
    expected.entry("atm").or_insert(json!("noatm"));
    expected.entry("mpu").or_insert(json!(0));
    let target = cake.subject()?.options()[&TCA_CAKE_TARGET];
    expected.insert("target".into(), json!(target));
    let ours = options(&shown, "raqm")?;
    // Until told otherwise, `cake` splits every GSO packet, and we split those that would add delay.
    if ours["split_gso"] == "auto" && !line.contains("split-gso") {
        expected.insert("split_gso".into(), json!("auto"));
    }
    for (key, cakes) in &expected {
        let ours = ours.get(key);
        ensure!(ours == Some(cakes), "{key} is {ours:?}, and cake's {cakes}");
    }
    Ok(true)
}

fn any_line_means_the_same_to_raqm() -> Result<()> {
    let (mut bench, mut random) = (Bench::bare("")?, random());
    let mut cake = Device::open(&bench.near.namespace, "far")?;
    let mut compared = 0;
    for index in 0..QDISCS {
        let mut lines = Vec::from_iter(ORDERED.get(index).map(|line| line.to_string()));
        lines.resize_with(1 + CHANGES, || any_line(&mut random));
        for (step, line) in lines.iter().enumerate() {
            let give = [Device::root, Device::change][step.min(1)];
            let history = || format!("after adding and changing with {:?}", &lines[..=step]);
            if !compare([&mut cake, &mut bench.near], give, line).with_context(history)? {
                break;
            }
            compared += 1;
        }
    }
    expect("lines compared", compared.into(), 120.0..)
}
