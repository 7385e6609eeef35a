//! Arrays that are attached to a plan because they are too large to be written into it. They stay with their
//! owner, who lends them to a thread for as long as it draws.

/// One attached array. A plan names it by its place among them.
#[derive(Clone, Copy, Debug)]
pub enum Array<'a> {
    Floats(&'a [f64]),
    Narrow(&'a [i32]),
    Wide(&'a [i64]),
}

impl<'a> Array<'a> {
    /// Returns the values if they are floats.
    pub fn floats(self) -> Option<&'a [f64]> {
        if let Self::Floats(values) = self { Some(values) } else { None }
    }
}

/// The owner of a plan's arrays, which lends them without a copy.
pub trait Attachments: Send + Sync {
    /// Calls `borrower` once, with all the arrays.
    fn lend(&self, borrower: &mut (dyn FnMut(&[Array<'_>]) + Send)) -> Result<(), String>;
}

/// Borrows the owner's arrays, and returns what `task` makes of them.
pub fn with_arrays<T: Send>(
    owner: &dyn Attachments,
    mut task: impl FnMut(&[Array<'_>]) -> T + Send,
) -> Result<T, String> {
    let mut result = None;
    owner.lend(&mut |arrays| result = Some(task(arrays)))?;
    result.ok_or_else(|| "the arrays were not lent".to_owned())
}
