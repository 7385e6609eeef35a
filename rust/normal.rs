//! Standard normal numbers from uniform ones.

use std::f64::consts::LN_2;

use fearless_simd::{f64x8, prelude::*, u64x8};

use crate::elementary::{except, log_of_normal, log_parts, polynomial};
use crate::isa::{Isa, with_simd};
use crate::lanes::Pack;

/// Chebyshev fits in powers of the square: sqrt(2) sin(pi a)/a and sqrt(2) cos(pi a) for |a| <= 1/4, and
/// -4 atanh(f)/f for |f| <= 0.1716.
const SINE: [f64; 5] =
    [4.442882938139142, -7.308249484615008, 3.606474601956053, -0.8473997093557488, 0.11455360007295234];
const COSINE: [f64; 5] =
    [1.414213562305905, -6.978864145881751, 5.739878850647107, -1.8880379647564038, 0.32714830510487697];
const LOGARITHM: [f64; 5] =
    [-4.000000000016719, -1.3333333049497504, -0.8000076934475038, -0.5707010207563262, -0.4723271819829197];
const ANGLE_BITS: u32 = 22;

/// Numerators and denominators from Wichura, "Algorithm AS 241: the percentage points of the normal distribution".
#[rustfmt::skip]
const CENTRE: [[f64; 8]; 2] = [
    [3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946, 45921.95393154987,
     67265.7709270087, 33430.57558358813, 2509.0809287301227],
    [1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751, 21213.794301586597, 39307.89580009271,
     28729.085735721943, 5226.495278852854],
];
#[rustfmt::skip]
const TAIL: [[f64; 8]; 2] = [
    [1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045, 1.2704582524523684,
     0.2417807251774506, 0.022723844989269184, 0.0007745450142783414],
    [1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851, 0.14810397642748008, 0.015198666563616457,
     0.0005475938084995345, 1.0507500716444169e-09],
];
#[rustfmt::skip]
const FAR_TAIL: [[f64; 8]; 2] = [
    [6.657904643501103, 5.463784911164114, 1.7848265399172913, 0.29656057182850487, 0.026532189526576124,
     0.0012426609473880784, 2.7115555687434876e-05, 2.0103343992922881e-07],
    [1.0, 0.599832206555888, 0.1369298809227358, 0.014875361290850615, 0.0007868691311456133,
     1.8463183175100548e-05, 1.421511758316446e-07, 2.0442631033899397e-15],
];

/// Box and Muller's transform. `first` comes as 64 random bits a lane: 42 for the radius and 22 for the angle.
///
/// Pairs are good to 1e-10 and reach 7.7 standard deviations. Random sampling would need 1e20 of them to tell.
/// Two short loops overlap better in the CPU than one long one.
pub fn from_bits(isa: Isa, first: &mut [Pack], second: &mut [Pack]) {
    with_simd!(isa, simd => {
        for (bits, square) in first.iter().zip(second.iter_mut()) {
            *square = *squared_radius(simd, f64x8::simd_from(simd, *bits).to_bits());
        }
        for (x, y) in first.iter_mut().zip(second) {
            let pair = on_circle(simd, f64x8::simd_from(simd, *y).sqrt(), f64x8::simd_from(simd, *x).to_bits());
            (*x, *y) = (*pair[0], *pair[1]);
        }
    });
}

/// Points on the unit circle, good to 1e-10. `x` comes as random bits.
pub fn circle_from_bits(isa: Isa, x: &mut [Pack], y: &mut [Pack]) {
    with_simd!(isa, simd => for (x, y) in x.iter_mut().zip(y) {
        let pair = on_circle(simd, f64x8::splat(simd, 1.0), f64x8::simd_from(simd, *x).to_bits());
        (*x, *y) = (*pair[0], *pair[1]);
    });
}

/// -2 log(u), for the middle u of one of 2^42 cells.
#[inline(always)]
fn squared_radius<S: Simd>(simd: S, bits: u64x8<S>) -> f64x8<S> {
    const CELLS: f64 = (1u64 << (64 - ANGLE_BITS)) as f64;
    const WHOLE: f64 = (1u64 << 52) as f64;
    let (exponent, f) = log_parts(f64x8::from_bits((bits >> ANGLE_BITS) | WHOLE.to_bits()) - (WHOLE - 0.5), CELLS);
    f.mul_add_precise(polynomial(simd, f * f, LOGARITHM), exponent * (-2.0 * LN_2))
}

