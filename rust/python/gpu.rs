//! The bindings of the feature `gpu`.

use std::sync::Arc;

use numpy::{IntoPyArray, PyArray1};
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;

use super::{NumpyArrays, Pool, Run};
use crate::gpu::{self, Kernel};
use crate::isa::Isa;
use crate::plan::Plan;

#[pyfunction]
fn adapters(py: Python<'_>) -> Vec<gpu::Description> {
    py.detach(gpu::adapters)
}

#[pyclass(frozen, module = "rmcserve._core")]
struct Device(Arc<gpu::Device>);

#[pymethods]
impl Device {
    #[new]
    fn new(py: Python<'_>, adapter: usize) -> PyResult<Self> {
        py.detach(|| gpu::Device::shared(adapter)).map(Self).map_err(PyRuntimeError::new_err)
    }

    fn destroy(&self) {
        self.0.destroy();
    }
}

#[pyclass(frozen, extends = Run, module = "rmcserve._core")]
struct DeviceRun(Arc<Kernel>);

#[pymethods]
impl DeviceRun {
    #[new]
    fn new(py: Python<'_>, plan: &str, device: &Device, seed: u64, stream: u64) -> PyResult<PyClassInitializer<Self>> {
        let prepared = py.detach(|| {
            let mut plan = Plan::from_json(plan, &[])?;
            let kernel = Kernel::new(&plan, Arc::clone(&device.0), seed, stream)?;
            plan.block_size = kernel.block_size();
            Ok::<_, String>((plan, kernel))
        });
        let (plan, kernel) = prepared.map_err(PyValueError::new_err)?;
        let run = crate::run::Run::new(plan, Box::new(NumpyArrays(Vec::new())), Isa::available()[0], seed, stream);
        Ok(PyClassInitializer::from(Run(run)).add_subclass(Self(Arc::new(kernel))))
    }

    fn extend(this: PyRef<'_, Self>, pool: &Pool, samples: u64) -> PyResult<()> {
        this.as_super().0.extend_on(&this.0, &pool.0, samples).map_err(PyRuntimeError::new_err)
    }

    fn findings<'py>(&self, py: Python<'py>) -> [Bound<'py, PyArray1<f64>>; 2] {
        let findings = self.0.findings();
        [findings.rounding, findings.deviation].map(|values| values.into_pyarray(py))
    }
}

/// Adds the GPU's function and classes to the module.
pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(adapters, module)?)?;
    module.add_class::<Device>()?;
    module.add_class::<DeviceRun>()
}
