"""Finds the unknown functions of an ODE. They are never declared: they are the names that get differentiated."""

import re
from collections.abc import Iterator, Sequence

from rmcserve._language import builtins
from rmcserve._language.declarations import free_names
from rmcserve._language.expander import Expander, Vocabulary, split_subscript
from rmcserve._language.forms import FORMS
from rmcserve._language.syntax import Statement, Syntax
from rmcserve._problem.keys import Problem

_BUILT_IN = {*builtins.CONSTANTS, *builtins.FUNCTIONS, *FORMS}


def named_variables(problem: Problem) -> tuple[str, ...]:
    """Return the x of dy/dx or y'(x), if the equations name one such variable and never use t."""
    text = " ; ".join(problem.equations)
    matches = re.findall(r"\bd[\w^²³⁴ \[\]]*/\s*d([^\W\d²³⁴]+)|\w['′″]+\(([^\W\d]+)\)", text)
    declared = {*problem.parameters, *(re.split(r"\W", definition.strip())[0] for definition in problem.definitions)}
    names = {below or inside for below, inside in matches if f"d{below}" not in declared} - declared
    return tuple(names) if len(names) == 1 and not re.search(r"\bt\b|_t+\b", text) else ()


def find_unknowns(equations: Sequence[Statement], vocabulary: Vocabulary) -> list[str]:
    """List the undeclared names that are differentiated in the equations or the definitions."""
    texts = [(side, [loop.name for loop in each.loops]) for each in equations for side in (each.left, each.right)]
    texts += [(each.body, list(each.arguments)) for each in vocabulary.declarations.values() if not each.is_parameter]
    unknowns = list(dict.fromkeys(name for text, bound in texts for name in _differentiated(text, bound, vocabulary)))
    for equation in equations:
        _check_left_side(equation, unknowns, vocabulary)
    return unknowns


def measure_vectors(conditions: Sequence[Statement], expander: Expander) -> bool:
    """Make a vector of each unknown to which a condition gives a list, and say whether there was one."""
    unknowns, lengths = expander.vocabulary.unknowns, dict[str, int]()
    for condition in (each for each in conditions if each.left.form == "call" and not each.loops):
        name = condition.left.head().text
        if unknowns.get(name) == 0 and all(node.form != "index" for node in condition.left.parts[0].walk()):
            lengths[name] = max(lengths.get(name, 1), len(expander.vector(condition.right, {})))
    unknowns |= {name: length for name, length in lengths.items() if length > 1}
    return any(length > 1 for length in lengths.values())


def _differentiated(text: Syntax, bound: Sequence[str], vocabulary: Vocabulary) -> Iterator[str]:
    declared = {*vocabulary.declarations, *vocabulary.variables}
    free = dict.fromkeys(name for name in free_names(text, bound) if name.text not in declared)
    for name in free:
        base, order = split_subscript(name.text, vocabulary.variables)
        if order and base not in declared:
            yield base
    for node in text.walk():
        is_diff = node.form == "call" and node.parts[0].text == "diff" and len(node.parts) > 2
        if node.form != "derivative" and not (is_diff and node.parts[2].text in vocabulary.variables):
            continue
        operand = node.parts[1 if is_diff else 0]
        head = operand.head()
        # A prime makes even a built-in name an unknown, as in e' = -e.
        is_plain = head.form == "name" and operand.form != "call"
        names = [head] if is_plain else [part for part in operand.walk() if part.text not in _BUILT_IN]
        yield from (split_subscript(name.text, vocabulary.variables)[0] for name in names if name in free)


def _check_left_side(equation: Statement, unknowns: Sequence[str], vocabulary: Vocabulary) -> None:
    """Name the likely cause where an equation would otherwise only have an unknown name."""
    variable, known = vocabulary.variables[0], {*unknowns, *vocabulary.declarations, *_BUILT_IN}
    for node in equation.walk():
        head = node.head()
        declaration = vocabulary.declarations.get(head.text)
        if node.form == "derivative" and declaration and declaration.is_parameter:
            raise node.span.error(f"'{head.text}' is a parameter, so it cannot be an unknown too")
        is_bracketed_power = node.signs == ("^",) and re.fullmatch(r"\w+\s*\^\s*\(\s*\d+\s*\)", str(node.span))
        if is_bracketed_power and ((name := node.parts[0].text) in unknowns or name not in {*known, variable}):
            written = f"diff({name}, {variable}, {node.parts[1].text})"
            raise node.span.error(f"this is a power; a derivative is written {written}")
        for sign, below in zip(node.signs, node.parts[1:], strict=False):
            name = below.head().text if below.form != "chain" else below.parts[0].text
            if sign == "/" and re.fullmatch(r"d\w+", name) and name not in known and not unknowns:
                other = name[1:].rstrip("23456789")
                hint = f'set variables = ["{other}"]' if other != variable else "write dy/dt or d^2y/dt^2"
                raise below.span.error(f"the independent variable is {variable}; for this derivative, {hint}")
    head = equation.left.head()
    if head.form == "name" and split_subscript(head.text, vocabulary.variables)[0] not in {*known, variable}:
        raise equation.left.span.error(
            f"'{head.text}' is never differentiated; write a derivative as {head.text}' or d{head.text}/d{variable},"
            " and put a plain formula in definitions"
        )
