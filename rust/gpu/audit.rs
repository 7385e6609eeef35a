//! Measures how far single precision moves each mean, on the first samples of a run.
//!
//! The twin draws each of them in double precision. Their gaps to the device show all that is common: lost digits,
//! underflow, a driver's faults. They cannot show a branch that rounding turns once in many samples, so the twin also
//! draws each with larger rounding errors. That makes such a turn frequent, and its effect is scaled back.

use std::ops::Range;

use super::Halt;
use super::kernel::Samples;
use super::twin::{ROUGHNESS, Twin};

const FEWEST: u64 = 128;
const MOST_NUMBERS: usize = 1 << 21;
/// One direct gap in so many is left out, the largest first. Events that rare are the rough run's to measure.
const TRIMMED: usize = ROUGHNESS as usize;

/// What the audit has measured, with an entry for each output.
#[derive(Clone)]
pub struct Findings {
    /// A bound on the effect of rounding on its mean.
    pub rounding: Vec<f64>,
    /// Its standard deviation in double precision, where samples may differ that are equal in single.
    pub deviation: Vec<f64>,
}

#[derive(Clone, Default)]
struct Column {
    exact: Vec<f64>,
    direct: Vec<f64>,
    rough: Vec<f64>,
}

/// Collects the gaps between the device's samples and the twin's.
pub struct Audit {
    columns: Vec<Column>,
    count: u64,
    /// On the device and on the host.
    steps: [f64; 2],
}

impl Audit {
    /// Makes an audit that has seen no samples.
    pub fn new(outputs: usize) -> Self {
        Self { columns: vec![Column::default(); outputs], count: 0, steps: [0.0; 2] }
    }

    /// Returns the samples still to be audited. With 2 sqrt(n) of n, a turned branch that no rough run shows is worth
    /// about a twentieth of a standard error.
    pub fn missing(&self, samples: u64) -> Range<u64> {
        self.count..(2 * samples.isqrt()).max(FEWEST).min((MOST_NUMBERS / self.columns.len()) as u64).min(samples)
    }

    /// Compares the device's samples, numbered from `first`, with the twin's.
    pub fn add(&mut self, first: u64, samples: &Samples<'_>, twin: &mut Twin<'_>) -> Result<(), Halt> {
        // The others are replaced by the twin's, and have no gap.
        for lane in (0..samples.count).filter(|&lane| samples.is_sound(lane)) {
            twin.draw(first + lane as u64)?;
            let exact = twin.outputs().to_vec();
            if !exact.iter().all(|value| value.is_finite()) {
                return Err(Halt::Failed("single precision hides a sample that is undefined".to_owned()));
            }
            self.steps = [self.steps[0] + samples.steps(lane) as f64, self.steps[1] + twin.steps() as f64];
            let has_rough = twin.draw_roughly()?;
            for (output, column) in self.columns.iter_mut().enumerate() {
                let gap = samples.value(output, lane) - exact[output];
                column.exact.push(exact[output]);
                column.direct.push(gap);
                column.rough.push(if has_rough {
                    (twin.outputs()[output] - exact[output]) / ROUGHNESS as f64
                } else {
                    gap
                });
            }
        }
        self.count += samples.count as u64;
        Ok(())
    }

    /// Fails if the device's total of steps is far from the twin's. Single walks may part from their twins.
    pub fn check_steps(&self) -> Result<(), Halt> {
        let [device, host] = self.steps;
        if (device - host).abs() > host * (4.0 / (self.count as f64).sqrt()).max(0.1) {
            return Err(Halt::Failed(format!(
                "samples that take {host} steps in double precision took {device} in single"
            )));
        }
        Ok(())
    }

    /// Bounds the effect of rounding from the gaps so far.
    pub fn findings(&self) -> Findings {
        let rounding = |column: &Column| {
            let mut direct = column.direct.clone();
            direct.sort_by(|a, b| a.abs().total_cmp(&b.abs()));
            direct.truncate(direct.len() - direct.len() / TRIMMED);
            // Only what stands out from those is new. Its sign would be that of the rough run's own rounding.
            let common = 4.0 * direct.last().map_or(0.0, |gap| gap.abs());
            let rare: Vec<f64> =
                column.rough.iter().map(|gap| if gap.abs() > common { gap.abs() } else { 0.0 }).collect();
            bound(&direct, 1.5) + bound(&rare, 2.0)
        };
        Findings {
            rounding: self.columns.iter().map(rounding).collect(),
            deviation: self.columns.iter().map(|column| mean_and_deviation(&column.exact)[1]).collect(),
        }
    }
}

/// Bounds the mean of which these gaps are a sample.
fn bound(gaps: &[f64], safety: f64) -> f64 {
    let [mean, deviation] = mean_and_deviation(gaps);
    safety * mean.abs() + 3.0 * deviation / (gaps.len().max(1) as f64).sqrt()
}

fn mean_and_deviation(values: &[f64]) -> [f64; 2] {
    let (count, first) = (values.len().max(1) as f64, values.first().copied().unwrap_or(0.0));
    let mean = first + values.iter().map(|x| x - first).sum::<f64>() / count;
    [mean, values.iter().fold(0.0, |norm: f64, x| norm.hypot(x - mean)) / count.sqrt()]
}
