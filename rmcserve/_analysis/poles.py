"""Divisors that pass through zero, as in E[X/Y] for a normal Y. Such a mean does not exist, however calm the samples
are that stay away from that place."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from rmcserve import _core
from rmcserve._estimation.protocol import Diagnostic
from rmcserve._graph.derivatives import rounding_errors
from rmcserve._graph.evaluation import Array, Flags, evaluate
from rmcserve._graph.nodes import Node, dependents, find, substitute, topological
from rmcserve._graph.operations import KEEPING_ZEROS

_PROBES = 2048
_WIDTH = 2.0
"""Of the probes' normal scores. They then reach some 7 deviations, and no run gets further."""
_MOST_DIVISORS = 16
_FACTORS = KEEPING_ZEROS - {"div"}
_LINES, _CUTS, _REFINEMENTS = 32, 64, 6
_DISTANCES = 2.0 ** np.array([-24, -18, -12])
"""From the zero, in the length of its line."""


def keeps_its_mass(masses: Array) -> Flags:
    """Given size times distance, with the nearest first. Beside a pole that is integrable, that shrinks."""
    return np.asarray((masses[:-1] > 0.9 * masses[1:]).all(axis=0) & (masses[-1] > 1e-12 * masses[0]))


def poles(outputs: Sequence[Node], sources: Sequence[Node]) -> list[Diagnostic]:
    """Of the outputs that depend on the sources alone."""
    known = set(sources)
    others = dependents(outputs, lambda node: node.op in ("symbol", "draw") and node not in known)
    outputs = [output for output in outputs if output not in others]
    random = dependents(outputs, known.__contains__)
    for quotient, factor in islice(_divisors(outputs, random), _MOST_DIVISORS):
        zeros = _zeros(factor, [node for node in topological([factor]) if node in known])
        if zeros and _has_pole(outputs, zeros, [node for node in random if node in known]):
            message = (
                f"{quotient.graph.origins[quotient]} divides by what can be zero, so its mean does not exist; guard it"
                " with if(...), or take a distribution that stays away from there, such as lognormal"
            )
            return [Diagnostic("no_mean", message, math.inf, is_severe=True)]
    return []


def _divisors(outputs: Sequence[Node], random: dict[Node, None]) -> Iterator[tuple[Node, Node]]:
    """Each typed quotient, with each factor of its divisor."""
    for node in find(outputs, "div", "pow"):
        if node in node.graph.origins and (node.op == "div" or (node.args[1].value or 0) < 0):
            below = topological([node.args[node.op == "div"]], lambda part: part.op not in _FACTORS)
            yield from ((node, part) for part in below if part in random and part.op not in _FACTORS)


def _zeros(factor: Node, sources: Sequence[Node]) -> dict[Node, tuple[Array, Array]]:
    """On lines between probes at which the factor has opposite signs: each source's score at a zero, and its change
    along the whole line."""
    generator = np.random.default_rng(0)
    probes = {source: _WIDTH * generator.normal(size=_PROBES) for source in sources}
    (found,) = _values([factor], probes)
    if not ((found < 0).any() and (found > 0).any()):
        return {}
    # The outermost probes lie in all directions, and so behind every surface on which the factor is zero.
    outermost = np.argsort(-np.linalg.norm(list(probes.values()), axis=0))
    first, last = (np.resize(outermost[side[outermost]], _LINES) for side in (found < 0, found > 0))
    lines = {source: (scores[first], scores[last] - scores[first]) for source, scores in probes.items()}
    shares = np.zeros(_LINES)
    for width in _CUTS ** -np.arange(1.0, _REFINEMENTS + 1):
        cuts = shares + width * np.arange(1, _CUTS + 1)[:, None]
        (found,) = _values([factor], {source: start + cuts * way for source, (start, way) in lines.items()})
        shares += width * (found >= 0).argmax(axis=0)
    return {source: (start + shares * way, way) for source, (start, way) in lines.items()}


def _has_pole(outputs: Sequence[Node], zeros: dict[Node, tuple[Array, Array]], sources: Sequence[Node]) -> bool:
    # By multiple of the distance, distance, side and line.
    distances = np.multiply.outer(_DISTANCES, np.ones((2, _LINES)))
    offsets = np.multiply.outer([1, 2], distances) * np.array([[-1], [1]])
    generator = np.random.default_rng(0)
    scores = {source: generator.normal(size=_LINES) + 0 * offsets for source in sources}
    scores |= {source: zero + offsets * way for source, (zero, way) in zeros.items()}
    # A table has no slope to pass an error on by, so its entries count as given.
    tables = {node: node.graph.symbol("entry") for node in find(outputs, "lookup", "rank")}
    errors = substitute(rounding_errors(substitute(outputs, tables), {}), {new: old for old, new in tables.items()})
    values, noises = np.split(_values([*outputs, *errors], scores), 2)
    # A difference takes off what is smooth, and what rounding explains is no pole.
    changes = np.abs(values[:, 0] - values[:, 1]) - 4 * noises.sum(axis=1)
    return bool(keeps_its_mass(np.moveaxis(np.maximum(changes, 0) * distances, 1, 0)).any())


def _values(nodes: Sequence[Node], scores: dict[Node, Array]) -> Array:
    """By node, and then in the shape of the scores."""
    shape = next(iter(scores.values())).shape
    uniforms = {
        source: (0.5 * _core.apply("erfc", [-math.sqrt(0.5) * own.ravel()])).clip(2.0**-53, 1 - 2.0**-53)
        for source, own in scores.items()
    }
    return np.reshape(evaluate(nodes, uniforms, math.prod(shape)), (len(nodes), *shape))
