// SPDX-License-Identifier: GPL-2.0

//! What subscribers cost in memory and in instructions.

use super::files::{write_subscribers, ON_A_POINT, ON_A_SITE};
use super::peer;
use crate::bench::memory::kernel_kb;
use crate::bench::pktgen::{Pktgen, DESTINATION, DEVICE, SLOW_LINK};
use crate::bench::score::{Goal, Score};
use crate::{Namespace, Table};
use anyhow::{ensure, Result};
use aqm_bench::TcSocket;
use aqm_report::write;
use aqm_tc::tree::{host_prefix, load, Class};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

const TREE: &str = "raqm_tree bandwidth 20gbit match dst triple-isolate diffserv3";
const FAST: u64 = 20_000_000_000;
const SIZES: [u32; 4] = [100, 1000, 10_000, 100_000];
/// The subscribers that have traffic. They are one site's, on four access points.
const ACTIVE: u32 = 100;

/// The command line of the benchmark of what classes cost.
#[derive(Clone, Debug, clap::Args)]
pub struct ClassCost {
    /// Where class-cost.md goes
    #[arg(long, value_name = "DIRECTORY", default_value = "build/bench")]
    output: PathBuf,
}

fn address(subscriber: u32) -> Ipv4Addr {
    Ipv4Addr::from(u32::from(DESTINATION) + subscriber)
}

/// Sites of `site_rate` bit/s, their access points, and so many subscribers. Parents come first.
fn provider(subscribers: u32, site_rate: u64) -> Vec<Class> {
    let [sites, points] = [ON_A_SITE, ON_A_POINT].map(|each| subscribers.div_ceil(each));
    let class = |id, parent, bits: u64| Class {
        id,
        parent,
        max: bits / 8,
        name: format!("Circuit {id}, 1 Long Road"),
        ..Class::default()
    };
    let mut all = Vec::from_iter((0..sites).map(|n| class(1 + n, 0, site_rate)));
    all.extend((0..points).map(|n| class(1 + sites + n, 1 + n * ON_A_POINT / ON_A_SITE, FAST)));
    all.extend((0..subscribers).map(|n| Class {
        min: 1000,
        weight: 100 * 10u64.pow(12),
        prefixes: vec![host_prefix(address(n).into())],
        ..class(1 + sites + points + n, 1 + sites + n / ON_A_POINT, FAST)
    }));
    all
}

fn install_peer(pktgen: &Pktgen, classes: &[Class]) -> Result<()> {
    pktgen.install(None, "htb")?;
    peer::add_classes(&pktgen.namespace, DEVICE, classes)
}

fn send(netlink: &mut TcSocket, classes: &[Class], deleted: Option<&[u32]>) -> Result<()> {
    let parts = load(1, classes, deleted);
    Ok(parts.iter().try_for_each(|part| netlink.edit_tree(part))?)
}

/// The instructions for a packet without a backlog, and with one after `congest`.
fn packet_costs(pktgen: &Pktgen, congest: impl FnOnce() -> Result<()>) -> Result<[f64; 2]> {
    let empty = pktgen.unpaced(1)?;
    ensure!(empty.loss == 0.0, "packets were lost without a backlog");
    congest()?;
    let full = pktgen.paced(1, 50, Duration::from_millis(1500))?;
    ensure!(full.queued > 10.0, "there was no backlog");
    Ok([empty.instructions, full.instructions])
}

/// The longest time in ms for which `work` kept a real-time thread from the only CPU. That bounds
/// the time for which it held a lock.
fn longest_stall(namespace: &Namespace, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let (is_ready, is_done) = (AtomicBool::new(false), AtomicBool::new(false));
    thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let own = fs::read_link("/proc/thread-self").unwrap_or_default();
            let own = own.file_name().unwrap_or_default().to_string_lossy();
            let raised = namespace.run(&format!("chrt --fifo --pid 1 {own}"));
            is_ready.store(true, Relaxed);
            let mut longest = Duration::ZERO;
            while !is_done.load(Relaxed) {
                let began = Instant::now();
                thread::sleep(Duration::from_micros(500));
                longest = longest.max(began.elapsed());
            }
            raised.map(|_| longest.as_secs_f64() * 1e3)
        });
        while !is_ready.load(Relaxed) {
            thread::sleep(Duration::from_millis(10));
        }
        let outcome = work();
        is_done.store(true, Relaxed);
        outcome.and(watcher.join().expect("it does not panic"))
    })
}

/// The kernel's KB once it has freed what it can.
fn settled_kb() -> Result<f64> {
    thread::sleep(Duration::from_secs(3));
    kernel_kb()
}

