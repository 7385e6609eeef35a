//! Writes a [`Program`] in terms of values, variables, conditions and loops.

use super::program::{Action, Arithmetic, Block, Instruction, Operand, Program, Register, SOBOL_WORDS, STEPS};
use crate::random::points::sobol;
use crate::tape::Operation;

const MOST_INSTRUCTIONS: usize = 20_000;
const MOST_ENTRIES: usize = 1 << 24;
/// This near an end of (0, 1), single precision or a word is too coarse for a tail.
const EXTREME_WORDS: u32 = 1 << 10;

/// A floating-point value of the program.
#[derive(Clone, Copy, Debug)]
pub struct Real(Operand);

/// An unsigned 32-bit value of the program.
#[derive(Clone, Copy, Debug)]
pub struct Word(Operand);

impl From<f64> for Real {
    fn from(value: f64) -> Self {
        Self(Operand::Real(value))
    }
}

impl From<usize> for Word {
    fn from(value: usize) -> Self {
        Self(Operand::Word(saturated(value)))
    }
}

fn saturated(value: usize) -> u32 {
    u32::try_from(value).unwrap_or(u32::MAX)
}

/// A [`Real`] or a [`Word`].
pub trait Value: Copy {
    const IS_REAL: bool;
    fn of(operand: Operand) -> Self;
    fn operand(self) -> Operand;
}

impl Value for Real {
    const IS_REAL: bool = true;
    fn of(operand: Operand) -> Self {
        Self(operand)
    }
    fn operand(self) -> Operand {
        self.0
    }
}

impl Value for Word {
    const IS_REAL: bool = false;
    fn of(operand: Operand) -> Self {
        Self(operand)
    }
    fn operand(self) -> Operand {
        self.0
    }
}

/// Where each of several lists lies in their common tables.
#[derive(Clone, Copy)]
pub struct Lists(Word);

/// Writes a program, one instruction after another. Samplers call it `p`.
pub struct Builder {
    program: Program,
    code: Vec<Instruction>,
    counter: Word,
    part: Word,
    /// Random words that this block has drawn and not used.
    spare: Vec<Word>,
    refusal: Option<String>,
}

macro_rules! arithmetic {
    ($($name:ident = $arithmetic:ident),+) => {$(
        /// Combines two words. Sums and products wrap, and a comparison gives 0 or 1.
        pub fn $name(&mut self, x: impl Into<Word>, y: impl Into<Word>) -> Word {
            self.emit(Action::Count(Arithmetic::$arithmetic), &[x.into().0, y.into().0])
        }
    )+};
}

impl Builder {
    /// Starts a program whose memory begins with this many outputs.
    pub fn new(outputs: usize) -> Self {
        let registers = vec![Register { is_real: false, block: None }; 3];
        let program = Program { registers, outputs, memory: outputs, ..Program::default() };
        let [counter, part] = [STEPS + 1, STEPS + 2].map(|at| Word(Operand::Register(at)));
        Self { program, code: Vec::new(), counter, part, spare: Vec::new(), refusal: None }
    }

    /// Returns the program, or the first reason for which it was refused.
    pub fn finish(mut self) -> Result<Program, String> {
        self.end_block(0.into());
        if self.program.blocks.iter().map(|block| block.code.len()).sum::<usize>() > MOST_INSTRUCTIONS {
            self.refuse(&format!("a kernel can have {MOST_INSTRUCTIONS} instructions at most"));
        }
        self.refusal.map_or(Ok(self.program), Err)
    }

    /// Notes why the program cannot run on a GPU. [`Builder::finish`] reports it.
    pub fn refuse(&mut self, reason: &str) {
        self.refusal.get_or_insert_with(|| reason.to_owned());
    }

    fn register(&mut self, is_real: bool) -> usize {
        self.program.registers.push(Register { is_real, block: Some(self.program.blocks.len()) });
        self.program.registers.len() - 1
    }

    fn note_use(&mut self, operand: Operand) {
        if let Operand::Register(at) = operand {
            let register = &mut self.program.registers[at];
            register.block = register.block.filter(|&block| block == self.program.blocks.len());
        }
    }

