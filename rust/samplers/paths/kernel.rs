//! One path on a GPU.

use super::Paths;
use crate::gpu::{Builder, Real, Word};
use crate::random::brownian::{Construction, cosines, splits};
use crate::tape::Operation::{Mul, MulAdd, Sub};

/// The cost of principal components goes as the square of their number.
const MOST_COMPONENTS: usize = 1024;

impl Paths {
    /// Writes what one sample does into a GPU program.
    pub fn kernel(&self, p: &mut Builder) {
        let sobol = p.prepare_sobol(self.sobol_dimensions);
        let steps: usize = self.segments.iter().map(|segment| segment.steps).sum();
        let mut sources = Vec::new();
        for source in 0..self.sources {
            let word = p.coordinate(source.into(), sobol);
            sources.push(p.uniform(word));
        }
        let (leaders, built) = self.build_increments(p, steps * self.substeps, sobol).unzip();
        let start = self.start.inline(p, &[sources.clone(), leaders.unwrap_or_default()].concat());
        let state = p.copies(&start);

        let records = || self.segments.iter().flat_map(|segment| &segment.records).copied();
        let (stored, recorded, states) = (p.reserve(state.len()), p.reserve(records().count()), p.words(records()));
        let step_lists = p.lists(self.segments.iter().map(|segment| segment.steps));
        let record_lists = p.lists(self.segments.iter().map(|segment| segment.records.len()));
        p.repeat(self.segments.len(), |p, segment| {
            let span = p.span(step_lists, segment);
            p.each(span, |p, number| {
                let inputs = [state.clone(), self.noise(p, number, steps, built, sobol)].concat();
                let stepped = self.step.inline_row(p, self.scalar_inputs(), number, &inputs);
                p.set_all(&state, &stepped);
            });
            p.write_all(stored, &state);
            let span = p.span(record_lists, segment);
            p.each(span, |p, record| {
                let place = p.word_entry(states, record);
                let value = p.read(stored, place);
                p.write(recorded, record, value);
            });
        });
        sources.extend((0..records().count()).map(|record| p.read(recorded, record)));
        let outputs = self.finish.inline(p, &sources);
        p.write_all(0, &outputs);
        let work = p.setting((steps * self.work as usize).max(1));
        p.count_steps(work);
    }

    fn scalar_inputs(&self) -> impl Iterator<Item = Vec<f64>> {
        let firsts = self.segments.iter().scan(0, |next, segment| Some(std::mem::replace(next, *next + segment.steps)));
        let segments = self.segments.iter().zip(firsts);
        let steps = segments.flat_map(|(segment, first)| segment.clocks(first).map(move |clock| (clock, segment)));
        steps.map(|(clock, segment)| {
            let mut row = [&clock[..], &segment.parameters].concat();
            row.resize(self.step.scalar_inputs(), 0.0);
            row
        })
    }

    fn noise(
        &self,
        p: &mut Builder,
        number: Word,
        steps: usize,
        built: Option<Word>,
        sobol: Option<Word>,
    ) -> Vec<Real> {
        let (normals, mut noise) = (self.substeps * self.noises, Vec::new());
        let first = p.offset(built.unwrap_or(self.sources.into()), number, normals);
        for at in 0..normals {
            noise.push(if built.is_some() { p.read(first, at) } else { normal(p, first, at.into(), sobol) });
        }
        let past_normals = p.setting(self.sources + steps * normals);
        let first = p.offset(past_normals, number, self.uniforms);
        for at in 0..self.uniforms {
            let dimension = p.add(first, at);
            let word = p.coordinate(dimension, sobol);
            noise.push(p.uniform(word));
        }
        noise
    }

    /// Each noise's first coordinate, and where the increments are, by step and noise.
    fn build_increments(&self, p: &mut Builder, steps: usize, sobol: Option<Word>) -> Option<(Vec<Real>, Word)> {
        if self.construction == Construction::Increments {
            return None;
        }
        let rows = steps.max(1) * self.noises;
        let (coordinates, increments) = (p.reserve(rows), p.reserve(rows));
        p.repeat(rows, |p, row| {
            let z = normal(p, self.sources.into(), row, sobol);
            p.write(coordinates, row, z);
        });
        let mut leaders = Vec::new();
        for noise in 0..self.noises {
            let z = p.read(coordinates, noise);
            leaders.push(p.apply(Mul, &[z, self.inflation.into()]));
        }
        p.write_all(coordinates, &leaders);
        let build = if self.construction == Construction::Bridge { bridge } else { components };
        p.repeat(self.noises, |p, noise| {
            let places = [coordinates, increments].map(|first| p.add(first, noise));
            build(p, places, steps, self.noises);
        });
        Some((leaders, increments))
    }
}

fn normal(p: &mut Builder, first: Word, at: Word, sobol: Option<Word>) -> Real {
    let dimension = p.add(first, at);
    let word = p.coordinate(dimension, sobol);
    p.normal(word)
}

/// Turns one noise's coordinates into increments by the Brownian bridge.
fn bridge(p: &mut Builder, [coordinates, increments]: [Word; 2], steps: usize, stride: usize) {
    let splits = splits(steps);
    let places = [0, 1].map(|at| p.words(splits.iter().map(|split| split.0[at] * stride)));
    let factors = [0, 1].map(|at| p.reals(splits.iter().map(|split| split.1[at])));
    let root = p.reals([(steps as f64).sqrt()]);
    let parts = [p.read(coordinates, 0), p.real_entry(root, 0)];
    let whole = p.apply(Mul, &parts);
    p.write(increments, 0, whole);
    p.repeat(splits.len(), |p, split| {
        let [first, middle] = places.map(|table| p.word_entry(table, split));
        let [share, deviation] = factors.map(|table| p.real_entry(table, split));
        let row = p.offset(stride, split, stride);
        let (sum, z) = (p.read(increments, first), p.read(coordinates, row));
        let noise = p.apply(Mul, &[z, deviation]);
        let left = p.apply(MulAdd, &[sum, share, noise]);
        let right = p.apply(Sub, &[sum, left]);
        p.write(increments, first, left);
        p.write(increments, middle, right);
    });
}

/// Turns one noise's coordinates into increments by principal components.
fn components(p: &mut Builder, [coordinates, increments]: [Word; 2], steps: usize, stride: usize) {
    if steps > MOST_COMPONENTS {
        return p.refuse(&format!("a path of principal components can have {MOST_COMPONENTS} steps at most"));
    }
    let cosines = cosines(steps);
    let (period, table) = (p.setting(cosines.len()), p.reals(cosines));
    p.repeat(steps, |p, j| {
        let (sum, odd) = (p.copy(Real::from(0.0)), p.offset(1, j, 2));
        p.repeat(steps, |p, k| {
            let (other, row) = (p.offset(1, k, 2), p.mul(k, stride));
            let product = p.mul(odd, other);
            let phase = p.rem(product, period);
            let parts = [p.real_entry(table, phase), p.read(coordinates, row), sum];
            let more = p.apply(MulAdd, &parts);
            p.set(sum, more);
        });
        let row = p.mul(j, stride);
        p.write(increments, row, sum);
    });
}
