//! Builds the hierarchy from the top down. Axes and cuts are chosen on a sample of each group of facets.

use std::array::from_fn;

use super::facet::Facet;
use super::node::{self, Child, Cuboid, LEAF, Node, WIDTH};
use super::vector::{Vector, along, cross, dot, length, minus, scaled, span, unit, widened};
use super::{Bounds, Surface, plates};
use crate::arrays::Array;
use crate::require;

const SAMPLE: usize = 32;
const WORLD: [Vector; 3] = [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]];

/// A bounding volume hierarchy (BVH), as the arrays that a [`Surface`] borrows.
pub struct Hierarchy {
    /// The dimensions, 1 if the inside is bounded and -1 if not, and the low and high corners.
    pub header: Vec<f64>,
    /// The nodes, then the plates of each leaf.
    pub nodes: Vec<i32>,
    /// Nine coordinates a facet, in the order of the leaves. Swapping the first two corners flips a triangle.
    pub corners: Vec<f64>,
    /// The place that each of those facets had when it was given.
    pub order: Vec<i64>,
}

/// A facet in local coordinates.
#[derive(Clone, Copy)]
struct Item {
    facet: Facet,
    place: usize,
}

impl Hierarchy {
    /// Builds the hierarchy of these facets. They have to form closed surfaces, or closed loops if `is_planar`.
    pub fn new(facets: &[Facet], is_planar: bool) -> Result<Self, String> {
        require((1..i32::MAX as usize).contains(&facets.len()), "the number of facets is out of range")?;
        require(facets.as_flattened().as_flattened().iter().all(|x| x.is_finite()), "a corner is not finite")?;
        let spans = spans(facets.as_flattened().iter(), &WORLD);
        let bounds = Bounds::new(spans.map(|[low, _]| low), spans.map(|[_, high]| high))?;
        let local = |(place, facet)| Item { facet: longest_first(facet).map(|corner| bounds.local(corner)), place };
        let mut items: Vec<Item> = facets.iter().enumerate().map(local).collect();
        let mut builder = Builder { nodes: Vec::new(), keys: Vec::new(), is_planar };
        builder.add_node(&mut items, 0, &WORLD);
        let plates = |leaf: &[Item]| plates::of(from_fn(|lane| &leaf[lane.min(leaf.len() - 1)].facet));
        builder.nodes.extend(items.chunks(LEAF).map(plates));
        let twice_area = || facets.iter().map(|&[a, b, _]| cross(bounds.local(a), bounds.local(b))[2]).sum::<f64>();
        let kind = if is_planar { [2.0, twice_area().signum()] } else { [3.0, 1.0] };
        let corners: Vec<Facet> = items.iter().map(|item| longest_first(&facets[item.place])).collect();
        Ok(Self {
            header: [&kind[..], &bounds.low, &bounds.high].concat(),
            nodes: builder.nodes.into_flattened().into_flattened(),
            corners: corners.into_flattened().into_flattened(),
            order: items.iter().map(|item| item.place as i64).collect(),
        })
    }

    /// Returns the arrays in the order that [`Surface::new`] takes them.
    pub fn arrays(&self) -> [Array<'_>; Surface::ARRAYS] {
        [Array::Floats(&self.header), Array::Narrow(&self.nodes), Array::Floats(&self.corners)]
    }
}

fn longest_first(&[a, b, c]: &Facet) -> Facet {
    let [ab, bc, ca] = [minus(b, a), minus(c, b), minus(a, c)].map(|edge| dot(edge, edge));
    if ab >= bc && ab >= ca {
        [a, b, c]
    } else if bc >= ca {
        [b, c, a]
    } else {
        [c, a, b]
    }
}

struct Builder {
    nodes: Vec<Node>,
    keys: Vec<f64>,
    is_planar: bool,
}

impl Builder {
    /// `items` start at facet `first`. All children but the last are full trees, so that few lanes stay vacant.
    fn add_node(&mut self, items: &mut [Item], first: usize, axes: &[Vector; 3]) -> usize {
        let at = self.nodes.len();
        self.nodes.push(node::vacant());
        let mut capacity = LEAF;
        while capacity * WIDTH < items.len() {
            capacity *= WIDTH;
        }
        self.arrange(items, capacity, axes);
        for (lane, group) in items.chunks_mut(capacity).enumerate() {
            let (cuboid, first) = (enclosure(group, self.is_planar), first + lane * capacity);
            let child = match group.len() {
                ..=LEAF => Child::Leaf(first / LEAF),
                _ => Child::Node(self.add_node(group, first, &cuboid.axes)),
            };
            node::set_child(&mut self.nodes[at], lane, &cuboid, child);
        }
        at
    }

    /// Reorders the items so that each run of `capacity` is compact.
    fn arrange(&mut self, items: &mut [Item], capacity: usize, axes: &[Vector; 3]) {
        if items.len() <= capacity {
            return;
        }
        let cut = items.len().div_ceil(capacity) / 2 * capacity;
        let axis = axes[best_cut(items, axes)];
        let key = |item: &Item| item.facet.iter().map(|&corner| dot(corner, axis)).sum::<f64>();
        self.keys.clear();
        self.keys.extend(items.iter().map(key));
        let pivot = *self.keys.select_nth_unstable_by(cut, f64::total_cmp).1;
        let below = partition(items, |item| key(item) < pivot);
        if below < cut {
            partition(&mut items[below..], |item| key(item) == pivot);
        }
        let (low, high) = items.split_at_mut(cut);
        self.arrange(low, capacity, axes);
        self.arrange(high, capacity, axes);
    }
}

