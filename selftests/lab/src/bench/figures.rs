// SPDX-License-Identifier: GPL-2.0

//! What the scorecard takes from one run. Each figure is of the first window and the first link,
//! and finds its traffic by the group's name.

use crate::statistics::share;
use crate::{Distribution, RunResult, WindowSummary};
use aqm_core::uapi::shared;

/// Stands for the delay of a flow that never got through, so that it cannot score well.
const NEVER_MS: f64 = 1e9;

/// The time of a full packet on a link at the window's start.
fn packet_ms_on(result: &RunResult, link: usize) -> f64 {
    let setup = &result.run.setup;
    f64::from(setup.packet_size) * 8e3 / setup.links[link].rate_at(result.steady().from_s)
}

pub fn packet_ms(result: &RunResult) -> f64 {
    packet_ms_on(result, 0)
}

pub fn or_never(delays: &Distribution, figure: f64) -> f64 {
    match delays.count {
        0 => NEVER_MS,
        _ => figure,
    }
}

/// At least one packet's time: below that a run resolves nothing, and a ratio needs more than 0.
pub fn p99_sojourn(result: &RunResult) -> Option<f64> {
    let sojourns = result.steady().link().sojourn_ms()?;
    Some(or_never(sojourns, sojourns.p99).max(packet_ms(result)))
}

/// At least one packet's time, likewise.
pub fn p99_backlog(result: &RunResult) -> Option<f64> {
    Some(result.steady().link().delay_ms.p99.max(packet_ms(result)))
}

pub fn mean_sojourn(result: &RunResult) -> Option<f64> {
    let sojourns = result.steady().link().sojourn_ms()?;
    Some(or_never(sojourns, sojourns.mean))
}

/// The target is 5 ms, or the time of 1.5 packets if that is longer.
pub fn mean_sojourn_in_targets(result: &RunResult) -> Option<f64> {
    Some(mean_sojourn(result)? / (1.5 * packet_ms(result)).max(5.0))
}

/// At least one drop, so that there is a ratio.
pub fn loss(result: &RunResult) -> Option<f64> {
    let link = result.steady().link();
    Some(link.loss.max(1.0 / (link.sent + 1) as f64))
}

pub fn utilisation(result: &RunResult) -> Option<f64> {
    Some(result.steady().link().utilisation)
}

pub fn jain(result: &RunResult) -> Option<f64> {
    result.steady().jain
}

pub fn call_p98_in_packets(result: &RunResult) -> Option<f64> {
    let delays = &result.steady().group("call")?.delay_ms;
    Some(or_never(delays, delays.p98) / packet_ms(result))
}

pub fn web_median(result: &RunResult) -> Option<f64> {
    let times = &result.steady().group("web")?.completion_ms;
    Some(or_never(times, times.p50))
}

pub fn web_p90(result: &RunResult) -> Option<f64> {
    let times = &result.steady().group("web")?.completion_ms;
    Some(or_never(times, times.p90))
}

pub fn flood_in_shares(result: &RunResult) -> Option<f64> {
    let flows: u32 = result.run.setup.traffic.iter().map(|g| g.flows).sum();
    let window = result.steady();
    Some(window.group("flood")?.goodput_bps * f64::from(flows) / window.goodput_bps())
}

pub fn goodput(result: &RunResult) -> Option<f64> {
    Some(result.steady().goodput_bps())
}

/// At least a packet in the window, so that there is a ratio.
pub fn goodput_in(result: &RunResult, window: &WindowSummary, group: &str) -> Option<f64> {
    let packet = f64::from(result.run.setup.packet_size) * 8.0 / (window.to_s - window.from_s);
    Some(window.group(group)?.goodput_bps.max(packet))
}

pub fn group_goodput(result: &RunResult, group: &str) -> Option<f64> {
    goodput_in(result, result.steady(), group)
}

pub fn bulk_goodput(result: &RunResult) -> Option<f64> {
    group_goodput(result, "bulk")
}

