//! Functions of random parameters and of a path that is stepped through time. With no steps, this is Monte Carlo or
//! quasi-Monte Carlo integration. Schemes, coupled levels, path functionals and sensitivities are all in the tapes.
//!
//! A sample's coordinates are its sources, then its normal numbers by step (or by component) and noise, then
//! its uniform numbers by step.

#[cfg(feature = "gpu")]
mod kernel;

use serde::Deserialize;

use super::{Batch, Stopped, Worker};
use crate::isa::Isa;
use crate::lanes::{Rows, copy};
use crate::random::Key;
use crate::random::brownian::{Construction, Transform};
use crate::random::points::{MOST_SOBOL_DIMENSIONS, Points};
use crate::require;
use crate::tally::REPLICATES;
use crate::tape::{Evaluator, Tape};

/// The plan of a path on a fixed grid of times, which all lanes step through together.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Paths {
    /// (sources, each noise's first coordinate unless it is built by increments) -> state
    start: Tape,
    /// (state, normals by substep and noise, uniforms) -> state, given the clock and the segment's parameters
    step: Tape,
    /// (sources, records) -> outputs
    finish: Tape,
    sources: usize,
    noises: usize,
    substeps: usize,
    uniforms: usize,
    /// What a step counts for in the work done.
    work: u64,
    sobol_dimensions: usize,
    construction: Construction,
    /// Variance inflation: each noise's first coordinate is multiplied by this, unless it is built by increments.
    #[serde(rename = "widening")]
    inflation: f64,
    segments: Vec<Segment>,
}

/// Equal steps, after which some states are recorded.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Segment {
    from: f64,
    to: f64,
    steps: usize,
    parameters: Vec<f64>,
    records: Vec<usize>,
}

/// A step's start, end, length and number.
type Clock = [f64; CLOCK];
const CLOCK: usize = 4;

impl Segment {
    /// All lengths have the same bits, so what a tape computes from the length alone is computed once.
    fn clocks(&self, first_number: usize) -> impl Iterator<Item = Clock> {
        let length = (self.to - self.from) / self.steps as f64;
        let steps = super::equal_steps(self.from, self.to, self.steps as u64).zip(first_number..);
        steps.map(move |([from, to], number)| [from, to, length, number as f64])
    }
}

impl Paths {
    /// Checks that the tapes fit each other and the counts of coordinates.
    pub fn check(&self, outputs: usize, lanes: usize) -> Result<(), String> {
        let states = self.start.outputs();
        let parameters = self.segments.iter().map(|segment| segment.parameters.len()).max().unwrap_or(0);
        let records = || self.segments.iter().flat_map(|segment| &segment.records);
        let leaders = if self.construction == Construction::Increments { 0 } else { self.noises };
        self.start.check(0, self.sources + leaders, states)?;
        self.step.check(CLOCK + parameters, states + self.substeps * self.noises + self.uniforms, states)?;
        self.finish.check(0, self.sources + records().count(), outputs)?;
        require(self.step.can_feed_back(), "a step moves one state into another")?;
        require(records().all(|&state| state < states), "a record names no state")?;
        require(self.sobol_dimensions <= MOST_SOBOL_DIMENSIONS, "too many Sobol dimensions")?;
        require(lanes.is_multiple_of(REPLICATES), "lanes must hold whole sets of replicates")
    }

    /// Allocates the evaluators, and prepares the Brownian bridge or the principal components.
    pub fn worker(&self, isa: Isa, key: Key, lanes: usize) -> PathWorker<'_> {
        let increments = self.substeps * self.segments.iter().map(|segment| segment.steps).sum::<usize>();
        let transform = Transform::new(self.construction, increments);
        let [start, step, finish] =
            [&self.start, &self.step, &self.finish].map(|tape| Evaluator::new(tape, isa, lanes));
        PathWorker {
            plan: self,
            isa,
            start,
            step,
            finish,
            points: Points::new(isa, key, self.sobol_dimensions, lanes),
            normals: increments * self.noises,
            built: transform.map(|transform| (transform, Rows::new(increments * self.noises, lanes))),
        }
    }
}

/// Steps a batch of paths from their start to their outputs.
pub struct PathWorker<'a> {
    plan: &'a Paths,
    isa: Isa,
    start: Evaluator<'a>,
    step: Evaluator<'a>,
    finish: Evaluator<'a>,
    points: Points,
    normals: usize,
    /// The whole path's increments, where they are not drawn step by step.
    built: Option<(Transform, Rows)>,
}

impl Worker for PathWorker<'_> {
    fn draw(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (plan, count) = (self.plan, batch.count);
        self.begin(batch)?;
        let mut shared = vec![0.0; plan.step.scalar_inputs()];
        let (mut number, mut slots) = (0, plan.sources..);
        for segment in &plan.segments {
            shared[CLOCK..][..segment.parameters.len()].copy_from_slice(&segment.parameters);
            for clock in segment.clocks(number) {
                batch.check_stop()?;
                shared[..CLOCK].copy_from_slice(&clock);
                self.fill_noise(number, batch);
                self.step.run(&shared, count, batch.random);
                self.step.feed_back(count);
                number += 1;
            }
            for (&state, slot) in segment.records.iter().zip(&mut slots) {
                copy(self.isa, self.finish.input_mut(slot), self.step.input(state), count);
            }
        }
        self.finish.run(&[], count, batch.random);
        for output in 0..plan.finish.outputs() {
            copy(self.isa, batch.values.row_mut(output), self.finish.output(output), count);
        }
        *batch.steps += count as u64 * (number as u64 * plan.work).max(1);
        Ok(())
    }
}

impl PathWorker<'_> {
    fn begin(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (plan, count) = (self.plan, batch.count);
        batch.check_stop()?;
        self.points.begin(batch.first, count, batch.random);
        for source in 0..plan.sources {
            self.points.uniform(source, self.finish.input_mut(source), batch.random);
            copy(self.isa, self.start.input_mut(source), self.finish.input(source), count);
        }
        if let Some((transform, rows)) = &mut self.built {
            for row in 0..self.normals {
                self.points.normal(plan.sources + row, rows.row_mut(row), batch.random);
            }
            for noise in 0..plan.noises {
                batch.check_stop()?;
                rows.row_mut(noise)[..count].iter_mut().for_each(|z| *z *= plan.inflation);
                copy(self.isa, self.start.input_mut(plan.sources + noise), rows.row(noise), count);
                transform.apply(self.isa, rows, noise, plan.noises, count);
            }
        }
        self.start.run(&[], count, batch.random);
        self.step.receive(0, &self.start, 0..plan.start.outputs(), count);
        Ok(())
    }

    fn fill_noise(&mut self, number: usize, batch: &mut Batch<'_>) {
        let plan = self.plan;
        let (states, normals) = (plan.start.outputs(), plan.substeps * plan.noises);
        for at in 0..normals {
            let (input, row) = (self.step.input_mut(states + at), number * normals + at);
            match &self.built {
                Some((_, rows)) => copy(self.isa, input, rows.row(row), batch.count),
                None => self.points.normal(plan.sources + row, input, batch.random),
            }
        }
        for at in 0..plan.uniforms {
            let dimension = plan.sources + self.normals + number * plan.uniforms + at;
            self.points.uniform(dimension, self.step.input_mut(states + normals + at), batch.random);
        }
    }
}