    fn push(&mut self, action: Action, target: usize, operands: &[Operand]) {
        operands.iter().for_each(|&operand| self.note_use(operand));
        self.code.push(Instruction { action, target, operands: operands.to_vec() });
    }

    fn emit<T: Value>(&mut self, action: Action, operands: &[Operand]) -> T {
        let target = self.register(T::IS_REAL);
        self.push(action, target, operands);
        T::of(Operand::Register(target))
    }

    /// Makes a variable that holds the value as it is now, whatever is set later.
    pub fn copy<T: Value>(&mut self, value: T) -> T {
        self.emit(Action::Copy, &[value.operand()])
    }

    /// Makes a variable of each value.
    pub fn copies(&mut self, values: &[Real]) -> Vec<Real> {
        values.iter().map(|&value| self.copy(value)).collect()
    }

    /// Assigns to a variable that [`Builder::copy`] made.
    pub fn set<T: Value>(&mut self, variable: T, value: T) {
        let Operand::Register(target) = variable.operand() else { panic!("a variable is made by `copy`") };
        self.program.registers[target].block = None;
        self.push(Action::Copy, target, &[value.operand()]);
    }

    /// Assigns to all variables at once, so the values may be among them.
    pub fn set_all(&mut self, variables: &[Real], values: &[Real]) {
        let values = self.copies(values);
        variables.iter().zip(values).for_each(|(&variable, value)| self.set(variable, value));
    }

    /// Applies an operation of the table.
    pub fn apply(&mut self, operation: Operation, operands: &[Real]) -> Real {
        let operands: Vec<Operand> = operands[..operation.arity()].iter().map(|real| real.0).collect();
        self.emit(Action::Apply(operation), &operands)
    }

    arithmetic!(add = Add, sub = Sub, mul = Mul, rem = Rem, min = Min, and = And, less = Less);

    /// Returns `first + row * width`.
    pub fn offset(&mut self, first: impl Into<Word>, row: Word, width: impl Into<Word>) -> Word {
        let skipped = self.mul(row, width);
        self.add(first, skipped)
    }

    /// Adds to a variable.
    pub fn increase(&mut self, variable: Word, amount: impl Into<Word>) {
        let sum = self.add(variable, amount);
        self.set(variable, sum);
    }

    /// Adds to the sample's work done.
    pub fn count_steps(&mut self, steps: impl Into<Word>) {
        self.increase(Word(Operand::Register(STEPS)), steps);
    }

    /// Returns 1 if the value is defined and above 0, and otherwise 0.
    pub fn is_positive(&mut self, value: Real) -> Word {
        self.emit(Action::IsPositive, &[value.0])
    }

    /// Returns 1 if x < y, and otherwise 0.
    pub fn is_below(&mut self, x: Real, y: Real) -> Word {
        let truth = self.apply(Operation::Less, &[x, y]);
        self.is_positive(truth)
    }

    /// Returns the whole part, held within the range of a word.
    pub fn whole(&mut self, value: Real) -> Word {
        self.emit(Action::Whole, &[value.0])
    }

    /// Converts a word to a real.
    pub fn float(&mut self, word: Word) -> Real {
        self.emit(Action::Float, &[word.0])
    }

    /// Leaves the sample to the host if the condition is not 0.
    pub fn doubt(&mut self, condition: Word) {
        self.push(Action::Doubt, 0, &[condition.0]);
    }
}

/// Control.
impl Builder {
    /// Returns the block's number. Both of its exits lead to the next, until one is redirected.
    fn end_block(&mut self, condition: Word) -> usize {
        self.note_use(condition.0);
        self.spare.clear();
        let (number, code) = (self.program.blocks.len(), std::mem::take(&mut self.code));
        self.program.blocks.push(Block { code, exit: (condition.0, [number + 1; 2]) });
        number
    }

    /// Runs `body` if the condition is not 0.
    pub fn when(&mut self, condition: Word, body: impl FnOnce(&mut Self)) {
        let before = self.end_block(condition);
        body(self);
        self.program.blocks[before].exit.1[0] = self.end_block(0.into()) + 1;
    }

