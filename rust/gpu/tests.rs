//! On the first adapter. Without one they say that they are skipped, and in CI they fail.

use std::cell::{Cell, RefCell};
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::twin::{Twin, philox};
use super::*;
use crate::isa::Isa;
use crate::lanes::Rows;
use crate::tally::{Layout, Tally};
use crate::tape::Operation::{self, *};

static GO_ON: AtomicBool = AtomicBool::new(false);

fn device() -> Option<Arc<Device>> {
    if adapters().is_empty() {
        assert!(std::env::var_os("CI").is_none(), "CI needs a GPU adapter: install mesa-vulkan-drivers");
        // Past the harness, which hides what a passing test prints.
        writeln!(std::io::stderr(), "SKIPPED {}: no GPU adapter", std::thread::current().name()?).unwrap();
        return None;
    }
    Some(Device::shared(0).unwrap())
}

fn program(outputs: usize, body: impl Fn(&mut Builder) -> Vec<Real>) -> program::Program {
    let mut p = Builder::new(outputs);
    let values = body(&mut p);
    p.write_all(0, &values);
    p.finish().unwrap()
}

fn layout(outputs: usize) -> Layout {
    Layout { outputs, pairs: vec![[0, outputs - 1]], tails: vec![0], replicates: true }
}

/// By sample and output.
fn drawn(kernel: &Kernel, outputs: usize, numbers: std::ops::Range<u64>) -> Vec<Vec<f64>> {
    let mut all = Vec::new();
    let take = |_, samples: kernel::Samples<'_>| {
        all.extend((0..samples.count).map(|lane| (0..outputs).map(|at| samples.value(at, lane)).collect()));
        Ok(())
    };
    kernel.inspect(numbers, &GO_ON, take).unwrap();
    all
}

fn tally(kernel: &Kernel, layout: &Layout, samples: u64) -> Tally {
    let (total, next, size) = (RefCell::new(Tally::new(layout)), Cell::new(0), kernel.block_size());
    let claim = |blocks: u64| {
        let first = next.replace(samples.min(next.get() + blocks * size));
        (first < samples).then(|| (first / size, next.get() - first))
    };
    kernel.draw(&Tally::new(layout), claim, |_, tally| total.borrow_mut().merge(&tally), &GO_ON).unwrap();
    total.into_inner()
}

/// From Random123's own list.
#[test]
fn philox_gives_the_known_answers_on_the_host_and_on_the_device() {
    let (counter, key) = ([0x243f_6a88, 0x85a3_08d3, 0x1319_8a2e, 0x0370_7344], [0xa409_3822, 0x299f_31d0]);
    assert_eq!(philox(counter, key), [0xd16c_fe09, 0x94fd_cceb, 0x5001_e420, 0x2412_6ea1]);
    assert_eq!(philox([u32::MAX; 4], [u32::MAX; 2]), [0x408f_276d, 0x41c8_3b0e, 0xa20b_c7c6, 0x6d54_51fd]);
    let Some(device) = device() else { return };
    // A real holds 24 bits, so each word comes as itself rounded, and as its low half.
    let words = |p: &mut Builder| {
        let parts = [(); 4].map(|()| p.random()).map(|word| [word, p.and(word, 0xffff)]);
        parts.as_flattened().iter().map(|&word| p.float(word)).collect()
    };
    let check = |key, sample: u64, expected: [u32; 4]| {
        let kernel = Kernel::of(program(8, words), layout(8), Arc::clone(&device), key).unwrap();
        let actual = drawn(&kernel, 8, sample.saturating_sub(3)..sample + 1).pop().unwrap();
        for (parts, word) in actual.chunks(2).rev().zip(expected) {
            assert!((parts[0] - f64::from(word)).abs() < 256.0 && parts[1] == f64::from(word & 0xffff), "{actual:?}");
        }
    };
    check([0; 2], 0, [0x6627_e8d5, 0xe169_c58d, 0xbc57_ac4c, 0x9b00_dbd8]);
    check(key, (7 << 32) + 1, philox([1, 7, 0, 0], key));
}

