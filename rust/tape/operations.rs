//! The table of operations: for each, a scalar reference, a vector kernel and a shader's expression.
//!
//! An undefined operand gives an undefined result, in comparisons, `min` and `max` too, so that no NaN
//! is lost on its way to the output. Only `finite_or` drops one, and `select` from the branch not taken.
//! `max` adds 0, which turns -0 into 0, so that max(x, 0) is never below 0 to a quotient or an angle.
//! Multiply-adds are always fused and no lane depends on its neighbours, so all vector instruction sets
//! give the same bits. The portable one runs the scalar reference, a few units in the last place away.

use elem_simd_math::f64x::{u10, u35};
use fearless_simd::{f64x8, mask64x8, prelude::*};
use serde::Deserialize;

use super::kernels::{Kernel, Loop, select};
use crate::elementary::{self, library};
use crate::random::normal;

/// An operation in WGSL, which may call on `gpu/numbers.wgsl` and `gpu/elementary.wgsl`. A shader cannot rely on
/// NaN, so each number carries a flag that says it is undefined.
pub enum Shader {
    /// Arithmetic, which passes on any NaN that an overflow has left.
    Plain(&'static str),
    /// It might lose such a NaN, so its operands are checked.
    Total(&'static str),
    /// Its operands are checked too, and the second expression says where it is undefined.
    Partial(&'static str, &'static str),
    /// It chooses among the operands, and reads their flags itself.
    Choice(&'static str),
}

macro_rules! operations {
    ($simd:ident; $($name:ident($($x:ident),+) = $scalar:expr, $vector:expr, $shader:expr;)+) => {
        /// An elementary operation on one to three numbers.
        #[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
        #[serde(rename_all = "snake_case")]
        pub enum Operation { $($name),+ }

        impl Operation {
            /// Every operation of the table.
            pub const ALL: &[Self] = &[$(Self::$name),+];

            /// Returns the number of operands.
            pub fn arity(self) -> usize {
                match self { $(Self::$name => [$(stringify!($x)),+].len()),+ }
            }

            /// Returns the reference value. Operands beyond the arity are ignored.
            #[inline(always)]
            pub fn scalar(self, operands: [f64; 3]) -> f64 {
                match self { $(Self::$name => { let [$($x,)+ ..] = operands; $scalar }),+ }
            }

            /// Returns the operands' names, and what a shader makes of them.
            pub fn shader(self) -> (&'static [&'static str], Shader) {
                use Shader::*;
                match self { $(Self::$name => (&[$(stringify!($x)),+], $shader)),+ }
            }

            /// Returns the vector loop for this mix of rows and scalars.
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
    Copy(x) = x, x, Plain("x");
    Neg(x) = -x, -x, Plain("-x");
    Add(x, y) = x + y, x + y, Plain("x + y");
    Sub(x, y) = x - y, x - y, Plain("x - y");
    Mul(x, y) = x * y, x * y, Plain("x * y");
    Div(x, y) = x / y, x / y, Partial("quotient(x, y)", "x == 0.0 && y == 0.0");
    MulAdd(x, y, z) = libm::fma(x, y, z), x.mul_add_precise(y, z), Plain("fma(x, y, z)");
    MulSub(x, y, z) = libm::fma(x, y, -z), x.mul_add_precise(y, -z), Plain("fma(x, y, -z)");
    NegMulAdd(x, y, z) = libm::fma(-x, y, z), (-x).mul_add_precise(y, z), Plain("fma(-x, y, z)");
    Gap(half, x, centre) = half - (x - centre).abs(), half - (x - centre).abs(), Plain("half - abs(x - centre)");
    Pow(x, y) = libm::pow(x, y), elementary::pow(s, x, y),
        Partial("power(x, y)", "x < 0.0 && y != floor(y) && is_finite(x)");
    Sqrt(x) = x.sqrt(), x.sqrt(), Partial("sqrt(max(x, 0.0))", "x < 0.0");
    SqrtOrZero(x) = if x < 0.0 { 0.0 } else { x.sqrt() }, x.simd_lt(0.0).select(f64x8::splat(s, 0.0), x).sqrt(),
        Total("sqrt(max(x, 0.0))");
    Exp(x) = libm::exp(x), elementary::exp(s, x), Total("exponential(x)");
    Expm1(x) = libm::expm1(x), library!(s, u10::expm1, x), Total("expm1(x)");
    Log(x) = libm::log(x), elementary::log(s, x), Partial("logarithm(x)", "x < 0.0");
    Log1p(x) = libm::log1p(x), elementary::log1p(s, x), Partial("log1p(x)", "x < -1.0");
    Sin(x) = libm::sin(x), elementary::sin(s, x), Partial("turned(x).y", "!is_angle(x)");
    Cos(x) = libm::cos(x), elementary::cos(s, x), Partial("turned(x).x", "!is_angle(x)");
    Tan(x) = libm::tan(x), library!(s, u35::tan_deterministic, x),
        Partial("quotient(turned(x).y, turned(x).x)", "!is_angle(x)");
    Asin(x) = libm::asin(x), library!(s, u35::asin, x), Partial("angle(x, other_leg(x))", "abs(x) > 1.0");
    Acos(x) = libm::acos(x), library!(s, u35::acos, x), Partial("angle(other_leg(x), x)", "abs(x) > 1.0");
    Atan(x) = libm::atan(x), library!(s, u35::atan, x), Total("angle(x, 1.0)");
    Atan2(y, x) = libm::atan2(y, x), library!(s, u35::atan2, y, x), Total("angle(y, x)");
    Sinh(x) = libm::sinh(x), library!(s, u35::sinh, x), Total("hyperbolic_sine(x)");
    Cosh(x) = libm::cosh(x), library!(s, u35::cosh, x), Total("hyperbolic_cosine(x)");
    Tanh(x) = libm::tanh(x), library!(s, u35::tanh, x), Total("hyperbolic_tangent(x)");
    Asinh(x) = libm::asinh(x), elementary::asinh(s, x), Total("signed(area(abs(x), 1.0), x)");
    Acosh(x) = if x < 1.0 { f64::NAN } else { libm::acosh(x) }, elementary::acosh(s, x),
        Partial("area(x, -1.0)", "x < 1.0");
    Atanh(x) = libm::atanh(x), library!(s, u10::atanh, x), Partial("0.5 * (log1p(x) - log1p(-x))", "abs(x) > 1.0");
    Erf(x) = libm::erf(x), library!(s, u10::erf, x), Total("erf(x)");
    Erfc(x) = libm::erfc(x), elementary::erfc(s, x), Total("erfc(x)");
    NormalQuantile(p) = normal::quantile(p), normal::quantiles(s, p),
        Partial("normal_quantile(p)", "p < 0.0 || p > 1.0");
    Abs(x) = x.abs(), x.abs(), Plain("abs(x)");
    Floor(x) = x.floor(), x.floor(), Total("floor(x)");
    Sign(x) = if x.abs() > 0.0 { x.signum() } else { x },
        x.abs().simd_gt(0.0).select(f64x8::splat(s, 1.0).copysign(x), x), Total("sign(x)");
    Min(x, y) = if x < y || x.is_nan() { x } else { y }, both(x.simd_lt(y).select(x, y), y.simd_lt(x).select(y, x)),
        Total("min(x, y)");
    Max(x, y) = if x > y || x.is_nan() { x + 0.0 } else { y + 0.0 },
        both(x.simd_gt(y).select(x, y), y.simd_gt(x).select(y, x)) + 0.0,
        Total("max(x, y)");
    Less(x, y) = truth(x < y, x, y), truths(s, x.simd_lt(y), x, y), Total("f32(x < y)");
    LessEqual(x, y) = truth(x <= y, x, y), truths(s, x.simd_le(y), x, y), Total("f32(x <= y)");
    Equal(x, y) = truth(x == y, x, y), truths(s, x.simd_eq(y), x, y), Total("f32(x == y)");
    FiniteOr(x, y) = if x.is_finite() { x } else { y }, x.is_finite().select(x, y),
        Choice("either(is_defined(x) && is_finite(x.value), x, y)");
    Select(c, x, y) = if c.is_nan() { c } else if c == 0.0 { y } else { x },
        c.is_nan().select(c, c.simd_eq(0.0).select(y, x)),
        Choice("either(is_defined(c), either(c.value == 0.0, y, x), Number(0.0, true))");
}

/// The two are equal, unless one is undefined, and then so is the union of their bits. That needs no mask.
#[inline(always)]
fn both<S: Simd>(one: f64x8<S>, other: f64x8<S>) -> f64x8<S> {
    f64x8::from_bits(one.to_bits() | other.to_bits())
}

fn truth(holds: bool, x: f64, y: f64) -> f64 {
    if x.is_nan() || y.is_nan() { f64::NAN } else { f64::from(holds) }
}

#[inline(always)]
fn truths<S: Simd>(simd: S, holds: mask64x8<S>, x: f64x8<S>, y: f64x8<S>) -> f64x8<S> {
    let value = holds.select(f64x8::splat(simd, 1.0), f64x8::splat(simd, 0.0));
    (x.is_nan() | y.is_nan()).select(f64x8::splat(simd, f64::NAN), value)
}
