// SPDX-License-Identifier: GPL-2.0

//! Allocations that fail.
//!
//! Each allocation of `init`, `change` and GSO splitting fails in turn, through `fail-nth`.
//!
//! To see KASAN catch a fault, add `READ_ONCE(skb->len)` at the end of `aqm_consume_skb` in
//! `qdisc/net/helpers.c`. `each_allocation_of_splitting_fails_in_turn` then finds a use after free.

use crate::bench::modules::{unload, MODULE};
use crate::bench::values::{encode, Values};
use crate::cases::prelude::*;
use std::{fs, io::Read, os::unix::fs::FileExt};

inventory::submit!(File(|suite| {
    suite
        .each(Debug, each_allocation_of_init_fails_in_turn, subjects())
        .cost(5)
        .sample(1);
    suite
        .each(Debug, each_allocation_of_change_fails_in_turn, subjects())
        .cost(4)
        .sample(1);
    suite
        .each(Debug, each_allocation_of_splitting_fails_in_turn, kinds())
        .cost(3)
        .sample(1);
    suite
        .each(Debug, a_table_that_cannot_be_had_changes_nothing, kinds())
        .cost(3)
        .sample(2);
}));

/// The multiqueue root is the same code for every kind.
fn subjects() -> impl Iterator<Item = Subject> {
    kinds().chain(multiqueue_kinds().take(1))
}

/// Sets an attribute of both injectors, that for slabs and that for pages.
fn configure(name: &str, value: &str) -> Result<()> {
    for injector in ["failslab", "fail_page_alloc"] {
        fs::write(format!("/sys/kernel/debug/{injector}/{name}"), value)
            .with_context(|| format!("{injector}/{name}"))?;
    }
    Ok(())
}

fn arm() -> Result<()> {
    fs::write("/sys/kernel/debug/fail_page_alloc/min-order", "0")?;
    configure("verbose", "0")?;
    configure("ignore-gfp-wait", "N")
}

/// Does `work` with this thread's `nth` allocation failing, and tells whether it made that many.
pub fn failing<T>(nth: u32, work: impl FnOnce() -> T) -> Result<(T, bool)> {
    let mut control = fs::File::options()
        .read(true)
        .write(true)
        .open("/proc/thread-self/fail-nth")?;
    let mut left = [0; 16];
    control.write_at(nth.to_string().as_bytes(), 0)?;
    let outcome = work();
    let read = control.read(&mut left);
    control.write_at(b"0", 0)?;
    Ok((outcome, left[..read?] == *b"0\n"))
}

/// Calls `attempt` with 1, 2, 3... until it says that there was no such allocation. Each number
/// gets three tries, since the sanitizers' own allocations shift the count from call to call.
pub fn in_turn(mut attempt: impl FnMut(u32) -> Result<bool>) -> Result<()> {
    arm()?;
    for nth in 1..500 {
        let tries: Result<Vec<bool>> = (0..3).map(|_| attempt(nth)).collect();
        if !tries
            .with_context(|| format!("with allocation {nth} failing"))?
            .contains(&true)
        {
            return expect("allocations", f64::from(nth - 1), 3.0..);
        }
    }
    bail!("the allocations do not end")
}

fn small_table() -> Vec<u8> {
    encode([
        (shared::FLOWS.attr, Some(4)),
        (shared::LIMIT.attr, Some(77)),
        // Tiers, hosts and the sides of L4S have tables of their own.
        (shared::L4S.attr, Some(1)),
        (shared::DIFFSERV.attr, Some(shared::DiffServ::Three as u64)),
        (
            shared::FLOW_MODE.attr,
            Some(shared::FlowMode::DualSrcHost as u64),
        ),
    ])
}

/// Whether the request of [`small_table`] has been applied. Half of it may not be.
fn is_applied(options: &Values, answer: &aqm_netlink::Result<()>) -> Result<bool> {
    let applied = options.get(&shared::FLOWS.attr) == Some(&Some(4));
    ensure!(
        applied == (options.get(&shared::LIMIT.attr) == Some(&Some(77))),
        "half was applied"
    );
    match answer {
        Ok(()) => ensure!(applied, "the kernel said yes, and did nothing"),
        // The answer itself was what could not be allocated.
        Err(refused) if refused.errno == libc::ENOBUFS => {}
        Err(refused) => ensure!(!applied, "the kernel said {refused}, and did it"),
    }
    Ok(applied)
}

fn is_out_of_memory(answer: &aqm_netlink::Result<()>) -> bool {
    answer
        .as_ref()
        .is_err_and(|refused| refused.errno == libc::ENOMEM)
}

