//! Runs two neighbouring instructions as one loop, where the second is the only reader of the first. That saves a
//! dispatch, a store and a load. Each sum or product is a multiply-add with the same bits, so few loops serve all
//! pairs.
//!
//! A square root keeps the divider busy and all else idle, so the multiply-adds after it run in its loop at no cost.

use fearless_simd::{f64x8, prelude::*};

use super::kernels::{Row, Scalar, Slots, Source};
use super::{Action, Instruction, Operation, Tape};
use crate::isa::{Isa, with_simd};
use crate::lanes::Rows;

/// Names a row by its first pack, or a scalar slot by its number.
#[derive(Clone, Copy, PartialEq)]
pub enum Operand {
    Row(u32),
    Scalar(u32),
}

impl Operand {
    /// Returns the first pack of the row, or the number of the scalar slot.
    pub fn place(self) -> u32 {
        let (Self::Row(place) | Self::Scalar(place)) = self;
        place
    }

    /// Returns whether it has a value for each lane.
    pub fn is_row(self) -> bool {
        matches!(self, Self::Row(_))
    }
}

/// Says where a fused loop reads and writes.
pub struct Places {
    /// The target and five operands: a, b and c of the first multiply-add, and the other two of the second.
    chain: [u32; 6],
    /// For a loop that starts with a root: its target and its operand.
    root: [u32; 2],
    /// An operand below this is read as 0.
    floor: f64,
}

/// Runs fused instructions over the lanes.
pub type Loop = fn(&Slots<'_>, &Places);

/// A loop, its places, and how many instructions it stands for.
pub struct Fused(pub Loop, pub Places, pub usize);

/// The target and the operands, and whether the first result is a factor in the second multiply-add.
type Chain = ([Operand; 6], bool);

/// Scalar slots past the tape's own hold these, and then the negatives of some of its own.
pub const EXTRA_SCALARS: [f64; 3] = [1.0, -1.0, -0.0];

/// Finds the instructions of a tape that can be fused.
pub struct Chainer<'a> {
    tape: &'a Tape,
    rows: &'a Rows,
    /// For each instruction, whether its target is read after the next one.
    outlives_next: Vec<bool>,
    pub negated: Vec<usize>,
}

impl<'a> Chainer<'a> {
    /// Works out which results are read only by the next instruction.
    pub fn new(tape: &'a Tape, rows: &'a Rows) -> Self {
        let mut is_live = vec![false; tape.scalar_slots + tape.rows];
        is_live[tape.scalar_slots..][..tape.inputs].fill(true);
        tape.outputs.iter().for_each(|&slot| is_live[slot] = true);
        let mut outlives_next = vec![true; tape.code.len()];
        for (at, &Instruction(_, target, operands)) in tape.code.iter().enumerate().skip(1).rev() {
            is_live[target] = false;
            outlives_next[at - 1] = is_live[tape.code[at - 1].1];
            operands.iter().for_each(|&slot| is_live[slot] = true);
        }
        Self { tape, rows, outlives_next, negated: Vec::new() }
    }

    /// Returns the loop for this instruction and one or two more, if there is one.
    pub fn fuse(&mut self, isa: Isa, at: usize) -> Option<Fused> {
        let Instruction(action, target, [operand, ..]) = self.tape.code[at];
        let floor = match action {
            _ if matches!(isa, Isa::Portable) => return None,
            Action::Apply(Operation::Sqrt) => f64::NEG_INFINITY,
            Action::Apply(Operation::SqrtOrZero) => 0.0,
            _ => {
                let (run, chain) = select::<false>(self.attempt(Self::pair, at)?);
                return Some(Fused(run, Places { chain, root: [0; 2], floor: 0.0 }, 2));
            }
        };
        let [Operand::Row(target), Operand::Row(operand)] = [target, operand].map(|slot| self.operand(slot)) else {
            return None;
        };
        let pair = self.attempt(Self::pair, at + 1);
        let (run, chain) = select::<true>(pair.or_else(|| self.attempt(Self::single, at + 1))?);
        Some(Fused(run, Places { chain, root: [target, operand], floor }, 2 + usize::from(pair.is_some())))
    }

    /// A chain that writes a row, and has one as its first factor.
    fn attempt(&mut self, find: fn(&mut Self, usize) -> Option<Chain>, at: usize) -> Option<Chain> {
        let negatives = self.negated.len();
        let chain = find(self, at).filter(|([target, first, ..], _)| target.is_row() && first.is_row());
        if chain.is_none() {
            self.negated.truncate(negatives);
        }
        chain
    }

    /// One multiply-add, and a second that changes nothing.
    fn single(&mut self, at: usize) -> Option<Chain> {
        let (instruction, [one, _, nothing]) = (self.tape.code.get(at)?, self.extras());
        let [a, b, c] = self.multiply_add(instruction)?;
        Some(([self.operand(instruction.1), a, b, c, one, nothing], true))
    }

