//! A node of the hierarchy: four oriented boxes in single precision, side by side in four cache lines.
//!
//! Boxes are in local coordinates, in which the surface lies within the unit ball.

use std::array::from_fn;

use super::vector::{Vector, dot};

pub const WIDTH: usize = 4;
/// Facets of a leaf. Only the last leaf may have fewer.
pub const LEAF: usize = 4;
/// Enough pending children for a tree of 2^31 facets.
pub const STACK: usize = 48;

pub type Lanes = [f32; WIDTH];
/// Rows of bits, a child to a column: 9 for the axes, 3 for the middle, 3 for the half-widths, and the links.
pub type Node = [[i32; WIDTH]; ROWS];
pub const ROWS: usize = 16;
const MIDDLE: usize = 9;
const HALF: usize = 12;
const LINK: usize = 15;

/// Added to each half-width. It covers the rounding of a box and of a point within the unit ball.
const PADDING: f64 = 1e-6;
/// On a squared distance. It covers the rounding of the axes and of points farther out.
const SHRINKAGE: f32 = 1.0 - 4e-6;

/// A box with its longest axis first and its shortest last. The middle is measured along the axes.
#[derive(Clone, Copy)]
pub struct Cuboid {
    pub axes: [Vector; 3],
    pub middle: Vector,
    pub half: Vector,
}

pub enum Child {
    Node(usize),
    Leaf(usize),
}

impl Child {
    #[inline(always)]
    pub fn of(link: i32) -> Self {
        if link < 0 { Self::Leaf(!link as usize) } else { Self::Node(link as usize) }
    }
}

/// A node without children. Nothing is near a box whose half-widths are -∞.
pub fn vacant() -> Node {
    from_fn(|row| [if (HALF..LINK).contains(&row) { f32::NEG_INFINITY.to_bits() as i32 } else { 0 }; WIDTH])
}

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

#[inline(always)]
pub fn links(node: &Node) -> [i32; WIDTH] {
    node[LINK]
}

#[inline(always)]
fn row(node: &Node, at: usize) -> Lanes {
    from_fn(|lane| f32::from_bits(node[at][lane] as u32))
}

#[inline(always)]
pub fn half_widths(node: &Node, axis: usize) -> Lanes {
    row(node, HALF + axis)
}

pub fn cuboid(node: &Node, lane: usize) -> Cuboid {
    let vector = |first: usize| from_fn(|at| f64::from(row(node, first + at)[lane]));
    Cuboid { axes: from_fn(|axis| vector(3 * axis)), middle: vector(MIDDLE), half: vector(HALF) }
}

#[inline(always)]
fn projected(node: &Node, axis: usize, vector: [f32; 3]) -> Lanes {
    let (x, y, z) = (row(node, 3 * axis), row(node, 3 * axis + 1), row(node, 3 * axis + 2));
    from_fn(|lane| x[lane] * vector[0] + y[lane] * vector[1] + z[lane] * vector[2])
}

/// A point's place along one axis of each box, from its middle.
#[inline(always)]
fn placed(node: &Node, axis: usize, point: [f32; 3]) -> Lanes {
    let (place, middle) = (projected(node, axis, point), row(node, MIDDLE + axis));
    from_fn(|lane| place[lane] - middle[lane])
}

#[inline(always)]
pub fn greater(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}

/// Lower bounds on the squared distance to what each box holds.
#[inline(always)]
pub fn squared_gaps(node: &Node, point: [f32; 3]) -> Lanes {
    let mut sum = [0.0; WIDTH];
    for axis in 0..3 {
        let (place, half) = (placed(node, axis, point), half_widths(node, axis));
        let gap: Lanes = from_fn(|lane| greater(place[lane].abs() - half[lane], 0.0));
        sum = from_fn(|lane| sum[lane] + gap[lane] * gap[lane]);
    }
    from_fn(|lane| sum[lane] * SHRINKAGE)
}

/// Which boxes a ray may meet. It starts within the unit ball, and runs along an axis in the given sense.
#[inline(always)]
pub fn on_ray(node: &Node, start: [f32; 3], ray_axis: usize, sense: f32) -> [bool; WIDTH] {
    let (mut enters, mut leaves): (Lanes, Lanes) = ([0.0; WIDTH], [2.0; WIDTH]);
    for axis in 0..3 {
        let (place, half, slope) = (placed(node, axis, start), half_widths(node, axis), row(node, 3 * axis + ray_axis));
        for lane in 0..WIDTH {
            let slope = slope[lane] * sense;
            let (pace, ahead) = (1.0 / greater(slope.abs(), 1e-20), -place[lane] * 1f32.copysign(slope));
            enters[lane] = greater(enters[lane], (ahead - half[lane]) * pace);
            leaves[lane] = -greater(-leaves[lane], -(ahead + half[lane]) * pace);
        }
    }
    from_fn(|lane| enters[lane] <= leaves[lane])
}

/// A box as its centre and three half-edges, ready to be tested against many nodes.
pub struct Region {
    centre: [f32; 3],
    half_edges: [[f32; 3]; 3],
}

impl Region {
    pub fn around(cuboid: &Cuboid, margin: f64) -> Self {
        let Cuboid { axes, middle, half } = cuboid;
        Self {
            centre: from_fn(|at| dot(axes.map(|axis| axis[at]), *middle) as f32),
            half_edges: from_fn(|at| axes[at].map(|x| (x * (half[at] + margin)) as f32)),
        }
    }

    /// Which boxes are not parted from this one along an axis of their own.
    #[inline(always)]
    pub fn may_touch(&self, node: &Node) -> [bool; WIDTH] {
        let mut gap = [0.0; WIDTH];
        for axis in 0..3 {
            let (place, mut reach) = (placed(node, axis, self.centre), half_widths(node, axis));
            for half_edge in self.half_edges {
                let shadow = projected(node, axis, half_edge);
                reach = from_fn(|lane| reach[lane] + shadow[lane].abs());
            }
            gap = from_fn(|lane| greater(gap[lane], place[lane].abs() - reach[lane]));
        }
        gap.map(|gap| gap <= 0.0)
    }
}
