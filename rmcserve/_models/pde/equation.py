"""Reads the coefficients off an equation, and decides its type."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rmcserve._geometry.survey import Places, Survey
from rmcserve._graph.derivatives import affine_parts, first_nonlinearity
from rmcserve._graph.evaluation import Array, Flags, evaluate_all, first_fault
from rmcserve._graph.nodes import Node, dot, find
from rmcserve._language.declarations import too_large
from rmcserve._models.pde.notation import Space
from rmcserve._problem import limits
from rmcserve._problem.errors import Span

_SOLVED = "only elliptic and parabolic equations are solved"
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Equation:
    """rate u_t + sum of diffusion[i, j] u_ij + drift . grad u + potential u + source = 0

    Once classified, the diffusion is positive, and the rate is -1 forward in time, 1 backward, and else 0.
    """

    span: Span
    rate: Node
    diffusion: dict[tuple[int, int], Node]
    """The entries of a symmetric matrix with i >= j that are not 0."""
    drift: list[Node]
    potential: Node
    source: Node

    @property
    def nodes(self) -> list[Node]:
        return [self.rate, *self.diffusion.values(), *self.drift, self.potential, self.source]

    @property
    def has_drift(self) -> bool:
        return any(node.value != 0 for node in self.drift)

    @property
    def isotropic(self) -> Node | None:
        """The a of a diffusion that is a times the Laplacian."""
        first = self.diffusion.get((0, 0))
        return first if self.diffusion == {(at, at): first for at in range(len(self.drift))} else None

    @property
    def trace(self) -> Node:
        """Of the noise's covariance: the mean square of a step, over its time."""
        return 2 * self.rate.graph.fold("add", [node for (i, j), node in self.diffusion.items() if i == j])

    @cached_property
    def noise(self) -> dict[tuple[int, int], Node]:
        """Cholesky's factor of twice the diffusion. It may be singular, and is undefined where that is indefinite."""
        graph, rows = self.rate.graph, [dict[int, Node]() for _ in self.drift]
        for i, row in enumerate(rows):
            for j in range(i + 1):
                entry, shared = 2 * self.diffusion.get((i, j), graph.zero), [k for k in row if k in rows[j]]
                rest = entry - dot([row[k] for k in shared], [rows[j][k] for k in shared], graph.zero)
                if i > j:
                    pivot = rows[j].get(j, graph.zero)
                    new = pivot.apply("select", rest / pivot, 0) if pivot.value != 0 else pivot
                else:
                    square = rest.apply("max", (rest + _ROUNDING * entry).apply("min", 0)) if shared else rest
                    new = square.apply("sqrt")
                if new.value != 0:
                    row[j] = new
            if graph.size > 2 * limits.EXPANDED_TERMS:
                raise too_large(self.span)
        return {(i, j): node for i, row in enumerate(rows) for j, node in row.items()}

    def mapped(self, change: Callable[[Node], Node]) -> "Equation":
        diffusion = {place: change(node) for place, node in self.diffusion.items()}
        rate, potential, source = map(change, (self.rate, self.potential, self.source))
        return Equation(self.span, rate, diffusion, list(map(change, self.drift)), potential, source)

    def matrices(self, survey: Survey, places: Places) -> Array:
        matrices = np.zeros((len(places), len(self.drift), len(self.drift)))
        for (i, j), values in zip(self.diffusion, survey.values(list(self.diffusion.values()), places), strict=True):
            matrices[:, i, j] = matrices[:, j, i] = values
        return matrices


def refuse_sampled(node: Node, span: Span) -> None:
    for found in find([node], "random", "integral", "expectation"):
        what = "an integral; write a sum(...) of values" if found.op == "integral" else "a random quantity"
        raise node.graph.origins.get(found, span).error(f"a pde cannot hold {what}")


def linear_parts(node: Node, span: Span) -> tuple[dict[Node, Node], Node]:
    refuse_sampled(node, span)
    atoms = set(find([node], "unknown"))
    if curved := first_nonlinearity(node, atoms):
        raise node.graph.origins.get(curved, span).error(
            "this is nonlinear in the unknown; only linear pdes are solved"
        )
    return affine_parts(node, atoms)


