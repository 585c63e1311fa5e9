// SPDX-License-Identifier: GPL-2.0

//! RED+Tail, sections II and III.

use super::{claim, least, queue, Claim, Finding, Trial};
use aqm_lab::{GroupSummary, LinkSummary};

/// The link during Figure 5's 40 flows, with fixed and with moving thresholds.
fn with_40_flows<'a>(trial: &'a Trial) -> Option<[&'a LinkSummary; 2]> {
    let fixed = trial.rival("redtail-thresholds", "", "fixed")?;
    let moving = trial.run("redtail-thresholds", "", "dynamic")?;
    Some([
        fixed.window("40 flows")?.link(),
        moving.window("40 flows")?.link(),
    ])
}

/// The claim that moving thresholds change a figure of Table I in the direction that it shows,
/// by more than a run's noise.
fn table_i(
    text: &str,
    group: &'static str,
    (fixed, moving): (f64, f64),
    figure: fn(&GroupSummary) -> f64,
) -> Claim {
    claim(
        format!("Table I: {text} goes from {fixed} to {moving} (that way, by a tenth)"),
        move |trial| {
            let before = figure(
                trial
                    .rival("redtail-web", "web", "fixed")?
                    .steady()
                    .group(group)?,
            );
            let after = figure(
                trial
                    .run("redtail-web", "web", "dynamic")?
                    .steady()
                    .group(group)?,
            );
            Some(Finding {
                measured: format!("{before:.1} to {after:.1}"),
                holds: (after / before - 1.0) * (moving - fixed).signum() > 0.1,
            })
        },
    )
}

pub(super) fn claims() -> Vec<Claim> {
    vec![
        claim(
            "Figure 4: small files arrive sooner than with drop-tail or Adaptive RED (median, ms)",
            |trial| {
                let median =
                    |run: &aqm_lab::RunResult| Some(run.steady().group("web")?.completion_ms.p50);
                let rival = |name| Some((name, median(trial.rival("redtail-web", "web", name)?)?));
                let ours = median(trial.run("redtail-web", "web", "fixed")?)?;
                Some(least(ours, &[rival("drop-tail")?, rival("ared")?], 0))
            },
        ),
        claim(
            "Figure 5: with 40 flows, moving thresholds lengthen the queue and keep the link full",
            |trial| {
                let [fixed, moving] = with_40_flows(trial)?;
                Some(Finding {
                    measured: format!(
                        "{} to {}, link {:.0} % full",
                        queue(fixed),
                        queue(moving),
                        100.0 * moving.utilisation
                    ),
                    holds: moving.packets.mean > fixed.packets.mean && moving.utilisation > 0.99,
                })
            },
        ),
        claim(
            "Figure 6: they take the probability from 0.05 to between 0.01 and 0.02",
            |trial| {
                let [fixed, moving] =
                    with_40_flows(trial)?.map(|link| Some(link.stats.get("prob")?.mean));
                Some(Finding {
                    measured: format!("{:.3} to {:.3}", fixed?, moving?),
                    holds: fixed? > 0.02 && (0.01..=0.02).contains(&moving?),
                })
            },
        ),
        claim(
            "Figure 6: so the loss is much lower (at least halved)",
            |trial| {
                let [fixed, moving] = with_40_flows(trial)?.map(|link| 100.0 * link.loss);
                Some(Finding {
                    measured: format!("{fixed:.1} % to {moving:.1} %"),
                    holds: moving <= fixed / 2.0,
                })
            },
        ),
        table_i("the bulk flows' loss in %", "ftp", (2.7, 0.9), |group| {
            100.0 * group.loss
        }),
        table_i("their delay in ms", "ftp", (184.0, 318.0), |group| {
            group.delay_ms.mean
        }),
        table_i("the web's loss in %", "web", (1.3, 2.3), |group| {
            100.0 * group.loss
        }),
        table_i(
            "the CBR flow's delay in ms",
            "cbr",
            (109.0, 91.0),
            |group| group.delay_ms.mean,
        ),
    ]
}
