//! The bindings for surfaces.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::{Floats, NumpyArrays};
use crate::arrays::with_arrays;
use crate::geometry::checks::{Clash, Fault, TooTangled};
use crate::geometry::{Hierarchy, Probe, Surface};
use crate::require;

type Integers<'py, T> = Bound<'py, PyArray1<T>>;
type NamedFault = Option<(usize, usize, &'static str)>;

/// `facets` is the length of an array that has an entry for each facet, if there is one.
fn with_surface<T: Send>(
    arrays: Vec<Py<PyAny>>,
    facets: Option<usize>,
    task: impl Fn(Surface<'_>) -> T + Sync,
) -> PyResult<T> {
    let result = with_arrays(&NumpyArrays(arrays), |arrays| {
        let surface = Surface::new(arrays)?;
        require(facets.is_none_or(|count| count == surface.facet_count()), "each facet needs one entry")?;
        Ok(task(surface))
    });
    result.flatten().map_err(PyValueError::new_err)
}

#[pyfunction]
fn build_surface<'py>(
    py: Python<'py>,
    corners: PyReadonlyArray1<'py, f64>,
    is_planar: bool,
) -> PyResult<(Floats<'py>, Integers<'py, i32>, Floats<'py>, Integers<'py, i64>)> {
    let facets = corners.as_slice()?.as_chunks().0.as_chunks().0;
    let Hierarchy { header, nodes, corners, order } =
        py.detach(|| Hierarchy::new(facets, is_planar)).map_err(PyValueError::new_err)?;
    Ok((header.into_pyarray(py), nodes.into_pyarray(py), corners.into_pyarray(py), order.into_pyarray(py)))
}

#[pyfunction]
fn probe_surface<'py>(
    py: Python<'py>,
    surface: Vec<Py<PyAny>>,
    points: PyReadonlyArray1<'py, f64>,
) -> PyResult<Floats<'py>> {
    let points = points.as_slice()?.as_chunks().0;
    let answers = with_surface(surface, None, |surface| {
        let answer = |&point| {
            let mut probe = Probe::NONE;
            surface.probe(point, f64::INFINITY, &mut probe);
            [probe.depth].into_iter().chain(probe.foot).chain(probe.normal)
        };
        points.iter().flat_map(answer).collect::<Vec<_>>()
    })?;
    Ok(answers.into_pyarray(py))
}

fn named(outcome: Result<Option<Fault>, TooTangled>) -> NamedFault {
    match outcome {
        Ok(None) => None,
        Ok(Some((a, b, Clash::Cross))) => Some((a, b, "cross")),
        Ok(Some((a, b, Clash::Overlap))) => Some((a, b, "overlap")),
        Ok(Some((a, b, Clash::Touch))) => Some((a, b, "touch")),
        Err(TooTangled) => Some((0, 0, "tangled")),
    }
}

#[pyfunction]
fn clashing_edges(surface: Vec<Py<PyAny>>, order: PyReadonlyArray1<'_, i64>, budget: usize) -> PyResult<NamedFault> {
    let order = order.as_slice()?;
    with_surface(surface, Some(order.len()), |surface| named(surface.clashing_edges(order, budget)))
}

#[pyfunction]
fn clashing_triangles(
    surface: Vec<Py<PyAny>>,
    tolerances: PyReadonlyArray1<'_, f64>,
    budget: usize,
) -> PyResult<NamedFault> {
    let tolerances = tolerances.as_slice()?;
    with_surface(surface, Some(tolerances.len()), |surface| named(surface.clashing_triangles(tolerances, budget)))
}

#[pyfunction]
fn facings<'py>(
    py: Python<'py>,
    surface: Vec<Py<PyAny>>,
    tolerances: PyReadonlyArray1<'py, f64>,
) -> PyResult<Integers<'py, i32>> {
    let tolerances = tolerances.as_slice()?;
    Ok(with_surface(surface, Some(tolerances.len()), |surface| surface.facings(tolerances))?.into_pyarray(py))
}

/// Adds the functions on surfaces to the module.
pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(build_surface, module)?)?;
    module.add_function(wrap_pyfunction!(probe_surface, module)?)?;
    module.add_function(wrap_pyfunction!(clashing_edges, module)?)?;
    module.add_function(wrap_pyfunction!(clashing_triangles, module)?)?;
    module.add_function(wrap_pyfunction!(facings, module)?)
}