/// The operands of the suite in `tape/tests.rs`, in single precision. Devices may take subnormal numbers for 0.
fn single_operands() -> Vec<[f64; 3]> {
    let single = |x: f64| if (x as f32).is_subnormal() { 0.0 } else { f64::from(x as f32) };
    let columns = crate::tape::tests::operands();
    let mut operands: Vec<_> = (0..columns[0].len()).map(|at| columns.each_ref().map(|x| single(x[at]))).collect();
    operands.retain(|arguments| arguments.iter().all(|x| !x.is_finite() || x.abs() < 1e38));
    operands.sort_by_key(|arguments| arguments.map(f64::to_bits));
    operands.dedup_by_key(|arguments| arguments.map(f64::to_bits));
    operands
}

/// In units of the last place of the result, and of each operand: that is all that a rounded operand can mean.
fn allowed_error(operation: Operation, [x, y, z]: [f64; 3]) -> f64 {
    let operands = [if operation == Pow { x.abs() } else { x }, y, z];
    let (reference, last_place) = (operation.scalar(operands), f64::from(f32::EPSILON));
    if [Copy, Neg, Abs, Floor, Sign, Min, Max, Less, LessEqual, Equal, FiniteOr, Select].contains(&operation) {
        return 0.0;
    }
    let moved = |at: usize| {
        let mut nudged = operands;
        nudged[at] *= 1.0 - last_place;
        (operation.scalar(nudged) - reference).abs()
    };
    let moves: f64 = (0..operation.arity()).map(moved).filter(|gap| gap.is_finite()).sum();
    4.0 * (last_place * reference.abs() + moves) + f64::from(f32::MIN_POSITIVE)
}

