// SPDX-License-Identifier: GPL-2.0

//! The rate control of a video call. Its thresholds of loss and its steps are those of Google
//! Congestion Control (draft-ietf-rmcat-gcc-02); a bound on the standing queue takes the place of
//! that draft's filter of delay gradients.

/// Seconds between the receiver's reports.
pub(super) const REPORT_INTERVAL: f64 = 0.2;
/// After this many seconds without any arrival, all that was sent counts as lost.
pub(super) const SILENCE: f64 = 1.0;

const FIRST_LEVEL: f64 = 0.5;
const LEAST_LEVEL: f64 = 0.02;
const LOW_LOSS: f64 = 0.02;
const HIGH_LOSS: f64 = 0.1;
const STANDING_QUEUE_MS: f64 = 5.0;
const BACKOFF: f64 = 0.85;
const GROWTH_A_SECOND: f64 = 1.08;

/// What the receiver says of the datagrams since its last report.
pub(super) struct Feedback {
    pub loss: f64,
    /// Of those that arrived; infinite if none did.
    pub least_delay_ms: f64,
    /// The rate at which they arrived, as a share of the full rate.
    pub received: f64,
    /// The seconds since the last report.
    pub elapsed: f64,
}

pub(super) struct Encoder {
    /// The share of the full rate that it sends.
    level: f64,
    base_delay_ms: f64,
    /// The fraction of a datagram that earlier frames left over.
    remainder: f64,
}

impl Encoder {
    pub fn new() -> Self {
        Encoder {
            level: FIRST_LEVEL,
            base_delay_ms: f64::INFINITY,
            remainder: 0.0,
        }
    }

    pub fn adapt(&mut self, feedback: &Feedback) {
        self.base_delay_ms = self.base_delay_ms.min(feedback.least_delay_ms);
        if feedback.loss > HIGH_LOSS {
            self.level *= 1.0 - feedback.loss / 2.0;
        } else if feedback.least_delay_ms > self.base_delay_ms + STANDING_QUEUE_MS {
            self.level = self.level.min(BACKOFF * feedback.received);
        } else if feedback.loss < LOW_LOSS {
            self.level *= GROWTH_A_SECOND.powf(feedback.elapsed);
        }
        self.level = self.level.clamp(LEAST_LEVEL, 1.0);
    }

    /// The datagrams of a frame that has `full` at the full rate.
    pub fn frame(&mut self, full: u32) -> u32 {
        let datagrams = self.remainder + self.level * f64::from(full);
        self.remainder = datagrams.fract();
        datagrams as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_grows_on_a_clear_path_and_yields_to_loss_and_to_a_standing_queue() {
        let frame_after = |loss, least_delay_ms| {
            let mut encoder = Encoder::new();
            for (loss, least_delay_ms) in [(0.05, 30.0), (loss, least_delay_ms)] {
                encoder.adapt(&Feedback {
                    loss,
                    least_delay_ms,
                    received: 0.25,
                    elapsed: 1.0,
                });
            }
            encoder.frame(1000)
        };
        assert_eq!(frame_after(0.0, 33.0), 540);
        assert_eq!(frame_after(0.05, 33.0), 500);
        assert_eq!(frame_after(0.5, 33.0), 375);
        assert_eq!(frame_after(0.0, 37.0), 212);
    }
}
