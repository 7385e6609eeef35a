use super::*;
use crate::random::{Key, Random};

fn layout() -> Layout {
    Layout { outputs: 2, pairs: vec![[0, 1]], tails: vec![0], replicates: true }
}

/// Skewed values, and a second output that is correlated with them.
fn columns(count: usize) -> [Vec<f64>; 2] {
    let mut uniform = vec![0.0; count.next_multiple_of(8)];
    Random::new(Isa::available()[0], Key { seed: 3, stream: 0, block: 0 }).fill_uniform(&mut uniform);
    uniform.truncate(count);
    [uniform.iter().map(|u| -u.ln()).collect(), uniform]
}

fn add(tally: &mut Tally, isa: Isa, columns: [&[f64]; 2]) {
    let count = columns[0].len();
    let mut rows = Rows::new(2, count);
    for (output, column) in columns.into_iter().enumerate() {
        rows.row_mut(output)[..count].copy_from_slice(column);
    }
    tally.add(isa, &rows, count);
}

fn tally_of(isa: Isa, columns: &[Vec<f64>; 2], batch: usize) -> Tally {
    let mut tally = Tally::new(&layout());
    columns[0].chunks(batch).zip(columns[1].chunks(batch)).for_each(|(x, y)| add(&mut tally, isa, [x, y]));
    tally
}

/// Mean, standard deviation, skewness, kurtosis and correlation, by two passes.
fn two_pass([x, y]: &[Vec<f64>; 2]) -> [f64; 5] {
    let n = x.len() as f64;
    let (mean, other) = (x.iter().sum::<f64>() / n, y.iter().sum::<f64>() / n);
    let moment = |p, q| x.iter().zip(y).map(|(x, y)| (x - mean).powi(p) * (y - other).powi(q)).sum::<f64>() / n;
    let variance = moment(2, 0);
    let correlation = moment(1, 1) / (variance * moment(0, 2)).sqrt();
    let deviation = (variance * n / (n - 1.0)).sqrt();
    [mean, deviation, moment(3, 0) / variance.powf(1.5), moment(4, 0) / variance.powi(2), correlation]
}

fn assert_matches(tally: &Tally, expected: [f64; 5], tolerance: f64) {
    let [deviation, skewness, kurtosis] = tally.moments[0].shape(tally.count as f64);
    let actual = [tally.moments[0].mean, deviation, skewness, kurtosis, tally.correlations()[0]];
    assert!(actual.iter().zip(expected).all(|(a, b)| (a / b - 1.0).abs() < tolerance), "{actual:?} {expected:?}");
}

#[test]
fn any_batching_gives_the_two_pass_moments() {
    let columns = columns(5003);
    for isa in Isa::available() {
        for batch in [1, 7, 64, 1000, 5003] {
            assert_matches(&tally_of(isa, &columns, batch), two_pass(&columns), 1e-11);
        }
    }
}

#[test]
fn replicates_keep_their_means() {
    let columns = columns(4096);
    let tally = tally_of(Isa::available()[0], &columns, 256);
    for (replicate, sum) in tally.replicates[0].iter().enumerate() {
        let mean = columns[0].iter().skip(replicate).step_by(REPLICATES).sum::<f64>() / 128.0;
        assert!((tally.moments[0].mean + sum / 128.0 - mean).abs() < 1e-14);
    }
}

#[test]
fn huge_tiny_and_offset_values_keep_their_moments() {
    let plain = columns(4096);
    for (scale, offset, tolerance) in [(1e290, 0.0, 1e-11), (1e-290, 0.0, 1e-11), (1.0, 1e9, 1e-6)] {
        let moved = [plain[0].iter().map(|x| x * scale + offset).collect(), plain[1].clone()];
        let mut expected = two_pass(&plain);
        expected[0] = expected[0] * scale + offset;
        expected[1] *= scale;
        assert_matches(&tally_of(Isa::available()[0], &moved, 256), expected, tolerance);
    }
}

#[test]
fn equal_values_have_their_exact_mean_and_no_spread() {
    let tally = tally_of(Isa::available()[0], &[vec![0.1; 1001], vec![0.0; 1001]], 77);
    assert_eq!((tally.moments[0].mean, tally.moments[0].shape(1001.0)), (0.1, [0.0; 3]));
}

#[test]
fn one_undefined_or_infinite_value_is_never_lost() {
    for isa in Isa::available() {
        for bad in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY] {
            for at in [0, 13, 42, 99] {
                let mut columns = columns(100);
                columns[0][at] = bad;
                assert!(!tally_of(isa, &columns, 43).is_finite());
            }
        }
    }
}

#[test]
fn extremes_survive_merging_with_sequels() {
    let isa = Isa::available()[0];
    let [x, y] = columns(20_000);
    let mut total = Tally::new(&layout());
    for (x, y) in x.chunks(1500).zip(y.chunks(1500)) {
        let mut part = total.sequel();
        add(&mut part, isa, [x, y]);
        total.merge(&part);
    }
    let mut sorted = x;
    sorted.sort_by(f64::total_cmp);
    let [smallest, largest] = total.extremes().remove(0);
    assert_eq!(smallest, sorted[..extremes::KEPT]);
    assert!(largest.iter().eq(sorted.iter().rev().take(extremes::KEPT)));
}

#[test]
fn the_tree_ignores_arrival_order_and_stops_at_a_gap() {
    let [x, y] = columns(13 * 50);
    let total = |parts: &[&[usize]]| {
        let mut tree = MergeTree::default();
        for &blocks in parts {
            let mut part = MergeTree::default();
            for &block in blocks {
                let mut tally = Tally::new(&layout());
                add(&mut tally, Isa::available()[0], [&x[50 * block..][..50], &y[50 * block..][..50]]);
                part.insert(block as u64, tally);
            }
            tree.absorb(part);
        }
        let mut total = Tally::new(&layout());
        tree.add_prefix_to(&mut total);
        (total.count, total.moments)
    };
    let in_order = total(&[&(0..13).collect::<Vec<_>>()]);
    assert_eq!(in_order.0, 650);
    assert_eq!(total(&[&[12, 3, 7, 0, 9, 1, 11, 5, 2, 10, 8, 6, 4]]), in_order);
    assert_eq!(total(&[&[9, 10, 11, 12], &[0], &[3, 4, 5, 6, 7, 8], &[1, 2]]), in_order);
    assert_eq!(total(&[&[6, 0, 4], &[2, 5, 1]]), total(&[&[0, 1, 2]]));
}
