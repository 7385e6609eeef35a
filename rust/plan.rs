//! A plan: which sampler, cut into which blocks, keeping what. Python writes it as JSON.

use std::sync::atomic::AtomicBool;

use serde::Deserialize;

use crate::isa::Isa;
use crate::lanes::Rows;
use crate::random::{Key, Random};
use crate::require;
use crate::samplers::{Batch, Sampler, Stopped, Worker};
use crate::tally::{Layout, Tally};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plan {
    sampler: Sampler,
    pub layout: Layout,
    /// Samples drawn side by side.
    lanes: usize,
    /// Samples drawn from one key.
    pub block_size: u64,
}

impl Plan {
    pub fn from_json(text: &str) -> Result<Self, String> {
        let plan: Self = serde_json::from_str(text).map_err(|error| error.to_string())?;
        require(plan.lanes > 0 && plan.block_size > 0, "lanes and block_size must be positive")?;
        plan.layout.check()?;
        plan.sampler.check(plan.layout.outputs)?;
        Ok(plan)
    }
}

/// Draws blocks of one plan on one thread.
pub struct BlockDrawer<'a> {
    plan: &'a Plan,
    isa: Isa,
    worker: Box<dyn Worker + 'a>,
    values: Rows,
}

impl<'a> BlockDrawer<'a> {
    pub fn new(plan: &'a Plan, isa: Isa) -> Self {
        let values = Rows::new(plan.layout.outputs, plan.lanes);
        Self { plan, isa, worker: plan.sampler.worker(isa, plan.lanes), values }
    }

    /// Adds the block's `samples` to `tally`. They depend on nothing but the plan and the key.
    pub fn draw(&mut self, key: Key, samples: u64, tally: &mut Tally, stop: &AtomicBool) -> Result<(), Stopped> {
        let random = &mut Random::new(self.isa, key);
        for first in (0..samples).step_by(self.plan.lanes) {
            let count = (samples - first).min(self.plan.lanes as u64) as usize;
            (0..self.plan.layout.outputs).for_each(|output| self.values.row_mut(output).fill(0.0));
            self.worker.draw(&mut Batch { count, random, values: &mut self.values, steps: &mut tally.steps, stop })?;
            tally.add(self.isa, &self.values, count);
        }
        Ok(())
    }
}
