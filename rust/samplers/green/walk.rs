//! The recursion inside one cell: what the remainder adds to the state that flows out of it.
//!
//! The error e of the control variate z obeys e' = F e + f, where f = A (z + e) + b - z' - F e. The outflow is an
//! integral of f against the Green's function, and so is e at the point drawn for it. Points are drawn on the way
//! down and evaluated on the way up, a level of all samples at a time.

use super::operator::{Operator, Scratch, Way, add_product};
use super::{Cell, Green};
use crate::isa::{Isa, with_simd};
use crate::random::Random;
use crate::tape::Evaluator;

/// Hands out uniform numbers one at a time.
pub struct Uniforms<'a> {
    random: &'a mut Random,
    buffer: [f64; 64],
    left: usize,
}

impl<'a> Uniforms<'a> {
    /// Starts with an empty buffer.
    pub fn new(random: &'a mut Random) -> Self {
        Self { random, buffer: [0.0; 64], left: 0 }
    }

    /// Returns the next number in (0, 1).
    pub fn draw(&mut self) -> f64 {
        if self.left == 0 {
            self.random.fill_uniform(&mut self.buffer);
            self.left = self.buffer.len();
        }
        self.left -= 1;
        self.buffer[self.left]
    }
}

/// A point of (0, length) and its weight. Its density falls like 1 / (distance + reach) from both ends, so that
/// an exponential of any rate up to 1 / reach is well sampled.
fn near_ends(uniform: f64, length: f64, reach: f64) -> (f64, f64) {
    if length <= 2.0 * reach {
        return (uniform * length, length);
    }
    let (span, side) = (libm::log1p(length / reach), 2.0 * uniform - 1.0);
    let near = reach * libm::expm1(side.abs() * span);
    let far = (length - near).max(0.0);
    (if side < 0.0 { near } else { far }, 2.0 * span / (1.0 / (near + reach) + 1.0 / (far + reach)))
}

#[derive(Clone, Copy)]
struct Point {
    sample: usize,
    /// From the start of the cell.
    at: f64,
    weight: f64,
    /// Its place in the level above, the way from it to there, and how far that is.
    parent: (usize, Way, f64),
}

#[derive(Default)]
struct Level {
    points: Vec<Point>,
    /// e at each point, and then f.
    vectors: Vec<f64>,
}

/// Gives a sample's error at the start and at the end of the cell. Only what flows in is read.
pub type Inflow<'a> = dyn Fn(usize) -> [&'a [f64]; 2] + 'a;

/// What stays the same on the way up.
#[derive(Clone, Copy)]
struct Climb<'a, 'b> {
    cell: &'a Cell,
    operator: &'a Operator,
    forced: bool,
    inflow: &'a Inflow<'b>,
    depth: usize,
}

/// Runs the recursion of a cell for all samples of a batch.
pub struct Walker<'a> {
    plan: &'a Green,
    isa: Isa,
    slopes: Evaluator<'a>,
    levels: Vec<Level>,
    room: Scratch,
    spare: Vec<f64>,
}

impl<'a> Walker<'a> {
    /// Allocates the evaluator and the scratch vectors.
    pub fn new(plan: &'a Green, isa: Isa, lanes: usize) -> Self {
        let slopes = Evaluator::new(&plan.slopes, isa, lanes);
        Self { plan, isa, slopes, levels: Vec::new(), room: Scratch::new(plan.states), spare: vec![0.0; plan.states] }
    }

    /// Adds each sample's outflow to its part of `outflows`, and returns the number of points. Without `forced`,
    /// b and the control variate are left out.
    pub fn walk(
        &mut self,
        cell: &Cell,
        forced: bool,
        inflow: &Inflow<'_>,
        outflows: &mut [f64],
        uniforms: &mut Uniforms<'_>,
    ) -> usize {
        let (states, operator) = (self.plan.states, &self.plan.operators[cell.operator]);
        let depth = self.draw_points(cell, operator, outflows.len() / states, uniforms);
        let climb = Climb { cell, operator, forced, inflow, depth };
        // Loops of a known small length unroll, and run several times as fast.
        match states {
            1 => self.climb(1, &climb, outflows, uniforms.random),
            2 => self.climb(2, &climb, outflows, uniforms.random),
            3 => self.climb(3, &climb, outflows, uniforms.random),
            4 => self.climb(4, &climb, outflows, uniforms.random),
            _ => with_simd!(self.isa, _simd => self.climb(states, &climb, outflows, uniforms.random)),
        }
        self.levels[..depth].iter().map(|level| level.points.len()).sum()
    }

