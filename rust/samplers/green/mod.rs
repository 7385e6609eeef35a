//! Linear ODEs y' = A(t) y + b(t) with any linear conditions, through the Green's function of a nearby operator:
//! A is frozen on each cell and taken exactly, and only what remains is sampled. Unbiased.
//!
//! The recursion is in two layers. In each cell, `walk` estimates what the remainder adds to the outflow, given the
//! inflow. The equations that join the cells then turn all outflows into errors at the nodes, which are the inflows
//! of the next term of the Neumann series. Russian roulette ends both.

mod factors;
mod operator;
mod walk;

use factors::Factors;
use operator::Operator;
use serde::Deserialize;
use walk::{Uniforms, Walker};

use super::{Batch, Stopped, Worker};
use crate::isa::Isa;
use crate::lanes::{PACK, Rows};
use crate::require;
use crate::tape::Tape;

/// The plan of a linear ODE on a mesh of cells.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Green {
    states: usize,
    /// (t, y) -> A y + k b, given k
    slopes: Tape,
    operators: Vec<Operator>,
    /// Cell j lies between nodes j and j + 1.
    cells: Vec<Cell>,
    factors: Factors,
    /// The chance that a walk or the series goes on; 0 if A is constant on each cell.
    survival: f64,
    goal: Goal,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Goal {
    /// Each term adds weight * (the error at a node and state) to an output: (output, place, weight).
    Solve { offsets: Vec<f64>, terms: Vec<(usize, usize, f64)> },
    /// For a pilot: the sum of squares of some functionals of each cell's outflow. The outputs are those of the
    /// series' first term by cell, those of its later terms by cell, and those of all cells by term.
    Survey { terms: usize, functionals: Vec<Vec<f64>> },
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Cell {
    from: f64,
    to: f64,
    operator: usize,
    /// The shortest distance over which the Green's function changes.
    reach: f64,
    /// The node in whose place the cell's equations stand.
    row: usize,
    /// The control variate, by state and rising power of a variable that goes from -1 to 1.
    control: Vec<f64>,
    /// Its error as it flows in, but for the remainder.
    inflow: Vec<f64>,
}

impl Cell {
    fn width(&self) -> f64 {
        self.to - self.from
    }

    /// One state's value and slope.
    #[inline(always)]
    fn control_at(&self, state: usize, states: usize, at: f64) -> (f64, f64) {
        let (length, scale) = (self.control.len() / states, 2.0 / self.width());
        let (x, powers) = (at * scale - 1.0, self.control[state * length..][..length].iter());
        let (value, slope) = powers.rev().fold((0.0, 0.0), |(value, slope), c| (value * x + c, slope * x + value));
        (value, slope * scale)
    }
}

impl Green {
    /// Checks that the cells, operators, factors and goal fit each other.
    pub fn check(&self, outputs: usize) -> Result<(), String> {
        let (states, cells) = (self.states, self.cells.len());
        self.slopes.check(1, 1 + states, states)?;
        self.operators.iter().try_for_each(|operator| operator.check(states))?;
        self.factors.check()?;
        require(states > 0 && self.factors.size() == (cells + 1) * states, "the factors do not fit the cells")?;
        let is_sound = |cell: &Cell| {
            cell.operator < self.operators.len() && cell.row <= cells && cell.inflow.len() == states && cell.reach > 0.0
        };
        require(self.cells.iter().all(is_sound) && (0.0..1.0).contains(&self.survival), "a cell is malformed")?;
        let fits = match &self.goal {
            Goal::Solve { offsets, terms } => {
                offsets.len() == outputs && terms.iter().all(|term| term.0 < outputs && term.1 < self.factors.size())
            }
            Goal::Survey { terms, functionals } => outputs == 2 * cells + terms && functionals.len() == cells,
        };
        require(fits, "the goal does not fit the outputs")
    }

    /// Allocates the scratch space of the walks.
    pub fn worker(&self, isa: Isa, lanes: usize) -> GreenWorker<'_> {
        GreenWorker { plan: self, walker: Walker::new(self, isa, lanes), errors: Vec::new(), next: Vec::new() }
    }
}

