//! The sampling core. Python decides what to sample and writes it down as a [`plan::Plan`]; this crate
//! turns (plan, seed, block number) into a [`tally::Tally`], and merges tallies in one fixed order.
//!
//! ```text
//! python    the bindings
//! run       spreads blocks over threads
//! plan      one block: batches of lanes from a sampler
//! tally     the mergeable statistics of those batches
//! samplers  the generic samplers, which methods fill with tapes
//! tape      the user's expressions, evaluated over a batch of lanes with the vector maths of `elementary`
//! random    pseudo-random numbers, quasi-Monte Carlo points, and the Brownian bridge
//! geometry  closest points on meshes and polygons
//! arrays    large data that a plan borrows; `sparse` reads a matrix from it
//! gpu       the same tapes as compute shaders, for the samplers that have a kernel
//! lanes     rows with a column for each sample; `isa` chooses the instruction set
//! ```
//!
//! Nothing here depends on the number of threads or on the width of the CPU's vectors, so a seed gives
//! the same bits on all of them.

pub mod arrays;
mod elementary;
pub mod geometry;
#[cfg(feature = "gpu")]
pub mod gpu;
pub mod isa;
pub mod lanes;
pub mod plan;
#[cfg(feature = "python")]
mod python;
pub mod random;
pub mod run;
pub mod samplers;
pub mod sparse;
pub mod tally;
pub mod tape;

/// Fails with `message` unless `condition` holds. Plans are checked once, so that sampling cannot panic.
fn require(condition: bool, message: &str) -> Result<(), String> {
    if condition { Ok(()) } else { Err(message.to_owned()) }
}
