//! Normal numbers and points on the unit circle from random bits, by Box and Muller's transform.
//!
//! It works in single precision, which halves the time. The roundings average out: the second and fourth
//! moments are right to 2e-8, which 1e15 numbers could not tell. The tails reach 7.5 standard deviations, and no
//! number is exactly 0, where a user's function may have a pole.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, SQRT_2};

use fearless_simd::{f32x16, f64x8, i32x16, prelude::*, u64x8};

/// Least-squares fits in powers of the square, so that their errors have mean 0: sqrt(2) sin(pi a)/a and
/// sqrt(2) cos(pi a) for |a| <= 1/4, and -4 atanh(f)/f for |f| <= 0.1716.
const SINE: [f32; 4] = [4.442883, -7.308252, 3.6062, -0.83570653];
const COSINE: [f32; 4] = [SQRT_2, -6.978849, 5.7385178, -1.8500217];
const LOGARITHM: [f32; 4] = [-4.0, -1.3333359, -0.7995259, -0.5978082];
/// The mean of -2 log(u) over those u that round to 1.
const LEAST_SQUARE: f32 = f32::EPSILON / 4.0;
/// The high bits of a word give an angle, and so many low ones are left.
const SPARE_BITS: u32 = 10;

/// For sixteen uniform numbers u, returns the k and f with log(u) = k log(2) + 2 atanh(f). Each u takes a word of
/// `bits` but for its sign, and the spare bits of a word of `angles`.
#[inline(always)]
pub fn logarithms<S: Simd>(bits: u64x8<S>, angles: u64x8<S>) -> [f32x16<S>; 2] {
    const LEAST: i32 = FRAC_1_SQRT_2.to_bits() as i32;
    // Uniform between -2^31 and 2^31, and never 0.
    let whole: f32x16<S> = bits.bitcast::<i32x16<S>>().to_float();
    let odd: f32x16<S> = ((angles.bitcast::<i32x16<S>>() & ((1 << SPARE_BITS) - 1)) | 1).to_float();
    let uniform = odd.mul_add_precise(1.0 / (1 << SPARE_BITS) as f32, whole);
    // Its size is 2^(31 + k) m with m between sqrt(1/2) and sqrt(2).
    let above = uniform.abs().bitcast::<i32x16<S>>() - (LEAST + (31 << 23));
    let (k, m): (f32x16<S>, f32x16<S>) = ((above >> 23).to_float(), ((above & 0x7f_ffff) + LEAST).bitcast());
    [k, (m - 1.0) / (m + 1.0)]
}

/// Returns sqrt(-2 log(u)), with the signs of the words of `bits`.
#[inline(always)]
pub fn radii<S: Simd>(bits: u64x8<S>, [k, f]: [f32x16<S>; 2]) -> f32x16<S> {
    let square = f.mul_add_precise(cubic(f * f, LOGARITHM), k * (-2.0 * LN_2));
    (square.max(LEAST_SQUARE).sqrt().bitcast::<i32x16<S>>() | (bits.bitcast::<i32x16<S>>() & i32::MIN)).bitcast()
}

/// Returns the x and y of sixteen points on the right half of the unit circle. Doubling a small angle needs no
/// reduction.
#[inline(always)]
pub fn half_circle<S: Simd>(angles: u64x8<S>) -> [f32x16<S>; 2] {
    let odd: f32x16<S> = ((angles.bitcast::<i32x16<S>>() >> SPARE_BITS) | 1).to_float();
    let a = odd * (0.5 / (1u64 << (32 - SPARE_BITS)) as f32);
    let square = a * a;
    let (sine, cosine) = (a * cubic(square, SINE), cubic(square, COSINE));
    [(-sine).mul_add_precise(sine, 1.0), sine * cosine]
}

/// Returns the x and y of sixteen points on the whole circle.
#[inline(always)]
pub fn circle<S: Simd>(angles: u64x8<S>) -> [f32x16<S>; 2] {
    let [x, y] = half_circle(angles);
    [(x.bitcast::<i32x16<S>>() ^ (angles.bitcast::<i32x16<S>>() << 31)).bitcast(), y]
}

/// A step of Newton's method brings such a point within 1e-12 of the circle. A walk must not step through a wall.
#[inline(always)]
pub fn normalised<S: Simd>(x: f64x8<S>, y: f64x8<S>) -> [f64x8<S>; 2] {
    let factor = x.mul_add_precise(x, y * y).mul_add_precise(-0.5, 1.5);
    [x * factor, y * factor]
}

