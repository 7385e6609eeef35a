//! One file per method. A method is plain data that can make a [`Worker`].

mod recursion;

use std::sync::atomic::AtomicBool;

use serde::Deserialize;

use crate::isa::Isa;
use crate::lanes::Rows;
use crate::random::Random;

#[derive(Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sampler {
    Recursion(Vec<recursion::Sweep>),
}

impl Sampler {
    pub fn check(&self, outputs: usize) -> Result<(), String> {
        match self {
            Self::Recursion(sweeps) => sweeps.iter().try_for_each(|sweep| sweep.check(outputs)),
        }
    }

    pub fn worker(&self, isa: Isa, lanes: usize) -> Box<dyn Worker + '_> {
        match self {
            Self::Recursion(sweeps) => Box::new(recursion::workers(sweeps, isa, lanes)),
        }
    }
}

/// The samples being drawn, one to a lane.
pub struct Batch<'a> {
    pub count: usize,
    pub random: &'a mut Random,
    /// A row per output, zero at first.
    pub values: &'a mut Rows,
    pub steps: &'a mut u64,
    pub stop: &'a AtomicBool,
}

/// The run was stopped in the middle of a batch.
#[derive(Debug)]
pub struct Stopped;

/// One thread's scratch space. What it draws must depend on the random numbers alone.
pub trait Worker {
    /// Looks at `batch.stop` at least every few milliseconds.
    fn draw(&mut self, batch: &mut Batch<'_>) -> Result<(), Stopped>;
}
