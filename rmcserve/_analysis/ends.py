"""Follows a diffusion along one coordinate, with all else held, to the end that its paths could meet on each side.

That is a wall that they cannot pass, a pole that they cannot be continued through, or infinity. `feller` bounds the
chance of getting there. Taming hides both kinds of trouble at infinity: tamed steps never explode, and they keep the
mean that a strict local martingale loses. So no comparison of step sizes shows either.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from rmcserve._analysis import feller
from rmcserve._analysis.inputs import is_free
from rmcserve._analysis.switches import divisors_in
from rmcserve._graph.bounds import enclose
from rmcserve._graph.evaluation import Array, Flags, evaluate
from rmcserve._graph.nodes import Node, dependents, substitute, topological

NEVER = 1e-15
"""No run draws enough paths to meet an event this rare. A well that paths leave so rarely counts as holding them."""
MOST_LOSS = 1e-4
"""A share of a mean up to this may lie beyond the steps' reach. It is then added to the interval."""
_LEAST_LOSS = 1e-12
_PRICE_OVER_PAYOFF = 10
"""A lost share of a price is a larger share of an option on it."""
_RESOLVED, _UNRESOLVED = 16, 256
"""Fine steps follow rates up to the first multiple of the typical one, and no affordable step follows the second."""
_SLOWEST_FALL = 0.6
"""What is at stake must fall by this factor between the two, which is a weak order of about 0.2."""

_LOG_DISTANCES = np.concatenate([np.arange(-35, -14, 0.25), np.arange(-14, 14, 0.1), np.arange(14, 138, 0.25)])
_LADDER = 4.0 ** np.arange(-2, 51)
_DIPS, _ZOOMS, _CUTS = 4, 9, 33
_MOST_DIVISORS = 8
_PAYOFF_STRIDE = 4


