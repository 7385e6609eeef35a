"""Linear elliptic and parabolic PDEs with Dirichlet data, by walks from the points that are asked for.

notation, equation    texts with partial derivatives; the coefficients, and the equation's type
domain, conditions    the other texts
natural, repulsion    sides that need no condition, and walls that the drift keeps walks from
model                 all that together, and the launches: the points that need walks
options               the methods, and which applies
walks                 from a method's steps to a plan
spheres, gobet_menozzi, lattice   the steps
steps, steepness      their length in time; narrow features that it has to resolve
pace                  shorter steps near small holes
crossings             exits that fall between steps
control               the gradient of an approximate solution
extents, unbounded    how large an unseen walk could be; sources without walls around them
points                pilots and levels
decomposition         whole fields in the plane, for problems that are `decomposable`
routes                which of those two
"""

from functools import partial

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import CompiledEstimator
from rmcserve._geometry.shapes import Faceted, primitives
from rmcserve._geometry.survey import Survey
from rmcserve._language.declarations import declare
from rmcserve._language.estimates import Estimand, read_estimates, read_grid
from rmcserve._language.expander import Vocabulary
from rmcserve._language.parser import parse_statement
from rmcserve._methods.pde.options import OPTIONS, read_options
from rmcserve._methods.pde.routes import Router
from rmcserve._methods.pde.steps import off_poles
from rmcserve._methods.registry import refuse_on_gpu
from rmcserve._models import reading
from rmcserve._models.pde.boundary_classification import wall_order
from rmcserve._models.pde.conditions import read_conditions, with_ties
from rmcserve._models.pde.domain import DomainReader
from rmcserve._models.pde.equation import classified, read_equation
from rmcserve._models.pde.model import PdeModel, asked_places, is_atom, read_query_points, within_domain
from rmcserve._models.pde.natural import Natural, implied_faces, is_natural, unreached_faces
from rmcserve._models.pde.notation import Reader, Space, find_unknown, read_variables
from rmcserve._problem.errors import ProblemError, Span, counted
from rmcserve._problem.keys import Problem
from rmcserve._result.result import ResultWarning


def prepare(problem: Problem) -> CompiledEstimator:
    reading.refuse_keys(problem, "calculus")
    reading.method_name(problem.method, OPTIONS)
    model, requests, warnings = read_model(problem)
    if any(isinstance(part, Faceted) for part in primitives(model.survey.shape)):
        refuse_on_gpu(problem, "a domain with a polygon or a mesh")
    estimand_map = EstimandMap(requests, is_atom)
    query_points = read_query_points(model, estimand_map)
    options = read_options(problem.method, model, query_points)
    router = Router(problem, model, query_points, estimand_map, options)
    warnings = [*reading.unused(model.space.vocabulary), *warnings]
    is_unbiased = router.points.is_exact and estimand_map.is_linear
    return CompiledEstimator(
        options.method, is_unbiased, requests, _describe(model, len(query_points)), warnings, router.solve
    )


def read_model(problem: Problem) -> tuple[PdeModel, list[Estimand], list[ResultWarning]]:
    if len(problem.equations) != 1:
        wanted = "systems are not solved" if problem.equations else 'as in equations = ["laplacian(u) = -1"]'
        raise ProblemError(f"there is one equation, for one unknown; {wanted}", field="equations")
    vocabulary = Vocabulary(declare(problem.parameters, problem.definitions, []), ["x"])
    symbols = read_variables(problem.variables, vocabulary)
    statement = parse_statement(Span.whole("equations[0]", problem.equations[0]), symbols)
    if statement.loops:
        raise statement.span.error("there is one equation, for one unknown; systems are not solved")
    space = Space(vocabulary, find_unknown(statement, symbols, vocabulary), symbols)
    vocabulary.variables, vocabulary.unknowns = list(symbols), {space.unknown: 0}
    grid, reader = read_grid(problem.grid, vocabulary), Reader(space, symbols)
    node = reader.scalar(statement.left, {}) - reader.scalar(statement.right, {})
    equation, domain = read_equation(node, space, statement.span), DomainReader(problem, space)
    conditions = read_conditions(problem.conditions, space, domain.shape)
    vocabulary.used -= grid.keys()
    requests = read_estimates(problem.estimate, grid, vocabulary, lambda scope: Reader(space, scope))

    asked = asked_places(requests, space)
    times = (min(asked.t.min(), conditions.time), max(asked.t.max(), conditions.time))
    survey = Survey(domain.shape, space.x, space.t, asked, times)
    if not len(survey.interior):
        raise domain.span.error("this domain is empty, or too thin for double precision")
    if (seam := survey.seam) is not None:
        place = ", ".join(f"{own:.6g}" for own in seam[:6])
        raise domain.span.error(f"two parts only touch at ({place}), which would leave a wall there; let them overlap")
    unreached = unreached_faces(equation, survey)
    bare = [face for face in conditions.bare_faces if face not in unreached]
    for axis, _, side in (face for face in bare if not is_natural(face, equation, space, survey)):
        where = f"{space.x[axis].label} = {side.value:g}" if side.value is not None else "a moving side"
        message = f'a boundary condition is needed at {where}; add "{space.unknown} = ... on boundary"'
        raise ProblemError(message, field="conditions")
    faces = [*bare, *unreached] if survey.has_walls else implied_faces(equation, space, survey, asked)
    equation = classified(equation, space, survey)
    natural = Natural.of(faces, equation, survey)
    if natural.faces:
        survey = Survey(natural.opened(domain.shape), space.x, space.t, asked, times)
        held = partial(natural.held, space=space)
        equation, conditions = equation.mapped(held), conditions.mapped(held)
    model = PdeModel(space, equation, with_ties(conditions, survey), survey, natural)
    requests = [within_domain(model, request) for request in requests]
    # A pole at a single point does no harm, and the points asked for are often just there.
    for span, message in model.faults(off_poles(model, survey.generic), survey.boundary):
        raise span.error(message)
    wall_order(equation, space, survey)
    idle = [f"{space.x[face[0]].label} = {face[2].value:g}" for face in unreached if face not in conditions.bare_faces]
    notes = [
        ResultWarning("unreached_side", f"no walk reaches {own}, so a condition there has no effect") for own in idle
    ]
    return model, requests, [*domain.unused(), *notes]


def _describe(model: PdeModel, query_points: int) -> list[str]:
    equation, space = model.equation, model.space
    kind = {-1: "parabolic, forward in time,", 1: "parabolic, backward in time,"}.get(
        int(equation.rate.value or 0), "elliptic"
    )
    terms = {
        "drift": equation.has_drift,
        "potential": equation.potential.value != 0,
        "source": equation.source.value != 0,
    }
    parts = [
        "isotropic diffusion" if equation.isotropic else "anisotropic diffusion",
        *(name for name in terms if terms[name]),
    ]
    domain = (
        "a bounded domain"
        if model.survey.is_bounded
        else "an unbounded domain"
        if model.survey.has_walls
        else "all of space"
    )
    return [
        f"{kind} in {counted(len(space.x), 'dimension')} for {space.unknown}, with {', '.join(parts)}",
        f"in {domain}; walks start from {counted(query_points, 'point')}",
    ]
