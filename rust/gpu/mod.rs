//! Samples on a GPU, in single precision, under the audit of a host that has double.
//!
//! ```text
//! builder, program   a sampler and its tapes, as what one sample does
//! shader             that program in WGSL
//! twin               the same program on the host, with the same random numbers
//! device, flight     an adapter with its pipelines; a batch of samples on it, one short dispatch after another
//! report             what the workgroups' sums say of a block
//! kernel             batches to tallies
//! audit              what single precision costs, measured against the twin
//! ```
//!
//! A sample depends on its seed, stream and number alone, so the clock may size batches and dispatches.

mod audit;
mod builder;
mod device;
mod flight;
mod kernel;
mod program;
mod report;
mod shader;
#[cfg(test)]
mod tests;
mod twin;

pub use builder::{Builder, Real, Word};
pub use device::{Description, Device, adapters};
pub use kernel::Kernel;

/// Says why work on a GPU ended early.
#[derive(Debug)]
pub enum Halt {
    Stopped,
    Failed(String),
}

fn locked<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
