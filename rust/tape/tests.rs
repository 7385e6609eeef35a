//! One suite for every operation on every instruction set.

use serde_json::json;

use super::*;
use crate::random::Key;

#[rustfmt::skip]
const SPECIAL: [f64; 24] = [
    0.0, 5e-324, 1e-310, f64::MIN_POSITIVE, 1e-200, 1e-17, 0.5, 1.0 - f64::EPSILON / 2.0, 1.0,
    1.0 + f64::EPSILON, std::f64::consts::FRAC_PI_2, 2.0, 3.0, std::f64::consts::PI, 26.0, 700.0, 750.0,
    1e9, 1e15, 1e22, 1e200, f64::MAX, f64::INFINITY, f64::NAN,
];

fn random(isa: Isa) -> Random {
    Random::new(isa, Key { seed: 1, stream: 0, block: 0 })
}

/// Three columns: every triple of special values, then random ones at several scales.
pub fn operands() -> [Vec<f64>; 3] {
    let special: Vec<f64> = SPECIAL.iter().flat_map(|&x| [x, -x]).collect();
    let mut random = random(Isa::available()[0]);
    [0, 1, 2].map(|column| {
        let period = special.len().pow(column);
        let mut values: Vec<f64> = (0..special.len().pow(3)).map(|at| special[at / period % special.len()]).collect();
        let spreads: [fn(f64) -> f64; 7] = [
            |u| u,
            |u| 30.0 * u,
            |u| 8.0 * u,
            |u| 700.0 * u,
            |u| 1e12 * u,
            |u| (40.0 * u).exp(),
            |u| (700.0 * u).exp(),
        ];
        for spread in spreads {
            let mut uniform = vec![0.0; 8192];
            random.fill_uniform(&mut uniform);
            values.extend(uniform.into_iter().map(|u| spread(2.0 * u - 1.0)));
        }
        values
    })
}

fn evaluate(operation: Operation, isa: Isa, columns: &[Vec<f64>; 3]) -> Vec<f64> {
    apply(operation, isa, &columns.each_ref().map(Vec::as_slice))
}

fn same(a: f64, b: f64) -> bool {
    a.to_bits() == b.to_bits() || (a.is_nan() && b.is_nan())
}

fn units_in_last_place(value: f64, reference: f64) -> f64 {
    // A kernel may overflow a little early, which ends a run with an error rather than a wrong number.
    let overflows = reference.abs() > f64::MAX / 4.0 && value == reference * f64::INFINITY;
    if value == reference || same(value, reference) || overflows {
        return 0.0;
    }
    (value - reference).abs() / (reference.abs() - reference.abs().next_down()).max(5e-324)
}

#[test]
fn every_operation_matches_its_scalar_reference() {
    use Operation::*;
    let columns = operands();
    for isa in Isa::available() {
        for &operation in Operation::ALL {
            let exact = [Copy, Neg, Add, Sub, Mul, Div, MulAdd, MulSub, NegMulAdd, Sqrt, Abs, Floor, Sign];
            let exact =
                exact.contains(&operation) || [Min, Max, Less, LessEqual, Equal, FiniteOr, Select].contains(&operation);
            // 3.5 for most kernels, and the rest for the reference. The quantile's reference is as rough as its kernel.
            let allowed = if exact {
                0.0
            } else if operation == NormalQuantile {
                12.0
            } else if operation == Erfc {
                7.0
            } else {
                5.0
            };
            for (at, value) in evaluate(operation, isa, &columns).into_iter().enumerate() {
                let operands = columns.each_ref().map(|column| column[at]);
                let reference = operation.scalar(operands);
                let error = units_in_last_place(value, reference);
                assert!(error <= allowed, "{operation:?}{operands:?} on {isa:?}: {value:e}, not {reference:e}");
            }
        }
    }
}

#[test]
fn powers_keep_their_digits_where_the_exponent_magnifies_the_logarithm() {
    let [mut bases, mut exponents] = [vec![0.0; 1 << 16], vec![0.0; 1 << 16]];
    for isa in Isa::available() {
        let mut random = random(isa);
        random.fill_normal(&mut bases);
        random.fill_uniform(&mut exponents);
        bases.iter_mut().for_each(|x| *x = x.powi(3).exp());
        exponents.iter_mut().for_each(|y| *y = 80.0 * *y - 40.0);
        for (at, value) in apply(Operation::Pow, isa, &[&bases, &exponents]).into_iter().enumerate() {
            let (x, y) = (bases[at], exponents[at]);
            assert!(units_in_last_place(value, libm::pow(x, y)) <= 4.0, "{x}^{y} on {isa:?}");
        }
    }
}

