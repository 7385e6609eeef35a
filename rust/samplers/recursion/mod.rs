//! Recursive Monte Carlo for Volterra equations, alone or inside time steps (Pinillo Esquivel, "Recursive
//! Monte Carlo for linear ODEs", sections 2.3, 2.6 and 3.2).
//!
//! To estimate an integral over (0, u) of a function of the solution, take w = max(u, `roulette`) and draw
//! s uniformly on (0, w). If s >= u the estimate is 0: that is the Russian roulette. Otherwise it is w times
//! the function at s, which needs the same integral over (0, s). Paths are drawn on the way down and
//! evaluated on the way up, as in code 2.6.9, so a system costs matrix-vector products only. A path has
//! e - 1 points on average when `roulette` is 1.
//!
//! Each level of the recursion is a frame on an explicit stack, holding only the lanes that reached it.
//! What the function is, its control variate and the weight w are all in the tapes.

mod frame;
#[cfg(feature = "gpu")]
mod kernel;

use frame::Frame;
use serde::Deserialize;

use super::{Batch, Stopped, Worker};
use crate::isa::Isa;
use crate::lanes::{PACK, add_scaled, padded};
use crate::require;
use crate::tape::{Evaluator, Tape};

/// One pass from the initial values, forwards or backwards. All tapes but `start` get the two ends of
/// the step and the segment's `parameter` as scalar inputs.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sweep {
    /// sources -> state
    start: Tape,
    /// state -> (carry, kept), which stay frozen during the step; only the carry goes down the recursion
    freeze: Tape,
    /// (s, carry, an integral over (0, s) from each child) -> integrand
    integrand: Tape,
    /// (kept, the step's integral) -> state
    advance: Tape,
    /// state -> observables
    observe: Tape,
    carried: usize,
    /// Independent estimates of each inner integral: for splitting, or for the factors of a polynomial.
    children: usize,
    roulette: f64,
    /// Whether each step has (0, 1) to itself: recursion in recursion. If not, steps are parts of one
    /// (0, 1), and every path runs back to the initial values.
    nested: bool,
    segments: Vec<Segment>,
}

/// Equal steps, then an observation.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Segment {
    from: f64,
    to: f64,
    steps: u64,
    parameter: f64,
    /// Adds weight * observable to an output: (output, observable, weight).
    terms: Vec<(usize, usize, f64)>,
}

impl Sweep {
    /// Checks that the tapes fit each other, and that each term names an output.
    pub fn check(&self, sources: usize, outputs: usize) -> Result<(), String> {
        let (states, frozen, width) = (self.start.outputs(), self.freeze.outputs(), self.integrand.outputs());
        require(self.carried <= frozen, "more is carried than frozen")?;
        self.start.check(0, sources, states)?;
        self.freeze.check(3, states, frozen)?;
        self.integrand.check(3, 1 + self.carried + self.children * width, width)?;
        self.advance.check(3, frozen - self.carried + width, states)?;
        self.observe.check(3, states, self.observe.outputs())?;
        require(self.roulette > 0.0, "the roulette must be positive")?;
        let mut terms = self.segments.iter().flat_map(|segment| &segment.terms);
        require(terms.all(|term| term.0 < outputs && term.1 < self.observe.outputs()), "a term is out of range")
    }
}

/// Runs one sweep for a batch of samples.
pub struct SweepWorker<'a> {
    sweep: &'a Sweep,
    isa: Isa,
    lanes: usize,
    start: Evaluator<'a>,
    freeze: Evaluator<'a>,
    advance: Evaluator<'a>,
    observe: Evaluator<'a>,
    stack: Vec<Frame<'a>>,
    uniforms: Vec<f64>,
}

/// Allocates a worker for each sweep.
pub fn workers(sweeps: &[Sweep], isa: Isa, lanes: usize) -> Vec<SweepWorker<'_>> {
    sweeps.iter().map(|sweep| SweepWorker::new(sweep, isa, lanes)).collect()
}

impl Worker for Vec<SweepWorker<'_>> {
    fn draw(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        batch.values.packs().fill([0.0; PACK]);
        self.iter_mut().try_for_each(|worker| worker.sweep(batch))
    }
}

impl<'a> SweepWorker<'a> {
    fn new(sweep: &'a Sweep, isa: Isa, lanes: usize) -> Self {
        let [start, freeze, advance, observe] =
            [&sweep.start, &sweep.freeze, &sweep.advance, &sweep.observe].map(|tape| Evaluator::new(tape, isa, lanes));
        let uniforms = vec![0.0; padded(lanes)];
        Self { sweep, isa, lanes, start, freeze, advance, observe, stack: Vec::new(), uniforms }
    }

    /// Returns the row from which the initial values read the uniform numbers of one random parameter.
    pub fn source_mut(&mut self, source: usize) -> &mut [f64] {
        self.start.input_mut(source)
    }

