//! What a tape reads from a plan's attached arrays: entries of tables, and nearest points of surfaces.

use std::cell::Cell;

use serde::Deserialize;

use super::kernels::{Places, Slots};
use crate::arrays::Array;
use crate::geometry::{Probe, Surface};
use crate::lanes::{PACK, padded};

/// A place where the tape asks for the nearest point. Its parts share one search.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Site {
    first_array: usize,
    /// Further from the surface, a lower bound on the distance will do.
    exact_within: f64,
}

/// A search gives seven numbers: the signed distance, the closest point, and the normal there.
pub const PARTS: usize = 7;

impl Site {
    /// Views the site's arrays as a surface.
    pub fn surface<'a>(&self, arrays: &[Array<'a>]) -> Result<Surface<'a>, String> {
        Surface::new(arrays.get(self.first_array..).unwrap_or_default())
    }
}

/// Answers one site's queries. It keeps each lane's last answer, from which the next search starts.
pub struct Search<'a> {
    surface: Surface<'a>,
    exact_within: f64,
    last: Vec<Probe>,
}

impl<'a> Search<'a> {
    /// Prepares the search of a checked site.
    pub fn new(site: &Site, arrays: &[Array<'a>], lanes: usize) -> Self {
        let (surface, last) = (site.surface(arrays).expect("checked"), vec![Probe::NONE; padded(lanes)]);
        Self { surface, exact_within: site.exact_within, last }
    }

    /// Drops the last answers.
    pub fn forget(&mut self) {
        self.last.fill(Probe::NONE);
    }

    /// Probes the surface at each lane's point, and writes one of the [`PARTS`] to the target row.
    pub fn run(&mut self, part: usize, slots: &Slots<'_>, places: &Places, is_row: [bool; 3], count: usize) {
        let pack = |axis: usize, at: usize| match places[1 + axis] {
            place if is_row[axis] => slots.row(place)[at].get(),
            place => [slots.scalars[place as usize]; PACK],
        };
        for (at, (out, probes)) in slots.row(places[0]).iter().zip(self.last[..count].chunks_mut(PACK)).enumerate() {
            let ([x, y, z], mut values) = ([0, 1, 2].map(|axis| pack(axis, at)), [0.0; PACK]);
            for (lane, probe) in probes.iter_mut().enumerate() {
                self.surface.probe([x[lane], y[lane], z[lane]], self.exact_within, probe);
                values[lane] = match part {
                    0 => probe.depth,
                    1..4 => probe.foot[part - 1],
                    _ => probe.normal[part - 4],
                };
            }
            Cell::set(out, values);
        }
    }
}
