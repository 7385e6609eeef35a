"""Linear initial value problems, by recursive Monte Carlo.

system        the text as y' = A(t) y + b(t)
observations  which values of the solution the estimates need
features      where A and b jump, peak or blow up
mesh          steps that respect those places
sweeps        the estimator's tapes
survey        a first short run, for the rounding error and as a cross-check
methods       rrmc and rmc: options, pilots, and the main run
"""

from functools import partial

from rmcserve._errors import ProblemError, Span, counted, listed, shorten
from rmcserve._estimation.protocol import Setup
from rmcserve._estimation.readout import Readout
from rmcserve._kinds.ode import methods
from rmcserve._kinds.ode.mesh import Model, chart_legs
from rmcserve._kinds.ode.observations import observe
from rmcserve._kinds.ode.system import read_system
from rmcserve._kinds.ode.unknowns import find_unknowns
from rmcserve._language.declarations import checked_name, declare
from rmcserve._language.estimates import read_estimates, read_grid
from rmcserve._language.expander import Vocabulary
from rmcserve._language.parser import parse_statement
from rmcserve._problem import KEYS, Problem
from rmcserve._result import ResultWarning


def prepare(problem: Problem) -> Setup:
    for key in ("domain", "data", "calculus"):
        if getattr(problem, key):
            raise ProblemError("an ode problem does not take this key", field=key)
    if len(problem.variables) > 1:
        raise ProblemError("an ode has one independent variable; unknowns are not listed here", field="variables")
    if not problem.equations:
        raise ProblemError("""an ode needs at least one, as in equations = ["y' = -y"]""", field="equations")
    options = methods.read_options(problem.method)

    variable = checked_name((*problem.variables, "t")[0], "variables")
    vocabulary = Vocabulary(declare(problem.parameters, problem.definitions, [variable]), [variable])
    if clash := vocabulary.declarations.get(variable):
        raise clash.span.error(f"'{variable}' is the independent variable")
    equations, conditions = (
        [parse_statement(Span.whole(f"{key}[{at}]", text), [variable]) for at, text in enumerate(getattr(problem, key))]
        for key in ("equations", "conditions")
    )
    vocabulary.unknowns = dict.fromkeys(find_unknowns(equations, vocabulary), 0)
    grid = read_grid(problem.grid, vocabulary)
    system = read_system(equations, conditions, vocabulary)
    vocabulary.used -= grid.keys()
    requests = read_estimates(problem.estimate, grid, vocabulary)

    readout = Readout(requests, lambda node: node.op in ("unknown", "integral"))
    reading = [f"a linear initial value problem in {variable}, starting at {variable} = {system.start:g}"]
    reading.append(
        f"{counted(len(system.names), 'state')}: "
        + listed(f"{name} = {value:g}" for name, value in zip(system.names, system.initial, strict=True))
    )
    observations = observe(system, readout)
    model = Model(system, observations, readout, chart_legs(system, observations))
    methods.check_cost(model, options)
    reading += [leg.describe(variable) for leg in model.legs]
    strategy = partial(methods.solve, problem, model, options)
    return Setup(options.method, readout.is_linear, requests, reading, _unused(vocabulary), strategy)


def _unused(vocabulary: Vocabulary) -> list[ResultWarning]:
    roles = {
        name: "parameter" if found.is_parameter else "definition" for name, found in vocabulary.declarations.items()
    }
    roles |= dict.fromkeys(vocabulary.grid_symbols, "grid")
    warnings = []
    for name, role in roles.items():
        if name in vocabulary.used:
            continue
        if name in KEYS and role != "definition":
            # In TOML, a key below [parameters] lands in that table, and would be silently without effect.
            table = "parameters" if role == "parameter" else role
            message = f"'{name}' is a key of the problem, not of this table; in TOML, put it above the first [table]"
            raise ProblemError(message, field=f"{table}.{name}")
        warnings.append(ResultWarning(f"unused_{role}", f"the {role} '{shorten(name)}' is never used"))
    return warnings
