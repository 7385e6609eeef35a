"""Reads a linear elliptic or parabolic PDE with Dirichlet data into a frozen `PdeModel`, which knows no method.

notation                  the variables, the unknown, and texts with partial derivatives
equation                  the coefficients, and the equation's type
domain, inequalities      the key `domain`
conditions                boundary values, and initial or final ones
natural                   sides that need no condition (Fichera)
boundary_classification   walls that the drift keeps walks from (Feller)
unbounded                 what a source must be like in an unbounded domain, and how fast coefficients may grow (Feller)
model                     all that together, and the query points that need walks
"""

from dataclasses import replace
from functools import partial

from rmcserve._geometry.domain import Domain
from rmcserve._graph.guards import with_guarded_parts
from rmcserve._language.declarations import declare
from rmcserve._language.estimates import read_estimates, read_grid
from rmcserve._language.expander import Vocabulary
from rmcserve._language.parser import parse_statement
from rmcserve._models import reading
from rmcserve._models.pde.boundary_classification import wall_order
from rmcserve._models.pde.conditions import read_conditions, with_ties
from rmcserve._models.pde.domain import DomainReader
from rmcserve._models.pde.equation import classified, read_equation
from rmcserve._models.pde.model import PdeModel, queried_points, within_domain
from rmcserve._models.pde.natural import NaturalBoundary, implied_faces, is_natural, unreached_faces
from rmcserve._models.pde.notation import PdeExpander, SpaceTime, find_unknown, read_variables
from rmcserve._models.pde.unbounded import source_scale, within_ends
from rmcserve._problem.errors import ProblemError, Span
from rmcserve._problem.keys import Problem
from rmcserve._result.result import ResultWarning


def read(problem: Problem) -> PdeModel:
    """Read a problem of the kind `pde` into its model, and refuse what is ill-posed or not supported."""
    reading.refuse_keys(problem, "calculus")
    if len(problem.equations) != 1:
        wanted = "systems are not solved" if problem.equations else 'as in equations = ["laplacian(u) = -1"]'
        raise ProblemError(f"there is one equation, for one unknown; {wanted}", field="equations")
    vocabulary = Vocabulary(declare(problem.parameters, problem.definitions, []), ["x"])
    symbols = read_variables(problem.variables, vocabulary)
    statement = parse_statement(Span.whole("equations[0]", problem.equations[0]), symbols)
    if statement.loops:
        raise statement.span.error("there is one equation, for one unknown; systems are not solved")
    space = SpaceTime(vocabulary, find_unknown(statement, symbols, vocabulary), symbols)
    vocabulary.variables, vocabulary.unknowns = list(symbols), {space.unknown: 0}
    grid, reader = read_grid(problem.grid, vocabulary), PdeExpander(space, symbols)
    node = reader.scalar(statement.left, {}) - reader.scalar(statement.right, {})
    equation, region = read_equation(node, space, statement.span), DomainReader(problem, space)
    equation = equation.mapped(lambda node: with_guarded_parts([node], space.t)[0])
    conditions = read_conditions(problem.conditions, space, region.shape)
    vocabulary.used -= grid.keys()
    estimands = read_estimates(problem.estimate, grid, vocabulary, lambda scope: PdeExpander(space, scope))

    queried = queried_points(estimands, space)
    times = (min(queried.t.min(), conditions.time), max(queried.t.max(), conditions.time))
    domain = Domain(region.shape, space.x, space.t, queried, times)
    if not len(domain.interior):
        raise region.span.error("this domain is empty, or too thin for double precision")
    if (seam := domain.seam) is not None:
        place = ", ".join(f"{coordinate:.6g}" for coordinate in seam[:6])
        raise region.span.error(f"two parts only touch at ({place}), which would leave a wall there; let them overlap")
    unreached = unreached_faces(equation, domain)
    bare = [face for face in conditions.bare_faces if face not in unreached]
    for axis, _, side in (face for face in bare if not is_natural(face, equation, space, domain)):
        where = f"{space.x[axis].label} = {side.value:g}" if side.value is not None else "a moving side"
        message = f'a boundary condition is needed at {where}; add "{space.unknown} = ... on boundary"'
        raise ProblemError(message, field="conditions")
    faces = [*bare, *unreached] if domain.has_walls else implied_faces(equation, space, domain, queried)
    equation = classified(equation, space, domain)
    natural = NaturalBoundary.of(faces, equation, domain)
    if natural.faces:
        domain = domain.with_shape(natural.opened(region.shape))
        held = partial(natural.held, space=space)
        equation, conditions = equation.mapped(held), conditions.mapped(held)
    model = PdeModel(space, equation, with_ties(conditions, domain), domain, natural)
    estimands = [within_domain(model, estimand) for estimand in estimands]
    # A pole at a single point does no harm, and the points asked for are often just there.
    for span, message in model.faults(model.off_poles(domain.scattered_points), domain.boundary):
        raise span.error(message)
    wall_order(equation, space, domain)
    model = within_ends(model, queried)
    idle = [f"{space.x[face[0]].label} = {face[2].value:g}" for face in unreached if face not in conditions.bare_faces]
    warnings = reading.unused_data(problem.data, region.used_data)
    for where in idle:
        warnings.append(ResultWarning("unreached_side", f"no walk reaches {where}, so a condition there has no effect"))
    return replace(model, source_scale=source_scale(model), estimands=estimands, warnings=warnings)
