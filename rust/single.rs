//! Normal numbers in single precision, at about half the cost. They are good to 1e-6 and reach 6.6 standard deviations,
//! which is far below the bias of any walk that is stopped at a wall.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2};

use fearless_simd::{f32x16, f64x8, i32x16, prelude::*, u32x16};

use crate::isa::{Isa, with_simd};
use crate::lanes::Pack;

/// As in `normal`, with fewer terms.
const SINE: [f32; 4] = [4.442883, -7.3082423, 3.605915, -0.83307797];
const COSINE: [f32; 4] = [std::f32::consts::SQRT_2, -6.978844, 5.738281, -1.8471357];
const LOGARITHM: [f32; 4] = [-4.0, -1.3333364, -0.7994967, -0.5984967];

/// Box and Muller's transform. The first two packs of each group come as random bits.
pub fn normals_from_bits(isa: Isa, groups: &mut [[Pack; 4]]) {
    with_simd!(isa, simd => {
        for group in groups.iter_mut() {
            let radius = squared_radius(simd, f64x8::simd_from(simd, group[0]).bitcast()).sqrt();
            group[0] = *radius.bitcast::<f64x8<_>>();
        }
        for group in groups {
            let (radius, bits) = (f64x8::simd_from(simd, group[0]), f64x8::simd_from(simd, group[1]));
            let [x, y] = on_circle(simd, radius.bitcast(), bits.bitcast());
            let ((a, b), (c, d)) = (x.widen(), y.widen());
            *group = [*a, *b, *c, *d];
        }
    });
}

#[inline(always)]
fn cubic<S: Simd>(simd: S, x: f32x16<S>, [a, b, c, d]: [f32; 4]) -> f32x16<S> {
    f32x16::splat(simd, d).mul_add_precise(x, c).mul_add_precise(x, b).mul_add_precise(x, a)
}

/// -2 log(u), for the middle u of one of 2^31 cells.
#[inline(always)]
fn squared_radius<S: Simd>(simd: S, bits: u32x16<S>) -> f32x16<S> {
    const LEAST: i32 = FRAC_1_SQRT_2.to_bits() as i32;
    let cell: f32x16<S> = (bits >> 1).bitcast::<i32x16<S>>().to_float();
    let above = (cell + 0.5).bitcast::<i32x16<S>>() - LEAST;
    let (exponent, mantissa): (f32x16<S>, f32x16<S>) =
        (((above >> 23) - 31).to_float(), ((above & 0x7f_ffff) + LEAST).bitcast());
    let f = (mantissa - 1.0) / (mantissa + 1.0);
    f.mul_add_precise(cubic(simd, f * f, LOGARITHM), exponent * (-2.0 * LN_2))
}

#[inline(always)]
fn on_circle<S: Simd>(simd: S, radius: f32x16<S>, bits: u32x16<S>) -> [f32x16<S>; 2] {
    // An odd number of 2^-24ths, within a quarter of 0. The lowest bit picks the half of the circle.
    let odd: f32x16<S> = ((bits.bitcast::<i32x16<S>>() >> 9) | 1).to_float();
    let a = odd * (1.0 / (1 << 24) as f32);
    let square = a * a;
    let (sine, cosine) = (a * cubic(simd, square, SINE), cubic(simd, square, COSINE));
    let signed: f32x16<S> = (radius.bitcast::<u32x16<S>>() ^ (bits << 31)).bitcast();
    [signed * (-sine).mul_add_precise(sine, 1.0), radius * sine * cosine]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pairs_are_box_and_mullers() {
        let pack = |word: u32| [f64::from_bits(u64::from(word) * ((1 << 32) + 1)); 8];
        for isa in Isa::available() {
            for at in 0..5000u32 {
                let (first, second) = (at.wrapping_mul(0x9e37_79b9) >> (at % 30), at.wrapping_mul(0x85eb_ca6b));
                let mut groups = [[pack(first), pack(second), [0.0; 8], [0.0; 8]]];
                normals_from_bits(isa, &mut groups);
                let radius = (-2.0 * ((f64::from(first >> 1) + 0.5) / 2f64.powi(31)).ln()).sqrt();
                let angle = std::f64::consts::TAU * f64::from(second as i32 >> 9 | 1) / 2f64.powi(24);
                let sign = if second & 1 == 1 { -1.0 } else { 1.0 };
                let [x, _, y, _] = groups[0].map(|pack| pack[7]);
                assert!(
                    (x - sign * radius * angle.cos()).hypot(y - radius * angle.sin()) < 1e-6 * (radius + 1.0 / radius)
                );
            }
            let mut groups = [[pack(u32::MAX); 4]];
            normals_from_bits(isa, &mut groups);
            assert_eq!(groups[0][0][0], 0.0);
        }
    }
}