@dataclass(frozen=True)
class Ray:
    """The generator a u'' + b u' along `x`, from a start towards one side. Each array has an entry for each case."""

    x: Node
    diffusion: Node
    drift: Node
    start: Array
    side: Array
    horizon: Array
    held: Mapping[Node, Array]
    """These are the values of everything else that the coefficients read."""
    killing: Node | None = None
    room: Array | float = math.inf
    """Paths are stopped at this distance."""

    @property
    def unit(self) -> Array:
        """A length to measure distances in."""
        return np.where(self.start == 0, 1.0, np.abs(self.start))

    def place(self, case: int, distance: float) -> float:
        """Return the point at a distance, rounded to the accuracy of the search."""
        return float(round((self.start[case] + self.side[case] * distance) / distance, 7) * distance + 0.0)

    def values(self, nodes: Sequence[Node], distances: Array) -> Array:
        """Evaluate the nodes at distances from the start, whose last axis is the case."""
        bindings = {symbol: np.broadcast_to(values, distances.shape).ravel() for symbol, values in self.held.items()}
        bindings[self.x] = (self.start + self.side * distances).ravel()
        return np.reshape(evaluate(nodes, bindings, distances.size), (len(nodes), *distances.shape))

    def coefficients(self, distances: Array) -> tuple[Array, Array]:
        """Return a, and b with the sign that is positive away from the start."""
        diffusion, drift = self.values([self.diffusion, self.drift], distances)
        return diffusion, drift * self.side

    def is_superlinear(self) -> Flags:
        """Tell where the noise, or a drift that points outwards, grows faster than the distance."""
        distances = _LADDER[:, None] * self.unit
        diffusion, drift = self.coefficients(distances)
        rates = np.array([diffusion / distances**2, drift / distances])
        ends = len(_LADDER) - np.isnan(rates[:, ::-1]).argmin(axis=1)
        rates = np.fmax(rates, 0)
        rungs = np.arange(len(_LADDER))[:, None]
        is_far = rungs >= ends[:, None] // 2
        far, near = (
            np.where(flags & (rungs >= ends[:, None] // 4), rates, 0).max(axis=1) for flags in (is_far, ~is_far)
        )
        return np.asarray(((far > 1.5 * near) | np.isinf(far)).any(axis=0))


class Reach(NamedTuple):
    """How far paths get along a ray. The first three have an entry for each of many distances."""

    distances: Array
    log_chances: Array
    rates: Array
    """This is the squared slope of the noise, which a step must resolve."""
    unit: Array
    runaways: Array
    """The distance to a wall that no path reaches, but beyond which steps would run off. It is infinite if none."""
    is_pole: Flags
    """Whether the ray ends at a pole. Otherwise it ends at a wall, or at infinity."""
    is_open: Flags
    is_exit: Flags
    """Whether the drift so outweighs the noise at the end that nothing comes back from there."""

    @property
    def chance(self) -> float:
        """A bound on the chance of arriving at a pole or at infinity."""
        return math.exp(self.log_chances[-1]) if self.is_pole or self.is_open else 0.0


class Verdict(NamedTuple):
    """What the end of one ray means for some payoffs."""

    fault: Literal["pole", "explosion", "entrance", "volatility"] | None = None
    loss: float = 0.0
    """If there is no fault, steps may still be wrong by this share of a payoff's size."""
    is_exit: bool = False
    """Paths explode, but the payoffs have a limit there."""
    is_entrance: bool = False
    """Paths go where the noise must be tamed, and come back."""


def may_end(ray: Ray) -> bool:
    """Tell cheaply whether there could be anything to follow: a pole, or growth that is faster than linear."""
    return bool(_vanishing_divisors([ray.diffusion, ray.drift], ray.x) or ray.is_superlinear().any())


def has_end(ray: Ray) -> bool:
    """Tell whether any case ends at a pole or at infinity, and not at a wall. Only those are dear to follow."""
    length, is_pole, _ = _first_end(ray)
    return bool((is_pole | (np.isinf(length) & ray.is_superlinear())).any())


def _vanishing_divisors(coefficients: Sequence[Node], x: Node) -> list[Node]:
    """List the divisors that move with x and that bounds allow to be 0."""
    divisors = divisors_in(coefficients)
    moving = dependents(divisors, lambda node: node is x)
    divisors = [divisor for divisor in dict.fromkeys(divisors) if divisor in moving and divisor.op != "exp"]
    bounds = enclose(divisors, {}, 1)
    return [divisor for divisor in divisors if bounds[divisor].nearest[0] == 0]


def _zeros(ray: Ray, node: Node) -> Array:
    """Return the distances of the first few places where the node is 0 or undefined, and infinity for the rest."""
    grid = np.exp(_LOG_DISTANCES)[:, None] * ray.unit
    sizes = np.nan_to_num(np.abs(ray.values([node], grid)[0]), posinf=math.inf)
    is_dip = (sizes[1:-1] < (1 - 1e-9) * sizes[:-2]) & (sizes[1:-1] <= sizes[2:]) & (sizes[:-2] < feller.HUGE)
    firsts = np.argsort(~is_dip, axis=0, kind="stable")[:_DIPS]
    if not (is_found := np.take_along_axis(is_dip, firsts, axis=0)).any():
        return np.full(firsts.shape, math.inf)
    low, high = (np.take_along_axis(grid, firsts + shift, axis=0) for shift in (0, 2))
    rims = []
    for _ in range(_ZOOMS):
        sizes = np.nan_to_num(np.abs(ray.values([node], np.linspace(low, high, _CUTS))[0]))
        width = (high - low) / (_CUTS - 1)
        low = low + width * (sizes.argmin(axis=0).clip(1, _CUTS - 2) - 1)
        high = low + 2 * width
        rims.append(sizes[0])
    # At a zero the values keep falling as the bracket closes in.
    is_zero = (rims[-1] < 0.5 * rims[-3]) | (sizes.min(axis=0) <= 1e-14 * rims[0])
    return np.where(is_found & is_zero, (low + high) / 2, math.inf)


def pole_levels(x: Node, drift: Node, start: float) -> set[float]:
    """Find the nearest zeros on each side of the divisors that read x alone, to the last digit."""
    levels = set()
    ray = Ray(x, x.graph.zero, drift, np.full(2, start), np.array([1.0, -1.0]), np.ones(2), {})
    for divisor in _vanishing_divisors([drift], x):
        if any(is_free(node) and node is not x for node in topological([divisor])):
            continue
        for case, distance in enumerate(_zeros(ray, divisor).min(axis=0).tolist()):
            if math.isfinite(distance):
                level = ray.start[case] + ray.side[case] * distance
                # Rounding to few digits finds a level at 0, near which numbers are too dense to search.
                near = np.append(ray.place(case, distance), level + 1e-11 * distance * np.linspace(-1, 1, 2**17))
                levels.add(float(near[np.nan_to_num(np.abs(evaluate([divisor], {x: near}, len(near))[0])).argmin()]))
    return levels


def _first_end(ray: Ray) -> tuple[Array, Flags, Flags]:
    """Return the distance to the first wall or pole, whether it is a pole, and whether it is a wall out of reach."""
    divisors = _vanishing_divisors([ray.diffusion, ray.drift], ray.x)
    if many := divisors[_MOST_DIVISORS:]:
        # The rest share one search. The least of them, each in units of its size at the start, has all their zeros.
        start = ray.x.graph.symbol("start")
        ray, units = replace(ray, held={**ray.held, start: ray.start}), substitute(many, {ray.x: start})
        sizes = (abs(node / unit).apply("finite_or", abs(node)) for node, unit in zip(many, units, strict=True))
        divisors[_MOST_DIVISORS:] = [ray.x.graph.fold("min", sizes)]
    places = np.concatenate([_zeros(ray, node) for node in (ray.diffusion, *divisors)])
    if np.isinf(places).all():
        return places[0], np.isfinite(places[0]), np.isfinite(places[0])
    near = 1e-8 * places
    diffusion, drift = ray.coefficients(places - near * np.array([1, feller.RATIO])[:, None, None])
    a_growth, b_growth = diffusion[0] / diffusion[1], np.abs(drift[0] / drift[1])
    # Paths pass through a pole of b/a that can be integrated, and through a weak one of a.
    is_strong = (b_growth > 1.2) & ((b_growth / a_growth > 0.9 * feller.RATIO) | (diffusion[0] == 0))
    is_pole = (is_strong & (drift[0] > 0)) | (~is_strong & (a_growth > 0.9 * feller.RATIO))
    is_still = (diffusion[0] == 0) | (a_growth < 0.9)
    is_wall = (is_strong & (drift[0] < 0)) | (is_still & ((drift[0] <= 0) | (b_growth < 0.9)))
    places = np.where((is_pole | is_wall) & (places < ray.room), places, math.inf)
    first, cases = places.argmin(axis=0), np.arange(places.shape[1])
    # Coefficients that vanish as fast as the distance does take for ever to cover it.
    is_unreached = is_wall & (a_growth < 1.1 / feller.RATIO**2) & ((drift[0] <= 0) | (b_growth < 1.1 / feller.RATIO))
    return places[first, cases], *((flags & np.isfinite(places))[first, cases] for flags in (is_pole, is_unreached))


def follow(ray: Ray, feedback: Sequence[Node] = ()) -> list[Reach]:
    """Find the end of the ray in each case, and bound the chance of each distance on the way.

    The coordinates in `feedback` move with this one and may hold it back. So they are tried at a few more values, and
    the mildest outcome counts.
    """
    nodes = [ray.diffusion, ray.drift]
    values = (ray.x.graph.zero, ray.x, -ray.x) if feedback else ()
    variants = [nodes, *(substitute(nodes, dict.fromkeys(feedback, value)) for value in values)]
    reaches = [_reach(replace(ray, diffusion=diffusion, drift=drift)) for diffusion, drift in variants]
    cases = ([Reach._make(part[..., case] for part in reach) for reach in reaches] for case in range(len(ray.start)))
    return [min(tried, key=lambda reach: (reach.chance, bool(reach.is_open))) for tried in cases]


def _reach(ray: Ray) -> Reach:
    (length, is_pole, is_unreached), is_superlinear = _first_end(ray), ray.is_superlinear()
    is_open, runaways = (
        np.isinf(length) & np.isinf(ray.room) & is_superlinear,
        np.where(is_unreached & is_superlinear, length, math.inf),
    )
    if not (is_pole | is_open).any():
        nothing = np.zeros((1, len(length)))
        return Reach(nothing, nothing, nothing, ray.unit, runaways, is_pole, is_open, is_open)
    # In u, with the distance 1/(1/length + exp(-u)), any power of the distance to either end is an exponential.
    towards_pole = np.linspace(-20, 20, len(_LOG_DISTANCES))[:, None] + np.log(length)
    u = np.where(is_pole, towards_pole, _LOG_DISTANCES[:, None] + np.log(ray.unit))
    inverse = np.where(is_pole, 1 / length, 0.0)
    ends, middles = (1 / (inverse + np.exp(-at)) for at in (u[1:], (u[1:] + u[:-1]) / 2))
    pace, (a, b) = middles * (1 - inverse * middles), ray.coefficients(middles)
    diffusion = a / pace**2
    drift = b / pace - diffusion * (1 - 2 * inverse * middles)
    # Where the coefficients overflow, paths are as good as at infinity. Where they are undefined, paths end.
    is_past = np.logical_or.accumulate((diffusion > feller.HUGE) | (drift > feller.HUGE))
    is_open &= ~(np.isnan(drift) & ~is_past).any(axis=0)
    widths, is_valid = np.diff(u, axis=0), ~is_past & ~np.isnan(drift)
    # Paths may wait on the other side of the start, so only the killing beyond that at the start is sure.
    (killing,) = ray.values([ray.killing or ray.x.graph.zero], middles)
    cells = np.where(is_valid, [diffusion, drift, np.nan_to_num(killing - killing[0]), widths], 0.0)
    last, cases = len(ends) - 1 - is_valid[::-1].argmax(axis=0), np.arange(len(length))
    slopes = np.diff(np.log(a), axis=0, prepend=math.nan) / np.diff(middles, axis=0, prepend=math.nan)
    rates = np.where(is_valid, np.nan_to_num(a * slopes**2 / 2), math.inf)
    is_exit = drift[last, cases] > 1e6 * diffusion[last, cases]
    distances = np.minimum(ends, ends[last, cases])
    return Reach(
        distances, feller.log_chances(cells, ray.horizon), rates, ray.unit, runaways, is_pole, is_open, is_exit
    )


def judge(reach: Reach, horizon: float, weight: float, payoffs: Callable[[Array], Array]) -> Verdict:
    """Judge one case, which has the chance `weight`. `payoffs` gives a row for each payoff at some distances."""
    chance = weight * reach.chance
    if reach.is_pole:
        return Verdict("pole") if chance > MOST_LOSS else Verdict(loss=_rounded(chance))
    if not reach.is_open:
        return Verdict()
    distances, logs, rates = (part[::-_PAYOFF_STRIDE][::-1] for part in reach[:3])
    values = payoffs(distances)
    if chance > NEVER:
        far = values[:, distances >= math.sqrt(distances[-1] * reach.unit)]
        has_limit = np.ptp(far, axis=1) <= _LEAST_LOSS**0.5 * np.abs(values).max(axis=1)
        is_settled = reach.is_exit and (has_limit & np.isfinite(far).all(axis=1)).all()
        return Verdict(is_exit=True) if is_settled else Verdict("explosion")

    # What a payoff gains between two distances, times the chance of getting there, is at stake at that distance.
    heights = np.maximum.accumulate(np.nan_to_num(np.abs(values), posinf=math.inf), axis=1)
    masses = np.log(heights) + logs
    rates = np.maximum.accumulate(np.where(logs < math.log(0.5), rates, 0.0))
    typical = max(1 / horizon, rates[(logs < math.log(0.5)).argmax()])
    is_resolved, is_unresolved = rates <= _RESOLVED * typical, rates > _UNRESOLVED * typical
    is_unresolved[-2:] = True
    stakes = np.nan_to_num(np.log(np.diff(heights, axis=1, prepend=heights[:, :1])) + logs, nan=-math.inf)
    size = np.where(is_resolved, masses, -math.inf).max(axis=1)
    middle, beyond = (np.where(where, stakes, -math.inf).max(axis=1) - size for where in (~is_resolved, is_unresolved))
    # Beyond a stretch that carries nothing, paths count as never coming, whatever they would bring.
    falls = np.nan_to_num(masses - np.maximum.accumulate(masses, axis=1), nan=0.0)
    least = falls[:, ~is_unresolved].min(axis=1, initial=0) + math.log(weight)
    at_end = masses[:, -1] - size
    at_stake = np.where(beyond > middle + math.log(_SLOWEST_FALL), np.fmax(beyond, at_end), at_end)
    at_stake = np.where((least < math.log(_LEAST_LOSS)) | (heights[:, -1] == 0), -math.inf, at_stake)
    loss = weight * float(np.exp(at_stake.max(initial=-math.inf)))
    is_entrance = weight * math.exp(logs[is_unresolved.argmax()]) > _LEAST_LOSS**0.5
    return Verdict("entrance") if loss > MOST_LOSS else Verdict(loss=_rounded(loss), is_entrance=is_entrance)


def grows_with_price(price: float, is_logarithm: bool, payoffs: Callable[[float, Array], Array]) -> bool:
    """Tell whether any payoff grows about as fast as a price, which may be given by its logarithm.

    `payoffs` gives their values at some distances to one side of the `price`.
    """
    distances = np.array([100.0, 200.0]) if is_logarithm else (abs(price) or 1) * np.array([1e20, 1e40])
    sizes = np.abs(payoffs(1.0 if is_logarithm else math.copysign(1, price), distances))
    near, far = (sizes / (np.exp(distances) if is_logarithm else distances)).T
    return bool(((far > 0) & (far >= 1e-3 * near)).any())


def judge_price(volatility: Ray, weights: Array) -> Verdict:
    """Judge the payoffs that grow with a price whose volatility is another coordinate.

    The price loses the share of its mean with which that explodes under the measure that has the price as its numeraire
    (Sin 1998). The ray must have that measure's drift, which is higher by the covariance with the price's return.
    """
    chances = [reach.chance * reach.is_open for reach in follow(volatility)]
    loss = _rounded(_PRICE_OVER_PAYOFF * float((weights * chances).max()))
    return Verdict("volatility") if loss > MOST_LOSS else Verdict(loss=loss)


def explained(fault: str, name: str, place: float = 0.0) -> str:
    """Say what is wrong with the coordinate `name`, and what would help. A pole is at `place`."""
    if fault == "pole":
        return (
            f"paths of {name} can reach the pole at {place:.6g}, where the equation does not say how they go on;"
            " smooth it, as x/(x^2 + 0.01) does 1/x, or take a shorter time"
        )
    if fault == "explosion":
        return (
            f"paths of {name} can reach infinity within this time, so this has no mean; limit the growth, as"
            f" min(max({name}, -10), 10) for {name} in the coefficients does, or take a shorter time"
        )
    cause = "its volatility rises with it" if fault == "volatility" else "its noise grows"
    return (
        f"{name} behaves as a strict local martingale: {cause} so fast that the true paths lose a share of this mean"
        " at infinity, which steps keep; what levels off within the paths' usual range, as a put or a probability"
        " does, is answered"
    )


def _rounded(loss: float) -> float:
    """Round up to a power of ten, so that a compiled solver holds for other parameters nearby."""
    return 10.0 ** math.ceil(math.log10(loss)) if loss > _LEAST_LOSS else 0.0
