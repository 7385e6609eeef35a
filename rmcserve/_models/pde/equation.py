"""Reads the coefficients off an equation, and decides its type."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rmcserve._analysis.features import analyse
from rmcserve._geometry.domain import Domain, PointSet
from rmcserve._graph.derivatives import affine_parts, first_nonlinearity
from rmcserve._graph.evaluation import Array, Flags
from rmcserve._graph.nodes import Node, dot, find
from rmcserve._language.declarations import too_large
from rmcserve._models.pde.notation import SpaceTime
from rmcserve._problem import limits
from rmcserve._problem.errors import Span

_SOLVED = "only elliptic and parabolic equations are solved"
_ROUNDING = 1e-12


@dataclass(frozen=True)
class LinearPde:
    """rate u_t + sum of diffusion[i, j] u_ij + drift . grad u + potential u + source = 0

    Once classified, the diffusion is positive, and the rate is -1 forward in time, 1 backward, and else 0.
    """

    span: Span
    rate: Node
    diffusion: dict[tuple[int, int], Node]
    """These are the entries of a symmetric matrix with i >= j that are not 0."""
    drift: list[Node]
    potential: Node
    source: Node

    @property
    def nodes(self) -> list[Node]:
        """These are all coefficients, ending with the potential and the source."""
        return [self.rate, *self.diffusion.values(), *self.drift, self.potential, self.source]

    @property
    def has_drift(self) -> bool:
        """This says whether there is a first derivative in space."""
        return any(node.value != 0 for node in self.drift)

    def has_jumps(self, x: list[Node]) -> bool:
        """Say whether the diffusion or the drift jumps in space, which lowers the weak order of a step."""
        return bool(analyse(self.nodes[:-2], x).jumps)

    @property
    def isotropic(self) -> Node | None:
        """This is the a of a diffusion that is a times the Laplacian, or else None."""
        first = self.diffusion.get((0, 0))
        return first if self.diffusion == {(at, at): first for at in range(len(self.drift))} else None

    @property
    def trace(self) -> Node:
        """This is the trace of the noise's covariance: the mean square of a step per unit of time."""
        return 2 * self.rate.graph.fold("add", [node for (i, j), node in self.diffusion.items() if i == j])

    @property
    def variances(self) -> list[Node]:
        """The variance of a step along each axis, per unit of time."""
        return [2 * self.diffusion.get((axis, axis), self.rate.graph.zero) for axis in range(len(self.drift))]

    def noise(self) -> dict[tuple[int, int], Node]:
        """Return the Cholesky factor of twice the diffusion. It may be singular, and is NaN if that is indefinite."""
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

    def mapped(self, change: Callable[[Node], Node]) -> "LinearPde":
        """Apply a change to every coefficient."""
        diffusion = {place: change(node) for place, node in self.diffusion.items()}
        rate, potential, source = map(change, (self.rate, self.potential, self.source))
        return LinearPde(self.span, rate, diffusion, list(map(change, self.drift)), potential, source)

    def matrices(self, domain: Domain, points: PointSet) -> Array:
        """Return the diffusion matrix at each point."""
        matrices = np.zeros((len(points), len(self.drift), len(self.drift)))
        for (i, j), values in zip(self.diffusion, domain.values(list(self.diffusion.values()), points), strict=True):
            matrices[:, i, j] = matrices[:, j, i] = values
        return matrices


def refuse_sampled(node: Node, span: Span) -> None:
    """Refuse an expression that holds a random quantity or an integral."""
    for sampled in find([node], "random", "integral", "expectation"):
        what = "an integral; write a sum(...) of values" if sampled.op == "integral" else "a random quantity"
        raise node.graph.origins.get(sampled, span).error(f"a pde cannot hold {what}")


def linear_parts(node: Node, span: Span) -> tuple[dict[Node, Node], Node]:
    """Split an expression into the coefficients of the unknown's derivatives and the rest."""
    refuse_sampled(node, span)
    atoms = set(find([node], "unknown"))
    if curved := first_nonlinearity(node, atoms):
        raise node.graph.origins.get(curved, span).error(
            "this is nonlinear in the unknown; only linear pdes are solved"
        )
    return affine_parts(node, atoms)


def read_equation(node: Node, space: SpaceTime, span: Span) -> LinearPde:
    """Read the coefficients off an expression that equals 0."""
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
    return LinearPde(span, terms.get((space.t,), zero), diffusion, drift, terms.get((), zero), source)


def signs(equation: LinearPde, domain: Domain, points: PointSet) -> tuple[Flags, Flags]:
    """Say whether the diffusion has a negative eigenvalue at each point, and whether it has a positive one."""
    matrices = np.nan_to_num(equation.matrices(domain, points))
    # Scaled to a unit diagonal, so that variables in unlike units count alike.
    units = np.sqrt(np.abs(np.einsum("nii->ni", matrices)))
    units[units == 0] = 1
    scaled = matrices / units[:, :, None] / units[:, None, :]
    is_diagonal = all(i == j for i, j in equation.diffusion)
    eigenvalues = np.einsum("nii->ni", scaled) if is_diagonal else np.linalg.eigvalsh(scaled)
    return eigenvalues.min(axis=1) < -_ROUNDING, eigenvalues.max(axis=1) > _ROUNDING


def classified(equation: LinearPde, space: SpaceTime, domain: Domain) -> LinearPde:
    """Scale the equation to a positive diffusion and a unit rate, and refuse it if it is hyperbolic or ill-posed."""
    points, span = domain.interior, equation.span
    if all(node.value is not None for node in [equation.rate, *equation.diffusion.values()]):
        points = points[:1]

    def where(flags: Flags) -> str:
        return space.describe(points, flags.argmax())

    negative, positive = signs(equation, domain, points)
    if (negative & positive).any():
        raise span.error(f"this equation is hyperbolic at {where(negative & positive)}; {_SOLVED}")
    if negative.any() and positive.any():
        raise span.error(f"the diffusion changes sign between {where(negative)} and {where(positive)}; {_SOLVED}")
    equation = equation.mapped(Node.__neg__) if negative.any() else equation
    if not space.has_time:
        return equation
    (rates,) = domain.values([equation.rate], points)
    if (rates > 0).any() and (rates < 0).any():
        raise span.error(
            f"time runs forward at {where(rates < 0)} and backward at {where(rates > 0)}, which is ill-posed"
        )
    sign = -1.0 if (rates < 0).any() else 1.0
    size = equation.rate * sign
    return replace(equation.mapped(lambda node: node / size), rate=size.graph.constant(sign))
