//! A plan: which sampler, cut into which blocks, keeping what. Python writes it as JSON, and
//! attaches any large arrays.

use std::sync::atomic::AtomicBool;

use serde::Deserialize;

use crate::arrays::Array;
use crate::isa::Isa;
use crate::lanes::Rows;
use crate::random::{Key, Random};
use crate::require;
use crate::samplers::{Batch, Sampler, Stopped, Worker};
use crate::tally::Layout;

/// All that decides a run's samples, but for its seed and stream.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plan {
    pub sampler: Sampler,
    pub layout: Layout,
    /// Samples drawn side by side.
    lanes: usize,
    /// Samples drawn from one key.
    pub block_size: u64,
}

impl Plan {
    /// Reads a plan and checks it against its arrays, so that sampling it cannot panic.
    pub fn from_json(text: &str, arrays: &[Array<'_>]) -> Result<Self, String> {
        let plan: Self = serde_json::from_str(text).map_err(|error| error.to_string())?;
        require(plan.block_size > 0 && plan.block_size.is_multiple_of(plan.lanes as u64), "a block is whole batches")?;
        plan.layout.check()?;
        plan.sampler.check(plan.layout.outputs, plan.lanes, arrays)?;
        Ok(plan)
    }
}

/// Draws blocks of one plan, seed and stream on one thread.
pub struct BlockDrawer<'a> {
    plan: &'a Plan,
    isa: Isa,
    key: Key,
    worker: Box<dyn Worker + 'a>,
    values: Rows,
}

impl<'a> BlockDrawer<'a> {
    /// Allocates the scratch space of one thread.
    pub fn new(plan: &'a Plan, arrays: &[Array<'a>], isa: Isa, seed: u64, stream: u64) -> Self {
        let (key, values) = (Key { seed, stream, block: 0 }, Rows::new(plan.layout.outputs, plan.lanes));
        Self { plan, isa, key, worker: plan.sampler.worker(isa, key, plan.lanes, arrays), values }
    }

    /// Hands the block's `samples` to `take`, a batch and its size at a time, and returns the work done.
    pub fn draw(
        &mut self,
        block: u64,
        samples: u64,
        stop: &AtomicBool,
        mut take: impl FnMut(&Rows, usize),
    ) -> Result<u64, Stopped> {
        let (random, mut steps) = (&mut Random::new(self.isa, Key { block, ..self.key }), 0);
        for offset in (0..samples).step_by(self.plan.lanes) {
            let first = block * self.plan.block_size + offset;
            let count = (samples - offset).min(self.plan.lanes as u64) as usize;
            self.worker.draw(&mut Batch { first, count, random, values: &mut self.values, steps: &mut steps, stop })?;
            take(&self.values, count);
        }
        Ok(steps)
    }
}
