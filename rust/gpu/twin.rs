//! Runs a program on the host, in double precision or in less than single.

use std::sync::atomic::{AtomicBool, Ordering};

use fearless_simd::{Fallback, prelude::*, u32x8};

use super::Halt;
use super::program::{Action, Arithmetic, Instruction, Operand, Program, SOBOL_WORDS, STEPS};
use crate::random::normal::quantile;
use crate::random::points::owen;
use crate::tally::REPLICATES;

/// How many times larger a rough run's rounding errors are than those of single precision.
pub const ROUGHNESS: u64 = 64;
const WORDS: f64 = (1u64 << 32) as f64;

/// Returns four words of Philox4x32-10 (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3").
pub fn philox(mut counter: [u32; 4], mut key: [u32; 2]) -> [u32; 4] {
    for _ in 0..10 {
        let (a, b) = (u64::from(counter[0]) * 0xd251_1f53, u64::from(counter[2]) * 0xcd9e_8d57);
        counter = [(b >> 32) as u32 ^ counter[1] ^ key[0], b as u32, (a >> 32) as u32 ^ counter[3] ^ key[1], a as u32];
        key = [key[0].wrapping_add(0x9e37_79b9), key[1].wrapping_add(0xbb67_ae85)];
    }
    counter
}

fn mixed(sample: u64, bits: u64) -> u64 {
    let x = (sample.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ bits).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (x ^ (x >> 29)).wrapping_mul(0x94d0_49bb_1331_11eb)
}

/// Up or down at random, so that no constant is lucky in where it lies. Whole numbers that single precision holds are
/// left alone, since they may be counts.
fn roughened(value: f64, sample: u64) -> f64 {
    const LAST_PLACE: u64 = ROUGHNESS << (f64::MANTISSA_DIGITS - f32::MANTISSA_DIGITS);
    let is_count = value.abs() < f64::from(1 << f32::MANTISSA_DIGITS) && value == f64::from(value as i32);
    if is_count || !value.is_finite() {
        return value;
    }
    let dither = mixed(sample, value.to_bits()) >> (64 - LAST_PLACE.ilog2());
    f64::from_bits((value.to_bits() + dither) & !(LAST_PLACE - 1))
}

/// Interprets a program on the host, with the random numbers that the device takes.
pub struct Twin<'a> {
    program: &'a Program,
    key: [u32; 2],
    stop: &'a AtomicBool,
    sample: u64,
    /// Words too: a double holds any of them.
    registers: Vec<f64>,
    memory: Vec<f64>,
    blocks_run: u64,
}

impl<'a> Twin<'a> {
    /// Allocates the registers and the memory of one sample.
    pub fn new(program: &'a Program, key: [u32; 2], stop: &'a AtomicBool) -> Self {
        let (registers, memory) = (vec![0.0; program.registers.len()], vec![0.0; program.memory]);
        Self { program, key, stop, sample: 0, registers, memory, blocks_run: 0 }
    }

    /// Returns the outputs of the last sample.
    pub fn outputs(&self) -> &[f64] {
        &self.memory[..self.program.outputs]
    }

    /// Returns the work that the last sample took.
    pub fn steps(&self) -> u64 {
        self.registers[STEPS] as u64
    }

    /// Draws the sample of this number in double precision.
    pub fn draw(&mut self, sample: u64) -> Result<(), Halt> {
        self.run::<false>(sample, u64::MAX).map(drop)
    }

    /// Draws the last sample again with larger rounding errors. Returns false if they stall it or leave it undefined.
    pub fn draw_roughly(&mut self) -> Result<bool, Halt> {
        let has_ended = self.run::<true>(self.sample, 16 * self.blocks_run + 1000)?;
        Ok(has_ended && self.outputs().iter().all(|value| value.is_finite()))
    }

