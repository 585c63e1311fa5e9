// SPDX-License-Identifier: GPL-2.0

//! Counts guest instructions for a packet, from pktgen through a qdisc into a `dummy` device. In
//! virtual time a nanosecond is an instruction.

use crate::experiment::prepare_guest;
use crate::statistics::share;
use crate::Namespace;
use anyhow::{ensure, Context, Result};
use aqm_bench::{TcSocket, HANDLE};
use aqm_netlink::Counters;
use nix::sys::socket::{setsockopt, sockopt::SndBufForce};
use serde::{Deserialize, Serialize};
use std::hint::black_box;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};
use std::{fs, thread};

pub(super) const DEVICE: &str = "sink";
const PACKET_BYTES: u64 = 64;
const UDP_PAYLOAD: usize = PACKET_BYTES as usize - 42;
const SOURCE: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 1);
pub(super) const DESTINATION: Ipv4Addr = Ipv4Addr::new(10, 2, 0, 1);
/// pktgen looks for orders ten times a second.
const START_UP: Duration = Duration::from_millis(120);
const UNPACED_PACKETS: u64 = 5000;
/// pktgen sleeps, rather than spins, through gaps of 100 µs or more.
const GAP_NS: u64 = 150_000;
/// The link's rate under a backlog, in bit/s: 2 % less than is offered, so the queue stands.
pub(super) const SLOW_LINK: u64 = PACKET_BYTES * 8 * 980_000_000 / GAP_NS;
/// About a quarter of a second.
const SPINS: u64 = 40_000_000;

/// What a packet cost.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Reading {
    /// Instructions for each packet offered.
    pub instructions: f64,
    /// The queue length: the mean of before and after.
    pub queued: f64,
    /// The share of the packets that was dropped.
    pub loss: f64,
}

pub(super) struct Pktgen {
    pub namespace: Namespace,
    /// How many addresses the packets go to, from [`DESTINATION`] up.
    pub destinations: u32,
    /// The time of [`spin`] when nothing else runs.
    undisturbed: Duration,
    /// The instructions that pktgen spends on sleeping and waking for each paced packet.
    pub pacing: f64,
}

/// Does a fixed amount of work. Whatever else the CPU does makes it take that much longer.
#[inline(never)]
fn spin() -> Duration {
    let began = Instant::now();
    black_box((0..black_box(SPINS)).fold(1, |x: u64, i| (x ^ (x >> 7)).wrapping_add(i)));
    began.elapsed()
}

fn offered(counters: &Counters) -> u64 {
    counters.sent_packets + u64::from(counters.drops) + u64::from(counters.qlen)
}

fn add_device(namespace: &Namespace, queues: u32) -> Result<()> {
    let setup = [
        format!("link add {DEVICE} up txqueuelen 1000 numtxqueues {queues} type dummy"),
        format!("address add {SOURCE} peer {DESTINATION} dev {DEVICE}"),
    ];
    namespace.batch("ip", &setup)
}

impl Pktgen {
    pub fn new() -> Result<Self> {
        let namespace = Namespace::new()?;
        prepare_guest()?;
        ensure!(
            fs::read_to_string("/proc/sys/kernel/random/entropy_avail")?.trim() == "256",
            "the guest's random generator is unseeded, which makes each random number very dear"
        );
        namespace.run("modprobe pktgen")?;
        add_device(&namespace, 1)?;
        // If it were woken late, pktgen would spin through the rest of its gap.
        for thread in namespace.run("pgrep -x kpktgend_0")?.lines() {
            namespace.run(&format!("chrt --fifo --pid 1 {thread}"))?;
        }
        // What the boot left to do would count as cost.
        thread::sleep(Duration::from_secs(5));
        let (first, second) = (spin(), spin());
        ensure!(
            first.abs_diff(second) < first / 500,
            "the clock does not count instructions: start this through vm-images/run --virtual-time"
        );
        let mut pktgen = Pktgen {
            namespace,
            destinations: 1,
            undisturbed: first.min(second),
            pacing: 0.0,
        };
        pktgen.install(None, "pfifo")?;
        pktgen.pacing = pktgen.paced(16, 0, Duration::from_millis(50))?.instructions
            - pktgen.unpaced(16)?.instructions;
        Ok(pktgen)
    }

    /// Replaces the device by one with so many transmit queues, over which the flows are hashed.
    pub fn set_queues(&self, queues: u32) -> Result<()> {
        self.namespace.run(&format!("ip link del {DEVICE}"))?;
        add_device(&self.namespace, queues)
    }

