// SPDX-License-Identifier: GPL-2.0

//! Prints how the laws hold their target on links far beyond what the VM can carry.

use aqm_core::aqm::laws::KINDS;
use aqm_core::settings::Settings;
use aqm_core::uapi::shared::{LIMIT, MAX_PACKETS, MEMLIMIT};
use aqm_sim::dumbbell::{Dumbbell, Group};
use aqm_sim::platform::World;
use aqm_sim::qdisc;

/// Gbit/s and flows.
const LINKS: [(f64, u32); 2] = [(10.0, 200), (100.0, 2000)];

fn main() {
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
            let settings = Settings::new(kind)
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
