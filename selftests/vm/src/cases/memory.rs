// SPDX-License-Identifier: GPL-2.0

//! The memory of one instance, against the bounds in `docs/safety.md`.

use crate::bench::{values::encode, Device};
use crate::cases::prelude::*;
use std::{collections::BTreeMap, fs, os::unix::fs::FileExt, process::Command};

inventory::submit!(File(|suite| {
    let single_queue = single_queues().filter(|subject| subject.kind.classes.is_empty());
    suite
        .each(Stock, a_single_queue_takes_under_4_kb, single_queue)
        .cost(1);
    suite
        .each(
            Stock,
            the_largest_instance_is_within_its_bound,
            single_queues(),
        )
        .sample(2);
    suite
        .each(Stock, the_tables_are_charged_to_the_callers_cgroup, kinds())
        .sample(1);
    suite
        .each(
            Stock,
            queued_packets_stay_within_memlimit,
            kinds_and_flows(),
        )
        .cost(1);
    suite
        .each(Stock, requests_use_under_3584_bytes_of_stack, kinds())
        .cost(3)
        .sample(5);
}));

/// The documented bound on an empty instance.
const BYTES_A_FLOW: f64 = 66.0;
const BYTES_FOR_THE_REST: f64 = 288.0 * 1024.0;

const TRACING: &str = "/sys/kernel/tracing";

/// The bytes of kernel memory that cannot be reclaimed.
pub fn kernel_memory() -> Result<f64> {
    let text = fs::read_to_string("/proc/meminfo")?;
    let counted = text
        .lines()
        .filter(|line| line.starts_with("SUnreclaim:") || line.starts_with("VmallocUsed:"));
    counted
        .map(|line| {
            Ok(line
                .split_whitespace()
                .nth(1)
                .unwrap_or_default()
                .parse::<f64>()?
                * 1024.0)
        })
        .sum()
}

pub fn path(name: &str) -> String {
    format!("{TRACING}/{name}")
}

pub fn mount_tracefs() -> Result<()> {
    if !fs::exists(path("trace"))? {
        Command::new("mount")
            .args(["-t", "tracefs", "none", TRACING])
            .status()?;
    }
    Ok(())
}

/// Runs a script beside `near` in a new memory cgroup, which is its directory, and gives its output.
pub fn in_cgroup(near: &Device, script: &str) -> Result<String> {
    let script = format!(
        "set -e; mount -t cgroup2 none /mnt; echo +memory >/mnt/cgroup.subtree_control; \
         mkdir /mnt/$$; cd /mnt/$$; echo 0 >cgroup.procs; {script}"
    );
    let mut shell = Command::new("unshare");
    shell.args(["-m", "sh", "-c", &script]);
    let output = near.namespace.enter(|| Ok(shell.output()?))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{}: {errors}", output.status);
    Ok(String::from_utf8(output.stdout)?)
}

/// The bytes that `work` asks of `kmalloc` and does not give back.
fn kept_by(work: impl FnOnce() -> Result<()>) -> Result<u64> {
    mount_tracefs()?;
    fs::write(path("set_event_pid"), nix::unistd::gettid().to_string())?;
    fs::write(path("tracing_on"), "0")?;
    fs::write(path("set_event"), "kmem:kmalloc kmem:kfree")?;
    fs::write(path("trace"), "")?;
    let switch = fs::File::create(path("tracing_on"))?;
    switch.write_at(b"1", 0)?;
    let outcome = work();
    switch.write_at(b"0", 0)?;
    fs::write(path("set_event"), "")?;
    outcome?;
    let (trace, mut kept) = (fs::read_to_string(path("trace"))?, BTreeMap::new());
    for line in trace.lines() {
        let field = |name| line.split(' ').find_map(|word| word.strip_prefix(name));
        // The allocator's own caches grow now and then, whoever calls it.
        let site = field("call_site=").unwrap_or_default();
        let is_allocators = ["__pcs_", "sheaf", "slab_obj_exts"].map(|name| site.contains(name));
        match (field("ptr="), field("bytes_req=")) {
            (_, Some(_)) if is_allocators.contains(&true) => None,
            (Some(pointer), Some(bytes)) => kept.insert(pointer, bytes.parse::<u64>()?),
            (Some(pointer), None) => kept.remove(pointer),
            _ => None,
        };
    }
    Ok(kept.values().sum())
}

