//! Walks down the hierarchy: to the nearest facet, along a ray, and to whatever a test lets through.

use std::array::from_fn;
use std::ops::Range;

use super::Surface;
use super::facet::{self, Ray};
use super::node::{self, Child, LEAF, Lanes, Node, STACK, WIDTH, greater};
use super::vector::{Vector, dot};

/// A box stands in for its facets from this many half-thicknesses away, where a sphere loses little by it.
const THICKNESSES: f32 = 6.0;
/// It must also be this many half-diagonals away. So the truth is at most 1 + 2 / DIAGONALS times the bound.
const DIAGONALS: f32 = 0.7;

pub enum Nearest {
    Facet(usize),
    /// No facet is nearer than this.
    Beyond(f64),
}

impl Surface<'_> {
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
    fn squared_horizons(&self, node: &Node) -> Lanes {
        let [long, wide, thin] = [0, 1, 2].map(|axis| node::half_widths(node, axis));
        let thickness = if self.is_planar { wide } else { thin };
        from_fn(|at| {
            let diagonal = long[at] * long[at] + wide[at] * wide[at] + thin[at] * thin[at];
            greater(DIAGONALS * DIAGONALS * diagonal, THICKNESSES * THICKNESSES * thickness[at] * thickness[at])
        })
    }

    /// Depth first, the nearest box first. `hint` is a facet that may be near.
    pub(super) fn nearest(&self, point: Vector, exact_within: f64, hint: Option<usize>) -> Nearest {
        let (local, per_area) = (self.bounds.narrow(point), self.bounds.per_radius * self.bounds.per_radius);
        let round_up = |squared: f64| ((squared * per_area * (1.0 + 1e-6)) as f32) + f32::MIN_POSITIVE;
        let exact = round_up(exact_within * exact_within);
        let (mut facet, mut least) = hint.map_or((0, f64::INFINITY), |at| (at, self.squared_distance(at, point)));
        // `bound` is the gap to the nearest stand-in, and `limit` the lesser of it and the nearest facet.
        let (mut bound, mut limit) = (f32::INFINITY, round_up(least));
        let (mut pending, mut count) = ([(0f32, 0); STACK], 1);
        while count > 0 {
            count -= 1;
            let (gap, link) = pending[count];
            if gap >= limit {
                continue;
            }
            match Child::of(link) {
                Child::Leaf(leaf) => {
                    for at in self.leaf(leaf) {
                        let squared = self.squared_distance(at, point);
                        if squared < least {
                            (facet, least) = (at, squared);
                        }
                    }
                    limit = limit.min(round_up(least));
                }
                Child::Node(at) => {
                    let node = &self.nodes[at];
                    let (gaps, horizons) = (node::squared_gaps(node, local), self.squared_horizons(node));
                    let stand_ins: Lanes =
                        from_fn(|at| if gaps[at] > greater(horizons[at], exact) { gaps[at] } else { f32::INFINITY });
                    bound = stand_ins.into_iter().fold(bound, |a, b| if b < a { b } else { a });
                    limit = if bound < limit { bound } else { limit };
                    for lane in farthest_first(gaps) {
                        pending[count] = (gaps[lane], node::links(node)[lane]);
                        count += usize::from(gaps[lane] < limit);
                    }
                }
            }
        }
        let bound = f64::from(bound) / per_area;
        if bound < least { Nearest::Beyond(bound.sqrt()) } else { Nearest::Facet(facet) }
    }

    /// Calls `visit` with each leaf whose box, and every box above it, passes the test.
    #[inline(always)]
    pub(super) fn for_leaves(&self, passes: impl Fn(&Node) -> [bool; WIDTH], mut visit: impl FnMut(usize)) {
        let (mut pending, mut count) = ([0; STACK], 1);
        while count > 0 {
            count -= 1;
            match Child::of(pending[count]) {
                Child::Leaf(leaf) => visit(leaf),
                Child::Node(at) => {
                    for (link, has_passed) in node::links(&self.nodes[at]).into_iter().zip(passes(&self.nodes[at])) {
                        pending[count] = link;
                        count += usize::from(has_passed);
                    }
                }
            }
        }
    }

    /// Whether a ray meets an odd number of facets, leaving out the one that it may start on.
    pub(super) fn crosses_oddly(&self, ray: Ray, own: Option<usize>) -> bool {
        let (start, mut is_odd) = (self.bounds.narrow(ray.start), false);
        self.for_leaves(
            |node| node::on_ray(node, start, ray.axis, ray.sense as f32),
            |leaf| {
                self.leaf(leaf).for_each(|at| is_odd ^= own != Some(at) && ray.meets(&self.facets[at], self.is_planar))
            },
        );
        is_odd
    }

    /// Exact for every point that is not on the surface.
    pub(super) fn contains(&self, point: Vector) -> bool {
        let axes = 0..if self.is_planar { 2 } else { 3 };
        let exits = axes.map(|axis| self.bounds.exit(point, axis));
        let shortest = exits.min_by(|a, b| a.0.total_cmp(&b.0));
        self.is_bounded == shortest.is_some_and(|(way, ray)| way >= 0.0 && self.crosses_oddly(ray, None))
    }
}

/// A sorting network without branches. Gaps are not negative, so their bits sort as they do.
#[inline(always)]
fn farthest_first(gaps: Lanes) -> [usize; WIDTH] {
    let mut keys: [u32; WIDTH] = from_fn(|lane| gaps[lane].to_bits() & !3 | lane as u32);
    for (a, b) in [(0, 1), (2, 3), (0, 2), (1, 3), (1, 2)] {
        (keys[a], keys[b]) = (keys[a].max(keys[b]), keys[a].min(keys[b]));
    }
    keys.map(|key| (key & 3) as usize)
}
