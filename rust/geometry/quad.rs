//! Four single floats in the vector registers that every CPU of the target has, so that nothing is dispatched.

use fearless_simd::{f32x4, i32x4, prelude::*};

#[cfg(target_arch = "x86_64")]
type Baseline = fearless_simd::Sse2;
#[cfg(target_arch = "aarch64")]
type Baseline = fearless_simd::Neon;
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
type Baseline = fearless_simd::Fallback;

/// Four floats, one for each child of a node.
pub type Quad = f32x4<Baseline>;

#[inline(always)]
fn baseline() -> Baseline {
    #[cfg(target_arch = "x86_64")]
    return fearless_simd::Level::baseline().as_sse2().expect("part of the architecture");
    #[cfg(target_arch = "aarch64")]
    return fearless_simd::Level::baseline().as_neon().expect("part of the architecture");
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    return Baseline::new();
}

/// Repeats a value in all four lanes.
#[inline(always)]
pub fn splat(value: f32) -> Quad {
    Quad::splat(baseline(), value)
}

/// Reads four words as floats.
#[inline(always)]
pub fn from_bits(bits: [i32; 4]) -> Quad {
    i32x4::simd_from(baseline(), bits).bitcast()
}

/// Returns the smaller number, without the care for NaN that makes `f32::min` slow.
#[inline(always)]
pub fn lesser(a: f32, b: f32) -> f32 {
    if a < b { a } else { b }
}

/// Iterates over the lanes whose bits are set.
#[inline(always)]
pub fn lanes_of(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (bits != 0).then_some(bits.trailing_zeros() as usize % 4);
        bits &= bits.wrapping_sub(1);
        lane
    })
}
