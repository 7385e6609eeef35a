//! Walks that run until they leave a domain: on spheres, in Euler steps or on a lattice. The equation, the geometry and
//! the method are all in the tapes. A sample is one walk from each launch.
//!
//! A state's first row is its margin, and the walk goes on while that is above 0. Walks end unevenly, so each ended
//! lane is handed to a waiting walk. Two coupled levels walk together until either ends. The other then goes on in
//! several copies, which averages out most of their difference (Giles and Bernal, "Multilevel estimation of expected
//! exit times and other functionals of stopped diffusions").

#[cfg(feature = "gpu")]
mod kernel;

use serde::Deserialize;

use super::crowd::{Crowd, Queue, Stride};
use super::{Batch, Stopped, Worker};
use crate::arrays::Array;
use crate::isa::Isa;
use crate::points::{MOST_SOBOL_DIMENSIONS, Points};
use crate::random::Key;
use crate::require;
use crate::tally::REPLICATES;
use crate::tape::{Machine, Tape};

/// Launches go in groups whose waiting states hold about this many numbers.
const GROUP_NUMBERS: usize = 1 << 16;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Exits {
    /// Sobol coordinates -> (a margin if the legs are coupled, the state of each leg), given a launch's parameters
    start: Tape,
    /// The steps that the start takes itself.
    start_work: u64,
    /// One, or two whose scores are added.
    legs: Vec<Leg>,
    /// On (margin, the state of each leg).
    coupled: Option<Stride>,
    copies: usize,
    launches: Vec<Launch>,
    /// What each output starts from.
    offsets: Vec<f64>,
    /// Walks that are stepped side by side.
    width: usize,
    /// A walk that outlasts this is scored with its margin still above 0.
    most_steps: u64,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Leg {
    stride: Stride,
    /// state -> scores
    finish: Tape,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Launch {
    parameters: Vec<f64>,
    /// (score, output, weight)
    terms: Vec<(usize, usize, f64)>,
}

impl Exits {
    fn scores(&self) -> usize {
        self.legs[0].finish.outputs()
    }

    pub fn check(&self, outputs: usize, lanes: usize, arrays: &[Array<'_>]) -> Result<(), String> {
        let has_whole_sets = lanes.is_multiple_of(REPLICATES) && self.width.is_multiple_of(REPLICATES);
        require(self.start.inputs() == 0 || has_whole_sets, "Sobol points come in whole sets of replicates")?;
        require(self.start.inputs() <= MOST_SOBOL_DIMENSIONS, "too many Sobol dimensions")?;
        require((1..=2).contains(&self.legs.len()), "there are one or two legs")?;
        let rows = usize::from(self.coupled.is_some()) + self.legs.iter().map(|leg| leg.stride.rows()).sum::<usize>();
        self.start.check_attached(self.start.uniform_inputs(), self.start.inputs(), rows, arrays)?;
        for leg in &self.legs {
            leg.stride.check(leg.stride.rows(), arrays)?;
            leg.finish.check_attached(0, leg.stride.rows(), self.scores(), arrays)?;
        }
        self.coupled.iter().try_for_each(|stride| stride.check(rows, arrays))?;
        let fits = |launch: &Launch| {
            launch.parameters.len() == self.start.uniform_inputs()
                && launch.terms.iter().all(|&(score, output, _)| score < self.scores() && output < outputs)
        };
        require(self.launches.iter().all(fits), "a launch does not fit the tapes")?;
        require(self.offsets.len() == outputs, "each output has an offset")?;
        require(self.copies > 0 && self.width > 0, "there are no walks")
    }

    pub fn worker<'a>(&'a self, isa: Isa, key: Key, arrays: &[Array<'a>]) -> ExitWorker<'a> {
        let machine = |tape| Machine::attached(tape, isa, self.width, arrays);
        let crowd = |stride| Crowd::new(stride, isa, self.width, self.most_steps, arrays);
        ExitWorker {
            plan: self,
            points: Points::new(isa, key, self.start.inputs(), self.width),
            start: machine(&self.start),
            started: Queue::new(self.start.outputs()),
            coupled: self.coupled.as_ref().map(|stride| (crowd(stride), Queue::new(stride.rows()))),
            legs: self
                .legs
                .iter()
                .map(|leg| LegWorker {
                    crowd: crowd(&leg.stride),
                    finish: machine(&leg.finish),
                    waiting: Queue::new(leg.stride.rows()),
                    ended: Queue::new(leg.stride.rows()),
                })
                .collect(),
            totals: vec![Vec::new(); self.scores()],
        }
    }
}

pub struct ExitWorker<'a> {
    plan: &'a Exits,
    points: Points,
    start: Machine<'a>,
    started: Queue,
    coupled: Option<(Crowd<'a>, Queue)>,
    legs: Vec<LegWorker<'a>>,
    /// By score, for each walk of the group.
    totals: Vec<Vec<f64>>,
}

struct LegWorker<'a> {
    crowd: Crowd<'a>,
    finish: Machine<'a>,
    waiting: Queue,
    ended: Queue,
}

impl Worker for ExitWorker<'_> {
    fn draw(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (plan, count) = (self.plan, batch.count);
        for (output, &offset) in plan.offsets.iter().enumerate() {
            batch.values.row_mut(output)[..count].fill(offset);
        }
        let size = (GROUP_NUMBERS / (count * plan.start.outputs())).max(1);
        for (number, group) in plan.launches.chunks(size).enumerate() {
            self.launch(group, number * size, batch)?;
            self.walk(group.len() * count, batch)?;
            for (at, launch) in group.iter().enumerate() {
                for &(score, output, weight) in &launch.terms {
                    let parts = &self.totals[score][at * count..][..count];
                    batch.values.row_mut(output).iter_mut().zip(parts).for_each(|(sum, part)| *sum += weight * part);
                }
            }
        }
        Ok(())
    }
}

impl ExitWorker<'_> {
    fn launch(&mut self, group: &[Launch], first_launch: usize, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let plan = self.plan;
        self.started.clear();
        self.start.forget();
        for (at, launch) in group.iter().enumerate() {
            batch.check_stop()?;
            self.points.switch_to(first_launch + at);
            *batch.steps += batch.count as u64 * plan.start_work;
            for first in (0..batch.count).step_by(plan.width) {
                let count = plan.width.min(batch.count - first);
                self.points.begin(batch.first + first as u64, count, batch.random);
                for input in 0..plan.start.inputs() {
                    self.points.uniform(input, self.start.input_mut(input), batch.random);
                }
                self.start.run(&launch.parameters, count, batch.random);
                self.started.append(at * batch.count + first, count, |row| self.start.output(row));
            }
        }
        Ok(())
    }

    fn walk(&mut self, walks: usize, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        for totals in &mut self.totals {
            totals.clear();
            totals.resize(walks, 0.0);
        }
        let (source, mut first_row, copies) = match &mut self.coupled {
            Some((crowd, parted)) => {
                crowd.run(&self.started, parted, batch)?;
                (&*parted, 1, self.plan.copies)
            }
            None => (&self.started, 0, 1),
        };
        let is_alone = self.legs.len() == 1 && first_row == 0;
        for leg in &mut self.legs {
            if !is_alone {
                leg.waiting.split_from(source, first_row, copies);
                first_row += leg.waiting.rows();
            }
            leg.crowd.run(if is_alone { source } else { &leg.waiting }, &mut leg.ended, batch)?;
            leg.score(&mut self.totals, self.plan.width, batch);
        }
        Ok(())
    }
}

impl LegWorker<'_> {
    fn score(&mut self, totals: &mut [Vec<f64>], width: usize, batch: &mut Batch<'_>) {
        self.finish.forget();
        for (at, tickets) in self.ended.tickets.chunks(width).enumerate() {
            for (row, states) in self.ended.states.iter().enumerate() {
                self.finish.input_mut(row)[..tickets.len()].copy_from_slice(&states[at * width..][..tickets.len()]);
            }
            self.finish.run(&[], tickets.len(), batch.random);
            for (score, totals) in totals.iter_mut().enumerate() {
                for (ticket, value) in tickets.iter().zip(self.finish.output(score)) {
                    totals[ticket.walk as usize] += value * ticket.share;
                }
            }
        }
    }
}