    /// Runs `body` while the condition is not 0. The condition is written before the body and after it, so that a turn
    /// is one block.
    pub fn repeat_while(&mut self, condition: impl Fn(&mut Self) -> Word, body: impl FnOnce(&mut Self)) {
        let enters = condition(self);
        let before = self.end_block(enters);
        body(self);
        let goes_on = condition(self);
        let last = self.end_block(goes_on);
        self.program.blocks[before].exit.1[0] = last + 1;
        self.program.blocks[last].exit.1[1] = before + 1;
    }

    /// Runs `body` for each word from `first` up to, but not including, `end`.
    pub fn each(&mut self, [first, end]: [Word; 2], body: impl FnOnce(&mut Self, Word)) {
        let at = self.copy(first);
        self.repeat_while(
            |p| p.less(at, end),
            |p| {
                body(p, at);
                p.increase(at, 1);
            },
        );
    }

    /// Runs `body` for 0, 1, ..., `count` - 1.
    pub fn repeat(&mut self, count: usize, body: impl FnOnce(&mut Self, Word)) {
        let end = self.setting(count);
        self.each([0.into(), end], body);
    }
}

/// Tables and memory.
impl Builder {
    /// Makes a word that is kept out of the shader's text, so that plans which differ in it share a pipeline.
    pub fn setting(&mut self, value: usize) -> Word {
        self.program.settings.push(saturated(value));
        Word(Operand::Setting(self.program.settings.len() - 1))
    }

    /// Stores a table of reals, and returns the address of its first entry.
    pub fn reals(&mut self, entries: impl IntoIterator<Item = f64>) -> Word {
        let first = self.program.reals.len();
        self.program.reals.extend(entries.into_iter().take(MOST_ENTRIES + 1 - first));
        self.table_at(first)
    }

    /// Stores a table of words, and returns the address of its first entry.
    pub fn words(&mut self, entries: impl IntoIterator<Item = usize>) -> Word {
        let first = self.program.words.len();
        self.program.words.extend(entries.into_iter().take(MOST_ENTRIES + 1 - first).map(saturated));
        self.table_at(first)
    }

    fn table_at(&mut self, first: usize) -> Word {
        if self.program.reals.len().max(self.program.words.len()) > MOST_ENTRIES {
            self.refuse(&format!(
                "a kernel's tables, with a row for each step, can have {MOST_ENTRIES} entries at most"
            ));
        }
        self.setting(first)
    }

    /// Reads an entry of a table of reals.
    pub fn real_entry(&mut self, table: Word, at: impl Into<Word>) -> Real {
        let address = self.add(table, at);
        self.emit(Action::RealEntry, &[address.0])
    }

    /// Reads an entry of a table of words.
    pub fn word_entry(&mut self, table: Word, at: impl Into<Word>) -> Word {
        let address = self.add(table, at);
        self.emit(Action::WordEntry, &[address.0])
    }

    /// Stores where lists of these lengths lie when they follow one another.
    pub fn lists(&mut self, lengths: impl IntoIterator<Item = usize>) -> Lists {
        let ends = lengths.into_iter().scan(0, |end, length| {
            *end += length;
            Some(*end)
        });
        Lists(self.words([0].into_iter().chain(ends)))
    }

    /// Returns the start and the end of one list.
    pub fn span(&mut self, Lists(ends): Lists, list: Word) -> [Word; 2] {
        let place = self.add(ends, list);
        [0, 1].map(|end| self.word_entry(place, end))
    }

    /// Reserves room in each sample's memory, and returns its first address.
    pub fn reserve(&mut self, count: usize) -> Word {
        self.program.memory += count;
        self.setting(self.program.memory - count)
    }

    /// Reads the sample's memory at `first + at`.
    pub fn read(&mut self, first: impl Into<Word>, at: impl Into<Word>) -> Real {
        let address = self.add(first, at);
        self.emit(Action::Read, &[address.0])
    }

    /// Writes the sample's memory at `first + at`.
    pub fn write(&mut self, first: impl Into<Word>, at: impl Into<Word>, value: Real) {
        let address = self.add(first, at);
        self.push(Action::Write, 0, &[address.0, value.0]);
    }

