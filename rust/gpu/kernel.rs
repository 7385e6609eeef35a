//! Draws a plan's blocks on a device, two batches at a time: one is read while the other runs.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use super::audit::{Audit, Findings};
use super::flight::{Flight, Loaded};
use super::program::Program;
use super::report::Report;
use super::shader::{HEADER_ROWS, STEPS_ROW};
use super::twin::Twin;
use super::{Builder, Device, Halt, locked, shader};
use crate::isa::Isa;
use crate::lanes::Rows;
use crate::plan::Plan;
use crate::random::scramble;
use crate::require;
use crate::tally::{Layout, REPLICATES, Tally};

/// A batch's memory has this many words at most: half of what every device can bind.
const MOST_WORDS: usize = 1 << 24;
const LARGEST_BLOCK: usize = 4096;
const MOST_LANES: usize = 1 << 21;
/// Fewer would leave most of a card idle.
const FEWEST_LANES: usize = 1 << 16;
const MOST_WORKGROUPS: usize = 65_535;
const BATCH_SECONDS: f64 = 0.2;
const DOUBTED: u32 = u32::MAX;

/// A plan's sampler as a program on one device, with its audit.
pub struct Kernel {
    device: Arc<Device>,
    program: Program,
    layout: Layout,
    key: [u32; 2],
    block_size: usize,
    most_blocks: usize,
    loaded: OnceLock<Loaded>,
    pace: Mutex<Pace>,
    audit: Mutex<Audit>,
    findings: Mutex<Findings>,
}

#[derive(Clone, Copy)]
struct Pace {
    blocks: usize,
    seconds_per_turn: Option<f64>,
}

/// Samples as the device has left them: the header's rows, then the outputs.
pub struct Samples<'a> {
    words: &'a [u32],
    pub count: usize,
}

impl Samples<'_> {
    /// Returns one output of one sample.
    pub fn value(&self, output: usize, lane: usize) -> f64 {
        f32::from_bits(self.words[(HEADER_ROWS + output) * self.count + lane]).into()
    }

    /// Returns the work that one sample took.
    pub fn steps(&self, lane: usize) -> u64 {
        self.words[STEPS_ROW * self.count + lane].into()
    }

    fn is_doubted(&self, lane: usize) -> bool {
        self.words[lane] == DOUBTED
    }

    /// Returns whether the device vouches for the sample, and all its outputs are finite.
    pub fn is_sound(&self, lane: usize) -> bool {
        let mut outputs = 0..self.words.len() / self.count - HEADER_ROWS;
        !self.is_doubted(lane) && outputs.all(|output| self.value(output, lane).is_finite())
    }
}

impl Kernel {
    /// Writes the plan's program. Fails if its sampler has no kernel, or it is too large.
    pub fn new(plan: &Plan, device: Arc<Device>, seed: u64, stream: u64) -> Result<Self, String> {
        let (mut builder, [word, ..]) = (Builder::new(plan.layout.outputs), scramble([seed, stream, 0, 0]));
        plan.sampler.kernel(&mut builder)?;
        Self::of(builder.finish()?, plan.layout.clone(), device, [word as u32, (word >> 32) as u32])
    }

    /// Sizes the blocks and batches of a finished program.
    pub(super) fn of(program: Program, layout: Layout, device: Arc<Device>, key: [u32; 2]) -> Result<Self, String> {
        let lanes = (MOST_WORDS / shader::rows(&program)).min(MOST_LANES);
        require(lanes >= REPLICATES, &format!("a sample can hold {} numbers at most", MOST_WORDS / REPLICATES))?;
        let has_few_sums = layout.outputs.max(layout.pairs.len()) <= MOST_WORKGROUPS;
        require(has_few_sums, &format!("a kernel can have {MOST_WORKGROUPS} values, and as many covariances"))?;
        let block_size = LARGEST_BLOCK.min(1 << lanes.ilog2());
        let most_blocks = (lanes / block_size).min(MOST_WORDS / Report::length(&layout));
        let (pace, loaded) = (Mutex::new(Pace { blocks: 1, seconds_per_turn: None }), OnceLock::new());
        let audit = Audit::new(layout.outputs);
        let (findings, audit) = (Mutex::new(audit.findings()), Mutex::new(audit));
        Ok(Self { device, program, layout, key, block_size, most_blocks, loaded, pace, audit, findings })
    }

    /// Returns the number of samples in a block, which the plan has to adopt.
    pub fn block_size(&self) -> u64 {
        self.block_size as u64
    }

    /// Returns what the audit has measured so far.
    pub fn findings(&self) -> Findings {
        locked(&self.findings).clone()
    }