#[test]
fn whole_powers_of_whole_numbers_are_exact() {
    let pairs = || (1..200u64).flat_map(|base| (0..7).map(move |power| (base, power)));
    let (bases, powers): (Vec<f64>, Vec<f64>) = pairs().map(|(base, power)| (base as f64, f64::from(power))).unzip();
    let exact: Vec<f64> = pairs().map(|(base, power)| base.pow(power) as f64).collect();
    Isa::available().into_iter().for_each(|isa| assert_eq!(apply(Operation::Pow, isa, &[&bases, &powers]), exact));
}

#[test]
fn bits_depend_neither_on_neighbouring_lanes_nor_on_the_vector_width() {
    let columns = operands();
    let mut shifted = columns.clone();
    shifted.iter_mut().for_each(|column| column.rotate_left(1));
    let vector_sets: Vec<Isa> = Isa::available().into_iter().filter(|isa| isa.name() != "portable").collect();
    for &isa in &vector_sets {
        for &operation in Operation::ALL {
            let mut values = evaluate(operation, isa, &shifted);
            values.rotate_right(1);
            let expected = evaluate(operation, vector_sets[0], &columns);
            let differing = values.iter().zip(&expected).position(|(&a, &b)| !same(a, b));
            assert_eq!(differing.map(|at| columns[0][at]), None, "{operation:?} on {isa:?}");
        }
    }
}

/// Each pair of instructions that may run as one loop, with its link in each place and each mix of operands.
#[test]
fn chained_instructions_give_the_bits_of_separate_ones() {
    let names = ["add", "sub", "mul", "mul_add", "mul_sub", "neg_mul_add"];
    let (columns, mut chains) = (operands(), 0);
    let inputs: Vec<f64> = columns.iter().flat_map(|column| column.iter().step_by(997).take(128).copied()).collect();
    let pairs = names.into_iter().flat_map(|first| names.map(|second| (first, second)));
    for ((first, second), case) in pairs.flat_map(|pair| (0..3 * 64).map(move |case| (pair, case))) {
        // Slots 0 to 2 are scalar, 3 to 5 inputs, and 6 the link.
        let slots = [0, 1, 2, 3, 4, 5].map(|at| at % 3 + 3 * (case >> at & 1));
        let mut later = [slots[4], slots[5], slots[3]];
        later[case / 64] = 6;
        let tape = |outputs: &[usize]| -> Tape {
            let code = json!([[first, 6, slots[..3]], [second, 7, later]]);
            let sizes = json!({"uniform_inputs": 3, "constants": [], "uniform_slots": 3, "inputs": 3, "rows": 5,
                "tables": [], "code": code, "outputs": outputs});
            serde_json::from_value(sizes).unwrap()
        };
        let (chained, separate, isa) = (tape(&[7]), tape(&[7, 6]), Isa::available()[0]);
        assert_eq!(Evaluator::new(&separate, isa, 8).steps.len(), 2);
        chains += 2 - Evaluator::new(&chained, isa, 8).steps.len();
        let [actual, expected] =
            [chained, separate].map(|tape| super::evaluate(&tape, isa, &[0.7, -0.0, -1.9], &inputs, 128));
        assert!(actual.iter().zip(&expected).all(|(&a, &b)| same(a, b)), "{first} then {second}, case {case}");
    }
    assert!(chains > 2000 || Isa::available().len() == 1, "{chains}");
}

/// A root's row may be read by what follows it, or be overwritten.
#[test]
fn what_runs_in_the_loop_of_a_root_keeps_its_bits() {
    let (columns, isa) = (operands(), Isa::available()[0]);
    let inputs: Vec<f64> = columns.iter().flat_map(|column| column.iter().step_by(997).take(128).copied()).collect();
    // Slot 0 is scalar, 1 to 3 are inputs, and 4 is the root.
    let sequels = [
        json!([["mul", 5, [4, 2, 4]]]),
        json!([["sub", 5, [0, 4, 0]]]),
        json!([["mul_add", 5, [2, 0, 3]], ["mul_add", 5, [5, 4, 0]]]),
        json!([["add", 4, [4, 0, 4]], ["mul_add", 5, [2, 3, 4]]]),
    ];
    for (root, sequel) in
        ["sqrt", "sqrt_or_zero"].into_iter().flat_map(|root| sequels.iter().map(move |sequel| (root, sequel)))
    {
        let [fused, parted] = [vec![], vec![json!(["neg", 6, [1, 1, 1]])]].map(|between| -> Tape {
            let code = [vec![json!([root, 4, [1, 1, 1]])], between, sequel.as_array().unwrap().clone()].concat();
            let sizes = json!({"uniform_inputs": 1, "constants": [], "uniform_slots": 1, "inputs": 3, "rows": 6,
                "tables": [], "code": code, "outputs": [5]});
            serde_json::from_value(sizes).unwrap()
        });
        assert!(Evaluator::new(&fused, isa, 8).steps.len() == 1 || Isa::available().len() == 1, "{root} {sequel}");
        let [actual, expected] = [fused, parted].map(|tape| super::evaluate(&tape, isa, &[0.7], &inputs, 128));
        assert!(actual.iter().zip(&expected).all(|(&a, &b)| same(a, b)), "{root} {sequel}");
    }
}