    fn run<const ROUGH: bool>(&mut self, sample: u64, most_blocks: u64) -> Result<bool, Halt> {
        self.registers.fill(0.0);
        self.memory.fill(0.0);
        (self.sample, self.blocks_run) = (sample, 0);
        let mut next = 0;
        while let Some(block) = self.program.blocks.get(next).filter(|_| self.blocks_run < most_blocks) {
            if self.stop.load(Ordering::Relaxed) {
                return Err(Halt::Stopped);
            }
            block.code.iter().for_each(|instruction| self.execute::<ROUGH>(instruction));
            next = block.exit.1[usize::from(self.value::<ROUGH>(block.exit.0) != 0.0)];
            self.blocks_run += 1;
        }
        Ok(next == self.program.blocks.len())
    }

    fn value<const ROUGH: bool>(&self, operand: Operand) -> f64 {
        match operand {
            Operand::Register(at) => self.registers[at],
            Operand::Real(value) if ROUGH => roughened(value, self.sample),
            Operand::Real(value) => value,
            Operand::Word(word) => word.into(),
            Operand::Setting(at) => self.program.settings[at].into(),
        }
    }

    fn execute<const ROUGH: bool>(&mut self, &Instruction { action, target, ref operands }: &Instruction) {
        let mut values = [0.0; 3];
        values.iter_mut().zip(operands).for_each(|(value, &operand)| *value = self.value::<ROUGH>(operand));
        let (first, second) = (values[0] as u32, values[1] as u32);
        let sample = self.sample;
        let rounded = |value: f64| if ROUGH { roughened(value, sample) } else { value };
        self.registers[target] = match action {
            Action::Copy | Action::Float => values[0],
            Action::Apply(operation) => rounded(operation.scalar(values)),
            Action::Count(arithmetic) => counted(arithmetic, first, second).into(),
            Action::RealEntry => rounded(self.program.reals[first as usize]),
            Action::WordEntry => self.program.words[first as usize].into(),
            Action::Read => self.memory[first as usize],
            Action::IsPositive => (values[0] > 0.0).into(),
            Action::Whole => first.into(),
            Action::Sobol => self.sobol(first, second).into(),
            Action::Uniform => rounded(self.uniform(first)),
            Action::Normal => rounded(quantile(self.uniform(first))),
            Action::Write => {
                self.memory.resize(self.memory.len().max(first as usize + 1), 0.0);
                return self.memory[first as usize] = values[1];
            }
            Action::Random => {
                let words = philox([self.sample as u32, (self.sample >> 32) as u32, first, second], self.key);
                return self.registers[target..target + 4].copy_from_slice(&words.map(f64::from));
            }
            Action::Doubt => return,
        };
    }

    /// The device takes the middle of a word's cell. Here 20 more bits choose a place in it.
    fn uniform(&self, word: u32) -> f64 {
        (f64::from(word) + ((mixed(self.sample, word.into()) >> 44) as f64 + 0.5) / f64::from(1 << 20)) / WORDS
    }

    fn sobol(&self, dimension: u32, thing: u32) -> u32 {
        let (point, replicate) = ((self.sample / REPLICATES as u64) as u32, (self.sample % REPLICATES as u64) as u32);
        let tables = self.program.words[self.program.sobol + dimension as usize * SOBOL_WORDS..].chunks(256);
        let plain = tables.zip(point.to_le_bytes()).fold(0, |x, (table, byte)| x ^ table[usize::from(byte)]);
        let [offset, factor, ..] = philox([replicate, u32::MAX, dimension, thing], self.key);
        let [x, offset, factor] = [plain.reverse_bits(), offset, factor | 1].map(|x| u32x8::splat(Fallback::new(), x));
        owen(x, offset, factor)[0].reverse_bits()
    }
}

fn counted(arithmetic: Arithmetic, x: u32, y: u32) -> u32 {
    match arithmetic {
        Arithmetic::Add => x.wrapping_add(y),
        Arithmetic::Sub => x.wrapping_sub(y),
        Arithmetic::Mul => x.wrapping_mul(y),
        Arithmetic::Rem => x % y,
        Arithmetic::Min => x.min(y),
        Arithmetic::And => x & y,
        Arithmetic::Less => (x < y).into(),
    }
}
