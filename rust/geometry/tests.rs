use std::array::from_fn;
use std::f64::consts::TAU;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use super::checks::TooTangled;
use super::vector::{cross, dot, unit};
use super::*;

struct Dice(Xoshiro256PlusPlus);

impl Dice {
    fn new() -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(1))
    }

    /// From -1 to 1.
    fn uniform(&mut self) -> f64 {
        (self.0.next_u64() >> 11) as f64 / 2f64.powi(52) - 1.0
    }

    fn in_ball(&mut self, is_planar: bool) -> Vector {
        loop {
            let point = [self.uniform(), self.uniform(), if is_planar { 0.0 } else { self.uniform() }];
            if length(point) < 1.0 {
                return point;
            }
        }
    }
}

fn torus(around: usize, tube: usize) -> Vec<Facet> {
    let vertex = |i: usize, j: usize| {
        let (u, v) = (TAU * (i % around) as f64 / around as f64, TAU * (j % tube) as f64 / tube as f64);
        let radius = 0.7 + 0.3 * v.cos();
        [radius * u.cos(), radius * u.sin(), 0.3 * v.sin()]
    };
    let halves =
        |(i, j)| [[(1, 0), (1, 1)], [(1, 1), (0, 1)]].map(|[b, c]| [(0, 0), b, c].map(|d| vertex(i + d.0, j + d.1)));
    (0..around * tube).map(|at| (at / tube, at % tube)).flat_map(halves).collect()
}

fn star(count: usize) -> Vec<Facet> {
    let mut dice = Dice::new();
    let corner = |at| {
        let angle = TAU * at as f64 / count as f64;
        scaled([angle.cos(), angle.sin(), 0.0], 0.7 + 0.3 * dice.uniform())
    };
    let corners: Vec<Vector> = (0..count).map(corner).collect();
    (0..count).map(|at| [corners[at], corners[(at + 1) % count], corners[(at + 1) % count]]).collect()
}

fn octahedron() -> Vec<Facet> {
    let face = |at: usize| {
        let [x, y, z]: Vector = from_fn(|bit| if at >> bit & 1 == 0 { 1.0 } else { -1.0 });
        let [a, b, c] = [[x, 0.0, 0.0], [0.0, y, 0.0], [0.0, 0.0, z]];
        if x * y * z > 0.0 { [a, b, c] } else { [b, a, c] }
    };
    (0..8).map(face).collect()
}

/// By the plane and the three edges of every facet, and by the winding number.
fn true_depth(facets: &[Facet], is_planar: bool, point: Vector) -> f64 {
    let (mut distance, mut winding) = (f64::INFINITY, 0.0);
    for facet in facets {
        let [a, b, c] = facet.map(|corner| minus(corner, point));
        let (edges, normal) = ([(a, b), (b, c), (c, a)], cross(minus(b, a), minus(c, a)));
        for (start, end) in edges.into_iter().filter(|(start, end)| start != end) {
            let edge = minus(end, start);
            distance = distance.min(length(along(start, edge, (-dot(start, edge) / dot(edge, edge)).clamp(0.0, 1.0))));
        }
        if is_planar {
            winding += cross(a, b)[2].atan2(dot(a, b));
            continue;
        }
        if edges.iter().all(|&(start, end)| dot(cross(start, end), normal) > 0.0) {
            distance = distance.min(dot(a, unit(normal)).abs());
        }
        let [a, b, c] = [a, b, c].map(unit);
        winding += dot(a, cross(b, c)).atan2(1.0 + dot(a, b) + dot(b, c) + dot(c, a));
    }
    if winding > 0.5 * TAU { distance } else { -distance }
}

/// Walks that jump on spheres, creep, and start afresh. Returns how many answers were only bounds.
fn check_walks(facets: &[Facet], is_planar: bool, size: f64, centre: Vector) -> usize {
    let facets: Vec<Facet> = facets.iter().map(|facet| facet.map(|corner| along(centre, corner, size))).collect();
    let hierarchy = Hierarchy::new(&facets, is_planar).unwrap();
    let surface = Surface::new(&hierarchy.arrays()).unwrap();
    let (mut dice, mut probe, mut point, mut bounds) = (Dice::new(), Probe::NONE, centre, 0);
    let (slack, grain) = (1e-13 * size, 4.0 * f64::EPSILON * length(centre));
    for step in 0..6000 {
        let exact_within = size * [1e-4, 0.0, 0.05, f64::INFINITY, 1e-4][step / 7 % 5];
        surface.probe(point, exact_within, &mut probe);
        let truth = true_depth(&facets, is_planar, point);
        if truth.abs() <= exact_within {
            assert!((probe.depth - truth).abs() <= slack, "{probe:?} against {truth}");
            assert!(length(minus(along(point, probe.normal, truth), probe.foot)) <= slack + grain, "{probe:?}");
            assert!((length(probe.normal) - 1.0).abs() < 1e-14);
        } else if truth.abs() > slack {
            let share = probe.depth / truth;
            assert!(share > 1.0 / 6.0 && probe.depth.abs() <= truth.abs() + slack, "{probe:?} against {truth}");
            assert!(probe.depth.abs() > exact_within && probe.foot.iter().chain(&probe.normal).all(|x| x.is_finite()));
            bounds += usize::from(share < 0.999);
        }
        let direction = dice.in_ball(is_planar);
        point = match (step % 60, step / 60 % 3) {
            (0, _) => along(centre, direction, 1.3 * size),
            (_, 0) => along(point, direction, 0.03 * size),
            (turn, _) if turn % 7 == 6 => point,
            _ => along(point, unit(direction), probe.depth.abs().min(size)),
        };
    }
    bounds
}

