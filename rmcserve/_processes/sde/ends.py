"""Puts each state of an SDE to Feller's test, and refuses the means that its poles or its growth leave to no step.

A state is followed along its own axis. Time and the random parameters are held at several values, of which the worst
counts. The other states are held at their start.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rmcserve._analysis import ends
from rmcserve._analysis.features import beyond_cap, thinned
from rmcserve._analysis.inputs import Input
from rmcserve._graph.bounds import enclose
from rmcserve._graph.derivatives import affine_parts, first_nonlinearity
from rmcserve._graph.evaluation import Array, evaluate
from rmcserve._graph.nodes import Node, dependents, find, topological
from rmcserve._language.expander import Vocabulary
from rmcserve._models.distributions import draw
from rmcserve._models.means import Payoff, at_nominal
from rmcserve._models.sde.model import SdeModel
from rmcserve._problem.errors import ProblemError
from rmcserve._processes.sde.boundary_classification import StateBoundary, invariant_near
from rmcserve._processes.sde.functionals import Functionals

_SCORES = np.array([0, 1, -1, 2, -2, 3, -3, 4.5, -4.5, 6, -6, 7.5, -7.5])
"""Random parameters are tried at these normal scores."""
MOST_STATES = 128
"""A state that has an end costs some ten milliseconds, and more in a large system. The others are all judged."""
_MOST_PAYOFFS, _MOST_DATES = 64, 4


class Ends(NamedTuple):
    """What the steps must know of the ends of the states' ranges."""

    loss: float = 0.0
    """At most this share of a payoff's size lies where no step can follow."""
    order: float = 1.0
    """This is the weak order that taming leaves."""
    entrances: frozenset[int] = frozenset()
    """These states go where their noise is tamed, and must come back from there."""
    exits: frozenset[int] = frozenset()
    """These states may explode, which the payoffs allow."""
    walls: frozenset[StateBoundary] = frozenset()
    """No path reaches these levels, and a step that passed one would run off to infinity."""
    skipped: tuple[str, ...] = ()
    """These say how many states have an end that was not judged."""


class _Price(NamedTuple):
    """A state whose noise is proportional to itself, or free of itself if it `is_logarithm`."""

    state: int
    returns: dict[int, Node]
    """These are the coefficients of the noises in its relative change."""
    is_logarithm: bool
    volatilities: list[int]


def classify_ends(
    model: SdeModel,
    functionals: Functionals,
    payoffs: Sequence[Payoff],
    vocabulary: Vocabulary,
    unaveraged: Collection[int] = (),
) -> Ends:
    """Refuse payoffs that steps would get wrong. Those numbered `unaveraged` only say where a density is taken.

    With no payoffs nothing is refused, since paths that are only drawn have no mean to lose.
    """
    search = _Search(model, functionals, payoffs, vocabulary, unaveraged)
    if not (search.curved or search.prices):
        return Ends()
    graph = vocabulary.graph
    found = graph.decided(lambda: graph.within(graph.workspace(), search.run))
    if unaveraged or any(bumps for payoff in payoffs for bumps in payoff):
        # Derivatives do not pass a reflection well, so it is kept only where paths need it.
        found = found._replace(walls=frozenset(wall for wall in found.walls if wall.state in found.entrances))
    if not unaveraged:
        return found
    # A density's weights have poles at the turning points of Milstein's term. Without it only a wall stops a flip.
    is_walled = found.entrances <= {wall.state for wall in found.walls}
    return found._replace(order=found.order if is_walled else 0.25, entrances=frozenset())