    #[inline(always)]
    fn climb(&mut self, states: usize, climb: &Climb<'_, '_>, outflows: &mut [f64], random: &mut Random) {
        let Climb { cell, operator, forced, inflow, depth } = *climb;
        for level in 0..depth {
            self.set_free_errors(states, level, cell, operator, inflow);
        }
        for level in (0..depth).rev() {
            self.evaluate(states, level, cell, operator, forced, random);
            let (above, here) = self.levels.split_at_mut(level);
            for (point, f) in here[0].points.iter().zip(here[0].vectors.chunks_exact(states)) {
                let (parent, way, distance) = point.parent;
                let (ways, target) = match above.last_mut() {
                    Some(above) => (std::slice::from_ref(&way), &mut above.vectors[parent * states..]),
                    None => (&operator.ways[..], &mut outflows[parent * states..]),
                };
                for &way in ways {
                    let (weight, to_edge) = match way {
                        Way::Forwards => (point.weight, cell.width() - point.at),
                        Way::Backwards => (-point.weight, point.at),
                    };
                    let distance = if level == 0 { to_edge } else { distance };
                    operator.spread(way, distance, weight, f, &mut target[..states], &mut self.room);
                }
            }
        }
    }

    /// Returns the number of levels.
    fn draw_points(&mut self, cell: &Cell, operator: &Operator, count: usize, uniforms: &mut Uniforms<'_>) -> usize {
        let (survival, ways) = (self.plan.survival, operator.ways.len() as f64);
        self.levels.resize_with(self.levels.len().max(1), Level::default);
        self.levels[0].points.clear();
        self.levels[0].points.extend((0..count).map(|sample| {
            let (at, weight) = near_ends(uniforms.draw(), cell.width(), cell.reach);
            Point { sample, at, weight, parent: (sample, Way::Forwards, 0.0) }
        }));
        let mut depth = 0;
        while !self.levels[depth].points.is_empty() {
            self.levels.resize_with(self.levels.len().max(depth + 2), Level::default);
            let [parents, children, ..] = &mut self.levels[depth..] else { unreachable!("just reserved") };
            children.points.clear();
            for (number, parent) in parents.points.iter().enumerate() {
                // One number plays the roulette, and picks the side.
                let Some(&way) = operator.ways.get((uniforms.draw() / survival * ways) as usize) else { continue };
                let room = if way == Way::Forwards { parent.at } else { cell.width() - parent.at };
                let (distance, weight) = near_ends(uniforms.draw(), room.max(0.0), cell.reach);
                let at = if way == Way::Forwards { parent.at - distance } else { parent.at + distance };
                let (sample, weight) = (parent.sample, weight * ways / survival);
                children.points.push(Point { sample, at, weight, parent: (number, way, distance) });
            }
            depth += 1;
        }
        depth
    }

    /// The part of e that comes from the inflow. Where A is F, f does not depend on e.
    #[inline(always)]
    fn set_free_errors(&mut self, states: usize, level: usize, cell: &Cell, operator: &Operator, inflow: &Inflow<'_>) {
        let level = &mut self.levels[level];
        level.vectors.clear();
        level.vectors.resize(level.points.len() * states, 0.0);
        if self.plan.survival == 0.0 {
            return;
        }
        for (point, error) in level.points.iter().zip(level.vectors.chunks_exact_mut(states)) {
            let [start, end] = inflow(point.sample);
            for &way in &operator.ways {
                let (distance, from) =
                    if way == Way::Forwards { (point.at, start) } else { (cell.width() - point.at, end) };
                operator.spread(way, distance, 1.0, &from[..states], error, &mut self.room);
            }
        }
    }

    /// Turns each e of a level into f.
    #[inline(always)]
    fn evaluate(
        &mut self,
        states: usize,
        level: usize,
        cell: &Cell,
        operator: &Operator,
        forced: bool,
        random: &mut Random,
    ) {
        let (level, spare) = (&mut self.levels[level], &mut self.spare[..states]);
        for (lane, (point, vector)) in level.points.iter().zip(level.vectors.chunks_exact_mut(states)).enumerate() {
            self.slopes.input_mut(0)[lane] = cell.from + point.at;
            spare.copy_from_slice(vector);
            for (state, (value, error)) in vector.iter_mut().zip(&*spare).enumerate() {
                let (control, slope) = if forced { cell.control_at(state, states, point.at) } else { (0.0, 0.0) };
                self.slopes.input_mut(1 + state)[lane] = control + error;
                *value = -slope;
            }
            if self.plan.survival > 0.0 {
                add_product(vector, -1.0, &operator.frozen, spare);
            }
        }
        self.slopes.run(&[f64::from(forced)], level.points.len(), random);
        for (lane, vector) in level.vectors.chunks_exact_mut(states).enumerate() {
            vector.iter_mut().enumerate().for_each(|(state, value)| *value += self.slopes.output(state)[lane]);
        }
    }
}
