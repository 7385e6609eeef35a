"""Form (b) of the direct formula where it holds, else form (a) with its remainder, else the shifted kernel."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Literal

import numpy as np

from rmcserve._errors import ProblemError, SolveError
from rmcserve._estimation.ladder import Family, Mode
from rmcserve._estimation.protocol import Assessment, Doubt, Notice, Stage, Strategy, Switch
from rmcserve._estimation.readout import Readout
from rmcserve._estimation.terms import Term
from rmcserve._kinds import reading
from rmcserve._kinds.density.laws import Laws
from rmcserve._kinds.density.pilots import Atom, Pilots, Place, Reach, upper_tail_index
from rmcserve._kinds.density.survey import surveyed
from rmcserve._kinds.sampling import strategy
from rmcserve._kinds.sampling.means import Payoff
from rmcserve._kinds.sampling.program import Program
from rmcserve._language.graph import Node
from rmcserve._language.intervals import enclose
from rmcserve._language.numeric import Array, Flags
from rmcserve._problem import Problem, number
from rmcserve._result import ResultWarning

Route = Literal["b", "a", "kernel"]
_REGULARISER = 0.1
"""Of the typical Gamma."""
_LIGHT_TAIL, _HEAVY_TAIL = 2.4, 1.6
"""Indices of what cancels in the weights. Below the first, form (b) is slow; below the second, it may be wrong."""
_ENOUGH_HITS = 2048
_ORDINARY = 4
"""Samples within so many times their foreseen height have no tail to judge."""
_SHAPES, _PATIENCE = ("heavy_tail", "skewed"), 2**20
_LEAST_REGULAR_SHARE = 1e-3
_STREAMS = 2**10


@dataclass
class _Plan:
    """The payoffs of one route, and by output what is known of their windows."""

    route: Route
    payoffs: list[Node]
    hits: Array
    heights: Array
    kernel_heights: Array
    """At level 0."""
    dimensions: Array
    factors: Array
    """The size of Q."""
    sizes: Array
    epsilon: float = 0.0
    """The largest of the kernels, at level 0."""
    notes: dict[str, Any] = field(default_factory=dict)


class Solver:
    def __init__(self, problem: Problem, readout: Readout, laws: Laws, choices: strategy.Choices) -> None:
        self._problem, self._readout, self._laws, self._choices = problem, readout, laws, choices
        self._name, options = problem.method.name, problem.method.options
        self._epsilon = (
            number(options["epsilon"], "method.epsilon", "a number above 0", 0) if "epsilon" in options else None
        )
        form, obstacle = reading.option(problem.method, "form", ("a", "b")), laws.obstacle()
        if choices.has_control:
            raise ProblemError("this control variate does not go with densities", field="method.control")
        if self._name == "direct" and obstacle:
            raise obstacle[0].error(f"the direct formula {obstacle[1]}; use shifted_kernel")
        if form == "b" and self._epsilon:
            raise ProblemError("form b has no epsilon", field="method.epsilon")
        self._routes: list[Route] = ["b", "a"]
        if self._name == "shifted_kernel" or obstacle:
            self._routes = ["kernel"]
        elif form or self._epsilon:
            self._routes = ["b" if form == "b" else "a"]
        self.method, self.is_unbiased = self._switch(self._routes[0]).method, self._switch(self._routes[0]).unbiased
        self.reading = [f"the direct formula {obstacle[1]}: {obstacle[0]}"] if obstacle else []
        self._pilots, self._width, self._dropped = Pilots(laws), laws.graph.symbol("width"), set[int]()
        self._firsts = count(0, _STREAMS)

    def _switch(self, route: Route) -> Switch:
        """A named scheme keeps its name, and `details` gives the estimator."""
        laws, ours = self._laws, "shifted_kernel" if route == "kernel" else "direct"
        if not laws.deltas:
            ours = "mlmc" if laws.process.has_bias else self._choices.notes.get("scheme", "plain")
        is_exact = route == "b" and not (laws.process.has_bias or laws.may_lose_mass)
        is_exact &= not any(bumps for rest in laws.rests for bumps in rest)
        return Switch(
            ours if self._name == "auto" else self._name, is_exact and self._readout.is_unbiased_with_replicates
        )

    def solve(self, details: dict[str, Any]) -> Strategy:
        try:
            return (yield from self._solve(details))
        except ProblemError as error:
            # Payoffs are put together after the pilots, and only then meet the last checks.
            raise SolveError(str(error)) from error

    def _solve(self, details: dict[str, Any]) -> Strategy:
        laws = self._laws
        if laws.deltas:
            yield from self._find_atoms(details)
        if laws.deltas:
            self._factors = yield from self._pilots.sizes(list({own.factor: None for own in laws.deltas}))
            yield from self._narrow_routes()
        else:
            self._routes = ["b"]
        for route in self._routes:
            yield self._switch(route)
            plan, self._has_failed = (yield from self._planned(route)), False
            verdict = yield from self._run(plan, details)
            if not self._has_failed:
                break
        return verdict

    def _places(self) -> list[Place]:
        return list({own.place: None for own in self._laws.deltas})

    def _quantities(self) -> list[Node]:
        return list({own: None for delta in self._laws.deltas for own in delta.quantities})

    def _find_atoms(self, details: dict[str, Any]) -> Stage[None]:
        laws, pilots, quantities = self._laws, self._pilots, self._quantities()
        atoms = yield from pilots.measure(quantities)
        for place, flags in (yield from pilots.on_atoms(self._places(), atoms)).items():
            for delta in [own for own in laws.deltas if own.place == place and own.is_condition]:
                laws.condition_on_atoms(delta, flags)
            mass = max(atoms[own].mass for own, flag in zip(place[0], flags, strict=True) if flag)
            yield from self._drop([place], f"is on an atom, and the atoms have a mass of {mass:.3g}; that is P[X == x]")
        bounds = enclose(quantities, {}, 1)
        outside = [
            own.place
            for own in laws.deltas
            if own.is_condition
            and not all(bounds[q].low[0] <= x <= bounds[q].high[0] for q, x in zip(*own.place, strict=True))
        ]
        yield from self._drop(outside, "has a condition that cannot hold", conditions_only=True)
        if groups := list({own.quantities: None for own in laws.deltas if len(own.point) > 1}):
            for group in (yield from pilots.singular(groups)):
                span = next(own.span for own in laws.deltas if own.quantities == group)
                raise SolveError(f"the quantities of {span} lie on a curve or a surface, so they have no joint density")
        # A step can carry a root's argument onto zero, which the true path does not share.
        named = {own.quantities[0]: own.span for own in laws.deltas if len(own.point) == 1 and not own.is_condition}
        shown = [
            (named[own], atom)
            for own, atom in atoms.items()
            if own in named and not self._choices.counts_negative_roots
        ]
        if shown:
            details["atoms"] = [
                {"of": str(span), "at": own.place, "mass": own.mass, "std_error": own.error} for span, own in shown
            ]
            yield Notice([ResultWarning("atom", f"{shown[0][0]} leaves out {_described(shown[0][1])}")])

    def _drop(self, places: Sequence[Place], cause: str, conditions_only: bool = False) -> Stage[None]:
        """On a grid, a value that does not exist is null."""
        laws, chosen = self._laws, set(places)
        outputs = [own.output for own in laws.deltas if own.place in chosen and own.is_condition >= conditions_only]
        if not outputs:
            return
        absent, emptied = self._readout.drop(outputs)
        message = f"{self._readout.name_output(outputs[0])} {cause}"
        if emptied:
            raise SolveError(message)
        self._dropped.update(outputs)
        laws.deltas = [own for own in laws.deltas if own.output not in self._dropped]
        others = f", as are {len(set(absent)) - 1} more" if len(set(absent)) > 1 else ""
        yield Notice([ResultWarning("no_density", f"{message}; its value is null{others}")], absent)

    def _narrow_routes(self) -> Stage[None]:
        laws, pilots = self._laws, self._pilots
        if self._routes[0] == "b" and len(self._routes) > 1:
            index = yield from pilots.tail_index(self._cancelled())
            self._routes = self._routes[index < _LIGHT_TAIL :]
        if self._name != "direct" and self._routes != ["kernel"] and laws.irregular.switch:
            quantities = self._quantities()
            regular = (yield from pilots.drawn([laws.regular.gamma(own, own) for own in quantities])).mean
            if (regular < [_LEAST_REGULAR_SHARE * pilots.scales[own].gamma for own in quantities]).any():
                self._routes = ["kernel"]

    def _cancelled(self) -> Node:
        """Over all quantities, in the units of each. A sample that only irregular draws move is lost whole, and
        counts like one uniform."""
        laws, parts = self._laws, []
        for own in self._quantities():
            weights = laws.weights(own, 0)
            parts.append(weights.cancelled * self._pilots.scales[own].length)
            if laws.irregular.switch:
                is_lost = laws.graph.zero.apply("less", laws.smooth.gamma(own, own)) - weights.share
                parts.append(is_lost.apply("select", 1 / laws.luck, 0))
        return laws.graph.fold("max", [laws.graph.zero, *parts])

    def _planned(self, route: Route) -> Stage[_Plan]:
        laws, scales, graph = self._laws, self._pilots.scales, self._laws.graph
        kernels = (yield from self._kernels(route)) if route != "b" else {}
        epsilons = {
            own: (self._epsilon or _REGULARISER * scales[own].gamma) * (route == "a") for own in self._quantities()
        }
        windows = (
            (yield from self._pilots.windows(self._places(), epsilons)) if route != "kernel" and laws.deltas else {}
        )
        outputs = len(laws.rests) + (route == "b")
        payoffs = [graph.one if at in self._dropped else graph.zero for at in range(len(laws.rests))]
        heights, kernel_heights, dimensions, factors, sizes = np.zeros((5, outputs))
        plan = _Plan(route, payoffs, np.full(outputs, np.inf), heights, kernel_heights, dimensions, factors, sizes)
        for delta in laws.deltas:
            at, share, (often, factor) = delta.output, graph.one, self._factors[delta.factor]
            lengths = math.prod(scales[own].length for own in delta.quantities)
            if route != "kernel":
                (window, reach), epsilon = windows[delta.place], epsilons[delta.quantities[0]]
                payoffs[at] += laws.direct(delta, epsilon, window)
                plan.heights[at] += factor * reach.height
                share = 1 - laws.weights(delta.quantities[0], epsilon).share
            if route != "b":
                epsilon, reach = kernels[delta.place]
                payoffs[at] += laws.kernel(delta, self._width**2 * epsilon, share)
                plan.kernel_heights[at] += factor * reach.height
                plan.dimensions[at] = len(delta.point)
            plan.hits[at] = min(plan.hits[at], often * reach.hits)
            plan.factors[at] += factor / lengths
            # With no tolerance given, a tail gets the same digits as the peak.
            plan.sizes[at] += 10 * factor / lengths / math.sqrt(math.tau) ** len(delta.point)
            yield None
        payoffs += [self._cancelled()] if route == "b" else []
        if not laws.deltas:
            return plan
        plan.notes = {"estimator": "shifted_kernel"} if route == "kernel" else {"estimator": "direct", "form": route}
        plan.notes |= {"regulariser": max(epsilons.values(), default=0)} if route == "a" else {}
        plan.epsilon = max((epsilon for epsilon, _ in kernels.values()), default=0)
        return plan

    def _kernels(self, route: Route) -> Stage[dict[Place, tuple[float, Reach]]]:
        found = yield from surveyed(self._pilots, self._places())
        singular = [place for place in self._places() if place not in found]
        yield from self._drop(singular, "is on a jump or a pole of the density, or too close to one to tell")
        if route != "kernel" or not self._epsilon:
            return found
        widths = {place: (self._epsilon / own) ** (len(place[1]) / 2) for place, (own, _) in found.items()}
        return {
            place: (self._epsilon, Reach(reach.hits * widths[place], reach.height / widths[place]))
            for place, (_, reach) in found.items()
        }

    def _mode(self, route: Route, has_bias: bool) -> Mode:
        has_steps, step = self._laws.process.has_bias, reading.step_of(self._problem.method)
        is_pinned = (step or not has_steps) and (route == "b" or (route == "kernel" and self._epsilon))
        if not has_bias or (is_pinned and self._name != "mlmc" and (has_steps or route == "kernel")):
            return "fixed" if has_bias else "exact"
        return "multi" if has_steps and self._name not in ("exact", "euler", "milstein") else "single"

    def _run(self, plan: _Plan, details: dict[str, Any]) -> Strategy:
        laws = self._laws
        payoffs: list[Payoff] = [{(): node} for node in plan.payoffs]
        for at, rest in enumerate(laws.rests):
            payoffs[at] = payoffs[at] if at in self._dropped else rest | {(): rest[()] + plan.payoffs[at]}
        windowed = {*(own.output for own in laws.deltas), *range(self._readout.outputs, len(payoffs))}
        width = self._width if plan.route != "b" and laws.deltas else None
        program = Program(payoffs, laws.process.copy(), laws.vocabulary, laws.span, windowed=windowed, width=width)
        choices = replace(
            self._choices,
            mode=self._mode(plan.route, program.has_bias),
            notes={**self._choices.notes, **plan.notes},
            adjusted=lambda family: self._adjusted(family, plan),
            first_stream=next(self._firsts),
        )
        return (yield from strategy.solve(self._problem, program, self._readout, choices, details))

    def _adjusted(self, family: Family, plan: _Plan) -> Family:
        laws, is_ours = self._laws, np.isfinite(plan.hits)
        is_smooth, has_kernel = not laws.irregular.switch, plan.route != "b"

        def narrowing(term: Term) -> Array:
            return 2 ** (term.level * plan.dimensions / 2)

        def heights(term: Term) -> tuple[Array, Array]:
            """Of one sample: as foreseen, and as those that carry the variance have it."""
            seen = np.nan_to_num(term.summary.deviation * np.sqrt(term.summary.kurtosis)) * is_ours
            return plan.heights + plan.kernel_heights * narrowing(term), seen

        def unseen(term: Term) -> Array:
            # Form (b) loses about the largest of what cancels, over the count.
            lost = 0.0 if has_kernel else max(abs(end[0]) for end in term.summary.extremes[-1]) / 2
            return np.asarray(np.maximum(*heights(term)) + lost * plan.factors)

        def is_sparse(term: Term) -> Flags:
            (foreseen, seen), hits = heights(term), plan.hits / narrowing(term) * term.count
            return np.asarray((hits < _ENOUGH_HITS) | (is_ours & (seen <= _ORDINARY * foreseen)))

        def describe(level: int) -> dict[str, Any]:
            return family.describe(level) | ({"epsilon": plan.epsilon / 2**level} if plan.epsilon else {})

        return replace(
            family,
            jumps=family.jumps & ~is_ours,
            least_order=min(laws.process.least_order, 1.0 if is_smooth or not has_kernel else 0.5),
            most_order=2.0 if has_kernel and is_smooth and not laws.process.has_bias else 1.0,
            unseen=unseen,
            is_sparse=is_sparse,
            least_size=plan.sizes,
            describe=describe,
            review=lambda terms, assessment: () if has_kernel else list(self._reviewed(terms, assessment)),
            advice="the density may have a pole nearby, or what is averaged may have no variance",
        )

    def _reviewed(self, terms: Mapping[Hashable, Term], assessment: Assessment) -> Iterator[Doubt]:
        """Form (b) ends once it is seen to be wrong, or stays in doubt with a route to fall back on."""
        index, error = upper_tail_index(terms["base"].summary)
        is_wrong = index + 2 * error < _HEAVY_TAIL
        is_doubted = len(self._routes) > 1 and any(own.code in _SHAPES for own in assessment.doubts if own.grave)
        self._has_failed = is_wrong or is_doubted
        if is_wrong or (is_doubted and terms["base"].count >= _PATIENCE):
            message = (
                "form b of the direct formula does not hold: Gamma comes too close to 0, as for one uniform, or for"
                " a Poisson sum with few points; use form a or shifted_kernel"
            )
            yield Doubt("direct_formula", message, math.inf, grave=True)


def _described(atom: Atom) -> str:
    mass = f"{atom.mass:.3g}" + (f" ± {2 * atom.error:.1g}" if atom.error else "")
    return f"atoms with a mass of {mass}" if atom.place is None else f"an atom at {atom.place:g} with a mass of {mass}"
