//! A batch of samples on the device. Their state stays in its memory from one short dispatch to the next.

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use wgpu::{Buffer, BufferUsages, ComputePipeline};

use super::device::{Delivery, Device};
use super::program::Program;
use super::report::Report;
use super::{Halt, shader};
use crate::tally::Layout;

/// Far below any watchdog's patience, and long enough to hide the round trip.
const DISPATCH_SECONDS: f64 = 0.04;
const FIRST_TURNS: f64 = 16.0;
/// Mesa's software driver ends a shader's loops after 65,535 turns.
const MOST_TURNS: f64 = 16_384.0;
const LANES_PER_GROUP: usize = 64;

/// A program that is on a device.
pub struct Loaded {
    advance: ComputePipeline,
    sums: [ComputePipeline; 2],
    tables: [Buffer; 4],
    rows: usize,
    key: [u32; 2],
    pub layout: Layout,
    pub block_size: usize,
}

impl Loaded {
    /// Compiles the program, and uploads its tables.
    pub fn new(
        device: &Device,
        program: &Program,
        layout: &Layout,
        key: [u32; 2],
        block_size: usize,
    ) -> Result<Self, Halt> {
        let tables = [
            device.table(program.settings.iter().copied().chain([program.memory as u32])),
            device.table(program.reals.iter().map(|&entry| shader::narrowed(entry).to_bits())),
            device.table(program.words.iter().copied()),
            device.table(layout.pairs.iter().flatten().map(|&output| output as u32)),
        ];
        let advance = device.pipeline(&shader::source(program, program.settings.len()), "advance")?;
        let (rows, layout) = (shader::rows(program), layout.clone());
        Ok(Self { advance, sums: device.summing_pipelines()?, tables, rows, key, layout, block_size })
    }
}

/// A batch of samples that a device is working on.
pub struct Flight<'a> {
    device: &'a Device,
    loaded: &'a Loaded,
    /// The batch's description, its memory, whether it is unfinished, and its report.
    buffers: [Buffer; 4],
    bindings: wgpu::BindGroup,
    pub first: u64,
    pub count: usize,
    turns: f64,
    under_way: Option<(Delivery, Instant)>,
    report: Vec<u32>,
    /// The time of one turn of one sample, measured in the first dispatch, which has no idle lane.
    pub seconds_per_turn: Option<f64>,
}

impl<'a> Flight<'a> {
    /// Starts a batch at `first`, the first sample of a block. `seconds_per_turn` is that of an earlier flight.
    pub fn launch(
        device: &'a Device,
        loaded: &'a Loaded,
        first: u64,
        count: usize,
        seconds_per_turn: Option<f64>,
    ) -> Self {
        let (blocks, stored) = (count.div_ceil(loaded.block_size), BufferUsages::STORAGE | BufferUsages::COPY_SRC);
        // New buffers hold zeros, which is how a sample starts.
        let buffers = [
            device.buffer(8, BufferUsages::UNIFORM | BufferUsages::COPY_DST),
            device.buffer(loaded.rows * count, stored),
            device.buffer(1, stored | BufferUsages::COPY_DST),
            device.buffer(blocks * Report::length(&loaded.layout), stored),
        ];
        let bound = (0..).zip(buffers.iter().chain(&loaded.tables));
        let entries: Vec<_> = bound
            .map(|(binding, buffer)| wgpu::BindGroupEntry { binding, resource: buffer.as_entire_binding() })
            .collect();
        let bindings = device.handle.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: &device.bindings,
            entries: &entries,
        });
        let turns = seconds_per_turn.map_or(FIRST_TURNS, |seconds| DISPATCH_SECONDS / (seconds * count as f64));
        let (under_way, report, seconds_per_turn) = (None, Vec::new(), None);
        let mut flight =
            Self { device, loaded, buffers, bindings, first, count, turns, under_way, report, seconds_per_turn };
        flight.dispatch();
        flight
    }

    fn dispatch(&mut self) {
        let (Loaded { layout, key, block_size, .. }, [batch, _, is_unfinished, report]) = (self.loaded, &self.buffers);
        self.turns = self.turns.clamp(1.0, MOST_TURNS).round();
        let sizes = [self.count, self.turns as usize, *block_size, layout.outputs].map(|size| size as u32);
        let words = [&[self.first as u32, (self.first >> 32) as u32], &key[..], &sizes].concat();
        self.device.queue.write_buffer(batch, 0, bytemuck::cast_slice(&words));

        let (mut encoder, blocks) =
            (self.device.handle.create_command_encoder(&Default::default()), self.count.div_ceil(*block_size));
        encoder.clear_buffer(is_unfinished, 0, None);
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_bind_group(0, &self.bindings, &[]);
        for (pipeline, groups) in [
            (&self.loaded.advance, [self.count.div_ceil(LANES_PER_GROUP), 1]),
            (&self.loaded.sums[0], [blocks, layout.outputs]),
            (&self.loaded.sums[1], [blocks, layout.pairs.len()]),
        ] {
            if groups[1] > 0 {
                pass.set_pipeline(pipeline);
                pass.dispatch_workgroups(groups[0] as u32, groups[1] as u32, 1);
            }
        }
        drop(pass);
        let started = Instant::now();
        let delivery =
            self.device.submit(encoder, &[(report, 0, blocks * Report::length(layout)), (is_unfinished, 0, 1)]);
        self.under_way = Some((delivery, started));
    }

    /// Waits for its dispatch, and returns whether all samples have ended. If not, the next one is under way.
    pub fn has_landed(&mut self, stop: &AtomicBool) -> Result<bool, Halt> {
        let Some((delivery, started)) = self.under_way.take() else { return Ok(true) };
        self.report = self.device.receive(delivery, stop)?;
        let (seconds, is_unfinished) = (started.elapsed().as_secs_f64(), self.report.pop() != Some(0));
        // One that has ended early shows only that its turns were not too many.
        let charged = if is_unfinished { seconds } else { seconds.max(DISPATCH_SECONDS) };
        self.seconds_per_turn.get_or_insert(charged / (self.turns * self.count as f64));
        if is_unfinished {
            self.turns *= (DISPATCH_SECONDS / seconds).clamp(0.5, 2.0);
            // The round trip alone may take that long, and fewer turns would not shorten it.
            self.turns = self.turns.max(if seconds < 8.0 * DISPATCH_SECONDS { FIRST_TURNS } else { 1.0 });
            self.dispatch();
        }
        Ok(!is_unfinished)
    }

    /// Iterates over each block's lanes and report.
    pub fn blocks(&self) -> impl Iterator<Item = (Range<usize>, Report<'_>)> {
        let Loaded { layout, block_size, .. } = self.loaded;
        self.report.chunks(Report::length(layout)).enumerate().map(move |(block, numbers)| {
            let lanes = block * block_size..self.count.min((block + 1) * block_size);
            (lanes.clone(), Report::new(layout, numbers, lanes.len()))
        })
    }

    /// Copies these lanes of these rows of its memory to the host, one after another.
    pub fn fetch(&self, wanted: &[(usize, Range<usize>)], stop: &AtomicBool) -> Result<Vec<u32>, Halt> {
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let parts: Vec<_> =
            wanted.iter().map(|(row, lanes)| (&self.buffers[1], row * self.count + lanes.start, lanes.len())).collect();
        self.device
            .receive(self.device.submit(self.device.handle.create_command_encoder(&Default::default()), &parts), stop)
    }
}
