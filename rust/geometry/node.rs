//! A node of the hierarchy: four oriented boxes in single precision, side by side in four cache lines.
//!
//! Boxes are in local coordinates, in which the surface lies within the unit ball.

use std::array::from_fn;

use fearless_simd::prelude::*;

use super::quad::{self, Quad, splat};
use super::vector::{Vector, dot};

/// A node has up to this many children.
pub const WIDTH: usize = 4;
/// A leaf has this many facets. Only the last leaf may have fewer.
pub const LEAF: usize = WIDTH;
/// A search needs room for this many pending children in a tree of 2^31 facets.
pub const STACK: usize = 48;

/// Rows of bits, a child to a column: 9 for the axes, 3 for the middle, 3 for the half-widths, and the links.
pub type Node = [[i32; WIDTH]; ROWS];
/// A node has this many rows.
pub const ROWS: usize = 16;
const MIDDLE: usize = 9;
/// The half-widths start at this row.
pub const HALF: usize = 12;
const LINK: usize = 15;

/// This is added to each half-width. It covers the rounding of a box and of a point within the unit ball.
pub const PADDING: f64 = 1e-6;
/// A squared distance is multiplied by this. It covers the rounding of the axes and of points farther out.
pub const SHRINKAGE: f32 = 1.0 - 4e-6;

/// A box with its longest axis first and its shortest last. The middle is measured along the axes.
#[derive(Clone, Copy)]
pub struct Cuboid {
    pub axes: [Vector; 3],
    pub middle: Vector,
    pub half: Vector,
}

/// What a link points to.
pub enum Child {
    Node(usize),
    Leaf(usize),
}

impl Child {
    /// Decodes a link. A leaf's number is stored with its bits inverted.
    #[inline(always)]
    pub fn of(link: i32) -> Self {
        if link < 0 { Self::Leaf(!link as usize) } else { Self::Node(link as usize) }
    }
}

/// Makes a node without children. Nothing is near a box whose half-widths are -∞.
pub fn vacant() -> Node {
    from_fn(|row| [if (HALF..LINK).contains(&row) { f32::NEG_INFINITY.to_bits() as i32 } else { 0 }; WIDTH])
}

/// Stores a child's padded box and its link in one column.
pub fn set_child(node: &mut Node, lane: usize, cuboid: &Cuboid, child: Child) {
    let padded = cuboid.half.map(|half| half + PADDING);
    for (row, &value) in node.iter_mut().zip(cuboid.axes.as_flattened().iter().chain(&cuboid.middle).chain(&padded)) {
        row[lane] = (value as f32).to_bits() as i32;
    }
    node[LINK][lane] = match child {
        Child::Node(at) => at as i32,
        Child::Leaf(at) => !(at as i32),
    };
}

/// Returns the links to the children.
#[inline(always)]
pub fn links(node: &Node) -> [i32; WIDTH] {
    node[LINK]
}

/// Returns one row as floats.
#[inline(always)]
pub fn row(node: &Node, at: usize) -> Quad {
    quad::from_bits(node[at])
}

/// Returns the half-width of each box along one of its axes.
#[inline(always)]
pub fn half_widths(node: &Node, axis: usize) -> Quad {
    row(node, HALF + axis)
}

/// Reads one child's box, with its padding.
pub fn cuboid(node: &Node, lane: usize) -> Cuboid {
    let vector = |first: usize| from_fn(|at| f64::from(row(node, first + at)[lane]));
    Cuboid { axes: from_fn(|axis| vector(3 * axis)), middle: vector(MIDDLE), half: vector(HALF) }
}

#[inline(always)]
fn projected(node: &Node, axis: usize, [x, y, z]: [f32; 3]) -> Quad {
    row(node, 3 * axis) * x + row(node, 3 * axis + 1) * y + row(node, 3 * axis + 2) * z
}

/// Returns a point's place along one axis of each box, measured from its middle.
#[inline(always)]
pub fn placed(node: &Node, axis: usize, point: [f32; 3]) -> Quad {
    projected(node, axis, point) - row(node, MIDDLE + axis)
}

/// Returns a lower bound on the squared distance to what each box holds.
#[inline(always)]
pub fn squared_gaps(node: &Node, point: [f32; 3]) -> Quad {
    let gap = |axis| (placed(node, axis, point).abs() - half_widths(node, axis)).max(0.0);
    let (x, y, z) = (gap(0), gap(1), gap(2));
    (x * x + y * y + z * z) * SHRINKAGE
}

/// Returns a bit for each box that a ray may meet. The ray starts within the unit ball, and runs along an axis in the
/// given sense.
#[inline(always)]
pub fn on_ray(node: &Node, start: [f32; 3], ray_axis: usize, sense: f32) -> u64 {
    let (mut enters, mut leaves) = (splat(0.0), splat(2.0));
    for axis in 0..3 {
        let (half, slope) = (half_widths(node, axis), row(node, 3 * axis + ray_axis) * sense);
        let pace = splat(1.0) / slope.abs().max(1e-20);
        let ahead = -placed(node, axis, start) * splat(1.0).copysign(slope);
        (enters, leaves) = (enters.max((ahead - half) * pace), leaves.min((ahead + half) * pace));
    }
    enters.simd_le(leaves).to_bitmask()
}

/// A box as its centre and three half-edges, ready to be tested against many nodes.
pub struct Region {
    centre: [f32; 3],
    half_edges: [[f32; 3]; 3],
}

impl Region {
    /// Grows a box by `margin` on each side.
    pub fn around(cuboid: &Cuboid, margin: f64) -> Self {
        let Cuboid { axes, middle, half } = cuboid;
        Self {
            centre: from_fn(|at| dot(axes.map(|axis| axis[at]), *middle) as f32),
            half_edges: from_fn(|at| axes[at].map(|x| (x * (half[at] + margin)) as f32)),
        }
    }

    /// Returns a bit for each box that is not parted from this one along an axis of its own.
    #[inline(always)]
    pub fn may_touch(&self, node: &Node) -> u64 {
        let mut gap = splat(0.0);
        for axis in 0..3 {
            let widened = |reach, &half_edge| reach + projected(node, axis, half_edge).abs();
            let reach: Quad = self.half_edges.iter().fold(half_widths(node, axis), widened);
            gap = gap.max(placed(node, axis, self.centre).abs() - reach);
        }
        gap.simd_le(0.0).to_bitmask()
    }
}
