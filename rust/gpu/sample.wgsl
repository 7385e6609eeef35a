// A program's actions, for the sample in one lane. twin.rs has the same for the host.

var<private> lane: u32;

fn cell(row: u32) -> u32 { return row * batch.count + lane; }
fn read(address: u32) -> Number { return decoded(memory[cell(HEADER_ROWS + address)]); }
fn write(address: u32, x: Number) { memory[cell(HEADER_ROWS + address)] = encoded(x); }

fn put_aside(next: u32) {
    memory[cell(NEXT_ROW)] = next;
    if next < END { atomicStore(&is_unfinished, 1u); }
}

// As functions, since constant expressions may not wrap.
fn word_add(x: u32, y: u32) -> u32 { return x + y; }
fn word_sub(x: u32, y: u32) -> u32 { return x - y; }
fn word_mul(x: u32, y: u32) -> u32 { return x * y; }
fn word_rem(x: u32, y: u32) -> u32 { return x % y; }
fn word_and(x: u32, y: u32) -> u32 { return x & y; }
fn word_less(x: u32, y: u32) -> u32 { return u32(x < y); }

fn is_positive(x: Number) -> u32 { return u32(is_defined(x) & (x.value > 0.0)); }
fn whole(x: Number) -> u32 { return select(0u, u32(clamp(x.value, 0.0, 4e9)), is_defined(x)); }

// There are no 64-bit integers.
fn high_product(x: u32, y: u32) -> u32 {
    let inner = (x >> 16u) * (y & 0xffffu) + (((x & 0xffffu) * (y & 0xffffu)) >> 16u);
    let outer = (x & 0xffffu) * (y >> 16u) + (inner & 0xffffu);
    return (x >> 16u) * (y >> 16u) + (inner >> 16u) + (outer >> 16u);
}

fn philox_round(x: vec4u, number: u32) -> vec4u {
    let key = batch.key + number * vec2u(0x9e3779b9u, 0xbb67ae85u);
    return vec4u(
        high_product(x.z, 0xcd9e8d57u) ^ x.y ^ key.x, x.z * 0xcd9e8d57u,
        high_product(x.x, 0xd2511f53u) ^ x.w ^ key.y, x.x * 0xd2511f53u);
}

fn five_rounds(x: vec4u, first: u32) -> vec4u {
    let third = philox_round(philox_round(philox_round(x, first), first + 1u), first + 2u);
    return philox_round(philox_round(third, first + 3u), first + 4u);
}

fn philox(counter: vec4u) -> vec4u { return five_rounds(five_rounds(counter, 0u), 5u); }

fn sample_number() -> vec2u {
    let low = batch.first.x + lane;
    return vec2u(low, batch.first.y + u32(low < lane));
}

fn random(counter: u32, part: u32) -> vec4u { return philox(vec4u(sample_number(), counter, part)); }

// As in random/points.rs. The scrambles come from a number that no sample has.
fn sobol(dimension: u32, thing: u32) -> u32 {
    let number = sample_number();
    let point = (number.x >> 5u) | (number.y << 27u);
    let at = SOBOL + 1024u * dimension + vec4u(0u, 256u, 512u, 768u) + ((vec4u(point) >> vec4u(0u, 8u, 16u, 24u)) & vec4u(255u));
    let scramble = philox(vec4u(number.x & 31u, 0xffffffffu, dimension, thing));
    var x = reverseBits(words[at.x] ^ words[at.y] ^ words[at.z] ^ words[at.w]);
    x ^= x * 0x3d20adeau;
    x = (x + scramble.x) * (scramble.y | 1u);
    x ^= x * 0x05526c56u;
    return reverseBits(x ^ (x * 0x53a22864u));
}

// In two exact parts, since a conversion may round either way.
fn fraction(word: u32) -> f32 { return fma(f32(word & 0xffffu) + 0.5, 0x1p-32f, f32(word >> 16u) * 0x1p-16f); }

fn uniform_of(word: u32) -> Number { return Number(min(fraction(word), 1.0 - 0x1p-24f), false); }

// Numbers near 0 are finer than those near 1, so both tails are made from them.
fn normal_of(word: u32) -> Number {
    let below = normal_quantile(fraction(min(word, ~word)));
    return Number(select(below, -below, word >= SIGN_BIT), false);
}
