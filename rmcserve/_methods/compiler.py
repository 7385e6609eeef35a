"""From a problem to its compiled estimator: the kind reads a model, and the method compiles it."""

from importlib import import_module

import numpy as np

from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._graph.evaluation import Array
from rmcserve._language.expander import SweepNeeded
from rmcserve._methods.registry import methods_of, read_options, refuse_on_gpu
from rmcserve._methods.sweep import compile_sweep
from rmcserve._models.reading import refuse_as_variable
from rmcserve._problem.errors import USE_CPU, ProblemError
from rmcserve._problem.keys import Problem


def compile_estimator(problem: Problem) -> CompiledEstimator:
    """Do all that can be done without sampling. A fault of the problem is found here or earlier."""
    swept: dict[str, Array] = {}
    while True:
        try:
            return compile_sweep(problem, swept, _compiled) if swept else _compiled(problem)
        except SweepNeeded as needed:
            refuse_as_variable(problem, needed.name, needed.vocabulary)
            swept[needed.name] = needed.vocabulary.grid_axes[needed.name]


def _compiled(problem: Problem) -> CompiledEstimator:
    options, methods = read_options(problem), methods_of(problem.kind)
    module, function = methods[options.method].compiler.split(":")
    # Planning meets infinities on purpose, and says so in its own words.
    with np.errstate(all="ignore"):
        model = import_module(f"rmcserve._models.{problem.kind}").read(problem)
        compile_method = getattr(import_module(f"rmcserve._methods.{module}"), function)
        compiled: CompiledEstimator = compile_method(problem, model, options)
    if problem.device == "gpu":
        if not methods[compiled.method].has_gpu_kernel:
            refuse_on_gpu(problem, f"the method {compiled.method}")
        if not problem.atol and problem.rtol is not None and problem.rtol < 1e-6:
            raise ProblemError(f"a GPU's single precision cannot hold an rtol below 1e-6; {USE_CPU}", field="rtol")
    return compiled
