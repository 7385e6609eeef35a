//! One triangle or segment: its nearest point, and whether a ray meets it.

use robust::{Coord, Coord3D, orient2d, orient3d};

use super::vector::{Vector, along, cross, dot, length, minus, scaled, unit};

/// Corners a, b, c, with ab the longest edge. A segment is a, b, b in the plane z = 0.
pub type Facet = [Vector; 3];

/// Lengths below this share of a facet's longest edge are rounding.
const ROUNDING: f64 = 16.0 * f64::EPSILON;

/// A triangle as a + s base + t height. Its corners are at (s, t) = (0, 0), (1, 0) and (apex, 1).
pub struct Triangle {
    pub base: Vector,
    pub height: Vector,
    apex: f64,
    per_base: f64,
}

impl Triangle {
    /// Takes the longest edge as the base.
    #[inline(always)]
    pub fn new(&[a, b, c]: &Facet) -> Self {
        let (base, side) = (minus(b, a), minus(c, a));
        let per_base = 1.0 / dot(base, base);
        let apex = dot(side, base) * per_base;
        let rough = along(side, base, -apex);
        // One pass of Gram-Schmidt leaves the height of a sliver leaning.
        Self { base, height: along(rough, base, -dot(rough, base) * per_base), apex, per_base }
    }

    #[inline(always)]
    fn has_area(&self) -> bool {
        dot(self.height, self.height) * self.per_base > ROUNDING * ROUNDING
    }

    /// Returns the unit normal, by the right-hand rule.
    pub fn normal(&self) -> Vector {
        unit(cross(self.base, self.height))
    }
}

/// The closest point of a facet to a query point.
pub struct Foot {
    pub point: Vector,
    /// The vector to the query point. It is taken from a corner, so it keeps its digits far from the origin.
    pub offset: Vector,
    /// Whether it is off the facet's rim, so that the offset is along the normal.
    is_within: bool,
}

#[inline(always)]
fn foot_on_edge(start: Vector, end: Vector, point: Vector) -> Foot {
    let (edge, from_start) = (minus(end, start), minus(point, start));
    let share = (dot(from_start, edge) / dot(edge, edge)).clamp(0.0, 1.0);
    let nearest = if share == 1.0 { end } else { along(start, edge, share) };
    Foot { point: nearest, offset: along(from_start, edge, -share), is_within: 0.0 < share && share < 1.0 }
}

/// Finds the closest point. Returns `None` for a triangle without area, since its neighbours cover it.
#[inline(always)]
pub fn foot(facet: &Facet, is_planar: bool, point: Vector) -> Option<Foot> {
    let &[a, b, c] = facet;
    if is_planar {
        return Some(foot_on_edge(a, b, point));
    }
    let triangle = Triangle::new(facet);
    if !triangle.has_area() {
        return None;
    }
    let Triangle { base, height, apex, per_base } = triangle;
    let from_a = minus(point, a);
    let (s, t) = (dot(from_a, base) * per_base, dot(from_a, height) / dot(height, height));
    if t > 0.0 && t < 1.0 && s >= t * apex && 1.0 - s >= t * (1.0 - apex) {
        let shift = along(scaled(base, s), height, t);
        return Some(Foot { point: along(a, shift, 1.0), offset: minus(from_a, shift), is_within: true });
    }
    // The angles on the longest edge are acute, so only one edge can hold the foot.
    let (start, end) = if t <= 0.0 { (a, b) } else { (if s <= apex { a } else { b }, c) };
    Some(Foot { is_within: false, ..foot_on_edge(start, end, point) })
}

/// Returns the distance from a foot to its query point, and the direction. On the facet, they are 0 and its outward
/// normal.
pub fn separation(facet: &Facet, is_planar: bool, foot: &Foot) -> (f64, Vector) {
    let base = minus(facet[1], facet[0]);
    let normal = || if is_planar { unit([base[1], -base[0], 0.0]) } else { Triangle::new(facet).normal() };
    let (distance, direction) = if foot.is_within {
        let normal = normal();
        let rise = dot(foot.offset, normal);
        (rise.abs(), scaled(normal, rise.signum()))
    } else {
        (length(foot.offset), unit(foot.offset))
    };
    if distance * distance > ROUNDING * ROUNDING * dot(base, base) { (distance, direction) } else { (0.0, normal()) }
}

/// A half-line along an axis.
#[derive(Clone, Copy)]
pub struct Ray {
    pub start: Vector,
    pub axis: usize,
    /// 1 or -1.
    pub sense: f64,
}

/// Returns exactly 1 if the path a, b, c turns left, -1 if it turns right, and otherwise 0.
pub fn turn(a: [f64; 2], b: [f64; 2], c: [f64; 2]) -> f64 {
    let [a, b, c] = [a, b, c].map(|[x, y]| Coord { x, y });
    sign(orient2d(a, b, c))
}

fn sign(x: f64) -> f64 {
    if x == 0.0 { 0.0 } else { x.signum() }
}

impl Ray {
    /// Tests exactly whether the ray meets a facet. Its start is moved sideways by (ε, ε²), so that it meets no edge
    /// and no corner.
    pub fn meets(&self, facet: &Facet, is_planar: bool) -> bool {
        if is_planar {
            let [a, b, start] = [facet[0], facet[1], self.start].map(|p| [p[self.axis], p[1 - self.axis]]);
            return (a[1] > start[1]) != (b[1] > start[1]) && turn(a, b, start) * sign(b[1] - a[1]) == self.sense;
        }
        let (first, second) = ((self.axis + 1) % 3, (self.axis + 2) % 3);
        let [a, b, c, start] = [facet[0], facet[1], facet[2], self.start].map(|p| [p[first], p[second]]);
        let side = |from: [f64; 2], to: [f64; 2]| match turn(from, to, start) {
            0.0 if from[1] != to[1] => sign(from[1] - to[1]),
            0.0 => sign(to[0] - from[0]),
            side => side,
        };
        let facing = side(a, b);
        if facing == 0.0 || side(b, c) != facing || side(c, a) != facing {
            return false;
        }
        let [a, b, c, start] = [facet[0], facet[1], facet[2], self.start].map(|[x, y, z]| Coord3D { x, y, z });
        // orient3d is positive behind the triangle.
        sign(orient3d(a, b, c, start)) * facing == self.sense
    }
}
