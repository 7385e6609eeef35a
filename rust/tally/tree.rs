//! Merges blocks in one fixed binary tree, whatever the order in which they arrive.

use std::collections::BTreeMap;

use super::Tally;

/// Complete subtrees, by first block, each with its number of blocks. Memory is logarithmic in the count.
#[derive(Default)]
pub struct MergeTree(BTreeMap<u64, (u64, Tally)>);

impl MergeTree {
    pub fn insert(&mut self, block: u64, mut tally: Tally) {
        let (mut first, mut size) = (block, 1);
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
}
