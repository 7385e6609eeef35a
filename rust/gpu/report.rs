//! Reads what `sums.wgsl` says of one block.

use bytemuck::{AnyBitPattern, cast_slice};

use crate::tally::{Layout, Moments, REPLICATES, Tally};

#[derive(AnyBitPattern, Clone, Copy)]
#[repr(C)]
struct Record {
    range: [f32; 2],
    centre: f32,
    unit: f32,
    powers: [f32; 4],
    /// Samples that are doubted, undefined or near overflow.
    faults: f32,
    /// In parts of eleven bits.
    steps: [f32; 3],
    deviations: [f32; REPLICATES],
}

const RECORD: usize = size_of::<Record>() / size_of::<f32>();

/// The sums of one block, as the device has left them.
pub struct Report<'a> {
    records: &'a [Record],
    products: &'a [f32],
    count: usize,
}

impl<'a> Report<'a> {
    /// Returns how many numbers the report of one block has.
    pub fn length(layout: &Layout) -> usize {
        layout.outputs * RECORD + layout.pairs.len()
    }

    /// Views the numbers of a block of `count` samples.
    pub fn new(layout: &Layout, numbers: &'a [u32], count: usize) -> Self {
        let (records, products) = numbers.split_at(layout.outputs * RECORD);
        Self { records: cast_slice(records), products: cast_slice(products), count }
    }

    /// Returns each output's moments, or `None` if a sample has a fault.
    pub fn moments(&self) -> Option<Vec<Moments>> {
        let moments = |&Record { range, centre, unit, powers, faults, .. }: &Record| {
            let (range, powers) = (range.map(f64::from), powers.map(f64::from));
            (faults == 0.0).then(|| Moments::about(centre.into(), unit.into(), range, powers, self.count as f64))
        };
        self.records.iter().map(moments).collect()
    }

    /// Adds the block to a tally, but for its extremes.
    pub fn add_to(&self, tally: &mut Tally, layout: &Layout, moments: &[Moments]) {
        let count = self.count as f64;
        // The device's deviations are from a centre that is only near the mean, and in a unit of its own.
        let shift = |output: usize| f64::from(self.records[output].powers[0]) / count;
        let unit = |output: usize| f64::from(self.records[output].unit);
        let ratio = |at: usize| if moments[at].spread() > 0.0 { unit(at) / moments[at].unit() } else { 0.0 };
        let product =
            |(&[a, b], &sum): (&[usize; 2], &f32)| (f64::from(sum) - count * shift(a) * shift(b)) * ratio(a) * ratio(b);
        let replicates = |output: usize| {
            std::array::from_fn(|at| {
                let members = self.count.saturating_sub(at).div_ceil(REPLICATES) as f64;
                (f64::from(self.records[output].deviations[at]) - members * shift(output)) * unit(output)
            })
        };
        let products: Vec<f64> = layout.pairs.iter().zip(self.products).map(product).collect();
        let replicates: Vec<_> = (0..layout.outputs).map(replicates).collect();
        tally.add_sums(self.count as u64, moments, &products, &replicates);
        tally.steps += self.records[0].steps.iter().rev().fold(0, |steps, &part| (steps << 11) + part as u64);
    }
}
