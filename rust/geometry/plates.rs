//! The facets of a leaf in single precision, side by side, so that their distances take no branch.
//!
//! In its own frame, a facet has the corners (0, 0), (base, 0) and (apex, height). The rows of the frame and its
//! origin are laid out as the axes and middles of a node.

use std::array::from_fn;

use fearless_simd::prelude::*;

use super::facet::{Facet, Triangle};
use super::node::{self, HALF, Node, PADDING, SHRINKAGE};
use super::quad::{Quad, splat};
use super::vector::{Vector, cross, dot, length, minus, unit};

/// The facets of one leaf, in the layout of a node.
pub type Plates = Node;
const BASE: usize = HALF;
const APEX: usize = HALF + 1;
const HEIGHT: usize = HALF + 2;

/// The padding covers lengths below this, whose directions are not known.
const TINY: f64 = 1e-12;

/// Packs facets that are in local coordinates, with their longest edges first.
pub fn of(facets: [&Facet; node::LEAF]) -> Plates {
    let columns = facets.map(|facet| {
        let (&[a, b, c], axes) = (facet, frame(facet));
        let extents = [length(minus(b, a)), dot(minus(c, a), axes[0]), dot(minus(c, a), axes[1]).max(0.0)];
        [axes[0], axes[1], axes[2], axes.map(|axis| dot(a, axis)), extents]
    });
    from_fn(|row| columns.map(|column| column.as_flattened().get(row).map_or(0, |&x| (x as f32).to_bits() as i32)))
}

fn frame(facet: &Facet) -> [Vector; 3] {
    let Triangle { base, height, .. } = Triangle::new(facet);
    let first = if length(base) > TINY { unit(base) } else { [1.0, 0.0, 0.0] };
    let other = if first[2].abs() < 0.5 { [0.0, 0.0, 1.0] } else { [1.0, 0.0, 0.0] };
    let second = unit(if length(height) > TINY { height } else { cross(other, first) });
    [first, second, cross(first, second)]
}

/// Returns lower bounds on the squared distances. Their roots fall short by at most twice the padding.
#[inline(always)]
pub fn squared_gaps(plates: &Plates, point: [f32; 3]) -> Quad {
    let (x, y, z) = (node::placed(plates, 0, point), node::placed(plates, 1, point), node::placed(plates, 2, point));
    let (base, apex, height) = (node::row(plates, BASE), node::row(plates, APEX), node::row(plates, HEIGHT));
    // Mirrored beyond the apex, the only edge that can hold the foot runs from (0, 0) to (run, rise).
    let (is_before, is_above) = (x.simd_le(apex), y.simd_gt(0.0));
    let (x, run) = (is_before.select(x, base - x), is_before.select(apex, base - apex));
    let rise = is_above.select(height, splat(0.0));
    let share = ((x * run + y * rise) / (run * run + rise * rise + 1e-30)).max(0.0).min(1.0);
    let (across, up) = (x - share * run, y - share * rise);
    let aside = (is_above & (x * rise).simd_gt(y * run)).select(splat(0.0), across * across + up * up);
    let distance = ((aside + z * z).sqrt() - PADDING as f32).max(0.0);
    distance * distance * SHRINKAGE
}
