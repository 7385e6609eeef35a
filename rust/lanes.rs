//! Rows of numbers with one column per sample: the registers of a tape, or the outputs of a sampler.

/// Lanes are handled in packs of this many: one AVX-512 vector, and one cache line.
pub const PACK: usize = 8;

/// `count`, rounded up to whole packs.
pub fn padded(count: usize) -> usize {
    count.next_multiple_of(PACK)
}

pub struct Rows {
    buffer: Vec<f64>,
    origin: usize,
    stride: usize,
}

impl Rows {
    pub fn new(rows: usize, lanes: usize) -> Self {
        // The spare pack takes the overhang of a compacting store, and keeps rows out of one cache set.
        let stride = padded(lanes) + PACK;
        let buffer = vec![0.0; rows * stride + PACK];
        let origin = buffer.as_ptr().align_offset(PACK * size_of::<f64>()).min(PACK);
        Self { buffer, origin, stride }
    }

    #[inline]
    pub fn row(&self, row: usize) -> &[f64] {
        &self.buffer[self.origin + row * self.stride..][..self.stride]
    }

    #[inline]
    pub fn row_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.buffer[self.origin + row * self.stride..][..self.stride]
    }

    /// One row to write, and the others to read.
    #[inline]
    pub fn split(&mut self, row: usize) -> (&mut [f64], OtherRows<'_>) {
        let (before, rest) = self.buffer[self.origin..].split_at_mut(row * self.stride);
        let (written, after) = rest.split_at_mut(self.stride);
        (written, OtherRows { before, after, written: row, stride: self.stride })
    }
}

pub struct OtherRows<'a> {
    before: &'a [f64],
    after: &'a [f64],
    written: usize,
    stride: usize,
}

impl<'a> OtherRows<'a> {
    #[inline]
    pub fn row(&self, row: usize) -> &'a [f64] {
        if row < self.written {
            &self.before[row * self.stride..]
        } else {
            &self.after[(row - self.written - 1) * self.stride..]
        }
    }
}
