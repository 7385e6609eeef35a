//! The lanes that reached one level of a recursion, packed together.

use fearless_simd::prelude::*;

use crate::isa::{Isa, with_simd};
use crate::tape::{Evaluator, Tape};

/// One level of the recursion's stack, with its own evaluator of the integrand.
pub struct Frame<'a> {
    /// Its input 0 is the position s.
    pub evaluator: Evaluator<'a>,
    pub count: usize,
    pub children_done: usize,
    isa: Isa,
    /// For each of the CPU's own vectors in the level above, a bit for each lane that came here.
    survivors: Vec<u8>,
}

impl<'a> Frame<'a> {
    /// Makes a frame that no lane has reached yet.
    pub fn new(integrand: &'a Tape, isa: Isa, lanes: usize) -> Self {
        Self {
            evaluator: Evaluator::new(integrand, isa, lanes),
            count: 0,
            children_done: 0,
            isa,
            survivors: Vec::new(),
        }
    }

    /// Plays the roulette for `count` lanes at positions `limits`, and keeps the survivors.
    pub fn admit(&mut self, uniforms: &mut [f64], limits: &[f64], roulette: f64, count: usize) {
        // No lane of the padding survives an undefined draw.
        uniforms[count..].fill(f64::NAN);
        let (positions, survivors) = (self.evaluator.input_mut(0), &mut self.survivors);
        self.count = with_simd!(self.isa, simd => survive(simd, uniforms, limits, roulette, positions, survivors));
    }

    /// Takes the survivors' part of a row of the level above.
    pub fn inherit(&mut self, input: usize, row: &[f64]) {
        let packed = self.evaluator.input_mut(input);
        with_simd!(self.isa, simd => compress(simd, row, &self.survivors, packed));
    }

    /// Writes the integrand to the parents' inputs from `first` on, and 0 for the paths that ended.
    pub fn return_to(&self, parent: &mut Evaluator<'_>, first: usize) {
        for (input, packed) in (first..).zip(self.evaluator.outputs()) {
            let row = parent.input_mut(input);
            with_simd!(self.isa, simd => expand(simd, packed, &self.survivors, row));
        }
    }
}

/// One uniform number both plays the roulette and places the next point. Returns the number of survivors.
#[inline(always)]
fn survive<S: Simd>(
    simd: S,
    uniforms: &[f64],
    limits: &[f64],
    roulette: f64,
    positions: &mut [f64],
    survivors: &mut Vec<u8>,
) -> usize {
    let (width, mut count) = (S::f64s::LEN, 0);
    survivors.resize(uniforms.len() / width, 0);
    for ((uniform, limit), bits) in uniforms.chunks_exact(width).zip(limits.chunks_exact(width)).zip(survivors) {
        let limit = S::f64s::from_slice(simd, limit);
        let position = S::f64s::from_slice(simd, uniform) * limit.max(roulette);
        let survives = position.simd_lt(limit);
        position.compress(survives).store_slice(&mut positions[count..count + width]);
        *bits = survives.to_bitmask() as u8;
        count += bits.count_ones() as usize;
    }
    count
}

#[inline(always)]
fn compress<S: Simd>(simd: S, row: &[f64], survivors: &[u8], packed: &mut [f64]) {
    let (width, mut count) = (S::f64s::LEN, 0);
    for (lanes, &bits) in row.chunks_exact(width).zip(survivors) {
        let mask = S::mask64s::from_bitmask(simd, bits.into());
        S::f64s::from_slice(simd, lanes).compress(mask).store_slice(&mut packed[count..count + width]);
        count += bits.count_ones() as usize;
    }
}

#[inline(always)]
fn expand<S: Simd>(simd: S, packed: &[f64], survivors: &[u8], row: &mut [f64]) {
    let (width, mut count) = (S::f64s::LEN, 0);
    for (lanes, &bits) in row.chunks_exact_mut(width).zip(survivors) {
        let mask = S::mask64s::from_bitmask(simd, bits.into());
        S::f64s::from_slice(simd, &packed[count..count + width]).expand(mask).store_slice(lanes);
        count += bits.count_ones() as usize;
    }
}