#[test]
fn walks_agree_with_brute_force_at_every_scale() {
    for (size, centre) in [(1.0, [0.0; 3]), (1e-6, [0.0; 3]), (1e3, [4e8, -5e9, 0.0])] {
        assert!(check_walks(&torus(41, 17), false, size, centre) > 500);
        assert!(check_walks(&star(501), true, size, centre) > 500);
        check_walks(&octahedron(), false, size, centre);
    }
}

#[test]
fn walks_agree_with_brute_force_among_slivers() {
    let tilted = |facet: &Facet| facet.map(|[x, y, z]| [0.6 * x - 0.8 * z, y, 0.8 * x + 0.6 * z]);
    check_walks(&torus(3, 300).iter().map(tilted).collect::<Vec<_>>(), false, 1.0, [0.0; 3]);
}

#[test]
fn rays_through_corners_and_edges_count_once() {
    let corners = [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]];
    let diamond = (0..4).map(|at| [corners[at], corners[(at + 1) % 4], corners[(at + 1) % 4]]).collect();
    for (facets, dimensions) in [(octahedron(), 3), (diamond, 2)] {
        let hierarchy = Hierarchy::new(&facets, dimensions == 2).unwrap();
        let surface = Surface::new(&hierarchy.arrays()).unwrap();
        for at in 0..9usize.pow(3) {
            let place = |axis: usize| (at / 9usize.pow(axis as u32) % 9) as f64 / 4.0 - 1.0;
            let start: Vector = from_fn(|axis| if axis < dimensions { place(axis) } else { 0.0 });
            let norm: f64 = start.iter().map(|x| x.abs()).sum();
            for (axis, sense) in (0..dimensions).flat_map(|axis| [(axis, 1.0), (axis, -1.0)]).filter(|_| norm != 1.0) {
                assert_eq!(surface.crosses_oddly(Ray { start, axis, sense }, None), norm < 1.0, "{start:?}");
            }
        }
    }
}

#[test]
fn points_out_of_range_leave_no_trace() {
    let hierarchy = Hierarchy::new(&octahedron(), false).unwrap();
    let (surface, mut probe) = (Surface::new(&hierarchy.arrays()).unwrap(), Probe::NONE);
    for x in [f64::NAN, f64::INFINITY, 1e300, -1e20, 1e12] {
        surface.probe([0.0; 3], 1e-3, &mut probe);
        assert!(probe.depth > 0.1);
        surface.probe([x, 0.0, 0.0], 1.0e301, &mut probe);
        assert!(if x.is_finite() { (probe.depth / x.abs() + 1.0).abs() < 1e-9 } else { probe.depth.is_nan() });
    }
}

#[test]
fn unfit_arrays_and_tangles_are_refused() {
    let hierarchy = Hierarchy::new(&torus(20, 10), false).unwrap();
    let [header, nodes, corners] = hierarchy.arrays();
    assert!(Surface::new(&[header, nodes]).is_err());
    assert!(Surface::new(&[corners, nodes, corners]).is_err());
    assert!(Surface::new(&[header, Array::Narrow(&hierarchy.nodes[..64]), corners]).is_err());
    let surface = Surface::new(&[header, nodes, corners, header]).unwrap();
    assert_eq!(surface.clashing_triangles(&[1e-6; 400], 100_000), Ok(None));
    assert_eq!(surface.clashing_triangles(&[1e-6; 400], 100), Err(TooTangled));
}

#[test]
fn plates_bound_the_distance_closely_from_below() {
    let mut dice = Dice::new();
    for round in 0..60_000 {
        let (size, width) = ([0.3, 1e-3, 1e-7][round % 3], [0.5, 1e-3, 1e-8, 1e-14, 0.0][round % 5]);
        let (a, base) = (scaled(dice.in_ball(false), 0.6), scaled(unit(dice.in_ball(false)), size));
        let (apex, aside) = (0.5 + 0.5 * dice.uniform(), unit(cross(base, dice.in_ball(false))));
        let facet = [a, along(a, base, 1.0), along(along(a, base, apex), aside, size * width * apex * (1.0 - apex))];
        let reach = [1e-6, size * width, size, 1.0, 1e9, 1e15, 0.1 * size][round % 7];
        let point = along(along(a, base, 0.5 + 0.6 * dice.uniform()), dice.in_ball(false), reach);
        let to_base = || facet::foot(&facet, true, point).unwrap();
        let truth = length(facet::foot(&facet, false, point).unwrap_or_else(to_base).offset);
        let bound = f64::from(plates::squared_gaps(&plates::of([&facet; LEAF]), point.map(|x| x as f32))[0]).sqrt();
        assert!(bound <= truth && bound >= truth * (1.0 - 1e-5) - 2e-6, "{bound} against {truth} for {facet:?}");
    }
}

#[test]
fn walks_agree_with_brute_force_on_a_single_leaf() {
    let [a, b, c, d] = [[1.0, 1.0, 1.0], [1.0, -1.0, -1.0], [-1.0, 1.0, -1.0], [-1.0, -1.0, 1.0]];
    check_walks(&[[a, b, c], [a, c, d], [a, d, b], [b, d, c]], false, 1.0, [0.0; 3]);
}
