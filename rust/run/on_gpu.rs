//! A run whose blocks a GPU draws. One thread feeds it.

use std::sync::Arc;

use rayon::ThreadPool;

use super::Run;
use crate::gpu::{Halt, Kernel};

impl Run {
    /// Does what [`Run::extend`] does, for a run whose plan was fitted to this kernel.
    pub fn extend_on(&self, kernel: &Arc<Kernel>, pool: &ThreadPool, samples: u64) -> Result<(), String> {
        let kernel = Arc::clone(kernel);
        self.spawn(
            pool,
            samples,
            |_| 1,
            move |shared, empty| {
                let (claim, hand_in) = (|blocks| shared.claim(blocks), |block, tally| shared.hand_in(block, tally));
                match kernel
                    .audit(samples, &shared.stop)
                    .and_then(|()| kernel.draw(empty, claim, hand_in, &shared.stop))
                {
                    Err(Halt::Failed(reason)) => Err(reason),
                    Ok(()) | Err(Halt::Stopped) => Ok(()),
                }
            },
        )
    }
}
