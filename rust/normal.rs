//! Standard normal numbers from uniform ones.

use std::f64::consts::FRAC_PI_2;

use fearless_simd::{f64x8, prelude::*};

use crate::elementary::{except, log_of_normal, polynomial};

/// (sin(r)/r - 1)/r^2 and (cos(r) - 1)/r^2 in powers of r^2, for |r| <= pi/4.
#[rustfmt::skip]
const SINE: [f64; 6] = [
    -0.16666666666666666, 0.008333333333330948, -0.00019841269836758574, 2.755731610255244e-06,
    -2.5051131845003624e-08, 1.5918129294866608e-10,
];
#[rustfmt::skip]
const COSINE: [f64; 6] = [
    -0.49999999999999967, 0.04166666666663093, -0.0013888888882127952, 2.480158262335195e-05,
    -2.755585551192951e-07, 2.066550487012274e-09,
];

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

/// The first half of Box and Muller's transform: the distance of a pair from the origin.
#[inline(always)]
pub fn radius<S: Simd>(simd: S, uniform: f64x8<S>) -> f64x8<S> {
    (log_of_normal(simd, uniform) * -2.0).sqrt()
}

/// The second half. Doubling a small angle needs no range reduction, and the side of 1/2 supplies the
/// other half of the circle.
#[inline(always)]
pub fn on_circle<S: Simd>(simd: S, radius: f64x8<S>, uniform: f64x8<S>) -> [f64x8<S>; 2] {
    let centred = uniform - 0.5;
    let half_angle = centred.abs().mul_add_precise(2.0 * FRAC_PI_2, -FRAC_PI_2 / 2.0);
    let square = half_angle * half_angle;
    let sine = (half_angle * square).mul_add_precise(polynomial(simd, square, SINE), half_angle);
    let cosine = square.mul_add_precise(polynomial(simd, square, COSINE), 1.0);
    let twice = sine + sine;
    [radius.copysign(centred) * (-twice).mul_add_precise(sine, 1.0), radius * twice * cosine]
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
    fn the_circle_is_swept_evenly() {
        let simd = fearless_simd::Fallback::new();
        for u in (0..1000).map(|at| (at as f64 + 0.5) / 1000.0) {
            let [x, y] = on_circle(simd, f64x8::splat(simd, 1.0), f64x8::splat(simd, u));
            let angle = 4.0 * FRAC_PI_2 * (u - 0.5).abs() - FRAC_PI_2;
            assert!((x[0] - angle.cos().copysign(u - 0.5)).abs() < 2e-15 && (y[0] - angle.sin()).abs() < 2e-15);
        }
    }
}
