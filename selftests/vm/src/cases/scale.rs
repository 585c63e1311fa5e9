// SPDX-License-Identifier: GPL-2.0

//! What requests cost with hundreds of transmit queues, or with a huge backlog. In virtual time a
//! nanosecond is an instruction.

use super::memory::{in_cgroup, mount_tracefs, path};
use crate::bench::Device;
use crate::cases::prelude::*;
use std::{fs, time::Instant};

inventory::submit!(File(|suite| {
    suite.add(Stock, memory_follows_the_queues_in_use).cost(4);
    suite.add(Stock, a_class_dump_follows_the_queues_in_use);
    suite.add(Stock, tables_that_do_not_fit_kill_nobody).cost(4);
    suite
        .each(
            Stock,
            a_change_holds_the_lock_briefly,
            kinds_with(&["gateway nonat flows 65536", "flowblind besteffort"]).take(2),
        )
        .cost(10)
        .sample(1);
}));

const MB: f64 = (1 << 20) as f64;

fn memory_follows_the_queues_in_use() -> Result<()> {
    let bench = Bench::bare("numtxqueues 256")?;
    let steps = [
        ("tc qdisc add dev many root raqm_mq gateway", 1.0),
        ("tc qdisc change dev many root raqm_mq diffserv4", 1.0),
        ("tc qdisc del dev many root; ethtool -L near tx 64; tc qdisc add dev near root raqm_mq gateway", 64.0),
        ("ethtool -L near tx 2", 2.0),
        ("ethtool -L near tx 32", 32.0),
    ];
    bench.near.namespace.run("modprobe tun")?;
    bench
        .near
        .namespace
        .run("ip tuntap add many mode tap multi_queue")?;
    let script = steps.map(|(step, _)| format!("{step}; sed -n 's/^kernel //p' memory.stat"));
    let output = in_cgroup(&bench.near, &script.join("; "))?;
    ensure!(output.lines().count() == steps.len(), output);
    for ((step, queues), bytes) in steps.into_iter().zip(output.lines()) {
        let bounds = 0.15 * queues..=2.5 + 0.21 * queues;
        expect(
            &format!("MB after {step}"),
            bytes.parse::<f64>()? / MB,
            bounds,
        )?;
    }
    Ok(())
}

fn a_class_dump_follows_the_queues_in_use() -> Result<()> {
    let mut bench = Bench::bare("numtxqueues 256")?;
    bench.near.namespace.run("ethtool -L near tx 1")?;
    let mut time_of = |name| {
        bench.near.root(&format!("{name} gateway nonat"))?;
        for source in 1..=100 {
            bench.source.send(Frame {
                source,
                ..Frame::udp(100)
            })?;
        }
        bench.drain()?;
        expect("hosts", bench.near.hosts()?.len() as f64, 100.0..)?;
        let start = Instant::now();
        bench.near.netlink.classes()?;
        anyhow::Ok(start.elapsed().as_secs_f64() * 1e3)
    };
    let (alone, among_spares) = (time_of("raqm")?, time_of("raqm_mq")?);
    expect("ms for a dump", among_spares, ..alone + 2.0)
}

fn tables_that_do_not_fit_kill_nobody() -> Result<()> {
    let mut bench = Bench::bare("numtxqueues 16")?;
    bench.near.root("raqm_mq gateway")?;
    let before = bench.near.subject()?.options();
    // Each queue's table of flows would take 4 MB.
    let output = in_cgroup(
        &bench.near,
        "echo 24M >memory.max; \
         tc qdisc change dev near root raqm_mq flows 65536 2>&1 || :; \
         tc qdisc replace dev near root handle 20: raqm_mq flows 65536 2>&1 || :; \
         cat memory.events",
    )?;
    let refusals = output.matches("out of memory for the qdisc").count();
    ensure!(refusals == 2 && output.contains("oom_kill 0"), output);
    ensure!(
        bench.near.subject()?.options() == before,
        "the options changed"
    );

    // A driver cannot be refused its queues, so they work with a spare's tables.
    bench.near.namespace.run("ethtool -L near tx 1")?;
    bench.near.change("raqm_mq flows 65536")?;
    let script = "echo 24M >memory.max; ethtool -L near tx 16; cat memory.events";
    let output = in_cgroup(&bench.near, script)?;
    ensure!(output.contains("oom_kill 0"), output);
    let log = bench.near.namespace.run("dmesg")?;
    ensure!(
        log.contains("near: raqm_mq has no memory"),
        "nothing was logged"
    );
    let pass = |bench: &mut Bench| {
        for source in 1..=64 {
            bench.source.send(Frame {
                source,
                ..Frame::udp(100)
            })?;
        }
        expect("packets", bench.drain()?.len() as f64, 64.0..=64.0)?;
        anyhow::Ok(bench.near.hosts()?.len() as f64)
    };
    expect("hosts of one queue", pass(&mut bench)?, ..32.0)?;
    bench.near.change("raqm_mq flows 65536")?;
    expect("hosts after a change", pass(&mut bench)?, 64.0..)
}

/// The milliseconds for which a change holds the qdisc's lock at most.
fn longest_hold(near: &mut Device, words: &str) -> Result<f64> {
    fs::write(path("trace"), "")?;
    near.change(words)?;
    let trace = fs::read_to_string(path("trace"))?;
    let times = |function: &str| -> Result<Vec<f64>> {
        let heads = trace.lines().filter_map(|line| line.split_once(function));
        let times = heads.filter_map(|(head, _)| head.rsplit(' ').next());
        times.map(|time| Ok(time.parse::<f64>()? * 1e3)).collect()
    };
    let (locks, unlocks) = (times(": aqm_lock_root")?, times(": aqm_unlock_root")?);
    ensure!(locks.len() == unlocks.len(), trace);
    let holds = locks.iter().zip(unlocks).map(|(start, end)| end - start);
    holds.reduce(f64::max).context("the lock was never taken")
}

fn a_change_holds_the_lock_briefly(subject: &Subject) -> Result<()> {
    const DEEP: &str = "bandwidth 80kbit target 10s ceiling 1000 max-burst 0 memlimit 1g";
    let (mut bench, name) = (Bench::bare("")?, subject.name());
    mount_tracefs()?;
    // The packets are in their queues for the first of each list, and then in one.
    let outcome = [&["flows 64", "limit 100"][..], &["limit 100"]].map(|changes| {
        bench
            .near
            .root(&format!("{subject} {DEEP} limit 200000 split-gso"))?;
        (0..1700).try_for_each(|port| bench.source.send(Frame::udp(64).to_port(port).times(64)))?;
        fs::write(path("set_ftrace_filter"), "aqm_lock_root aqm_unlock_root")?;
        fs::write(path("current_tracer"), "function")?;
        fs::write(path("tracing_on"), "1")?;
        for words in changes {
            expect(
                "packets held",
                bench.near.subject()?.counters.qlen.into(),
                100_000.0..,
            )?;
            let hold = longest_hold(&mut bench.near, &format!("{name} {words}"))?;
            expect(&format!("ms under the lock for {words}"), hold, ..10.0)?;
        }
        expect(
            "packets left",
            bench.near.subject()?.counters.qlen.into(),
            1.0..=100.0,
        )
    });
    fs::write(path("current_tracer"), "nop")?;
    fs::write(path("set_ftrace_filter"), "")?;
    outcome.into_iter().collect()
}