pub fn download_goodput(result: &RunResult) -> Option<f64> {
    group_goodput(result, "downloads")
}

pub fn upload_goodput(result: &RunResult) -> Option<f64> {
    group_goodput(result, "uploads")
}

/// The faster host's goodput over the slower one's.
pub fn host_imbalance(result: &RunResult) -> Option<f64> {
    let ratio = group_goodput(result, "many")? / group_goodput(result, "single")?;
    Some(ratio.max(ratio.recip()))
}

pub fn p99_delay(result: &RunResult, group: &str) -> Option<f64> {
    let delays = &result.steady().group(group)?.delay_ms;
    Some(or_never(delays, delays.p99))
}

pub fn video_p99(result: &RunResult) -> Option<f64> {
    p99_delay(result, "video")
}

pub fn game_loss(result: &RunResult) -> Option<f64> {
    Some(result.steady().group("game")?.loss)
}

/// In the times of a full packet on the last link, which is the uplink that the game crosses.
pub fn game_p99_in_packets(result: &RunResult) -> Option<f64> {
    let uplink = result.run.setup.links.len() - 1;
    Some(p99_delay(result, "game")? / packet_ms_on(result, uplink))
}

pub fn stalled_flows(result: &RunResult) -> Option<f64> {
    let rates = &result.steady().group("bulk")?.flow_goodput_bps;
    Some(rates.iter().filter(|&&rate| rate == 0.0).count() as f64)
}

/// The mean, in which a transfer that never ended took the whole window.
fn completion(result: &RunResult, group: &str) -> Option<f64> {
    let window = result.steady();
    let group = window.group(group)?;
    let (finished, unfinished) = (group.completion_ms.count as f64, group.unfinished as f64);
    let total =
        group.completion_ms.mean * finished + (window.to_s - window.from_s) * 1e3 * unfinished;
    (total > 0.0).then(|| total / (finished + unfinished))
}

pub fn page_time(result: &RunResult) -> Option<f64> {
    completion(result, "page")
}

pub fn fetch_after_over_before(result: &RunResult) -> Option<f64> {
    Some(completion(result, "after")? / completion(result, "before")?)
}

pub fn burst_loss(result: &RunResult) -> Option<f64> {
    Some(result.steady().group("burst")?.loss)
}

pub fn video_loss(result: &RunResult) -> Option<f64> {
    Some(result.steady().group("video")?.loss)
}

pub fn whole_frames(result: &RunResult) -> Option<f64> {
    let video = result.steady().group("video")?;
    let whole = video.completion_ms.count as u64;
    Some(share(whole, whole + video.unfinished as u64))
}

pub fn mean_frame_delay(result: &RunResult) -> Option<f64> {
    let delays = &result.steady().group("video")?.completion_ms;
    Some(or_never(delays, delays.mean))
}

pub fn p99_frame_delay(result: &RunResult) -> Option<f64> {
    let delays = &result.steady().group("video")?.completion_ms;
    Some(or_never(delays, delays.p99))
}

pub fn median_delay(result: &RunResult, group: &str) -> Option<f64> {
    let delays = &result.steady().group(group)?.delay_ms;
    Some(or_never(delays, delays.p50))
}

pub fn call_median(result: &RunResult) -> Option<f64> {
    median_delay(result, "call")
}

pub fn call_loss(result: &RunResult) -> Option<f64> {
    Some(result.steady().group("call")?.loss)
}

pub fn call_less_new_call_in_packets(result: &RunResult) -> Option<f64> {
    Some((call_median(result)? - median_delay(result, "new call")?) / packet_ms(result))
}

/// The target after its floor, which only our kinds report.
pub fn target_ms(result: &RunResult) -> Option<f64> {
    let microseconds = result.steady().link().stats.get(shared::TARGET_DELAY.key)?;
    Some(microseconds.p50 / 1e3)
}
