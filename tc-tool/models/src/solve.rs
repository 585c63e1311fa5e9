// SPDX-License-Identifier: GPL-2.0

//! Roots of equations that the papers leave implicit.

use num_complex::Complex64;

/// The point in `low..=high` at which `below` turns from true to false, or the nearer end.
pub(crate) fn bisect(mut low: f64, mut high: f64, below: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..100 {
        let middle = (low + high) / 2.0;
        if below(middle) {
            low = middle;
        } else {
            high = middle;
        }
    }
    (low + high) / 2.0
}

/// The roots of z² − trace·z + determinant, the larger modulus first.
pub(crate) fn eigenvalues(trace: f64, determinant: f64) -> [Complex64; 2] {
    let half_gap = Complex64::from(trace * trace / 4.0 - determinant).sqrt();
    let roots = [trace / 2.0 + half_gap, trace / 2.0 - half_gap];
    if roots[0].norm() >= roots[1].norm() {
        roots
    } else {
        [roots[1], roots[0]]
    }
}

/// `steps + 1` evenly spaced values from `first` to `last`.
pub(crate) fn grid(first: f64, last: f64, steps: u32) -> impl Iterator<Item = f64> + Clone {
    (0..=steps).map(move |step| first + (last - first) * f64::from(step) / f64::from(steps))
}
