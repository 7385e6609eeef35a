//! Reversible-jump Markov chains on the paths of a Neumann series (Doucet, Johansen and Tadić, "On solving integral
//! equations using Markov chain Monte Carlo methods", section 2.2). A sample is one whole chain, in a lane of its own.
//!
//! A path is one or more free points. Update, birth and death are equally likely. A path of m points has m + 1
//! places for a birth, and the longer path m + 1 points to delete, so the choices cancel in the ratio. The paper
//! leaves out the place past the end, whose death then has no reverse.

use serde::Deserialize;

use super::{Batch, Stopped, Worker};
use crate::isa::Isa;
use crate::lanes::{PACK, Rows, add_scaled, padded};
use crate::require;
use crate::tape::{Evaluator, Tape};

const UPDATE: usize = 0;
const BIRTH: usize = 1;
const DEATH: usize = 2;

/// The rows of a chain's sums, as in rmcserve/_methods/integral_equation/rjmcmc.py. Some have a row for each half
/// of the chain.
mod row {
    /// The mass of the shortest paths, from draws of its own.
    pub const CONSTANT: usize = 0;
    /// Whether the path is a shortest one, by half.
    pub const SHORTEST: usize = 1;
    /// The path's length, by half, and then its square.
    pub const LENGTH: usize = 3;
    /// The first coordinate, by half, and then its square.
    pub const PLACE: usize = 6;
    /// How often each move was proposed, and how often accepted.
    pub const MOVES: usize = 9;
    /// A histogram of the lengths. Its last row stands for all longer ones.
    pub const LENGTHS: usize = 15;
    /// Each observation's value times the path's sign, by half.
    pub const OBSERVED: usize = LENGTHS + 32;
}

/// The plan of the Markov chains: their lengths, and the tapes of each target distribution.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Chains {
    dimensions: usize,
    burn_in: u64,
    /// The steps in each half of the rest.
    half: u64,
    /// Observations are made at one step in so many.
    thinning: u64,
    /// Draws for the constant.
    strata: u64,
    /// False gives the birth move as printed, for a test to show that it is wrong.
    appends: bool,
    targets: Vec<Target>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Target {
    /// () -> (a part of the constant, a shortest path's weight, its sign, its point), given (stratum, parameters)
    seed: Tape,
    /// (move, has a point before, has one after, those two, the point) -> (signed ratio, new point), given parameters
    propose: Tape,
    /// the first point -> a value, given an observation's parameters
    observe: Tape,
    runs: Vec<ChainRun>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct ChainRun {
    parameters: Vec<f64>,
    observations: Vec<Vec<f64>>,
    /// Adds weight * a row of sums to an output: (output, row, weight).
    terms: Vec<(usize, usize, f64)>,
}

impl ChainRun {
    fn rows(&self) -> usize {
        row::OBSERVED + 2 * self.observations.len()
    }
}

impl Chains {
    /// Checks that the tapes fit the dimensions, and that each term names an output.
    pub fn check(&self, outputs: usize) -> Result<(), String> {
        let dimensions = self.dimensions;
        require(dimensions > 0 && self.thinning > 0, "a chain is malformed")?;
        for Target { seed, propose, observe, runs } in &self.targets {
            let parameters = propose.scalar_inputs();
            seed.check(1 + parameters, 0, 3 + dimensions)?;
            propose.check(parameters, 3 + 3 * dimensions, 1 + dimensions)?;
            observe.check(observe.scalar_inputs(), dimensions, 1)?;
            let fits = |run: &ChainRun| {
                run.parameters.len() == parameters
                    && run.observations.iter().all(|given| given.len() == observe.scalar_inputs())
                    && run.terms.iter().all(|term| term.0 < outputs && term.1 < run.rows())
            };
            require(runs.iter().all(fits), "a run is out of range")?;
        }
        Ok(())
    }

    /// Allocates a worker for each target.
    pub fn worker<'a>(&'a self, isa: Isa, lanes: usize) -> Vec<ChainWorker<'a>> {
        let worker = |target: &'a Target| {
            let Target { seed, propose, observe, runs } = target;
            let [seed, propose, observe] = [seed, propose, observe].map(|tape| Evaluator::new(tape, isa, lanes));
            let sums = Rows::new(runs.iter().map(ChainRun::rows).max().unwrap_or(0), lanes);
            let (chains, uniforms) = (vec![Chain::default(); lanes], Rows::new(2, lanes));
            ChainWorker { plan: self, isa, target, seed, propose, observe, chains, sums, uniforms }
        };
        self.targets.iter().map(worker).collect()
    }
}