/// The KB for a subscriber in one direction, and the millions of instructions for which `aqmctl apply`
/// loads both from the files.
fn from_files(subscribers: u32) -> Result<[f64; 2]> {
    let (namespace, directory) = (Namespace::new()?, Path::new("/tmp"));
    let ports = ["core", "edge"].map(|name| format!("link add {name} up type dummy"));
    namespace.batch("ip", &ports)?;
    fs::write(
        directory.join("provider.toml"),
        "version = 2\n[[interface]]\nname = 'core'\nlan = 'edge'\nupload = '10gbit'\n\
         download = '10gbit'\nsubscribers = 'ShapedDevices.csv'\nnetwork = 'network.json'",
    )?;
    let apply = || {
        let began = Instant::now();
        namespace.run("aqmctl apply /tmp/provider.toml")?;
        anyhow::Ok(began.elapsed().as_nanos() as f64 / 1e6)
    };
    // The clock leaps while the program is read from the disk.
    write_subscribers(directory, 1000, DESTINATION, 100.0)?;
    apply()?;
    namespace.run("aqmctl down")?;

    write_subscribers(directory, subscribers, DESTINATION, 100.0)?;
    let (before, loading) = (settled_kb()?, apply()?);
    let kb = (settled_kb()? - before) / f64::from(2 * subscribers);
    namespace.run("aqmctl down")?;
    Ok([kb, loading])
}

impl ClassCost {
    /// Measures here, in a guest in virtual time, and prints the tables.
    pub fn run(&self) -> Result<()> {
        let mut pktgen = Pktgen::new()?;
        pktgen.destinations = ACTIVE;
        let mut netlink = TcSocket::open(&pktgen.namespace, DEVICE)?;
        let mut table = Table::new([
            "qdisc",
            "subscribers",
            "KB for each",
            "instructions for a packet, empty",
            "with a backlog",
        ]);
        let mut row = |qdisc: &str, size: u32, kb: f64, costs: [f64; 2]| {
            let [empty, full] = costs.map(|count| format!("{count:.0}"));
            eprintln!("classes: {qdisc}, {size}: {kb:.2} KB, {empty}, {full}");
            table.row([
                qdisc.into(),
                size.to_string(),
                format!("{kb:.2}"),
                empty,
                full,
            ]);
        };

        let before = settled_kb()?;
        install_peer(&pktgen, &provider(ACTIVE, FAST))?;
        let kb = (settled_kb()? - before) / f64::from(ACTIVE);
        let peer = packet_costs(&pktgen, || {
            install_peer(&pktgen, &provider(ACTIVE, SLOW_LINK))
        })?;
        row("htb and cake", ACTIVE, kb, peer);

        let (mut scores, mut all_costs) = (Vec::new(), Vec::new());
        let mut score = |set: &str, measure: &str, most, value| {
            let (goal, value) = (Goal::AtMost(most), Some(value));
            scores.push(Score::single(set, measure.into(), "raqm_tree", goal, value));
        };
        for size in SIZES {
            let set = format!("{size} subscribers");
            pktgen.install(None, TREE)?;
            let (classes, before) = (provider(size, FAST), settled_kb()?);
            send(&mut netlink, &classes, None)?;
            let kb = (settled_kb()? - before) / f64::from(size);
            let slow_site = &provider(1, SLOW_LINK)[..1];
            let costs = packet_costs(&pktgen, || send(&mut netlink, slow_site, Some(&[])))?;
            row("raqm_tree", size, kb, costs);
            score(&set, "cost over the peer's, empty", 0.7, costs[0] / peer[0]);
            score(
                &set,
                "cost over the peer's, backlog",
                0.7,
                costs[1] / peer[1],
            );
            all_costs.push(costs);
            if size == SIZES[3] {
                let [kb, loading] = from_files(size)?;
                score(&set, "memory for each in the files, KB", 1.0, kb);
                score(
                    &set,
                    "instructions to load the files, millions",
                    5e3,
                    loading,
                );
                let stall = longest_stall(&pktgen.namespace, || {
                    send(&mut netlink, &provider(size * 2, FAST), None)?;
                    ensure!(
                        netlink.classes()?.len() > classes.len(),
                        "classes are missing"
                    );
                    send(&mut netlink, &[], None)
                })?;
                score(&set, "longest stall by a load or a dump, ms", 10.0, stall);
            }
        }
        for (state, name) in ["empty", "backlog"].into_iter().enumerate() {
            let growth = all_costs[3][state] / all_costs[0][state];
            score(name, "cost with 100,000 subscribers over 100", 1.1, growth);
        }
        let text = format!("{table}\n{}", Score::table(&scores));
        println!("{text}");
        write(&self.output.join("class-cost.md"), &text)
    }
}
