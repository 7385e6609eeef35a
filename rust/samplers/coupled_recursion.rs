//! Coupled splitting for x(t) = g(t) + integral of K(t, s) x(s) ds, run forwards (Pinillo Esquivel, "Recursive
//! Monte Carlo for linear ODEs", example 3.1.7). With one point it is the plain recursion (58).
//!
//! A generation is one point in each stratum, all placed by the same uniform numbers. Its values come from those
//! of the generation before, and the outputs from the last. The roulette fixes the number of generations first,
//! and the lanes with most come first, so those at work are always a prefix.

use serde::Deserialize;

use super::{Batch, Stopped, Worker};
use crate::isa::Isa;
use crate::lanes::{Rows, add_scaled, copy, padded};
use crate::require;
use crate::tape::{Evaluator, Tape};

/// The plan of the recursion: its strata, its roulette and its tapes.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CoupledRecursion {
    points: usize,
    dimensions: usize,
    /// The chance of one generation more. Its weight is in the tapes.
    survival: f64,
    /// uniform numbers -> (what K needs of t, g, what K needs of s), given the stratum's number
    place: Tape,
    /// How many values K needs of t.
    targets: usize,
    /// (what K needs of t, x(s), what K needs of s) -> K(t, s) x(s), with the weight of s
    kernel: Tape,
    /// (x(s), what K needs of s) -> a part of an output, given a term's parameters
    observe: Tape,
    /// (output, parameters)
    terms: Vec<(usize, Vec<f64>)>,
    offsets: Vec<f64>,
}

impl CoupledRecursion {
    /// Checks that the tapes fit each other, and that each term names an output.
    pub fn check(&self, outputs: usize) -> Result<(), String> {
        let (rows, width, parameters) = (self.place.outputs(), self.kernel.outputs(), self.observe.scalar_inputs());
        require(self.targets + width <= rows, "a point has too few values")?;
        self.place.check(1, self.dimensions, rows)?;
        self.kernel.check(0, rows, width)?;
        self.observe.check(parameters, rows - self.targets, 1)?;
        require(self.survival < 1.0 && self.offsets.len() == outputs, "the roulette or the offsets are wrong")?;
        require(self.terms.iter().all(|term| term.0 < outputs && term.1.len() == parameters), "a term is out of range")
    }

    /// Allocates the evaluators and two generations of points.
    pub fn worker(&self, isa: Isa, lanes: usize) -> CoupledRecursionWorker<'_> {
        let [place, kernel, observe] =
            [&self.place, &self.kernel, &self.observe].map(|tape| Evaluator::new(tape, isa, lanes));
        let generation = || (0..self.points).map(|_| Rows::new(self.place.outputs(), lanes)).collect();
        CoupledRecursionWorker { plan: self, isa, place, kernel, observe, older: generation(), newer: generation() }
    }
}

/// Computes each generation of points from the one before.
pub struct CoupledRecursionWorker<'a> {
    plan: &'a CoupledRecursion,
    isa: Isa,
    place: Evaluator<'a>,
    kernel: Evaluator<'a>,
    observe: Evaluator<'a>,
    /// For each point, the outputs of `place`, with x in the place of g.
    older: Vec<Rows>,
    newer: Vec<Rows>,
}

impl Worker for CoupledRecursionWorker<'_> {
    fn draw(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let mut descended = 0;
        for count in batch.survivors(self.isa, self.plan.survival).into_iter().rev() {
            self.place_points(count, batch);
            self.inherit(descended, batch)?;
            std::mem::swap(&mut self.older, &mut self.newer);
            descended = count;
        }
        self.record(descended, batch)
    }
}

impl CoupledRecursionWorker<'_> {
    fn place_points(&mut self, count: usize, batch: &mut Batch<'_>) {
        for dimension in 0..self.plan.dimensions {
            batch.random.fill_uniform(&mut self.place.input_mut(dimension)[..padded(count)]);
        }
        for (stratum, point) in self.newer.iter_mut().enumerate() {
            self.place.run(&[stratum as f64], count, batch.random);
            for row in 0..self.plan.place.outputs() {
                copy(self.isa, point.row_mut(row), self.place.output(row), count);
            }
        }
        *batch.steps += (count * self.plan.points) as u64;
    }

    fn inherit(&mut self, count: usize, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let plan = self.plan;
        for origin in self.older.iter().filter(|_| count > 0) {
            batch.check_stop()?;
            for row in plan.targets..plan.place.outputs() {
                copy(self.isa, self.kernel.input_mut(row), origin.row(row), count);
            }
            for target in &mut self.newer {
                for row in 0..plan.targets {
                    copy(self.isa, self.kernel.input_mut(row), target.row(row), count);
                }
                self.kernel.run(&[], count, batch.random);
                for component in 0..plan.kernel.outputs() {
                    let parts = &self.kernel.output(component)[..count];
                    add_scaled(self.isa, target.row_mut(plan.targets + component), 1.0, parts);
                }
            }
        }
        Ok(())
    }

    fn record(&mut self, count: usize, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let plan = self.plan;
        for (output, &offset) in plan.offsets.iter().enumerate() {
            batch.values.row_mut(output).fill(offset);
        }
        for origin in &self.older {
            batch.check_stop()?;
            for row in plan.targets..plan.place.outputs() {
                copy(self.isa, self.observe.input_mut(row - plan.targets), origin.row(row), count);
            }
            for (output, parameters) in &plan.terms {
                self.observe.run(parameters, count, batch.random);
                add_scaled(self.isa, batch.values.row_mut(*output), 1.0, &self.observe.output(0)[..count]);
            }
        }
        Ok(())
    }
}
