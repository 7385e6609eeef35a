"""One step of the schemes of Euler (weak order 1, strong order 1/2) and Milstein (both 1)."""

import numpy as np

from rmcserve._kinds.sde.model import Model, guarded
from rmcserve._language.derivatives import directional, gradient
from rmcserve._language.graph import Node, dependents, dot, substitute, topological
from rmcserve._language.intervals import enclose
from rmcserve._language.numeric import Array, evaluate

_PROBES = 16


class Stepper:
    def __init__(self, model: Model, probe: "Probe") -> None:
        """Roots of what a step can carry below zero read it as zero. The drift sees it as it is, so means stay right."""
        self._probe, states = probe, set(model.state)
        varying = dependents(model.coefficients, states.__contains__)
        roots = [
            node
            for node in varying
            if node.op == "sqrt"
            or (node.op == "pow" and (node.args[1].value or 0) % 1 and (node.args[1].value or 0) > 0)
        ]
        bounds = enclose([root.args[0] for root in roots], {}, 1)
        clamps: dict[Node, Node] = {}
        for root in (root for root in roots if bounds[root.args[0]].low[0] < 0):
            (base,) = substitute(root.args[:1], clamps)
            clamps[root] = root.graph.rebuilt(root, [base.apply("max", 0), *root.args[1:]])
        self.clamped = list(dict.fromkeys(new.args[0].args[-1] for new in clamps.values()))
        self.model = model = model.with_coefficients(substitute(model.coefficients, clamps))

        # |J[i, j] J[j, i]| is a squared rate that does not depend on the states' units.
        jacobian = dict(zip(model.state, (gradient(a, states) for a in model.drift), strict=True))
        self._loops = [
            [abs(slope * jacobian[y][x]) for y, slope in row.items() if x in jacobian[y]] for x, row in jacobian.items()
        ]
        graph = model.time.graph
        self._own = [
            graph.fold("add", (gradient(b, {x}).get(x, graph.zero) ** 2 for b in row.values()))
            for x, row in zip(model.state, model.diffusion, strict=True)
        ]
        self._wild_drift = [[loop for loop in loops if probe.grows(loop, model.state)] for loops in self._loops]
        self._wild_noise = [probe.grows(own, [x]) for own, x in zip(self._own, model.state, strict=True)]

    @property
    def is_tamed(self) -> bool:
        return any(self._wild_drift) or any(self._wild_noise)

    def rate(self) -> float:
        """How fast the start moves: steps of its inverse are stable."""
        graph = self.model.time.graph
        rates = [1.7 * graph.fold("add", loops).apply("sqrt") for loops in self._loops]
        rates += [] if self.clamped else self._own
        return float(np.nan_to_num(self._probe.at_start(rates), posinf=0.0).max())

    def non_commuting(self) -> str | None:
        """A state for which L_j B[i, k] differs from L_k B[i, j], where L_j is the derivative along noise j."""
        model = self.model
        graph = model.time.graph
        # For random u and v, the derivative of B u along B v must equal that of B v along B u.
        u, v = (
            [dot(weights[list(row)], list(row.values()), graph.zero) for row in model.diffusion]
            for weights in np.random.default_rng(0).normal(size=(2, model.noises))
        )
        one, other = (
            self._probe.nearby(directional(a, dict(zip(model.state, b, strict=True)))) for a, b in ((u, v), (v, u))
        )
        differs = (np.abs(one - other) > 1e-9 * (np.abs(one) + np.abs(other))).any(axis=1)
        return model.names[int(differs.argmax())] if differs.any() else None

    def step(self, begin: Node, end: Node, normals: list[Node], milstein: bool) -> list[Node]:
        """A drift or a noise that grows faster than its state is tamed, by a factor that is 1 - O(h^2)."""
        model, step = self.model, end - begin
        graph, root = model.time.graph, step.apply("sqrt")
        drifts = [
            a * step / (1 + step * step * graph.fold("add", loops).apply("finite_or", 0)).apply("sqrt")
            for a, loops in zip(model.drift, self._wild_drift, strict=True)
        ]
        factors = [
            (1 + (step * own) ** 2).apply("sqrt").apply("sqrt") if wild else graph.one
            for own, wild in zip(self._own, self._wild_noise, strict=True)
        ]
        noises = [_mixed(row, normals, root) for row in model.diffusion]
        moved = [
            x + a + noise / factor for x, a, noise, factor in zip(model.state, drifts, noises, factors, strict=True)
        ]
        if milstein:
            squares = directional(noises, dict(zip(model.state, noises, strict=True)))
            terms = zip(moved, squares, model.ito_terms(), factors, strict=True)
            moved = [x + (0.5 * guarded(square) - mean * step) / factor**2 for x, square, mean, factor in terms]
        return substitute(moved, {model.time: begin})


