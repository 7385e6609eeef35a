//! All that is kept of a set of samples. Its size does not depend on their number.

mod extremes;
mod moments;
#[cfg(test)]
mod tests;
mod tree;

use extremes::Largest;
pub use moments::Moments;
use serde::{Deserialize, Serialize};
pub use tree::MergeTree;

use crate::isa::{Isa, with_simd};
use crate::lanes::Rows;
use crate::require;

/// Sample i belongs to replicate i % 32. Replicates are independent even where samples are not, so they give the error
/// of quasi-Monte Carlo.
pub const REPLICATES: usize = 32;

/// Says which statistics a tally keeps besides each output's moments.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Layout {
    pub outputs: usize,
    /// Outputs whose correlation is wanted.
    pub pairs: Vec<[usize; 2]>,
    /// Outputs whose extremes are wanted.
    pub tails: Vec<usize>,
    /// Whether the means of replicates are wanted.
    pub replicates: bool,
}

impl Layout {
    /// Checks that each pair and tail names an output.
    pub fn check(&self) -> Result<(), String> {
        let mut named = self.pairs.iter().flatten().chain(&self.tails);
        require(named.all(|&output| output < self.outputs), "a pair or a tail names no output")
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
struct Pair {
    outputs: [usize; 2],
    /// The sum of the products of deviations, each in the unit of its output.
    products: f64,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
struct Tails {
    output: usize,
    upper: Largest,
    /// Of the negated values.
    lower: Largest,
}

/// The mergeable statistics of a set of samples.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Tally {
    pub count: u64,
    /// Work done, as the sampler counts it.
    pub steps: u64,
    pub moments: Vec<Moments>,
    pairs: Vec<Pair>,
    tails: Vec<Tails>,
    /// For each output and replicate, the sum of deviations from the batches' means. Over whole sets of replicates,
    /// that is the sum of deviations from the overall mean.
    pub replicates: Vec<[f64; REPLICATES]>,
}

impl Tally {
    /// Makes an empty tally.
    pub fn new(layout: &Layout) -> Self {
        let tails = |&output| Tails { output, upper: Largest::new(), lower: Largest::new() };
        Self {
            count: 0,
            steps: 0,
            moments: vec![Moments::default(); layout.outputs],
            pairs: layout.pairs.iter().map(|&outputs| Pair { outputs, products: 0.0 }).collect(),
            tails: layout.tails.iter().map(tails).collect(),
            replicates: vec![[0.0; REPLICATES]; if layout.replicates { layout.outputs } else { 0 }],
        }
    }

    /// Makes an empty tally for samples that will be merged with these. The merged result is the same as from a new
    /// one, but far fewer values need to be considered for the extremes.
    pub fn sequel(&self) -> Self {
        let tails =
            |tails: &Tails| Tails { output: tails.output, upper: tails.upper.sequel(), lower: tails.lower.sequel() };
        Self {
            count: 0,
            steps: 0,
            moments: self.moments.clone(),
            pairs: self.pairs.clone(),
            tails: self.tails.iter().map(tails).collect(),
            replicates: vec![[0.0; REPLICATES]; self.replicates.len()],
        }
    }

    /// Adds the first `count` lanes of `values`, which has a row per output.
    pub fn add(&mut self, isa: Isa, values: &Rows, count: usize) {
        let row = |output: usize| &values.row(output)[..count];
        let moments: Vec<Moments> =
            (0..self.moments.len()).map(|output| with_simd!(isa, simd => Moments::of(simd, row(output)))).collect();
        let deviations = |output: usize| {
            let (mean, per_unit) = (moments[output].mean, 1.0 / moments[output].unit());
            row(output).iter().map(move |x| (x - mean) * per_unit)
        };
        let products = |[a, b]: [usize; 2]| deviations(a).zip(deviations(b)).map(|(x, y)| x * y).sum();
        let pairs: Vec<Pair> =
            self.pairs.iter().map(|pair| Pair { products: products(pair.outputs), ..*pair }).collect();
        self.offer_extremes(&moments, row);
        for (output, sums) in self.replicates.iter_mut().enumerate() {
            *sums = with_simd!(isa, _simd => with_deviations(*sums, row(output), moments[output].mean));
        }
        self.merge_moments(count as u64, &moments, &pairs);
    }

    /// Adds samples that were summed up elsewhere: for each pair, the products of deviations in the outputs' units.
    pub fn add_sums(&mut self, count: u64, moments: &[Moments], products: &[f64], replicates: &[[f64; REPLICATES]]) {
        let pairs: Vec<Pair> =
            self.pairs.iter().zip(products).map(|(pair, &products)| Pair { products, ..*pair }).collect();
        let sums = self.replicates.as_flattened_mut().iter_mut().zip(replicates.as_flattened());
        sums.for_each(|(ours, theirs)| *ours += theirs);
        self.merge_moments(count, moments, &pairs);
    }

    /// Lists the outputs for which samples with these moments may hold an extreme.
    pub fn wanted_rows(&self, moments: &[Moments]) -> Vec<usize> {
        let admits = |tails: &&Tails| {
            tails.upper.admits(moments[tails.output].greatest) || tails.lower.admits(-moments[tails.output].least)
        };
        self.tails.iter().filter(admits).map(|tails| tails.output).collect()
    }

    /// Updates the extremes from a batch. It calls `row` only for the [`Tally::wanted_rows`].
    pub fn offer_extremes<'a>(&mut self, moments: &[Moments], row: impl Fn(usize) -> &'a [f64]) {
        for tails in &mut self.tails {
            if tails.upper.admits(moments[tails.output].greatest) {
                tails.upper.offer(row(tails.output), 1.0);
            }
            if tails.lower.admits(-moments[tails.output].least) {
                tails.lower.offer(row(tails.output), -1.0);
            }
        }
    }

    /// Adds the samples of `other`. Rounding depends on the order of merges, which [`MergeTree`] therefore fixes.
    pub fn merge(&mut self, other: &Self) {
        self.steps += other.steps;
        for (ours, theirs) in self.tails.iter_mut().zip(&other.tails) {
            ours.upper.merge(&theirs.upper);
            ours.lower.merge(&theirs.lower);
        }
        let sums = self.replicates.as_flattened_mut().iter_mut().zip(other.replicates.as_flattened());
        sums.for_each(|(ours, theirs)| *ours += theirs);
        self.merge_moments(other.count, &other.moments, &other.pairs);
    }

    fn merge_moments(&mut self, count: u64, moments: &[Moments], pairs: &[Pair]) {
        if self.count == 0 {
            self.moments.copy_from_slice(moments);
            self.pairs.clone_from_slice(pairs);
        } else if count > 0 {
            let (m, n) = (self.count as f64, count as f64);
            let merged: Vec<Moments> = self.moments.iter().zip(moments).map(|(a, b)| a.merged(m, b, n)).collect();
            for (ours, theirs) in self.pairs.iter_mut().zip(pairs) {
                let [a, b] = ours.outputs;
                let rescale =
                    |part: &[Moments]| part[a].unit() / merged[a].unit() * (part[b].unit() / merged[b].unit());
                let gap = |output: usize| (moments[output].mean - self.moments[output].mean) / merged[output].unit();
                ours.products = ours.products * rescale(&self.moments)
                    + theirs.products * rescale(moments)
                    + gap(a) * gap(b) * m * n / (m + n);
            }
            self.moments = merged;
        }
        self.count += count;
    }

    /// Takes over the extremes of `other`, which is going to be merged with this one anyway.
    fn drain_extremes(&mut self, other: &mut Self) {
        for (ours, theirs) in self.tails.iter_mut().zip(&mut other.tails) {
            ours.upper.drain(&mut theirs.upper);
            ours.lower.drain(&mut theirs.lower);
        }
    }

    /// Returns whether a tally that was read from bytes has this layout.
    pub fn fits(&self, layout: &Layout) -> bool {
        self.moments.len() == layout.outputs
            && self.replicates.len() == if layout.replicates { layout.outputs } else { 0 }
            && self.pairs.iter().map(|pair| &pair.outputs).eq(&layout.pairs)
            && self.tails.iter().map(|tails| &tails.output).eq(&layout.tails)
            && self.tails.iter().all(|tails| tails.upper.is_sound() && tails.lower.is_sound())
    }

    /// Returns whether every sample was finite.
    pub fn is_finite(&self) -> bool {
        self.moments.iter().all(|moments| moments.mean.is_finite())
    }

    /// Returns the correlation of each pair, which is 0 where an output does not vary.
    pub fn correlations(&self) -> Vec<f64> {
        let correlation = |pair: &Pair| {
            let spreads = self.moments[pair.outputs[0]].spread() * self.moments[pair.outputs[1]].spread();
            if spreads > 0.0 { pair.products / spreads } else { 0.0 }
        };
        self.pairs.iter().map(correlation).collect()
    }

    /// Returns the smallest and the largest values of each watched output, the most extreme first.
    pub fn extremes(&self) -> Vec<[Vec<f64>; 2]> {
        let ends = |tails: &Tails| [tails.lower.sorted().iter().map(|x| -x).collect(), tails.upper.sorted()];
        self.tails.iter().map(ends).collect()
    }
}

#[inline(always)]
fn with_deviations(mut sums: [f64; REPLICATES], values: &[f64], mean: f64) -> [f64; REPLICATES] {
    let (sets, rest) = values.as_chunks::<REPLICATES>();
    for set in sets {
        for replicate in 0..REPLICATES {
            sums[replicate] += set[replicate] - mean;
        }
    }
    sums.iter_mut().zip(rest).for_each(|(sum, x)| *sum += x - mean);
    sums
}
