//! A square matrix in compressed rows, read in place from three attached arrays.

use rustc_hash::FxHashSet;

use crate::arrays::Array;
use crate::require;

/// Where each row starts, and the column of each entry. SciPy picks either width.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    Narrow(&'a [i32], &'a [i32]),
    Wide(&'a [i64], &'a [i64]),
}

/// A sparse matrix in CSR form, whose pattern Python has checked. Entries may be in any order, and repeated ones add
/// up.
#[derive(Clone, Copy)]
pub struct Matrix<'a> {
    pub size: usize,
    pattern: Pattern<'a>,
    values: &'a [f64],
}

/// What one pass over a matrix finds.
pub struct RowSums {
    pub diagonal: Vec<f64>,
    /// The sum of the sizes of each row's other entries.
    pub outflow: Vec<f64>,
    /// Whether any of those is negative, and whether any is positive. A stored zero has a sign too.
    pub signs: (bool, bool),
}

impl<'a> Matrix<'a> {
    /// Views the first three arrays as the row starts, the columns and the values.
    pub fn new(arrays: &[Array<'a>]) -> Result<Self, String> {
        let (pattern, starts, columns, values) = match *arrays {
            [Array::Narrow(starts), Array::Narrow(columns), Array::Floats(values), ..] => {
                (Pattern::Narrow(starts, columns), starts.len(), columns.len(), values)
            }
            [Array::Wide(starts), Array::Wide(columns), Array::Floats(values), ..] => {
                (Pattern::Wide(starts, columns), starts.len(), columns.len(), values)
            }
            _ => return Err("a matrix is two arrays of like integers, and one of floats".to_owned()),
        };
        require(columns == values.len(), "each entry has a column and a value")?;
        require((2..=u32::MAX as usize).contains(&starts), "the number of rows is out of range")?;
        Ok(Self { size: starts - 1, pattern, values })
    }

    /// Calls `visit` with the column and the value of each entry of a row.
    #[inline(always)]
    pub fn for_each(&self, row: usize, mut visit: impl FnMut(usize, f64)) {
        match self.pattern {
            Pattern::Narrow(starts, columns) => {
                let span = starts[row] as usize..starts[row + 1] as usize;
                columns[span.clone()].iter().zip(&self.values[span]).for_each(|(&at, &x)| visit(at as usize, x));
            }
            Pattern::Wide(starts, columns) => {
                let span = starts[row] as usize..starts[row + 1] as usize;
                columns[span.clone()].iter().zip(&self.values[span]).for_each(|(&at, &x)| visit(at as usize, x));
            }
        }
    }

    /// Finds the diagonal, the outflows and the signs in one pass.
    pub fn row_sums(&self) -> RowSums {
        let (mut diagonal, mut outflow) = (Vec::with_capacity(self.size), Vec::with_capacity(self.size));
        let (mut some_bits, mut all_bits) = (0, u64::MAX);
        for row in 0..self.size {
            let (mut on_diagonal, mut others) = (0.0, 0.0);
            self.for_each(row, |column, value| {
                if column == row {
                    on_diagonal += value;
                } else {
                    others += value.abs();
                    some_bits |= value.to_bits();
                    all_bits &= value.to_bits();
                }
            });
            diagonal.push(on_diagonal);
            outflow.push(others);
        }
        RowSums { diagonal, outflow, signs: (some_bits >> 63 == 1, all_bits >> 63 == 0) }
    }

    /// Returns the rows within `jumps` of the distinct `origins`, and whether no walk can leave them. Returns `None` if
    /// finding out takes more than `budget` entries.
    pub fn reach(&self, origins: &[usize], jumps: u64, budget: usize) -> Option<(Vec<usize>, bool)> {
        let (mut rows, mut seen) = (origins.to_vec(), origins.iter().copied().collect::<FxHashSet<_>>());
        let (mut done, mut work) = (0, 0);
        for _ in 0..jumps {
            if done == rows.len() {
                break;
            }
            let level_end = rows.len();
            while done < level_end {
                self.for_each(rows[done], |column, value| {
                    work += 1;
                    if value != 0.0 && work <= budget && seen.insert(column) {
                        rows.push(column);
                    }
                });
                done += 1;
                if work > budget {
                    return None;
                }
            }
        }
        let is_closed = done == rows.len();
        Some((rows, is_closed))
    }
}