def _mixed(row: dict[int, Node], normals: list[Node], root: Node) -> Node:
    """sqrt(h) times the sum of B[k] z[k]. Coefficients that differ by a constant share their product."""
    groups: dict[Node, Node] = {}
    for noise, coefficient in row.items():
        scale = root
        while coefficient.op == "mul" and (constants := [arg for arg in coefficient.args if arg.value is not None]):
            scale, coefficient = scale * constants[0], coefficient.args[coefficient.args[0] is constants[0]]
        if coefficient.value is not None:
            scale, coefficient = scale * coefficient, root.graph.one
        groups[coefficient] = groups.get(coefficient, root.graph.zero) + scale * normals[noise]
    return dot(groups, list(groups.values()), root.graph.zero)


class Probe:
    """Evaluates expressions in the state at a few points, to learn what kind of equation this is."""

    def __init__(self, model: Model, end: float, typical: "list[Node]") -> None:
        """`typical` has the initial values, with nothing symbolic left in them but random parameters."""
        self._model, self._random = model, np.random.default_rng(0)
        self._times = np.linspace(model.start, end, _PROBES + 2)[1:-1]
        self._parameters: dict[Node, Array] = {}
        self._start = dict(zip(model.state, self._evaluate(typical, {}), strict=True))

    def _evaluate(self, nodes: list[Node], state: dict[Node, Array]) -> Array:
        from rmcserve._kinds.sampling.distributions import draw

        bindings = {**state, self._model.time: self._times}
        for node in topological(nodes):
            if node.op == "symbol" and node not in bindings:
                bindings[node] = np.zeros(_PROBES)
            elif node.op == "random":
                if node not in self._parameters:
                    uniform, graph = node.graph.symbol("uniform"), node.graph
                    middle = [graph.constant(np.median(value)) for value in evaluate(node.args, bindings, _PROBES)]
                    value, _ = draw(node.label[0], middle, middle, uniform, node.label[2])
                    self._parameters[node] = evaluate([value], {uniform: self._random.random(_PROBES)}, _PROBES)[0]
                bindings[node] = self._parameters[node]
        return np.array(evaluate(nodes, bindings, _PROBES)).reshape(len(nodes), _PROBES)

    def at_start(self, nodes: list[Node]) -> Array:
        return self._evaluate(nodes, self._start)

    def nearby(self, nodes: list[Node]) -> Array:
        """At the same points in every call, spread around the start."""
        shifts = np.random.default_rng(1).normal(size=(len(self._start), _PROBES)) * np.geomspace(0.1, 10, _PROBES)
        return self._evaluate(
            nodes,
            {
                x: start + (np.abs(start) + (start == 0)) * shift
                for (x, start), shift in zip(self._start.items(), shifts, strict=True)
            },
        )

    def grows(self, node: Node, states: list[Node]) -> bool:
        """Whether the node is unbounded as these states go to infinity together."""
        if node.value is not None:
            return False
        ways = np.random.default_rng(2).normal(size=(len(states), _PROBES))
        near, far = (
            self._evaluate([node], {**self._start, **dict(zip(states, ways * scale, strict=True))})[0]
            for scale in (1e10, 1e30)
        )
        return bool(((far > 1e3 * near) | np.isinf(far)).any())
