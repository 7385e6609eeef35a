//! Vector functions for which the library's kernel is too slow, or not enough.
//!
//! The four that dominate sampling (sin, cos, exp, log) take about half the library's time here, by leaving
//! rare arguments to the scalar reference. Their coefficients are Chebyshev fits.

use std::f64::consts::{FRAC_1_PI, FRAC_1_SQRT_2, LN_2, LOG2_E, PI};

use elem_simd_math::f64x::u10;
use fearless_simd::{f64x8, mask64x8, prelude::*};

/// Adding this rounds to a whole number, and leaves that number in the low bits.
const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
const PI_PARTS: [f64; 3] = [PI, 1.2246467991473532e-16, -2.9947698097183397e-33];
const LN_2_REST: f64 = 2.3190468138462996e-17;
/// Past this, three parts of pi no longer reduce an angle exactly enough.
const LARGEST_ANGLE: f64 = 1e12;
/// Past this, the library's kernels overflow on the way to a modest result; there x + 1 is x.
const HUGE: f64 = 1e150;

/// (sin(r)/r - 1)/r^2 in powers of r^2, for |r| <= pi/2.
#[rustfmt::skip]
const SINE: [f64; 8] = [
    -0.16666666666666666, 0.008333333333333316, -0.00019841269841254974, 2.7557319219163205e-06,
    -2.505210761699229e-08, 1.605897731221174e-10, -7.643970288741763e-13, 2.7314446665270123e-15,
];
/// (exp(r) - 1 - r)/r^2 in powers of r, for |r| <= log(2)/2.
#[rustfmt::skip]
const EXPONENTIAL: [f64; 10] = [
    0.5000000000000001, 0.16666666666666669, 0.041666666666624164, 0.008333333333330065, 0.0013888888917196719,
    0.00019841269863040545, 2.4801521322368692e-05, 2.7557268480310024e-06, 2.7620075879983367e-07,
    2.5100375832561234e-08,
];
/// (2 atanh(f)/f - 2)/f^2 in powers of f^2, for |f| <= 0.1716.
#[rustfmt::skip]
const LOGARITHM: [f64; 7] = [
    0.666666666666667, 0.39999999999899505, 0.28571428625975487, 0.2222221113479508, 0.18182889125261723,
    0.15331721600556042, 0.14616449685043406,
];

/// Applies a kernel of the library, which takes vectors of the CPU's own width, to whole packs.
macro_rules! library {
    ($simd:ident, $kernel:path, $first:ident $(, $second:ident)?) => {{
        let mut result = $first;
        for part in 0..8 / S::f64s::LEN {
            let lanes = part * S::f64s::LEN..(part + 1) * S::f64s::LEN;
            let first = S::f64s::from_slice($simd, &$first.as_slice()[lanes.clone()]);
            $kernel($simd, first $(, S::f64s::from_slice($simd, &$second.as_slice()[lanes.clone()]))?)
                .store_slice(&mut result.as_mut_slice()[lanes]);
        }
        result
    }};
}
pub(crate) use library;

/// Even and odd powers go in two chains, which halves the latency of Horner's rule.
#[inline(always)]
pub fn polynomial<S: Simd, const N: usize>(simd: S, x: f64x8<S>, coefficients: [f64; N]) -> f64x8<S> {
    let square = x * x;
    let mut chains = [f64x8::splat(simd, coefficients[N - 1]), f64x8::splat(simd, coefficients[N - 2])];
    for power in (0..N - 2).rev() {
        let chain = (N - 1 - power) % 2;
        chains[chain] = chains[chain].mul_add_precise(square, coefficients[power]);
    }
    chains[N % 2].mul_add_precise(x, chains[(N - 1) % 2])
}

/// `value`, but `reference(x)` in the `rare` lanes.
#[inline(always)]
pub fn except<S: Simd>(rare: mask64x8<S>, x: f64x8<S>, value: f64x8<S>, reference: fn(f64) -> f64) -> f64x8<S> {
    #[cold]
    #[inline(never)]
    fn each(lanes: &mut [f64], reference: fn(f64) -> f64) {
        lanes.iter_mut().for_each(|lane| *lane = reference(*lane));
    }
    if !rare.any_true() {
        return value;
    }
    let mut slow = x;
    each(slow.as_mut_slice(), reference);
    rare.select(slow, value)
}

