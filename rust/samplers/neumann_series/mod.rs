//! Sequential importance sampling for integral equations of the second kind (Doucet, Johansen and Tadić, "On solving
//! integral equations using Markov chain Monte Carlo methods", section 2.1). Proposals, weights, scores and control
//! variates are all in the tapes.
//!
//! Absorption does not depend on the path. So the lengths are drawn first, the longest paths take the first lanes,
//! and no lane ever has to be moved. All paths of one sample have the same length.

#[cfg(feature = "gpu")]
mod kernel;

use std::ops::Range;

use serde::Deserialize;

use super::{Batch, Stopped, Worker};
use crate::isa::Isa;
use crate::lanes::{PACK, add_scaled};
use crate::require;
use crate::tape::{Evaluator, Tape};

const WEIGHT: usize = 0;
const TOTAL: usize = 1;
/// Paths that are stepped side by side. Of a sorted batch, only the first such group has few paths left for long.
const WIDTH: usize = 512;

/// The plan of the paths that sum a Neumann series.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NeumannSeries {
    /// state -> state, given 1 over the chance of this step. The state is a weight, a total, and a point.
    step: Tape,
    /// How many steps every path takes after its first.
    certain: u64,
    /// The chance of each further one.
    survival: f64,
    heads: Vec<Head>,
}

/// One kind of first step.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Head {
    /// () -> (state, what is kept for the finish), given a launch's parameters
    start: Tape,
    /// (total, kept) -> a part of an output, given a term's parameters
    finish: Tape,
    launches: Vec<Launch>,
}

/// One path of each sample, and the outputs that it serves.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Launch {
    parameters: Vec<f64>,
    /// (output, parameters)
    terms: Vec<(usize, Vec<f64>)>,
}

impl NeumannSeries {
    /// Checks that the tapes fit each other, and that each term names an output.
    pub fn check(&self, outputs: usize) -> Result<(), String> {
        let states = self.step.outputs();
        self.step.check(1, states, states)?;
        require(states > TOTAL && self.step.can_feed_back() && self.survival < 1.0, "the step is malformed")?;
        for Head { start, finish, launches } in &self.heads {
            require(start.outputs() >= states, "a start gives too few values")?;
            start.check(start.scalar_inputs(), 0, start.outputs())?;
            finish.check(finish.scalar_inputs(), 1 + start.outputs() - states, 1)?;
            let fits = |launch: &Launch| {
                launch.parameters.len() == start.scalar_inputs()
                    && launch.terms.iter().all(|term| term.0 < outputs && term.1.len() == finish.scalar_inputs())
            };
            require(launches.iter().all(fits), "a launch is out of range")?;
        }
        Ok(())
    }

    /// Allocates the evaluators.
    pub fn worker(&self, isa: Isa, lanes: usize) -> NeumannSeriesWorker<'_> {
        let lanes = lanes.min(WIDTH);
        let heads =
            self.heads.iter().map(|head| [&head.start, &head.finish].map(|tape| Evaluator::new(tape, isa, lanes)));
        NeumannSeriesWorker { plan: self, isa, step: Evaluator::new(&self.step, isa, lanes), heads: heads.collect() }
    }
}

/// Steps a batch's paths in groups, the longest first.
pub struct NeumannSeriesWorker<'a> {
    plan: &'a NeumannSeries,
    isa: Isa,
    step: Evaluator<'a>,
    heads: Vec<[Evaluator<'a>; 2]>,
}

impl Worker for NeumannSeriesWorker<'_> {
    fn draw(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let survivors = batch.survivors(self.isa, self.plan.survival);
        batch.values.packs().fill([0.0; PACK]);
        let count = batch.count;
        (0..count)
            .step_by(WIDTH)
            .try_for_each(|first| self.draw_group(first..count.min(first + WIDTH), &survivors, batch))
    }
}

impl NeumannSeriesWorker<'_> {
    fn draw_group(&mut self, lanes: Range<usize>, survivors: &[usize], batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (plan, count, states) = (self.plan, lanes.len(), self.plan.step.outputs());
        let survivors =
            survivors.iter().take_while(|&&left| left > lanes.start).map(|left| count.min(left - lanes.start));
        for (head, [start, finish]) in plan.heads.iter().zip(&mut self.heads) {
            for launch in &head.launches {
                start.run(&launch.parameters, count, batch.random);
                self.step.receive(0, start, 0..states, count);
                finish.receive(1, start, states..head.start.outputs(), count);
                plan.walk(&mut self.step, survivors.clone(), &mut finish.input_mut(0)[..count], batch)?;
                for (output, parameters) in &launch.terms {
                    finish.run(parameters, count, batch.random);
                    add_scaled(self.isa, &mut batch.values.row_mut(*output)[lanes.clone()], 1.0, finish.output(0));
                }
            }
        }
        Ok(())
    }
}

impl NeumannSeries {
    fn walk(
        &self,
        step: &mut Evaluator<'_>,
        survivors: impl Iterator<Item = usize>,
        totals: &mut [f64],
        batch: &mut Batch<'_>,
    ) -> Result<(), Stopped> {
        let (all, mut count) = (totals.len(), totals.len());
        let certain = (0..self.certain).map(|_| (all, 1.0));
        let schedule = certain.chain(survivors.map(|left| (left, 1.0 / self.survival)));
        let mut steps = count;
        for (left, factor) in schedule {
            batch.check_stop()?;
            if step.input(WEIGHT)[..left].iter().all(|&weight| weight == 0.0) {
                break;
            }
            // A step works on whole packs, so those that end here are saved first.
            totals[left..count].copy_from_slice(&step.input(TOTAL)[left..count]);
            count = left;
            step.run(&[factor], count, batch.random);
            step.feed_back(count);
            steps += count;
        }
        totals[..count].copy_from_slice(&step.input(TOTAL)[..count]);
        *batch.steps += steps as u64;
        Ok(())
    }
}
