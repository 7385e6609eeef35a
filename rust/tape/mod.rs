//! Straight-line programs that run over a batch of lanes, with one dispatch per instruction per batch.
//!
//! Python lowers an expression graph to a [`Tape`] and allocates its slots. The low slots hold numbers
//! that all lanes share (scalar inputs, then constants, then what is computed from these alone), so that
//! `cos(t)` at a common time is paid for once. The other slots are rows of lanes, inputs first.
//! An [`Evaluator`] owns the slots of one tape.

mod attached;
mod fusion;
#[cfg(feature = "gpu")]
pub mod inlined;
mod kernels;
mod operations;
#[cfg(test)]
pub mod tests;

use std::cell::Cell;
use std::ops::Range;

use attached::{PARTS, Search, Site};
use fusion::{Chainer, EXTRA_SCALARS, Fused, Operand};
use kernels::{Loop, Places, Slots};
pub use operations::{Operation, Shader};
use serde::Deserialize;

use crate::arrays::Array;
use crate::isa::Isa;
use crate::lanes::{PACK, Rows, copy, padded};
use crate::random::{Key, Random};
use crate::require;

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    /// A fresh uniform number on (0, 1) in each lane.
    Draw,
    /// A fresh standard normal one.
    DrawNormal,
    /// The entry of a table at the operand's whole part, held within the table's ends.
    Lookup(usize),
    /// How many entries of an ascending table are below the operand.
    Rank(usize),
    /// As a lookup, in an attached array.
    Gather(usize),
    /// A part of what a site's surface says of the point in the operands.
    Nearest(usize, usize),
    #[serde(untagged)]
    Apply(Operation),
}

/// What to do, the slot to write, and the slots to read.
#[derive(Debug, Deserialize)]
struct Instruction(Action, usize, [usize; 3]);

/// A straight-line program from inputs and scalar inputs to outputs. Plans call scalar slots `uniform`, as shaders do.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tape {
    #[serde(rename = "uniform_inputs")]
    scalar_inputs: usize,
    /// They are text, because JSON has no infinity.
    constants: Vec<String>,
    #[serde(rename = "uniform_slots")]
    scalar_slots: usize,
    inputs: usize,
    rows: usize,
    tables: Vec<Vec<f64>>,
    #[serde(default)]
    sites: Vec<Site>,
    code: Vec<Instruction>,
    outputs: Vec<usize>,
}

impl Tape {
    /// Returns the number of outputs.
    pub fn outputs(&self) -> usize {
        self.outputs.len()
    }

    /// Returns the number of inputs that have a value for each lane.
    pub fn inputs(&self) -> usize {
        self.inputs
    }

    /// Returns the number of inputs that all lanes share.
    pub fn scalar_inputs(&self) -> usize {
        self.scalar_inputs
    }

    fn read_scalar_inputs(&self) -> Vec<usize> {
        let mut is_read = vec![false; self.scalar_inputs];
        let readers = self.code.iter().filter(|line| !matches!(line.0, Action::Draw | Action::DrawNormal));
        readers.flat_map(|line| line.2).filter(|&slot| slot < self.scalar_inputs).for_each(|slot| is_read[slot] = true);
        (0..self.scalar_inputs).filter(|&slot| is_read[slot]).collect()
    }

    /// Returns whether outputs can be copied to inputs one by one, with none overwriting another's source.
    pub fn can_feed_back(&self) -> bool {
        let mut rows = self.outputs.iter().map(|slot| slot - self.scalar_slots).enumerate();
        rows.all(|(input, row)| row == input || row >= self.outputs())
    }

    /// Checks that the tape is sound and has the shape that its user expects.
    pub fn check(&self, scalar_inputs: usize, inputs: usize, outputs: usize) -> Result<(), String> {
        self.check_attached(scalar_inputs, inputs, outputs, &[])
    }

