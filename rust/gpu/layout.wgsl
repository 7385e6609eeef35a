// What the host, the samplers and the sums share. flight.rs and report.rs are the other side.

struct Batch {
    first: vec2u, // the number of its first sample: the low word, then the high
    key: vec2u,
    count: u32,
    turns: u32,
    block_size: u32,
    outputs: u32,
}

@group(0) @binding(0) var<uniform> batch: Batch;
// A row for each of a sample's numbers, and a column for each sample.
@group(0) @binding(1) var<storage, read_write> memory: array<u32>;
@group(0) @binding(2) var<storage, read_write> is_unfinished: atomic<u32>;
@group(0) @binding(3) var<storage, read_write> report: array<f32>;
@group(0) @binding(4) var<storage> settings: array<u32>;
@group(0) @binding(5) var<storage> reals: array<u32>;
@group(0) @binding(6) var<storage> words: array<u32>;
@group(0) @binding(7) var<storage> pairs: array<vec2u>;

const NEXT_ROW = 0u;
const STEPS_ROW = 1u;
const HEADER_ROWS = 2u;
const DOUBTED = 0xffffffffu;
const LANES_PER_GROUP = 64u;
