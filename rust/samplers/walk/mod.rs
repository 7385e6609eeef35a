//! Ulam-von Neumann walks on a sparse matrix in continuous time, for u . exp(tA) g and its integral over t.
//!
//! Row i has the diagonal d and the outflow r, the sum of the sizes of its other entries. A walk starts in a row
//! drawn by |u|, and leaves each row at some rate q > 0, along an entry drawn by its size. While it waits, its
//! weight grows as exp((d + q) s); a jump multiplies it by r/q and the entry's sign. The mean of the weight times
//! g at the walk's row is then u . exp(tA) g, whatever the rates (the Feynman-Kac formula).
//!
//! With q = r, the weights of a Markov generator stay 1. With q = tilt - d, all rows grow at the one rate `tilt`,
//! and a strongly negative diagonal is left before the weight has decayed.

mod meter;
mod rows;

use std::sync::OnceLock;

use fearless_simd::{f64x8, prelude::*};
use serde::Deserialize;

use self::meter::Meter;
use self::rows::{Row, Visited};
use super::{Batch, Stopped, Worker};
use crate::arrays::Array;
use crate::elementary::log_of_normal;
use crate::isa::{Isa, with_simd};
use crate::lanes::PACK;
use crate::random::alias::{self, Builder, Cell};
use crate::require;
use crate::sparse::Matrix;

const DRAWN_AHEAD: usize = 256;

/// The plan of the walks on one matrix, which is the first three attached arrays. A sample is one of each walk.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Walks {
    walks: Vec<Walk>,
    /// For each attached array that walks start from: its alias table and its total size. Threads share them.
    #[serde(skip)]
    starts: OnceLock<Vec<(Vec<Cell<u32>>, f64)>>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Vector {
    /// 1 in this row, and 0 elsewhere.
    Unit(usize),
    Filled(f64),
    Attached(usize),
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Walk {
    start: Vector,
    /// The walk is on scale * A + shift * I.
    scale: f64,
    shift: f64,
    /// If there is one, the first wait is also taken exactly, and the first jump is forced.
    tilt: Option<f64>,
    /// Whether to ignore all signs, as pilots do.
    unsigned: bool,
    /// A walk with a gauge along it plays Russian roulette at weights below this, times the factor of a forced jump.
    faint: f64,
    gauges: Vec<Gauge>,
    stops: Vec<Stop>,
}

/// The weight times a vector's entry at the walk's row, or the integral of that `along` the walk.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Gauge {
    vector: Vector,
    along: bool,
}

/// A time, and its terms. Each adds coefficient * gauge to an output: (output, gauge, coefficient).
#[derive(Debug, Deserialize)]
struct Stop(f64, Vec<(usize, usize, f64)>);

