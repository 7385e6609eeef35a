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

from rmcserve._errors import counted, listed
from rmcserve._estimation.protocol import Setup
from rmcserve._estimation.readout import Readout
from rmcserve._kinds import reading
from rmcserve._kinds.ode import methods
from rmcserve._kinds.ode.mesh import Model, chart_legs
from rmcserve._kinds.ode.observations import observe
from rmcserve._kinds.ode.system import read_system
from rmcserve._kinds.ode.unknowns import find_unknowns
from rmcserve._language.estimates import read_estimates, read_grid
from rmcserve._problem import Problem


def prepare(problem: Problem) -> Setup:
    reading.refuse_keys(problem, "domain", "data", "calculus")
    options = methods.read_options(problem.method)
    vocabulary = reading.vocabulary_of(problem)
    variable = vocabulary.variables[0]
    equations, conditions = reading.statements(problem, "y' = -y", [variable])
    vocabulary.unknowns = dict.fromkeys(find_unknowns(equations, vocabulary), 0)
    grid = read_grid(problem.grid, vocabulary)
    system = read_system(equations, conditions, vocabulary)
    vocabulary.used -= grid.keys()
    requests = read_estimates(problem.estimate, grid, vocabulary)

    readout = Readout(requests, lambda node: node.op in ("unknown", "integral"))
    lines = [f"a linear initial value problem in {variable}, starting at {variable} = {system.start:g}"]
    lines.append(
        f"{counted(len(system.names), 'state')}: "
        + listed(f"{name} = {value:g}" for name, value in zip(system.names, system.initial, strict=True))
    )
    observations = observe(system, readout)
    model = Model(system, observations, readout, chart_legs(system, observations))
    methods.check_cost(model, options)
    lines += [leg.describe(variable) for leg in model.legs]
    strategy = partial(methods.solve, problem, model, options)
    return Setup(options.method, readout.is_linear, requests, lines, reading.unused(vocabulary), strategy)
