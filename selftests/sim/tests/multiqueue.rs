// SPDX-License-Identifier: GPL-2.0

//! The instances of a multiqueue qdisc share one rate.

use aqm_core::aqm::laws::KINDS;
use aqm_core::math::units::{Nanos, Rate};
use aqm_core::qdisc::Change;
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::BANDWIDTH;
use aqm_sim::multiqueue::TxQueue;
use aqm_sim::platform::FRAME;
use proptest::prelude::*;

fn shaped(rate: u64) -> Settings {
    aqm_sim::qdisc::single_queue(KINDS[0])
        .with([(BANDWIDTH.attr, Some(rate))])
        .unwrap()
}

fn set_rate(queues: &mut [TxQueue], rate: u64) {
    let settings = shaped(rate);
    for TxQueue { qdisc, world, .. } in queues {
        let mut change = Change::new(qdisc.settings(), &settings, [0; 2]).unwrap();
        qdisc.change(&mut change, world);
    }
}

/// Keeps each queue busy with packets of its size for `span`, with timers that are `late`.
fn run(queues: &mut [TxQueue], sizes: &[u32], span: Nanos, late: Nanos) -> Vec<f64> {
    let start = queues[0].world.now;
    let mut next = vec![start; queues.len()];
    queues.iter_mut().for_each(|queue| queue.bytes = 0);
    while let Some(at) = (0..next.len())
        .filter(|&at| next[at] < start + span)
        .min_by_key(|&at| next[at])
    {
        next[at] = queues[at]
            .poll_busy(sizes[at], next[at])
            .map_or(next[at], |wake| wake + late);
    }
    queues
        .iter_mut()
        .for_each(|queue| queue.world.now = start + span);
    Vec::from_iter(queues.iter().map(|queue| queue.bytes as f64))
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(40))]

    #[test]
    fn busy_queues_get_equal_parts_of_any_rate_after_any_other(
        rates in [3.0..9.5f64, 3.0..9.5],
        sizes in prop::collection::vec(200..=FRAME, 1..9),
        late in 0..50_000u64,
    ) {
        let rates = rates.map(|exponent| Rate(10f64.powf(exponent) as u64));
        let mut queues = TxQueue::all(&shaped(rates[0].0), sizes.len());
        for rate in rates {
            set_rate(&mut queues, rate.0);
            let span = rate.time_for(3_000_000).max(Nanos::millis(200));
            let (sent, allowed) = (run(&mut queues, &sizes, span, Nanos(late)), rate.bytes_in(span) as f64);
            let total: f64 = sent.iter().sum();
            prop_assert!((total / allowed - 1.0).abs() < 0.01, "{total} of {allowed}");
            let mean = total / sizes.len() as f64;
            prop_assert!(sent.iter().all(|bytes| (bytes / mean - 1.0).abs() < 0.02), "{sent:?}");
        }
    }
}

#[test]
fn a_rate_that_swings_tenfold_is_kept_on_64_queues() {
    const PHASE: Nanos = Nanos::millis(100);
    // A quantum is a frame at both rates, at one, or at neither; or the packets are larger.
    for (mbit, size) in [
        (10, FRAME),
        (20, 200),
        (300, FRAME),
        (1000, FRAME),
        (100, 9000),
        (2000, 65_000),
    ] {
        let rates = [mbit * 125_000, mbit * 12_500];
        let mut queues = TxQueue::all(&shaped(rates[0]), 64);
        let phases = rates.into_iter().cycle().take(10).map(|rate| {
            set_rate(&mut queues, rate);
            let sent: f64 = run(&mut queues, &[size; 64], PHASE, Nanos::ZERO)
                .iter()
                .sum();
            (sent, Rate(rate).bytes_in(PHASE) as f64)
        });
        // In the first swing each queue gets its turn ahead.
        let (sent, allowed) = (phases.skip(2)).fold((0.0, 0.0), |a, b| (a.0 + b.0, a.1 + b.1));
        let ratio = sent / allowed;
        println!("{mbit} Mbit/s, {size} bytes: {ratio:.3}");
        assert!((0.95..=1.05).contains(&ratio), "{ratio} of {mbit} Mbit/s");
    }
}

#[test]
fn the_large_packets_of_a_fast_link_do_not_stop_a_slow_one() {
    let mut queues = TxQueue::all(&shaped(1_250_000_000), 8);
    run(&mut queues, &[65_000; 8], Nanos::millis(10), Nanos::ZERO);
    set_rate(&mut queues, 1_250_000);
    // The first round still has the packets that were queued.
    let sent = run(&mut queues, &[FRAME; 8], Nanos::millis(20), Nanos::ZERO);
    assert!(sent.iter().all(|&bytes| bytes > 0.0), "{sent:?}");
}

#[test]
fn the_shared_clock_is_written_at_most_8000_times_a_second() {
    for rate in [1_250_000, 125_000_000, 1_250_000_000] {
        let mut queues = TxQueue::all(&shaped(rate), 4);
        run(&mut queues, &[FRAME; 4], Nanos::millis(100), Nanos::ZERO);
        let writes: u64 = queues.iter().map(TxQueue::shared_writes).sum();
        assert!((80..=810).contains(&writes), "{writes} at {rate}");
    }
}

/// Each thread has its own time, so this holds however they are scheduled.
#[test]
fn threads_never_book_the_same_time() {
    const RATE: Rate = Rate(1_250_000);
    let mut queues = TxQueue::all(&shaped(RATE.0), 4);
    let start = queues[0].world.now;
    std::thread::scope(|scope| {
        for queue in &mut queues {
            scope.spawn(|| {
                while queue.packets < 50_000 {
                    let now = queue.world.now;
                    queue.world.now = queue.poll_busy(FRAME, now).unwrap_or(now);
                }
            });
        }
    });
    let end = queues.iter().map(|queue| queue.world.now).max().unwrap();
    let bytes: u64 = queues.iter().map(|queue| queue.bytes).sum();
    let excess = bytes.abs_diff(RATE.bytes_in(end - start));
    assert!(excess < 16 * u64::from(FRAME), "{excess} bytes");
}
