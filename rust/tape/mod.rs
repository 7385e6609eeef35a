//! Straight-line programs that run over a batch of lanes, with one dispatch per instruction per batch.
//!
//! Python lowers an expression graph to a [`Tape`] and allocates its slots. The low slots hold numbers
//! that all lanes share (uniform inputs, then constants, then what is computed from these alone), so that
//! `cos(t)` at a common time is paid for once. The other slots are rows of lanes, inputs first.
//! A [`Machine`] owns the slots of one tape.

mod elementary;
mod kernels;
mod operations;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub use kernels::Operand;
pub use operations::Operation;
use serde::Deserialize;

use crate::isa::Isa;
use crate::lanes::{Rows, padded};
use crate::random::Random;
use crate::require;

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    /// A fresh uniform number on (0, 1) in each lane.
    Draw,
    /// The entry of a table at the operand's whole part, held within the table's ends.
    Lookup(usize),
    #[serde(untagged)]
    Apply(Operation),
}

/// What to do, the slot to write, and the slots to read.
#[derive(Debug, Deserialize)]
struct Instruction(Action, usize, [usize; 3]);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tape {
    uniform_inputs: usize,
    /// As text, because JSON has no infinity.
    constants: Vec<String>,
    uniform_slots: usize,
    inputs: usize,
    rows: usize,
    tables: Vec<Vec<f64>>,
    code: Vec<Instruction>,
    outputs: Vec<usize>,
}

impl Tape {
    pub fn outputs(&self) -> usize {
        self.outputs.len()
    }

    /// Checks that the tape is sound and has the shape that its user expects.
    pub fn check(&self, uniform_inputs: usize, inputs: usize, outputs: usize) -> Result<(), String> {
        let shape = (self.uniform_inputs, self.inputs, self.outputs());
        require(shape == (uniform_inputs, inputs, outputs), "a tape has the wrong inputs or outputs")?;
        require(self.constants.iter().all(|text| text.parse::<f64>().is_ok()), "a constant is no number")?;
        let fits = uniform_inputs + self.constants.len() <= self.uniform_slots && inputs <= self.rows;
        require(fits, "a tape has too few slots")?;
        let rows = self.uniform_slots..self.uniform_slots + self.rows;
        require(self.outputs.iter().all(|slot| rows.contains(slot)), "an output is not a row")?;
        for &Instruction(action, target, ref operands) in &self.code {
            let arity = match action {
                Action::Draw => 0,
                Action::Lookup(table) => {
                    require(self.tables.get(table).is_some_and(|table| !table.is_empty()), "no such table")?;
                    1
                }
                Action::Apply(operation) => operation.arity(),
            };
            let readable = if rows.contains(&target) { rows.end } else { rows.start };
            let sound = target < rows.end
                && (arity > 0 || rows.contains(&target))
                && operands.iter().all(|&slot| slot < readable && slot != target);
            require(sound, "an instruction names a slot that it cannot use")?;
        }
        Ok(())
    }
}

pub struct Machine<'a> {
    tape: &'a Tape,
    isa: Isa,
    uniforms: Vec<f64>,
    rows: Rows,
}

impl<'a> Machine<'a> {
    /// The tape must have passed [`Tape::check`].
    pub fn new(tape: &'a Tape, isa: Isa, lanes: usize) -> Self {
        let mut uniforms = vec![0.0; tape.uniform_slots];
        for (slot, text) in uniforms[tape.uniform_inputs..].iter_mut().zip(&tape.constants) {
            *slot = text.parse().expect("checked");
        }
        Self { tape, isa, uniforms, rows: Rows::new(tape.rows, lanes) }
    }

    #[inline]
    pub fn input(&self, index: usize) -> &[f64] {
        self.rows.row(index)
    }

    #[inline]
    pub fn input_mut(&mut self, index: usize) -> &mut [f64] {
        self.rows.row_mut(index)
    }

    #[inline]
    pub fn output(&self, index: usize) -> &[f64] {
        self.rows.row(self.tape.outputs[index] - self.tape.uniform_slots)
    }

    /// Copies some outputs of `source` into this machine's inputs, from input `first` on.
    pub fn receive(&mut self, first: usize, source: &Machine<'_>, outputs: Range<usize>, count: usize) {
        for (input, output) in (first..).zip(outputs) {
            self.input_mut(input)[..count].copy_from_slice(&source.output(output)[..count]);
        }
    }

    /// Runs the tape on the first `count` lanes. Inputs are left as they were.
    pub fn run(&mut self, uniform_inputs: &[f64], count: usize, random: &mut Random) {
        let tape = self.tape;
        self.uniforms[..tape.uniform_inputs].copy_from_slice(uniform_inputs);
        for &Instruction(action, target, [x, y, z]) in &tape.code {
            let Some(row) = target.checked_sub(tape.uniform_slots) else {
                let operands = [self.uniforms[x], self.uniforms[y], self.uniforms[z]];
                self.uniforms[target] = match action {
                    Action::Apply(operation) => operation.scalar(operands),
                    Action::Lookup(table) => look_up(&tape.tables[table], operands[0]),
                    Action::Draw => unreachable!("checked"),
                };
                continue;
            };
            let (out, others) = self.rows.split(row);
            let out = &mut out[..padded(count)];
            let operand = |slot: usize| match self.uniforms.get(slot) {
                Some(&value) => Operand::Uniform(value),
                None => Operand::Lanes(others.row(slot - tape.uniform_slots)),
            };
            match action {
                Action::Apply(operation) => operation.vector(self.isa, out, &[operand(x), operand(y), operand(z)]),
                Action::Draw => random.fill_uniform(out),
                Action::Lookup(table) => {
                    let table = &tape.tables[table];
                    match operand(x) {
                        Operand::Uniform(at) => out.fill(look_up(table, at)),
                        Operand::Lanes(at) => out.iter_mut().zip(at).for_each(|(out, &at)| *out = look_up(table, at)),
                    }
                }
            }
        }
    }
}

fn look_up(table: &[f64], at: f64) -> f64 {
    if at.is_nan() { at } else { table[(at as usize).min(table.len() - 1)] }
}
