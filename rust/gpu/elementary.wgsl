// WGSL promises only eleven bits of a sine or an arctangent, and no relative accuracy of a logarithm near 1. So these are
// made from arithmetic, by Taylor's series on a reduced range unless another source is named.

const PI = 3.14159265;
// The first part has few bits, so that its whole multiples are exact.
const LN_2 = vec2f(0.693359375, -2.12194440e-4);

fn quotient(x: f32, y: f32) -> f32 {
    let pole = from_bits(INFINITE_BITS | ((bitcast<u32>(x) ^ bitcast<u32>(y)) & SIGN_BIT));
    return select(x / y, pole, y == 0.0);
}

fn two_to(exponent: i32) -> f32 { return from_bits(u32(exponent + 127) << 23u); }

// For |x| up to log(2)/2.
fn small_expm1(x: f32) -> f32 {
    return x + x * x * (1.0 / 2 + x * (1.0 / 6 + x * (1.0 / 24 + x * (1.0 / 120 + x * (1.0 / 720 + x * (1.0 / 5040))))));
}

fn exponential(x: f32) -> f32 {
    let held = clamp(x, -104.0, 89.0);
    let k = round(held * 1.44269504);
    let near = 1.0 + small_expm1(fma(-k, LN_2.y, fma(-k, LN_2.x, held)));
    let part = i32(k) / 2;
    return select(near * two_to(part) * two_to(i32(k) - part), infinity(), x > 88.7228);
}

fn expm1(x: f32) -> f32 { return select(exponential(x) - 1.0, small_expm1(x), abs(x) < 0.35); }

// log(1 + x) = 2 atanh(s) with s = x/(2 + x), for 1 + x within a factor sqrt(2) of 1.
fn small_log1p(x: f32) -> f32 {
    let s = x / (2.0 + x);
    let q = s * s;
    return x - s * (x - q * (2.0 / 3 + q * (2.0 / 5 + q * (2.0 / 7 + q * (2.0 / 9)))));
}

fn logarithm(x: f32) -> f32 {
    let bits = i32(size_bits(x));
    let k = (bits - 0x3f3504f3) >> 23u;
    let near = small_log1p(from_bits(u32(bits - (k << 23u))) - 1.0);
    let value = fma(f32(k), LN_2.x, fma(f32(k), LN_2.y, near));
    return select(select(infinity(), value, is_finite(x)), -infinity(), bits < 0x00800000);
}

fn log1p(x: f32) -> f32 { return select(logarithm(1.0 + x), small_log1p(x), x > -0.29 && x < 0.41); }

fn power(x: f32, y: f32) -> f32 {
    let size = select(exponential(y * logarithm(x)), 1.0, y == 0.0 || abs(x) == 1.0);
    return select(size, -size, has_minus(x) && abs(y) < 16777216.0 && fract(0.5 * y) == 0.5);
}

// Further out, single precision cannot place an angle, and the sample is left to the host.
fn is_angle(x: f32) -> bool { return abs(x) < 65536.0; }

// The cosine and the sine.
fn turned(x: f32) -> vec2f {
    let k = round(x * (2.0 / PI));
    let r = fma(-k, 7.54978995e-8, fma(-k, 4.83751297e-4, fma(-k, 1.5703125, x)));
    let q = r * r;
    let sine = r + r * q * (-1.0 / 6 + q * (1.0 / 120 + q * (-1.0 / 5040 + q * (1.0 / 362880))));
    let cosine = 1.0 + q * (-1.0 / 2 + q * (1.0 / 24 + q * (-1.0 / 720 + q * (1.0 / 40320 + q * (-1.0 / 3628800)))));
    let near = select(vec2f(cosine, sine), vec2f(-sine, cosine), (i32(k) & 1) != 0);
    return select(near, -near, (i32(k) & 2) != 0);
}