impl Walks {
    /// Checks that the vectors fit the matrix, that stops are in order, and that each term names an output.
    pub fn check(&self, outputs: usize, arrays: &[Array<'_>]) -> Result<(), String> {
        let size = Matrix::new(arrays)?.size;
        let fits = |vector: Vector| match vector {
            Vector::Unit(row) => row < size,
            Vector::Filled(_) => true,
            Vector::Attached(at) => arrays.get(at).and_then(|array| array.floats()).is_some_and(|x| x.len() == size),
        };
        self.walks.iter().try_for_each(|walk| {
            require(fits(walk.start) && walk.gauges.iter().all(|gauge| fits(gauge.vector)), "a vector does not fit")?;
            require(walk.stops.first().is_some_and(|stop| stop.0 >= 0.0), "a walk has stops, from time 0 on")?;
            require(walk.stops.is_sorted_by_key(|stop| stop.0), "stops are in order")?;
            let mut terms = walk.stops.iter().flat_map(|stop| &stop.1);
            require(terms.all(|term| term.0 < outputs && term.1 < walk.gauges.len()), "a term is out of range")
        })
    }

    /// Allocates a thread's cache of rows. The first call also builds the alias tables of the starts.
    pub fn worker<'a>(&'a self, isa: Isa, arrays: &[Array<'a>]) -> Walker<'a> {
        let matrix = Matrix::new(arrays).expect("the plan was checked");
        let vectors: Vec<&[f64]> = arrays.iter().map(|array| array.floats().unwrap_or_default()).collect();
        let starts = self.starts.get_or_init(|| {
            let mut tables = vec![(Vec::new(), 0.0); arrays.len()];
            for walk in &self.walks {
                if let Vector::Attached(at) = walk.start
                    && tables[at].0.is_empty()
                {
                    let sizes = (0..).zip(vectors[at].iter().map(|x| x.abs()));
                    tables[at].1 = Builder::default().append(&mut tables[at].0, sizes);
                }
            }
            tables
        });
        let (visited, dice) = (Visited::new(matrix), Dice::new(isa));
        Walker { walks: &self.walks, size: matrix.size, starts, visited, dice, meter: Meter::new(vectors) }
    }
}

/// How a walk leaves a row.
struct Exit {
    rate: f64,
    /// The slope of the weight's logarithm while the walk waits.
    slope: f64,
    /// The factor on the weight at the jump.
    factor: f64,
}

impl Walk {
    fn diagonal(&self, row: &Row) -> f64 {
        self.scale * row.diagonal + self.shift
    }

    /// A tilted rate is no less than the outflow or `least`, whichever is smaller.
    #[inline(always)]
    fn exit(&self, row: &Row, least: f64) -> Exit {
        let (diagonal, outflow) = (self.diagonal(row), self.scale * row.outflow);
        let Some(tilt) = self.tilt.filter(|_| outflow != 0.0) else {
            // A row sum within rounding of 0 is a generator's.
            let sum = diagonal + outflow.abs();
            let slope = if sum.abs() <= 8.0 * f64::EPSILON * outflow.abs() { 0.0 } else { sum };
            return Exit { rate: outflow.abs(), slope, factor: outflow.signum() };
        };
        let least = least.min(outflow.abs());
        let (rate, slope) = if tilt - diagonal >= least { (tilt - diagonal, tilt) } else { (least, diagonal + least) };
        Exit { rate, slope, factor: outflow / rate }
    }
}

/// Pairs of a standard exponential and a uniform number, drawn ahead with vectors and handed out one by one.
struct Dice {
    isa: Isa,
    waits: [f64; DRAWN_AHEAD],
    uniforms: [f64; DRAWN_AHEAD],
    used: usize,
}

impl Dice {
    fn new(isa: Isa) -> Self {
        Self { isa, waits: [0.0; DRAWN_AHEAD], uniforms: [0.0; DRAWN_AHEAD], used: DRAWN_AHEAD }
    }

    #[inline(always)]
    fn roll(&mut self, batch: &mut Batch<'_>) -> Result<(f64, f64), Stopped> {
        if self.used >= DRAWN_AHEAD {
            self.refill(batch)?;
        }
        self.used += 1;
        Ok((self.waits[self.used - 1], self.uniforms[self.used - 1]))
    }

    #[cold]
    fn refill(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        batch.random.fill_uniform(&mut self.waits);
        batch.random.fill_uniform(&mut self.uniforms);
        let packs = self.waits.as_chunks_mut::<PACK>().0;
        with_simd!(self.isa, simd => for pack in packs.iter_mut() {
            *pack = *(-log_of_normal(simd, f64x8::simd_from(simd, *pack)));
        });
        self.used = 0;
        batch.check_stop()
    }
}

/// Runs the walks of a batch, one lane after another.
pub struct Walker<'a> {
    walks: &'a [Walk],
    size: usize,
    starts: &'a [(Vec<Cell<u32>>, f64)],
    visited: Visited<'a>,
    dice: Dice,
    meter: Meter<'a>,
}

impl Worker for Walker<'_> {
    fn draw(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped> {
        batch.values.packs().fill([0.0; PACK]);
        // Numbers left over may be from another block.
        self.dice.used = DRAWN_AHEAD;
        for walk in self.walks {
            self.meter.fit(walk);
            for lane in 0..batch.count {
                batch.check_stop()?;
                self.walk(walk, batch, lane)?;
            }
        }
        Ok(())
    }
}

impl Walker<'_> {
    /// A row drawn by the sizes of the vector's entries, and their total with that entry's sign.
    fn start(&mut self, vector: Vector, batch: &mut Batch<'_>) -> Result<(usize, f64), Stopped> {
        Ok(match vector {
            Vector::Unit(row) => (row, 1.0),
            Vector::Filled(value) => {
                let size = self.size as f64;
                (((self.dice.roll(batch)?.1 * size) as usize).min(self.size - 1), value * size)
            }
            Vector::Attached(at) if self.starts[at].0.is_empty() => (0, 0.0),
            Vector::Attached(at) => {
                let (table, total) = &self.starts[at];
                let (cell, side) = alias::pick(table, self.dice.roll(batch)?.1);
                let row = table[cell].items[side] as usize;
                (row, total.copysign(self.meter.vectors[at][row]))
            }
        })
    }

