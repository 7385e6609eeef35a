//! Eight xoshiro256++ generators side by side (Blackman and Vigna, "Scrambled linear pseudorandom
//! number generators"), keyed anew for each block.

use std::cell::Cell;

use fearless_simd::{f64x8, prelude::*, u64x8};

use crate::isa::{Isa, with_simd};
use crate::lanes::{PACK, Pack};
use crate::{normal, single};

/// Names a block of samples. Pilots and levels take different streams of one seed.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    pub seed: u64,
    pub stream: u64,
    pub block: u64,
}

pub struct Random {
    isa: Isa,
    state: [[u64; PACK]; 4],
}

impl Random {
    pub fn new(isa: Isa, key: Key) -> Self {
        let lanes: [[u64; 4]; PACK] =
            std::array::from_fn(|lane| scramble([key.seed, key.stream, key.block, lane as u64]));
        Self { isa, state: std::array::from_fn(|word| lanes.map(|lane| lane[word])) }
    }

    /// Fills whole packs with uniform numbers that are never 0 or 1.
    pub fn fill_uniform(&mut self, out: &mut [f64]) {
        self.fill_uniform_cells(Cell::from_mut(out.as_chunks_mut().0).as_slice_of_cells());
    }

    /// Fills whole packs with standard normal numbers. They come in independent pairs, one in each half.
    pub fn fill_normal(&mut self, out: &mut [f64]) {
        let packs = out.as_chunks_mut::<PACK>().0;
        let (first, second) = packs.split_at_mut(packs.len().div_ceil(2));
        let cells = Cell::from_mut(&mut *first).as_slice_of_cells();
        with_simd!(self.isa, simd => fill::<_, false>(simd, &mut self.state, cells));
        let (first, odd) = first.split_at_mut(second.len());
        normal::from_bits(self.isa, first, second);
        if !odd.is_empty() {
            normal::from_bits(self.isa, odd, &mut [[0.0; PACK]]);
        }
    }

    /// As [`Random::fill_normal`], but mostly in single precision.
    pub fn fill_single_normal(&mut self, out: &mut [f64]) {
        let (groups, rest) = out.as_chunks_mut::<PACK>().0.as_chunks_mut::<4>();
        let cells = Cell::from_mut(groups.as_flattened_mut()).as_slice_of_cells();
        with_simd!(self.isa, simd => fill::<_, false>(simd, &mut self.state, cells.chunks_exact(4).flat_map(|group| &group[..2])));
        single::normals_from_bits(self.isa, groups);
        if !rest.is_empty() {
            self.fill_normal(rest.as_flattened_mut());
        }
    }

    /// Fills whole packs with the coordinates of uniform points on the unit circle.
    pub fn fill_circle(&mut self, x: &mut [f64], y: &mut [f64]) {
        let x = x.as_chunks_mut::<PACK>().0;
        let cells = Cell::from_mut(&mut *x).as_slice_of_cells();
        with_simd!(self.isa, simd => fill::<_, false>(simd, &mut self.state, cells));
        normal::circle_from_bits(self.isa, x, y.as_chunks_mut().0);
    }

    pub fn fill_uniform_cells(&mut self, out: &[Cell<Pack>]) {
        with_simd!(self.isa, simd => fill::<_, true>(simd, &mut self.state, out));
    }
}

/// A bijection of 256 bits, so that no two keys share a state. Its rounds are SplitMix64's finaliser.
pub fn scramble(mut words: [u64; 4]) -> [u64; 4] {
    for round in 0..12 {
        let mut x = words[round % 4].wrapping_add(words[(round + 3) % 4]).wrapping_add(0x9e37_79b9_7f4a_7c15);
        x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        words[round % 4] = x ^ (x >> 31);
    }
    words
}

/// With uniform numbers, or else with the generators' own bits.
#[inline(always)]
fn fill<'a, S: Simd, const UNIFORM: bool>(
    simd: S,
    state: &mut [[u64; PACK]; 4],
    out: impl IntoIterator<Item = &'a Cell<Pack>>,
) {
    let mut s = [
        u64x8::simd_from(simd, state[0]),
        u64x8::simd_from(simd, state[1]),
        u64x8::simd_from(simd, state[2]),
        u64x8::simd_from(simd, state[3]),
    ];
    for pack in out {
        let bits = rotate_left(s[0] + s[3], 23) + s[0];
        let shifted = s[1] << 17;
        s[2] ^= s[0];
        s[3] ^= s[1];
        s[1] ^= s[2];
        s[0] ^= s[3];
        s[2] ^= shifted;
        s[3] = rotate_left(s[3], 45);
        // 52 bits make a number in [1, 2); the subtraction is exact and leaves (k + 1/2) / 2^52.
        let one_to_two: f64x8<S> = ((bits >> 12) | 1f64.to_bits()).bitcast();
        pack.set(*if UNIFORM { one_to_two - (1.0 - f64::EPSILON / 2.0) } else { bits.bitcast() });
    }
    *state = [*s[0], *s[1], *s[2], *s[3]];
}

#[inline(always)]
fn rotate_left<S: Simd>(x: u64x8<S>, bits: u32) -> u64x8<S> {
    (x << bits) | (x >> (64 - bits))
}

#[cfg(test)]
mod tests {
    use rand_xoshiro::Xoshiro256PlusPlus;
    use rand_xoshiro::rand_core::{Rng, SeedableRng};

    use super::*;

    const KEY: Key = Key { seed: 7, stream: 1, block: 2 };

    fn draw(isa: Isa, key: Key, count: usize) -> Vec<f64> {
        let mut values = vec![0.0; count];
        Random::new(isa, key).fill_uniform(&mut values);
        values
    }

    #[test]
    fn each_lane_is_the_reference_xoshiro() {
        for isa in Isa::available() {
            let mut random = Random::new(isa, KEY);
            let mut values = vec![0.0; 100 * PACK];
            values.chunks_mut(25 * PACK).for_each(|part| random.fill_uniform(part));
            for lane in 0..PACK {
                let bytes = scramble([7, 1, 2, lane as u64]).map(u64::to_le_bytes).concat();
                let mut reference = Xoshiro256PlusPlus::from_seed(bytes.try_into().unwrap());
                for &value in values.iter().skip(lane).step_by(PACK) {
                    assert_eq!(value, ((reference.next_u64() >> 12) as f64 + 0.5) / 2f64.powi(52));
                }
            }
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
