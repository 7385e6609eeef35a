"""Turns the estimates' atoms into weighted functionals of y at given times."""

from dataclasses import dataclass

import numpy as np

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._graph.evaluation import Array, Indices, evaluate
from rmcserve._graph.nodes import find
from rmcserve._models.linear_system.space import VectorSpace
from rmcserve._models.linear_system.values import Vector
from rmcserve._problem import limits
from rmcserve._problem.errors import Span

_LONGEST_PLAIN_SUM = 32
_MOST_GATHERED_ENTRIES = 2**24


@dataclass(frozen=True)
class LinearFunctionals:
    """Term k adds weight[k] times a functional of y(time[k]) to output[k].

    A functional from 0 on is that entry of y, and -1 - j is the dot product with vectors[j].
    """

    vectors: list[Vector]
    output: Indices
    functional: Indices
    time: Array
    weight: Array


def read_functionals(estimand_map: EstimandMap, space: VectorSpace) -> LinearFunctionals:
    """List the values of y that each output reads."""
    terms, count = [np.empty((4, 0))], 0
    for part in estimand_map.parts:
        for atom, weights in part.weights.items():
            span, used = atom.graph.origins.get(atom, part.request.span), weights != 0
            if find(atom.args, "unknown"):
                raise span.error("where the solution is taken cannot depend on the solution")
            if (count := count + len(weights)) > limits.EXPANDED_TERMS:
                raise span.error(f"the estimates read more than the limit of {limits.EXPANDED_TERMS:,} values of it")
            times, *indices = (numbers[used] for numbers in evaluate(atom.args, part.piece.bindings, len(weights)))
            if not (np.abs(times) < 1e300).all():
                raise span.error("the solution can only be taken at finite times")
            functionals = _rows(indices[0], space.size, atom.label) if indices else np.full(len(times), -1 - atom.label)
            terms.append(np.array([part.outputs[used], functionals, times, weights[used]]))
    output, functional, time, weight = np.concatenate(terms, axis=1)
    plain = LinearFunctionals(space.functionals, output.astype(np.int64), functional.astype(np.int64), time, weight)
    return _gathered(plain, space.size)


def _gathered(plain: LinearFunctionals, size: int) -> LinearFunctionals:
    """Make each long sum of entries one dot product, which takes one walk instead of one for each."""
    vectors, places = list(plain.vectors), dict[bytes, int]()
    functional, weight, is_kept = plain.functional.copy(), plain.weight.copy(), np.ones(len(plain.time), dtype=bool)
    entries = np.flatnonzero(functional >= 0)
    entries = entries[np.bincount(plain.output[entries])[plain.output[entries]] > _LONGEST_PLAIN_SUM]
    entries = entries[np.lexsort((functional[entries], plain.time[entries], plain.output[entries]))]
    is_new = (np.diff(plain.output[entries]) != 0) | (np.diff(plain.time[entries]) != 0)
    for terms in np.split(entries, np.flatnonzero(is_new) + 1):
        key = functional[terms].tobytes() + weight[terms].tobytes()
        if len(terms) > _LONGEST_PLAIN_SUM and (key in places or len(places) * size < _MOST_GATHERED_ENTRIES):
            if key not in places:
                places[key] = len(vectors)
                vectors.append(np.bincount(functional[terms], weight[terms], size).astype(float))
            functional[terms[0]], weight[terms[0]], is_kept[terms[1:]] = -1 - places[key], 1.0, False
    return LinearFunctionals(vectors, plain.output[is_kept], functional[is_kept], plain.time[is_kept], weight[is_kept])


def _rows(indices: Array, size: int, span: Span) -> Array:
    if (bad := (indices != np.floor(indices)) | (indices < 1) | (indices > size)).any():
        raise span.error(f"this index is {indices[bad.argmax()]:.15g}, and whole indices run from 1 to {size:,}")
    return indices - 1
