//! Merges blocks in one fixed binary tree, whatever the order in which they arrive.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Layout, Tally};

/// Complete subtrees, by first block, each with its number of blocks. Memory is logarithmic in the count.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct MergeTree(BTreeMap<u64, (u64, Tally)>);

impl MergeTree {
    /// Adds one block, and merges each subtree that it completes.
    pub fn insert(&mut self, block: u64, tally: Tally) {
        self.insert_subtree(block, 1, tally);
    }

    /// Takes in the blocks of another tree, none of which are in this one.
    pub fn absorb(&mut self, other: Self) {
        for (first, (size, tally)) in other.0 {
            self.insert_subtree(first, size, tally);
        }
    }

    fn insert_subtree(&mut self, mut first: u64, mut size: u64, mut tally: Tally) {
        while self.0.get(&(first ^ size)).is_some_and(|sibling| sibling.0 == size) {
            let (_, mut sibling) = self.0.remove(&(first ^ size)).expect("just found");
            if first & size != 0 {
                std::mem::swap(&mut tally, &mut sibling);
            }
            tally.merge(&sibling);
            first &= !size;
            size *= 2;
        }
        self.0.insert(first, (size, tally));
    }

    /// Merges blocks 0, 1, 2, ... up to the first that is missing into `total`. Later ones are left out:
    /// blocks that finish early are those with short paths, so they are no fair sample.
    pub fn add_prefix_to(&self, total: &mut Tally) {
        let mut next = 0;
        while let Some((size, tally)) = self.0.get(&next) {
            total.merge(tally);
            next += size;
        }
    }

    /// Copies the subtrees before the first missing block or sample that is not finite. The first copy holds all their
    /// extremes.
    pub fn prefix(&self) -> Self {
        let (mut prefix, mut next) = (Self::default(), 0);
        while let Some((size, tally)) = self.0.get(&next).filter(|(_, tally)| tally.is_finite()) {
            let mut tally = tally.clone();
            if let Some((_, first)) = prefix.0.get_mut(&0) {
                first.drain_extremes(&mut tally);
            }
            prefix.0.insert(next, (*size, tally));
            next += size;
        }
        prefix
    }

    /// Iterates over the subtrees' tallies, in the order of their blocks.
    pub fn tallies(&self) -> impl Iterator<Item = &Tally> {
        self.0.values().map(|(_, tally)| tally)
    }

    /// Moves all extremes to the first subtree, which makes the tree smaller to send.
    pub fn gather_extremes(&mut self) {
        let mut tallies = self.0.values_mut().map(|(_, tally)| tally);
        if let Some(first) = tallies.next() {
            tallies.for_each(|tally| first.drain_extremes(tally));
        }
    }

    /// Counts the samples of all subtrees.
    pub fn samples(&self) -> u64 {
        self.0.values().map(|(_, tally)| tally.count).sum()
    }

    /// Returns whether this is what whole blocks 0, 1, 2, ... of such a plan leave.
    pub fn is_prefix_of(&self, layout: &Layout, block_size: u64) -> bool {
        let (mut next, mut larger) = (0, u64::MAX / 2 / block_size);
        self.0.iter().all(|(&first, &(size, ref tally))| {
            let is_in_place = first == next && size.is_power_of_two() && size < larger;
            (next, larger) = (next.wrapping_add(size), size);
            is_in_place && tally.count == size * block_size && tally.fits(layout)
        })
    }
}
