//! Walks down the hierarchy: to the nearest facet, along a ray, and to whatever a test lets through.

use std::array::from_fn;
use std::ops::Range;

use fearless_simd::prelude::*;

use super::facet::{self, Ray};
use super::node::{self, Child, LEAF, Node, PADDING, STACK, WIDTH};
use super::quad::{Quad, lanes_of, lesser, splat};
use super::vector::{Vector, dot, length};
use super::{SHARE_LEFT, Surface, plates};

/// A box stands in for its facets from this many half-thicknesses away, where a sphere loses little by it.
const THICKNESSES: f32 = 6.0;
/// It must also be this many half-diagonals away. So the truth is at most 1 + 2 / DIAGONALS times the bound.
const DIAGONALS: f32 = 0.7;

/// A plate stands in for its facet from this far away, where its padding costs little.
const PLATE_HORIZON: f32 = 8.0 * PADDING as f32;

/// The outcome of a search: the nearest facet, or a bound on its distance.
pub enum Nearest {
    Facet(usize),
    /// No facet is nearer than this.
    Beyond(f64),
}

/// The nearest leaf that a search came to. Until a walk nears another, this one alone gives its distance.
#[derive(Clone, Copy, Debug)]
pub struct Vicinity {
    centre: [f32; 3],
    leaf: usize,
    /// No facet of another leaf is nearer to the centre. In local coordinates.
    radius: f32,
}

impl Vicinity {
    /// The state before the first search.
    pub const NONE: Self = Self { centre: [0.0; 3], leaf: 0, radius: 0.0 };
}