    /// Replaces the qdisc, as the leaf of an `htb` if that has a rate.
    pub fn install(&self, htb: Option<u64>, words: &str) -> Result<()> {
        let mut netlink = TcSocket::open(&self.namespace, DEVICE)?;
        // The guest's `tc` is older than `cake_mq`, which takes the attributes of `cake`.
        if let Some(options) = words.strip_prefix("cake_mq") {
            self.install(htb, &format!("cake{options}"))?;
            let attributes = netlink.subject()?.options;
            netlink.delete_root()?;
            return Ok(netlink.graft(HANDLE, "cake_mq", &attributes)?);
        }
        // At first there is none.
        let _ = netlink.delete_root();
        let mut lines = Vec::new();
        if let Some(rate) = htb {
            lines.push(format!(
                "qdisc add dev {DEVICE} root handle 1: htb default 1"
            ));
            lines.push(format!(
                "class add dev {DEVICE} parent 1: classid 1:1 htb rate {rate}bit quantum 1514"
            ));
        }
        let parent = if htb.is_some() { "parent 1:1" } else { "root" };
        lines.push(format!(
            "qdisc add dev {DEVICE} {parent} handle {HANDLE} {words}"
        ));
        self.namespace.batch("tc", &lines)
    }

    fn write(&self, file: &str, command: &str) -> Result<()> {
        self.namespace.enter(|| {
            fs::write(
                format!("/proc/thread-self/net/pktgen/{file}"),
                format!("{command}\n"),
            )
            .with_context(|| format!("pktgen refused `{command}`"))
        })
    }

    /// Sets up a stream of `count` packets; 0 is without end.
    fn stream(&self, flows: u32, count: u64, gap_ns: u64) -> Result<()> {
        self.write("kpktgend_0", "rem_device_all")?;
        self.write("kpktgend_0", &format!("add_device {DEVICE}"))?;
        let last = Ipv4Addr::from(u32::from(DESTINATION) + self.destinations - 1);
        let settings = format!(
            "xmit_mode queue_xmit,pkt_size {PACKET_BYTES},count {count},delay {gap_ns},\
             dst_min {DESTINATION},dst_max {last},src_min {SOURCE},src_max {SOURCE},udp_src_min 1,udp_src_max {},\
             flag NO_TIMESTAMP",
            flows + 1
        );
        settings
            .split(',')
            .try_for_each(|setting| self.write(DEVICE, setting))
    }

    /// Queues packets at once. pktgen cannot: at the end of a burst it waits for the queue to drain.
    fn fill(&self, packets: u64, flows: u32) -> Result<()> {
        let socket = self.namespace.enter(|| Ok(UdpSocket::bind((SOURCE, 0))?))?;
        setsockopt(&socket, SndBufForce, &(1 << 28))?;
        for port in (1..=flows as u16).cycle().take(packets as usize) {
            socket.send_to(&[0; UDP_PAYLOAD], (DESTINATION, port))?;
        }
        Ok(())
    }

    /// Sends as fast as the CPU can, to a qdisc that keeps up. The least of three tries counts.
    pub fn unpaced(&self, flows: u32) -> Result<Reading> {
        self.stream(flows, UNPACED_PACKETS, 0)?;
        let mut micros = u64::MAX;
        for _ in 0..3 {
            self.write("pgctrl", "start")?;
            let path = format!("/proc/thread-self/net/pktgen/{DEVICE}");
            let text = self.namespace.enter(|| Ok(fs::read_to_string(path)?))?;
            let result = text
                .split_once("Result: OK: ")
                .and_then(|(_, rest)| rest.split_once('(')?.0.parse().ok());
            micros = micros.min(result.with_context(|| format!("pktgen gave no result:\n{text}"))?);
        }
        let counters = TcSocket::open(&self.namespace, DEVICE)?.counters()?;
        Ok(Reading {
            instructions: micros as f64 * 1e3 / UNPACED_PACKETS as f64,
            queued: counters.qlen.into(),
            loss: share(counters.drops.into(), offered(&counters)),
        })
    }

    /// Queues `backlog` packets, sends at a steady pace, and counts all that the CPU does for them,
    /// the shaper's timer included, by how much it holds up [`spin`].
    pub fn paced(&self, flows: u32, backlog: u64, warm_up: Duration) -> Result<Reading> {
        self.stream(flows, 0, GAP_NS)?;
        let mut netlink = TcSocket::open(&self.namespace, DEVICE)?;
        let (before, elapsed, after) = thread::scope(|scope| {
            // This write returns when pktgen stops.
            let started = scope.spawn(|| self.write("pgctrl", "start"));
            thread::sleep(START_UP);
            let filled = self.fill(backlog, flows);
            // Until the queue holds only pktgen's packets, and the law has settled.
            thread::sleep(Duration::from_nanos(backlog * GAP_NS) + warm_up);
            let reading = (netlink.counters(), spin(), netlink.counters());
            self.write("pgctrl", "stop")?;
            filled?;
            started.join().ok().context("pktgen's thread panicked")??;
            anyhow::Ok((reading.0?, reading.1, reading.2?))
        })?;
        let packets = offered(&after).saturating_sub(offered(&before));
        ensure!(packets > 0, "pktgen sent nothing");
        let busy = elapsed.saturating_sub(self.undisturbed).as_nanos() as f64;
        Ok(Reading {
            instructions: busy / packets as f64 - self.pacing,
            queued: f64::from(before.qlen + after.qlen) / 2.0,
            loss: share(after.drops.wrapping_sub(before.drops).into(), packets),
        })
    }
}