def read_equation(node: Node, space: Space, span: Span) -> Equation:
    zero, (coefficients, source) = node.graph.zero, linear_parts(node, span)
    terms: dict[tuple[Node, ...], Node] = {}
    for atom, coefficient in coefficients.items():
        by = tuple(space.coordinates[place] for place in atom.label[1])
        if atom.args != space.coordinates:
            raise node.graph.origins.get(atom, span).error(f"{space.unknown} must be taken at the variables themselves")
        if len(by) > 2:
            raise span.error(f"this equation is of order {len(by)}; only the second order is solved")
        if len(by) == 2 and space.t in by:
            raise span.error(f"a second derivative with the time t makes a hyperbolic (wave) equation; {_SOLVED}")
        terms[by] = coefficient
    axes = {symbol: at for at, symbol in enumerate(space.x)}
    diffusion = {
        (axes[by[1]], axes[by[0]]): node if by[0] is by[1] else node / 2 for by, node in terms.items() if len(by) == 2
    }
    if not diffusion:
        raise span.error(f"with no second derivative in space, this is a hyperbolic (transport) equation; {_SOLVED}")
    if space.has_time and (space.t,) not in terms:
        raise span.error(
            f"t is the time, but there is no {space.unknown}_t; for a steady state, leave t out of variables"
        )
    drift = [terms.get((symbol,), zero) for symbol in space.x]
    return Equation(span, terms.get((space.t,), zero), diffusion, drift, terms.get((), zero), source)


def faults(nodes: list[Node], span: Span, space: Space, survey: Survey, places: Places) -> Iterator[tuple[Span, str]]:
    """The first text that is not finite at one of the places, if there is one."""
    values = evaluate_all(nodes, survey.bindings(places), len(places)) if len(places) else {}
    if values and (fault := first_fault(nodes, values, span)):
        yield fault.span, f"{fault} at {space.describe(places.x[:, fault.at].tolist(), places.t[fault.at])}"


def signs(equation: Equation, survey: Survey, places: Places) -> tuple[Flags, Flags]:
    """Whether the diffusion has a negative eigenvalue at each place, and whether a positive one."""
    matrices = np.nan_to_num(equation.matrices(survey, places))
    # Scaled to a unit diagonal, so that variables in unlike units count alike.
    units = np.sqrt(np.abs(np.einsum("nii->ni", matrices)))
    units[units == 0] = 1
    scaled = matrices / units[:, :, None] / units[:, None, :]
    is_diagonal = all(i == j for i, j in equation.diffusion)
    eigenvalues = np.einsum("nii->ni", scaled) if is_diagonal else np.linalg.eigvalsh(scaled)
    return eigenvalues.min(axis=1) < -_ROUNDING, eigenvalues.max(axis=1) > _ROUNDING


def classified(equation: Equation, space: Space, survey: Survey) -> Equation:
    places, span = survey.interior, equation.span
    if all(node.value is not None for node in [equation.rate, *equation.diffusion.values()]):
        places = places[:1]

    def where(flags: Flags) -> str:
        return space.describe(places.x[:, int(flags.argmax())].tolist(), places.t[int(flags.argmax())])

    negative, positive = signs(equation, survey, places)
    if (negative & positive).any():
        raise span.error(f"this equation is hyperbolic at {where(negative & positive)}; {_SOLVED}")
    if negative.any() and positive.any():
        raise span.error(f"the diffusion changes sign between {where(negative)} and {where(positive)}; {_SOLVED}")
    equation = equation.mapped(Node.__neg__) if negative.any() else equation
    if not space.has_time:
        return equation
    (rates,) = survey.values([equation.rate], places)
    if (rates > 0).any() and (rates < 0).any():
        raise span.error(
            f"time runs forward at {where(rates < 0)} and backward at {where(rates > 0)}, which is ill-posed"
        )
    sign = -1.0 if (rates < 0).any() else 1.0
    size = equation.rate * sign
    return replace(equation.mapped(lambda node: node / size), rate=size.graph.constant(sign))
