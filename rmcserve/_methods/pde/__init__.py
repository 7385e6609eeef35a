"""Linear elliptic and parabolic PDEs with Dirichlet data, by Feynman-Kac walks from the query points.

spheres, gobet_menozzi, lattice   the methods at points, each a `walk`
step_size, step_limits            the time step, and the narrow features that it has to resolve
adaptive_step                     shorter steps near small holes
exit_test                         exits that fall between steps
control                           a control variate from an approximate solution
score_bounds, unbounded           how large an unseen score could be; sources in unbounded domains
points                            pilots and levels
decomposition, decomposable       whole fields in the plane, and the problems that allow them
options, routes                   the options, and the choice of `auto`
"""

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import CompiledEstimator
from rmcserve._geometry.shapes import Faceted, primitives
from rmcserve._methods.pde.options import OPTIONS, read_options
from rmcserve._methods.pde.routes import Router
from rmcserve._methods.registry import refuse_on_gpu
from rmcserve._models import pde, reading
from rmcserve._models.pde.model import is_atom, read_query_points
from rmcserve._problem.keys import Problem


def prepare(problem: Problem) -> CompiledEstimator:
    """Read the problem, choose its method, and compile its estimator."""
    reading.method_name(problem.method, OPTIONS)
    model = pde.read(problem)
    if any(isinstance(part, Faceted) for part in primitives(model.domain.shape)):
        refuse_on_gpu(problem, "a domain with a polygon or a mesh")
    estimand_map = EstimandMap(model.estimands, is_atom)
    query_points = read_query_points(model, estimand_map)
    options = read_options(problem.method, model, query_points)
    router = Router(problem, model, query_points, estimand_map, options)
    warnings = [*reading.unused(model.space.vocabulary), *model.warnings]
    is_unbiased = router.points.is_exact and estimand_map.is_linear
    description = model.describe(len(query_points))
    return CompiledEstimator(options.method, is_unbiased, model.estimands, description, warnings, router.solve)
