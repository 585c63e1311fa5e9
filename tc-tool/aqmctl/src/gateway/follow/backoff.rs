// SPDX-License-Identifier: GPL-2.0

//! When to repair again: at once, unless a repair fails or is undone again and again.

use std::time::Duration;

/// The same repair is made this often in a row before it counts as a fight. An operator who tries
/// it out does not get there.
const MAX_REPEATS: u32 = 6;

/// The first pause, and the longest. Each is twice the last.
const MIN_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(256);

/// A repair that holds for this long after its pause has ended the fight.
const RESET_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Backoff {
    /// The repairs since the count was last reset, each with how often it was made.
    repairs: std::collections::BTreeMap<String, u32>,
    pause: Duration,
    resumes: Duration,
}

impl Backoff {
    /// When the pause ends, if there is one.
    pub fn until(&self, now: Duration) -> Option<Duration> {
        Some(self.resumes).filter(|&resumes| resumes > now)
    }

    /// Takes note of an attempt at `repair`, which is empty if none was needed. Gives the pause that
    /// must follow.
    pub fn note(&mut self, repair: String, succeeded: bool, now: Duration) -> Option<Duration> {
        if now > self.resumes + RESET_AFTER {
            *self = Self::default();
        }
        if repair.is_empty() {
            return None;
        }
        let count = self.repairs.entry(repair).or_default();
        *count += u32::from(succeeded);
        let must_pause = !succeeded || *count >= MAX_REPEATS;
        self.pause = match must_pause {
            true => (self.pause * 2).clamp(MIN_PAUSE, MAX_PAUSE),
            false => Duration::ZERO,
        };
        self.resumes = now + self.pause;
        must_pause.then_some(self.pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which a repair is made, if each is undone a second later.
    fn attempts(succeeds: bool, seconds: u64) -> Vec<u64> {
        let mut backoff = Backoff::default();
        Vec::from_iter((0..seconds).filter(|&second| {
            let now = Duration::from_secs(second);
            let is_due = backoff.until(now).is_none();
            if is_due {
                backoff.note("add root".into(), succeeds, now);
            }
            is_due
        }))
    }

    #[test]
    fn a_failure_is_retried_at_growing_gaps() {
        assert_eq!(attempts(false, 40), [0, 1, 3, 7, 15, 31]);
    }

    #[test]
    fn a_fight_dies_down() {
        assert_eq!(attempts(true, 3600).len(), 27);
    }

    #[test]
    fn damage_that_comes_seldom_is_always_repaired_at_once() {
        let mut backoff = Backoff::default();
        for minute in 0..100 {
            let now = Duration::from_secs(61 * minute);
            assert_eq!(backoff.note("add root".into(), true, now), None);
        }
    }
}