    /// Does what [`Tape::check`] does, for a tape that may read attached arrays.
    pub fn check_attached(
        &self,
        scalar_inputs: usize,
        inputs: usize,
        outputs: usize,
        arrays: &[Array<'_>],
    ) -> Result<(), String> {
        self.sites.iter().try_for_each(|site| site.surface(arrays).map(drop))?;
        let shape = (self.scalar_inputs, self.inputs, self.outputs());
        require(shape == (scalar_inputs, inputs, outputs), "a tape has the wrong inputs or outputs")?;
        require(self.constants.iter().all(|text| text.parse::<f64>().is_ok()), "a constant is no number")?;
        let fits = scalar_inputs + self.constants.len() <= self.scalar_slots && inputs <= self.rows;
        require(fits, "a tape has too few slots")?;
        let rows = self.scalar_slots..self.scalar_slots + self.rows;
        require(self.outputs.iter().all(|slot| rows.contains(slot)), "an output is not a row")?;
        for &Instruction(action, target, operands) in &self.code {
            let readable = if rows.contains(&target) { rows.end } else { rows.start };
            let sound = match action {
                Action::Apply(_) => target < rows.end,
                Action::Draw | Action::DrawNormal => rows.contains(&target),
                Action::Nearest(site, part) => rows.contains(&target) && site < self.sites.len() && part < PARTS,
                Action::Gather(array) => {
                    let table = arrays.get(array).and_then(|array| array.floats()).unwrap_or_default();
                    !table.is_empty() && target < rows.end && rows.contains(&target) == rows.contains(&operands[0])
                }
                Action::Lookup(table) | Action::Rank(table) => {
                    let has_entries = self.tables.get(table).is_some_and(|table| !table.is_empty());
                    has_entries && target < rows.end && rows.contains(&target) == rows.contains(&operands[0])
                }
            };
            require(target >= scalar_inputs + self.constants.len(), "an instruction overwrites what is given")?;
            require(sound && operands.iter().all(|&slot| slot < readable), "an instruction names what it cannot use")?;
        }
        Ok(())
    }
}

/// An instruction that writes a row, with its slots resolved.
enum Step<'a> {
    Apply(Loop, Places),
    Chain(fusion::Loop, fusion::Places),
    Draw(u32),
    DrawNormal(u32),
    Lookup(&'a [f64], Places),
    Rank(&'a [f64], Places),
    /// The site, the part, and which operands are rows.
    Nearest(usize, usize, Places, [bool; 3]),
}

/// Runs one tape over a batch of lanes, and owns its slots.
pub struct Evaluator<'a> {
    tape: &'a Tape,
    isa: Isa,
    scalars: Vec<f64>,
    rows: Rows,
    /// The instructions on scalar slots. They read no row, so they can all go first.
    prologue: Vec<(Action, usize, [usize; 3])>,
    /// The scalar slots whose negatives the chains read.
    negated: Vec<usize>,
    /// The scalar inputs that an instruction reads. A change in any other leaves the prologue as it is.
    watched: Vec<usize>,
    /// Whether the scalar slots follow from the scalar inputs that they hold.
    is_primed: bool,
    steps: Vec<Step<'a>>,
    arrays: Vec<&'a [f64]>,
    searches: Vec<Search<'a>>,
}

impl<'a> Evaluator<'a> {
    /// Prepares a tape, which must have passed [`Tape::check`].
    pub fn new(tape: &'a Tape, isa: Isa, lanes: usize) -> Self {
        Self::attached(tape, isa, lanes, &[])
    }

