//! What has to hold before the parity of a ray means inside: no facet passes through another, or lies on it.

use super::Surface;
use super::facet::{Facet, Triangle, turn};
use super::node::{self, Child, Region, WIDTH};
use super::vector::{Vector, along, cross, dot, length, minus, scaled, span, unit};

/// Triangles at a smaller angle than this, in radians, can lie on each other.
const PARALLEL: f64 = 0.01;

/// The way in which two facets meet where they should not.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Clash {
    Cross,
    Overlap,
    /// An end of one segment lies on the other.
    Touch,
}

/// A triangle, with what each test of a pair needs.
struct Sheet {
    corners: Facet,
    normal: Vector,
    tolerance: f64,
}

impl Sheet {
    /// Nothing for a triangle that is too narrow for its plane to be known.
    fn new(facet: &Facet, tolerance: f64) -> Option<Self> {
        let triangle = Triangle::new(facet);
        (length(triangle.height) > tolerance).then(|| Self { corners: *facet, normal: triangle.normal(), tolerance })
    }

    #[inline(always)]
    fn heights(&self, other: &Self) -> [f64; 3] {
        other.corners.map(|corner| dot(minus(corner, self.corners[0]), self.normal))
    }

    /// Whether the other reaches past each edge of this one, seen along the normal.
    fn is_entered_by(&self, other: &Self, tolerance: f64) -> bool {
        (0..3).all(|at| {
            let start = self.corners[at];
            let inward = cross(self.normal, minus(self.corners[(at + 1) % 3], start));
            let reach = span(other.corners.map(|corner| dot(minus(corner, start), inward)))[1];
            reach > 0.0 && reach * reach > tolerance * tolerance * dot(inward, inward)
        })
    }

    /// The stretch of a line that this covers, given its corners' heights above a plane through the line.
    fn stretch(&self, heights: [f64; 3], origin: Vector, line: Vector) -> [f64; 2] {
        let places = self.corners.map(|corner| dot(minus(corner, origin), line));
        let cut = [(0, 1), (1, 2), (2, 0)].into_iter().filter(|&(a, b)| (heights[a] > 0.0) != (heights[b] > 0.0));
        span(cut.map(|(a, b)| places[a] + (places[b] - places[a]) * heights[a] / (heights[a] - heights[b])))
    }

    fn clash(&self, other: &Self) -> Option<Clash> {
        let tolerance = self.tolerance.min(other.tolerance);
        let (theirs, ours) = (self.heights(other), other.heights(self));
        let (spans, line) = ([span(theirs), span(ours)], cross(self.normal, other.normal));
        if spans.iter().any(|&[low, high]| low >= -tolerance && high <= tolerance) {
            let is_parallel = dot(line, line) < PARALLEL * PARALLEL;
            let overlaps = is_parallel && self.is_entered_by(other, tolerance) && other.is_entered_by(self, tolerance);
            return overlaps.then_some(Clash::Overlap);
        }
        if spans.iter().any(|&[low, high]| low >= -tolerance || high <= tolerance) {
            return None;
        }
        let (origin, line) = (self.corners[0], unit(line));
        let (a, b) = (self.stretch(ours, origin, line), other.stretch(theirs, origin, line));
        (a[1].min(b[1]) - a[0].max(b[0]) > tolerance).then_some(Clash::Cross)
    }
}

/// Exact. Neighbours in a loop may share an end.
fn clash_of_segments(first: &Facet, second: &Facet, are_neighbours: bool) -> Option<Clash> {
    let [a, b, c, d] = [first[0], first[1], second[0], second[1]].map(|[x, y, _]| [x, y]);
    let sides = [turn(a, b, c), turn(a, b, d)];
    if sides == [0.0; 2] {
        let axis = usize::from(a[0] == b[0]);
        let (ours, theirs) = (span([a[axis], b[axis]]), span([c[axis], d[axis]]));
        let shared = ours[1].min(theirs[1]) - ours[0].max(theirs[0]);
        return if shared > 0.0 {
            Some(Clash::Overlap)
        } else {
            (shared == 0.0 && !are_neighbours).then_some(Clash::Touch)
        };
    }
    if are_neighbours || sides[0] == sides[1] {
        return None;
    }
    let products = [sides[0] * sides[1], turn(c, d, a) * turn(c, d, b)];
    (products[1] <= 0.0).then_some(if products == [-1.0; 2] { Clash::Cross } else { Clash::Touch })
}

