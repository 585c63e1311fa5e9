// SPDX-License-Identifier: GPL-2.0

//! A bulk TCP sender with selective acknowledgements: CUBIC (RFC 9438) or Reno, proportional rate
//! reduction (RFC 6937), and a timeout.
//!
//! Only the window matters here, so a retransmission is just the next packet in sequence, and a
//! gap in the acknowledgements is a loss.

const CUBIC_C: f64 = 0.4;
const CUBIC_BETA: f64 = 0.7;
const LEAST_TIMEOUT: f64 = 0.2;

/// The reduction under way after a loss.
struct Recovery {
    flight: f64,
    delivered: f64,
    sent: f64,
}

pub(crate) struct Sender {
    reno: bool,
    window: f64,
    threshold: f64,
    next: u64,
    /// Every packet before this one has been delivered or lost.
    settled: u64,
    /// Losses before this packet belong to the last reduction.
    recover: u64,
    recovery: Option<Recovery>,
    least_rtt: f64,
    smooth_rtt: f64,
    last_heard: f64,
    backoff: f64,
    /// CUBIC's W_max, the start of its curve, K, and the window that Reno would have.
    peak: f64,
    epoch: Option<f64>,
    plateau: f64,
    reno_window: f64,
}

impl Sender {
    /// Times are seconds.
    pub(crate) fn new(reno: bool, rtt: f64, start: f64) -> Self {
        Self {
            reno,
            window: 10.0,
            threshold: f64::INFINITY,
            next: 0,
            settled: 0,
            recover: 0,
            recovery: None,
            least_rtt: rtt,
            smooth_rtt: rtt,
            last_heard: start,
            backoff: 1.0,
            peak: 0.0,
            epoch: None,
            plateau: 0.0,
            reno_window: 0.0,
        }
    }

    fn in_flight(&self) -> f64 {
        (self.next - self.settled) as f64
    }

    /// The sequence number of a packet to send, while the window has room.
    pub(crate) fn send(&mut self) -> Option<u64> {
        if self.in_flight() + 1.0 > self.window {
            return None;
        }
        if let Some(recovery) = &mut self.recovery {
            recovery.sent += 1.0;
        }
        self.next += 1;
        Some(self.next - 1)
    }

    fn reduce(&mut self) {
        let window = self.window.floor();
        self.peak = if window < self.peak {
            window * (1.0 + CUBIC_BETA) / 2.0
        } else {
            window
        };
        self.threshold = (window * if self.reno { 0.5 } else { CUBIC_BETA })
            .floor()
            .max(2.0);
        (self.epoch, self.recover) = (None, self.next);
    }

    /// `count` packets up to `sequence` have been delivered; the last was sent at `sent`.
    pub(crate) fn acknowledge(
        &mut self,
        sequence: u64,
        count: u64,
        marked: bool,
        sent: f64,
        now: f64,
    ) {
        if sequence < self.settled {
            return;
        }
        let lost = sequence + 1 - self.settled > count;
        (self.last_heard, self.backoff) = (now, 1.0);
        self.smooth_rtt += (now - sent - self.smooth_rtt) / 8.0;
        if self.recovery.is_some() && sequence >= self.recover {
            (self.recovery, self.window) = (None, self.threshold);
        }
        if (lost || marked) && self.settled >= self.recover {
            self.recovery = Some(Recovery {
                flight: self.window.floor(),
                delivered: 0.0,
                sent: 0.0,
            });
            self.reduce();
        }
        self.settled = sequence + 1;
        let (count, in_flight) = (count as f64, self.in_flight());
        if let Some(recovery) = &mut self.recovery {
            recovery.delivered += count;
            let allowed = if in_flight > self.threshold {
                (recovery.delivered * self.threshold / recovery.flight).ceil() - recovery.sent
            } else {
                (self.threshold - in_flight).min(count + 1.0)
            };
            self.window = in_flight + allowed.max(if recovery.sent == 0.0 { 1.0 } else { 0.0 });
        } else if self.window < self.threshold {
            self.window += count;
            // HyStart: leave slow start once the delay has grown.
            let grown = now - sent > self.least_rtt + (self.least_rtt / 8.0).clamp(0.004, 0.016);
            if grown && !self.reno && self.window >= 16.0 {
                self.threshold = self.window;
            }
        } else {
            self.window += count * self.growth(count, now);
        }
    }

    /// The window's growth for each packet delivered, in congestion avoidance.
    fn growth(&mut self, count: f64, now: f64) -> f64 {
        if self.reno {
            return 1.0 / self.window;
        }
        let epoch = *self.epoch.get_or_insert_with(|| {
            self.peak = self.peak.max(self.window);
            self.plateau = ((self.peak - self.window) / CUBIC_C).cbrt();
            self.reno_window = self.window;
            now
        });
        self.reno_window += count * 3.0 * (1.0 - CUBIC_BETA) / (1.0 + CUBIC_BETA) / self.window;
        let cubic = self.peak + CUBIC_C * (now + self.least_rtt - epoch - self.plateau).powi(3);
        ((cubic.max(self.reno_window) - self.window) / self.window).clamp(0.0, 0.5)
    }

    /// Starts again from one packet if nothing has been heard for too long.
    pub(crate) fn check_timeout(&mut self, now: f64) {
        if now - self.last_heard > (self.smooth_rtt + LEAST_TIMEOUT) * self.backoff {
            if self.backoff == 1.0 && self.recovery.is_none() {
                self.reduce();
            }
            (self.window, self.recovery, self.settled) = (1.0, None, self.next);
            (self.last_heard, self.backoff) = (now, (self.backoff * 2.0).min(64.0));
        }
    }
}
