//! The loop that applies one operation to a row of lanes, compiled for each mix of operand kinds.

use std::cell::Cell;

use fearless_simd::{f64x8, prelude::*};

use super::Operation;
use crate::isa::{Isa, with_simd};
use crate::lanes::{PACK, Pack};

/// The slots of a tape while it runs. Cells let an instruction write to a row that it also reads.
#[derive(Clone, Copy)]
pub struct Slots<'a> {
    pub isa: Isa,
    pub scalars: &'a [f64],
    pub packs: &'a [Cell<Pack>],
    /// The packs in use in each row.
    pub length: usize,
}

impl<'a> Slots<'a> {
    /// Returns the packs in use of the row that begins at pack `start`.
    #[inline(always)]
    pub fn row(&self, start: u32) -> &'a [Cell<Pack>] {
        &self.packs[start as usize..][..self.length]
    }
}

/// The target, then the operands: where each row starts, or which scalar slot it is.
pub type Places = [u32; 4];
/// Runs one instruction over the lanes.
pub type Loop = fn(&Slots<'_>, &Places);

/// The vector form of one operation.
pub trait Kernel {
    const OPERATION: Operation;
    const ARITY: usize;
    fn apply<S: Simd>(simd: S, operands: [f64x8<S>; 3]) -> f64x8<S>;
}

/// Chooses an instruction's loop once, so that running it tests nothing but the instruction set.
pub fn select<K: Kernel>(is_row: [bool; 3]) -> Loop {
    if is_row[0] { select_rest::<K, Row>(is_row) } else { select_rest::<K, Scalar>(is_row) }
}

fn select_rest<K: Kernel, X: Source>(is_row: [bool; 3]) -> Loop {
    if const { K::ARITY == 1 } {
        run::<K, X, Unused, Unused>
    } else if const { K::ARITY == 2 } {
        if is_row[1] { run::<K, X, Row, Unused> } else { run::<K, X, Scalar, Unused> }
    } else {
        match is_row {
            [_, true, true] => run::<K, X, Row, Row>,
            [_, true, false] => run::<K, X, Row, Scalar>,
            [_, false, true] => run::<K, X, Scalar, Row>,
            [_, false, false] => run::<K, X, Scalar, Scalar>,
        }
    }
}

/// Says how a loop reads one kind of operand.
pub trait Source {
    type Data<'a>: Copy;
    fn find<'a>(slots: &Slots<'a>, place: u32) -> Self::Data<'a>;
    fn load(data: Self::Data<'_>, pack: usize) -> Pack;
}

/// An operand with a value for each lane.
pub struct Row;
/// An operand with one value for all lanes.
pub struct Scalar;
struct Unused;

impl Source for Row {
    type Data<'a> = &'a [Cell<Pack>];
    #[inline(always)]
    fn find<'a>(slots: &Slots<'a>, place: u32) -> Self::Data<'a> {
        slots.row(place)
    }
    #[inline(always)]
    fn load(data: Self::Data<'_>, pack: usize) -> Pack {
        data[pack].get()
    }
}

impl Source for Scalar {
    type Data<'a> = f64;
    #[inline(always)]
    fn find(slots: &Slots<'_>, place: u32) -> f64 {
        slots.scalars[place as usize]
    }
    #[inline(always)]
    fn load(data: f64, _: usize) -> Pack {
        [data; PACK]
    }
}

impl Source for Unused {
    type Data<'a> = ();
    #[inline(always)]
    fn find(_: &Slots<'_>, _: u32) {}
    #[inline(always)]
    fn load((): (), _: usize) -> Pack {
        [0.0; PACK]
    }
}

/// Sets each pack of the target to `$result`, with the operands' packs bound to `$x`, `$y` and `$z`.
macro_rules! each_pack {
    ($slots:ident, $places:ident, |$x:ident, $y:ident, $z:ident| $result:expr) => {{
        let out = $slots.row($places[0]);
        let sources = (X::find($slots, $places[1]), Y::find($slots, $places[2]), Z::find($slots, $places[3]));
        for pack in 0..out.len() {
            let ($x, $y, $z) = (X::load(sources.0, pack), Y::load(sources.1, pack), Z::load(sources.2, pack));
            out[pack].set($result);
        }
    }};
}

fn run<K: Kernel, X: Source, Y: Source, Z: Source>(slots: &Slots<'_>, places: &Places) {
    with_simd!(
        slots.isa,
        simd => each_pack!(slots, places, |x, y, z| *K::apply(simd, [x.simd_into(simd), y.simd_into(simd), z.simd_into(simd)])),
        portable => portable::<K, X, Y, Z>(slots, places)
    );
}

/// Reads the entries of a table at the operand's whole parts, held within its ends. An undefined place stays so.
pub fn gather(slots: &Slots<'_>, &[target, source, ..]: &Places, table: &[f64]) {
    // Adding this leaves a whole number in the low bits.
    const WHOLE: f64 = (1u64 << 52) as f64;
    let last = table.len() - 1;
    with_simd!(slots.isa, simd => for (out, places) in slots.row(target).iter().zip(slots.row(source)) {
        let places = f64x8::simd_from(simd, places.get());
        let held = places.simd_gt(0.0).select(places, f64x8::splat(simd, 0.0)).min(last as f64);
        let (numbers, mut entries) = ((held.floor() + WHOLE).to_bits(), [0.0; PACK]);
        for lane in 0..PACK {
            entries[lane] = table[(numbers[lane] as u32 as usize).min(last)];
        }
        out.set(*places.is_nan().select(places, f64x8::simd_from(simd, entries)));
    });
}

/// Without a fused multiply-add in hardware, the vector kernels would be slower than the reference.
#[inline(never)]
fn portable<K: Kernel, X: Source, Y: Source, Z: Source>(slots: &Slots<'_>, places: &Places) {
    each_pack!(slots, places, |x, y, z| std::array::from_fn(|at| K::OPERATION.scalar([x[at], y[at], z[at]])));
}
