//! What one sample does, as numbered blocks of scalar instructions. A sample can be put aside between any two blocks.

use crate::tape::Operation;

/// What an instruction reads: a register, or a constant.
#[derive(Clone, Copy, Debug)]
pub enum Operand {
    Register(usize),
    Real(f64),
    Word(u32),
    /// A word that the shader's text does not hold, so that plans which differ in such words share a pipeline.
    Setting(usize),
}

/// An operation on words. Sums and products wrap, and a comparison gives 0 or 1.
#[derive(Clone, Copy, Debug)]
pub enum Arithmetic {
    Add,
    Sub,
    Mul,
    Rem,
    Min,
    And,
    Less,
}

/// What an instruction does.
#[derive(Clone, Copy, Debug)]
pub enum Action {
    Copy,
    Apply(Operation),
    Count(Arithmetic),
    RealEntry,
    WordEntry,
    /// From the sample's own memory, which starts as zeros.
    Read,
    /// (address, real)
    Write,
    /// 1 for a real that is defined and above 0.
    IsPositive,
    /// A real's whole part, held within the range of a word.
    Whole,
    Float,
    /// Four words for (counter, part), in the target and the next three registers.
    Random,
    /// The word of a scrambled point, for (dimension, thing).
    Sobol,
    /// A word as a number in (0, 1).
    Uniform,
    /// A word as a standard normal number.
    Normal,
    /// Unless its word is 0, the device leaves this sample to the host at the end of the block.
    Doubt,
}

/// An action, the register that it writes, and what it reads.
#[derive(Debug)]
pub struct Instruction {
    pub action: Action,
    pub target: usize,
    pub operands: Vec<Operand>,
}

/// A basic block: straight-line code, then a branch.
#[derive(Debug)]
pub struct Block {
    pub code: Vec<Instruction>,
    /// A word, and the next block if it is 0 and if it is not. The sample ends past the last block.
    pub exit: (Operand, [usize; 2]),
}

/// A register's type and lifetime.
#[derive(Clone, Copy, Debug)]
pub struct Register {
    pub is_real: bool,
    /// The one block that uses it. None if it has to outlast its block.
    pub block: Option<usize>,
}

/// The register that counts the work done.
pub const STEPS: usize = 0;
/// Each dimension has a table of the points that each of an index's four bytes stands for.
pub const SOBOL_WORDS: usize = 4 * 256;

/// The code and tables of one sample, which both the shader and the twin are made from.
#[derive(Debug, Default)]
pub struct Program {
    pub blocks: Vec<Block>,
    pub registers: Vec<Register>,
    pub reals: Vec<f64>,
    pub words: Vec<u32>,
    pub settings: Vec<u32>,
    /// Where Sobol's tables start among the words.
    pub sobol: usize,
    /// A sample's memory starts with its outputs.
    pub outputs: usize,
    pub memory: usize,
}
