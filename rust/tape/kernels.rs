//! The loop that applies one operation to a row of lanes, compiled for each mix of operand kinds.

use fearless_simd::prelude::*;

use super::Operation;
use crate::isa::{Isa, with_simd};
use crate::lanes::PACK;

#[derive(Clone, Copy)]
pub enum Operand<'a> {
    /// The same in every lane.
    Uniform(f64),
    Lanes(&'a [f64]),
}

pub trait Kernel {
    const ARITY: usize;
    const OPERATION: Operation;
    fn apply<S: Simd>(simd: S, operands: [S::f64s; 3]) -> S::f64s;
}

trait Source: Copy {
    fn load<S: Simd>(self, simd: S, pack: usize, lane: usize) -> S::f64s;
}

impl Source for f64 {
    #[inline(always)]
    fn load<S: Simd>(self, simd: S, _: usize, _: usize) -> S::f64s {
        S::f64s::splat(simd, self)
    }
}

impl Source for &[[f64; PACK]] {
    #[inline(always)]
    fn load<S: Simd>(self, simd: S, pack: usize, lane: usize) -> S::f64s {
        S::f64s::from_slice(simd, &self[pack][lane..lane + S::f64s::LEN])
    }
}

/// Runs `$body` with `$name` bound to the operand as a [`Source`] of `$packs` packs.
macro_rules! with_source {
    ($operand:expr, $packs:expr, $name:ident => $body:expr) => {
        match $operand {
            Operand::Uniform($name) => $body,
            Operand::Lanes(lanes) => {
                // Cut to length here, so that the loop needs no bounds checks.
                let $name = &lanes.as_chunks::<PACK>().0[..$packs];
                $body
            }
        }
    };
}

#[inline(never)]
pub fn run<K: Kernel>(isa: Isa, out: &mut [f64], operands: &[Operand<'_>; 3]) {
    // Without a fused multiply-add in hardware, the vector kernels are slower than the reference.
    with_simd!(isa, simd => map::<_, K>(simd, out, operands), portable => {
        for (lane, value) in out.iter_mut().enumerate() {
            *value = K::OPERATION.scalar(operands.map(|operand| match operand {
                Operand::Uniform(value) => value,
                Operand::Lanes(lanes) => lanes[lane],
            }));
        }
    });
}

#[inline(always)]
fn map<S: Simd, K: Kernel>(simd: S, out: &mut [f64], operands: &[Operand<'_>; 3]) {
    let out = out.as_chunks_mut::<PACK>().0;
    let packs = out.len();
    with_source!(operands[0], packs, x => {
        if const { K::ARITY == 1 } {
            sweep::<S, K>(simd, out, x, 0.0, 0.0);
        } else {
            with_source!(operands[1], packs, y => {
                if const { K::ARITY == 2 } {
                    sweep::<S, K>(simd, out, x, y, 0.0);
                } else {
                    with_source!(operands[2], packs, z => sweep::<S, K>(simd, out, x, y, z));
                }
            });
        }
    });
}

#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "one index walks four rows")]
fn sweep<S: Simd, K: Kernel>(simd: S, out: &mut [[f64; PACK]], x: impl Source, y: impl Source, z: impl Source) {
    let width = S::f64s::LEN;
    for pack in 0..out.len() {
        for part in 0..PACK / width {
            let lane = part * width;
            let operands = [x.load(simd, pack, lane), y.load(simd, pack, lane), z.load(simd, pack, lane)];
            K::apply(simd, operands).store_slice(&mut out[pack][lane..lane + width]);
        }
    }
}