    /// Writes the values to the sample's memory, from `first` on.
    pub fn write_all(&mut self, first: impl Into<Word> + Copy, values: &[Real]) {
        values.iter().enumerate().for_each(|(at, &value)| self.write(first, at, value));
    }

    /// Adds `weight * value` to an output.
    pub fn add_to_output(&mut self, output: Word, weight: Real, value: Real) {
        let before = self.read(0, output);
        let sum = self.apply(Operation::MulAdd, &[weight, value, before]);
        self.write(0, output, sum);
    }

    /// For each (value, output, weight) of one of the `lists`, adds weight * value to that output.
    pub fn add_terms(&mut self, lists: &[Vec<(usize, usize, f64)>], list: Word, values: &[Real]) {
        let (stored, ends) = (self.reserve(values.len()), self.lists(lists.iter().map(Vec::len)));
        let terms = || lists.iter().flatten();
        let (sources, outputs) = (self.words(terms().map(|term| term.0)), self.words(terms().map(|term| term.1)));
        let weights = self.reals(terms().map(|term| term.2));
        self.write_all(stored, values);
        let span = self.span(ends, list);
        self.each(span, |p, term| {
            let (source, output) = (p.word_entry(sources, term), p.word_entry(outputs, term));
            let (weight, value) = (p.real_entry(weights, term), p.read(stored, source));
            p.add_to_output(output, weight, value);
        });
    }
}

/// Random numbers.
impl Builder {
    /// What follows has numbers of its own, however many were drawn before. So a branch that rounding turns the
    /// other way does not part the device from its audit for the rest of the sample.
    pub fn next_part(&mut self) {
        self.spare.clear();
        self.increase(self.part, 1);
        self.set(self.counter, 0.into());
    }

    /// Draws 32 random bits.
    pub fn random(&mut self) -> Word {
        if self.spare.is_empty() {
            let targets = [(); 4].map(|()| self.register(false));
            self.push(Action::Random, targets[0], &[self.counter.0, self.part.0]);
            self.increase(self.counter, 1);
            self.spare.extend(targets.map(|target| Word(Operand::Register(target))));
        }
        self.spare.pop().expect("just filled")
    }

    /// Stores the tables for quasi-Monte Carlo, once for a program. Returns how many coordinates are Sobol's.
    pub fn prepare_sobol(&mut self, dimensions: usize) -> Option<Word> {
        self.program.sobol = self.program.words.len();
        let point = |at: usize| sobol(at / SOBOL_WORDS, (at as u32 % 256) << (8 * (at / 256 % 4))) as usize;
        self.words((0..dimensions * SOBOL_WORDS).map(point));
        (dimensions > 0).then(|| self.setting(dimensions))
    }

    /// Returns a coordinate of the sample's Sobol point. Each `thing` that a sample draws has its own scramble.
    pub fn sobol(&mut self, dimension: Word, thing: Word) -> Word {
        self.emit(Action::Sobol, &[dimension.0, thing.0])
    }

    /// Returns a coordinate that is Sobol's in the first `dimensions`, and pseudo-random beyond.
    pub fn coordinate(&mut self, dimension: Word, dimensions: Option<Word>) -> Word {
        let random = self.random();
        let Some(dimensions) = dimensions else { return random };
        let is_sobol = self.less(dimension, dimensions);
        let safe = self.mul(dimension, is_sobol);
        let point = self.sobol(safe, 0.into());
        let change = self.sub(point, random);
        self.offset(random, is_sobol, change)
    }

    /// Draws a uniform number, for a use that no tail depends on.
    pub fn plain_uniform(&mut self) -> Real {
        let word = self.random();
        self.emit(Action::Uniform, &[word.0])
    }

    /// Turns a word into a number in (0, 1). A sample that comes too near an end is left to the host.
    pub fn uniform(&mut self, word: Word) -> Real {
        let wrapped = self.add(word, EXTREME_WORDS as usize);
        let is_extreme = self.less(wrapped, 2 * EXTREME_WORDS as usize);
        self.doubt(is_extreme);
        self.emit(Action::Uniform, &[word.0])
    }

    /// Turns a word into a standard normal number.
    pub fn normal(&mut self, word: Word) -> Real {
        self.emit(Action::Normal, &[word.0])
    }
}