    /// Prepares a tape that reads attached arrays. It must have passed [`Tape::check_attached`].
    pub fn attached(tape: &'a Tape, isa: Isa, lanes: usize, arrays: &[Array<'a>]) -> Self {
        let searches = tape.sites.iter().map(|site| Search::new(site, arrays, lanes)).collect();
        let arrays: Vec<_> = arrays.iter().map(|array| array.floats().unwrap_or_default()).collect();
        let mut scalars = vec![0.0; tape.scalar_slots];
        for (slot, text) in scalars[tape.scalar_inputs..].iter_mut().zip(&tape.constants) {
            *slot = text.parse().expect("checked");
        }
        let rows = Rows::new(tape.rows, lanes);
        let (mut prologue, mut steps) = (Vec::new(), Vec::new());
        let (mut chainer, mut code) = (Chainer::new(tape, &rows), tape.code.iter().enumerate());
        while let Some((at, &Instruction(action, target, operands @ [x, y, z]))) = code.next() {
            if let Some(Fused(run, places, instructions)) = chainer.fuse(isa, at) {
                steps.push(Step::Chain(run, places));
                code.nth(instructions - 2);
                continue;
            }
            let resolved = [target, x, y, z].map(|slot| chainer.operand(slot));
            let (places, [writes_row, is_row @ ..]) = (resolved.map(Operand::place), resolved.map(Operand::is_row));
            match action {
                _ if !writes_row => prologue.push((action, target, operands)),
                Action::Apply(operation) => steps.push(Step::Apply(operation.vector(is_row), places)),
                Action::Draw => steps.push(Step::Draw(places[0])),
                Action::DrawNormal => steps.push(Step::DrawNormal(places[0])),
                Action::Lookup(table) => steps.push(Step::Lookup(&tape.tables[table], places)),
                Action::Rank(table) => steps.push(Step::Rank(&tape.tables[table], places)),
                Action::Gather(array) => steps.push(Step::Lookup(arrays[array], places)),
                Action::Nearest(site, part) => steps.push(Step::Nearest(site, part, places, is_row)),
            }
        }
        let negated = chainer.negated;
        scalars.extend(EXTRA_SCALARS.into_iter().chain(negated.iter().map(|_| 0.0)));
        let watched = tape.read_scalar_inputs();
        Self { tape, isa, scalars, rows, prologue, negated, watched, is_primed: false, steps, arrays, searches }
    }

    /// Drops the answers from which closest-point searches start. They must not carry over from one batch to the next.
    pub fn forget(&mut self) {
        self.searches.iter_mut().for_each(Search::forget);
    }

    /// Fills these inputs with standard normal numbers.
    pub fn fill_normal(&mut self, inputs: Range<usize>, count: usize, random: &mut Random) {
        inputs.for_each(|input| random.fill_normal(&mut self.input_mut(input)[..padded(count)]));
    }

    /// Fills this input and the next with uniform points on the unit circle.
    pub fn fill_circle(&mut self, input: usize, count: usize, random: &mut Random) {
        let (x, y) = self.rows.pair(input, input + 1);
        random.fill_circle(&mut x[..padded(count)], y);
    }

    /// Returns the row of an input.
    #[inline]
    pub fn input(&self, index: usize) -> &[f64] {
        self.rows.row(index)
    }

    /// Returns the row of an input, to write to.
    #[inline]
    pub fn input_mut(&mut self, index: usize) -> &mut [f64] {
        self.rows.row_mut(index)
    }

    /// Returns all rows. The inputs come first.
    #[inline]
    pub fn rows_mut(&mut self) -> &mut Rows {
        &mut self.rows
    }

    /// Returns the row of an output of the last run.
    #[inline]
    pub fn output(&self, index: usize) -> &[f64] {
        self.rows.row(self.tape.outputs[index] - self.tape.scalar_slots)
    }

    /// Iterates over the outputs of the last run.
    pub fn outputs(&self) -> impl Iterator<Item = &[f64]> {
        (0..self.tape.outputs()).map(|index| self.output(index))
    }

    /// Copies some outputs of `source` into this evaluator's inputs, from input `first` on.
    pub fn receive(&mut self, first: usize, source: &Evaluator<'_>, outputs: Range<usize>, count: usize) {
        for (input, output) in (first..).zip(outputs) {
            copy(self.isa, self.input_mut(input), source.output(output), count);
        }
    }

    /// Makes the outputs the first inputs of the next run.
    pub fn feed_back(&mut self, count: usize) {
        for (input, slot) in self.tape.outputs.iter().enumerate() {
            let row = slot - self.tape.scalar_slots;
            if row != input {
                let (target, source) = self.rows.pair(input, row);
                copy(self.isa, target, source, count);
            }
        }
    }

