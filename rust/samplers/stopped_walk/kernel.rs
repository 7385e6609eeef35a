//! One walk from each launch, on a GPU.

use std::f64::consts::TAU;

use super::StoppedWalk;
use crate::gpu::{Builder, Real, Word};
use crate::samplers::wavefront::{MARGIN, StepKernel};
use crate::tape::Operation::{Cos, Div, Mul, MulAdd, Sin};

impl StoppedWalk {
    /// Writes what one sample does into a GPU program.
    pub fn kernel(&self, p: &mut Builder) {
        p.prepare_sobol(self.start.inputs());
        let offsets = p.reals(self.offsets.iter().copied());
        p.repeat(self.offsets.len(), |p, output| {
            let offset = p.real_entry(offsets, output);
            p.write(0, output, offset);
        });
        p.repeat(self.launches.len(), |p, launch| {
            p.next_part();
            let mut coordinates = Vec::new();
            for dimension in 0..self.start.inputs() {
                let word = p.sobol(dimension.into(), launch);
                coordinates.push(p.uniform(word));
            }
            let rows = self.launches.iter().map(|launch| launch.parameters.clone());
            let start = self.start.inline_row(p, rows, launch, &coordinates);
            p.count_steps(self.start_work as usize);
            let totals = self.walks(p, &start);
            let terms: Vec<_> = self.launches.iter().map(|launch| launch.terms.clone()).collect();
            p.add_terms(&terms, launch, &totals);
        });
    }

    /// The scores of all legs together.
    fn walks(&self, p: &mut Builder, start: &[Real]) -> Vec<Real> {
        let (parted, extra_copies) = match &self.coupled {
            Some(step) => (self.walk(p, step, start).split_off(1), self.copies - 1),
            None => (start.to_vec(), 0),
        };
        let (totals, extra_copies) = (p.copies(&vec![0.0.into(); self.scores()]), p.setting(extra_copies));
        let mut rest = &parted[..];
        for leg in &self.legs {
            let state = rest.split_off(..leg.step.rows()).expect("checked");
            let is_going = p.is_positive(state[MARGIN]);
            let copies = p.offset(1, is_going, extra_copies);
            p.each([0.into(), copies], |p, _| {
                let ended = self.walk(p, &leg.step, state);
                let count = p.float(copies);
                let share = p.apply(Div, &[1.0.into(), count]);
                for (&total, score) in totals.iter().zip(leg.finish.inline(p, &ended)) {
                    let sum = p.apply(MulAdd, &[score, share, total]);
                    p.set(total, sum);
                }
            });
        }
        totals
    }

    fn walk(&self, p: &mut Builder, step: &StepKernel, start: &[Real]) -> Vec<Real> {
        let (state, age, most) = (p.copies(start), p.copy(Word::from(0)), p.setting(self.most_steps as usize));
        let goes_on = |p: &mut Builder| {
            let (is_inside, is_young) = (p.is_positive(state[MARGIN]), p.less(age, most));
            p.and(is_inside, is_young)
        };
        p.repeat_while(goes_on, |p| {
            let mut inputs = state.clone();
            for _ in 0..step.normals {
                let word = p.random();
                inputs.push(p.normal(word));
            }
            if step.turns {
                let factors = [p.plain_uniform(), TAU.into()];
                let angle = p.apply(Mul, &factors);
                inputs.extend([Cos, Sin].map(|operation| p.apply(operation, &[angle])));
            }
            let stepped = step.tape.inline(p, &inputs);
            p.set_all(&state, &stepped);
            p.increase(age, 1);
            p.count_steps(step.work as usize);
        });
        state
    }
}
