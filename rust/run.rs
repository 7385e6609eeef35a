//! Draws the blocks of a plan on a thread pool, in the background, so that the caller stays free to
//! report progress and to stop.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rayon::ThreadPool;

use crate::arrays::{Array, Attachments, with_arrays};
use crate::isa::Isa;
use crate::plan::{BlockDrawer, Plan};
use crate::require;
use crate::tally::{MergeTree, Tally};

/// The samples of one plan, seed and stream. Dropping it stops its threads.
pub struct Run(Arc<Shared>);

struct Shared {
    plan: Plan,
    attached: Box<dyn Attachments>,
    isa: Isa,
    seed: u64,
    stream: u64,
    stop: AtomicBool,
    progress: Mutex<Progress>,
    idle: Condvar,
}

#[derive(Default)]
struct Progress {
    tree: MergeTree,
    handed_out: u64,
    wanted: u64,
    busy_threads: usize,
    panicked: bool,
}

impl Run {
    pub fn new(plan: Plan, attached: Box<dyn Attachments>, isa: Isa, seed: u64, stream: u64) -> Self {
        let (stop, progress, idle) = Default::default();
        Self(Arc::new(Shared { plan, attached, isa, seed, stream, stop, progress, idle }))
    }

    /// Starts drawing until there are `samples` in all. Only the last request may end inside a block.
    pub fn extend(&self, pool: &ThreadPool, samples: u64) -> Result<(), String> {
        let empty = Arc::new(self.tally().sequel());
        let mut progress = self.0.progress();
        let block_size = self.0.plan.block_size;
        require(progress.busy_threads == 0, "the run is still drawing")?;
        require(progress.handed_out.is_multiple_of(block_size), "the run ended inside a block")?;
        progress.wanted = samples;
        let blocks = samples.saturating_sub(progress.handed_out).div_ceil(block_size);
        progress.busy_threads = blocks.min(pool.current_num_threads() as u64) as usize;
        for _ in 0..progress.busy_threads {
            let (shared, empty) = (Arc::clone(&self.0), Arc::clone(&empty));
            pool.spawn(move || {
                let work = || with_arrays(&*shared.attached, |arrays| shared.work(&empty, arrays));
                let panicked = !matches!(catch_unwind(AssertUnwindSafe(work)), Ok(Ok(())));
                shared.stop.fetch_or(panicked, Ordering::Relaxed);
                let mut progress = shared.progress();
                progress.panicked |= panicked;
                progress.busy_threads -= 1;
                shared.idle.notify_all();
            });
        }
        Ok(())
    }

    /// Whether the drawing ended within `timeout`. It ends early at a sample that is not finite.
    pub fn wait(&self, timeout: Duration) -> Result<bool, String> {
        let waited = self.0.idle.wait_timeout_while(self.0.progress(), timeout, |progress| progress.busy_threads > 0);
        let (progress, _) = waited.unwrap_or_else(PoisonError::into_inner);
        require(!progress.panicked, "a sampling thread panicked")?;
        Ok(progress.busy_threads == 0)
    }

    /// Abandons the blocks under way, for good.
    pub fn stop(&self) {
        self.0.stop.store(true, Ordering::Relaxed);
    }

    /// The first `samples` of a block themselves, by sample and output, drawn on this thread.
    pub fn block(&self, block: u64, samples: u64) -> Result<Vec<f64>, String> {
        let Shared { plan, attached, isa, seed, stream, stop, .. } = &*self.0;
        with_arrays(&**attached, |arrays| {
            let mut all = Vec::new();
            // A stopped run gives what it has.
            let _ = BlockDrawer::new(plan, arrays, *isa, *seed, *stream).draw(block, samples, stop, |values, count| {
                all.extend(
                    (0..count).flat_map(|lane| (0..plan.layout.outputs).map(move |output| values.row(output)[lane])),
                );
            });
            all
        })
    }

    /// All samples up to the first unfinished block.
    pub fn tally(&self) -> Tally {
        let mut total = Tally::new(&self.0.plan.layout);
        self.0.progress().tree.add_prefix_to(&mut total);
        total
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The next block's number and size.
    fn claim(&self) -> Option<(u64, u64)> {
        let mut progress = self.progress();
        let block = progress.handed_out / self.plan.block_size;
        let samples = progress.wanted.saturating_sub(progress.handed_out).min(self.plan.block_size);
        progress.handed_out += samples;
        (samples > 0).then_some((block, samples))
    }

    fn work(&self, empty: &Tally, arrays: &[Array<'_>]) {
        let mut drawer = BlockDrawer::new(&self.plan, arrays, self.isa, self.seed, self.stream);
        while let Some((block, samples)) = self.claim() {
            let mut tally = empty.clone();
            let Ok(steps) = drawer.draw(block, samples, &self.stop, |values, count| tally.add(self.isa, values, count))
            else {
                return;
            };
            tally.steps = steps;
            let mut progress = self.progress();
            if !tally.is_finite() {
                progress.wanted = 0;
            }
            progress.tree.insert(block, tally);
        }
    }
}
