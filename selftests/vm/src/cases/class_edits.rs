// SPDX-License-Identifier: GPL-2.0

//! Loads, differences and dumps of a tree: large ones, under traffic, and without memory.

use super::faults::{failing, in_turn};
use super::races::under_traffic;
use crate::bench::classes::subscribers;
use crate::bench::modules::{unload, MODULE};
use crate::cases::prelude::*;
use aqm_core::uapi::tree::{State, MAX_CLASSES, STATE};
use aqm_tc::tree::{load, Class, Prefix, Select};
use aqm_tc::ClassUsage;

inventory::submit!(File(|suite| {
    suite
        .add(UserMode, a_large_tree_is_loaded_listed_and_searched)
        .cost(10);
    suite.add(UserMode, an_interrupted_load_leaves_the_old_tree);
    suite.add(UserMode, edits_lose_no_packet_and_disturb_no_other_class);
    suite.add(UserMode, more_busy_classes_than_leaves_get_their_rates);
    suite
        .add(Debug, each_allocation_of_a_load_fails_in_turn)
        .cost(15);
    let subjects = ["raqm_tree gateway ack-filter", "redtail_tree flowblind l4s"];
    suite
        .each(Debug, edits_race_with_traffic_and_dumps, subjects)
        .cost(15)
        .sample(1);
}));

fn to(destination: u32, length: usize) -> Frame {
    Frame {
        source: 0,
        destination,
        ..Frame::udp(length).to_port(destination as u16)
    }
}

fn a_large_tree_is_loaded_listed_and_searched() -> Result<()> {
    let mut bench = Bench::new("raqm_tree gateway match dst")?;
    let mut classes = subscribers(100_000, 12_500);
    for class in &mut classes[100..] {
        class.parent = class.id % 100 + 1;
    }
    classes[7].prefixes = (0..1024).filter_map(|n| Prefix::new(n, 128)).collect();
    classes[7].name = "n".repeat(255);
    bench.near.load(&classes, None)?;
    ensure!(bench.near.tree()? == classes, "the dump differs");

    let select = |bench: &mut Bench, select: Select| {
        bench.near.netlink.edit_tree(&select.attributes())?;
        let listed = bench.near.listed()?;
        let state = |app| ClassUsage::decode(app).and_then(|usage| usage.get(&STATE));
        let states = listed[1..]
            .iter()
            .map(|it| (it.0.class.id, state(&it.1.app)));
        anyhow::Ok((listed[0].0.selected, Vec::from_iter(states)))
    };
    bench.source.burst(to(99_999, 1000), 6)?;
    let address = std::net::Ipv4Addr::from(0xc000_0200 + 99_999).into();
    let [limited, idle] = [State::Limited, State::Idle].map(|state| Some(state as u64));
    let (found, path) = select(&mut bench, Select::Address(address))?;
    ensure!(
        found == Some(99_999) && path.len() == 2 && path[1] == (99_999, limited),
        "{path:?}"
    );
    ensure!(select(&mut bench, Select::Active)? == (Some(0), path));
    let other = select(&mut bench, Select::Id(70_000))?;
    ensure!(
        other == (Some(70_000), vec![(1, idle), (70_000, idle)]),
        "{other:?}"
    );
    ensure!(bench.collect(6, |_| 1)?.len() == 6, "packets were lost");

    let too_many = load(1, &subscribers(MAX_CLASSES + 1, 0), None);
    let refused = bench.near.netlink.edit_tree(&too_many[0]);
    let text = refusal("one class too many", refused.map_err(Into::into))?;
    ensure!(text.contains("250000"), "{text}");
    bench.near.load(&[], None)?;
    bench.carries_traffic()
}

fn an_interrupted_load_leaves_the_old_tree() -> Result<()> {
    let (mut bench, old) = (Bench::new("raqm_tree")?, subscribers(3, 0));
    bench.near.load(&old, None)?;
    let new = subscribers(3000, 12_500);
    let parts = load(2, &new, None);
    for part in &parts[..parts.len() - 1] {
        bench.near.netlink.edit_tree(part)?;
    }
    // As when the program is killed.
    bench.near.reopen()?;
    ensure!(bench.near.tree()? == old, "half a load was applied");
    bench.carries_traffic()?;
    bench.near.load(&new, None)?;
    ensure!(bench.near.tree()? == new, "the next load failed");
    Ok(bench.near.netlink.edit_tree(&load(3, &new, None)[0])?)
}

/// Each class gets a burst, and then as much as it sends, so all have a queue throughout.
fn edits_lose_no_packet_and_disturb_no_other_class() -> Result<()> {
    let mut bench = Bench::new("raqm_tree gateway match dst target 10s")?;
    let mut classes = subscribers(4, 100_000);
    bench.near.load(&classes, None)?;
    let mut sent = 0;
    repeat(100.0, 4.0, |step| {
        let count = if step == 0 { 20 } else { 1 };
        for host in 1..=4 {
            let number = sent;
            bench.source.burst(
                Frame {
                    number,
                    ..to(host, 1000)
                },
                count,
            )?;
        }
        sent += count;
        match step {
            50 => {
                _ = bench
                    .near
                    .tc("class change classid 10:2 raqm_tree max 1600kbit")?
            }
            100 => {
                _ = bench
                    .near
                    .tc("class change parent 10:2 classid 10:3 raqm_tree")?
            }
            // This outgrows the scheduler's tables.
            200 => {
                classes = subscribers(500, 100_000);
                bench.near.load(&classes, None)?;
            }
            300 => bench.near.change("raqm_tree diffserv4 flows 2048")?,
            399 => bench.near.load(&[], Some(&[4]))?,
            _ => {}
        }
        Ok(())
    })?;
    let arrivals = bench.collect(4 * sent as usize, |_| 1)?;
    for host in 1..=4 {
        let own = arrivals.iter().filter(|it| it.port() == host);
        ensure!(
            own.map(|it| it.number()).eq(0..sent),
            "class {host} lost or reordered packets"
        );
    }
    let times = Vec::from_iter(
        arrivals
            .iter()
            .filter(|it| it.port() == 1)
            .map(|it| it.time),
    );
    let errors = times[5..]
        .windows(2)
        .map(|pair| (pair[1] - pair[0] - 0.01).abs());
    expect(
        // A class sends when the timing wheel's slot begins.
        "the most that a gap is off, ms",
        errors.fold(0.0, f64::max) * 1e3,
        ..0.6,
    )
}