    fn prime(&mut self, scalar_inputs: &[f64]) {
        self.is_primed = true;
        self.scalars[..self.tape.scalar_inputs].copy_from_slice(scalar_inputs);
        for &(action, target, operands) in &self.prologue {
            let values = operands.map(|slot| self.scalars[slot]);
            self.scalars[target] = match action {
                Action::Apply(operation) => operation.scalar(values),
                _ if values[0].is_nan() => values[0],
                Action::Lookup(table) => look_up(&self.tape.tables[table], values[0]),
                Action::Rank(table) => rank(&self.tape.tables[table], values[0]),
                Action::Gather(array) => look_up(self.arrays[array], values[0]),
                Action::Draw | Action::DrawNormal | Action::Nearest(..) => unreachable!("checked to write a row"),
            };
        }
        for (target, &slot) in (self.tape.scalar_slots + EXTRA_SCALARS.len()..).zip(&self.negated) {
            self.scalars[target] = -self.scalars[slot];
        }
    }

    /// Runs the tape on the first `count` lanes. Inputs are left as they were.
    pub fn run(&mut self, scalar_inputs: &[f64], count: usize, random: &mut Random) {
        let is_same = |&slot: &usize| scalar_inputs[slot].to_bits() == self.scalars[slot].to_bits();
        if !(self.is_primed && self.watched.iter().all(is_same)) {
            self.prime(scalar_inputs);
        }
        let packs = Cell::from_mut(self.rows.packs()).as_slice_of_cells();
        let slots = Slots { isa: self.isa, scalars: &self.scalars, packs, length: count.div_ceil(PACK) };
        for step in &self.steps {
            match *step {
                Step::Apply(run, ref places) => run(&slots, places),
                Step::Chain(run, ref places) => run(&slots, places),
                Step::Draw(target) => random.fill_uniform_cells(slots.row(target)),
                Step::DrawNormal(target) => random.fill_normal_cells(slots.row(target)),
                Step::Lookup(table, ref places) => kernels::gather(&slots, places, table),
                Step::Rank(table, ref places) => each_lane(&slots, places, |value| rank(table, value)),
                Step::Nearest(site, part, ref places, is_row) => {
                    self.searches[site].run(part, &slots, places, is_row, count);
                }
            }
        }
    }
}

#[inline]
fn each_lane(slots: &Slots<'_>, &[target, source, ..]: &Places, read: impl Fn(f64) -> f64) {
    let entry = |at: f64| if at.is_nan() { at } else { read(at) };
    slots.row(target).iter().zip(slots.row(source)).for_each(|(out, at)| out.set(at.get().map(entry)));
}

fn look_up(table: &[f64], at: f64) -> f64 {
    table[(at as u32 as usize).min(table.len() - 1)]
}

fn rank(table: &[f64], value: f64) -> f64 {
    table.partition_point(|&entry| entry < value) as f64
}

/// Runs a checked tape on `count` lanes, outside any sampler. Inputs and outputs lie row after row.
pub fn evaluate(tape: &Tape, isa: Isa, scalars: &[f64], inputs: &[f64], count: usize) -> Vec<f64> {
    let mut evaluator = Evaluator::new(tape, isa, count);
    for (row, input) in inputs.chunks_exact(count).enumerate() {
        evaluator.input_mut(row)[..count].copy_from_slice(input);
    }
    evaluator.run(scalars, count, &mut Random::new(isa, Key { seed: 0, stream: 0, block: 0 }));
    evaluator.outputs().flat_map(|row| &row[..count]).copied().collect()
}

/// Applies one operation to columns of equal length, outside any tape.
pub fn apply(operation: Operation, isa: Isa, columns: &[&[f64]]) -> Vec<f64> {
    let count = columns[0].len();
    let mut rows = Rows::new(columns.len(), count);
    for (row, column) in columns.iter().enumerate() {
        rows.row_mut(row)[..count].copy_from_slice(column);
    }
    let places = [0, 0, 1, 2].map(|row| rows.first_pack(row) as u32);
    let packs = Cell::from_mut(rows.packs()).as_slice_of_cells();
    operation.vector([true; 3])(&Slots { isa, scalars: &[], packs, length: count.div_ceil(PACK) }, &places);
    rows.row(0)[..count].to_vec()
}
