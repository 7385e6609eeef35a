//! The largest values seen, for the tail check. Merging is a union, so its order does not matter.

use serde::{Deserialize, Serialize};

/// How many values are kept at each end of an output's distribution.
pub const KEPT: usize = 256;

/// The [`KEPT`] largest of the values offered so far.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Largest {
    /// Holds the `KEPT` largest, among at most twice as many.
    candidates: Vec<f64>,
    /// No value at or below this can be among the largest.
    floor: f64,
}

impl Largest {
    /// Makes an empty set.
    pub fn new() -> Self {
        Self { candidates: Vec::new(), floor: f64::NEG_INFINITY }
    }

    /// Makes an empty set that is to be merged with this one, and so can skip what this one already beats.
    pub fn sequel(&self) -> Self {
        Self { candidates: Vec::new(), floor: self.sorted().get(KEPT - 1).copied().unwrap_or(self.floor) }
    }

    /// Returns whether the value may be among the largest.
    pub fn admits(&self, value: f64) -> bool {
        value > self.floor
    }

    /// Offers the values times their `sign`.
    pub fn offer(&mut self, values: &[f64], sign: f64) {
        for run in values.chunks(32) {
            // Most runs hold no candidate, and this test of them is vectorised.
            if run.iter().fold(false, |any, value| any | self.admits(sign * value)) {
                run.iter().for_each(|value| self.consider(sign * value));
            }
        }
    }

    fn consider(&mut self, value: f64) {
        if self.admits(value) {
            self.candidates.push(value);
            if self.candidates.len() == 2 * KEPT {
                self.floor = *self.candidates.select_nth_unstable_by(KEPT - 1, |a, b| b.total_cmp(a)).1;
                self.candidates.truncate(KEPT);
            }
        }
    }

    /// Offers all the values of `other`.
    pub fn merge(&mut self, other: &Self) {
        self.offer(&other.candidates, 1.0);
    }

    /// Takes over the values of `other`, and keeps no more than are needed.
    pub fn drain(&mut self, other: &mut Self) {
        self.merge(&std::mem::replace(other, Self::new()));
        self.candidates = self.sorted();
    }

    /// Returns whether a set that was read from bytes has a possible size.
    pub fn is_sound(&self) -> bool {
        self.candidates.len() < 2 * KEPT
    }

    /// Returns the kept values, the largest first.
    pub fn sorted(&self) -> Vec<f64> {
        let mut values = self.candidates.clone();
        values.sort_unstable_by(|a, b| b.total_cmp(a));
        values.truncate(KEPT);
        values
    }
}