#[derive(Clone, Default)]
struct Chain {
    /// Point after point.
    path: Vec<f64>,
    /// 0 if no shortest path was found to start from. Such a chain adds nothing to either side of the ratio.
    length: usize,
    sign: f64,
    /// The move under way, and its place.
    pending: (usize, usize),
}

/// Runs the chains of one target, one to a lane.
pub struct ChainWorker<'a> {
    plan: &'a Chains,
    isa: Isa,
    target: &'a Target,
    seed: Evaluator<'a>,
    propose: Evaluator<'a>,
    observe: Evaluator<'a>,
    chains: Vec<Chain>,
    sums: Rows,
    uniforms: Rows,
}

impl Worker for Vec<ChainWorker<'_>> {
    fn draw(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        batch.values.packs().fill([0.0; PACK]);
        self.iter_mut().try_for_each(|worker| worker.target.runs.iter().try_for_each(|run| worker.run(run, batch)))
    }
}

impl ChainWorker<'_> {
    fn run(&mut self, run: &ChainRun, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (plan, count) = (self.plan, batch.count);
        self.sums.packs().fill([0.0; PACK]);
        self.start(run, batch)?;
        for step in 0..plan.burn_in + 2 * plan.half {
            batch.check_stop()?;
            self.draw_uniforms(batch);
            self.pick_moves(count);
            self.propose.run(&run.parameters, count, batch.random);
            self.decide(count);
            if let Some(kept) = step.checked_sub(plan.burn_in) {
                let half = usize::from(kept >= plan.half);
                self.count_states(half, count);
                if (kept + 1).is_multiple_of(plan.thinning) {
                    self.observe(run, half, batch);
                }
            }
        }
        for &(output, row, weight) in &run.terms {
            add_scaled(self.isa, batch.values.row_mut(output), weight, &self.sums.row(row)[..count]);
        }
        *batch.steps += count as u64 * (plan.strata + plan.burn_in + 2 * plan.half);
        Ok(())
    }

    fn draw_uniforms(&mut self, batch: &mut Batch<'_>) {
        (0..2).for_each(|row| batch.random.fill_uniform(&mut self.uniforms.row_mut(row)[..padded(batch.count)]));
    }

    /// Sums the constant, and starts each chain from one of its draws, chosen by weight.
    fn start(&mut self, run: &ChainRun, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (mut given, mut weights) = ([&[0.0], &run.parameters[..]].concat(), vec![0.0; batch.count]);
        self.chains.iter_mut().for_each(|chain| (chain.length, chain.sign) = (0, 0.0));
        for stratum in 0..self.plan.strata {
            batch.check_stop()?;
            given[0] = stratum as f64;
            self.seed.run(&given, batch.count, batch.random);
            self.draw_uniforms(batch);
            for (lane, (chain, total)) in self.chains.iter_mut().zip(&mut weights).enumerate() {
                let value = |row: usize| self.seed.output(row)[lane];
                self.sums.row_mut(row::CONSTANT)[lane] += value(0);
                *total += value(1);
                if self.uniforms.row(0)[lane] * *total < value(1) {
                    chain.path.clear();
                    chain.path.extend((3..3 + self.plan.dimensions).map(value));
                    (chain.length, chain.sign) = (1, value(2));
                }
            }
        }
        Ok(())
    }

    fn pick_moves(&mut self, count: usize) {
        let dimensions = self.plan.dimensions;
        for (lane, chain) in self.chains[..count].iter_mut().enumerate().filter(|(_, chain)| chain.length > 0) {
            let scaled = 3.0 * self.uniforms.row(0)[lane];
            let kind = (scaled as usize).min(DEATH);
            let places = chain.length + usize::from(kind == BIRTH && self.plan.appends);
            let place = (((scaled - kind as f64) * places as f64) as usize).min(places - 1);
            let (next, last) = (place + usize::from(kind != BIRTH), chain.length - 1);
            chain.pending = (kind, place);
            for (row, value) in [kind, usize::from(place > 0), usize::from(next <= last)].into_iter().enumerate() {
                self.propose.input_mut(row)[lane] = value as f64;
            }
            for (slot, point) in [place.saturating_sub(1), next.min(last), place.min(last)].into_iter().enumerate() {
                for axis in 0..dimensions {
                    self.propose.input_mut(3 + slot * dimensions + axis)[lane] = chain.path[point * dimensions + axis];
                }
            }
        }
    }

    fn decide(&mut self, count: usize) {
        let dimensions = self.plan.dimensions;
        for (lane, chain) in self.chains[..count].iter_mut().enumerate().filter(|(_, chain)| chain.length > 0) {
            let ((kind, place), ratio) = (chain.pending, self.propose.output(0)[lane]);
            self.sums.row_mut(row::MOVES + 2 * kind)[lane] += 1.0;
            // The shortest path refuses a death, and is counted again.
            if kind == DEATH && chain.length == 1 {
                continue;
            }
            if ratio.is_nan() {
                self.sums.row_mut(row::CONSTANT)[lane] = ratio;
            }
            if self.uniforms.row(1)[lane] < ratio.abs() {
                self.sums.row_mut(row::MOVES + 2 * kind + 1)[lane] += 1.0;
                chain.sign *= ratio.signum();
                let (first, new) = (place * dimensions, (1..=dimensions).map(|row| self.propose.output(row)[lane]));
                match kind {
                    UPDATE => chain.path[first..].iter_mut().zip(new).for_each(|(old, new)| *old = new),
                    BIRTH => (first..).zip(new).for_each(|(at, new)| chain.path.insert(at, new)),
                    _ => drop(chain.path.drain(first..first + dimensions)),
                }
                chain.length = chain.length + usize::from(kind == BIRTH) - usize::from(kind == DEATH);
            }
        }
    }

    fn count_states(&mut self, half: usize, count: usize) {
        for (lane, chain) in self.chains[..count].iter().enumerate().filter(|(_, chain)| chain.length > 0) {
            let mut add = |row: usize, value: f64| self.sums.row_mut(row)[lane] += value;
            add(row::SHORTEST + half, f64::from(chain.length == 1));
            add((row::LENGTHS + chain.length - 1).min(row::OBSERVED - 1), 1.0);
            for (row, value) in [(row::LENGTH, chain.length as f64), (row::PLACE, chain.path[0])] {
                add(row + half, value);
                add(row + 2, value * value);
            }
        }
    }

    fn observe(&mut self, run: &ChainRun, half: usize, batch: &mut Batch<'_>) {
        let living = || self.chains[..batch.count].iter().enumerate().filter(|(_, chain)| chain.length > 0);
        for axis in 0..self.plan.dimensions {
            living().for_each(|(lane, chain)| self.observe.input_mut(axis)[lane] = chain.path[axis]);
        }
        for (number, parameters) in run.observations.iter().enumerate() {
            self.observe.run(parameters, batch.count, batch.random);
            let (sums, values) = (self.sums.row_mut(row::OBSERVED + 2 * number + half), self.observe.output(0));
            living().for_each(|(lane, chain)| sums[lane] += chain.sign * values[lane]);
        }
    }
}
