"""Finds where a drift holds paths in a band much narrower than a step, as a saturated controller or friction does.

Steps chatter across such a place, and spend the share of time on each side at which the drift cancels. So they take
each coefficient for its mean over the two sides with those weights (Filippov's rule), whatever their length. That is
right at a plain jump. It is wrong on all levels alike if a coefficient or a payoff differs within the band, as the
square of the control does. Nor are steps held at all if the drift points onward again just beyond, as it does behind
the zero of Michaelis-Menten or Hill kinetics.
"""

import math
from collections.abc import Sequence

import numpy as np

from rmcserve._analysis.diffusion import Diffusion, Points, Survey
from rmcserve._analysis.roughness import candidates
from rmcserve._analysis.switches import divisors_in
from rmcserve._analysis.zoom import FAINT
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.nodes import Node, dependents, find, parts_of, topological

_LEAD = 1.5
"""Within so many of the survey's steps, no drift whose slope they resolve has turned back."""
_PLACES, _MOST_NUMBERS = (4, 128), 2**11
"""So many places of rest are examined: the most for a few states, and the fewest for hundreds."""
_CUTS, _ROUNDS = 64, 8
"""These narrow a step down to 4e-15 of its length."""
_HALVINGS, _SLOPE_HALVINGS = 40, 6
_GROWTH = 1.2
"""The levels see a change of the mean that shrinks from one halving to the next. One that grows so much is new."""
_LEAST_DELAY = 0.01
"""A drift that fades for less than this share of a step only delays the paths, and by little."""
_LEAST_HOLD = 0.01
"""Against the speed v, a noise s spreads paths over s^2 / v. They spend no time to speak of in this share of that."""


def sliding_step(diffusion: Diffusion, survey: Survey, payoffs: Sequence[Node]) -> float:
    """Return the longest step that resolves each band in which the paths come to rest, if they need one resolved."""
    states = [check.state for check in candidates(diffusion) if check.role == "drift"]
    held = [at for at in states if diffusion.state[at] in topological([diffusion.drift[at]])]
    if not held:
        return math.inf
    rates, left = survey.points.evaluate([diffusion.rate])[0], survey.span[1] - survey.points.values[diffusion.time]
    lapses = np.minimum(_LEAD / np.fmax(rates, 1 / survey.step), left)
    return min((_step_along(diffusion, at, survey.points, lapses, payoffs) for at in held), default=math.inf)


