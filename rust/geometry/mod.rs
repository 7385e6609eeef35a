//! Closed surfaces of triangles, and closed loops of segments: signed distances and closest points.
//!
//! ```text
//! build   facets to a hierarchy of oriented boxes, whose layout is in `node`
//! search  the nearest facet or a bound on its distance, and the side by the parity of a ray
//! plates  the facets of a leaf in single precision, which settle most searches
//! facet   one triangle or segment
//! quad    four lanes of single floats
//! checks  facets that cross or overlap, and which way each one faces
//! ```

mod build;
pub mod checks;
mod facet;
mod node;
mod plates;
mod quad;
mod search;
#[cfg(test)]
mod tests;
mod vector;

pub use build::Hierarchy;
use facet::{Facet, Ray};
use node::{LEAF, Node, ROWS, WIDTH};
use plates::Plates;
use search::{Nearest, Vicinity};
use vector::{Vector, along, length, minus, scaled};

use crate::arrays::Array;
use crate::require;

/// A search is spared while this share of the last one's distance is left.
const SHARE_LEFT: f64 = 0.75;
/// From this many radii away, rounding makes all of the surface equally far.
const REMOTE: f64 = 1e16;
/// More than the relative error of any distance.
const DOUBT: f64 = 1e-12;

/// The upright box around a surface. Local coordinates put it within the unit ball.
#[derive(Clone, Copy)]
struct Bounds {
    low: Vector,
    high: Vector,
    centre: Vector,
    radius: f64,
    per_radius: f64,
}

impl Bounds {
    fn new(low: Vector, high: Vector) -> Result<Self, String> {
        let diagonal = minus(high, low);
        let radius = 0.5 * length(diagonal);
        require((1e-40..1e40).contains(&radius), "the size of the surface is out of range")?;
        Ok(Self { low, high, centre: along(low, diagonal, 0.5), radius, per_radius: 1.0 / radius })
    }

    #[inline(always)]
    fn local(&self, point: Vector) -> Vector {
        scaled(minus(point, self.centre), self.per_radius)
    }

    #[inline(always)]
    fn narrow(&self, point: Vector) -> [f32; 3] {
        self.local(point).map(|x| x as f32)
    }

    /// The shorter way out along an axis, which is negative from outside, and the ray that takes it.
    fn exit(&self, start: Vector, axis: usize) -> (f64, Ray) {
        let (down, up) = (start[axis] - self.low[axis], self.high[axis] - start[axis]);
        (down.min(up), Ray { start, axis, sense: if up < down { 1.0 } else { -1.0 } })
    }
}

/// A view of the arrays of a [`Hierarchy`].
#[derive(Clone, Copy)]
pub struct Surface<'a> {
    nodes: &'a [Node],
    plates: &'a [Plates],
    facets: &'a [Facet],
    bounds: Bounds,
    is_planar: bool,
    is_bounded: bool,
}

/// The answer to a closest-point query, and what the next query can reuse. It belongs to one surface.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    /// The signed distance to the surface, which is positive inside. Its size may be only a lower bound.
    pub depth: f64,
    /// The nearest point, if the depth is exact.
    pub foot: [f64; 3],
    /// The outward unit normal there.
    pub normal: [f64; 3],
    point: Vector,
    /// The nearest facet, if the depth is exact.
    facet: Option<usize>,
    /// The point of the last search, and its depth. The ball that they make holds no facet.
    anchor: Vector,
    anchor_depth: f64,
    vicinity: Vicinity,
}

impl Probe {
    /// The state before the first query.
    pub const NONE: Self = Self {
        depth: f64::NAN,
        foot: [0.0; 3],
        normal: [1.0, 0.0, 0.0],
        point: [f64::NAN; 3],
        facet: None,
        anchor: [f64::NAN; 3],
        anchor_depth: f64::NAN,
        vicinity: Vicinity::NONE,
    };
}

impl<'a> Surface<'a> {
    /// A surface takes this many attached arrays.
    pub const ARRAYS: usize = 3;