fn a_single_queue_takes_under_4_kb(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(subject.kind.name)?;
    let netlink = &mut bench.near.netlink;
    let options = encode([
        (shared::FLOW_MODE.attr, Some(shared::FlowMode::Blind as u64)),
        (
            shared::DIFFSERV.attr,
            Some(shared::DiffServ::BestEffort as u64),
        ),
    ]);
    let bytes = kept_by(|| Ok(netlink.graft(OTHER_HANDLE, subject.kind.name, &options)?))?;
    // The kernel's own `struct Qdisc` and its block for filters take over 1 KB, so 2 KB cannot hold.
    expect("bytes", bytes as f64, 384.0..4096.0)
}

fn the_largest_instance_is_within_its_bound(subject: &Subject) -> Result<()> {
    let (mut bench, flows) = (Bench::new(&subject.to_string())?, shared::FLOWS.max);
    let before = kernel_memory()?;
    let words = format!("{subject} flows {flows} diffserv8 triple-isolate");
    bench.near.change(&words)?;
    expect(
        "bytes for each flow",
        (kernel_memory()? - before - BYTES_FOR_THE_REST) / flows as f64,
        16.0..=BYTES_A_FLOW,
    )
}

/// Or a user could take the machine's memory through a user namespace.
fn the_tables_are_charged_to_the_callers_cgroup(subject: &Subject) -> Result<()> {
    let bench = Bench::new(subject.kind.name)?;
    let script = format!(
        "tc qdisc change dev near root {subject} flows 65536 diffserv8; \
         sed -n 's/^kernel //p' memory.stat"
    );
    let bytes = in_cgroup(&bench.near, &script)?.trim().parse()?;
    expect("bytes charged", bytes, 65536.0 * 60.0..)
}

fn queued_packets_stay_within_memlimit(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&format!(
        "{subject} bandwidth 8kbit target 10s memlimit 64k"
    ))?;
    // A small packet takes far more memory than its length.
    (0..200).try_for_each(|port| bench.source.send(Frame::udp(50).to_port(port % 7)))?;
    let level = bench.near.subject()?;
    expect(
        "memory_used",
        level.stat(&shared::MEMORY_USED) as f64,
        60_000.0..=65_536.0,
    )?;
    expect(
        "packets queued",
        level.counters.qlen.into(),
        ..=65_536.0 / 512.0,
    )
}

/// A 32-bit kernel's stack has 8 KB, and an allocation that must reclaim memory needs some of it.
fn requests_use_under_3584_bytes_of_stack(subject: &Subject) -> Result<()> {
    const SWITCH: &str = "/proc/sys/kernel/stack_tracer_enabled";
    let mut bench = Bench::new(subject.kind.name)?;
    mount_tracefs()?;
    // A pattern that matches nothing is refused, and 6.12 lacks the kernel crate's allocator.
    let trace = |functions| fs::write(path("stack_trace_filter"), functions);
    trace("*realloc_node* __kvmalloc_node*").or_else(|_| trace("__kvmalloc_node*"))?;
    fs::write(path("stack_max_size"), "0")?;
    fs::write(SWITCH, "1")?;
    let outcome = ["flows 64", "gateway"].into_iter().try_for_each(|words| {
        bench.near.change(&format!("{subject} {words}"))?;
        bench.near.tc("qdisc del root")?;
        bench.near.root(&format!("{subject} {words}"))
    });
    fs::write(SWITCH, "0")?;
    outcome?;
    let frames = fs::read_to_string(path("stack_trace"))?;
    println!("{frames}");
    // The kernel pads this frame by up to 1 KB, at random for each system call.
    let entry = frames.lines().find(|line| line.contains("do_syscall_64+"));
    let padded = entry.and_then(|line| line.split_whitespace().nth(2));
    let padded: f64 = padded.map_or(Ok(0.0), str::parse)?;
    let deepest: f64 = fs::read_to_string(path("stack_max_size"))?.trim().parse()?;
    expect("bytes of stack", deepest - padded, 1024.0..3584.0)
}
