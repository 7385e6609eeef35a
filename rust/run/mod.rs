//! Draws the blocks of a plan on a thread pool, in the background, so that the caller stays free to
//! report progress and to stop.

#[cfg(feature = "gpu")]
mod on_gpu;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rayon::ThreadPool;
use serde::{Deserialize, Serialize};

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

/// All that a run has drawn. With the plan, the seed and the stream, it is enough to go on to the same digits.
#[derive(Default, Deserialize, Serialize)]
struct State {
    tree: MergeTree,
    /// A last block that is not whole, with its number. It stays out of the tree, so that it can be drawn anew.
    remainder: Option<(u64, Tally)>,
}

#[derive(Default)]
struct Progress {
    state: State,
    handed_out: u64,
    wanted: u64,
    busy_threads: usize,
    failure: Option<String>,
}

impl Progress {
    /// Raises the goal to `samples`, and returns an empty tally to follow those so far.
    fn want(&mut self, samples: u64, plan: &Plan) -> Result<Tally, String> {
        require(self.busy_threads == 0, "the run is still drawing")?;
        self.reopen(samples, plan.block_size);
        self.wanted = samples;
        Ok(self.state.tally(plan).sequel())
    }

    /// A last block that was not whole is drawn anew if more are wanted.
    fn reopen(&mut self, samples: u64, block_size: u64) {
        if samples > self.handed_out {
            self.handed_out -= self.handed_out % block_size;
            self.state.remainder = None;
        }
    }
}

impl Run {
    /// Makes a run that has no samples yet.
    pub fn new(plan: Plan, attached: Box<dyn Attachments>, isa: Isa, seed: u64, stream: u64) -> Self {
        let (stop, progress, idle) = Default::default();
        Self(Arc::new(Shared { plan, attached, isa, seed, stream, stop, progress, idle }))
    }

    /// Starts drawing until there are `samples` in all.
    pub fn extend(&self, pool: &ThreadPool, samples: u64) -> Result<(), String> {
        let threads = |blocks: u64| blocks.min(pool.current_num_threads() as u64) as usize;
        self.spawn(pool, samples, threads, |shared, empty| {
            with_arrays(&*shared.attached, |arrays| shared.work(empty, arrays))
        })
    }

    /// Draws on this thread until there are `samples` in all, for work that takes less time than waking a pool.
    pub fn extend_here(&self, samples: u64) -> Result<(), String> {
        let empty = self.0.progress().want(samples, &self.0.plan)?;
        with_arrays(&*self.0.attached, |arrays| self.0.work(&empty, arrays))
    }

    /// `threads` is given the number of missing blocks, and `work` an empty tally to follow those so far.
    fn spawn(
        &self,
        pool: &ThreadPool,
        samples: u64,
        threads: impl FnOnce(u64) -> usize,
        work: impl Fn(&Shared, &Tally) -> Result<(), String> + Clone + Send + 'static,
    ) -> Result<(), String> {
        let mut progress = self.0.progress();
        let block_size = self.0.plan.block_size;
        let empty = Arc::new(progress.want(samples, &self.0.plan)?);
        progress.busy_threads = threads(samples.saturating_sub(progress.handed_out).div_ceil(block_size));
        for _ in 0..progress.busy_threads {
            let (shared, empty, work) = (Arc::clone(&self.0), Arc::clone(&empty), work.clone());
            pool.spawn(move || {
                let outcome = catch_unwind(AssertUnwindSafe(|| work(&shared, &empty)));
                let failure = outcome.unwrap_or_else(|_| Err("a sampling thread panicked".to_owned())).err();
                shared.stop.fetch_or(failure.is_some(), Ordering::Relaxed);
                let mut progress = shared.progress();
                progress.failure = progress.failure.take().or(failure);
                progress.busy_threads -= 1;
                shared.idle.notify_all();
            });
        }
        Ok(())
    }

    /// Takes the place of [`Run::extend`] if other runs are to draw the samples. Returns the first that is missing.
    pub fn delegate(&self, samples: u64) -> u64 {
        let mut progress = self.0.progress();
        progress.reopen(samples, self.0.plan.block_size);
        let first = progress.handed_out;
        progress.handed_out = first.max(samples);
        first
    }

    /// Forgets all samples, and goes on from the start of a block, to draw a part for another run.
    pub fn start_at(&self, first: u64) -> Result<(), String> {
        let mut progress = self.0.progress();
        require(progress.busy_threads == 0, "the run is still drawing")?;
        require(first.is_multiple_of(self.0.plan.block_size), "a part starts with a block")?;
        *progress = Progress { handed_out: first, ..Progress::default() };
        Ok(())
    }

    /// Takes out what was drawn since `start_at`, merged as far as the tree allows.
    pub fn part(&self) -> Vec<u8> {
        let mut state = std::mem::take(&mut self.0.progress().state);
        state.tree.gather_extremes();
        postcard::to_stdvec(&state).expect("a state is plain data")
    }

