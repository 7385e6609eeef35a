//! Alias tables, which draw from a discrete distribution in constant time (Walker's method, built as Vose does).

const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;

/// One of a table's equally likely cells. It holds two items, and the chance of the first.
#[derive(Clone, Copy, Debug)]
pub struct Cell<T> {
    threshold: f64,
    pub items: [T; 2],
}

/// Builds alias tables, and keeps its scratch space from one to the next.
#[derive(Default)]
pub struct Builder {
    light: Vec<usize>,
    heavy: Vec<usize>,
}

impl Builder {
    /// Appends a table of the items whose weights are not 0, and returns the sum of the weights, all of which are
    /// 0 or more. The sum is compensated, so its error does not grow with their number.
    pub fn append<T: Copy>(&mut self, cells: &mut Vec<Cell<T>>, weighted: impl Iterator<Item = (T, f64)>) -> f64 {
        let (first, mut total, mut lost) = (cells.len(), 0.0f64, 0.0);
        for (item, weight) in weighted.filter(|&(_, weight)| weight > 0.0) {
            cells.push(Cell { threshold: weight, items: [item; 2] });
            lost += total.min(weight) - ((total + weight) - total.max(weight));
            total += weight;
        }
        total += lost;

        let table = &mut cells[first..];
        let count = table.len() as f64;
        self.light.clear();
        self.heavy.clear();
        for (at, cell) in table.iter_mut().enumerate() {
            cell.threshold = cell.threshold / total * count;
            if cell.threshold < 1.0 { &mut self.light } else { &mut self.heavy }.push(at);
        }
        // A cell that is left over holds one item twice, so the rounding of its threshold does not matter.
        while let (Some(light), Some(&heavy)) = (self.light.pop(), self.heavy.last()) {
            table[light].items[1] = table[heavy].items[0];
            table[heavy].threshold -= 1.0 - table[light].threshold;
            if table[heavy].threshold < 1.0 {
                self.light.extend(self.heavy.pop());
            }
        }
        total
    }
}

/// Returns the cell, and which of its items, that a uniform number in (0, 1) picks.
#[inline(always)]
pub fn pick<T>(table: &[Cell<T>], uniform: f64) -> (usize, usize) {
    let position = uniform * table.len() as i64 as f64;
    // The floor of the position lands in the low bits, sooner than a conversion would give it.
    let rounded = (position - 0.5) + ROUNDER;
    let at = (rounded.to_bits() as u32 as usize).min(table.len() - 1);
    (at, usize::from(position - (rounded - ROUNDER) >= table[at].threshold))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table_of(weights: &[f64]) -> (Vec<Cell<usize>>, f64) {
        let mut cells = Vec::new();
        let total = Builder::default().append(&mut cells, weights.iter().copied().enumerate());
        (cells, total)
    }

    #[test]
    fn cells_add_up_to_each_weight() {
        let uneven: Vec<f64> = (0..1000).map(|at| f64::from(at * at % 37).powi(5)).collect();
        let cases = [&[3.0][..], &[0.1; 10], &[1.0, 0.0, 1e-200, 5.0], &[1e307, 5e307], &[5e-324, 1e-323], &uneven];
        for weights in cases {
            let (cells, total) = table_of(weights);
            let mut chances = vec![0.0; weights.len()];
            for cell in &cells {
                chances[cell.items[0]] += cell.threshold.min(1.0) / cells.len() as f64;
                chances[cell.items[1]] += (1.0 - cell.threshold.min(1.0)) / cells.len() as f64;
            }
            for (chance, weight) in chances.iter().zip(weights) {
                assert!(
                    (chance - weight / total).abs() <= 1e-12 * (weight / total),
                    "{chance} for {weight} of {total}"
                );
            }
        }
    }

    #[test]
    fn evenly_spaced_numbers_pick_in_proportion() {
        let (cells, _) = table_of(&[1.0, 0.0, 2.0, 9.0, 4.0]);
        let mut counts = [0; 5];
        for step in 0..1600 {
            let (at, side) = pick(&cells, (f64::from(step) + 0.5) / 1600.0);
            counts[cells[at].items[side]] += 1;
        }
        assert_eq!(counts, [100, 0, 200, 900, 400]);
        assert_eq!(pick(&cells, 1.0 - f64::EPSILON / 2.0).0, 3);
    }

    #[test]
    fn a_second_table_leaves_the_first_alone() {
        let (mut cells, mut builder) = (Vec::new(), Builder::default());
        builder.append(&mut cells, [(0, 1.0), (1, 7.0)].into_iter());
        assert_eq!(builder.append(&mut cells, [(9, 0.0)].into_iter()), 0.0);
        builder.append(&mut cells, [(2, 3.0), (3, 1.0)].into_iter());
        assert_eq!(cells.iter().map(|cell| cell.items).collect::<Vec<_>>(), [[0, 1], [1, 1], [2, 2], [3, 2]]);
    }

    #[test]
    fn the_total_of_many_weights_keeps_its_digits() {
        assert_eq!(table_of(&[0.1; 100_000]).1, 10_000.0);
    }
}
