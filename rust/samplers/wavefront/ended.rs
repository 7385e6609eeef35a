//! Finds the lanes whose walks have ended, with few branches that depend on chance.

use fearless_simd::{f64x8, prelude::*};

use crate::isa::{Isa, with_simd};
use crate::lanes::PACK;

/// Of 64 lanes, so many are listed at a time however few have ended: where ends are rare, and where they are not.
const BURSTS: [usize; 2] = [3, 8];

/// The set of lanes whose walks ended at the last step.
pub struct Ended {
    isa: Isa,
    /// A bit for each lane.
    marks: Vec<u8>,
    count: usize,
    lanes: Vec<u32>,
    listed: usize,
}

impl Ended {
    /// Makes an empty set for this many lanes.
    pub fn new(isa: Isa, width: usize) -> Self {
        Self { isa, marks: vec![0; 8 * width.div_ceil(64)], count: 0, lanes: vec![0; width + BURSTS[1]], listed: 0 }
    }

    /// Marks those of the first `count` lanes whose margins are not above 0, and no others.
    pub fn mark(&mut self, margins: &[f64], count: usize) {
        let pairs = self.marks[..count.div_ceil(PACK)].iter_mut().zip(margins.as_chunks::<PACK>().0);
        with_simd!(self.isa, simd => for (marks, &pack) in pairs {
            *marks = (!f64x8::simd_from(simd, pack).simd_gt(0.0)).to_bitmask() as u8;
        });
        self.count = count;
    }

    /// Marks one lane more.
    pub fn add(&mut self, lane: usize) {
        self.marks[lane / PACK] |= 1 << (lane % PACK);
    }

    /// Lists the marked lanes in ascending order.
    pub fn list(&mut self) -> &[u32] {
        let (marks, count, lanes) = (&self.marks[..], self.count, &mut self.lanes[..]);
        let were_rare = self.listed <= 2 * count.div_ceil(64);
        self.listed = with_simd!(self.isa, _simd => if were_rare {
            list::<{ BURSTS[0] }>(marks, count, lanes)
        } else {
            list::<{ BURSTS[1] }>(marks, count, lanes)
        });
        &self.lanes[..self.listed]
    }
}

#[inline(always)]
fn list<const BURST: usize>(marks: &[u8], count: usize, lanes: &mut [u32]) -> usize {
    let mut length = 0;
    for (first, &word) in (0..count).step_by(64).zip(marks.as_chunks().0) {
        let mut left = u64::from_le_bytes(word) & (u64::MAX >> 64usize.saturating_sub(count - first));
        let end = length + left.count_ones() as usize;
        loop {
            for entry in &mut lanes[length..][..BURST] {
                *entry = first as u32 + left.trailing_zeros();
                left &= left.wrapping_sub(1);
            }
            if left == 0 {
                break;
            }
            length += BURST;
        }
        length = end;
    }
    length
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Key, Random};

    #[test]
    fn the_list_is_that_of_a_plain_search() {
        for isa in Isa::available() {
            let (mut ended, mut random) =
                (Ended::new(isa, 200), Random::new(isa, Key { seed: 1, stream: 0, block: 0 }));
            for (count, share) in (1..=200).rev().flat_map(|count| [0.0, 0.02, 0.3, 1.0].map(|share| (count, share))) {
                let mut margins = [0.0; 200];
                random.fill_uniform(&mut margins);
                margins.iter_mut().for_each(|margin| *margin -= share);
                (margins[count / 2], margins[count / 3]) = (f64::NAN, 0.0);
                ended.mark(&margins, count);
                ended.add(count / 5);
                let is_ended = |&lane: &usize| margins[lane] <= 0.0 || margins[lane].is_nan() || lane == count / 5;
                assert!(ended.list().iter().map(|&lane| lane as usize).eq((0..count).filter(is_ended)));
            }
        }
    }
}
