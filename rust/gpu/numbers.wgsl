// A compiler may assume that no float is NaN, so being undefined is a flag, and in memory a pattern of bits.

struct Number {
    value: f32,
    is_undefined: bool,
}

const SIGN_BIT = 0x80000000u;
const INFINITE_BITS = 0x7f800000u;
const UNDEFINED_BITS = 0x7fc00000u;

// A function, since a constant expression may not be infinite.
fn from_bits(bits: u32) -> f32 { return bitcast<f32>(bits); }
fn infinity() -> f32 { return from_bits(INFINITE_BITS); }
fn size_bits(x: f32) -> u32 { return bitcast<u32>(x) & ~SIGN_BIT; }
fn has_minus(x: f32) -> bool { return bitcast<u32>(x) >= SIGN_BIT; }
fn is_finite(x: f32) -> bool { return size_bits(x) < INFINITE_BITS; }
fn is_defined(x: Number) -> bool { return !x.is_undefined & (size_bits(x.value) <= INFINITE_BITS); }
fn signed(size: f32, like: f32) -> f32 { return from_bits(size_bits(size) | (bitcast<u32>(like) & SIGN_BIT)); }

fn decoded(bits: u32) -> Number {
    let is_undefined = (bits & ~SIGN_BIT) > INFINITE_BITS;
    return Number(from_bits(select(bits, 0u, is_undefined)), is_undefined);
}

fn encoded(x: Number) -> u32 { return select(bitcast<u32>(x.value), UNDEFINED_BITS, x.is_undefined); }

fn either(holds: bool, x: Number, y: Number) -> Number {
    return Number(select(y.value, x.value, holds), select(y.is_undefined, x.is_undefined, holds));
}