/// Sums the Neumann series of each sample, term by term.
pub struct GreenWorker<'a> {
    plan: &'a Green,
    walker: Walker<'a>,
    /// The last term and the one being drawn: by sample still going, node and state.
    errors: Vec<f64>,
    next: Vec<f64>,
}

impl Worker for GreenWorker<'_> {
    fn draw(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (plan, size) = (self.plan, self.plan.factors.size());
        batch.values.packs().fill([0.0; PACK]);
        if let Goal::Solve { offsets, .. } = &plan.goal {
            offsets.iter().enumerate().for_each(|(output, &offset)| batch.values.row_mut(output).fill(offset));
        }
        let (mut lanes, mut room, mut term) = ((0..batch.count).collect::<Vec<_>>(), vec![0.0; size], 0);
        while !lanes.is_empty() {
            self.draw_outflows(term, &lanes, batch)?;
            self.errors.clear();
            let mut going = Vec::new();
            for (&lane, errors) in lanes.iter().zip(self.next.chunks_exact_mut(size)) {
                batch.check_stop()?;
                let chance = plan.record(term, lane, errors, &mut room, batch.values);
                if Uniforms::new(batch.random).draw() < chance {
                    going.push(lane);
                    self.errors.extend(errors.iter().map(|error| error / chance));
                }
            }
            (lanes, term) = (going, term + 1);
        }
        Ok(())
    }
}

impl GreenWorker<'_> {
    fn draw_outflows(&mut self, term: usize, lanes: &[usize], batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (states, size) = (self.plan.states, self.plan.factors.size());
        self.next.clear();
        self.next.resize(lanes.len() * size, 0.0);
        let mut outflows = vec![0.0; lanes.len() * states];
        for (node, cell) in self.plan.cells.iter().enumerate() {
            batch.check_stop()?;
            let inflow = |sample: usize| match term {
                0 => [&cell.inflow[..]; 2],
                _ => [node, node + 1].map(|node| &self.errors[sample * size + node * states..][..states]),
            };
            outflows.fill(0.0);
            let uniforms = &mut Uniforms::new(batch.random);
            *batch.steps += self.walker.walk(cell, term == 0, &inflow, &mut outflows, uniforms) as u64;
            for (next, outflow) in self.next.chunks_exact_mut(size).zip(outflows.chunks_exact(states)) {
                next[cell.row * states..][..states].copy_from_slice(outflow);
            }
        }
        Ok(())
    }
}

impl Green {
    /// Turns one sample's outflows into errors at the nodes, and scores them. Returns the chance of another term.
    fn record(&self, term: usize, lane: usize, vector: &mut [f64], room: &mut [f64], values: &mut Rows) -> f64 {
        match &self.goal {
            Goal::Solve { terms, .. } => {
                self.factors.solve(vector, room);
                terms.iter().for_each(|&(output, at, weight)| values.row_mut(output)[lane] += weight * vector[at]);
                self.survival
            }
            Goal::Survey { terms, functionals } => {
                let cells = self.cells.len();
                for (number, (cell, functionals)) in self.cells.iter().zip(functionals).enumerate() {
                    let outflow = &vector[cell.row * self.states..];
                    let value = |functional: &[f64]| functional.iter().zip(outflow).map(|(w, x)| w * x).sum::<f64>();
                    let energy: f64 = functionals.chunks_exact(self.states).map(|row| value(row).powi(2)).sum();
                    values.row_mut(term.min(1) * cells + number)[lane] += energy;
                    values.row_mut(2 * cells + term)[lane] += energy;
                }
                self.factors.solve(vector, room);
                f64::from(term + 1 < *terms)
            }
        }
    }
}
