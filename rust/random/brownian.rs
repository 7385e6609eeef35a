//! Path constructions for quasi-Monte Carlo: the Brownian bridge, and principal components (PCA).
//!
//! Each is an orthogonal map from independent normal numbers to the standardised increments of a Brownian path. It
//! leaves the path's law alone, and puts most of its variance in the first coordinates, where Sobol points are best.

use std::f64::consts::PI;

use fearless_simd::{f64x8, prelude::*};
use serde::Deserialize;

use crate::isa::{Isa, with_simd};
use crate::lanes::{PACK, Pack, Rows};

/// How a path is built from its coordinates: step by step, by the Brownian bridge, or by principal components.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum Construction {
    Increments,
    Bridge,
    Pca,
}

type Complex = [f64; 2];
/// Increments computed at a time by the matrix: enough sums to hide the latency of a multiply-add.
const BAND: usize = 8;
const MOST_MATRIX_STEPS: usize = 128;

/// A construction, prepared for one number of steps.
pub enum Transform {
    Bridge(Vec<([usize; 2], [f64; 2])>),
    /// The principal components' increments, by step and component. For few steps this beats the FFT.
    Matrix(Vec<Vec<[f64; BAND]>>),
    /// A chirp at each end, and between them a convolution by FFT with the given spectrum and twiddles.
    Pca {
        chirp: Vec<Complex>,
        spectrum: Vec<Complex>,
        twiddles: Vec<Complex>,
    },
}

/// Lists the splits of a Brownian bridge, breadth first. Coordinate k + 1 splits the sum of the increments that start
/// at one step, before another. With each split go the left part's share of the sum, and its standard deviation given
/// the sum.
pub fn splits(steps: usize) -> Vec<([usize; 2], [f64; 2])> {
    let (mut spans, mut splits) = (std::collections::VecDeque::from([(0, steps)]), Vec::new());
    while let Some((first, end)) = spans.pop_front() {
        if end - first > 1 {
            let middle = (first + end) / 2;
            let share = (middle - first) as f64 / (end - first) as f64;
            splits.push(([first, middle], [share, (share * (end - middle) as f64).sqrt()]));
            spans.extend([(first, middle), (middle, end)]);
        }
    }
    splits
}

/// Tabulates one period of a scaled cosine. Entry (2j + 1)(2k + 1) is increment j of principal component k.
pub fn cosines(steps: usize) -> Vec<f64> {
    let odd = 2 * steps + 1;
    (0..4 * odd).map(|at| 2.0 / (odd as f64).sqrt() * libm::cos(PI * at as f64 / (2 * odd) as f64)).collect()
}

impl Transform {
    /// Prepares a construction. Returns `None` if the coordinates are the increments already.
    pub fn new(construction: Construction, steps: usize) -> Option<Self> {
        match construction {
            Construction::Bridge if steps > 0 => Some(Self::Bridge(splits(steps))),
            Construction::Pca if steps > MOST_MATRIX_STEPS => Some(Self::pca(steps)),
            Construction::Pca if steps > 0 => Some(Self::matrix(steps)),
            _ => None,
        }
    }

    /// The principal components of n steps are sin(j a_k), with a_k = (2k + 1) pi/(2n + 1). Their differences
    /// make increment j the sum over k of 2/sqrt(2n + 1) cos((j + 1/2) a_k) Z_k. Bluestein's identity
    /// 2pq = p^2 + q^2 - (p - q)^2 turns this transform of odd length into a convolution of any length.
    fn pca(steps: usize) -> Self {
        let period = 8 * (2 * steps + 1);
        let phase = |square: usize, sign: f64| {
            let (sine, cosine) = libm::sincos(2.0 * PI * (square % period) as f64 / period as f64);
            [cosine, sign * sine]
        };
        let size = (2 * steps - 1).next_power_of_two();
        let twiddles: Vec<Complex> =
            (0..size / 2).map(|k| libm::sincos(-2.0 * PI * k as f64 / size as f64)).map(|(s, c)| [c, s]).collect();
        let scale = 2.0 / ((2 * steps + 1) as f64).sqrt() / size as f64;
        let kernel = |at: usize| phase((2 * at.min(size - at)).pow(2), -1.0).map(|part| [part * scale; PACK]);
        let mut spectrum: Vec<[Pack; 2]> = (0..size).map(kernel).collect();
        forward(fearless_simd::Fallback::new(), &mut spectrum, &twiddles);
        Self::Pca {
            chirp: (0..steps).map(|k| phase((2 * k + 1).pow(2), 1.0)).collect(),
            spectrum: spectrum.iter().map(|value| [value[0][0], value[1][0]]).collect(),
            twiddles,
        }
    }