fn angle(y: f32, x: f32) -> f32 {
    let larger = max(abs(x), abs(y));
    let ratio = select(min(abs(x), abs(y)) / larger, f32(larger > 0.0), abs(x) == abs(y));
    let is_steep = ratio > 0.41421356;
    let t = select(ratio, (ratio - 1.0) / (ratio + 1.0), is_steep);
    let q = t * t;
    let rest = 1.0 / 9 + q * (-1.0 / 11 + q * (1.0 / 13 + q * (-1.0 / 15 + q * (1.0 / 17))));
    let octant = t + t * q * (-1.0 / 3 + q * (1.0 / 5 + q * (-1.0 / 7 + q * rest))) + select(0.0, PI / 4, is_steep);
    let quadrant = select(octant, PI / 2 - octant, abs(y) > abs(x));
    return signed(select(quadrant, PI - quadrant, has_minus(x)), y);
}

fn other_leg(x: f32) -> f32 { return sqrt(max((1.0 - x) * (1.0 + x), 0.0)); }

fn hyperbolic_cosine(x: f32) -> f32 {
    let root = exponential(0.5 * abs(x));
    return 0.5 * root * root + 0.5 * exponential(-abs(x));
}

fn hyperbolic_sine(x: f32) -> f32 {
    let grown = expm1(abs(x));
    return signed(select(0.5 * (grown + grown / (grown + 1.0)), hyperbolic_cosine(x), abs(x) > 10.0), x);
}

fn hyperbolic_tangent(x: f32) -> f32 {
    let shrunk = expm1(-2.0 * abs(x));
    return signed(shrunk / (2.0 + shrunk), x);
}

// log(x + sqrt(x^2 + side)), for a side of 1 or -1.
fn area(x: f32, side: f32) -> f32 {
    let excess = select(x - 1.0 + sqrt(max((x - 1.0) * (x + 1.0), 0.0)), x + x * x / (1.0 + sqrt(1.0 + x * x)), side > 0.0);
    return select(log1p(excess), logarithm(x) + 0.69314718, x > 4096.0);
}

// log(erfc(x)/t) + x^2 is smooth in t = 2/(2 + x). This polynomial meets it at twelve Chebyshev points.
fn erfc(x: f32) -> f32 {
    let size = min(abs(x), 11.0);
    let t = 2.0 / (2.0 + size);
    let s = 2.0 * t - 1.0;
    let high = 0.00881515696 + s * (0.00179520149 + s * (-0.00230314347 + s * (-0.000229192261
        + s * (0.00058807169 + s * (8.50831702e-6 + s * -9.24645783e-5)))));
    let all = -0.671794093 + s * (0.672643212 + s * (0.0473439404 + s * (-0.046894781 + s * (-0.00988043164 + s * high))));
    let tail = t * exponential(all - size * size);
    return select(tail, 2.0 - tail, x < 0.0);
}

fn erf(x: f32) -> f32 {
    let q = x * x;
    let series = 1.0 + q * (-1.0 / 3 + q * (1.0 / 10 + q * (-1.0 / 42 + q * (1.0 / 216 + q * (-1.0 / 1320 + q * (1.0 / 9360))))));
    return select(signed(1.0 - erfc(abs(x)), x), 1.12837917 * x * series, abs(x) < 0.5);
}

// Wichura, "The percentage points of the normal distribution": the rational functions for seven digits.
fn normal_quantile(p: f32) -> f32 {
    let offset = p - 0.5;
    let q = 0.180625 - offset * offset;
    let r = sqrt(-logarithm(min(p, 1.0 - p)));
    let a = r - 1.6;
    let b = r - 5.0;
    let central = vec2f(
        offset * (3.3871327179 + q * (50.434271938 + q * (159.29113202 + q * 59.109374720))),
        1.0 + q * (17.895169469 + q * (78.757757664 + q * 67.187563600)));
    let near = vec2f(
        1.4234372777 + a * (2.7568153900 + a * (1.3067284816 + a * 0.17023821103)),
        1.0 + a * (0.73700164250 + a * 0.12021132975));
    let far = vec2f(
        6.6579051150 + b * (3.0812263860 + b * (0.42868294337 + b * 0.017337203997)),
        1.0 + b * (0.24197894225 + b * 0.012258202635));
    let parts = select(select(far, near, r <= 5.0), central, abs(offset) <= 0.425);
    return signed(select(infinity(), parts.x / parts.y, is_finite(r)), offset);
}