    fn sweep(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (count, states) = (batch.count, self.sweep.start.outputs());
        self.start.run(&[], count, batch.random);
        // Between steps, the state lives in the inputs of `freeze`.
        self.freeze.receive(0, &self.start, 0..states, count);
        for segment in &self.sweep.segments {
            for [from, to] in super::equal_steps(segment.from, segment.to, segment.steps) {
                self.step([from, to, segment.parameter], batch)?;
            }
            if !segment.terms.is_empty() {
                self.record(segment, batch);
            }
        }
        Ok(())
    }

    fn record(&mut self, segment: &Segment, batch: &mut Batch<'_>) {
        let count = batch.count;
        for state in 0..self.sweep.start.outputs() {
            self.observe.input_mut(state)[..count].copy_from_slice(&self.freeze.input(state)[..count]);
        }
        self.observe.run(&[segment.from, segment.to, segment.parameter], count, batch.random);
        for &(output, observable, weight) in &segment.terms {
            add_scaled(self.isa, batch.values.row_mut(output), weight, &self.observe.output(observable)[..count]);
        }
    }

    fn step(&mut self, shared: [f64; 3], batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (sweep, count) = (self.sweep, batch.count);
        let (kept, width) = (sweep.carried..sweep.freeze.outputs(), sweep.integrand.outputs());
        self.freeze.run(&shared, count, batch.random);
        self.spawn_root(if sweep.nested { [0.0, 1.0] } else { [shared[0], shared[1]] }, batch);
        self.recurse(&shared, batch)?;
        let root = &self.stack[0];
        if root.count == count {
            self.advance.receive(kept.len(), &root.evaluator, 0..width, count);
        } else {
            root.return_to(&mut self.advance, kept.len());
        }
        self.advance.receive(0, &self.freeze, kept, count);
        self.advance.run(&shared, count, batch.random);
        self.freeze.receive(0, &self.advance, 0..sweep.start.outputs(), count);
        Ok(())
    }

    /// Draws the first point of each path, in (low, high). Only a roulette above 1 can end a path here.
    fn spawn_root(&mut self, [low, high]: [f64; 2], batch: &mut Batch<'_>) {
        self.reserve(0);
        let (root, count) = (&mut self.stack[0], batch.count);
        root.children_done = 0;
        if self.sweep.roulette <= 1.0 {
            root.count = count;
            batch.random.fill_uniform(&mut root.evaluator.input_mut(0)[..padded(count)]);
            root.evaluator.receive(1, &self.freeze, 0..self.sweep.carried, count);
        } else {
            let uniforms = &mut self.uniforms[..padded(count)];
            batch.random.fill_uniform(uniforms);
            root.admit(uniforms, &vec![1.0; uniforms.len()], self.sweep.roulette, count);
            for index in 0..self.sweep.carried {
                root.inherit(1 + index, self.freeze.output(index));
            }
        }
        if [low, high] != [0.0, 1.0] {
            root.evaluator.input_mut(0)[..root.count].iter_mut().for_each(|s| *s = low + *s * (high - low));
        }
    }

    /// Evaluates the integrand in the root frame, depth first.
    fn recurse(&mut self, shared: &[f64; 3], batch: &mut Batch<'_>) -> Result<(), Stopped> {
        let (carried, width) = (self.sweep.carried, self.sweep.integrand.outputs());
        let mut depth = 0;
        loop {
            let frame = &mut self.stack[depth];
            if frame.count > 0 && frame.children_done < self.sweep.children {
                self.spawn_child(depth, batch);
                depth += 1;
                continue;
            }
            batch.check_stop()?;
            if frame.count > 0 {
                frame.evaluator.run(shared, frame.count, batch.random);
                *batch.steps += frame.count as u64;
            }
            let [.., parent, child] = &mut self.stack[..=depth] else { return Ok(()) };
            child.return_to(&mut parent.evaluator, 1 + carried + parent.children_done * width);
            parent.children_done += 1;
            depth -= 1;
        }
    }

    fn spawn_child(&mut self, depth: usize, batch: &mut Batch<'_>) {
        self.reserve(depth + 1);
        let [parent, child, ..] = &mut self.stack[depth..] else { unreachable!("just reserved") };
        let uniforms = &mut self.uniforms[..padded(parent.count)];
        batch.random.fill_uniform(uniforms);
        child.children_done = 0;
        child.admit(uniforms, parent.evaluator.input(0), self.sweep.roulette, parent.count);
        for input in 1..=self.sweep.carried {
            child.inherit(input, parent.evaluator.input(input));
        }
    }

    fn reserve(&mut self, depth: usize) {
        if self.stack.len() <= depth {
            self.stack.push(Frame::new(&self.sweep.integrand, self.isa, self.lanes));
        }
    }
}
