"""Expresses correlated noises in terms of independent ones."""

import math
from functools import partial

from rmcserve._graph.nodes import Node
from rmcserve._language.expander import Vocabulary
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span

_SINGULAR = 1e-12
_IMPOSSIBLE = "no noises can have this correlation and the others too: their matrix is not positive semi-definite"


def cholesky(
    correlations: dict[tuple[int, int], tuple[Node, Span]], size: int, vocabulary: Vocabulary
) -> list[dict[int, Node]]:
    """Return the sparse rows of the Cholesky factor of the noises' correlation matrix.

    The factor stays symbolic, so that a correlation may be random or differentiated by.
    """
    graph = vocabulary.graph
    rows: list[dict[int, Node]] = []
    partners: dict[int, list[int]] = {}
    for high, low in correlations:
        partners.setdefault(high, []).append(low)
    for i in range(size):
        row: dict[int, Node] = {}
        span = correlations[i, partners[i][-1]][1] if i in partners else None
        for j in range(min(partners.get(i, [i])), i):
            shared = graph.fold("add", (row[k] * entry for k, entry in rows[j].items() if k in row))
            remainder = (correlations[i, j][0] if (i, j) in correlations else graph.zero) - shared
            vocabulary.terms += len(row)
            if vocabulary.terms > 4 * limits.EXPANDED_TERMS:
                raise ProblemError("too many noises are correlated; write them with common factors", field="equations")
            if j in rows[j] and remainder is not graph.zero:
                row[j] = remainder / rows[j][j]
            elif span and abs(vocabulary.at_nominal(remainder).value or 0) > math.sqrt(_SINGULAR):
                raise span.error(_IMPOSSIBLE)
        variance = 1 - graph.fold("add", (entry * entry for entry in row.values()))
        sign = graph.decided(partial(_sign, vocabulary.at_nominal(variance)))
        if span and sign < 0:
            raise span.error(_IMPOSSIBLE)
        if sign > 0:
            row[i] = variance.apply("sqrt")
        elif span and not variance.is_constant:
            raise span.error("a correlation cannot be differentiated at the edge of its range")
        rows.append(row)
    return rows


def _sign(variance: Node) -> int:
    """A variance within rounding of 0 is 0, and a random one is taken to be positive."""
    value = variance.value
    return 1 if value is None else (value > _SINGULAR) - (value < -_SINGULAR)
