//! Randomised quasi-Monte Carlo. A sample's first coordinates are scrambled Sobol points, and the rest are
//! pseudo-random.
//!
//! Sample i is point i / 32 of scramble i % 32. So 32 neighbouring lanes share one Sobol number, each lane has a
//! scramble of its own, and any power of two of samples is 32 independent nets.

use std::sync::LazyLock;

use fearless_simd::{f64x8, prelude::*, u32x8, u64x8};
use sobol::Sobol;
use sobol::params::JoeKuoD6;

use crate::isa::{Isa, with_simd};
use crate::lanes::{PACK, padded};
use crate::random::{Key, Random, normal, scramble};
use crate::tally::REPLICATES;

/// The table of direction numbers has this many dimensions.
pub const MOST_SOBOL_DIMENSIONS: usize = 1000;
const PACKS: usize = REPLICATES / PACK;

/// From Joe and Kuo, "Constructing Sobol sequences with better two-dimensional projections".
static DIRECTIONS: LazyLock<Vec<Vec<u32>>> =
    LazyLock::new(|| Sobol::<u32>::init_direction_vals(MOST_SOBOL_DIMENSIONS, 32, &JoeKuoD6::standard()));

/// Returns a coordinate of an unscrambled point, as a fraction of 2^32. Points are in Gray-code order.
pub fn sobol(dimension: usize, index: u32) -> u32 {
    let gray = index ^ (index >> 1);
    (0..32 - gray.leading_zeros())
        .filter(|bit| gray >> bit & 1 == 1)
        .fold(0, |x, bit| x ^ DIRECTIONS[dimension][bit as usize])
}

/// For each scramble of one dimension, an offset and an odd factor.
type Scrambles = [[[u32; PACK]; 2]; PACKS];

/// Gives the coordinates of a batch of samples, a dimension at a time.
pub struct Points {
    isa: Isa,
    scrambles: Vec<Scrambles>,
    count: usize,
    first_point: u32,
    thing: u64,
    /// The 20 bits below a Sobol number's 32. One set serves all dimensions of a sample.
    jitter: Vec<f64>,
}

impl Points {
    /// Draws the scrambles of the key's seed and stream. With no Sobol dimensions, this is plain Monte Carlo.
    pub fn new(isa: Isa, key: Key, sobol_dimensions: usize, lanes: usize) -> Self {
        // All blocks of a stream share its scrambles, which come from a block number that no sample has.
        let mut random = Random::new(isa, Key { block: u64::MAX, ..key });
        let mut words = || {
            let mut uniforms = [0.0; PACK];
            random.fill_uniform(&mut uniforms);
            uniforms.map(|u| (u * 2f64.powi(32)) as u32)
        };
        let scrambles =
            (0..sobol_dimensions).map(|_| [(); PACKS].map(|()| [words(), words().map(|x| x | 1)])).collect();
        Self { isa, scrambles, count: 0, first_point: 0, thing: 0, jitter: vec![0.0; padded(lanes)] }
    }

    /// Starts a batch at sample `first`, a multiple of 32.
    pub fn begin(&mut self, first: u64, count: usize, random: &mut Random) {
        let point = u32::try_from(first / REPLICATES as u64);
        self.count = padded(count);
        if !self.scrambles.is_empty() {
            self.first_point = point.expect("the driver stops before a Sobol sequence runs out");
            random.fill_uniform(&mut self.jitter[..self.count]);
        }
    }

    /// Takes other scrambles, for another of several things that each sample draws.
    pub fn switch_to(&mut self, thing: usize) {
        self.thing = thing as u64;
    }

    /// Fills `row` with the batch's coordinates in one dimension, which are uniform on (0, 1).
    pub fn uniform(&mut self, dimension: usize, row: &mut [f64], random: &mut Random) {
        let row = &mut row[..self.count];
        match self.scrambles.get(dimension) {
            Some(scrambles) => {
                let [salt, odd] = if self.thing == 0 { [0, 1] } else { salts(self.thing, dimension) };
                let salted = scrambles.map(|[offset, factor]| {
                    [offset.map(|x| x.wrapping_add(salt)), factor.map(|x| x.wrapping_mul(odd))]
                });
                with_simd!(self.isa, simd => scrambled(simd, dimension, self.first_point, &salted, &self.jitter, row));
            }
            None => random.fill_uniform(row),
        }
    }

    /// Fills `row` with the batch's coordinates in one dimension, as standard normal numbers.
    pub fn normal(&mut self, dimension: usize, row: &mut [f64], random: &mut Random) {
        let row = &mut row[..self.count];
        if dimension < self.scrambles.len() {
            self.uniform(dimension, row, random);
            with_simd!(self.isa, simd => for pack in row.as_chunks_mut::<PACK>().0 {
                *pack = *normal::quantiles(simd, (*pack).simd_into(simd));
            });
        } else {
            random.fill_normal(row);
        }
    }
}

