"""Probabilistic domain decomposition for elliptic equations in the plane, and its iterated form (Bernal and Acebrón, "A
multigrid-like algorithm for probabilistic domain decomposition"). Walks give the solution at nodes on the interfaces,
and finite elements then solve each subdomain alone. A half-width δ costs δ^-3, or near δ^-2 if iterated.

partition, interfaces   the cuts; their nodes, and interpolation between those
mesh, resolution        triangles, and a first refinement
elements                the solve of one subdomain
subdomains              from nodal values to the field; the errors of that, and refinement until they fit
nodes, levels           the walks from each node; the estimator that brings them to one tolerance
fitting, schedule       the nodal constants; the tolerances of the levels
step_bias, propagation  how the errors of the nodes carry over to the estimates
gradient_table          a field as a control variate
solver                  the stages and their levels
"""

from rmcserve._analysis.features import analyse
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context
from rmcserve._estimation.protocol import Strategy
from rmcserve._geometry.shapes import Faceted, primitives
from rmcserve._methods.options import Options
from rmcserve._methods.pde.gobet_menozzi import GobetMenozzi
from rmcserve._methods.pde.points import compile_model, compile_walk
from rmcserve._models.pde.model import PdeModel
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError
from rmcserve._problem.keys import Problem


def compile_decomposition(problem: Problem, model: PdeModel, options: Options) -> CompiledEstimator:
    """Compile `pdd` or `iterpdd`, or say why they do not apply."""
    if cause := unsupported(model):
        message = f"{options.method} cannot take a problem with {cause}; use spheres or gobet_menozzi"
        raise ProblemError(message, field="method")
    if not len(model.query_points):
        return compile_walk(problem, options.method, GobetMenozzi(model, model.query_points), options)

    def solve(context: Context) -> Strategy:
        # This brings SciPy and scikit-fem, which take long to import.
        from rmcserve._methods.pde.decomposition.solver import PddSolver

        return PddSolver(context, model, options).solve()

    return compile_model(problem, model, options.method, False, solve)


def unsupported(model: PdeModel) -> str | None:
    """Name what keeps domain decomposition from applying, if anything does."""
    equation, domain = model.equation, model.domain
    if model.is_parabolic or len(domain.x) != 2:
        return "time" if model.is_parabolic else "other than two dimensions"
    if not domain.is_bounded:
        return "a side without a condition" if model.natural.faces else "an unbounded domain"
    if (model.query_points.axes >= 0).any():
        return "a derivative among the estimates"
    corners = sum(len(part.surface.facets) for part in primitives(domain.shape) if isinstance(part, Faceted))
    if corners > limits.DECOMPOSED_CORNERS:
        return f"more than {limits.DECOMPOSED_CORNERS:,} corners"
    if not equation.isotropic and analyse(equation.diffusion.values(), domain.x).jumps:
        return "an anisotropic diffusion that jumps"
    matrices = equation.matrices(domain, domain.scattered_points)
    is_flat = matrices[:, 0, 0] * matrices[:, 1, 1] * (1 - 1e-9) <= matrices[:, 0, 1] ** 2
    return "a degenerate diffusion" if is_flat.any() else None
