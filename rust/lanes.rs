//! Rows of numbers with one column per sample: the registers of a tape, or the outputs of a sampler.

use fearless_simd::{f64x8, prelude::*};

use crate::isa::{Isa, with_simd};

/// Lanes are handled in packs of this many: one AVX-512 vector, and one cache line.
pub const PACK: usize = 8;
/// The values of eight neighbouring lanes.
pub type Pack = [f64; PACK];

/// Rounds `count` up to whole packs.
pub fn padded(count: usize) -> usize {
    count.next_multiple_of(PACK)
}

/// Copies the packs that hold `count` lanes. On rows this short, a plain loop beats the C library's copy.
#[inline]
pub fn copy(isa: Isa, target: &mut [f64], source: &[f64], count: usize) {
    let pairs = target[..padded(count)].as_chunks_mut::<PACK>().0.iter_mut().zip(source.as_chunks::<PACK>().0);
    // Adding -0 changes no number, and keeps the compiler from calling that copy after all.
    let nothing = std::hint::black_box(-0.0);
    with_simd!(isa, simd => for (target, &source) in pairs {
        *target = *(f64x8::simd_from(simd, source) + nothing);
    });
}

/// Adds `weight` times the parts to as many totals.
#[inline]
pub fn add_scaled(isa: Isa, totals: &mut [f64], weight: f64, parts: &[f64]) {
    with_simd!(isa, _simd => for (total, part) in totals.iter_mut().zip(parts) {
        *total += weight * part;
    });
}

/// A matrix with a column for each lane. Each row starts on a cache line.
pub struct Rows {
    buffer: Vec<f64>,
    origin: usize,
    stride: usize,
}

impl Rows {
    /// Allocates rows of zeros.
    pub fn new(rows: usize, lanes: usize) -> Self {
        // The spare pack takes the overhang of a compacting store, and keeps rows out of one cache set.
        let stride = padded(lanes) + PACK;
        let buffer = vec![0.0; rows * stride + PACK];
        let origin = buffer.as_ptr().align_offset(PACK * size_of::<f64>()).min(PACK);
        Self { buffer, origin, stride }
    }

    /// Returns a row, with its padding.
    #[inline]
    pub fn row(&self, row: usize) -> &[f64] {
        &self.buffer[self.origin + row * self.stride..][..self.stride]
    }

    /// Returns a row to write to, with its padding.
    #[inline]
    pub fn row_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.buffer[self.origin + row * self.stride..][..self.stride]
    }

    /// Borrows two rows at once. Each slice runs on past the end of its row.
    #[inline]
    pub fn pair(&mut self, first: usize, later: usize) -> (&mut [f64], &mut [f64]) {
        let (before, after) = self.buffer[self.origin..].split_at_mut(later * self.stride);
        (&mut before[first * self.stride..], after)
    }

    /// Returns all rows as one slice, and the distance from each to the next.
    #[inline]
    pub fn flat(&mut self) -> (&mut [f64], usize) {
        (&mut self.buffer[self.origin..], self.stride)
    }

    /// Returns where a row starts in [`Rows::packs`].
    pub fn first_pack(&self, row: usize) -> usize {
        row * self.stride / PACK
    }

    /// Returns all rows as one slice of packs.
    #[inline]
    pub fn packs(&mut self) -> &mut [Pack] {
        self.buffer[self.origin..].as_chunks_mut().0
    }
}
