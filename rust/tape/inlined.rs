//! A tape as part of a GPU's program. What all samples share is computed here, in double precision.

use super::{Action, Evaluator, Instruction, Operation, Tape};
use crate::gpu::{Builder, Real, Word};
use crate::isa::Isa;
use crate::random::{Key, Random};

impl Tape {
    /// Writes a tape without scalar inputs into the program, and returns its outputs.
    pub fn inline(&self, p: &mut Builder, inputs: &[Real]) -> Vec<Real> {
        self.inline_row(p, [vec![]], 0.into(), inputs)
    }

    /// Writes the tape into the program, and returns its outputs. Its scalar inputs are the one of `rows` that `row`
    /// picks at run time.
    pub fn inline_row(
        &self,
        p: &mut Builder,
        rows: impl IntoIterator<Item = Vec<f64>>,
        row: Word,
        inputs: &[Real],
    ) -> Vec<Real> {
        let mut slots = self.shared(p, rows, row);
        slots.extend(inputs);
        slots.resize(self.scalar_slots + self.rows, Real::from(0.0));
        for &Instruction(action, target, operands) in self.code.iter().filter(|line| line.1 >= self.scalar_slots) {
            let operands = operands.map(|slot| slots[slot]);
            slots[target] = match action {
                Action::Apply(operation) => p.apply(operation, &operands),
                Action::Draw | Action::DrawNormal => {
                    let word = p.random();
                    if matches!(action, Action::Draw) { p.uniform(word) } else { p.normal(word) }
                }
                Action::Lookup(table) => look_up(p, &self.tables[table], operands[0]),
                Action::Rank(table) => rank(p, &self.tables[table], operands[0]),
                Action::Gather(_) | Action::Nearest(..) => unreachable!("a kernel's plan has no arrays"),
            };
        }
        self.outputs.iter().map(|&slot| slots[slot]).collect()
    }

    /// The scalar slots: literals, or else entries of a table with a row for each set of scalar inputs.
    fn shared(&self, p: &mut Builder, rows: impl IntoIterator<Item = Vec<f64>>, row: Word) -> Vec<Real> {
        let mut varies: Vec<bool> = (0..self.scalar_slots).map(|slot| slot < self.scalar_inputs).collect();
        let mut tabled = Vec::new();
        for &Instruction(action, target, operands) in &self.code {
            let mut varying = operands.into_iter().filter(|&slot| slot < self.scalar_slots && varies[slot]);
            if target < self.scalar_slots {
                varies[target] = varying.next().is_some();
            } else if !matches!(action, Action::Draw | Action::DrawNormal) {
                tabled.extend(varying);
            }
        }
        tabled.sort_unstable();
        tabled.dedup();

        let isa = Isa::available()[0];
        let (mut evaluator, mut random) =
            (Evaluator::new(self, isa, 1), Random::new(isa, Key { seed: 0, stream: 0, block: 0 }));
        evaluator.run(&vec![0.0; self.scalar_inputs], 0, &mut random);
        let mut slots: Vec<Real> = evaluator.scalars[..self.scalar_slots].iter().map(|&value| value.into()).collect();
        if !tabled.is_empty() {
            let table = p.reals(rows.into_iter().flat_map(|inputs| {
                evaluator.run(&inputs, 0, &mut random);
                tabled.iter().map(|&slot| evaluator.scalars[slot]).collect::<Vec<_>>()
            }));
            let first = p.offset(table, row, tabled.len());
            tabled.iter().enumerate().for_each(|(at, &slot)| slots[slot] = p.real_entry(first, at));
        }
        slots
    }
}

fn look_up(p: &mut Builder, table: &[f64], at: Real) -> Real {
    let (first, whole) = (p.reals(table.iter().copied()), p.whole(at));
    let place = p.min(whole, table.len() - 1);
    let entry = p.real_entry(first, place);
    p.apply(Operation::Select, &[at, entry, entry])
}

/// Counts the entries below `value` by an unrolled bisection.
fn rank(p: &mut Builder, table: &[f64], value: Real) -> Real {
    let size = (table.len() + 1).next_power_of_two();
    let first = p.reals(table.iter().copied().chain(std::iter::repeat(f64::INFINITY)).take(size));
    let mut count = Word::from(0);
    for half in (0..size.ilog2()).rev().map(|bit| 1usize << bit) {
        let place = p.add(count, half - 1);
        let entry = p.real_entry(first, place);
        let is_below = p.is_below(entry, value);
        count = p.offset(count, is_below, half);
    }
    let count = p.float(count);
    p.apply(Operation::Select, &[value, count, count])
}
