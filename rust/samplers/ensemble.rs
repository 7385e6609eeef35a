//! Functions of the solution of a random ODE (Pinillo Esquivel, "Recursive Monte Carlo for linear ODEs",
//! example 4.0.1). A sample draws the parameters once, and solves with them several times. Given the
//! parameters the copies are independent, so their products are unbiased for powers of the solution.
//!
//! A series, such as that of an exponential, takes a term from each round of copies until its roulette ends it.

use serde::Deserialize;

use super::recursion::{Sweep, SweepWorker};
use super::{Batch, Stopped, Worker};
use crate::isa::Isa;
use crate::lanes::{PACK, Rows, copy};
use crate::random::Key;
use crate::random::points::{MOST_SOBOL_DIMENSIONS, Points};
use crate::require;
use crate::tally::REPLICATES;
use crate::tape::{Evaluator, Tape};

/// The plan of a random ODE: the solvers of its copies, and the tape that combines them.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ensemble {
    sources: usize,
    sobol_dimensions: usize,
    /// Each takes the sources, and gives `readings` values of the solution.
    solvers: Vec<Vec<Sweep>>,
    readings: usize,
    /// The solver of each copy.
    copies: Vec<usize>,
    /// Values kept from round to round, 0 at first. There is another round while the first is above 0 in any lane.
    memory: usize,
    /// (memory, sources, readings by copy) -> (memory, outputs), given the round's number
    finish: Tape,
}

impl Ensemble {
    /// Checks that the solvers and the last tape fit each other.
    pub fn check(&self, outputs: usize, lanes: usize) -> Result<(), String> {
        self.solvers.iter().flatten().try_for_each(|sweep| sweep.check(self.sources, self.readings))?;
        let inputs = self.memory + self.sources + self.copies.len() * self.readings;
        self.finish.check(1, inputs, self.memory + outputs)?;
        require(self.copies.iter().all(|&solver| solver < self.solvers.len()), "a copy names no solver")?;
        require(self.sobol_dimensions <= MOST_SOBOL_DIMENSIONS, "too many Sobol dimensions")?;
        require(lanes.is_multiple_of(REPLICATES), "lanes must hold whole sets of replicates")
    }

    /// Allocates the solvers' workers and the source of quasi-Monte Carlo points.
    pub fn worker(&self, isa: Isa, key: Key, lanes: usize) -> EnsembleWorker<'_> {
        EnsembleWorker {
            plan: self,
            isa,
            points: Points::new(isa, key, self.sobol_dimensions, lanes),
            solvers: self.solvers.iter().map(|sweeps| super::recursion::workers(sweeps, isa, lanes)).collect(),
            finish: Evaluator::new(&self.finish, isa, lanes),
            readings: Rows::new(self.readings, lanes),
            memory: Rows::new(self.memory, lanes),
        }
    }
}

/// Draws each sample's parameters, and solves its copies round by round.
pub struct EnsembleWorker<'a> {
    plan: &'a Ensemble,
    isa: Isa,
    points: Points,
    solvers: Vec<Vec<SweepWorker<'a>>>,
    finish: Evaluator<'a>,
    readings: Rows,
    memory: Rows,
}

impl Worker for EnsembleWorker<'_> {
    fn draw(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (plan, count) = (self.plan, batch.count);
        self.points.begin(batch.first, count, batch.random);
        for source in 0..plan.sources {
            self.points.uniform(source, self.finish.input_mut(plan.memory + source), batch.random);
            for sweep in self.solvers.iter_mut().flatten() {
                copy(self.isa, sweep.source_mut(source), self.finish.input(plan.memory + source), count);
            }
        }
        self.memory.packs().fill([0.0; PACK]);
        for round in 0u32.. {
            batch.check_stop()?;
            self.solve_copies(batch)?;
            for row in 0..plan.memory {
                copy(self.isa, self.finish.input_mut(row), self.memory.row(row), count);
            }
            self.finish.run(&[round.into()], count, batch.random);
            if plan.memory == 0 || !self.finish.output(0)[..count].iter().any(|&more| more > 0.0) {
                break;
            }
            for row in 0..plan.memory {
                copy(self.isa, self.memory.row_mut(row), self.finish.output(row), count);
            }
        }
        for output in plan.memory..plan.finish.outputs() {
            copy(self.isa, batch.values.row_mut(output - plan.memory), self.finish.output(output), count);
        }
        Ok(())
    }
}

impl EnsembleWorker<'_> {
    fn solve_copies(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (plan, count) = (self.plan, batch.count);
        let mut slots = plan.memory + plan.sources..;
        for &solver in &plan.copies {
            let Batch { first, stop, .. } = *batch;
            let values = &mut self.readings;
            let mut inner = Batch { first, count, random: batch.random, values, steps: batch.steps, stop };
            self.solvers[solver].draw(&mut inner)?;
            for (reading, slot) in (0..plan.readings).zip(&mut slots) {
                copy(self.isa, self.finish.input_mut(slot), self.readings.row(reading), count);
            }
        }
        Ok(())
    }
}