    fn matrix(steps: usize) -> Self {
        let cosines = cosines(steps);
        let entries = |first: usize, k: usize| {
            std::array::from_fn(|j| cosines[(2 * (first + j) + 1) * (2 * k + 1) % cosines.len()])
        };
        Self::Matrix((0..steps).step_by(BAND).map(|first| (0..steps).map(|k| entries(first, k)).collect()).collect())
    }

    /// Replaces the coordinates in rows `first`, `first + stride`, ... by the increments.
    pub fn apply(&self, isa: Isa, rows: &mut Rows, first: usize, stride: usize, count: usize) {
        let (origin, pitch) = (rows.first_pack(first), rows.first_pack(stride));
        let mut aligned = Rows::new(1, 2 * PACK * self.buffer_length());
        let buffer = &mut aligned.packs().as_chunks_mut().0[..self.buffer_length()];
        for pack in 0..count.div_ceil(PACK) {
            let column = &mut rows.packs()[origin + pack..];
            with_simd!(isa, simd => self.column(simd, column, pitch, buffer));
        }
    }

    fn buffer_length(&self) -> usize {
        match self {
            Self::Bridge(splits) => splits.len() + 1,
            Self::Matrix(bands) => bands[0].len(),
            Self::Pca { spectrum, .. } => spectrum.len(),
        }
    }

    #[inline(always)]
    fn column<S: Simd>(&self, simd: S, column: &mut [Pack], pitch: usize, buffer: &mut [[Pack; 2]]) {
        match self {
            Self::Bridge(splits) => {
                buffer[0][0] = *(f64x8::simd_from(simd, column[0]) * (buffer.len() as f64).sqrt());
                for (k, &([first, middle], [share, deviation])) in splits.iter().enumerate() {
                    let sum = f64x8::simd_from(simd, buffer[first][0]);
                    let noise = f64x8::simd_from(simd, column[(k + 1) * pitch]) * deviation;
                    let left = sum * share + noise;
                    (buffer[first][0], buffer[middle][0]) = (*left, *(sum - left));
                }
                for (j, value) in buffer.iter().enumerate() {
                    column[j * pitch] = value[0];
                }
            }
            Self::Matrix(bands) => {
                for (k, value) in buffer.iter_mut().enumerate() {
                    value[0] = column[k * pitch];
                }
                for (first, band) in (0..).step_by(BAND).zip(bands) {
                    for lane in (0..PACK).step_by(S::f64s::LEN) {
                        let mut sums = [S::f64s::splat(simd, 0.0); BAND];
                        for (value, entries) in buffer.iter().zip(band) {
                            let z = S::f64s::from_slice(simd, &value[0][lane..][..S::f64s::LEN]);
                            for j in 0..BAND {
                                sums[j] = z.mul_add(entries[j], sums[j]);
                            }
                        }
                        for (j, sum) in (first..buffer.len()).zip(sums) {
                            sum.store_slice(&mut column[j * pitch][lane..][..S::f64s::LEN]);
                        }
                    }
                }
            }
            Self::Pca { chirp, spectrum, twiddles } => {
                buffer[chirp.len()..].fill([[0.0; PACK]; 2]);
                for (k, &[cosine, sine]) in chirp.iter().enumerate() {
                    let z = f64x8::simd_from(simd, column[k * pitch]);
                    buffer[k] = [*(z * cosine), *(z * sine)];
                }
                forward(simd, buffer, twiddles);
                for (value, &factor) in buffer.iter_mut().zip(spectrum) {
                    *value = store(times(load(simd, value), factor));
                }
                inverse(simd, buffer, twiddles);
                for (j, &factor) in chirp.iter().enumerate() {
                    column[j * pitch] = *times(load(simd, &buffer[j]), factor)[0];
                }
            }
        }
    }
}