    fn launch(&self, first: u64, count: usize) -> Result<Flight<'_>, Halt> {
        self.device.check()?;
        let loaded = match self.loaded.get() {
            Some(loaded) => loaded,
            None => {
                let loaded = Loaded::new(&self.device, &self.program, &self.layout, self.key, self.block_size)?;
                self.loaded.get_or_init(|| loaded)
            }
        };
        Ok(Flight::launch(&self.device, loaded, first, count, locked(&self.pace).seconds_per_turn))
    }

    fn all_rows(&self, lanes: &Range<usize>) -> Vec<(usize, Range<usize>)> {
        (0..HEADER_ROWS + self.layout.outputs).map(|row| (row, lanes.clone())).collect()
    }

    /// Hands `take` each batch of these samples, with the number of its first.
    pub(super) fn inspect(
        &self,
        numbers: Range<u64>,
        stop: &AtomicBool,
        mut take: impl FnMut(u64, Samples<'_>) -> Result<(), Halt>,
    ) -> Result<(), Halt> {
        for first in numbers.clone().step_by(self.block_size) {
            let count = (numbers.end - first).min(self.block_size()) as usize;
            let mut flight = self.launch(first, count)?;
            while !flight.has_landed(stop)? {}
            take(first, Samples { words: &flight.fetch(&self.all_rows(&(0..count)), stop)?, count })?;
        }
        Ok(())
    }

    /// Brings the audit up to what a run of so many samples needs.
    pub fn audit(&self, samples: u64, stop: &AtomicBool) -> Result<(), Halt> {
        let (mut audit, mut twin) = (locked(&self.audit), Twin::new(&self.program, self.key, stop));
        self.inspect(audit.missing(samples), stop, |first, drawn| audit.add(first, &drawn, &mut twin))?;
        audit.check_steps()?;
        *locked(&self.findings) = audit.findings();
        Ok(())
    }

    /// Draws all wanted blocks, and hands them in in order. `claim` gives the first block and the samples of up to so
    /// many blocks.
    pub fn draw(
        &self,
        empty: &Tally,
        claim: impl Fn(u64) -> Option<(u64, u64)>,
        hand_in: impl Fn(u64, Tally),
        stop: &AtomicBool,
    ) -> Result<(), Halt> {
        let (mut flights, mut seen) = (VecDeque::new(), empty.clone());
        let fewest = if self.device.is_software { 1 } else { FEWEST_LANES / self.block_size };
        loop {
            let blocks = locked(&self.pace).blocks.max(fewest).min(self.most_blocks);
            while let Some((block, samples)) = (flights.len() < 2).then(|| claim(blocks as u64)).flatten() {
                flights.push_back((self.launch(block * self.block_size(), samples as usize)?, Instant::now()));
            }
            let Some((mut flight, launched)) = flights.pop_front() else { return Ok(()) };
            while !flight.has_landed(stop)? {
                flights.iter_mut().try_for_each(|(later, _)| later.has_landed(stop).map(drop))?;
            }
            let growth = (BATCH_SECONDS / launched.elapsed().as_secs_f64()).min(4.0);
            let blocks = (flight.count.div_ceil(self.block_size) as f64 * growth).ceil() as usize;
            *locked(&self.pace) = Pace { blocks, seconds_per_turn: flight.seconds_per_turn };
            for (block, tally) in
                (flight.first / self.block_size()..).zip(self.tallies(&flight, &seen.sequel(), stop)?)
            {
                seen.merge(&tally);
                hand_in(block, tally);
            }
        }
    }

    /// Samples themselves come back only from a block that may hold an extreme, or that has a fault.
    fn tallies(&self, flight: &Flight<'_>, empty: &Tally, stop: &AtomicBool) -> Result<Vec<Tally>, Halt> {
        let blocks: Vec<_> = flight.blocks().map(|(lanes, report)| (lanes, report.moments(), report)).collect();
        let mut wanted = Vec::new();
        for (lanes, moments, _) in &blocks {
            match moments {
                Some(moments) => {
                    wanted.extend(empty.wanted_rows(moments).iter().map(|at| (HEADER_ROWS + at, lanes.clone())))
                }
                None => wanted.extend(self.all_rows(lanes)),
            }
        }
        let fetched = flight.fetch(&wanted, stop)?;
        let (mut rest, mut tallies) = (&fetched[..], Vec::new());
        for (lanes, moments, report) in blocks {
            let (mut tally, count) = (empty.clone(), lanes.len());
            let mut rows = |rows: usize| rest.split_off(..rows * count).expect("just fetched");
            if let Some(moments) = moments {
                let outputs = empty.wanted_rows(&moments);
                let values: Vec<f64> = rows(outputs.len()).iter().map(|&bits| f32::from_bits(bits).into()).collect();
                let place = |output| outputs.iter().position(|&wanted| wanted == output).expect("wanted");
                tally.offer_extremes(&moments, |output| &values[place(output) * count..][..count]);
                report.add_to(&mut tally, &self.layout, &moments);
            } else {
                let samples = Samples { words: rows(HEADER_ROWS + self.layout.outputs), count };
                self.repair(&mut tally, flight.first + lanes.start as u64, &samples, stop)?;
            }
            tallies.push(tally);
        }
        Ok(tallies)
    }

    /// The twin draws again each sample that the device could not vouch for. If that is undefined too, so is the tally.
    fn repair(&self, tally: &mut Tally, first: u64, samples: &Samples<'_>, stop: &AtomicBool) -> Result<(), Halt> {
        let (mut twin, mut rows) =
            (Twin::new(&self.program, self.key, stop), Rows::new(self.layout.outputs, samples.count));
        let mut overflows = 0;
        for lane in 0..samples.count {
            let is_sound = samples.is_sound(lane);
            if !is_sound {
                twin.draw(first + lane as u64)?;
            }
            for output in 0..self.layout.outputs {
                rows.row_mut(output)[lane] =
                    if is_sound { samples.value(output, lane) } else { twin.outputs()[output] };
            }
            tally.steps += if is_sound { samples.steps(lane) } else { twin.steps() };
            if !twin.outputs().iter().all(|value| value.is_finite()) {
                break;
            }
            overflows += usize::from(!is_sound && !samples.is_doubted(lane));
            if overflows > 8 + samples.count / 16 {
                return Err(Halt::Failed(
                    "many samples pass the range or the resolution of single precision".to_owned(),
                ));
            }
        }
        tally.add(Isa::available()[0], &rows, samples.count);
        Ok(())
    }
}
