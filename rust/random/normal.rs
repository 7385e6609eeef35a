//! The normal distribution's quantile function.

use fearless_simd::{f64x8, prelude::*};

use crate::elementary::{except, log_of_normal, polynomial};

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

/// Returns the x at which the standard normal distribution function is `p`.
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

/// Returns the [`quantile`] of each lane.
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
}
