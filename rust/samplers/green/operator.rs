//! The Green's function of y' = F y on one cell, for a constant matrix F.
//!
//! A projector P takes the part of the state that is followed forwards in time, and I - P the part that is followed
//! backwards. With B = F (2P - I), each part moves by exp(B * distance) in its own direction, and never grows much.

use std::sync::OnceLock;

use serde::Deserialize;

use crate::require;

/// Enough for double precision where the norm of the exponent is at most 1/32.
const TAYLOR_TERMS: usize = 7;

/// The direction of time in which a part of the state is followed.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum Way {
    Forwards,
    Backwards,
}

/// A frozen matrix F, with what is needed to apply its Green's function. Matrices are stored by columns.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Operator {
    pub frozen: Vec<f64>,
    generator: Vec<f64>,
    /// Empty if there is only one way.
    projector: Vec<f64>,
    pub ways: Vec<Way>,
    /// A distance over which the norm of B is at most 1/32.
    unit: f64,
    /// No distance reaches `unit` * 2^`doublings`.
    doublings: usize,
    /// Each unit * 2^k, and exp(B * that) - I. Without the identity, squaring keeps the digits of slow modes.
    #[serde(skip)]
    ladder: OnceLock<Vec<(f64, Vec<f64>)>>,
}

/// Adds `factor * matrix * vector` to `target`.
#[inline(always)]
pub fn add_product(target: &mut [f64], factor: f64, matrix: &[f64], vector: &[f64]) {
    for (column, &x) in matrix[..target.len() * vector.len()].chunks_exact(target.len()).zip(vector) {
        let scaled = factor * x;
        target.iter_mut().zip(column).for_each(|(total, entry)| *total += entry * scaled);
    }
}

/// Room for the vectors of one thread.
pub struct Scratch(Vec<f64>);

impl Scratch {
    /// Allocates room for vectors of this many states.
    pub fn new(states: usize) -> Self {
        Self(vec![0.0; 3 * states])
    }
}

impl Operator {
    /// Checks the sizes of the matrices, and the scale.
    pub fn check(&self, states: usize) -> Result<(), String> {
        let size = states * states;
        require(self.frozen.len() == size && self.generator.len() == size, "a matrix has the wrong size")?;
        require(self.projector.len() + size == self.ways.len() * size, "a projector does not fit its ways")?;
        require(self.unit > 0.0 && self.doublings < 1100, "an operator's scale is out of range")
    }

    /// Adds `factor * exp(B * distance)` times the part of `vector` that goes this way to `target`.
    #[inline(always)]
    pub fn spread(&self, way: Way, distance: f64, factor: f64, vector: &[f64], target: &mut [f64], room: &mut Scratch) {
        let (part, rest) = room.0.split_at_mut(vector.len());
        let (value, next) = rest[..2 * vector.len()].split_at_mut(vector.len());
        part.copy_from_slice(vector);
        if !self.projector.is_empty() {
            if way == Way::Forwards {
                part.fill(0.0);
            }
            add_product(part, if way == Way::Forwards { 1.0 } else { -1.0 }, &self.projector, vector);
        }
        let mut left = distance;
        for (rung, power) in self.ladder.get_or_init(|| self.rungs(vector.len())).iter().rev() {
            if left >= *rung {
                left -= rung;
                value.copy_from_slice(part);
                add_product(part, 1.0, power, value);
            }
        }
        value.copy_from_slice(part);
        for term in (1..=TAYLOR_TERMS).rev() {
            next.copy_from_slice(part);
            add_product(next, left * (1.0 / term as f64), &self.generator, value);
            value.copy_from_slice(next);
        }
        target.iter_mut().zip(value).for_each(|(total, x)| *total += factor * *x);
    }

    fn rungs(&self, states: usize) -> Vec<(f64, Vec<f64>)> {
        // start + factor * left * right
        let product = |mut start: Vec<f64>, factor: f64, left: &[f64], right: &[f64]| {
            for (column, vector) in start.chunks_exact_mut(states).zip(right.chunks_exact(states)) {
                add_product(column, factor, left, vector);
            }
            start
        };
        let scaled = |matrix: &[f64], factor: f64| matrix.iter().map(|entry| entry * factor).collect::<Vec<_>>();
        let first = (1..=TAYLOR_TERMS + 1).rev().fold(vec![0.0; states * states], |inner, term| {
            let factor = self.unit / term as f64;
            product(scaled(&self.generator, factor), factor, &self.generator, &inner)
        });
        let squares = std::iter::successors(Some((self.unit, first)), |(rung, x)| {
            Some((2.0 * rung, product(scaled(x, 2.0), 1.0, x, x)))
        });
        squares.take(self.doublings).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn operator(generator: Vec<f64>, projector: Vec<f64>, norm: f64) -> Operator {
        let ways = [Way::Forwards, Way::Backwards][..1 + usize::from(!projector.is_empty())].to_vec();
        let frozen = generator.clone();
        Operator {
            frozen,
            generator,
            projector,
            ways,
            unit: 1.0 / (32.0 * norm),
            doublings: 40,
            ladder: OnceLock::new(),
        }
    }

    fn spread(operator: &Operator, way: Way, distance: f64) -> [f64; 2] {
        let mut target = [0.0; 2];
        operator.spread(way, distance, 1.0, &[1.0, 2.0], &mut target, &mut Scratch::new(2));
        target
    }

    #[test]
    fn a_slow_mode_keeps_its_digits_beside_a_fast_one() {
        let stiff = operator(vec![-1e9, 0.0, 0.0, -1.0], vec![], 1e9);
        for distance in [3e-10, 1e-8, 0.7] {
            let [fast, slow] = spread(&stiff, Way::Forwards, distance);
            assert!((fast - (-1e9 * distance).exp()).abs() < 1e-15);
            assert!((slow / (2.0 * (-distance).exp()) - 1.0).abs() < 1e-14);
        }
    }

    #[test]
    fn a_defective_matrix_needs_no_eigenvectors() {
        let [x, y] = spread(&operator(vec![-3.0, 0.0, 1.0, -3.0], vec![], 4.0), Way::Forwards, 0.9);
        let decay = (-2.7f64).exp();
        assert!((x - decay * (1.0 + 2.0 * 0.9)).abs() < 1e-15 && (y - 2.0 * decay).abs() < 1e-15);
    }

    #[test]
    fn each_way_takes_its_own_part() {
        let split = operator(vec![-1.0, 0.0, 0.0, -2.0], vec![1.0, 0.0, 0.0, 0.0], 2.0);
        let ([ahead, none], [nothing, behind]) =
            (spread(&split, Way::Forwards, 0.5), spread(&split, Way::Backwards, 0.5));
        assert!((ahead - (-0.5f64).exp()).abs() < 1e-15 && (behind - 2.0 * (-1f64).exp()).abs() < 1e-15);
        assert_eq!([none, nothing], [0.0; 2]);
    }
}
