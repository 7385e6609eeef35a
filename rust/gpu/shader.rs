//! A program as WGSL.
//!
//! It has one loop, and a turn of it runs each block that the sample comes to in ascending order. So a dispatch can end
//! after any turn, and no count rests on a driver letting a loop run its course.

use super::program::{Action, Arithmetic, Block, Instruction, Operand, Program, STEPS};
use crate::tape::{Operation, Shader};

/// The declarations that the samplers' shaders and the sums share.
pub const LAYOUT: &str = concat!(include_str!("layout.wgsl"), include_str!("numbers.wgsl"));
const LIBRARY: &str = concat!(include_str!("elementary.wgsl"), include_str!("sample.wgsl"));
/// The rows of a batch's memory that come before the program's own: each sample's next block, and its work.
pub const HEADER_ROWS: usize = 2;
/// This row of the header holds each sample's work.
pub const STEPS_ROW: usize = 1;

fn lasting(program: &Program) -> impl Iterator<Item = usize> {
    (0..program.registers.len()).filter(|&at| program.registers[at].block.is_none())
}

/// Counts the rows of a batch's memory. The registers that outlast a block come last.
pub fn rows(program: &Program) -> usize {
    HEADER_ROWS + program.memory + lasting(program).count()
}

/// Writes the program in WGSL. `memory` is the setting that holds the size of the program's own memory.
pub fn source(program: &Program, memory: usize) -> String {
    let (mut loads, mut stores) = (String::new(), String::new());
    for (place, at) in lasting(program).enumerate() {
        let row = if at == STEPS { "STEPS_ROW".to_owned() } else { format!("saved + {place}u") };
        let [decode, encode] = if program.registers[at].is_real { ["decoded", "encoded"] } else { ["", ""] };
        loads += &format!("var r{at} = {decode}(memory[cell({row})]);\n");
        stores += &format!("memory[cell({row})] = {encode}(r{at});\n");
    }
    let blocks: String = program.blocks.iter().enumerate().map(|(number, code)| block(program, number, code)).collect();
    let operations: String = Operation::ALL.iter().map(|&operation| function(operation)).collect();
    let (end, sobol) = (program.blocks.len(), program.sobol);
    format!(
        "{LAYOUT}{LIBRARY}{operations}
const END = {end}u;
const SOBOL = {sobol}u;

@compute @workgroup_size(LANES_PER_GROUP)
fn advance(@builtin(global_invocation_id) id: vec3u) {{
lane = id.x;
if lane >= batch.count {{ return; }}
var next = memory[cell(NEXT_ROW)];
if next >= END {{ return; }}
let saved = HEADER_ROWS + settings[{memory}];
{loads}
for (var turn = 0u; turn < batch.turns && next < END; turn++) {{
{blocks}}}
{stores}
put_aside(next);
}}
"
    )
}

fn function(operation: Operation) -> String {
    let (names, shader) = operation.shader();
    let each = |separator: &str, pattern: &str| {
        names.iter().map(|name| pattern.replace('#', name)).collect::<Vec<_>>().join(separator)
    };
    let (value, undefined) = match shader {
        Shader::Choice(number) => {
            return format!("fn {operation:?}_({}) -> Number {{ return {number}; }}\n", each(", ", "#: Number"));
        }
        Shader::Plain(value) => (value, each(" | ", "#_.is_undefined")),
        Shader::Total(value) => (value, each(" | ", "!is_defined(#_)")),
        Shader::Partial(value, outside) => (value, format!("{} | ({outside})", each(" | ", "!is_defined(#_)"))),
    };
    let (parameters, values) = (each(", ", "#_: Number"), each(" ", "let # = #_.value;"));
    format!("fn {operation:?}_({parameters}) -> Number {{ {values} return Number({value}, {undefined}); }}\n")
}

fn block(program: &Program, number: usize, Block { code, exit: (condition, [no, yes]) }: &Block) -> String {
    let lines: String = code.iter().map(|instruction| line(program, instruction)).collect();
    let exit = format!("select({no}u, {yes}u, {} != 0u)", spelt(condition));
    format!("if next == {number}u {{\nvar doubt = 0u;\n{lines}next = select({exit}, DOUBTED, doubt != 0u);\n}}\n")
}

fn spelt(operand: &Operand) -> String {
    match *operand {
        Operand::Register(at) => format!("r{at}"),
        Operand::Real(value) => format!("decoded({:#x}u)", narrowed(value).to_bits()),
        Operand::Word(word) => format!("{word}u"),
        Operand::Setting(at) => format!("settings[{at}]"),
    }
}

/// Rounds to single precision. Tapes use huge and tiny numbers as bounds, so these stay finite and above 0. The audit
/// sees any other use.
pub fn narrowed(value: f64) -> f32 {
    if value == 0.0 || !value.is_finite() {
        return value as f32;
    }
    (value.abs() as f32).clamp(f32::MIN_POSITIVE, 1e38).copysign(value as f32)
}

fn line(program: &Program, &Instruction { action, target, ref operands }: &Instruction) -> String {
    let operands: Vec<String> = operands.iter().map(spelt).collect();
    let call = |name: &str| format!("{name}({})", operands.join(", "));
    let assigned = |target: usize, value: &str| {
        format!("{}r{target} = {value};\n", if program.registers[target].block.is_some() { "let " } else { "" })
    };
    let value = match action {
        Action::Copy => operands[0].clone(),
        Action::Apply(operation) => call(&format!("{operation:?}_")),
        Action::Count(Arithmetic::Min) => call("min"),
        Action::Count(arithmetic) => call(&format!("word_{arithmetic:?}").to_lowercase()),
        Action::RealEntry => format!("decoded(reals[{}])", operands[0]),
        Action::WordEntry => format!("words[{}]", operands[0]),
        Action::Read => call("read"),
        Action::IsPositive => call("is_positive"),
        Action::Whole => call("whole"),
        Action::Float => format!("Number({}, false)", call("f32")),
        Action::Sobol => call("sobol"),
        Action::Uniform => call("uniform_of"),
        Action::Normal => call("normal_of"),
        Action::Write => return call("write") + ";\n",
        Action::Doubt => return format!("doubt |= {};\n", operands[0]),
        Action::Random => {
            let words: String = (0..4).map(|at| assigned(target + at, &format!("four{target}[{at}]"))).collect();
            return format!("let four{target} = {};\n{words}", call("random"));
        }
    };
    assigned(target, &value)
}
