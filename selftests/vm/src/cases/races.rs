// SPDX-License-Identifier: GPL-2.0

//! Everything that can be done to a qdisc, while other threads send through it and dump it.

use super::netlink::any_request;
use crate::bench::modules::{is_loaded, try_unload, unload, MODULE};
use crate::bench::values::encode;
use crate::bench::Source;
use crate::cases::prelude::*;
use aqm_bench::{Namespace, TcSocket};
use std::panic::{catch_unwind, resume_unwind, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::{thread, time::Duration};

inventory::submit!(File(|suite| {
    suite
        .each(Debug, change_and_dump, subjects())
        .cost(6)
        .sample(1);
    suite
        .each(Debug, replace_and_delete, subjects())
        .cost(6)
        .sample(1);
    suite.each(Debug, link_down, subjects()).cost(6).sample(1);
    suite
        .each(Debug, namespace_exit, subjects())
        .cost(8)
        .sample(1);
    let roots = subjects().filter(|subject| subject.is_multiqueue);
    suite
        .each(Debug, queues_and_filters_come_and_go, roots)
        .cost(6)
        .sample(1);
    suite.add(Debug, rmmod).cost(15);
}));

/// Every kind with one queue, with many, and with hosts, tiers and the ACK filter. The dual queue
/// and the multiqueue root are the same code for every law, so two kinds stand for all.
fn subjects() -> impl Iterator<Item = Subject> {
    let everything = kinds_with(&["gateway triple-isolate ack-filter wash"]);
    let shared = kinds_with(&["l4s flowblind besteffort"])
        .chain(everything.clone().map(Subject::multiqueue));
    let shared = shared.filter(|subject| ["raqm", "redtail"].contains(&subject.kind.name));
    kinds_and_flows().chain(everything).chain(shared)
}

/// Slow enough to keep a backlog, and fast enough for the watchdog to fire all the time.
const SHAPED: &str = "bandwidth 1mbit limit 50";

/// Lets the other threads get a packet in between two steps.
pub struct Traffic {
    sent: AtomicU32,
    stop: AtomicBool,
}

impl Traffic {
    pub fn wait(&self, packets: u32) {
        let goal = self.sent.load(Relaxed) + packets;
        while self.sent.load(Relaxed) < goal {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

/// Does `work` while two threads send on `near` and another dumps its qdiscs and classes.
pub fn under_traffic(
    namespace: &Namespace,
    work: impl FnOnce(&Traffic) -> Result<()>,
) -> Result<()> {
    let sources = [
        Source::open(namespace, "near")?,
        Source::open(namespace, "near")?,
    ];
    let mut netlink = TcSocket::open(namespace, "near")?;
    let traffic = Traffic {
        sent: AtomicU32::new(0),
        stop: AtomicBool::new(false),
    };
    let mut random = random();
    thread::scope(|scope| {
        let traffic = &traffic;
        let senders = sources.map(|source| {
            let mut random = random.fork();
            scope.spawn(move || {
                let mut accepted = 0;
                while !traffic.stop.load(Relaxed) {
                    let frame = Frame::udp(300)
                        .to_port(random.u16(..16))
                        .times(random.usize(1..4));
                    // Without a priority, the DSCP chooses the tier.
                    let priority = [0, BULK - 1, BULK][random.usize(..3)];
                    // The device is down or gone for some of the time.
                    let _ = source.set_priority(priority);
                    let sent = source.send(Frame {
                        ecn: random.u8(..4),
                        source: random.u32(1..5),
                        dscp: random.u8(..64),
                        ..frame
                    });
                    accepted += u32::from(sent.is_ok());
                    traffic.sent.fetch_add(1, Relaxed);
                }
                accepted
            })
        });
        let dumper = scope.spawn(|| {
            let mut dumps = 0;
            while !traffic.stop.load(Relaxed) {
                dumps += u32::from(netlink.qdiscs().is_ok() & netlink.classes().is_ok());
                thread::sleep(Duration::from_millis(5));
            }
            dumps
        });
        // The scope waits for the threads, so they must stop after a panic too.
        let outcome = catch_unwind(AssertUnwindSafe(|| work(traffic)));
        traffic.stop.store(true, Relaxed);
        let [first, second] = senders;
        let [first, second, dumps] = [first, second, dumper]
            .map(|thread| thread.join().unwrap_or_else(|e| resume_unwind(e)));
        let packets = first + second;
        outcome.unwrap_or_else(|panic| resume_unwind(panic))?;
        // Without these there was no race.
        expect("packets sent meanwhile", packets.into(), 50.0..)?;
        expect("dumps made meanwhile", dumps.into(), 1.0..)
    })
}

/// Repeats `step` under traffic. Afterwards the counters agree and packets pass.
fn race(
    subject: &Subject,
    steps: u32,
    mut step: impl FnMut(&mut Bench) -> Result<()>,
) -> Result<()> {
    let mut bench = Bench::new(&format!("{subject} {SHAPED}"))?;
    under_traffic(&bench.near.namespace.try_clone()?, |traffic| {
        (0..steps).try_for_each(|_| {
            traffic.wait(8);
            step(&mut bench)
        })
    })?;
    expect(
        "packets that passed meanwhile",
        bench.sink.take()?.len() as f64,
        1.0..,
    )?;
    let all_auto = encode(subject.kind.options().map(|opt| (opt.attr, None)));
    bench.near.netlink.change(&subject.name(), &all_auto)?;
    bench.carries_traffic()?;
    expect(
        "memory charged to an empty queue",
        bench.near.subject()?.stat(&shared::MEMORY_USED) as f64,
        ..=0.0,
    )
}

fn change_and_dump(subject: &Subject) -> Result<()> {
    const CHANGES: u32 = 100;
    let (mut random, mut applied) = (random(), 0);
    race(subject, CHANGES, |bench| {
        let mut request = any_request(subject.kind, &mut random);
        let rate = Some(random.u64(10_000..200_000));
        request.insert(shared::BANDWIDTH.attr, rate);
        let netlink = &mut bench.near.netlink;
        let before = netlink.subject()?.options();
        let answer = netlink.change(&subject.name(), &encode(request));
        let after = netlink.subject()?.options();
        match answer {
            Ok(()) => {
                ensure!(
                    after[&shared::BANDWIDTH.attr] == rate,
                    "an accepted change left {after:?}"
                );
                applied += 1;
            }
            Err(refused) => {
                ensure!(refused.reason.is_some(), refused);
                ensure!(after == before, "a refused change left {after:?}");
            }
        }
        Ok(())
    })?;
    // Every value is in range, so only a request whose options conflict is refused.
    expect(
        "the share applied",
        f64::from(applied) / f64::from(CHANGES),
        0.5..,
    )
}

fn replace_and_delete(subject: &Subject) -> Result<()> {
    race(subject, 12, |bench| {
        let shaped = encode([(shared::BANDWIDTH.attr, Some(125_000))]);
        bench
            .near
            .netlink
            .graft(OTHER_HANDLE, &subject.name(), &shaped)?;
        bench.source.burst(Frame::udp(1000), 5)?;
        bench.near.root(&format!("{subject} {SHAPED}"))
    })
}

fn link_down(subject: &Subject) -> Result<()> {
    race(subject, 12, |bench| {
        bench.ip("link set near down")?;
        let counters = bench.near.subject()?.counters;
        ensure!(
            (counters.qlen, counters.backlog) == (0, 0),
            "a link that is down holds {counters:?}"
        );
        bench.ip("link set near up")?;
        bench.source.clear_error()
    })
}

fn queues_and_filters_come_and_go(subject: &Subject) -> Result<()> {
    let mut counts = [1, 4, 2, 3].into_iter().cycle();
    race(subject, 8, |bench| {
        // There is none at first.
        let _ = bench.near.tc("filter del parent 10:");
        let count = counts.next().unwrap_or(1);
        bench
            .near
            .namespace
            .run(&format!("ethtool -L near tx {count}"))?;
        bench
            .near
            .tc("filter add parent 10: matchall classid 1:2")
            .map(drop)
    })
}

/// The namespace goes with a backlog and an armed watchdog, while packets are redirected into it.
fn namespace_exit(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    under_traffic(&bench.near.namespace.try_clone()?, |traffic| {
        for index in 0..2 {
            let exiting = Namespace::new()?;
            let door = format!("door{index}");
            bench.near.namespace.run(&format!(
                "ip link add {door} up type veth peer name inner netns {}",
                exiting.path()
            ))?;
            exiting.run("ip link set inner up")?;
            exiting.batch(
                "tc",
                &[
                    format!(
                        "qdisc add dev inner root handle 10: {subject} bandwidth 16kbit target 10s"
                    ),
                    "qdisc add dev inner ingress".into(),
                    "filter add dev inner ingress matchall action mirred egress redirect dev inner"
                        .into(),
                ],
            )?;
            let _ = bench.near.tc("qdisc del clsact");
            bench.near.tc("qdisc add clsact")?;
            bench.near.tc(&format!(
                "filter add egress matchall action mirred egress redirect dev {door}"
            ))?;
            traffic.wait(60);
            expect(
                "packets queued",
                TcSocket::open(&exiting, "inner")?
                    .subject()?
                    .counters
                    .qlen
                    .into(),
                1.0..,
            )?;
            drop(exiting);
            let mut looks = (0..1000).inspect(|_| traffic.wait(20));
            ensure!(
                looks.any(|_| TcSocket::open(&bench.near.namespace, &door).is_err()),
                "the namespace does not go"
            );
        }
        Ok(())
    })?;
    unload(MODULE)
}

fn rmmod() -> Result<()> {
    let mut bench = Bench::bare("")?;
    under_traffic(&bench.near.namespace.try_clone()?, |traffic| {
        kinds()
            .chain(multiqueue_kinds().take(1))
            .try_for_each(|subject| {
                bench.near.root(&format!("{subject} {SHAPED}"))?;
                traffic.wait(50);
                ensure!(
                    try_unload(MODULE).is_err(),
                    "the module unloaded while in use"
                );
                // The module goes at the first moment that it can, with the old qdisc's RCU work pending.
                thread::scope(|scope| {
                    scope.spawn(|| (0..100_000).any(|_| try_unload(MODULE).is_ok()));
                    bench.near.netlink.delete_root()
                })?;
                ensure!(
                    !is_loaded(MODULE)?,
                    "the module did not unload after {subject}"
                );
                Ok(())
            })
    })
}