#[inline(always)]
fn load<S: Simd>(simd: S, value: &[Pack; 2]) -> [f64x8<S>; 2] {
    [value[0].simd_into(simd), value[1].simd_into(simd)]
}

#[inline(always)]
fn store<S: Simd>(value: [f64x8<S>; 2]) -> [Pack; 2] {
    [*value[0], *value[1]]
}

#[inline(always)]
fn times<S: Simd>([x, y]: [f64x8<S>; 2], [c, s]: Complex) -> [f64x8<S>; 2] {
    [x.mul_sub(c, y * s), x.mul_add(s, y * c)]
}

/// A radix-2 FFT of each lane. It leaves the spectrum in bit-reversed order, which is what `inverse` takes.
#[inline(always)]
fn forward<S: Simd>(simd: S, values: &mut [[Pack; 2]], twiddles: &[Complex]) {
    for level in (0..values.len().ilog2()).rev() {
        let step = twiddles.len() >> level;
        for group in values.chunks_exact_mut(2 << level) {
            let (low, high) = group.split_at_mut(1 << level);
            for (k, (low, high)) in low.iter_mut().zip(high).enumerate() {
                let (a, b) = (load(simd, low), load(simd, high));
                *low = store([a[0] + b[0], a[1] + b[1]]);
                *high = store(times([a[0] - b[0], a[1] - b[1]], twiddles[k * step]));
            }
        }
    }
}

/// The inverse FFT of each lane, without the factor 1/n.
#[inline(always)]
fn inverse<S: Simd>(simd: S, values: &mut [[Pack; 2]], twiddles: &[Complex]) {
    for level in 0..values.len().ilog2() {
        let step = twiddles.len() >> level;
        for group in values.chunks_exact_mut(2 << level) {
            let (low, high) = group.split_at_mut(1 << level);
            for (k, (low, high)) in low.iter_mut().zip(high).enumerate() {
                let [c, s] = twiddles[k * step];
                let (a, b) = (load(simd, low), times(load(simd, high), [c, -s]));
                *low = store([a[0] + b[0], a[1] + b[1]]);
                *high = store([a[0] - b[0], a[1] - b[1]]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lane k is the path that coordinate k alone makes, as running sums of increments.
    fn paths(isa: Isa, construction: Construction, steps: usize) -> Vec<Vec<f64>> {
        let mut rows = Rows::new(2 * steps, steps);
        (0..steps).for_each(|k| rows.row_mut(2 * k + 1)[k] = 1.0);
        Transform::new(construction, steps).unwrap().apply(isa, &mut rows, 1, 2, steps);
        let path = |k: usize| (1..=steps).map(|end| (0..end).map(|j| rows.row(2 * j + 1)[k]).sum()).collect();
        (0..steps).map(path).collect()
    }

    #[test]
    fn both_constructions_have_the_covariance_of_brownian_motion() {
        for isa in Isa::available() {
            for construction in [Construction::Bridge, Construction::Pca] {
                for steps in [1, 2, 3, 13, 64, 129, 150] {
                    let paths = paths(isa, construction, steps);
                    for (i, j) in (0..steps).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                        let covariance: f64 = paths.iter().map(|path| path[i] * path[j]).sum();
                        assert!((covariance - (j + 1) as f64).abs() < 1e-10, "{construction:?} {steps} {i} {j}");
                    }
                }
            }
        }
    }

    #[test]
    fn components_have_the_eigenvalues_and_the_bridge_starts_with_the_end() {
        let isa = Isa::available()[0];
        for (k, path) in paths(isa, Construction::Pca, 150).iter().enumerate() {
            let eigenvalue = 0.25 / ((2 * k + 1) as f64 * PI / 602.0).sin().powi(2);
            assert!((path.iter().map(|x| x * x).sum::<f64>() / eigenvalue - 1.0).abs() < 1e-11);
        }
        assert!(paths(isa, Construction::Bridge, 50)[1..].iter().all(|path| path[49].abs() < 1e-13));
    }
}