/// Doubling a small angle needs no range reduction, and one more bit picks the half of the circle.
#[inline(always)]
fn on_circle<S: Simd>(simd: S, radius: f64x8<S>, bits: u64x8<S>) -> [f64x8<S>; 2] {
    const SHARES: u64 = 1 << (ANGLE_BITS - 1);
    // In this number, the last place is 1/(2 SHARES).
    const ORIGIN: f64 = (1u64 << (52 - ANGLE_BITS)) as f64;
    let a = f64x8::from_bits((bits & (SHARES - 1)) | ORIGIN.to_bits()) - ORIGIN - (0.25 - 0.25 / SHARES as f64);
    let square = a * a;
    let (sine, cosine) = (a * polynomial(simd, square, SINE), polynomial(simd, square, COSINE));
    let signed = radius.copysign(f64x8::from_bits(bits << (64 - ANGLE_BITS)));
    [signed * (-sine).mul_add_precise(sine, 1.0), radius * sine * cosine]
}

pub fn quantile(p: f64) -> f64 {
    let ratio = |[top, bottom]: [[f64; 8]; 2], x: f64| {
        let horner = |coefficients: [f64; 8]| coefficients.iter().rev().fold(0.0, |sum, c| sum * x + c);
        horner(top) / horner(bottom)
    };
    let centred = p - 0.5;
    if centred.abs() <= 0.425 {
        return centred * ratio(CENTRE, 0.180625 - centred * centred);
    }
    let depth = (-libm::log(if p < 0.5 { p } else { 1.0 - p })).sqrt();
    let size = if depth <= 5.0 { ratio(TAIL, depth - 1.6) } else { ratio(FAR_TAIL, depth - 5.0) };
    if depth.is_infinite() { depth } else { size }.copysign(centred)
}

#[inline(always)]
pub fn quantiles<S: Simd>(simd: S, p: f64x8<S>) -> f64x8<S> {
    let centred = p - 0.5;
    let inner = (-centred).mul_add_precise(centred, 0.180625);
    let nearer = p.min(-p + 1.0);
    let outer = (-log_of_normal(simd, nearer)).sqrt() - 1.6;
    let is_central = centred.abs().simd_le(0.425);
    let top = is_central.select(centred * polynomial(simd, inner, CENTRE[0]), polynomial(simd, outer, TAIL[0]));
    let bottom = is_central.select(polynomial(simd, inner, CENTRE[1]), polynomial(simd, outer, TAIL[1]));
    except::<S>(!nearer.simd_gt(1.4e-11), p, (top / bottom).copysign(centred), quantile)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quantile_inverts_the_distribution_function() {
        for exponent in 1..1200 {
            let p = 0.5 * 0.7f64.powi(exponent);
            let z = quantile(p);
            assert!((0.5 * libm::erfc(-z / 2f64.sqrt()) / p - 1.0).abs() < 2e-15 * (1.0 + z * z), "{p}");
        }
        assert_eq!([quantile(0.0), quantile(0.5), quantile(0.75) + quantile(0.25)], [f64::NEG_INFINITY, 0.0, 0.0]);
    }

    #[test]
    fn pairs_are_box_and_mullers() {
        for isa in Isa::available() {
            for at in 0..5000u64 {
                let bits = at.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (at % 40);
                let (mut x, mut y) = ([[f64::from_bits(bits); 8]], [[0.0; 8]]);
                from_bits(isa, &mut x, &mut y);
                let radius = (-2.0 * (((bits >> 22) as f64 + 0.5) / 2f64.powi(42)).ln()).sqrt();
                let angle = std::f64::consts::PI * (((bits % (1 << 21)) as f64 + 0.5) / 2f64.powi(21) - 0.5);
                let sign = if bits >> 21 & 1 == 1 { -1.0 } else { 1.0 };
                assert!((x[0][0] - sign * radius * angle.cos()).hypot(y[0][0] - radius * angle.sin()) < 2e-10 * radius);
            }
        }
    }
}
