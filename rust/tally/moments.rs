//! The first four moments of one output, mergeable without loss (Pébay, "Formulas for robust, one-pass
//! parallel computation of covariances and arbitrary-order statistical moments").

use fearless_simd::{f64x8, prelude::*};
use serde::{Deserialize, Serialize};

use crate::lanes::PACK;

/// The mean, range and central moments of one output. Its owner keeps the count, since all outputs share it.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Moments {
    pub mean: f64,
    pub least: f64,
    pub greatest: f64,
    /// Sums of the 2nd, 3rd and 4th powers of (x - mean) / unit. In this unit, samples near 1e200 or
    /// 1e-200 neither overflow nor vanish.
    powers: [f64; 3],
}

impl Moments {
    /// Computes the moments of at least one value. Any value that is not finite makes the mean NaN.
    #[inline(always)]
    pub fn of<S: Simd>(simd: S, values: &[f64]) -> Self {
        let (packs, rest) = values.as_chunks::<PACK>();
        let (mut low, mut high) = (f64x8::splat(simd, values[0]), f64x8::splat(simd, values[0]));
        for &pack in packs {
            low = low.min(pack);
            high = high.max(pack);
        }
        let least = rest.iter().fold(low.reduce_min(), |a, &b| a.min(b));
        let greatest = rest.iter().fold(high.reduce_max(), |a, &b| a.max(b));

        // Powers are summed about the middle of the range, which is exact for equal values.
        let middle = least + (0.5 * greatest - 0.5 * least);
        let unit = Self { least, greatest, ..Self::default() }.unit();
        let mut last = [middle; PACK];
        last[..rest.len()].copy_from_slice(rest);
        let mut sums = [f64x8::splat(simd, 0.0); 4];
        for &pack in packs.iter().chain([&last]) {
            let offset = (f64x8::simd_from(simd, pack) - middle) * (1.0 / unit);
            let square = offset * offset;
            sums = [sums[0] + offset, sums[1] + square, sums[2] + square * offset, sums[3] + square * square];
        }
        let sums = [sums[0].reduce_sum(), sums[1].reduce_sum(), sums[2].reduce_sum(), sums[3].reduce_sum()];
        Self::about(middle, unit, [least, greatest], sums, values.len() as f64)
    }

    /// Computes the moments from the sums of the first four powers of (x - `centre`) / `unit`.
    #[inline(always)]
    pub fn about(centre: f64, unit: f64, [least, greatest]: [f64; 2], sums: [f64; 4], count: f64) -> Self {
        let mut moments = Self { least, greatest, ..Self::default() };
        let ratio = if greatest == least { 1.0 } else { unit / moments.unit() };
        let [s1, s2, s3, s4] = [0, 1, 2, 3].map(|at| sums[at] * ratio.powi(at as i32 + 1));
        let shift = s1 / count;
        moments.mean = centre + shift * moments.unit();
        moments.powers = [
            s2 - shift * s1,
            s3 - shift * (3.0 * s2 - 2.0 * shift * s1),
            s4 - shift * (4.0 * s3 - shift * (6.0 * s2 - 3.0 * shift * s1)),
        ];
        moments
    }

    /// Returns a power of two near the range of the values, so that changing units is exact.
    #[inline(always)]
    pub fn unit(&self) -> f64 {
        const EXPONENT: u64 = 0x7ff << 52;
        let half_range = 0.5 * self.greatest - 0.5 * self.least;
        f64::from_bits(half_range.to_bits() & EXPONENT).max(f64::MIN_POSITIVE)
    }

    /// Returns the joint moments of `count` values here and `other_count` values there.
    pub fn merged(&self, count: f64, other: &Self, other_count: f64) -> Self {
        let (least, greatest) = (self.least.min(other.least), self.greatest.max(other.greatest));
        let unit = Self { least, greatest, ..Self::default() }.unit();
        let rescaled = |part: &Self| {
            let ratio = part.unit() / unit;
            let square = ratio * ratio;
            [part.powers[0] * square, part.powers[1] * square * ratio, part.powers[2] * square * square]
        };
        let ([a2, a3, a4], [b2, b3, b4]) = (rescaled(self), rescaled(other));
        let (p, q) = (count / (count + other_count), other_count / (count + other_count));
        let gap = (other.mean - self.mean) / unit;
        let between = gap * gap * count * q;
        let powers = [
            a2 + b2 + between,
            a3 + b3 + gap * (between * (p - q) + 3.0 * (p * b2 - q * a2)),
            a4 + b4
                + gap * gap * (between * (p * p - p * q + q * q) + 6.0 * (p * p * b2 + q * q * a2))
                + 4.0 * gap * (p * b3 - q * a3),
        ];
        Self { mean: self.mean + q * (other.mean - self.mean), least, greatest, powers }
    }

    /// Returns the root of the sum of squared deviations, in multiples of [`Moments::unit`].
    pub fn spread(&self) -> f64 {
        self.powers[0].max(0.0).sqrt()
    }

    /// Returns the standard deviation (with Bessel's correction), skewness and kurtosis. All are 0 for equal values.
    pub fn shape(&self, count: f64) -> [f64; 3] {
        let [squares, cubes, fourths] = self.powers;
        if squares <= 0.0 {
            return [0.0; 3];
        }
        [
            self.unit() * (squares / (count - 1.0)).sqrt(),
            count.sqrt() * cubes / (squares * squares.sqrt()),
            count * fourths / (squares * squares),
        ]
    }
}
