//! Vector functions for which the library's kernel alone is not enough.

use std::f64::consts::LN_2;

use elem_simd_math::f64x::u10;
use fearless_simd::prelude::*;

/// Past this, the library's kernels overflow on the way to a modest result; there x + 1 is x.
const HUGE: f64 = 1e150;

#[inline(always)]
pub fn log1p<S: Simd>(simd: S, x: S::f64s) -> S::f64s {
    beyond_huge(simd, x, u10::log1p(simd, x), 0.0)
}

#[inline(always)]
pub fn asinh<S: Simd>(simd: S, x: S::f64s) -> S::f64s {
    beyond_huge(simd, x.abs(), u10::asinh(simd, x.abs()), LN_2).copysign(x)
}

#[inline(always)]
pub fn acosh<S: Simd>(simd: S, x: S::f64s) -> S::f64s {
    beyond_huge(simd, x, u10::acosh(simd, x), LN_2)
}

/// `value`, or log(x) + `offset` where x is huge.
#[inline(always)]
fn beyond_huge<S: Simd>(simd: S, x: S::f64s, value: S::f64s, offset: f64) -> S::f64s {
    let huge = x.simd_gt(HUGE);
    if huge.any_true() { huge.select(u10::log(simd, x) + offset, value) } else { value }
}
