//! The table of operations: for each, a scalar reference and a vector kernel.
//!
//! An undefined operand gives an undefined result, in comparisons, `min` and `max` too, so that no NaN
//! is lost on its way to the output. Only `finite_or` drops one, and `select` from the branch not taken.
//! Multiply-adds are always fused and no lane depends on its neighbours, so all vector instruction sets
//! give the same bits. The portable one runs the scalar reference, a few units in the last place away.

use elem_simd_math::f64x::{u10, u15, u35};
use fearless_simd::{f64x8, mask64x8, prelude::*};
use serde::Deserialize;

use super::kernels::{Kernel, Loop, select};
use crate::elementary::{self, library};
use crate::normal;

macro_rules! operations {
    ($simd:ident; $($name:ident($($x:ident),+) = $scalar:expr, $vector:expr;)+) => {
        #[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
        #[serde(rename_all = "snake_case")]
        pub enum Operation { $($name),+ }

        impl Operation {
            pub const ALL: &[Self] = &[$(Self::$name),+];

            pub fn arity(self) -> usize {
                match self { $(Self::$name => [$(stringify!($x)),+].len()),+ }
            }

            /// The reference value. Operands beyond the arity are ignored.
            #[inline(always)]
            pub fn scalar(self, operands: [f64; 3]) -> f64 {
                match self { $(Self::$name => { let [$($x,)+ ..] = operands; $scalar }),+ }
            }

            /// The vector loop for operands that are rows, or else uniform.
            pub(super) fn vector(self, is_row: [bool; 3]) -> Loop {
                match self { $(Self::$name => {
                    struct This;
                    impl Kernel for This {
                        const ARITY: usize = [$(stringify!($x)),+].len();
                        const OPERATION: Operation = Operation::$name;
                        #[inline(always)]
                        #[allow(unused_variables)]
                        fn apply<S: Simd>($simd: S, [$($x,)+ ..]: [f64x8<S>; 3]) -> f64x8<S> { $vector }
                    }
                    select::<This>(is_row)
                }),+ }
            }
        }
    };
}

operations! { s;
    Copy(x) = x, x;
    Neg(x) = -x, -x;
    Add(x, y) = x + y, x + y;
    Sub(x, y) = x - y, x - y;
    Mul(x, y) = x * y, x * y;
    Div(x, y) = x / y, x / y;
    MulAdd(x, y, z) = libm::fma(x, y, z), x.mul_add_precise(y, z);
    MulSub(x, y, z) = libm::fma(x, y, -z), x.mul_add_precise(y, -z);
    NegMulAdd(x, y, z) = libm::fma(-x, y, z), (-x).mul_add_precise(y, z);
    Gap(half, x, centre) = half - (x - centre).abs(), half - (x - centre).abs();
    Pow(x, y) = libm::pow(x, y), library!(s, u10::pow, x, y);
    Sqrt(x) = x.sqrt(), x.sqrt();
    SqrtOrZero(x) = if x < 0.0 { 0.0 } else { x.sqrt() }, x.simd_lt(0.0).select(f64x8::splat(s, 0.0), x).sqrt();
    Exp(x) = libm::exp(x), elementary::exp(s, x);
    Expm1(x) = libm::expm1(x), library!(s, u10::expm1, x);
    Log(x) = libm::log(x), elementary::log(s, x);
    Log1p(x) = libm::log1p(x), elementary::log1p(s, x);
    Sin(x) = libm::sin(x), elementary::sin(s, x);
    Cos(x) = libm::cos(x), elementary::cos(s, x);
    Tan(x) = libm::tan(x), library!(s, u35::tan_deterministic, x);
    Asin(x) = libm::asin(x), library!(s, u35::asin, x);
    Acos(x) = libm::acos(x), library!(s, u35::acos, x);
    Atan(x) = libm::atan(x), library!(s, u35::atan, x);
    Atan2(y, x) = libm::atan2(y, x), library!(s, u35::atan2, y, x);
    Sinh(x) = libm::sinh(x), library!(s, u35::sinh, x);
    Cosh(x) = libm::cosh(x), library!(s, u35::cosh, x);
    Tanh(x) = libm::tanh(x), library!(s, u35::tanh, x);
    Asinh(x) = libm::asinh(x), elementary::asinh(s, x);
    Acosh(x) = if x < 1.0 { f64::NAN } else { libm::acosh(x) }, elementary::acosh(s, x);
    Atanh(x) = libm::atanh(x), library!(s, u10::atanh, x);
    Erf(x) = libm::erf(x), library!(s, u10::erf, x);
    Erfc(x) = libm::erfc(x), library!(s, u15::erfc, x);
    NormalQuantile(p) = normal::quantile(p), normal::quantiles(s, p);
    Abs(x) = x.abs(), x.abs();
    Floor(x) = x.floor(), x.floor();
    Sign(x) = if x.abs() > 0.0 { x.signum() } else { x },
        x.abs().simd_gt(0.0).select(f64x8::splat(s, 1.0).copysign(x), x);
    Min(x, y) = if x < y || x.is_nan() { x } else { y }, (x.simd_lt(y) | x.is_nan()).select(x, y);
    Max(x, y) = if x > y || x.is_nan() { x } else { y }, (x.simd_gt(y) | x.is_nan()).select(x, y);
    Less(x, y) = truth(x < y, x, y), truths(s, x.simd_lt(y), x, y);
    LessEqual(x, y) = truth(x <= y, x, y), truths(s, x.simd_le(y), x, y);
    Equal(x, y) = truth(x == y, x, y), truths(s, x.simd_eq(y), x, y);
    FiniteOr(x, y) = if x.is_finite() { x } else { y }, x.is_finite().select(x, y);
    Select(c, x, y) = if c.is_nan() { c } else if c == 0.0 { y } else { x },
        c.is_nan().select(c, c.simd_eq(0.0).select(y, x));
}

fn truth(holds: bool, x: f64, y: f64) -> f64 {
    if x.is_nan() || y.is_nan() { f64::NAN } else { f64::from(holds) }
}

#[inline(always)]
fn truths<S: Simd>(simd: S, holds: mask64x8<S>, x: f64x8<S>, y: f64x8<S>) -> f64x8<S> {
    let value = holds.select(f64x8::splat(simd, 1.0), f64x8::splat(simd, 0.0));
    (x.is_nan() | y.is_nan()).select(f64x8::splat(simd, f64::NAN), value)
}