    /// Views the first three arrays as the header, the nodes and the corners.
    pub fn new(arrays: &[Array<'a>]) -> Result<Self, String> {
        let [Array::Floats(header), Array::Narrow(words), Array::Floats(coordinates), ..] = *arrays else {
            return Err("a surface is an array of floats, one of int32, and one of floats".to_owned());
        };
        let &[dimensions, extent, x0, y0, z0, x1, y1, z1] = header else {
            return Err("the header of a surface has eight numbers".to_owned());
        };
        require(dimensions == 2.0 || dimensions == 3.0, "a surface lies in two or three dimensions")?;
        require(words.len() % (ROWS * WIDTH) == 0 && coordinates.len() % 9 == 0, "a node or a facet is cut short")?;
        let (blocks, facets) = (words.as_chunks().0.as_chunks().0, coordinates.as_chunks().0.as_chunks().0);
        let leaves = facets.len().div_ceil(LEAF);
        let (nodes, plates) = blocks.split_at(blocks.len().saturating_sub(leaves));
        require(
            (1..=leaves).contains(&nodes.len()) && leaves <= WIDTH * nodes.len(),
            "the nodes do not fit the facets",
        )?;
        let bounds = Bounds::new([x0, y0, z0], [x1, y1, z1])?;
        Ok(Self { nodes, plates, facets, bounds, is_planar: dimensions == 2.0, is_bounded: extent > 0.0 })
    }

    /// Replaces `last` by the answer for `point`. The sign is always right. Up to a distance of `exact_within`, all
    /// of it is exact. Beyond, the depth may be a bound that exceeds `exact_within` and a sixth of the distance.
    pub fn probe(&self, point: [f64; 3], exact_within: f64, last: &mut Probe) {
        if point == last.point && (last.facet.is_some() || last.depth.abs() > exact_within) {
            return;
        }
        let (moved, clearance) = (length(minus(point, last.anchor)), last.anchor_depth.abs());
        let left = (clearance - moved) * (1.0 - DOUBT);
        if left > exact_within && left > SHARE_LEFT * clearance {
            (last.point, last.depth, last.facet) = (point, left.copysign(last.anchor_depth), None);
            return;
        }
        if !self.bounds.local(point).iter().all(|x| x.abs() < REMOTE) {
            *last = self.remote(point);
            return;
        }
        let hint = last.facet.filter(|&at| at < self.facets.len());
        let nearest =
            self.bound_within(&last.vicinity, point, exact_within).map(Nearest::Beyond).unwrap_or_else(|| {
                let (nearest, vicinity) = self.nearest(point, exact_within, hint);
                last.vicinity = vicinity;
                nearest
            });
        let (distance, contact) = match nearest {
            Nearest::Beyond(bound) => (bound, None),
            Nearest::Facet(at) => {
                facet::foot(&self.facets[at], self.is_planar, point).map_or((f64::NAN, None), |foot| {
                    let (distance, direction) = facet::separation(&self.facets[at], self.is_planar, &foot);
                    (distance, Some((at, foot.point, direction)))
                })
            }
        };
        // Two empty balls that overlap are on the same side.
        let overlaps = clearance + distance - moved > DOUBT * (moved + self.bounds.radius);
        let is_inside =
            distance > 0.0 && if overlaps && clearance > 0.0 { last.depth > 0.0 } else { self.contains(point) };
        last.depth = if is_inside || distance == 0.0 { distance } else { -distance };
        (last.point, last.anchor, last.anchor_depth, last.facet) = (point, point, last.depth, None);
        if let Some((at, foot, direction)) = contact {
            (last.facet, last.foot, last.normal) =
                (Some(at), foot, scaled(direction, if is_inside { -1.0 } else { 1.0 }));
        }
    }

    #[cold]
    fn remote(&self, point: Vector) -> Probe {
        if !point.iter().all(|x| x.is_finite()) {
            return Probe::NONE;
        }
        let (foot, side) = (self.facets[0][0], if self.is_bounded { -1.0 } else { 1.0 });
        let offset = minus(point, foot);
        let distance = libm::hypot(libm::hypot(offset[0], offset[1]), offset[2]);
        Probe { depth: side * distance, foot, normal: offset.map(|x| -side * x / distance), ..Probe::NONE }
    }
}
