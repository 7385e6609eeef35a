//! The table of operations: for each, a scalar reference and a vector kernel.
//!
//! An undefined operand gives an undefined result, in comparisons, `min` and `max` too, so that no NaN
//! is lost on its way to the output. Only `finite_or` drops one, and `select` from the branch not taken.
//! Multiply-adds are always fused and no lane depends on its neighbours, so all vector instruction sets
//! give the same bits. The portable one runs the scalar reference, a few units in the last place away.

use elem_simd_math::f64x::{u10, u15, u35};
use fearless_simd::prelude::*;
use serde::Deserialize;

use super::elementary;
use super::kernels::{Kernel, Operand, run};
use crate::isa::Isa;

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
            #[inline]
            pub fn scalar(self, operands: [f64; 3]) -> f64 {
                match self { $(Self::$name => { let [$($x,)+ ..] = operands; $scalar }),+ }
            }

            /// Fills the whole packs of `out`.
            #[inline]
            pub fn vector(self, isa: Isa, out: &mut [f64], operands: &[Operand<'_>; 3]) {
                match self { $(Self::$name => {
                    struct This;
                    impl Kernel for This {
                        const ARITY: usize = [$(stringify!($x)),+].len();
                        const OPERATION: Operation = Operation::$name;
                        #[inline(always)]
                        #[allow(unused_variables)]
                        fn apply<S: Simd>($simd: S, [$($x,)+ ..]: [S::f64s; 3]) -> S::f64s { $vector }
                    }
                    run::<This>(isa, out, operands)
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
    Pow(x, y) = libm::pow(x, y), u10::pow(s, x, y);
    Sqrt(x) = x.sqrt(), x.sqrt();
    Exp(x) = libm::exp(x), u10::exp(s, x);
    Expm1(x) = libm::expm1(x), u10::expm1(s, x);
    Log(x) = libm::log(x), u35::log(s, x);
    Log1p(x) = libm::log1p(x), elementary::log1p(s, x);
    Sin(x) = libm::sin(x), u35::sin_deterministic(s, x);
    Cos(x) = libm::cos(x), u35::cos_deterministic(s, x);
    Tan(x) = libm::tan(x), u35::tan_deterministic(s, x);
    Asin(x) = libm::asin(x), u35::asin(s, x);
    Acos(x) = libm::acos(x), u35::acos(s, x);
    Atan(x) = libm::atan(x), u35::atan(s, x);
    Atan2(y, x) = libm::atan2(y, x), u35::atan2(s, y, x);
    Sinh(x) = libm::sinh(x), u35::sinh(s, x);
    Cosh(x) = libm::cosh(x), u35::cosh(s, x);
    Tanh(x) = libm::tanh(x), u35::tanh(s, x);
    Asinh(x) = libm::asinh(x), elementary::asinh(s, x);
    Acosh(x) = if x < 1.0 { f64::NAN } else { libm::acosh(x) }, elementary::acosh(s, x);
    Atanh(x) = libm::atanh(x), u10::atanh(s, x);
    Erf(x) = libm::erf(x), u10::erf(s, x);
    Erfc(x) = libm::erfc(x), u15::erfc(s, x);
    Abs(x) = x.abs(), x.abs();
    Floor(x) = x.floor(), x.floor();
    Sign(x) = if x.abs() > 0.0 { x.signum() } else { x },
        x.abs().simd_gt(0.0).select(S::f64s::splat(s, 1.0).copysign(x), x);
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
fn truths<S: Simd>(simd: S, holds: S::mask64s, x: S::f64s, y: S::f64s) -> S::f64s {
    let value = holds.select(S::f64s::splat(simd, 1.0), S::f64s::splat(simd, 0.0));
    (x.is_nan() | y.is_nan()).select(S::f64s::splat(simd, f64::NAN), value)
}
