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

#[cfg(feature = "gpu")]
mod kernel;

use fearless_simd::prelude::*;
use serde::Deserialize;

use super::{Batch, Stopped, Worker};
use crate::isa::{Isa, with_simd};
use crate::lanes::{PACK, padded};
use crate::require;
use crate::tape::{Machine, Tape};

/// One pass from the initial values, forwards or backwards. All tapes but `start` get the two ends of
/// the step and the segment's `parameter` as uniform inputs.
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

/// The lanes that reached one level. Input 0 of the machine is their position s.
struct Frame<'a> {
    machine: Machine<'a>,
    count: usize,
    /// Which lane of the level above each one came from.
    parents: Vec<u64>,
    children_done: usize,
}

pub struct SweepWorker<'a> {
    sweep: &'a Sweep,
    isa: Isa,
    lanes: usize,
    start: Machine<'a>,
    freeze: Machine<'a>,
    advance: Machine<'a>,
    observe: Machine<'a>,
    stack: Vec<Frame<'a>>,
    uniforms: Vec<f64>,
}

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
            [&sweep.start, &sweep.freeze, &sweep.advance, &sweep.observe].map(|tape| Machine::new(tape, isa, lanes));
        let uniforms = vec![0.0; padded(lanes)];
        Self { sweep, isa, lanes, start, freeze, advance, observe, stack: Vec::new(), uniforms }
    }

    /// The row that the initial values read one of the random parameters' uniform numbers from.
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
            let values = batch.values.row_mut(output)[..count].iter_mut();
            values.zip(self.observe.output(observable)).for_each(|(value, x)| *value += weight * x);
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
            self.advance.receive(kept.len(), &root.machine, 0..width, count);
        } else {
            root.return_to(&mut self.advance, kept.len(), width, count);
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
            batch.random.fill_uniform(&mut root.machine.input_mut(0)[..padded(count)]);
            root.machine.receive(1, &self.freeze, 0..self.sweep.carried, count);
        } else {
            let uniforms = &mut self.uniforms[..padded(count)];
            batch.random.fill_uniform(uniforms);
            root.admit(self.isa, uniforms, &vec![1.0; uniforms.len()], self.sweep.roulette, count);
            for index in 0..self.sweep.carried {
                root.inherit(1 + index, self.freeze.output(index));
            }
        }
        if [low, high] != [0.0, 1.0] {
            root.machine.input_mut(0)[..root.count].iter_mut().for_each(|s| *s = low + *s * (high - low));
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
                frame.machine.run(shared, frame.count, batch.random);
                *batch.steps += frame.count as u64;
            }
            let [.., parent, child] = &mut self.stack[..=depth] else { return Ok(()) };
            child.return_to(&mut parent.machine, 1 + carried + parent.children_done * width, width, parent.count);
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
        child.admit(self.isa, uniforms, parent.machine.input(0), self.sweep.roulette, parent.count);
        for input in 1..=self.sweep.carried {
            child.inherit(input, parent.machine.input(input));
        }
    }

    fn reserve(&mut self, depth: usize) {
        if self.stack.len() <= depth {
            let machine = Machine::new(&self.sweep.integrand, self.isa, self.lanes);
            self.stack.push(Frame { machine, count: 0, parents: vec![0; padded(self.lanes) + PACK], children_done: 0 });
        }
    }
}

impl Frame<'_> {
    /// Plays the roulette for `count` lanes at positions `limits`, and keeps the survivors.
    fn admit(&mut self, isa: Isa, uniforms: &mut [f64], limits: &[f64], roulette: f64, count: usize) {
        // No lane of the padding survives an undefined draw.
        uniforms[count..].fill(f64::NAN);
        let positions = self.machine.input_mut(0);
        self.count = with_simd!(isa, simd => survive(simd, uniforms, limits, roulette, positions, &mut self.parents));
    }

    fn inherit(&mut self, input: usize, row: &[f64]) {
        let lanes = self.machine.input_mut(input)[..self.count].iter_mut();
        lanes.zip(&self.parents).for_each(|(value, &parent)| *value = row[parent as usize]);
    }

    /// Writes the integrand to the parents' inputs from `first` on, and 0 for the paths that ended.
    fn return_to(&self, parent: &mut Machine<'_>, first: usize, width: usize, count: usize) {
        for index in 0..width {
            let row = &mut parent.input_mut(first + index)[..count];
            row.fill(0.0);
            let lanes = self.machine.output(index)[..self.count].iter();
            lanes.zip(&self.parents).for_each(|(&value, &parent)| row[parent as usize] = value);
        }
    }
}

/// One uniform number both plays the roulette and places the next point. Returns the number of survivors.
#[inline(always)]
fn survive<S: Simd>(
    simd: S,
    uniforms: &[f64],
    limits: &[f64],
    roulette: f64,
    positions: &mut [f64],
    parents: &mut [u64],
) -> usize {
    let width = S::f64s::LEN;
    let mut lanes = S::u64s::from_slice(simd, &[0, 1, 2, 3, 4, 5, 6, 7][..width]);
    let mut count = 0;
    for (uniform, limit) in uniforms.chunks_exact(width).zip(limits.chunks_exact(width)) {
        let limit = S::f64s::from_slice(simd, limit);
        let position = S::f64s::from_slice(simd, uniform) * limit.max(roulette);
        let survives = position.simd_lt(limit);
        position.compress(survives).store_slice(&mut positions[count..count + width]);
        lanes.compress(survives).store_slice(&mut parents[count..count + width]);
        count += survives.to_bitmask().count_ones() as usize;
        lanes += width as u64;
    }
    count
}
