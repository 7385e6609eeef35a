//! Pseudo-random and quasi-random numbers, and what is drawn from them.
//!
//! ```text
//! box_muller  normal numbers and directions from random bits
//! points      randomised quasi-Monte Carlo points: scrambled Sobol, and pseudo-random in later dimensions
//! normal      the normal quantile, which turns those points into normal numbers
//! brownian    Brownian bridge and principal component constructions of a path
//! alias       draws from a discrete distribution
//! ```
//!
//! This file has the generator: sixteen of Doty-Humphrey's SFC64 side by side, keyed anew for each block. With AVX2,
//! which has no rotation, they take half the time of xoshiro256++.

pub(crate) mod alias;
mod box_muller;
pub(crate) mod brownian;
pub(crate) mod normal;
pub mod points;

use std::cell::Cell;

use fearless_simd::{f32x16, f64x8, prelude::*, u64x8};

use crate::isa::{Isa, with_simd};
use crate::lanes::{PACK, Pack};

const FRACTION: u64 = (1 << 52) - 1;

/// Names a block of samples. Pilots and levels take different streams of one seed.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    pub seed: u64,
    pub stream: u64,
    pub block: u64,
}

type State = [[u64; PACK]; 4];

/// The pseudo-random generator of one block. Its numbers do not depend on the width of the CPU's vectors.
pub struct Random {
    isa: Isa,
    /// Two sets, since each word of one has to wait for the last.
    states: [State; 2],
}

impl Random {
    /// Seeds each of the sixteen generators from the key and its own number.
    pub fn new(isa: Isa, key: Key) -> Self {
        let state = |first: usize| {
            let lanes: [[u64; 4]; PACK] =
                std::array::from_fn(|lane| scramble([key.seed, key.stream, key.block, (first + lane) as u64]));
            std::array::from_fn(|word| lanes.map(|lane| lane[word]))
        };
        Self { isa, states: [state(0), state(PACK)] }
    }

    /// Fills whole packs with uniform numbers that are never 0 or 1.
    pub fn fill_uniform(&mut self, out: &mut [f64]) {
        self.fill_uniform_cells(cells(out));
    }

    /// Fills whole packs with standard normal numbers.
    pub fn fill_normal(&mut self, out: &mut [f64]) {
        self.fill_normal_cells(cells(out));
    }

    /// Does what [`Random::fill_uniform`] does, on the row of a running tape.
    pub fn fill_uniform_cells(&mut self, out: &[Cell<Pack>]) {
        with_simd!(self.isa, simd => set_uniforms(simd, out, &mut self.states));
    }

    /// Does what [`Random::fill_normal`] does, on the row of a running tape.
    pub fn fill_normal_cells(&mut self, out: &[Cell<Pack>]) {
        with_simd!(self.isa, simd => set_normals(simd, out, &mut self.states));
    }

    /// Fills whole packs with the coordinates of uniform points on the unit circle.
    pub fn fill_circle(&mut self, x: &mut [f64], y: &mut [f64]) {
        let (y, x) = (cells(&mut y[..x.len()]), cells(x));
        with_simd!(self.isa, simd => {
            let mut words = Words::of(simd, &self.states[0]);
            for (x, y) in x.iter().zip(y).step_by(2) {
                let [u, v] = box_muller::circle(words.draw());
                keep(x, u);
                keep(y, v);
            }
            self.states[0] = words.state();
            for (x, y) in x.chunks(2).zip(y.chunks(2)) {
                let (u, v) = (kept(simd, &x[0]).widen(), kept(simd, &y[0]).widen());
                let (low, high) = (box_muller::normalised(u.0, v.0), box_muller::normalised(u.1, v.1));
                x[x.len() - 1].set(*high[0]);
                y[y.len() - 1].set(*high[1]);
                x[0].set(*low[0]);
                y[0].set(*low[1]);
            }
        });
    }
}