    /// Takes in a part, and returns whether its samples are finite.
    pub fn absorb(&self, bytes: &[u8]) -> Result<bool, String> {
        let part: State = postcard::from_bytes(bytes).map_err(|error| format!("the part is damaged: {error}"))?;
        let tallies = || part.tree.tallies().chain(part.remainder.iter().map(|(_, tally)| tally));
        require(tallies().all(|tally| tally.fits(&self.0.plan.layout)), "the part is not of this plan")?;
        let is_finite = tallies().all(Tally::is_finite);
        let state = &mut self.0.progress().state;
        state.tree.absorb(part.tree);
        state.remainder = part.remainder.or(state.remainder.take());
        Ok(is_finite)
    }

    /// Waits, and returns whether the drawing ended within `timeout`. It ends early at a sample that is not finite.
    pub fn wait(&self, timeout: Duration) -> Result<bool, String> {
        let waited = self.0.idle.wait_timeout_while(self.0.progress(), timeout, |progress| progress.busy_threads > 0);
        let (progress, _) = waited.unwrap_or_else(PoisonError::into_inner);
        progress.failure.clone().map_or(Ok(progress.busy_threads == 0), Err)
    }

    /// Abandons the blocks under way, for good.
    pub fn stop(&self) {
        self.0.stop.store(true, Ordering::Relaxed);
    }

    /// Draws the first `samples` of a block on this thread, and returns their values by sample and output.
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

    /// Returns the tally of all samples up to the first unfinished block.
    pub fn tally(&self) -> Tally {
        self.0.progress().state.tally(&self.0.plan)
    }

    /// Returns the number of samples up to the first block that is unfinished or not finite, and their checkpoint.
    pub fn state(&self) -> (u64, Vec<u8>) {
        let progress = self.0.progress();
        let tree = progress.state.tree.prefix();
        let follows =
            |(block, tally): &(u64, Tally)| block * self.0.plan.block_size == tree.samples() && tally.is_finite();
        let remainder = progress.state.remainder.clone().filter(follows);
        drop(progress);
        let state = State { tree, remainder };
        (state.samples(), postcard::to_stdvec(&state).expect("a state is plain data"))
    }

    /// Replaces the samples by those of a state of the same plan, seed and stream.
    pub fn restore(&self, bytes: &[u8]) -> Result<(), String> {
        let state: State = postcard::from_bytes(bytes).map_err(|error| format!("the state is damaged: {error}"))?;
        require(state.fits(&self.0.plan), "the state is not of this plan")?;
        let mut progress = self.0.progress();
        require(progress.busy_threads == 0, "the run is still drawing")?;
        progress.handed_out = state.samples();
        progress.state = state;
        Ok(())
    }
}

impl State {
    fn samples(&self) -> u64 {
        self.tree.samples() + self.remainder.as_ref().map_or(0, |(_, tally)| tally.count)
    }

    fn fits(&self, plan: &Plan) -> bool {
        let follows = |(block, tally): &(u64, Tally)| {
            *block == self.tree.samples() / plan.block_size && tally.count < plan.block_size && tally.fits(&plan.layout)
        };
        self.tree.is_prefix_of(&plan.layout, plan.block_size) && self.remainder.as_ref().is_none_or(follows)
    }

    fn tally(&self, plan: &Plan) -> Tally {
        let mut total = Tally::new(&plan.layout);
        if let Some((block, tally)) = &self.remainder {
            let mut tree = self.tree.clone();
            tree.insert(*block, tally.clone());
            tree.add_prefix_to(&mut total);
        } else {
            self.tree.add_prefix_to(&mut total);
        }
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

    /// The number of the next block, and the samples in up to so many `blocks` from there.
    fn claim(&self, blocks: u64) -> Option<(u64, u64)> {
        let mut progress = self.progress();
        let block = progress.handed_out / self.plan.block_size;
        let samples = progress.wanted.saturating_sub(progress.handed_out).min(blocks * self.plan.block_size);
        progress.handed_out += samples;
        (samples > 0).then_some((block, samples))
    }

    fn work(&self, empty: &Tally, arrays: &[Array<'_>]) {
        let mut drawer = BlockDrawer::new(&self.plan, arrays, self.isa, self.seed, self.stream);
        while let Some((block, samples)) = self.claim(1) {
            let mut tally = empty.clone();
            let Ok(steps) = drawer.draw(block, samples, &self.stop, |values, count| tally.add(self.isa, values, count))
            else {
                return;
            };
            tally.steps = steps;
            self.hand_in(block, tally);
        }
    }

    fn hand_in(&self, block: u64, tally: Tally) {
        let mut progress = self.progress();
        if !tally.is_finite() {
            progress.wanted = 0;
        }
        if tally.count == self.plan.block_size {
            progress.state.tree.insert(block, tally);
        } else {
            progress.state.remainder = Some((block, tally));
        }
    }
}