/// Two facets, by their places in the hierarchy, and what is wrong with them.
pub type Fault = (usize, usize, Clash);

/// The check would have compared more pairs of leaves than it was allowed.
#[derive(Debug, PartialEq)]
pub struct TooTangled;

impl Surface<'_> {
    /// Returns the number of triangles or segments.
    pub fn facet_count(&self) -> usize {
        self.facets.len()
    }

    /// The first fault that `compare` finds between a leaf and the leaves near it, itself included.
    fn first_fault(
        &self,
        margin: impl Fn(usize) -> f64,
        mut budget: usize,
        mut compare: impl FnMut(usize, &[usize]) -> Option<Fault>,
    ) -> Result<Option<Fault>, TooTangled> {
        let mut near = Vec::new();
        for (parent, lane) in self.nodes.iter().flat_map(|parent| (0..WIDTH).map(move |lane| (parent, lane))) {
            let Child::Leaf(leaf) = Child::of(node::links(parent)[lane]) else { continue };
            let region = Region::around(&node::cuboid(parent, lane), margin(leaf) * self.bounds.per_radius);
            near.clear();
            self.for_leaves(|node| region.may_touch(node), |other| near.extend((other >= leaf).then_some(other)));
            budget = budget.checked_sub(near.len()).ok_or(TooTangled)?;
            if let Some(fault) = compare(leaf, &near) {
                return Ok(Some(fault));
            }
        }
        Ok(None)
    }

    /// Finds two triangles that cross or overlap by more than the tolerance of either.
    pub fn clashing_triangles(&self, tolerances: &[f64], budget: usize) -> Result<Option<Fault>, TooTangled> {
        let sheets: Vec<_> =
            self.facets.iter().zip(tolerances).map(|(facet, &tolerance)| Sheet::new(facet, tolerance)).collect();
        let margin = |leaf| span(self.leaf(leaf).map(|at| tolerances[at]))[1];
        self.first_fault(margin, budget, |leaf, near| {
            self.pairs(leaf, near).find_map(|(a, b)| Some((a, b, sheets[a].as_ref()?.clash(sheets[b].as_ref()?)?)))
        })
    }

    /// Finds two edges of a polygon that meet, other than at their shared corner. `order` gives their places along it.
    pub fn clashing_edges(&self, order: &[i64], budget: usize) -> Result<Option<Fault>, TooTangled> {
        let are_neighbours = |a: usize, b: usize| [1, order.len() as u64 - 1].contains(&order[a].abs_diff(order[b]));
        let clash = |(a, b)| Some((a, b, clash_of_segments(&self.facets[a], &self.facets[b], are_neighbours(a, b))?));
        self.first_fault(|_| 0.0, budget, |leaf, near| self.pairs(leaf, near).find_map(clash))
    }

    fn pairs(&self, leaf: usize, near: &[usize]) -> impl Iterator<Item = (usize, usize)> {
        let others = near.iter().flat_map(|&other| self.leaf(other));
        others.flat_map(move |b| self.leaf(leaf).filter(move |&a| a < b).map(move |a| (a, b)))
    }

    /// Returns for each triangle 1 if its normal points out, -1 if it points in, and 0 if it is too narrow to tell.
    pub fn facings(&self, tolerances: &[f64]) -> Vec<i32> {
        let facing = |(at, (facet, &tolerance)): (usize, (&Facet, &f64))| {
            let Some(Sheet { corners: [a, b, c], normal, .. }) = Sheet::new(facet, 4.0 * tolerance) else { return 0 };
            // Off the centroid, where a symmetric neighbour might touch.
            let start = along(a, along(scaled(minus(b, a), 0.3137), minus(c, a), 0.3671), 1.0);
            let axis = (0..3).max_by(|&i, &j| normal[i].abs().total_cmp(&normal[j].abs())).unwrap_or(0);
            let ray = self.bounds.exit(start, axis).1;
            if self.crosses_oddly(ray, Some(at)) == (normal[axis] * ray.sense > 0.0) { -1 } else { 1 }
        };
        self.facets.iter().zip(tolerances).enumerate().map(facing).collect()
    }
}