/// Narrower registers would spill, so there the sets run one after the other, to the same numbers.
const fn holds_both_sets<S: Simd>() -> bool {
    S::f64s::LEN == PACK
}

#[inline(always)]
fn set_uniforms<S: Simd>(simd: S, out: &[Cell<Pack>], states: &mut [State; 2]) {
    let together = if holds_both_sets::<S>() { out.len() / 2 * 2 } else { 0 };
    if together > 0 {
        let (mut even, mut odd) = (Words::of(simd, &states[0]), Words::of(simd, &states[1]));
        for [first, second] in out.as_chunks::<2>().0 {
            first.set(even.uniform());
            second.set(odd.uniform());
        }
        *states = [even.state(), odd.state()];
    }
    for (first, state) in (together..out.len()).zip(states) {
        let mut words = Words::of(simd, state);
        for pair in out[first..].chunks(2) {
            pair[0].set(words.uniform());
        }
        *state = words.state();
    }
}

/// A word of each set makes four packs. The CPU overlaps short loops better than one long one.
#[inline(always)]
fn set_normals<S: Simd>(simd: S, out: &[Cell<Pack>], states: &mut [State; 2]) {
    let ((groups, rest), mut for_angles) = (out.as_chunks::<4>(), Words::of(simd, &states[1]));
    if !holds_both_sets::<S>() {
        for group in groups {
            keep(&group[1], for_angles.draw().bitcast::<f32x16<S>>());
        }
    }
    let mut for_radii = Words::of(simd, &states[0]);
    for [first, second, third, fourth] in groups {
        let angles = if holds_both_sets::<S>() { for_angles.draw() } else { kept(simd, second).bitcast() };
        let bits = for_radii.draw();
        let [k, f] = box_muller::logarithms(bits, angles);
        keep(first, bits.bitcast::<f32x16<S>>());
        keep(second, angles.bitcast::<f32x16<S>>());
        keep(third, k);
        keep(fourth, f);
    }
    if !rest.is_empty() {
        let (bits, angles) = (for_radii.draw(), for_angles.draw());
        set_group(rest, bits, angles, box_muller::logarithms(bits, angles));
    }
    *states = [for_radii.state(), for_angles.state()];
    for group @ [bits, angles, k, f] in groups {
        set_group(group, kept(simd, bits).bitcast(), kept(simd, angles).bitcast(), [kept(simd, k), kept(simd, f)]);
    }
}

#[inline(always)]
fn set_group<S: Simd>(packs: &[Cell<Pack>], bits: u64x8<S>, angles: u64x8<S>, logarithms: [f32x16<S>; 2]) {
    let (radii, [x, y]) = (box_muller::radii(bits, logarithms), box_muller::half_circle(angles));
    let ((a, b), (c, d)) = ((x * radii).widen(), (y * radii).widen());
    for (pack, normals) in packs.iter().zip([a, b, c, d]) {
        pack.set(*normals);
    }
}

/// The generators, in registers.
struct Words<S: Simd>([u64x8<S>; 4]);

impl<S: Simd> Words<S> {
    #[inline(always)]
    fn of(simd: S, &[a, b, c, d]: &State) -> Self {
        Self([a.simd_into(simd), b.simd_into(simd), c.simd_into(simd), d.simd_into(simd)])
    }

    #[inline(always)]
    fn state(&self) -> State {
        let [a, b, c, d] = self.0;
        [*a, *b, *c, *d]
    }

    /// 52 bits make a number in [1, 2); the subtraction is exact and leaves (k + 1/2) / 2^52.
    #[inline(always)]
    fn uniform(&mut self) -> Pack {
        *(((self.draw() & FRACTION) | 1f64.to_bits()).bitcast::<f64x8<S>>() - (1.0 - f64::EPSILON / 2.0))
    }

    #[inline(always)]
    fn draw(&mut self) -> u64x8<S> {
        let [a, b, c, counter] = self.0;
        let bits = a + b + counter;
        self.0 = [b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + bits, counter + 1];
        bits
    }
}