/// Moves the chosen items to the front, and counts them.
fn partition(items: &mut [Item], is_chosen: impl Fn(&Item) -> bool) -> usize {
    let mut count = 0;
    for at in 0..items.len() {
        if is_chosen(&items[at]) {
            items.swap(count, at);
            count += 1;
        }
    }
    count
}

/// An odd stride does not pick the same half of every quad.
fn sample(items: &[Item]) -> impl Iterator<Item = &Facet> + Clone {
    items.iter().step_by(items.len().div_ceil(SAMPLE) | 1).map(|item| &item.facet)
}

fn spans<'a>(points: impl Iterator<Item = &'a Vector>, axes: &[Vector; 3]) -> [[f64; 2]; 3] {
    points.fold([span([]); 3], |spans, &point| from_fn(|at| widened(spans[at], dot(point, axes[at]))))
}

/// Half a box's area, and a little of its girth to rank those that have none.
fn cost(spans: [[f64; 2]; 3]) -> f64 {
    let [x, y, z] = spans.map(|[low, high]| high - low);
    x * y + y * z + z * x + 0.02 * (x * x + y * y + z * z)
}

/// The axis across which a cut leaves the smallest boxes.
fn best_cut(items: &[Item], axes: &[Vector; 3]) -> usize {
    let (mut boxes, mut count, mut total) = ([[[0.0; 2]; 3]; SAMPLE], 0, [0.0; 3]);
    for facet in sample(items) {
        boxes[count] = spans(facet.iter(), axes);
        total = from_fn(|at| total[at] + boxes[count][at][0] + boxes[count][at][1]);
        count += 1;
    }
    let costs = [0, 1, 2].map(|axis| {
        let (mut sides, mut counts) = ([[span([]); 3]; 2], [0.0; 2]);
        for extent in &boxes[..count] {
            let side = usize::from((extent[axis][0] + extent[axis][1]) * count as f64 > total[axis]);
            sides[side] = from_fn(|at| extent[at].into_iter().fold(sides[side][at], widened));
            counts[side] += 1.0;
        }
        if counts.contains(&0.0) { f64::INFINITY } else { counts[0] * cost(sides[0]) + counts[1] * cost(sides[1]) }
    });
    (0..3).min_by(|&a, &b| costs[a].total_cmp(&costs[b])).unwrap_or(0)
}

/// Orthonormal axes, the last along `normal` and the first towards `lead`.
fn frame(normal: Vector, lead: Vector) -> Option<[Vector; 3]> {
    let (third, lead) = (unit(normal), unit(lead));
    let second = cross(third, lead);
    let is_sound = length(second) > 1e-3 && (length(third) - 1.0).abs() < 1e-12;
    is_sound.then(|| [cross(unit(second), third), unit(second), third])
}

/// The smallest of a few boxes: the upright one, and those that lie on the facets along a chord or an edge.
fn enclosure(items: &[Item], is_planar: bool) -> Cuboid {
    let corners = || sample(items).flatten();
    let aligned_sum = |sum: Vector, &[a, b, c]: &Facet| {
        let normal = cross(minus(b, a), minus(c, a));
        along(sum, normal, dot(sum, normal).signum())
    };
    let normal = if is_planar { WORLD[2] } else { sample(items).fold([0.0; 3], aligned_sum) };
    let farthest = |from: Vector| {
        let farther = |best: Vector, &corner: &Vector| {
            let offset = minus(corner, from);
            if dot(offset, offset) > dot(best, best) { offset } else { best }
        };
        corners().fold([0.0; 3], farther)
    };
    let [a, b, c] = items[0].facet;
    let leads = [farthest(along(a, farthest(a), 1.0)), minus(b, a), minus(c, b), minus(a, c)];
    let frames = [WORLD].into_iter().chain(leads.into_iter().filter_map(|lead| frame(normal, lead)));
    let best = frames.map(|axes| (cost(spans(corners(), &axes)), axes)).min_by(|a, b| a.0.total_cmp(&b.0));
    // The box is measured along the axes as they will be stored.
    let axes = best.map_or(WORLD, |(_, axes)| axes).map(|axis| axis.map(|x| f64::from(x as f32)));
    let spans = spans(items.iter().flat_map(|item| &item.facet), &axes);
    let mut order = [0, 1, 2];
    order.sort_by(|&a, &b| (spans[b][1] - spans[b][0]).total_cmp(&(spans[a][1] - spans[a][0])));
    Cuboid {
        axes: order.map(|at| axes[at]),
        middle: scaled(order.map(|at| spans[at][0] + spans[at][1]), 0.5),
        half: scaled(order.map(|at| spans[at][1] - spans[at][0]), 0.5),
    }
}