/// sin(x - turns * pi), with its sign flipped where the lowest bit of `parity` is set.
#[inline(always)]
fn reduced_sine<S: Simd>(simd: S, x: f64x8<S>, turns: f64x8<S>, parity: f64x8<S>) -> f64x8<S> {
    let mut r = x;
    for part in PI_PARTS {
        r = turns.mul_add_precise(-part, r);
    }
    let square = r * r;
    let r = f64x8::from_bits(r.to_bits() ^ (parity.to_bits() << 63));
    let sine = (r * square).mul_add_precise(polynomial(simd, square, SINE), r);
    // A last-place error past 1 would leave the domain of asin, or of sqrt(1 - cos(t)).
    let sine = sine.simd_gt(1.0).select(f64x8::splat(simd, 1.0), sine);
    sine.simd_lt(-1.0).select(f64x8::splat(simd, -1.0), sine)
}

#[inline(always)]
pub fn sin<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    let shifted = x.mul_add_precise(FRAC_1_PI, ROUNDER);
    let value = reduced_sine(simd, x, shifted - ROUNDER, shifted);
    except::<S>(x.abs().simd_gt(LARGEST_ANGLE), x, value, libm::sin)
}

#[inline(always)]
pub fn cos<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    // cos(x) = (-1)^k sin(x - (k - 1/2) pi)
    let shifted = x.mul_add_precise(FRAC_1_PI, 0.5) + ROUNDER;
    let value = reduced_sine(simd, x, shifted - ROUNDER - 0.5, shifted);
    except::<S>(x.abs().simd_gt(LARGEST_ANGLE), x, value, libm::cos)
}

#[inline(always)]
pub fn exp<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    // The exponent's bias rides along, so that a shift makes 2^k.
    let shifted = x.mul_add_precise(LOG2_E, ROUNDER + 1023.0);
    let k = shifted - (ROUNDER + 1023.0);
    let r = k.mul_add_precise(-LN_2_REST, k.mul_add_precise(-LN_2, x));
    let near_one = (r * r).mul_add_precise(polynomial(simd, r, EXPONENTIAL), r) + 1.0;
    let value = near_one * f64x8::from_bits(shifted.to_bits() << 52);
    let extreme = x.abs().simd_gt(708.0);
    if !extreme.any_true() {
        return value;
    }
    let vanishes = x.simd_lt(-746.0);
    except::<S>(extreme & !vanishes, x, vanishes.select(f64x8::splat(simd, 0.0), value), libm::exp)
}

#[inline(always)]
pub fn log<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    let ordinary = x.simd_ge(f64::MIN_POSITIVE) & x.simd_le(f64::MAX / 4.0);
    except::<S>(!ordinary, x, log_of_normal(simd, x), libm::log)
}

/// k and f with log(x / unit) = k log(2) + 2 atanh(f) and |f| <= 0.1716, for a `unit` that is a power of two.
#[inline(always)]
pub fn log_parts<S: Simd>(x: f64x8<S>, unit: f64) -> (f64x8<S>, f64x8<S>) {
    // x = 2^k m with m between sqrt(1/2) and sqrt(2), and f = (m - 1)/(m + 1) = (x - 2^k)/(x + 2^k).
    let biased = (x.to_bits() + (1f64.to_bits() - FRAC_1_SQRT_2.to_bits())) >> 52;
    let k = f64x8::from_bits(biased | ROUNDER.to_bits()) - (ROUNDER + (unit.to_bits() >> 52) as f64);
    let power = f64x8::from_bits(biased << 52);
    (k, (x - power) / (x + power))
}

/// For positive numbers that are neither subnormal nor about to overflow.
#[inline(always)]
pub fn log_of_normal<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    let (k, f) = log_parts(x, 1.0);
    let square = f * f;
    let log_m = (f * square).mul_add_precise(polynomial(simd, square, LOGARITHM), f + f);
    k.mul_add_precise(LN_2, log_m)
}

#[inline(always)]
pub fn log1p<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    except::<S>(x.simd_gt(HUGE), x, library!(simd, u10::log1p, x), libm::log1p)
}

#[inline(always)]
pub fn asinh<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    except::<S>(x.abs().simd_gt(HUGE), x, library!(simd, u10::asinh, x), libm::asinh)
}

#[inline(always)]
pub fn acosh<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    except::<S>(x.simd_gt(HUGE), x, library!(simd, u10::acosh, x), libm::acosh)
}