    fn walk(&mut self, walk: &Walk, batch: &mut Batch<'_>, lane: usize) -> Result<(), Stopped> {
        let signed = |x: f64| if walk.unsigned { x.abs() } else { x };
        let (origin, mass) = self.start(walk.start, batch)?;
        let (mut row, mass, mut stops) = (self.visited.enter(origin), signed(mass), &walk.stops[..]);
        let end = stops[stops.len() - 1].0;
        let (meter, least, mut now, mut faint) = (&mut self.meter, 1.0 / end, 0.0, walk.faint);
        meter.restart(1.0, 0.0);

        if walk.tilt.is_some() {
            // The walks that have not yet jumped add up to exp(d t). What is sampled is one that jumps before the end.
            *batch.steps += 1;
            for stop in stops {
                meter.wait(row.index, walk.diagonal(&row), stop.0 - now);
                meter.record(walk, stop, row.index, mass, batch, lane);
                now = stop.0;
            }
            let exit = walk.exit(&row, least);
            let chance = -libm::expm1(-exit.rate * end);
            if chance == 0.0 {
                return Ok(());
            }
            now = (-libm::log1p(-chance * self.dice.roll(batch)?.1) / exit.rate).min(end);
            stops = &stops[stops.partition_point(|stop| stop.0 < now)..];
            let (next, sign) = self.visited.jump(&row, self.dice.roll(batch)?.1);
            meter.restart(signed(sign * exit.factor) * chance, exit.slope * now);
            faint *= exit.factor.abs() * chance;
            row = next;
        }

        loop {
            *batch.steps += 1;
            let (exit, (wait, uniform)) = (walk.exit(&row, least), self.dice.roll(batch)?);
            let mut wait = wait / exit.rate;
            while stops[0].0 - now <= wait {
                let time = stops[0].0 - now;
                meter.wait(row.index, exit.slope, time);
                meter.record(walk, &stops[0], row.index, mass, batch, lane);
                (now, wait, stops) = (stops[0].0, wait - time, &stops[1..]);
                if stops.is_empty() {
                    return Ok(());
                }
            }
            meter.wait(row.index, exit.slope, wait);
            now += wait;
            let (next, sign) = self.visited.jump(&row, uniform);
            meter.scale(signed(sign * exit.factor));
            row = next;

            if meter.integrates() && meter.factor.abs() < faint {
                if self.dice.roll(batch)?.1 * faint >= meter.factor.abs() {
                    meter.factor = 0.0;
                    stops.iter().for_each(|stop| meter.record(walk, stop, row.index, mass, batch, lane));
                    return Ok(());
                }
                meter.factor = faint.copysign(meter.factor);
            }
        }
    }
}
