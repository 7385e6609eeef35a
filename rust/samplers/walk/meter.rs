//! The weight of the walk under way, and what its gauges have gathered.

use super::{Stop, Vector, Walk};
use crate::samplers::Batch;

/// Keeps the weight of one walk, and its integrals along the way.
#[derive(Default)]
pub struct Meter<'a> {
    pub vectors: Vec<&'a [f64]>,
    /// The weight is factor * exp(exponent), which saves an exponential at each jump.
    pub factor: f64,
    exponent: f64,
    integrals: Vec<f64>,
    /// The gauges along the walk: unit vectors as (row, gauge) in order, and the others.
    units: Vec<(usize, usize)>,
    others: Vec<(Vector, usize)>,
}

impl<'a> Meter<'a> {
    /// Takes the attached vectors that gauges may read.
    pub fn new(vectors: Vec<&'a [f64]>) -> Self {
        Self { vectors, ..Self::default() }
    }

    /// Prepares for the gauges of this walk.
    pub(super) fn fit(&mut self, walk: &Walk) {
        self.units.clear();
        self.others.clear();
        for (at, gauge) in walk.gauges.iter().enumerate().filter(|(_, gauge)| gauge.along) {
            match gauge.vector {
                Vector::Unit(row) => self.units.push((row, at)),
                other => self.others.push((other, at)),
            }
        }
        self.units.sort_unstable();
        self.integrals.resize(if self.units.len() + self.others.len() > 0 { walk.gauges.len() } else { 0 }, 0.0);
    }

    /// Returns whether any gauge is integrated along the walk.
    #[inline(always)]
    pub fn integrates(&self) -> bool {
        !self.integrals.is_empty()
    }

    /// Clears the integrals, and sets the weight to `factor * exp(exponent)`.
    #[inline(always)]
    pub fn restart(&mut self, factor: f64, exponent: f64) {
        (self.factor, self.exponent) = (factor, exponent);
        if self.integrates() {
            self.integrals.fill(0.0);
            (self.factor, self.exponent) = (self.weight(), 0.0);
        }
    }

    #[inline(always)]
    fn weight(&self) -> f64 {
        if self.exponent == 0.0 { self.factor } else { self.factor * libm::exp(self.exponent) }
    }

    #[inline(always)]
    fn entry(&self, vector: Vector, row: usize) -> f64 {
        match vector {
            Vector::Unit(at) => f64::from(at == row),
            Vector::Filled(value) => value,
            Vector::Attached(at) => self.vectors[at][row],
        }
    }

    /// Stays in `row` for `time`, while the weight's logarithm grows at `slope`.
    #[inline(always)]
    pub fn wait(&mut self, row: usize, slope: f64, time: f64) {
        let power = slope * time;
        if !self.integrates() {
            self.exponent += power;
            return;
        }
        // The growth exp(power), and its integral over the wait, both to full precision.
        let (growth, span) = if power == 0.0 {
            (1.0, time)
        } else if power < -0.5 {
            let growth = libm::exp(power);
            (growth, (growth - 1.0) / slope)
        } else {
            let gain = libm::expm1(power);
            (1.0 + gain, gain / slope)
        };
        let area = self.factor * span;
        for &(vector, gauge) in &self.others {
            self.integrals[gauge] += area * self.entry(vector, row);
        }
        if let Ok(at) = self.units.binary_search_by_key(&row, |unit| unit.0) {
            self.integrals[self.units[at].1] += area;
        }
        self.factor *= growth;
    }

    /// Multiplies the weight, as at a jump.
    #[inline(always)]
    pub fn scale(&mut self, factor: f64) {
        self.factor *= factor;
        // The two parts may each leave the range of doubles, though their product does not.
        if !(1e-30..1e30).contains(&self.factor.abs()) && !self.integrates() {
            self.exponent += libm::log(self.factor.abs());
            self.factor = self.factor.signum();
        }
    }

    /// Adds a stop's terms to the outputs of one lane. `mass` is the signed size of the start.
    #[inline(always)]
    pub(super) fn record(&self, walk: &Walk, stop: &Stop, row: usize, mass: f64, batch: &mut Batch<'_>, lane: usize) {
        let weight = self.weight();
        for &(output, at, coefficient) in &stop.1 {
            let gauge = &walk.gauges[at];
            let reading = if gauge.along { self.integrals[at] } else { weight * self.entry(gauge.vector, row) };
            batch.values.row_mut(output)[lane] += coefficient * mass * reading;
        }
    }
}
