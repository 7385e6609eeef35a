//! One sweep on a GPU. Its stack is in the sample's memory.

use super::Sweep;
use crate::gpu::{Builder, Real, Word};
use crate::samplers::equal_steps;
use crate::tape::Operation::{Max, Mul, MulAdd};

// A frame holds these, and then the integral from each child.
const POSITION: usize = 0;
const CHILDREN_DONE: usize = 1;
const INTEGRALS: usize = 2;

impl Sweep {
    /// Writes what one sample does in this sweep into a GPU program.
    pub fn kernel(&self, p: &mut Builder) {
        let start = self.start.inline(p, &[]);
        let state = p.copies(&start);
        let steps = p.lists(self.segments.iter().map(|segment| segment.steps as usize));
        p.repeat(self.segments.len(), |p, segment| {
            let span = p.span(steps, segment);
            p.each(span, |p, step| {
                p.next_part();
                let frozen = self.freeze.inline_row(p, self.scalar_inputs(), step, &state);
                let (carry, kept) = frozen.split_at(self.carried);
                let integral = self.integral(p, step, carry);
                let advanced = self.advance.inline_row(p, self.scalar_inputs(), step, &[kept, &integral].concat());
                p.set_all(&state, &advanced);
            });
            let rows = self.segments.iter().map(|segment| vec![segment.from, segment.to, segment.parameter]);
            let observed = self.observe.inline_row(p, rows, segment, &state);
            let swapped = |&(output, observable, weight): &(usize, usize, f64)| (observable, output, weight);
            let terms: Vec<Vec<_>> =
                self.segments.iter().map(|segment| segment.terms.iter().map(swapped).collect()).collect();
            p.add_terms(&terms, segment, &observed);
        });
    }

    fn scalar_inputs(&self) -> impl Iterator<Item = Vec<f64>> {
        self.segments.iter().flat_map(|segment| {
            equal_steps(segment.from, segment.to, segment.steps).map(|[from, to]| vec![from, to, segment.parameter])
        })
    }

    /// A point below `limit`, and whether it has survived the roulette.
    fn point(&self, p: &mut Builder, limit: Real) -> (Real, Word) {
        let factors = [p.plain_uniform(), p.apply(Max, &[limit, self.roulette.into()])];
        let point = p.apply(Mul, &factors);
        (point, p.is_below(point, limit))
    }

    fn first_point(&self, p: &mut Builder, step: Word) -> (Real, Word) {
        let (point, survives) = self.point(p, 1.0.into());
        if self.nested {
            return (point, survives);
        }
        let lows = p.reals(self.scalar_inputs().map(|row| row[0]));
        let widths = p.reals(self.scalar_inputs().map(|row| row[1] - row[0]));
        let parts = [point, p.real_entry(widths, step), p.real_entry(lows, step)];
        (p.apply(MulAdd, &parts), survives)
    }

    fn integral(&self, p: &mut Builder, step: Word, carry: &[Real]) -> Vec<Real> {
        let width = self.integrand.outputs();
        // Positions fall by a factor e at each level until the roulette starts, and then like a factorial.
        let (depth, size) = (16 + (2.0 * -self.roulette.ln()) as usize, INTEGRALS + self.children * width);
        // The host may pass that depth. What is reserved later is not in use meanwhile.
        let zeros = vec![Real::from(0.0); size];
        let (integral, stack) = (p.copies(&zeros[..1].repeat(width)), p.reserve(depth * size));
        let (frame, end) = (p.copy(stack), p.add(stack, depth * size));
        let (point, survives) = self.first_point(p, step);
        let (position, done, is_open) = (p.copy(point), p.copy(Word::from(0)), p.copy(survives));
        p.write_all(frame, &zeros);
        p.repeat_while(
            |_| is_open,
            |p| {
                let has_more = p.less(done, self.children);
                let (point, survives) = self.point(p, position);
                let descends = p.and(has_more, survives);
                p.increase(done, has_more);
                let next = p.offset(frame, descends, size);
                let fits = p.less(next, end);
                let overflows = p.sub(1, fits);
                p.doubt(overflows);
                p.when(descends, |p| {
                    let count = p.float(done);
                    p.write_all(frame, &[position, count]);
                    p.write_all(next, &zeros);
                    p.set(frame, next);
                    p.set(position, point);
                    p.set(done, 0.into());
                });
                let has_more = p.less(done, self.children);
                let is_ready = p.sub(1, has_more);
                p.when(is_ready, |p| {
                    let mut inputs = [&[position], carry].concat();
                    inputs.extend((INTEGRALS..size).map(|at| p.read(frame, at)));
                    let values = self.integrand.inline_row(p, self.scalar_inputs(), step, &inputs);
                    p.set_all(&integral, &values);
                    p.count_steps(1);
                    let has_parent = p.less(stack, frame);
                    p.set(is_open, has_parent);
                    p.when(has_parent, |p| return_to_parent(p, [frame, done], position, &integral, size));
                });
            },
        );
        integral
    }
}

fn return_to_parent(p: &mut Builder, [frame, done]: [Word; 2], position: Real, integral: &[Real], size: usize) {
    let parent = p.sub(frame, size);
    let (limit, count) = (p.read(parent, POSITION), p.read(parent, CHILDREN_DONE));
    let count = p.whole(count);
    let (first, child) = (p.add(parent, INTEGRALS), p.sub(count, 1));
    let place = p.offset(first, child, integral.len());
    p.write_all(place, integral);
    p.set(frame, parent);
    p.set(position, limit);
    p.set(done, count);
}
