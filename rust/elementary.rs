//! Vector functions for which the library's kernel is too slow, or not enough.
//!
//! Those that dominate sampling (sin, cos, exp, log, pow, erfc) take half the library's time or less here, by leaving
//! rare arguments to slower code. Their coefficients are Chebyshev fits.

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
/// (1 + 2x) exp(x^2) erfc(x) - 1 in powers of (x - 4)/(x + 4), for x up to 26.
#[rustfmt::skip]
const SCALED_ERFC: [f64; 22] = [
    0.23299511862555256, -0.1396211168405628, 0.015379652102607359, 0.06809705425472702, -0.10103906603563442,
    0.09373283499722058, -0.0663303658265012, 0.03716751555318316, -0.016197733900081165, 0.005031969869772839,
    -0.0007577743117886861, -0.00019925632490078735, 0.0001506258249883124, -2.439960655099196e-05,
    -1.1232791604270764e-05, 5.708355028696463e-06, 3.114894991534691e-07, -8.198799601587028e-07,
    5.714162511731644e-08, 1.0188255946992013e-07, -8.71396992248175e-09, -8.655824266500861e-09,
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

/// Evaluates a polynomial. Even and odd powers go in two chains, which halves the latency of Horner's rule.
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

/// Returns `value`, with the scalar `reference(x)` in its place in the `rare` lanes.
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
    sine.min(1.0).max(-1.0)
}

/// Returns the sine. Huge angles go to the scalar reference.
#[inline(always)]
pub fn sin<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    let shifted = x.mul_add_precise(FRAC_1_PI, ROUNDER);
    let value = reduced_sine(simd, x, shifted - ROUNDER, shifted);
    except::<S>(!x.abs().simd_le(LARGEST_ANGLE), x, value, libm::sin)
}

/// Returns the cosine. Huge angles go to the scalar reference.
#[inline(always)]
pub fn cos<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    // cos(x) = (-1)^k sin(x - (k - 1/2) pi)
    let shifted = x.mul_add_precise(FRAC_1_PI, 0.5) + ROUNDER;
    let value = reduced_sine(simd, x, shifted - ROUNDER - 0.5, shifted);
    except::<S>(!x.abs().simd_le(LARGEST_ANGLE), x, value, libm::cos)
}

/// For |x| <= 708.
#[inline(always)]
fn exp_of_modest<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    // The exponent's bias rides along, so that a shift makes 2^k.
    let shifted = x.mul_add_precise(LOG2_E, ROUNDER + 1023.0);
    let k = shifted - (ROUNDER + 1023.0);
    let r = k.mul_add_precise(-LN_2_REST, k.mul_add_precise(-LN_2, x));
    let near_one = (r * r).mul_add_precise(polynomial(simd, r, EXPONENTIAL), r) + 1.0;
    near_one * f64x8::from_bits(shifted.to_bits() << 52)
}

/// Returns the exponential. Results near overflow or underflow go to the scalar reference.
#[inline(always)]
pub fn exp<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    let (value, extreme) = (exp_of_modest(simd, x), x.abs().simd_gt(708.0));
    if !extreme.any_true() {
        return value;
    }
    let vanishes = x.simd_lt(-746.0);
    except::<S>(extreme & !vanishes, x, vanishes.select(f64x8::splat(simd, 0.0), value), libm::exp)
}

/// Returns the natural logarithm of any number.
#[inline(always)]
pub fn log<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    except::<S>(!is_ordinary(x), x, log_of_normal(simd, x), libm::log)
}

/// Positive, and neither subnormal nor about to overflow.
#[inline(always)]
fn is_ordinary<S: Simd>(x: f64x8<S>) -> mask64x8<S> {
    x.simd_ge(f64::MIN_POSITIVE) & x.simd_le(f64::MAX / 4.0)
}

/// k and 2^k, with x / 2^k between sqrt(1/2) and sqrt(2).
#[inline(always)]
fn nearest_power_of_two<S: Simd>(x: f64x8<S>) -> (f64x8<S>, f64x8<S>) {
    let biased = (x.to_bits() + (1f64.to_bits() - FRAC_1_SQRT_2.to_bits())) >> 52;
    (f64x8::from_bits(biased | ROUNDER.to_bits()) - (ROUNDER + 1023.0), f64x8::from_bits(biased << 52))
}

