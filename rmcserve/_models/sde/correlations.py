"""Correlated noises in terms of independent ones."""

import math

from rmcserve._graph.nodes import Node
from rmcserve._language.expander import Vocabulary
from rmcserve._models.means import at_nominal
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span

_SINGULAR = 1e-12


def cholesky(
    given: dict[tuple[int, int], tuple[Node, Span]], size: int, vocabulary: Vocabulary
) -> list[dict[int, Node]]:
    """Each noise in terms of independent ones. It stays symbolic, for sensitivities and random correlations."""
    graph = vocabulary.graph
    rows: list[dict[int, Node]] = []
    partners: dict[int, list[int]] = {}
    for high, low in given:
        partners.setdefault(high, []).append(low)
    for i in range(size):
        row: dict[int, Node] = {}
        span = given[i, partners[i][-1]][1] if i in partners else None
        for j in range(min(partners.get(i, [i])), i):
            shared = graph.fold("add", (row[k] * entry for k, entry in rows[j].items() if k in row))
            left = (given[i, j][0] if (i, j) in given else graph.zero) - shared
            vocabulary.terms += len(row)
            if vocabulary.terms > 4 * limits.EXPANDED_TERMS:
                raise ProblemError("too many noises are correlated; write them with common factors", field="equations")
            if j in rows[j] and left is not graph.zero:
                row[j] = left / rows[j][j]
            elif span and abs(at_nominal([left], vocabulary)[0].value or 0) > math.sqrt(_SINGULAR):
                raise _impossible(span)
        variance = 1 - graph.fold("add", (entry * entry for entry in row.values()))
        resting = at_nominal([variance], vocabulary)[0].value
        if span and resting is not None and resting < -_SINGULAR:
            raise _impossible(span)
        if resting is None or resting > _SINGULAR:
            row[i] = variance.apply("sqrt")
        elif span and variance.value is None:
            raise span.error("a correlation cannot be differentiated at the edge of its range")
        rows.append(row)
    return rows


def _impossible(span: Span) -> ProblemError:
    return span.error(
        "no noises can have this correlation and the others too: their matrix is not positive semi-definite"
    )