#[test]
fn every_operation_matches_its_scalar_reference() {
    let Some(device) = device() else { return };
    let operands = single_operands();
    let outputs = Operation::ALL.len() + 1;
    let applied = |p: &mut Builder| {
        let (table, word) = (p.reals(operands.as_flattened().iter().copied()), p.random());
        let row = p.rem(word, operands.len());
        let first = p.offset(table, row, 3);
        let values = [0, 1, 2].map(|at| p.real_entry(first, at));
        [Operation::ALL.iter().map(|&operation| p.apply(operation, &values)).collect(), vec![p.float(row)]].concat()
    };
    let kernel = Kernel::of(program(outputs, applied), layout(outputs), device, [1, 2]).unwrap();
    let mut faults = std::collections::BTreeMap::new();
    // Samples draw their rows at random, and this many leave out one in 20,000.
    for values in drawn(&kernel, outputs, 0..10 * operands.len() as u64) {
        let arguments = operands[values[outputs - 1] as usize];
        for (&operation, &value) in Operation::ALL.iter().zip(&values) {
            let reference = operation.scalar(arguments);
            // These end up on the host, as undefined or infinite.
            let is_left = !value.is_finite()
                && ([Sin, Cos, Tan].contains(&operation) && arguments[0].abs() >= 65536.0
                    || operation == Pow && (arguments[0].is_nan() || arguments[1].is_nan())
                    || reference.abs() > 1e38 && value.signum() == reference.signum()
                    || [MulAdd, MulSub, NegMulAdd].contains(&operation) && (arguments[0] * arguments[1]).abs() > 1e38);
            let is_close = reference.is_finite() && (value - reference).abs() <= allowed_error(operation, arguments);
            if !(is_close || value == reference || (value.is_nan() && reference.is_nan()) || is_left) {
                faults.insert(format!("{operation:?}"), format!("{arguments:?}: {value:e}, not {reference:e}"));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn workgroups_sum_as_the_host_does_far_from_zero_and_at_any_scale() {
    let Some(device) = device() else { return };
    for (scale, offset) in [(1.0, 1e4), (1e-30, 0.0), (1e30, -1e33)] {
        let skewed = |p: &mut Builder| {
            let (factors, u) = (p.reals([scale, offset]), p.plain_uniform());
            let parts = [p.apply(Log, &[u]), p.real_entry(factors, 0), p.real_entry(factors, 1)];
            p.count_steps(5_000_001);
            vec![p.apply(MulAdd, &parts), 0.1.into(), u]
        };
        let (layout, count) = (layout(3), 50_003);
        let kernel = Kernel::of(program(3, skewed), layout.clone(), Arc::clone(&device), [3, 4]).unwrap();
        let (actual, mut expected, mut rows) =
            (tally(&kernel, &layout, count), Tally::new(&layout), Rows::new(3, 4096));
        for block in drawn(&kernel, 3, 0..count).chunks(4096) {
            (0..3).for_each(|at| rows.row_mut(at).iter_mut().zip(block).for_each(|(x, sample)| *x = sample[at]));
            expected.add(Isa::available()[0], &rows, block.len());
        }
        let numbers = |tally: &Tally| {
            let replicates = tally.replicates[0].map(|sum| sum / scale / 1e3);
            let ([deviation, skewness, kurtosis], mean) = (tally.moments[0].shape(count as f64), tally.moments[0].mean);
            [&[mean / scale, deviation / scale, skewness, kurtosis / 9.0, tally.correlations()[0]], &replicates[..]]
                .concat()
        };
        assert!(numbers(&actual).iter().zip(numbers(&expected)).all(|(a, b)| (a - b).abs() < 1e-6), "{scale}");
        assert_eq!((actual.count, actual.steps, actual.extremes()), (count, count * 5_000_001, expected.extremes()));
        assert_eq!(actual.moments[1], expected.moments[1]);
    }
}

#[test]
fn a_loop_runs_its_course_past_any_limit_of_the_driver() {
    let Some(device) = device() else { return };
    let counting = |p: &mut Builder| {
        let turns = p.copy(Word::from(0));
        p.repeat(200_001, |p, _| p.increase(turns, 1));
        vec![p.float(turns)]
    };
    assert_eq!(drawn(&Kernel::of(program(1, counting), layout(1), device, [0; 2]).unwrap(), 1, 0..3), [[200_001.0]; 3]);
}

#[test]
fn sobol_points_are_nets_and_the_same_as_the_twins() {
    let Some(device) = device() else { return };
    let points = |p: &mut Builder| {
        let dimensions = p.prepare_sobol(2);
        [0, 1, 2].map(|at| p.coordinate(at.into(), dimensions)).map(|word| p.uniform(word)).to_vec()
    };
    let (kernel, same) = (Kernel::of(program(3, points), layout(3), device, [5, 6]).unwrap(), program(3, points));
    let (first, mut twin) = (1 << 35, Twin::new(&same, [5, 6], &GO_ON));
    let actual = drawn(&kernel, 3, first..first + 32 * 256);
    for (number, sample) in (first..).zip(&actual) {
        twin.draw(number).unwrap();
        assert!(sample.iter().zip(twin.outputs()).all(|(a, b)| (a - b).abs() < 1e-7));
    }
    let cell = |sample: &Vec<f64>| ((16.0 * sample[0]) as u32, (16.0 * sample[1]) as u32);
    assert_eq!(actual[7..].iter().step_by(32).map(cell).collect::<std::collections::BTreeSet<_>>().len(), 256);
}

#[test]
fn the_host_draws_again_what_the_device_doubts() {
    let Some(device) = device() else { return };
    let doubting = |p: &mut Builder| {
        let u = p.plain_uniform();
        let is_small = p.is_below(u, 0.25.into());
        p.doubt(is_small);
        p.repeat(3, |p, _| p.count_steps(1));
        vec![1.0.into()]
    };
    let kernel = Kernel::of(program(1, doubting), layout(1), device, [7, 8]).unwrap();
    assert!(drawn(&kernel, 1, 0..100).contains(&vec![0.0]));
    let actual = tally(&kernel, &layout(1), 5000);
    assert_eq!((actual.moments[0].least, actual.steps), (1.0, 15_000));
}
