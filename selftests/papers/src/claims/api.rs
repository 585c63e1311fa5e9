// SPDX-License-Identifier: GPL-2.0

//! API, section 3.

use super::{at_target, claim, least, Claim};
use crate::evidence::error;

/// The paper's target queue length, in packets.
const TARGET: f64 = 25.0;

pub(super) fn claims() -> Vec<Claim> {
    let mut claims = vec![claim(
        "The queue is held at 25 with 40 flows, a load that the paper does not try",
        |trial| {
            let run = trial.run(crate::expected::SCENARIO, "API, 40 flows", "api")?;
            Some(at_target([run.steady().link()], TARGET))
        },
    )];
    for (number, scenario, load) in [
        (1, "api-steps", "200, then 400 flows"),
        (2, "api-heavy", "500 flows"),
        (3, "api-mixed", "mixed traffic"),
    ] {
        let variant = move || format!("experiment {number}");
        claims.extend([
            claim(format!("Experiment {number}: the queue is held at 25 with {load}"), move |trial| {
                let mut windows = Vec::from_iter(&trial.run(scenario, &variant(), "api")?.windows);
                windows.sort_by(|a, b| a.from_s.total_cmp(&b.from_s));
                Some(at_target(windows.into_iter().map(|window| window.link()), TARGET))
            }),
            claim(format!("Experiment {number}: it converges faster than PI (RMS distance from 25, whole run)"), move |trial| {
                let pi = error(trial.rival(scenario, &variant(), "pi")?, TARGET)?;
                Some(least(error(trial.run(scenario, &variant(), "api")?, TARGET)?, &[("pi", pi)], 0))
            }),
        ]);
    }
    claims
}