fn each_allocation_of_init_fails_in_turn(subject: &Subject) -> Result<()> {
    let (mut bench, options, mut refusals) = (Bench::new(&subject.name())?, small_table(), 0);
    bench.near.netlink.delete_root()?;
    in_turn(|nth| {
        let (answer, failed) = failing(nth, || {
            bench.near.netlink.graft(HANDLE, &subject.name(), &options)
        })?;
        refusals += u32::from(is_out_of_memory(&answer));
        bench.near.reopen()?;
        let now = bench
            .near
            .subject()
            .map(|level| level.options())
            .unwrap_or_default();
        bench.carries_traffic()?;
        if is_applied(&now, &answer)? {
            bench.near.netlink.delete_root()?;
        } else {
            ensure!(
                failed,
                "with no allocation failing, the kernel said {answer:?}"
            );
        }
        Ok(failed)
    })?;
    expect("refusals for want of memory", refusals.into(), 1.0..)?;
    unload(MODULE)
}

fn each_allocation_of_change_fails_in_turn(subject: &Subject) -> Result<()> {
    let (name, options) = (&subject.name(), small_table());
    let mut bench = Bench::new(&format!("{subject} target 10s capacity 1gbit"))?;
    bench.source.set_priority(BULK)?;
    in_turn(|nth| {
        bench
            .near
            .change(&format!("{name} bandwidth 8kbit flows 2 limit 10"))?;
        let before = bench.near.subject()?.counters.drops;
        bench.source.burst(Frame::udp(1500), 4)?;
        let (answer, failed) = failing(nth, || bench.near.netlink.change(name, &options))?;
        bench.near.reopen()?;
        let level = bench.near.subject()?;
        let applied = is_applied(&level.options(), &answer)?;
        ensure!(
            applied || failed,
            "with no allocation failing, the kernel said {answer:?}"
        );
        bench.near.change(&format!("{name} unlimited"))?;
        let kept = 4 - (level.counters.drops - before) as usize;
        ensure!(
            bench.collect(kept, |_| 1)?.len() == kept,
            "queued packets were lost"
        );
        Ok(failed)
    })
}

fn each_allocation_of_splitting_fails_in_turn(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    // Below a parent, whose counters must follow.
    bench.near.tc("qdisc add root handle 1: drr")?;
    bench.near.tc("class add parent 1: classid 1:1 drr")?;
    bench.near.tc("filter add parent 1: matchall classid 1:1")?;
    bench.near.tc(&format!(
        "qdisc add parent 1:1 handle 10: {subject} split-gso target 10s"
    ))?;
    in_turn(|nth| {
        let (_, failed) = failing(nth, || bench.source.send(Frame::udp(300).times(4)))?;
        bench.carries_traffic().map(|()| failed)
    })?;
    let level = bench.near.subject()?;
    ensure!(
        level.stat(&shared::MEMORY_USED) == 0,
        "an empty queue is charged for memory"
    );
    expect(
        "packets dropped unsplit",
        level.counters.drops.into(),
        4.0..,
    )
}

/// A table survives one failure, since `kvrealloc` tries twice. So here every allocation fails
/// that is made below the module's code.
fn a_table_that_cannot_be_had_changes_nothing(subject: &Subject) -> Result<()> {
    let (name, mut bench) = (subject.kind.name, Bench::new(subject.kind.name)?);
    let before = bench.near.subject()?.options();
    let start = fs::read_to_string(format!("/sys/module/{MODULE}/sections/.text"))?;
    let start = u64::from_str_radix(start.trim().trim_start_matches("0x"), 16)?;
    let size: u64 = fs::read_to_string(format!("/sys/module/{MODULE}/coresize"))?
        .trim()
        .parse()?;
    let inject = |start: u64, end: u64, percent| {
        configure("require-start", &format!("{start:#x}"))?;
        configure("require-end", &format!("{end:#x}"))?;
        configure("times", "-1")?;
        configure("probability", percent)
    };
    arm()?;
    inject(start, start + size, "100")?;
    let answers = [1024, 65536].map(|flows| {
        let options = encode([(shared::FLOWS.attr, Some(flows))]);
        [
            bench.near.netlink.change(name, &options),
            bench.near.netlink.graft(OTHER_HANDLE, name, &options),
        ]
    });
    configure("probability", "0")?;
    inject(0, u64::MAX, "0")?;
    ensure!(
        answers.as_flattened().iter().all(is_out_of_memory),
        "the kernel said {answers:?}"
    );
    ensure!(
        bench.near.subject()?.options() == before,
        "the options changed"
    );
    bench.carries_traffic()
}
