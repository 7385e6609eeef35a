//! The traversal of Python's expression graphs, on which planning spends most of its time.

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use rustc_hash::FxHashSet;

/// Lists the nodes under `roots`, each after its operands. It does not descend below a node that `is_leaf` accepts.
#[pyfunction]
#[pyo3(signature = (roots, is_leaf = None))]
pub fn topological<'py>(
    roots: &Bound<'py, PyAny>,
    is_leaf: Option<&Bound<'py, PyAny>>,
) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let (mut order, mut path) = (Vec::new(), Vec::new());
    // Each node seen is held by `path` or `order`, so its address stays its own.
    let mut seen = FxHashSet::default();
    for root in roots.try_iter()? {
        let mut next = Some(root?);
        loop {
            if let Some(node) = next.filter(|node| seen.insert(node.as_ptr() as usize)) {
                let args = node.getattr(intern!(roots.py(), "args"))?.cast_into::<PyTuple>()?;
                if args.is_empty() || is_leaf.map_or(Ok(false), |test| test.call1((&node,))?.is_truthy())? {
                    order.push(node);
                } else {
                    path.push((node, args.into_iter()));
                }
            }
            let Some((_, args)) = path.last_mut() else { break };
            next = args.next();
            if next.is_none() {
                order.extend(path.pop().map(|(node, _)| node));
            }
        }
    }
    Ok(order)
}
