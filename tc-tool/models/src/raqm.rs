// SPDX-License-Identifier: GPL-2.0

//! RAQM's bound on α, and how its rate converges (sections 2.2 to 2.4).
//!
//! Rates are given as x = r/r₀, and α as m = α·r₀.

use crate::solve::eigenvalues;

/// c(x) = α̂·r₀, the largest m with which a step from x still nears r₀ (Eq. 13).
///
/// It is undefined at 0 and from 2 up, so x is clamped to between 0.01 and 1.99.
pub fn bound(x: f64) -> f64 {
    let excess = x.clamp(0.01, 1.99) - 1.0;
    if excess == 0.0 {
        4.0
    } else {
        4.0 * excess.atanh() / excess
    }
}

/// How α is chosen (section 2.4).
#[derive(Clone, Copy, Debug)]
pub enum Alpha {
    /// α = m/r₀, with this m.
    Static(f64),
    /// α = ε·α̂, with this ε.
    Adaptive(f64),
}

impl Alpha {
    /// m at the rate x.
    pub fn at(self, x: f64) -> f64 {
        match self {
            Self::Static(m) => m,
            Self::Adaptive(epsilon) => epsilon * bound(x),
        }
    }
}

/// The published law, from period to period.
#[derive(Clone, Copy, Debug)]
pub struct Raqm {
    /// The gain.
    pub alpha: Alpha,
    /// f, the weight of the past in the measured rate (Eq. 2).
    pub filter: f64,
    /// The probability before the first period ends.
    pub initial: f64,
}

impl Raqm {
    /// The measured rate and the probability after a period in which `arrivals` times r₀ came
    /// (Eqs. 2 and 3).
    pub fn update(&self, (rate, probability): (f64, f64), arrivals: f64) -> (f64, f64) {
        let x = (1.0 - self.filter) * arrivals + self.filter * rate;
        let excess = match self.alpha {
            Alpha::Static(_) => x - 1.0,
            Alpha::Adaptive(_) => x.clamp(0.01, 1.99) - 1.0,
        };
        let next = probability * (self.alpha.at(x) * excess).exp();
        (x, next.clamp(f64::MIN_POSITIVE, 1.0))
    }

    /// What one period leaves of a small error in the rate. Without the filter it is |1 − m/2|,
    /// which gives Theorem 1's m < 4.
    pub fn contraction(&self) -> f64 {
        let gain = self.alpha.at(1.0) / 2.0 * (1.0 - self.filter);
        eigenvalues(1.0 + self.filter - gain, self.filter)[0].norm()
    }

    /// The m at which the contraction reaches 1. The filter lifts it above Theorem 1's.
    pub fn filtered_bound(&self) -> f64 {
        4.0 * (1.0 + self.filter) / (1.0 - self.filter)
    }

    /// The arrival rate in each period, from flows that send r₀ at the loss rate `loss` and follow
    /// the square-root law (Eq. 5).
    pub fn arrivals(&self, loss: f64) -> impl Iterator<Item = f64> + '_ {
        let mut state = (0.0, self.initial);
        std::iter::repeat_with(move || {
            let arrivals = (loss / state.1).sqrt();
            state = self.update(state, arrivals);
            arrivals
        })
    }

    /// The periods until those arrivals stay within 5 % of r₀, if they do so within a thousand.
    pub fn periods_to_converge(&self, loss: f64) -> Option<usize> {
        let arrivals: Vec<f64> = self.arrivals(loss).take(2000).collect();
        let last_astray = arrivals.iter().rposition(|x| (x - 1.0).abs() > 0.05);
        Some(last_astray.map_or(0, |period| period + 1)).filter(|periods| *periods <= 1000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::assert_near;

    fn law(alpha: Alpha, filter: f64) -> Raqm {
        Raqm {
            alpha,
            filter,
            initial: 2e-4,
        }
    }

    #[test]
    fn the_bound_has_the_reference_values_and_its_least_at_the_target_rate() {
        assert_near(bound(0.5), 4.39445, 1e-6);
        assert_near(bound(1.9), 6.54320, 1e-6);
        assert_near(bound(1.0 + 1e-9), bound(1.0), 1e-9);
    }

    #[test]
    fn static_alpha_gives_the_reference_probabilities() {
        let mut state = (0.0, 2e-4);
        for (arrivals, expected) in [
            (1.5, 4.027505e-4),
            (1.5, 1.062434e-3),
            (1.0, 1.170653e-3),
            (0.5, 4.805914e-4),
            (0.0, 7.267427e-5),
        ] {
            state = law(Alpha::Static(2.0), 0.1).update(state, arrivals);
            assert_near(state.1, expected, 1e-6);
        }
    }

    #[test]
    fn adaptive_alpha_is_a_power_of_x_over_two_minus_x() {
        let (_, probability) = law(Alpha::Adaptive(0.8), 0.0).update((0.0, 1e-3), 1.5);
        assert_near(probability, 1e-3 * 3f64.powf(1.6), 1e-12);
    }

    #[test]
    fn the_rate_converges_just_when_m_is_under_the_bound() {
        for filter in [0.0, 0.1] {
            let limit = law(Alpha::Static(1.0), filter).filtered_bound();
            for (m, stable) in [(0.95 * limit, true), (1.05 * limit, false)] {
                let law = law(Alpha::Static(m), filter);
                assert_eq!(law.contraction() < 1.0, stable);
                assert_eq!(law.periods_to_converge(3e-4).is_some(), stable);
            }
        }
    }

    /// Theorem 2 says that a larger α always converges faster.
    #[test]
    fn convergence_is_fastest_at_half_the_bound() {
        let contraction = |m| law(Alpha::Static(m), 0.0).contraction();
        assert_near(contraction(1.0), 0.5, 1e-12);
        assert_eq!(contraction(2.0), 0.0);
        assert_near(contraction(3.8), 0.9, 1e-12);
    }
}
