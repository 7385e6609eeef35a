//! Arithmetic on points and directions in space.

/// A point or a direction.
pub type Vector = [f64; 3];

/// Returns a - b.
#[inline(always)]
pub fn minus(a: Vector, b: Vector) -> Vector {
    [a[0] - b[0], a[1] - b[1], a[2] - b[2]]
}

/// Returns `factor * a`.
#[inline(always)]
pub fn scaled(a: Vector, factor: f64) -> Vector {
    [a[0] * factor, a[1] * factor, a[2] * factor]
}

/// Returns `start + factor * direction`.
#[inline(always)]
pub fn along(start: Vector, direction: Vector, factor: f64) -> Vector {
    [start[0] + direction[0] * factor, start[1] + direction[1] * factor, start[2] + direction[2] * factor]
}

/// Returns the dot product.
#[inline(always)]
pub fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

/// Returns the cross product.
#[inline(always)]
pub fn cross(a: Vector, b: Vector) -> Vector {
    [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
}

/// Returns the Euclidean length.
#[inline(always)]
pub fn length(a: Vector) -> f64 {
    dot(a, a).sqrt()
}

/// Scales to length 1. It divides, so that a direction along an axis comes out exact.
#[inline(always)]
pub fn unit(a: Vector) -> Vector {
    let size = length(a);
    a.map(|x| x / size)
}

/// Returns the least and the greatest of some numbers.
#[inline(always)]
pub fn span(values: impl IntoIterator<Item = f64>) -> [f64; 2] {
    values.into_iter().fold([f64::INFINITY, f64::NEG_INFINITY], widened)
}

/// Extends a range to hold `x`.
#[inline(always)]
pub fn widened([low, high]: [f64; 2], x: f64) -> [f64; 2] {
    [if x < low { x } else { low }, if x > high { x } else { high }]
}
