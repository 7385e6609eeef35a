"""The steps of reading a problem that all kinds share."""

import re
from collections.abc import Collection, Iterable

from rmcserve._language.declarations import checked_name, declare, free_names
from rmcserve._language.estimates import spans_of
from rmcserve._language.expander import Expander, Vocabulary
from rmcserve._language.parser import parse_expression, parse_statement, parse_statements, split_statements
from rmcserve._language.syntax import Statement
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span, listed, shorten
from rmcserve._problem.keys import KEYS, Problem
from rmcserve._result.result import ResultWarning


def refuse_keys(problem: Problem, *keys: str) -> None:
    """Refuse these keys, which the problem's kind does not take."""
    for key in keys:
        if getattr(problem, key):
            raise ProblemError(f"a problem of kind {problem.kind} does not take this key", field=key)


def vocabulary_of(problem: Problem) -> Vocabulary:
    """The problem's declarations, for a kind with one independent variable."""
    if len(problem.variables) > 1:
        raise ProblemError("there is one independent variable; unknowns are not listed here", field="variables")
    variable = checked_name((*problem.variables, "t")[0], "variables")
    is_ode = problem.kind == "ode"
    declarations = declare(problem.parameters, problem.definitions, [variable] if is_ode else [])
    if problem.kind != "expectation" and (clash := declarations.get(variable)):
        raise clash.span.error(f"'{variable}' is the independent variable")
    has_densities = problem.kind in ("sde", "expectation")
    return Vocabulary(declarations, [variable], is_ode, has_paths=problem.kind == "sde", has_densities=has_densities)


def variable(text: str, vocabulary: Vocabulary) -> tuple[str, int]:
    """The name in `x` or `x[1..n]`, and the length of a vector or else 0."""
    family = re.fullmatch(r"([^\[]*)\[\s*1\s*\.\.(.*)\]\s*", text)
    name = checked_name(family[1] if family else text, "variables")
    if name in vocabulary.declarations:
        raise ProblemError(f"'{name}' already names something else", field="variables")
    last = parse_expression(Span.whole("variables", family[2])) if family else None
    length = Expander(vocabulary, {}).whole_number(last, {}) if last else 0
    if last and not 1 <= length <= limits.DIMENSIONS:
        raise last.span.error(f"a vector has from 1 to {limits.DIMENSIONS} items")
    return name, length


def statements(problem: Problem, example: str, variables: Collection[str]) -> tuple[list[Statement], list[Statement]]:
    """The equations and the conditions. `variables` are the names x for which dy/dx is a derivative."""
    if not problem.equations:
        raise ProblemError(f'at least one is needed, as in equations = ["{example}"]', field="equations")
    equations, conditions = (
        [Span.whole(f"{key}[{at}]", text) for at, text in enumerate(getattr(problem, key))]
        for key in ("equations", "conditions")
    )
    return (
        [parse_statement(part, variables) for text in equations for part in split_statements(text)],
        [statement for text in conditions for statement in parse_statements(text, variables)],
    )


def refuse_as_variable(problem: Problem, name: str, vocabulary: Vocabulary) -> None:
    """Refuse to sweep a grid name that may be meant as the independent variable, as x is in y' = x*y with y(x).

    That is so if the unknown is read at that name, and the problem never says what its variable is.
    """
    variable = vocabulary.variables[0]
    words = set(re.findall(r"[^\W_]+", " ".join([*problem.equations, *problem.definitions])))
    if problem.variables or words & {variable, f"d{variable}"} or problem.kind == "expectation":
        return
    texts = [parse_expression(span, [variable]) for span in spans_of(problem.estimate)]
    texts += [declaration.body for declaration in vocabulary.declarations.values()]
    for node in (node for text in texts for node in text.walk()):
        is_call = node.form == "call" and node.head().text in vocabulary.unknowns
        if (is_call and any(part.text == name for part in free_names(node))) or node.text.endswith(f"_{name}"):
            raise node.span.error(
                f'set variables = ["{name}"] if {name} is the independent variable, or variables = ["{variable}"] if it'
                " is a parameter to sweep"
            )


def unused(vocabulary: Vocabulary) -> list[ResultWarning]:
    """Warn of each parameter, definition and grid name that no text has used."""
    roles = {name: "parameter" if each.is_parameter else "definition" for name, each in vocabulary.declarations.items()}
    roles |= dict.fromkeys(vocabulary.grid_symbols, "grid")
    warnings = []
    for name, role in roles.items():
        if role == "grid" and name in vocabulary.constants:
            message = f"outside the estimates, '{name}' is the built-in constant; to sweep it, give it another name"
            warnings.append(ResultWarning("unused_grid", message))
        if name in vocabulary.used or (role == "grid" and name in vocabulary.constants):
            continue
        if name in KEYS and role != "definition":
            # In TOML, a key below [parameters] lands in that table, and would be silently without effect.
            table = "parameters" if role == "parameter" else role
            message = f"'{name}' is a key of the problem, not of this table; in TOML, put it above the first [table]"
            raise ProblemError(message, field=f"{table}.{name}")
        warnings.append(ResultWarning(f"unused_{role}", f"the {role} '{shorten(name)}' is never used"))
    return [*warnings, *_twin_processes(vocabulary)]


def unused_data(names: Iterable[str], used: Collection[str]) -> list[ResultWarning]:
    """Warn of each entry of `data` that no text has used."""
    idle = (name for name in names if name not in used)
    return [ResultWarning("unused_data", f"the data '{shorten(name)}' is never used") for name in idle]


def _twin_processes(vocabulary: Vocabulary) -> list[ResultWarning]:
    """Two sums with one range and rate could be meant either way, so say how they are read."""
    for sums in vocabulary.processes.values():
        if len({str(span) for span in sums}) > 1:
            message = "sums with one range and rate share their points if they give them one name, and else do not"
            return [
                ResultWarning("poisson_points", f"{message}; here the names are {listed(dict.fromkeys(sums.values()))}")
            ]
    return []
