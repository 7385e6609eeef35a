//! The bindings: `rmcserve._core`. They convert and nothing more; `_core.pyi` describes them.

mod geometry;
#[cfg(feature = "gpu")]
mod gpu;
mod graph;

use std::time::Duration;

use numpy::{IntoPyArray, PyArray1, PyArrayMethods, PyReadonlyArray1};
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};

use crate::arrays::{Array, Attachments, with_arrays};
use crate::isa::Isa;
use crate::plan::Plan;
use crate::random::points;
use crate::sparse::Matrix;
use crate::tape::{self, Operation};

fn operation(name: &str, arity: usize) -> PyResult<Operation> {
    let operation =
        serde_json::from_value::<Operation>(name.into()).ok().filter(|operation| operation.arity() == arity);
    operation.ok_or_else(|| PyValueError::new_err(format!("no operation {name} of {arity} operands")))
}

#[pyfunction]
fn instruction_sets() -> Vec<&'static str> {
    Isa::available().into_iter().map(Isa::name).collect()
}

#[pyfunction]
fn usable_cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

#[pyfunction]
fn apply_scalar(name: &str, operands: Vec<f64>) -> PyResult<f64> {
    Ok(operation(name, operands.len())?.scalar([0, 1, 2].map(|at| operands.get(at).copied().unwrap_or(0.0))))
}

#[pyfunction]
fn apply<'py>(
    py: Python<'py>,
    name: &str,
    operands: Vec<PyReadonlyArray1<'py, f64>>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let operation = operation(name, operands.len())?;
    let columns: Vec<Vec<f64>> = operands.iter().map(|operand| operand.as_array().to_vec()).collect();
    if columns.iter().any(|column| column.len() != columns[0].len()) {
        return Err(PyValueError::new_err("the operands differ in length"));
    }
    let columns: Vec<&[f64]> = columns.iter().map(Vec::as_slice).collect();
    Ok(tape::apply(operation, Isa::available()[0], &columns).into_pyarray(py))
}

#[pyclass(frozen, module = "rmcserve._core")]
struct Tape(tape::Tape);

#[pymethods]
impl Tape {
    #[new]
    fn new(text: &str) -> PyResult<Self> {
        let tape: tape::Tape = serde_json::from_str(text).map_err(|error| PyValueError::new_err(error.to_string()))?;
        tape.check(tape.scalar_inputs(), tape.inputs(), tape.outputs()).map_err(PyValueError::new_err)?;
        Ok(Self(tape))
    }

    fn run<'py>(
        &self,
        py: Python<'py>,
        uniforms: Vec<f64>,
        inputs: PyReadonlyArray1<'py, f64>,
        count: usize,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let inputs = inputs.as_slice()?;
        if count == 0 || (uniforms.len(), inputs.len()) != (self.0.scalar_inputs(), self.0.inputs() * count) {
            return Err(PyValueError::new_err("the inputs do not fit the tape"));
        }
        Ok(tape::evaluate(&self.0, Isa::available()[0], &uniforms, inputs, count).into_pyarray(py))
    }
}

#[pyfunction]
fn sobol_point(dimension: usize, index: u32) -> PyResult<f64> {
    if dimension >= points::MOST_SOBOL_DIMENSIONS {
        return Err(PyValueError::new_err("no such dimension"));
    }
    Ok(f64::from(points::sobol(dimension, index)) / 2f64.powi(32))
}

/// NumPy's arrays, read in place. A thread holds the GIL only to borrow them and to give them back.
struct NumpyArrays(Vec<Py<PyAny>>);