impl Surface<'_> {
    /// Returns the numbers of a leaf's facets.
    pub(super) fn leaf(&self, at: usize) -> Range<usize> {
        at * LEAF..self.facets.len().min((at + 1) * LEAF)
    }

    #[inline(always)]
    fn squared_distance(&self, facet: usize, point: Vector) -> f64 {
        facet::foot(&self.facets[facet], self.is_planar, point)
            .map_or(f64::INFINITY, |foot| dot(foot.offset, foot.offset))
    }

    /// The squared distance from which each box of a node stands in for its facets.
    #[inline(always)]
    fn squared_horizons(&self, node: &Node) -> Quad {
        let (long, wide, thin) = (node::half_widths(node, 0), node::half_widths(node, 1), node::half_widths(node, 2));
        let thickness = if self.is_planar { wide } else { thin };
        let diagonal = long * long + wide * wide + thin * thin;
        (diagonal * (DIAGONALS * DIAGONALS)).max(thickness * thickness * (THICKNESSES * THICKNESSES))
    }

    /// Returns a bound on the distance that is nearly as good as a search's, and above `exact_within`, if there is one.
    #[inline(always)]
    pub(super) fn bound_within(&self, vicinity: &Vicinity, point: Vector, exact_within: f64) -> Option<f64> {
        let local = self.bounds.narrow(point);
        let moved = length(from_fn(|axis| f64::from(local[axis] - vicinity.centre[axis])));
        let left = f64::from(vicinity.radius) * (1.0 - PADDING) - moved * (1.0 + PADDING) - PADDING;
        if left <= 0.0 {
            return None;
        }
        let gap = f64::from(plates::squared_gaps(self.plates.get(vicinity.leaf)?, local).reduce_min().sqrt());
        let bound = gap.min(left) * self.bounds.radius;
        (left > SHARE_LEFT * gap && gap > f64::from(PLATE_HORIZON) && bound > exact_within).then_some(bound)
    }

    /// Searches depth first, and opens the nearest box first. `hint` is a facet that may be near.
    pub(super) fn nearest(&self, point: Vector, exact_within: f64, hint: Option<usize>) -> (Nearest, Vicinity) {
        let (local, per_area) = (self.bounds.narrow(point), self.bounds.per_radius * self.bounds.per_radius);
        let round_up = |squared: f64| ((squared * per_area * (1.0 + 1e-6)) as f32) + f32::MIN_POSITIVE;
        let exact = round_up(exact_within * exact_within);
        let plate_horizon = exact.max(PLATE_HORIZON * PLATE_HORIZON);
        let (mut facet, mut least) = hint.map_or((0, f64::INFINITY), |at| (at, self.squared_distance(at, point)));
        // `bound` is the gap to the nearest stand-in, and `limit` the lesser of it and the nearest facet.
        let (mut bound, mut limit) = (f32::INFINITY, round_up(least));
        let (mut pending, mut count, mut link) = ([(0f32, 0); STACK], 0, 0);
        // The nearest leaf that was opened, and the gaps to all else.
        let (mut nearest_leaf, mut others) = ((f32::INFINITY, 0), splat(f32::INFINITY));
        'search: loop {
            match Child::of(link) {
                Child::Leaf(leaf) => {
                    let gaps = plates::squared_gaps(&self.plates[leaf], local);
                    let gap = gaps.reduce_min();
                    others = others.min(splat(gap).max(nearest_leaf.0));
                    nearest_leaf = if gap < nearest_leaf.0 { (gap, leaf) } else { nearest_leaf };
                    if gap > plate_horizon {
                        (bound, limit) = (lesser(gap, bound), lesser(gap, limit));
                    } else {
                        for (at, lane) in self.leaf(leaf).zip(0..LEAF) {
                            let squared = if gaps[lane] < limit { self.squared_distance(at, point) } else { least };
                            if squared < least {
                                (facet, least, limit) = (at, squared, lesser(round_up(squared), limit));
                            }
                        }
                    }
                }
                Child::Node(at) => {
                    let node = &self.nodes[at];
                    let gaps = node::squared_gaps(node, local);
                    let stands_in = gaps.simd_gt(self.squared_horizons(node).max(exact));
                    bound = lesser(stands_in.select(gaps, splat(f32::INFINITY)).reduce_min(), bound);
                    limit = lesser(bound, limit);
                    others = others.min(gaps.simd_lt(limit).select(splat(f32::INFINITY), gaps));
                    let gap = gaps.reduce_min();
                    if gap < limit {
                        let first = gaps.simd_eq(gap).to_bitmask().trailing_zeros() as usize % WIDTH;
                        for lane in 0..WIDTH {
                            pending[count] = (gaps[lane], node::links(node)[lane]);
                            count += usize::from((gaps[lane] < limit) & (lane != first));
                        }
                        link = node::links(node)[first];
                        continue;
                    }
                }
            }
            while count > 0 {
                count -= 1;
                if pending[count].0 < limit {
                    link = pending[count].1;
                    continue 'search;
                }
                others = others.min(pending[count].0);
            }
            break;
        }
        let bound = f64::from(bound) / per_area;
        let radius = if nearest_leaf.0.is_finite() { others.reduce_min().sqrt() } else { 0.0 };
        let nearest = if bound < least { Nearest::Beyond(bound.sqrt()) } else { Nearest::Facet(facet) };
        (nearest, Vicinity { centre: local, leaf: nearest_leaf.1, radius })
    }

    /// Calls `visit` with each leaf whose box, and every box above it, passes the test.
    #[inline(always)]
    pub(super) fn for_leaves(&self, passes: impl Fn(&Node) -> u64, mut visit: impl FnMut(usize)) {
        let (mut pending, mut count) = ([0; STACK], 1);
        while count > 0 {
            count -= 1;
            match Child::of(pending[count]) {
                Child::Leaf(leaf) => visit(leaf),
                Child::Node(at) => {
                    for lane in lanes_of(passes(&self.nodes[at])) {
                        pending[count] = node::links(&self.nodes[at])[lane];
                        count += 1;
                    }
                }
            }
        }
    }

    /// Returns whether a ray meets an odd number of facets, leaving out the one that it may start on.
    pub(super) fn crosses_oddly(&self, ray: Ray, origin: Option<usize>) -> bool {
        let (start, mut is_odd) = (self.bounds.narrow(ray.start), false);
        self.for_leaves(
            |node| node::on_ray(node, start, ray.axis, ray.sense as f32),
            |leaf| {
                self.leaf(leaf)
                    .for_each(|at| is_odd ^= origin != Some(at) && ray.meets(&self.facets[at], self.is_planar))
            },
        );
        is_odd
    }

    /// Tests whether a point is inside. It is exact for every point that is not on the surface.
    pub(super) fn contains(&self, point: Vector) -> bool {
        let axes = 0..if self.is_planar { 2 } else { 3 };
        let exits = axes.map(|axis| self.bounds.exit(point, axis));
        let shortest = exits.min_by(|a, b| a.0.total_cmp(&b.0));
        self.is_bounded == shortest.is_some_and(|(way, ray)| way >= 0.0 && self.crosses_oddly(ray, None))
    }
}