    fn pair(&mut self, at: usize) -> Option<Chain> {
        let [first, second, ..] = &self.tape.code[at..] else { return None };
        let link = self.operand(first.1);
        if self.outlives_next[at] {
            return None;
        }
        let ([a, b, c], [x, y, z]) = (self.multiply_add(first)?, self.multiply_add(second)?);
        let (is_factor, others) = match [x, y, z].map(|operand| operand == link) {
            [true, false, false] => (true, [y, z]),
            [false, true, false] => (true, [x, z]),
            [false, false, true] => (false, [x, y]),
            _ => return None,
        };
        Some(([self.operand(second.1), a, b, c, others[0], others[1]], is_factor))
    }

    fn extras(&self) -> [Operand; 3] {
        [0, 1, 2].map(|at| Operand::Scalar((self.tape.scalar_slots + at) as u32))
    }

    /// Resolves a slot of the tape.
    pub fn operand(&self, slot: usize) -> Operand {
        match slot.checked_sub(self.tape.scalar_slots) {
            Some(row) => Operand::Row(self.rows.first_pack(row) as u32),
            None => Operand::Scalar(slot as u32),
        }
    }

    /// The instruction as a b + c, with a row first where a factor is one.
    fn multiply_add(&mut self, &Instruction(action, _, [x, y, z]): &Instruction) -> Option<[Operand; 3]> {
        let Action::Apply(operation) = action else { return None };
        let [one, minus_one, nothing] = self.extras();
        let (low, high) = (x.min(y), x.max(y));
        Some(match operation {
            Operation::Add => [self.operand(high), one, self.operand(low)],
            Operation::Sub if y < self.tape.scalar_slots => [self.operand(x), one, self.negative(y)?],
            Operation::Sub => [self.operand(y), minus_one, self.operand(x)],
            Operation::Mul => [self.operand(high), self.operand(low), nothing],
            Operation::MulAdd => [high, low, z].map(|slot| self.operand(slot)),
            Operation::MulSub => [self.operand(high), self.operand(low), self.negative(z)?],
            Operation::NegMulAdd => [self.operand(high), self.negative(low)?, self.operand(z)],
            _ => return None,
        })
    }

    fn negative(&mut self, slot: usize) -> Option<Operand> {
        (slot < self.tape.scalar_slots).then(|| {
            self.negated.push(slot);
            Operand::Scalar((self.tape.scalar_slots + EXTRA_SCALARS.len() + self.negated.len() - 1) as u32)
        })
    }
}

fn select<const HAS_ROOT: bool>((operands, is_factor): Chain) -> (Loop, [u32; 6]) {
    fn first<const HAS_ROOT: bool, const IS_FACTOR: bool>(is_row: [bool; 6]) -> Loop {
        match is_row {
            [_, _, true, true, ..] => second::<HAS_ROOT, IS_FACTOR, Row, Row>(is_row),
            [_, _, true, false, ..] => second::<HAS_ROOT, IS_FACTOR, Row, Scalar>(is_row),
            [_, _, false, true, ..] => second::<HAS_ROOT, IS_FACTOR, Scalar, Row>(is_row),
            [_, _, false, false, ..] => second::<HAS_ROOT, IS_FACTOR, Scalar, Scalar>(is_row),
        }
    }
    fn second<const HAS_ROOT: bool, const IS_FACTOR: bool, B: Source, C: Source>(is_row: [bool; 6]) -> Loop {
        match is_row {
            [.., true, true] => run::<HAS_ROOT, IS_FACTOR, B, C, Row, Row>,
            [.., true, false] => run::<HAS_ROOT, IS_FACTOR, B, C, Row, Scalar>,
            [.., false, true] => run::<HAS_ROOT, IS_FACTOR, B, C, Scalar, Row>,
            [.., false, false] => run::<HAS_ROOT, IS_FACTOR, B, C, Scalar, Scalar>,
        }
    }
    let is_row = operands.map(Operand::is_row);
    let run = if is_factor { first::<HAS_ROOT, true>(is_row) } else { first::<HAS_ROOT, false>(is_row) };
    (run, operands.map(Operand::place))
}

/// (a b + c) d + e if the first result `IS_FACTOR`, and else d e + (a b + c).
fn run<const HAS_ROOT: bool, const IS_FACTOR: bool, B: Source, C: Source, D: Source, E: Source>(
    slots: &Slots<'_>,
    Places { chain, root, floor }: &Places,
) {
    with_simd!(slots.isa, simd => {
        let (out, a) = (slots.row(chain[0]), slots.row(chain[1]));
        let (b, c) = (B::find(slots, chain[2]), C::find(slots, chain[3]));
        let (d, e) = (D::find(slots, chain[4]), E::find(slots, chain[5]));
        let ((roots, squares), floor) = (if HAS_ROOT { (slots.row(root[0]), slots.row(root[1])) } else { (out, a) }, *floor);
        for pack in 0..out.len() {
            if HAS_ROOT {
                let square = f64x8::simd_from(simd, squares[pack].get());
                roots[pack].set(*square.simd_lt(floor).select(f64x8::splat(simd, 0.0), square).sqrt());
            }
            let link = f64x8::simd_from(simd, a[pack].get()).mul_add_precise(B::load(b, pack), C::load(c, pack));
            let (d, e) = (f64x8::simd_from(simd, D::load(d, pack)), E::load(e, pack));
            out[pack].set(*if IS_FACTOR { link.mul_add_precise(d, e) } else { d.mul_add_precise(e, link) });
        }
    }, portable => unreachable!("without a fused multiply-add, nothing is chained"));
}
