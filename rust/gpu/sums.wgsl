// A workgroup sums one output, or one pair, over one block. Powers are taken about the block's mean, in a unit near its
// range, and added in a tree. So an offset or a scale costs no digits.

const THREADS = 128u;
const REPLICATES = 32u;
// The places in an output's record. A block's records are followed by a number for each pair.
const LEAST = 0u;
const CENTRE = 2u;
const UNIT = 3u;
const POWERS = 4u;
const FAULTS = 8u;
const DEVIATIONS = 12u;
const RECORD = DEVIATIONS + REPLICATES;

var<workgroup> parts: array<vec4f, THREADS>;

// Leaves in each of the first `width` parts the sum, or the greatest, of those that are a multiple of `width` from it.
fn fold(thread: u32, own: vec4f, width: u32, is_sum: bool) -> vec4f {
    workgroupBarrier();
    parts[thread] = own;
    for (var gap = THREADS / 2u; gap >= width; gap /= 2u) {
        workgroupBarrier();
        if thread < gap {
            parts[thread] = select(max(parts[thread], parts[thread + gap]), parts[thread] + parts[thread + gap], is_sum);
        }
    }
    workgroupBarrier();
    return parts[thread % width];
}

// The pairs end with one that is not used, since a buffer cannot be empty.
fn record(block: u32, output: u32) -> u32 {
    return block * (batch.outputs * RECORD + arrayLength(&pairs) - 1u) + output * RECORD;
}

fn value(output: u32, lane: u32) -> f32 { return from_bits(memory[(HEADER_ROWS + output) * batch.count + lane]); }

fn lanes(block: u32) -> vec2u { return min(vec2u(block, block + 1u) * batch.block_size, vec2u(batch.count)); }

// None while samples are still under way.
fn lanes_to_sum(block: u32) -> vec2u { return select(lanes(block), vec2u(0u), atomicLoad(&is_unfinished) != 0u); }

@compute @workgroup_size(THREADS)
fn moments(@builtin(workgroup_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    let span = lanes_to_sum(id.x);
    var ends = vec4f(-3e38);
    // The faults; and the work in three parts, each small enough to add up exactly.
    var counts = vec4f();
    for (var lane = span.x + thread; lane < span.y; lane += THREADS) {
        let x = value(id.y, lane);
        let steps = memory[STEPS_ROW * batch.count + lane];
        let is_faulty = size_bits(x) > size_bits(1e37) || memory[NEXT_ROW * batch.count + lane] == DOUBTED;
        ends = max(ends, vec4f(-x, x, 0.0, 0.0));
        counts += vec4f(vec4u(u32(is_faulty), steps & 0x7ffu, (steps >> 11u) & 0x7ffu, steps >> 22u));
    }
    ends = fold(thread, ends, 1u, false);
    counts = fold(thread, counts, 1u, true);
    let half_range = 0.5 * (ends.x + ends.y);
    let middle = half_range - ends.x;
    let unit = from_bits(max(bitcast<u32>(half_range) & INFINITE_BITS, 0x01000000u));

    var sum = 0.0;
    for (var lane = span.x + thread; lane < span.y; lane += THREADS) {
        sum += (value(id.y, lane) - middle) / unit;
    }
    let centre = middle + fold(thread, vec4f(sum), 1u, true).x / f32(max(span.y - span.x, 1u)) * unit;

    var powers = vec4f();
    for (var lane = span.x + thread; lane < span.y; lane += THREADS) {
        let offset = (value(id.y, lane) - centre) / unit;
        let square = offset * offset;
        powers += vec4f(offset, square, square * offset, square * square);
    }
    let replicate = fold(thread, powers, REPLICATES, true).x;
    powers = fold(thread, powers, 1u, true);

    let at = record(id.x, id.y);
    if thread < REPLICATES { report[at + DEVIATIONS + thread] = replicate; }
    if thread < 4u {
        report[at + LEAST + thread] = vec4f(-ends.x, ends.y, centre, unit)[thread];
        report[at + POWERS + thread] = powers[thread];
        report[at + FAULTS + thread] = counts[thread];
    }
}

fn deviation(block: u32, output: u32, lane: u32) -> f32 {
    return (value(output, lane) - report[record(block, output) + CENTRE]) / report[record(block, output) + UNIT];
}

@compute @workgroup_size(THREADS)
fn products(@builtin(workgroup_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    let span = lanes_to_sum(id.x);
    var sum = 0.0;
    for (var lane = span.x + thread; lane < span.y; lane += THREADS) {
        sum += deviation(id.x, pairs[id.y].x, lane) * deviation(id.x, pairs[id.y].y, lane);
    }
    sum = fold(thread, vec4f(sum), 1u, true).x;
    if thread == 0u { report[record(id.x, batch.outputs) + id.y] = sum; }
}