fn cells(row: &mut [f64]) -> &[Cell<Pack>] {
    Cell::from_mut(row.as_chunks_mut().0).as_slice_of_cells()
}

#[inline(always)]
fn keep<S: Simd>(pack: &Cell<Pack>, singles: f32x16<S>) {
    pack.set(*singles.bitcast::<f64x8<S>>());
}

#[inline(always)]
fn kept<S: Simd>(simd: S, pack: &Cell<Pack>) -> f32x16<S> {
    f64x8::simd_from(simd, pack.get()).bitcast()
}

/// Hashes 256 bits by a bijection, so that no two keys share a state. Its rounds are SplitMix64's finaliser.
pub fn scramble(mut words: [u64; 4]) -> [u64; 4] {
    for round in 0..12 {
        let mut x = words[round % 4].wrapping_add(words[(round + 3) % 4]).wrapping_add(0x9e37_79b9_7f4a_7c15);
        x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        words[round % 4] = x ^ (x >> 31);
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Key = Key { seed: 7, stream: 1, block: 2 };

    fn draw(isa: Isa, key: Key, count: usize) -> Vec<f64> {
        let mut values = vec![0.0; count];
        Random::new(isa, key).fill_uniform(&mut values);
        values
    }

    /// The words are those of NumPy's `SFC64` from the same state.
    #[test]
    fn each_lane_is_sfc64() {
        for isa in Isa::available() {
            let mut random = Random { isa, states: [[1, 2, 3, 4].map(|word| [word; PACK]); 2] };
            let mut values = vec![0.0; 2000 * PACK];
            values.chunks_mut(50 * PACK).for_each(|part| random.fill_uniform(part));
            for (at, word) in [(0, 7), (30, 0x9a4292df597ed37e), (999, 0xf6de356c5c722459)] {
                let uniform = ((word & FRACTION) as f64 + 0.5) / 2f64.powi(52);
                assert_eq!(values[2 * at * PACK..][..2 * PACK], [uniform; 2 * PACK]);
            }
        }
    }

    #[test]
    fn rows_of_any_length_are_filled_with_numbers_of_their_own() {
        for (isa, packs) in Isa::available().into_iter().flat_map(|isa| (1..10).map(move |packs| (isa, packs))) {
            let (mut random, mut rows) = (Random::new(isa, KEY), [(); 6].map(|()| vec![0.0; packs * PACK]));
            let [a, b, c, d, x, y] = &mut rows;
            [a, b].into_iter().for_each(|row| random.fill_uniform(row));
            [c, d].into_iter().for_each(|row| random.fill_normal(row));
            random.fill_circle(x, y);
            assert!(x.iter().zip(y).all(|(x, y)| (x.hypot(*y) - 1.0).abs() < 1e-12));
            let all = rows.concat();
            assert!(all.iter().all(|value| (1e-9..7.6).contains(&value.abs())));
            let distinct: std::collections::BTreeSet<_> = all.iter().map(|value| value.to_bits()).collect();
            assert_eq!(distinct.len(), all.len());
        }
    }

    #[test]
    fn neighbouring_keys_are_uncorrelated() {
        let isa = Isa::available()[0];
        let blocks = 20_000;
        for (seed, stream, block) in [(1, 0, 0), (0, 1, 0), (0, 0, 1)] {
            let products = (0..blocks).flat_map(|at| {
                let here = draw(isa, Key { block: 2 * at, ..KEY }, PACK);
                let next = draw(isa, Key { seed: 7 + seed, stream: 1 + stream, block: 2 * at + block }, PACK);
                here.into_iter().zip(next).map(|(a, b)| 12.0 * (a - 0.5) * (b - 0.5))
            });
            let standard_errors = products.sum::<f64>() / (blocks as f64 * PACK as f64).sqrt();
            assert!(standard_errors.abs() < 4.5, "{standard_errors}");
        }
    }
}