/// Returns the natural logarithm of numbers that are positive, not subnormal, and not about to overflow.
#[inline(always)]
pub fn log_of_normal<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    // log(x / 2^k) = 2 atanh(f)
    let (k, power) = nearest_power_of_two(x);
    let f = (x - power) / (x + power);
    let square = f * f;
    let log_m = (f * square).mul_add_precise(polynomial(simd, square, LOGARITHM), f + f);
    k.mul_add_precise(LN_2, log_m)
}

/// Returns exp(y log(x)). The logarithm is taken in two parts, since y magnifies its error.
#[inline(always)]
pub fn pow<S: Simd>(simd: S, x: f64x8<S>, y: f64x8<S>) -> f64x8<S> {
    // The first part is short, so that its multiples are exact.
    const LN_2_PARTS: [f64; 2] = [0.6931471803691238, 1.9082149292705877e-10];
    let (k, power) = nearest_power_of_two(x);
    let m = f64x8::from_bits(x.to_bits() - power.to_bits() + 1f64.to_bits());
    let (f, sum) = ((m - 1.0) / (m + 1.0), m + 1.0);
    let remainder = (-f).mul_add_precise(m - (sum - 1.0), (-f).mul_add_precise(sum, m - 1.0));
    let (whole, square) = (k * LN_2_PARTS[0], f * f);
    let high = whole + (f + f);
    let errors =
        k.mul_add_precise(LN_2_PARTS[1], (-f).mul_add_precise(remainder, remainder) + (whole - high + (f + f)));
    let low = (f * square).mul_add_precise(polynomial(simd, square, LOGARITHM), errors);
    let logarithm = high + low;
    let exponent = y * logarithm;
    let rest = y.mul_add_precise(high - logarithm + low, y.mul_add_precise(logarithm, -exponent));
    let rough = exp_of_modest(simd, exponent);
    let value = rough.mul_add_precise(rest, rough);
    // A power such as 2^10 has to come out exact, since a condition may compare it.
    let is_short = (x.to_bits() << 38).simd_eq(0) & (y * 16.0).floor().simd_eq(y * 16.0);
    let is_usual =
        is_ordinary(x) & !(is_short | y.simd_eq(1.0)) & y.abs().simd_le(32.0) & exponent.abs().simd_le(700.0);
    if is_usual.all_true() { value } else { is_usual.select(value, library!(simd, u10::pow, x, y)) }
}

/// Returns the complementary error function, to full relative precision in its tail.
#[inline(always)]
pub fn erfc<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    let size = x.abs().min(26.0);
    let scaled = (polynomial(simd, (size - 4.0) / (size + 4.0), SCALED_ERFC) + 1.0) / size.mul_add_precise(2.0, 1.0);
    let square = size * size;
    let rough = exp_of_modest(simd, -square);
    let tail = scaled * rough.mul_add_precise((-size).mul_add_precise(size, square), rough);
    let vanishes = x.simd_gt(28.0);
    let value = x.simd_lt(0.0).select(-tail + 2.0, vanishes.select(f64x8::splat(simd, 0.0), tail));
    except::<S>(!(x.simd_le(26.0) | vanishes), x, value, libm::erfc)
}

/// Returns log(1 + x), also where the library's kernel would overflow.
#[inline(always)]
pub fn log1p<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    except::<S>(x.simd_gt(HUGE), x, library!(simd, u10::log1p, x), libm::log1p)
}

/// Returns the inverse hyperbolic sine, also where the library's kernel would overflow.
#[inline(always)]
pub fn asinh<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    except::<S>(x.abs().simd_gt(HUGE), x, library!(simd, u10::asinh, x), libm::asinh)
}

/// Returns the inverse hyperbolic cosine, also where the library's kernel would overflow.
#[inline(always)]
pub fn acosh<S: Simd>(simd: S, x: f64x8<S>) -> f64x8<S> {
    except::<S>(x.simd_gt(HUGE), x, library!(simd, u10::acosh, x), libm::acosh)
}
