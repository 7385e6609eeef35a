//! One path from each launch, on a GPU.

use super::{NeumannSeries, TOTAL, WEIGHT};
use crate::gpu::{Builder, Real, Word};
use crate::tape::Operation::{Equal, Log, Mul};

impl NeumannSeries {
    /// Writes what one sample does into a GPU program.
    pub fn kernel(&self, p: &mut Builder) {
        // The chance of at least k further steps is survival^k.
        let (word, scale) = (p.random(), p.reals([1.0 / self.survival.ln()]));
        let uniform = p.uniform(word);
        let factors = [p.apply(Log, &[uniform]), p.real_entry(scale, 0)];
        let further = p.apply(Mul, &factors);
        let (further, certain) = (p.whole(further), p.setting(self.certain as usize));
        let length = p.add(certain, further);
        for head in &self.heads {
            let terms = || head.launches.iter().flat_map(|launch| &launch.terms);
            let lists = p.lists(head.launches.iter().map(|launch| launch.terms.len()));
            let outputs = p.words(terms().map(|term| term.0));
            p.repeat(head.launches.len(), |p, launch| {
                p.next_part();
                let rows = head.launches.iter().map(|launch| launch.parameters.clone());
                let start = head.start.inline_row(p, rows, launch, &[]);
                let (state, kept) = start.split_at(self.step.outputs());
                let inputs = [&[self.total(p, state, certain, length)], kept].concat();
                let span = p.span(lists, launch);
                p.each(span, |p, term| {
                    let part = head.finish.inline_row(p, terms().map(|term| term.1.clone()), term, &inputs);
                    let output = p.word_entry(outputs, term);
                    p.add_to_output(output, 1.0.into(), part[0]);
                });
            });
        }
    }

    fn total(&self, p: &mut Builder, start: &[Real], certain: Word, length: Word) -> Real {
        let (state, taken) = (p.copies(start), p.copy(Word::from(0)));
        let goes_on = |p: &mut Builder| {
            // An undefined weight has to reach the total.
            let is_zero = p.apply(Equal, &[state[WEIGHT], 0.0.into()]);
            let (is_spent, has_steps) = (p.is_positive(is_zero), p.less(taken, length));
            p.less(is_spent, has_steps)
        };
        p.repeat_while(goes_on, |p| {
            let is_certain = p.less(taken, certain);
            let stepped = self.step.inline_row(p, [vec![1.0 / self.survival], vec![1.0]], is_certain, &state);
            p.set_all(&state, &stepped);
            p.increase(taken, 1);
        });
        p.count_steps(taken);
        p.count_steps(1);
        state[TOTAL]
    }
}