class _Search:
    def __init__(
        self,
        model: SdeModel,
        functionals: Functionals,
        payoffs: Sequence[Payoff],
        vocabulary: Vocabulary,
        unaveraged: Collection[int],
    ) -> None:
        model = model.with_coefficients(at_nominal(model.coefficients, vocabulary))
        self.model = model = replace(model, initial=at_nominal(model.initial, vocabulary))
        self._functionals, self._vocabulary = functionals, vocabulary
        self._payoffs, self._unaveraged = payoffs, unaveraged
        self._rows = [[a, *row.values()] for a, row in zip(model.drift, model.diffusion, strict=True)]
        self.curved = [
            at for at, x in enumerate(model.state) if any(first_nonlinearity(entry, {x}) for entry in self._rows[at])
        ]
        self.prices = list(self._prices())

    def _prices(self) -> Iterator[_Price]:
        """Find each price, or logarithm of one, whose volatility reads other states that share a noise with it."""
        model = self.model
        numbers = {x: at for at, x in enumerate(model.state)}
        for at, (x, row) in enumerate(zip(model.state, model.diffusion, strict=True)):
            read = [numbers[node] for node in topological(row.values()) if node in numbers and node is not x]
            shared = [other for other in read if not row.keys().isdisjoint(model.diffusion[other])]
            if not shared or any(first_nonlinearity(b, {x}) for b in row.values()):
                continue
            parts = {k: affine_parts(b, {x}) for k, b in row.items()}
            is_logarithm = not any(slopes for slopes, _ in parts.values())
            returns = {k: rest if is_logarithm else slopes.get(x, x.graph.zero) for k, (slopes, rest) in parts.items()}
            under = set(topological(returns.values()))
            if volatilities := [other for other in shared if model.state[other] in under]:
                yield _Price(at, returns, is_logarithm, volatilities)

    def run(self) -> Ends:
        """Judge each state that could have an end, and gather what the steps need."""
        model = self.model
        last = max((time for _, time in self._functionals.records), default=model.start)
        if last == model.start:
            return Ends()
        with np.errstate(all="ignore"):
            suspects = [at for at in self.curved if ends.may_end(self._ray(at, last)[0]) and self._is_followed(at)]
            is_crowded = len(suspects) > MOST_STATES
            dear = [at for at in suspects if is_crowded and ends.has_end(self._ray(at, last)[0])]
            suspects = sorted({*suspects}.difference(dear).union(thinned(dear, MOST_STATES)))
            prices = [(price.state, *ray) for price in self.prices for ray in self._threats(price, last)]
            walls: set[StateBoundary] = set()
            verdicts = [(at, each) for at in suspects for each in self._verdicts(at, walls)]
            losses = [self._lost_price(*price) for price in thinned(prices, MOST_STATES)]
        entrances = frozenset(at for at, verdict in verdicts if verdict.is_entrance)
        exits = frozenset(at for at, verdict in verdicts if verdict.is_exit)
        loss = max([*losses, *(verdict.loss for _, verdict in verdicts)], default=0.0)
        skipped = (
            *beyond_cap(len(dear), MOST_STATES, "states that could reach a pole or infinity were put to Feller's test"),
            *beyond_cap(len(prices), MOST_STATES, "volatilities that rise with their price were put to Feller's test"),
        )
        return Ends(loss, 0.75 if entrances else 1.0, entrances, exits, frozenset(walls), skipped)

    @cached_property
    def _readers(self) -> dict[Node, list[Node]]:
        """For each state and running functional, those whose coefficients read it."""
        rows = dict(zip(self.model.state, self._rows, strict=True))
        rows |= {item.state: [item.value] for item in self._functionals.running.values()}
        readers: dict[Node, list[Node]] = {x: [] for x in rows}
        for x, row in rows.items():
            for node in (node for node in topological(row) if node in rows):
                readers[node].append(x)
        return readers

    def _moved_by(self, x: Node) -> set[Node]:
        moved, front = {x}, {x}
        while front := {reader for node in front for reader in self._readers[node]} - moved:
            moved |= front
        return moved

    def _last_read(self, x: Node) -> float:
        """Return the last time at which a payoff reads anything that a state moves."""
        moved = self._moved_by(x)
        return max((time for state, time in self._functionals.records if state in moved), default=self.model.start)

    def _is_followed(self, at: int) -> bool:
        """Without noise a state goes only where its history takes it, which nothing held can stand for."""
        model, x = self.model, self.model.state[at]
        is_alone = ({model.time, *model.state} - {x}).isdisjoint(topological(self._rows[at]))
        return (is_alone or bool(model.diffusion[at])) and self._last_read(x) > model.start

    def _scenarios(self, roots: Sequence[Node], last: float) -> tuple[dict[Node, Array], Array]:
        """Return values of the time, random parameters and initial states under the roots, and their chances."""
        model, nodes = self.model, set(topological(roots))
        starts = {x: start for x, start in zip(model.state, model.initial, strict=True) if x in nodes}
        randoms = find([*roots, *starts.values()], "random")
        count = len(_SCORES) if randoms or model.time in nodes else 1
        held = {model.time: model.start + (last - model.start) * ((np.arange(count) * 0.618 + 0.03) % 1)}
        graph = model.time.graph
        for number, node in enumerate(randoms):
            uniform = graph.symbol("uniform")
            middle = [graph.constant(np.median(value)) for value in evaluate(node.args, held, count)]
            value, _ = draw(node.label[0], middle, middle, uniform, node.label[2])
            signs = np.random.default_rng(number).choice([-1, 1], count // 2 + 1).repeat(2)[1:] if number else 1
            (held[node],) = evaluate([value], {uniform: Input.quantile(uniform).at(signs * _SCORES)}, count)
        held |= zip(starts, evaluate(list(starts.values()), held, count), strict=True)
        return held, np.exp(-0.5 * _SCORES**2) if randoms else np.ones(count)

    def _ray(self, at: int, last: float, tilt: Node | None = None) -> tuple[ends.Ray, Array]:
        """Return both sides of a state in each scenario, and the chance of each of those cases."""
        model, x = self.model, self.model.state[at]
        diffusion = 0.5 * x.graph.fold("add", (b * b for b in model.diffusion[at].values()))
        drift = model.drift[at] + (tilt or 0)
        held, weights = self._scenarios([x, diffusion, drift], last)
        held, sides = {node: np.tile(values, 2) for node, values in held.items()}, np.repeat([1.0, -1.0], len(weights))
        horizon = np.full(len(sides), last - model.start)
        return ends.Ray(x, diffusion, drift, held.pop(x), sides, horizon, held), np.tile(weights, 2)

    def _verdicts(self, at: int, walls: set[StateBoundary]) -> Iterator[ends.Verdict]:
        """Judge each case of a state, and add to the `walls`."""
        model, x = self.model, self.model.state[at]
        moved, read, last = self._moved_by(x), set(topological(self._rows[at])), self._last_read(x)
        ray, weights = self._ray(at, last)
        feedback = [state for state in model.state if state in moved and state in read and state is not x]
        drives = any(state in moved and state is not x for state in model.state)
        for case, reach in enumerate(ends.follow(ray, feedback)):
            start, side = ray.start[case], ray.side[case]
            if math.isfinite(distance := float(reach.runaways)):
                walls.update(invariant_near(model, at, ray.place(case, distance), 1e-6 * distance))
            values = partial(self._values, at, last, reach.chance > ends.NEVER, start, side)
            verdict = ends.judge(reach, last - model.start, weights[case], values)
            if not self._payoffs:
                verdict = ends.Verdict(is_entrance=verdict.is_entrance)
            elif verdict.fault or (verdict.is_exit and drives):
                raise self._refusal(at, verdict.fault or "explosion", ray.place(case, reach.distances[-1]))
            yield verdict

    def _refusal(self, at: int, fault: str, place: float = 0.0) -> ProblemError:
        origins = self.model.time.graph.origins
        entries = self._rows[at] if fault in ("pole", "explosion") else self._rows[at][::-1]
        span = next((origins[entry] for entry in entries if entry in origins), self.model.span)
        return span.error(ends.explained(fault, self.model.names[at], place))

    def _tilted_rays(self, price: _Price, last: float) -> Iterator[tuple[ends.Ray, Array]]:
        """Yield each volatility that may explode when the price is the numeraire."""
        bounds = enclose(list(price.returns.values()), {}, 1)
        if all(math.isfinite(bounds[node].farthest[0]) for node in price.returns.values()):
            return
        for other in price.volatilities:
            row = self.model.diffusion[other]
            tilt = self.model.time.graph.fold("add", (price.returns[k] * row[k] for k in row if k in price.returns))
            ray, weights = self._ray(other, last, tilt)
            if ray.is_superlinear().any():
                yield ray, weights

    def _threats(self, price: _Price, last: float) -> list[tuple[ends.Ray, Array]]:
        """List those volatilities, if any payoff grows with the price. That is dear to tell, so it is asked last."""
        x, rays = self.model.state[price.state], self._tilted_rays(price, last)
        if (first := next(rays, None)) is None:
            return []
        start = float(self._scenarios([x], last)[0][x][0])
        values = partial(self._values, price.state, last, False, start)
        return [first, *rays] if ends.grows_with_price(start, price.is_logarithm, values) else []

    def _lost_price(self, at: int, volatility: ends.Ray, weights: Array) -> float:
        """Bound the share of its mean that a price loses to the explosion of its volatility."""
        verdict = ends.judge_price(volatility, weights)
        if verdict.fault:
            raise self._refusal(at, verdict.fault)
        return verdict.loss

    def _values(self, at: int, last: float, reads_all: bool, start: float, side: float, distances: Array) -> Array:
        """Return the payoffs, as rows, on some paths that take one state to each distance: for good, or at one date."""
        model, functionals, x = self.model, self._functionals, self.model.state[at]
        payoffs = [payoff for number, payoff in enumerate(self._payoffs) if reads_all or number not in self._unaveraged]
        roots, moved = [node for payoff in payoffs for node in payoff.values()], self._moved_by(x)
        if len(roots) > _MOST_PAYOFFS:
            read = {record for (state, _), record in functionals.records.items() if state in moved}
            roots = [*filter(dependents(roots, read.__contains__).__contains__, roots)]
        roots = _sampled_once(thinned(roots, _MOST_PAYOFFS))
        running = list(functionals.running.values())
        nodes = at_nominal([*roots, *(item.value for item in running)], self._vocabulary)
        roots, integrands, count = nodes[: len(roots)], nodes[len(roots) :], len(distances) + 1
        held = {
            node: values[0]
            for node, values in self._scenarios([*nodes, *model.coefficients, *model.state], last)[0].items()
        }
        fixed = {node: 0.618 for node in topological(nodes) if node.op == "symbol"} | held
        places = start + side * np.append(0.0, distances)
        moves = iter(evaluate([entry for row in self._rows for entry in row], {**fixed, x: places}, count))
        duration, steps = last - model.start, {}
        for state, row in zip(model.state, self._rows, strict=True):
            drift, *noises = (next(moves) for _ in row)
            steps[state] = duration * (drift - drift[0]), math.sqrt(duration) * sum(map(np.abs, noises), 0 * places)
        dates = sorted({time for state, time in functionals.records if state is x and time > model.start})
        rows = []
        for sign in (1, -1):
            path = {state: held[state] + drift + sign * noise for state, (drift, noise) in steps.items()} | {x: places}
            for item, integrand in zip(running, integrands, strict=True):
                (value,) = evaluate([integrand], {**fixed, **path}, count)
                path[item.state] = (
                    np.maximum(item.sign * value, item.sign * value[0]) if item.sign else duration * value
                )
            for date in [None, *(thinned(dates[::-1], _MOST_DATES) if len(dates) > 1 else ())]:
                records = {
                    record: path[state][0]
                    if time == model.start or (state is x and date not in (None, time))
                    else path[state]
                    for (state, time), record in functionals.records.items()
                }
                rows += evaluate(roots, {**fixed, **records}, count)
        return np.reshape(rows, (len(rows), count))[:, 1:]


def _sampled_once(roots: Sequence[Node]) -> list[Node]:
    """Put its integrand for each integral that is sampled, and 0 for each constant that a pilot will give."""
    new: dict[Node, Node] = {}
    for node in topological(roots):
        args = [new[arg] for arg in node.args]
        is_piloted = node.op in ("centre", "spread")
        new[node] = (
            node.graph.zero if is_piloted else args[0] if node.op == "integral" else node.graph.rebuilt(node, args)
        )
    return [new[root] for root in roots]
