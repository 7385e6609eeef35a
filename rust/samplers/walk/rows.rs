//! The rows that one thread's walks have visited, each with an alias table of its jumps.

use rustc_hash::FxHashMap;

use crate::random::alias::{self, Builder, Cell};
use crate::sparse::Matrix;

/// Some 25 MB of tables. Past that they are dropped, and built again as they are needed.
const MOST_CELLS: usize = 1 << 20;

/// What a walk needs of the row that it stands in.
#[derive(Clone, Copy)]
pub struct Row {
    pub index: usize,
    pub diagonal: f64,
    /// The sum of the sizes of the other entries.
    pub outflow: f64,
    first_cell: usize,
    cells: usize,
}

/// Where a jump leads: a row's index, and once the jump has been taken, that row's slot. So the usual jump needs
/// no search.
#[derive(Clone, Copy)]
struct Link {
    place: u32,
    is_slot: bool,
    sign: i8,
}

/// A cache of rows. A table depends on its row alone, so what is kept here changes no digit.
pub struct Visited<'a> {
    matrix: Matrix<'a>,
    slots: FxHashMap<u32, u32>,
    rows: Vec<Row>,
    cells: Vec<Cell<Link>>,
    most_cells: usize,
    builder: Builder,
    entries: Vec<(Link, f64)>,
}

impl<'a> Visited<'a> {
    /// Makes an empty cache.
    pub fn new(matrix: Matrix<'a>) -> Self {
        let (slots, rows, cells, builder, entries) = Default::default();
        Self { matrix, slots, rows, cells, most_cells: MOST_CELLS, builder, entries }
    }

    /// Returns the row in which a walk starts. Rows that were handed out before can no longer be jumped from.
    #[inline(always)]
    pub fn enter(&mut self, index: usize) -> Row {
        self.make_room();
        let slot = self.slot(index as u32);
        self.rows[slot as usize]
    }

    /// Jumps along an entry that is drawn by its size. Returns the new row, and the entry's sign.
    #[inline(always)]
    pub fn jump(&mut self, from: &Row, uniform: f64) -> (Row, f64) {
        let (at, side) = alias::pick(&self.cells[from.first_cell..][..from.cells], uniform);
        let link = self.cells[from.first_cell + at].items[side];
        let slot = if link.is_slot { link.place } else { self.follow(from.first_cell + at, side) };
        (self.rows[slot as usize], f64::from(link.sign))
    }

    #[cold]
    fn follow(&mut self, cell: usize, side: usize) -> u32 {
        let link = self.cells[cell].items[side];
        let is_dropped = self.make_room();
        let slot = self.slot(link.place);
        if !is_dropped {
            self.cells[cell].items[side] = Link { place: slot, is_slot: true, ..link };
        }
        slot
    }

    /// Whether that dropped the tables.
    fn make_room(&mut self) -> bool {
        let is_full = self.cells.len() + self.rows.len() > self.most_cells;
        if is_full {
            self.slots.clear();
            self.rows.clear();
            self.cells.clear();
        }
        is_full
    }

    fn slot(&mut self, index: u32) -> u32 {
        *self.slots.entry(index).or_insert_with(|| {
            let (index, first_cell, mut diagonal) = (index as usize, self.cells.len(), 0.0);
            self.matrix.for_each(index, |column, value| {
                if column == index {
                    diagonal += value;
                } else {
                    let link = Link { place: column as u32, is_slot: false, sign: if value < 0.0 { -1 } else { 1 } };
                    self.entries.push((link, value.abs()));
                }
            });
            let outflow = self.builder.append(&mut self.cells, self.entries.drain(..));
            let cells = self.cells.len() - first_cell;
            // A huge row must not be built anew at each visit.
            self.most_cells = self.most_cells.max(4 * cells);
            self.rows.push(Row { index, diagonal, outflow, first_cell, cells });
            self.rows.len() as u32 - 1
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::arrays::Array;

    #[test]
    fn dropping_the_tables_changes_no_jump() {
        let starts: Vec<i32> = (0..=50).map(|row| 3 * row).collect();
        let columns: Vec<i32> = (0..50).flat_map(|row| [1, 7, 20].map(|step| (row + step) % 50)).collect();
        let values = [1.0, -2.0, 0.5].repeat(50);
        let matrix = Matrix::new(&[Array::Narrow(&starts), Array::Narrow(&columns), Array::Floats(&values)]).unwrap();
        let path = |most_cells| {
            let mut visited = Visited { most_cells, ..Visited::new(matrix) };
            let (mut row, mut path) = (visited.enter(0), Vec::new());
            for step in 1..1000 {
                let (next, sign) = visited.jump(&row, (f64::from(step) * 0.618_034).fract());
                assert_eq!(sign < 0.0, next.index == (row.index + 7) % 50);
                row = next;
                path.push(row.index);
            }
            (path, visited.rows.len())
        };
        let (roomy, tight) = (path(MOST_CELLS), path(20));
        assert_eq!(roomy.0, tight.0);
        assert!(roomy.1 > 20 && tight.1 <= 6);
    }
}