fn salts(thing: u64, dimension: usize) -> [u32; 2] {
    let [word, ..] = scramble([thing, dimension as u64, 0, 0]);
    [word as u32, (word >> 32) as u32 | 1]
}

#[inline(always)]
fn scrambled<S: Simd>(simd: S, dimension: usize, first: u32, scrambles: &Scrambles, jitter: &[f64], row: &mut [f64]) {
    let directions = &DIRECTIONS[dimension];
    let mut plain = sobol(dimension, first);
    for (point, (row, jitter)) in row.chunks_mut(REPLICATES).zip(jitter.chunks(REPLICATES)).enumerate() {
        let reversed = u32x8::splat(simd, plain.reverse_bits());
        let packs = row.as_chunks_mut::<PACK>().0.iter_mut().zip(jitter.as_chunks::<PACK>().0);
        for ((pack, &jitter), &[offset, factor]) in packs.zip(scrambles) {
            let digits = owen(reversed, offset.simd_into(simd), factor.simd_into(simd)).reverse_bits();
            let (low, high) = digits.widen();
            let below = (f64x8::simd_from(simd, jitter) + 1.0).to_bits() & ((1 << 20) - 1);
            let bits: u64x8<S> = (low.combine(high) << 20) | below | 1f64.to_bits();
            *pack = *(f64x8::from_bits(bits) - (1.0 - f64::EPSILON / 2.0));
        }
        plain ^= directions[(first.wrapping_add(point as u32).trailing_ones() as usize).min(31)];
    }
}

/// Applies Owen's nested scrambling as a hash (Burley, "Practical hash-based Owen scrambling", with Vegdahl's
/// constants). On reversed bits, sums and products let each digit depend on the digits before it only. Every step is a
/// bijection and the offset is uniform, so each point is exactly uniform.
#[inline(always)]
pub fn owen<S: Simd>(mut x: u32x8<S>, offset: u32x8<S>, factor: u32x8<S>) -> u32x8<S> {
    x ^= x * 0x3d20_adea;
    x = (x + offset) * factor;
    x ^= x * 0x0552_6c56;
    x ^ (x * 0x53a2_2864)
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Key = Key { seed: 5, stream: 2, block: 0 };

    fn rows(isa: Isa, sobol_dimensions: usize, batches: u64, normal: bool) -> [Vec<f64>; 2] {
        let (mut points, mut random) = (Points::new(isa, KEY, sobol_dimensions, 512), Random::new(isa, KEY));
        let mut rows = [vec![], vec![]];
        for batch in 0..batches {
            points.begin(512 * batch, 512, &mut random);
            for (dimension, all) in rows.iter_mut().enumerate() {
                let mut row = [0.0; 512];
                (if normal { Points::normal } else { Points::uniform })(&mut points, dimension, &mut row, &mut random);
                all.extend(row);
            }
        }
        rows
    }

    #[test]
    fn each_scramble_is_a_net_of_its_own() {
        for isa in Isa::available() {
            let [x, y] = rows(isa, 2, 16, false);
            for (scramble, bits) in (0..REPLICATES).flat_map(|scramble| (0..=8).map(move |bits| (scramble, bits))) {
                let cell = |at: usize| ((x[at] * f64::from(1 << bits)) as u32, (y[at] * f64::from(256 >> bits)) as u32);
                let cells: std::collections::BTreeSet<_> = (scramble..x.len()).step_by(REPLICATES).map(cell).collect();
                assert_eq!(cells.len(), 256);
            }
            assert!(x[..REPLICATES].windows(2).all(|pair| pair[0] != pair[1]));
        }
    }

    #[test]
    fn normal_numbers_have_the_right_moments_and_tails() {
        for (isa, sobol_dimensions) in Isa::available().into_iter().flat_map(|isa| [(isa, 0), (isa, 2)]) {
            let [x, y] = rows(isa, sobol_dimensions, 2048, true);
            type Statistic = (fn(f64, f64) -> f64, f64, f64);
            let statistics: [Statistic; 7] = [
                (|x, _| x, 0.0, 1.0),
                (|_, y| y, 0.0, 1.0),
                (|x, y| x * y, 0.0, 1.0),
                (|x, _| x * x, 1.0, 2.0),
                (|_, y| y.powi(4), 3.0, 96.0),
                (|x, y| (x * y).powi(2), 1.0, 8.0),
                (|x, _| f64::from(x < -3.0), 1.349898e-3, 1.35e-3),
            ];
            for (statistic, mean, variance) in statistics {
                let actual = x.iter().zip(&y).map(|(&x, &y)| statistic(x, y)).sum::<f64>() / x.len() as f64;
                assert!((actual - mean).abs() < 4.5 * (variance / x.len() as f64).sqrt(), "{actual}, not {mean}");
            }
        }
    }
}