enum Borrowed<'py> {
    Floats(PyReadonlyArray1<'py, f64>),
    Narrow(PyReadonlyArray1<'py, i32>),
    Wide(PyReadonlyArray1<'py, i64>),
}

impl<'py> Borrowed<'py> {
    fn new(object: &Bound<'py, PyAny>) -> Option<Self> {
        fn of<'py, T: numpy::Element>(object: &Bound<'py, PyAny>) -> Option<PyReadonlyArray1<'py, T>> {
            object.cast::<PyArray1<T>>().ok()?.try_readonly().ok()
        }
        of(object).map(Self::Floats).or_else(|| of(object).map(Self::Narrow)).or_else(|| of(object).map(Self::Wide))
    }

    fn array(&self) -> Option<Array<'_>> {
        match self {
            Self::Floats(array) => array.as_slice().ok().map(Array::Floats),
            Self::Narrow(array) => array.as_slice().ok().map(Array::Narrow),
            Self::Wide(array) => array.as_slice().ok().map(Array::Wide),
        }
    }
}

impl Attachments for NumpyArrays {
    fn lend(&self, borrower: &mut (dyn FnMut(&[Array<'_>]) + Send)) -> Result<(), String> {
        if self.0.is_empty() {
            borrower(&[]);
            return Ok(());
        }
        let lent = Python::try_attach(|py| {
            let borrowed: Vec<_> = self.0.iter().map(|object| Borrowed::new(object.bind(py))).collect::<Option<_>>()?;
            let arrays: Vec<_> = borrowed.iter().map(Borrowed::array).collect::<Option<_>>()?;
            py.detach(|| borrower(&arrays));
            Some(())
        });
        lent.flatten().ok_or_else(|| "attached arrays are flat and contiguous, of float64, int32 or int64".to_owned())
    }
}

fn with_matrix<T: Send>(arrays: Vec<Py<PyAny>>, task: impl Fn(Matrix<'_>) -> T + Sync) -> PyResult<T> {
    with_arrays(&NumpyArrays(arrays), |arrays| Matrix::new(arrays).map(&task)).flatten().map_err(PyValueError::new_err)
}

type Floats<'py> = Bound<'py, PyArray1<f64>>;

#[pyfunction]
fn row_sums(py: Python<'_>, matrix: Vec<Py<PyAny>>) -> PyResult<(Floats<'_>, Floats<'_>, (bool, bool))> {
    let sums = with_matrix(matrix, |matrix| matrix.row_sums())?;
    Ok((sums.diagonal.into_pyarray(py), sums.outflow.into_pyarray(py), sums.signs))
}

#[pyfunction]
fn reach(
    matrix: Vec<Py<PyAny>>,
    origins: Vec<usize>,
    jumps: u64,
    budget: usize,
) -> PyResult<Option<(Vec<usize>, bool)>> {
    with_matrix(matrix, |matrix| matrix.reach(&origins, jumps, budget))
}

/// Each solve owns its threads, so a pool is never inherited through a fork.
#[pyclass(frozen, module = "rmcserve._core")]
struct Pool(rayon::ThreadPool);

#[pymethods]
impl Pool {
    #[new]
    fn new(threads: usize) -> PyResult<Self> {
        let builder = rayon::ThreadPoolBuilder::new().num_threads(threads).thread_name(|at| format!("rmcserve-{at}"));
        builder.build().map(Self).map_err(|error| PyRuntimeError::new_err(error.to_string()))
    }
}

#[pyclass(frozen, subclass, module = "rmcserve._core")]
struct Run(crate::run::Run);

#[pymethods]
impl Run {
    #[new]
    #[pyo3(signature = (plan, instruction_set, seed, stream, arrays = Vec::new()))]
    fn new(
        py: Python<'_>,
        plan: &str,
        instruction_set: &str,
        seed: u64,
        stream: u64,
        arrays: Vec<Py<PyAny>>,
    ) -> PyResult<Self> {
        let isa = Isa::named(instruction_set)
            .ok_or_else(|| PyValueError::new_err(format!("this CPU has no {instruction_set}")))?;
        let attached = Box::new(NumpyArrays(arrays));
        let plan = py.detach(|| with_arrays(&*attached, |arrays| Plan::from_json(plan, arrays)).flatten());
        Ok(Self(crate::run::Run::new(plan.map_err(PyValueError::new_err)?, attached, isa, seed, stream)))
    }

    fn extend(&self, pool: &Pool, samples: u64) -> PyResult<()> {
        self.0.extend(&pool.0, samples).map_err(PyRuntimeError::new_err)
    }

    fn extend_here(&self, py: Python<'_>, samples: u64) -> PyResult<()> {
        py.detach(|| self.0.extend_here(samples)).map_err(PyRuntimeError::new_err)
    }

    fn delegate(&self, samples: u64) -> u64 {
        self.0.delegate(samples)
    }

    fn start_at(&self, first: u64) -> PyResult<()> {
        self.0.start_at(first).map_err(PyValueError::new_err)
    }

    fn part<'py>(&self, py: Python<'py>) -> Bound<'py, PyBytes> {
        PyBytes::new(py, &py.detach(|| self.0.part()))
    }

    fn absorb(&self, py: Python<'_>, part: &[u8]) -> PyResult<bool> {
        py.detach(|| self.0.absorb(part)).map_err(PyValueError::new_err)
    }

    fn wait(&self, py: Python<'_>, seconds: f64) -> PyResult<bool> {
        let timeout = Duration::try_from_secs_f64(seconds).unwrap_or_default();
        py.detach(|| self.0.wait(timeout)).map_err(PyRuntimeError::new_err)
    }

    fn stop(&self) {
        self.0.stop();
    }

    fn state<'py>(&self, py: Python<'py>) -> (u64, Bound<'py, PyBytes>) {
        let (samples, bytes) = py.detach(|| self.0.state());
        (samples, PyBytes::new(py, &bytes))
    }

    fn restore(&self, py: Python<'_>, state: &[u8]) -> PyResult<()> {
        py.detach(|| self.0.restore(state)).map_err(PyValueError::new_err)
    }

    fn block<'py>(&self, py: Python<'py>, block: u64, samples: u64) -> PyResult<Floats<'py>> {
        Ok(py.detach(|| self.0.block(block, samples)).map_err(PyRuntimeError::new_err)?.into_pyarray(py))
    }

    fn summary<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let tally = py.detach(|| self.0.tally());
        let summary = PyDict::new(py);
        summary.set_item("count", tally.count)?;
        summary.set_item("steps", tally.steps)?;
        summary.set_item("mean", PyArray1::from_iter(py, tally.moments.iter().map(|moments| moments.mean)))?;
        let shapes: Vec<[f64; 3]> = tally.moments.iter().map(|moments| moments.shape(tally.count as f64)).collect();
        for (at, name) in ["deviation", "skewness", "kurtosis"].into_iter().enumerate() {
            summary.set_item(name, PyArray1::from_iter(py, shapes.iter().map(|shape| shape[at])))?;
        }
        summary.set_item("replicates", tally.replicates.as_flattened().to_vec().into_pyarray(py))?;
        summary.set_item("correlation", tally.correlations().into_pyarray(py))?;
        let extremes = tally.extremes().into_iter().map(|[low, high]| (low.into_pyarray(py), high.into_pyarray(py)));
        summary.set_item("extremes", extremes.collect::<Vec<_>>())?;
        Ok(summary)
    }
}

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(instruction_sets, module)?)?;
    module.add_function(wrap_pyfunction!(usable_cores, module)?)?;
    module.add_function(wrap_pyfunction!(apply_scalar, module)?)?;
    module.add_function(wrap_pyfunction!(apply, module)?)?;
    module.add_function(wrap_pyfunction!(sobol_point, module)?)?;
    module.add_function(wrap_pyfunction!(row_sums, module)?)?;
    module.add_function(wrap_pyfunction!(reach, module)?)?;
    module.add_function(wrap_pyfunction!(graph::topological, module)?)?;
    geometry::register(module)?;
    #[cfg(feature = "gpu")]
    gpu::register(module)?;
    module.add_class::<Tape>()?;
    module.add_class::<Pool>()?;
    module.add_class::<Run>()
}
