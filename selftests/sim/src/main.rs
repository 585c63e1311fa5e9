// SPDX-License-Identifier: GPL-2.0

//! Prints how threads share one rate, and how the laws hold their target on links far beyond what the
//! VM can carry.

use aqm_core::aqm::laws::KINDS;
use aqm_core::math::units::Nanos;
use aqm_core::uapi::shared::{BANDWIDTH, LIMIT, MAX_PACKETS, MEMLIMIT};
use aqm_sim::dumbbell::{Dumbbell, Group};
use aqm_sim::multiqueue::TxQueue;
use aqm_sim::platform::{World, FRAME};
use aqm_sim::qdisc;
use std::{thread, time::Instant};

/// Gbit/s and flows.
const LINKS: [(f64, u32); 2] = [(10.0, 200), (100.0, 2000)];

fn main() {
    shared_rate();
    laws();
}

/// Each thread keeps one queue busy for two seconds of the host's own time.
fn shared_rate() {
    const SECONDS: u64 = 2;
    println!("SIMULATION: `raqm_mq` on the host, with a thread for each queue and full packets.\n");
    println!("| Gbit/s | threads | share of the rate | least thread's over the mean | shared writes for a packet |");
    println!("| --- | --- | --- | --- | --- |");
    let cores = thread::available_parallelism().map_or(1, usize::from);
    for (gigabits, threads) in [1, 10, 40]
        .into_iter()
        .flat_map(|rate| [(rate, 1), (rate, cores)])
    {
        let rate = gigabits * 125_000_000;
        let settings = qdisc::single_queue(KINDS[0]).with([(BANDWIDTH.attr, Some(rate))]);
        let mut queues = TxQueue::all(&settings.expect("the rate is in range"), threads);
        let (origin, began) = (queues[0].world.now, Instant::now());
        thread::scope(|scope| {
            for queue in &mut queues {
                scope.spawn(move || {
                    let times = std::iter::repeat_with(|| began.elapsed());
                    for time in times.take_while(|time| time.as_secs() < SECONDS) {
                        queue.poll_busy(FRAME, origin + Nanos(time.as_nanos() as u64));
                    }
                });
            }
        });
        let sum = |count: fn(&TxQueue) -> u64| queues.iter().map(count).sum::<u64>() as f64;
        let least = queues.iter().map(|queue| queue.bytes).min().unwrap_or(0);
        println!(
            "| {gigabits} | {threads} | {:.3} | {:.3} | {:.4} |",
            sum(|queue| queue.bytes) / (rate * SECONDS) as f64,
            (least * threads as u64) as f64 / sum(|queue| queue.bytes),
            sum(TxQueue::shared_writes) / sum(|queue| queue.packets),
        );
    }
    println!();
}

fn laws() {
    println!("SIMULATION: the core on the host, with modelled CUBIC flows at 20 ms.\n");
    println!("| kind | Gbit/s | flows | mean delay, ms | p99, ms | utilisation | loss |");
    println!("| --- | --- | --- | --- | --- | --- | --- |");
    for kind in KINDS {
        for (gigabits, flows) in LINKS {
            // The default limits are less than 5 ms of the faster link.
            let limits = [
                (LIMIT.attr, Some(MAX_PACKETS)),
                (MEMLIMIT.attr, Some(MEMLIMIT.max)),
            ];
            let settings = qdisc::single_queue(kind)
                .with(limits)
                .expect("the limits are in range");
            let group = Group {
                flows,
                rtt: 0.02,
                start: (0.0, 1.0),
                reno: false,
                ecn: false,
            };
            let link = Dumbbell {
                rate: gigabits * 1e9,
                change: None,
                groups: vec![group],
                window: (15.0, 18.0),
            };
            let mut world = World::new(1);
            let outcome = link.run(qdisc::new(settings, &mut world).as_mut(), &mut world);
            println!(
                "| `{}` | {gigabits} | {flows} | {:.2} | {:.2} | {:.3} | {:.5} |",
                kind.name,
                outcome.mean_delay * 1e3,
                outcome.p99_delay * 1e3,
                outcome.utilisation,
                outcome.loss
            );
        }
    }
}
