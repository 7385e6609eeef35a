"""The Euler-Maruyama scheme (weak order 1, strong order 1/2) and Milstein's (both 1), for any Ito SDE.

A step costs one evaluation of the coefficients, and for Milstein's term one directional derivative of the diffusion.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rmcserve._analysis.diffusion import Diffusion
from rmcserve._analysis.switches import divisors_in
from rmcserve._graph.bounds import enclose
from rmcserve._graph.derivatives import affine_parts, directional, first_nonlinearity
from rmcserve._graph.nodes import Node, dot, substitute
from rmcserve._graph.roots import clamped_roots, where_used
from rmcserve._graph.runge_kutta import mean_drift
from rmcserve._models.sde.model import SdeModel, guarded
from rmcserve._processes.sde.boundary_classification import (
    StateBoundary,
    clipped_states,
    needs_truncation,
    state_ranges,
)
from rmcserve._processes.sde.ends import Ends
from rmcserve._processes.sde.probe import CoefficientProbe

_MOST_STEPS_FOR_ROOTS = 16


class ExplicitStepper:
    """Builds the explicit step of an SDE, tamed where a rate has no bound in the states or the random parameters."""

    def __init__(
        self,
        model: SdeModel,
        probe: CoefficientProbe,
        boundaries: Sequence[StateBoundary],
        poles: Sequence[StateBoundary],
        ends: Ends,
    ) -> None:
        """Apply partial truncation: a root reads a negative argument as zero, and a linear drift sees it as it is."""
        self._probe, self._ends, states = probe, ends, set(model.state)
        clamps = clamped_roots(model.coefficients, states)
        self.model = model = model.with_coefficients(substitute(model.coefficients, clamps))
        # A state that is reflected at a wall keeps its roots real.
        inside = enclose(clamps, state_ranges(model, sorted(ends.walls)), 1)
        used = where_used(model.coefficients, (new for old, new in clamps.items() if inside[old.args[0]].low[0] < 0))
        self.truncated = list(
            dict.fromkeys(flag.apply("select", new.args[0].args[-1], 0) for new, flag in used.items())
        )

        graph, most = model.time.graph, _MOST_STEPS_FOR_ROOTS / probe.duration if self.truncated else math.inf
        self.diffusion = Diffusion(model.time, model.state, model.drift, model.diffusion, graph.zero, graph.one, most)
        self._loops, self._noise_rates = self.diffusion.loops, self.diffusion.noise_rates
        self._poles, singular = poles, {pole.state for pole in poles}
        candidates = [(loop, model.state) for loops in self._loops for loop in loops]
        candidates += [(rate, [x]) for rate, x in zip(self._noise_rates, model.state, strict=True)]
        rates = [loop.apply("sqrt") for loops in self._loops for loop in loops] + self._noise_rates
        outgrows = graph.decided(lambda: probe.outgrows_steps(rates))
        # A root's slope is infinite at 0 for all values of the parameters, and needs no taming.
        outgrows = outgrows[: -len(model.state)] + [False] * len(model.state) if clamps else outgrows
        grows = map(operator.or_, graph.decided(lambda: probe.growing(candidates)), outgrows)
        self._superlinear_drift = [
            [loop for loop in loops if next(grows) or at in singular] for at, loops in enumerate(self._loops)
        ]
        self._superlinear_noise = list(grows)
        passed = [each for each in boundaries if each not in (*poles, *ends.walls) and needs_truncation(model, each)]
        if clipped := clipped_states(model, passed):
            self._truncate_drifts(clipped)

    def _truncate_drifts(self, clipped: dict[Node, Node]) -> None:
        """Let each nonlinear drift read the `clipped` states, which is known as full truncation.

        Such a drift may run away beyond a boundary, as logistic growth does below 0. Its taming keeps the slopes that
        it had, since those of the new drift jump, and would leave the path no derivative.
        """
        drift, states = list(self.model.drift), set(self.model.state)
        for at, truncated in enumerate(substitute(drift, clipped)):
            if truncated is not drift[at] and first_nonlinearity(drift[at], states):
                # A divisor may vanish on the boundary itself, as X + Y does once both have died out.
                divides = not all(divisor.is_constant for divisor in divisors_in([truncated]))
                drift[at] = truncated.apply("finite_or", drift[at]) if divides else truncated
                self._superlinear_drift[at] = substitute(self._superlinear_drift[at], clipped)
        if drift != list(self.model.drift):
            self.model, self.diffusion = replace(self.model, drift=drift), replace(self.diffusion, drift=drift)

    @property
    def is_tamed(self) -> bool:
        """Tell whether any drift or noise needs taming."""
        return any(self._superlinear_drift) or any(self._superlinear_noise)

    def non_commuting(self) -> str | None:
        """Name a state, if any, with L_j B[i, k] != L_k B[i, j], where L_j is the derivative along noise j."""
        model = self.model
        graph = model.time.graph
        # For random u and v, the derivative of B u along B v must equal that of B v along B u.
        u, v = (
            [dot(weights[list(row)], list(row.values()), graph.zero) for row in model.diffusion]
            for weights in np.random.default_rng(0).normal(size=(2, model.noises))
        )
        one = self._probe.nearby(directional(u, dict(zip(model.state, v, strict=True))))
        other = self._probe.nearby(directional(v, dict(zip(model.state, u, strict=True))))
        differs = (np.abs(one - other) > 1e-9 * (np.abs(one) + np.abs(other))).any(axis=1)
        return model.names[int(differs.argmax())] if differs.any() else None

    def step(self, begin: Node, step: Node, normals: list[Node], milstein: bool, rotates: bool) -> list[Node]:
        """Return the state after one step from the time `begin`. A drift that `rotates` takes a Runge-Kutta step.

        A drift or a noise that grows faster than its state is tamed, by a factor that is 1 - O(h^2). So is one whose
        rate is random with a long tail, and a drift with a repelling pole. A step across that pole is reflected, as is
        one across a wall of the `Ends`.
        """
        model = self.model
        graph, root = model.time.graph, step.apply("sqrt")
        factors = [
            (1 + (step * noise_rate) ** 2).apply("sqrt").apply("sqrt") if is_superlinear else graph.one
            for noise_rate, is_superlinear in zip(self._noise_rates, self._superlinear_noise, strict=True)
        ]
        noises = [_mixed(row, normals, root) for row in model.diffusion]
        kicks = [noise / factor for noise, factor in zip(noises, factors, strict=True)]
        drifts = self._runge_kutta(step, kicks) if rotates else self._tamed_drifts(step, 0)
        moved = [x + a * step + kick for x, a, kick in zip(model.state, drifts, kicks, strict=True)]
        for at, (x, a, row) in enumerate(zip(model.state, model.drift, model.diffusion, strict=True)):
            if not (
                rotates or self._superlinear_drift[at] or self._superlinear_noise[at] or first_nonlinearity(a, {x})
            ):
                moved[at] = _gathered(x, a, row, normals, step)
        # Euler's tamed step may flip the sign of a state far out, which never comes back. Milstein's term, whose mean
        # is 0, prevents that.
        if milstein or self._ends.entrances:
            squares = directional(noises, dict(zip(model.state, noises, strict=True)))
            for at, (square, mean, factor) in enumerate(zip(squares, model.ito_terms(), factors, strict=True)):
                if milstein or at in self._ends.entrances:
                    moved[at] += (0.5 * guarded(square) - mean * step) / factor**2
        for at in sorted(self._ends.exits):
            moved[at] = moved[at].apply("finite_or", model.state[at])
        for at, level, side in [*self._poles, *sorted(self._ends.walls)]:
            distance = abs(moved[at] - level)
            if at in self._ends.entrances:
                # True paths come back at once from where a step is too long. Tamed ones would give a heavier tail.
                distance /= (1 + (0.5 * step * self._noise_rates[at]) ** 4).apply("sqrt").apply("sqrt")
            moved[at] = level + side * distance
        return substitute(moved, {model.time: begin})

    def _tamed_drifts(self, step: Node, squarings: int) -> list[Node]:
        """Divide each drift by (1 + (h |J|)^p)^(1/p), where p is 2 and then doubled so many times."""
        drifts = []
        for a, loops in zip(self.model.drift, self._superlinear_drift, strict=True):
            divisor = 1 + (step * step * step.graph.fold("add", loops).apply("finite_or", 0)) ** 2**squarings
            for _ in range(squarings + 1):
                divisor = divisor.apply("sqrt")
            drifts.append(a / divisor)
        # A path that starts on a pole leaves it by its noise.
        for pole in self._poles:
            drifts[pole.state] = drifts[pole.state].apply("finite_or", 0)
        return drifts

    def _runge_kutta(self, step: Node, kicks: Sequence[Node]) -> list[Node]:
        """Taming by 1 - O(h^2) would slow a rotation down, and lose the order that keeps its phase."""
        model, drifts = self.model, self._tamed_drifts(step, 2)

        def drift(point: Sequence[Node], share: float) -> list[Node]:
            return substitute(
                drifts, {**dict(zip(model.state, point, strict=True)), model.time: model.time + step * share}
            )

        return mean_drift(drift, model.state, step, kicks)


def _gathered(x: Node, drift: Node, row: dict[int, Node], normals: list[Node], step: Node) -> Node:
    """Write Euler's step for a drift that is affine in x with x taken out as a factor, which saves operations."""
    zero, root = x.graph.zero, step.apply("sqrt")
    slopes, rest = affine_parts(drift, {x})
    parts = {k: affine_parts(b, {x}) for k, b in row.items() if not first_nonlinearity(b, {x})}
    scaled = {k: slope[x] for k, (slope, constant) in parts.items() if slope and constant is zero}
    growth = 1 + slopes.get(x, zero) * step + _mixed(scaled, normals, root)
    return x * growth + rest * step + _mixed({k: b for k, b in row.items() if k not in scaled}, normals, root)


def _mixed(row: dict[int, Node], normals: list[Node], root: Node) -> Node:
    """Return sqrt(h) times the sum of B[k] z[k]. Coefficients that differ by a constant share their product."""
    groups: dict[Node, Node] = {}
    for noise, coefficient in row.items():
        scale = root
        while coefficient.op == "mul" and (constants := [arg for arg in coefficient.args if arg.is_constant]):
            scale, coefficient = scale * constants[0], coefficient.args[coefficient.args[0] is constants[0]]
        if coefficient.is_constant:
            scale, coefficient = scale * coefficient, root.graph.one
        groups[coefficient] = groups.get(coefficient, root.graph.zero) + scale * normals[noise]
    return dot(groups, list(groups.values()), root.graph.zero)
