"""Ordinary differential equations, by recursive Monte Carlo.

rrmc                 recursion within time steps
rmc                  plain recursion; `branching` finds where polynomials have a variance
green                rrmc with an exact linear part, for boundary value problems and where `stiffness` chooses it
boundary_value       rmc and coupled_splitting for boundary value problems
random_ode, records  random parameters; `shooting` brings their boundary value problems to initial values
mesh, borrowing      steps that respect the coefficients' features, and their reuse at other parameters
reference_path       steps that respect a nonlinear or random solution's features
singular_centre      radial problems that start at their singular point
recursion, samplers  the recursion's tapes and plans
rounding             a first short run, for the rounding error and as a cross-check
"""

from collections.abc import Callable

from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context
from rmcserve._estimation.protocol import Strategy
from rmcserve._methods.ode.mesh import MeshedSystem, mesh_system
from rmcserve._methods.ode.singular_centre import off_centre
from rmcserve._methods.options import Options
from rmcserve._models import reading
from rmcserve._models.ode import DeterministicOde, OdeModel


def meshed_model(model: DeterministicOde, options: Options) -> tuple[DeterministicOde, MeshedSystem]:
    """Prepare a problem without random parameters for any method."""
    options.refuse("without random parameters", "points")
    model = off_centre(model)
    stops = model.boundary.observations.time.tolist() if model.boundary else []
    return model, mesh_system(model.system, model.observations, stops)


def compiled(
    method: str, model: OdeModel, lines: list[str], unbiased: bool, strategy: Callable[[Context], Strategy]
) -> CompiledEstimator:
    """Put a strategy together with the model's estimands and warnings."""
    return CompiledEstimator(method, unbiased, model.estimands, lines, reading.unused(model.vocabulary), strategy)
