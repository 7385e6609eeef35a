//! The sparse LU factors of the equations that join the cells, as SuperLU gives them.

use serde::Deserialize;

use crate::require;

/// A strictly triangular matrix by rows.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Triangle {
    starts: Vec<usize>,
    columns: Vec<usize>,
    entries: Vec<f64>,
}

impl Triangle {
    fn fits(&self, size: usize) -> bool {
        let rows = self.starts.len() == size + 1 && self.starts.is_sorted() && self.starts[size] == self.entries.len();
        rows && self.columns.len() == self.entries.len() && self.columns.iter().all(|&column| column < size)
    }

    fn row_times(&self, row: usize, vector: &[f64]) -> f64 {
        let range = self.starts[row]..self.starts[row + 1];
        self.columns[range.clone()].iter().zip(&self.entries[range]).map(|(&at, entry)| entry * vector[at]).sum()
    }
}

/// A permuted LU factorisation. The lower factor has a diagonal of ones.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Factors {
    lower: Triangle,
    upper: Triangle,
    diagonal: Vec<f64>,
    /// Where each equation goes, and where each unknown comes from.
    row_order: Vec<usize>,
    column_order: Vec<usize>,
}

impl Factors {
    /// Returns the number of unknowns.
    pub fn size(&self) -> usize {
        self.diagonal.len()
    }

    /// Checks that every index is in range.
    pub fn check(&self) -> Result<(), String> {
        let size = self.size();
        let is_order = |order: &[usize]| order.len() == size && order.iter().all(|&at| at < size);
        let is_sound = self.lower.fits(size) && self.upper.fits(size);
        require(is_sound && is_order(&self.row_order) && is_order(&self.column_order), "the factors are malformed")
    }

    /// Overwrites the right-hand side with the solution.
    pub fn solve(&self, vector: &mut [f64], room: &mut [f64]) {
        self.row_order.iter().zip(&*vector).for_each(|(&row, &value)| room[row] = value);
        for row in 0..self.size() {
            room[row] -= self.lower.row_times(row, room);
        }
        for row in (0..self.size()).rev() {
            room[row] = (room[row] - self.upper.row_times(row, room)) / self.diagonal[row];
        }
        vector.iter_mut().zip(&self.column_order).for_each(|(value, &at)| *value = room[at]);
    }
}