#[inline(always)]
fn cubic<S: Simd>(x: f32x16<S>, [a, b, c, d]: [f32; 4]) -> f32x16<S> {
    x.mul_add_precise(d, c).mul_add_precise(x, b).mul_add_precise(x, a)
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use fearless_simd::u32x16;

    use super::*;
    use crate::isa::{Isa, with_simd};

    #[inline(always)]
    fn words<S: Simd>(simd: S, word: impl Fn(u32) -> u32) -> u64x8<S> {
        u32x16::simd_from(simd, std::array::from_fn(|lane| word(lane as u32))).bitcast()
    }

    fn angle(word: u32) -> f64 {
        TAU * f64::from(word as i32 >> SPARE_BITS | 1) / 2f64.powi(23)
    }

    fn radius(isa: Isa, first: u32, second: u32) -> f64 {
        with_simd!(isa, simd => {
            let bits = words(simd, |_| first);
            radii(bits, logarithms(bits, words(simd, |_| second)))[9].into()
        })
    }

    #[test]
    fn pairs_are_box_and_mullers() {
        for (isa, at) in Isa::available().into_iter().flat_map(|isa| (0..5000u32).map(move |at| (isa, at))) {
            let (first, second) = (at.wrapping_mul(0x9e37_79b9) >> (at % 32), at.wrapping_mul(0x85eb_ca6b));
            let ([x, y], [u, v]) = with_simd!(isa, simd => {
                let angles = words(simd, |_| second);
                let [u, v] = circle(angles).map(|part| part.widen().1);
                (half_circle(angles).map(|part| f64::from(part[7])), normalised(u, v).map(|pack| pack[3]))
            });
            let (x, y) = (x * radius(isa, first, second), y * radius(isa, first, second));
            let uniform = (f64::from(first as i32) + f64::from((second % 1024) | 1) / 1024.0) / 2f64.powi(31);
            let radius = (-2.0 * uniform.abs().ln()).sqrt().copysign(uniform);
            let (sine, cosine) = angle(second).sin_cos();
            assert!((x - radius * cosine).hypot(y - radius * sine) < 1e-6 * (radius + 1.0 / radius).abs());
            assert!((u - if second % 2 == 1 { -cosine } else { cosine }).hypot(v - sine) < 1e-6);
            assert!((u.hypot(v) - 1.0).abs() < 1e-12);
        }
    }

    #[test]
    fn radii_reach_far_and_never_vanish() {
        for isa in Isa::available() {
            assert!(radius(isa, 0, 0) > 7.5 && radius(isa, u32::MAX, u32::MAX) < -7.5);
            assert!(radius(isa, i32::MAX as u32, 0) > 1e-4 && radius(isa, i32::MIN as u32, 0) < -1e-4);
        }
    }

    /// Over every angle, and by strata of the radius.
    #[test]
    fn the_moments_are_right() {
        let (isa, mut circular, mut radial) = (Isa::available()[0], [0.0; 4], [0.0; 2]);
        for first in (0..1u32 << 21).step_by(16) {
            let [x, y] = with_simd!(isa, simd => half_circle(words(simd, |lane| (first + lane) << 11)).map(|v| *v));
            for (x, y) in x.into_iter().zip(y).map(|(x, y)| (f64::from(x), f64::from(y))) {
                assert!(x != 0.0 && y != 0.0);
                let errors = [2.0 * x * x, 2.0 * y * y, x.powi(4) / 0.375, y.powi(4) / 0.375].map(|power| power - 1.0);
                circular.iter_mut().zip(errors).for_each(|(sum, error)| *sum += error / 2f64.powi(21));
            }
        }
        for cell in 0..1u32 << 20 {
            let word = cell << 11 | cell.wrapping_mul(0x9e37_79b9) >> 21;
            let exact = -2.0 * ((f64::from(word) + 513.0 / 1024.0) / 2f64.powi(31)).ln();
            let square = radius(isa, word, 512).powi(2);
            radial[0] += (square - exact) / 2.0 / 2f64.powi(20);
            radial[1] += (square * square - exact * exact) / 8.0 / 2f64.powi(20);
        }
        assert!(circular.iter().chain(&radial).all(|error| error.abs() < 1e-8), "{circular:?} {radial:?}");
    }
}