fn more_busy_classes_than_leaves_get_their_rates() -> Result<()> {
    const BUSY: u32 = 400;
    let mut bench = Bench::new("raqm_tree gateway match dst")?;
    bench.near.load(&subscribers(BUSY, 4000), None)?;
    let mut load = |seconds| {
        repeat(8.0, seconds, |_| {
            (1..=BUSY).try_for_each(|host| bench.source.send(to(host, 1000)))
        })?;
        bench.near.class_packets()
    };
    let (before, after) = (load(2.0)?, load(4.0)?);
    for id in 1..=BUSY as usize {
        let sent = after[id] - before[id];
        ensure!(
            (15..=17).contains(&sent),
            "class {id} sent {sent} packets for 16"
        );
    }
    bench.near.change("raqm_tree limit 10")?;
    expect(
        "packets within the limit",
        bench.near.subject()?.counters.qlen.into(),
        1.0..=10.0,
    )?;
    bench.carries_traffic()
}

fn each_allocation_of_a_load_fails_in_turn() -> Result<()> {
    let (old, mut bench) = (subscribers(2, 1000), Bench::bare("")?);
    // It needs more nodes, and larger tables.
    let mut new = subscribers(3, 2000);
    new.extend((4..18).map(|id| Class {
        id,
        ..Class::default()
    }));
    let (request, mut refusals) = (load(2, &new, None).remove(0), 0);
    let start = |bench: &mut Bench| {
        bench
            .near
            .root("raqm_tree flows 16 besteffort match dst target 10s")?;
        bench.near.load(&old, None)?;
        bench.source.burst(to(2, 1000), 3)
    };
    start(&mut bench)?;
    in_turn(|nth| {
        let (answer, failed) = failing(nth, || bench.near.netlink.edit_tree(&request))?;
        bench.near.reopen()?;
        let now = bench.near.tree()?;
        match answer.as_ref().map_err(|refused| refused.errno) {
            Ok(()) => ensure!(now == new, "the kernel said yes, and did not do it"),
            // The answer itself was what could not be allocated.
            Err(libc::ENOBUFS) => ensure!(now == new || now == old, "half was applied"),
            Err(_) => ensure!(
                failed && now == old,
                "the kernel said {answer:?}, and did it"
            ),
        }
        refusals += u32::from(answer.is_err_and(|refused| refused.errno == libc::ENOMEM));
        ensure!(
            bench.near.subject()?.counters.drops == 0,
            "queued packets were lost"
        );
        if now == new {
            start(&mut bench)?;
        }
        Ok(failed)
    })?;
    expect("refusals for want of memory", refusals.into(), 10.0..)?;
    bench.near.netlink.delete_root()?;
    unload(MODULE)
}

fn edits_race_with_traffic_and_dumps(words: &&str) -> Result<()> {
    let kind = words.split(' ').next().unwrap_or_default();
    let mut bench = Bench::new(&format!("{words} match src bandwidth 1mbit limit 50"))?;
    let (mut random, mut applied) = (random(), 0);
    under_traffic(&bench.near.namespace.try_clone()?, |traffic| {
        for step in 0..80 {
            traffic.wait(8);
            let mut classes = subscribers(random.u32(1..4 + step / 2), 0);
            for class in &mut classes {
                class.parent = random.u32(..class.id + u32::from(step % 8 == 7));
                class.max = [0, 1000, 50_000][random.usize(..3)];
                class.min = [0, 1000][random.usize(..2)];
                class.weight = [0, 10u64.pow(10), 10u64.pow(18)][random.usize(..3)];
            }
            let mut request = load(1, &classes, None).remove(0);
            if step % 4 == 3 {
                let place = random.usize(..request.len());
                request[place] = random.u8(..);
            }
            applied += u32::from(bench.near.netlink.edit_tree(&request).is_ok());
            match step % 10 {
                0 => bench
                    .near
                    .change(&format!("{kind} flows {}", random.u32(1..64)))?,
                3 => bench
                    .near
                    .change(&format!("{kind} limit {}", random.u32(1..50)))?,
                6 => ["down", "up"]
                    .iter()
                    .try_for_each(|to| bench.ip(&format!("link set near {to}")))?,
                _ => {}
            }
        }
        Ok(())
    })?;
    expect("loads applied", applied.into(), 50.0..)?;
    bench.near.load(&subscribers(50, 0), None)?;
    bench.source.clear_error()?;
    bench.carries_traffic()?;
    let used = bench.near.subject()?.stat(&shared::MEMORY_USED);
    expect("memory charged to an empty queue", used as f64, ..=0.0)?;
    bench.near.netlink.delete_root()?;
    unload(MODULE)
}
