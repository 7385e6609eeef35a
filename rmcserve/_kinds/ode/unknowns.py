"""Finds the unknown functions of an ODE. They are never declared: they are the names that get differentiated."""

import re
from collections.abc import Iterator, Sequence

from rmcserve._language import builtins
from rmcserve._language.declarations import free_names
from rmcserve._language.expander import Vocabulary, split_subscript
from rmcserve._language.forms import FORMS
from rmcserve._language.syntax import Statement, Syntax

_BUILT_IN = {*builtins.CONSTANTS, *builtins.FUNCTIONS, *FORMS}


def find_unknowns(equations: Sequence[Statement], vocabulary: Vocabulary) -> list[str]:
    texts = [
        (side, [loop.name for loop in equation.loops])
        for equation in equations
        for side in (equation.left, equation.right)
    ]
    texts += [
        (found.body, list(found.arguments)) for found in vocabulary.declarations.values() if not found.is_parameter
    ]
    unknowns = list(dict.fromkeys(name for text, bound in texts for name in _differentiated(text, bound, vocabulary)))
    for equation in equations:
        _check_left_side(equation, unknowns, vocabulary)
    return unknowns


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
        names = (
            [head]
            if head.form == "name" and operand.form != "call"
            else [n for n in operand.walk() if n.text not in _BUILT_IN]
        )
        yield from (split_subscript(name.text, vocabulary.variables)[0] for name in names if name in free)


def _check_left_side(equation: Statement, unknowns: Sequence[str], vocabulary: Vocabulary) -> None:
    """Names the likely cause where an equation would otherwise only have an unknown name."""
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