def _along(points: Points, x: Node, offsets: Array, nodes: list[Node]) -> Array:
    """Evaluate the nodes with x moved by the offsets, whose last axis is the point."""
    read = {x, *topological(nodes)}
    points = Points({symbol: row for symbol, row in points.values.items() if symbol in read})
    moved = points[np.tile(np.arange(len(points)), offsets.size // len(points))]
    return moved.where({x: moved.values[x] + offsets.ravel()}).evaluate(nodes).reshape(len(nodes), *offsets.shape)


def _step_along(diffusion: Diffusion, at: int, points: Points, lapses: Array, payoffs: Sequence[Node]) -> float:
    """Follow the drift of one state for these lapses of time, with all else held, to where it first turns back."""
    x, drift = diffusion.state[at], diffusion.drift[at]
    # Past two zeros, or a zero and a pole, the drift has its old sign again. A divisor or the base of a power has not.
    watched = [drift, *divisors_in([drift])]
    watched += [
        node.args[0] for node in find([drift], "pow", "abs", "mul") if node.op != "mul" or len({*node.args}) == 1
    ]
    start = points.evaluate(watched)
    travel = np.nan_to_num(start[0] * lapses, posinf=0, neginf=0)
    turns = (np.sign(_along(points, x, travel, watched)) != np.sign(start)).any(axis=0) & (travel != 0)
    if not len(chosen := np.flatnonzero(turns)[: np.clip(_MOST_NUMBERS // len(diffusion.state), *_PLACES)]):
        return math.inf
    points, travel, signs = points[chosen], travel[chosen], np.sign(start[:, None, chosen])
    reached, width = np.zeros(len(chosen)), travel
    for _ in range(_ROUNDS):
        width = width / _CUTS
        offsets = reached + width * np.arange(1, _CUTS + 1)[:, None]
        reached = reached + width * (np.sign(_along(points, x, offsets, watched)) != signs).any(axis=0).argmax(axis=0)
    rests = points.where({x: points.values[x] + reached})
    is_inside = rests.evaluate([diffusion.inside])[0] > 0
    return float(_steps_at(diffusion, at, rests, travel, payoffs)[is_inside].min(initial=math.inf))


def _steps_at(diffusion: Diffusion, at: int, rests: Points, travel: Array, payoffs: Sequence[Node]) -> Array:
    """Halve the distance to both sides of each place of rest, and return the step for the last that shows news."""
    x, distances = diffusion.state[at], travel * 0.5 ** np.arange(_HALVINGS)[:, None]
    offsets, distances = np.array([-distances, distances]), np.abs(distances)
    drifts, noises = _along(rests, x, offsets, [diffusion.drift[at], diffusion.noise_sizes[at]])
    onward, back = drifts * np.sign(travel) * np.array([1, -1])[:, None, None]
    speeds, variances = np.fmax(onward, back), noises[0] ** 2
    is_reached = (speeds * distances >= _LEAST_HOLD * variances) & (distances > 1e-12 * np.abs(rests.values[x]))
    # Paths are stopped where the drift holds them, or fades so that the time to get there no longer shrinks.
    holds, times = (onward > 0) & (back >= 0), distances / onward
    stops = holds | ((np.diff(times, axis=0, prepend=math.inf) > 0) & (times > _LEAST_DELAY * times[0]))
    leaks = (back < 0) & np.logical_or.accumulate((stops & is_reached)[::-1])[::-1]
    is_news = leaks.copy()
    if (holds & is_reached).any():
        values = _along(rests, x, offsets, _readers(diffusion, at, payoffs))
        means = (values[:, 0] * back + values[:, 1] * onward) / (onward + back)
        is_news |= _is_news(np.where(holds, means, math.nan), values[:, 0], values[:, 1])
    # A step that only just fits between two of the distances could still leak.
    steps = np.maximum(distances / speeds / (1 + leaks), variances / speeds**2)
    return np.asarray(np.where(is_news & is_reached, steps, math.inf).min(axis=0))


def _readers(diffusion: Diffusion, at: int, payoffs: Sequence[Node]) -> list[Node]:
    """List all that reads a state, but for its own drift. A noise counts by its square."""
    x, squares = diffusion.state[at], [b * b for row in diffusion.noise for b in row.values()]
    others = [*diffusion.drift[:at], *diffusion.drift[at + 1 :], *squares, diffusion.potential, *diffusion.source]
    others += parts_of(payoffs, {x, diffusion.time})
    return list(filter(dependents(others, lambda node: node is x).__contains__, others))


def _is_news(means: Array, before: Array, beyond: Array) -> Flags:
    """By distance and place, flag where any reader's mean changes by more than the distances before foretell."""
    changes, is_news = np.abs(np.diff(means, axis=1)), np.zeros(means.shape[1:], dtype=bool)
    # A change may be small once by a change of sign, so the last two count.
    foretold = _GROWTH * np.maximum(changes[:, 1:-1], changes[:, :-2] / 2)
    # What a reader's slope further out explains is of the order of the step, which the levels allow for.
    ranks = np.arange(_HALVINGS)
    outer = np.maximum(ranks - _SLOPE_HALVINGS, 0)
    sloped = np.abs(beyond - before)[:, outer] * 0.5 ** (ranks - outer)[:, None]
    least = np.fmax(sloped, FAINT * np.maximum(np.abs(before), np.abs(beyond)))
    is_news[2:-1] = (changes[:, 2:] > np.maximum(foretold, least[:, 2:-1])).any(axis=0)
    return is_news