#[test]
fn sine_and_cosine_never_pass_one() {
    let angles: Vec<f64> =
        (-8..8).flat_map(|k| (0..2000).map(move |at| f64::from(k) * SPECIAL[10] + f64::from(at) * 1e-11)).collect();
    for isa in Isa::available() {
        for operation in [Operation::Sin, Operation::Cos] {
            assert!(apply(operation, isa, &[&angles]).iter().all(|value| value.abs() <= 1.0));
        }
    }
}

#[test]
fn a_scalar_operand_acts_as_a_row_of_copies() {
    let values = [0.7, 0.3, -1.9];
    let columns = values.map(|value| vec![value; 16]);
    for isa in Isa::available() {
        for &operation in Operation::ALL {
            let expected = evaluate(operation, isa, &columns)[0];
            for scalar in 1..8 {
                let is_row = [0, 1, 2].map(|at| scalar >> at & 1 == 0);
                let packs = [values[0], values[1], values[2], 9.0].map(|value| Cell::new([value; PACK]));
                // Only the slots of the right kind hold the right values.
                (0..3).filter(|&at| !is_row[at]).for_each(|at| packs[at].set([9.0; PACK]));
                let scalars = [0, 1, 2].map(|at| if is_row[at] { 9.0 } else { values[at] });
                operation.vector(is_row)(&Slots { isa, scalars: &scalars, packs: &packs, length: 1 }, &[3, 0, 1, 2]);
                assert!(packs[3].get().iter().all(|&value| same(value, expected)), "{operation:?} {is_row:?}");
            }
        }
    }
}

/// Slots: 0 the scalar input t, 1 the constant, 2 scratch, 3 the input x, 4 and 5 scratch rows.
fn tape(code: serde_json::Value) -> Tape {
    let description = json!({"uniform_inputs": 1, "constants": ["2.5"], "uniform_slots": 3, "inputs": 1,
        "rows": 3, "tables": [[10.0, 20.0, 30.0]], "code": code, "outputs": [5]});
    serde_json::from_value(description).unwrap()
}

#[test]
fn a_tape_mixes_scalars_rows_and_tables() {
    let tape = tape(json!([["mul", 2, [0, 1, 0]], [{"lookup": 0}, 4, [3, 0, 0]], ["mul_add", 5, [2, 3, 4]]]));
    tape.check(1, 1, 1).unwrap();
    for isa in Isa::available() {
        let mut evaluator = Evaluator::new(&tape, isa, 16);
        evaluator.input_mut(0)[..3].copy_from_slice(&[-1.0, 1.5, 7.0]);
        evaluator.run(&[2.0], 3, &mut random(isa));
        assert_eq!(evaluator.output(0)[..3], [5.0, 27.5, 65.0]);
        evaluator.run(&[4.0], 3, &mut random(isa));
        assert_eq!(evaluator.output(0)[..3], [0.0, 35.0, 100.0]);
    }
}

#[test]
fn an_unsound_tape_is_refused() {
    let unsound = [
        json!([["add", 5, [6, 3, 0]]]),
        json!([["add", 6, [3, 3, 0]]]),
        json!([["add", 2, [0, 3, 0]]]),
        json!([["add", 1, [0, 1, 0]]]),
        json!([["draw", 2, [0, 0, 0]]]),
        json!([[{"lookup": 1}, 5, [3, 0, 0]]]),
    ];
    for code in unsound {
        assert!(tape(code.clone()).check(1, 1, 1).is_err(), "{code}");
    }
    assert!(tape(json!([])).check(1, 2, 1).is_err());
}
