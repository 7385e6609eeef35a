"""Atoms, and the values that do not exist."""

from collections.abc import Sequence
from typing import Any

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Notice, Stage
from rmcserve._graph.bounds import enclose
from rmcserve._methods.density.deltas import Place
from rmcserve._methods.density.pilots import Atom, Pilots
from rmcserve._problem.errors import SolveError
from rmcserve._result.result import ResultWarning


class Gaps:
    def __init__(self, estimand_map: EstimandMap, pilots: Pilots, counts_negative_roots: bool) -> None:
        self._estimand_map, self._pilots, self._laws = estimand_map, pilots, pilots.laws
        self._counts_negative_roots = counts_negative_roots
        self.dropped: set[int] = set()
        """Outputs."""

    def find_atoms(self, details: dict[str, Any]) -> Stage[None]:
        laws, pilots, quantities = self._laws, self._pilots, self._laws.quantities
        atoms = yield from pilots.measure(quantities)
        for own in (own for own, atom in atoms.items() if atom.place is None and laws.counts_steps(own)):
            raise SolveError(
                f"the quantity of {laws.span_of(own)} moves only by whole steps, as the time above a level does, so no"
                " derivative sees its law; ask for P[a < X and X <= b] instead"
            )
        for place, flags in (yield from pilots.on_atoms(laws.places, atoms)).items():
            for delta in [own for own in laws.deltas if own.place == place and own.is_condition]:
                laws.condition_on_atoms(delta, flags)
            mass = max(atoms[own].mass for own, flag in zip(place[0], flags, strict=True) if flag)
            yield from self.drop([place], f"is on an atom, and the atoms have a mass of {mass:.3g}; that is P[X == x]")
        bounds = enclose(quantities, {}, 1)
        outside = [
            own.place
            for own in laws.deltas
            if own.is_condition
            and not all(bounds[q].low[0] <= x <= bounds[q].high[0] for q, x in zip(*own.place, strict=True))
        ]
        yield from self.drop(outside, "has a condition that cannot hold", conditions_only=True)
        if groups := list({own.quantities: None for own in laws.deltas if len(own.point) > 1}):
            for group in (yield from pilots.singular(groups)):
                span = next(own.span for own in laws.deltas if own.quantities == group)
                raise SolveError(f"the quantities of {span} lie on a curve or a surface, so they have no joint density")
        # A step can carry a root's argument onto zero, which the true path does not share.
        named = {own.quantities[0]: own.span for own in laws.deltas if len(own.point) == 1 and not own.is_condition}
        shown = [(named[own], atom) for own, atom in atoms.items() if own in named and not self._counts_negative_roots]
        if shown:
            details["atoms"] = [
                {"of": str(span), "at": own.place, "mass": own.mass, "std_error": own.error} for span, own in shown
            ]
            yield Notice([ResultWarning("atom", f"{shown[0][0]} leaves out {_described(shown[0][1])}")])

    def drop(self, places: Sequence[Place], cause: str, conditions_only: bool = False) -> Stage[None]:
        """On a grid, a value that does not exist is null."""
        laws, chosen = self._laws, set(places)
        outputs = [own.output for own in laws.deltas if own.place in chosen and own.is_condition >= conditions_only]
        if not outputs:
            return
        absent, emptied = self._estimand_map.drop(outputs)
        message = f"{self._estimand_map.name_output(outputs[0])} {cause}"
        if emptied:
            raise SolveError(message)
        self.dropped.update(outputs)
        laws.deltas = [own for own in laws.deltas if own.output not in self.dropped]
        others = f", as are {len(set(absent)) - 1} more" if len(set(absent)) > 1 else ""
        yield Notice([ResultWarning("no_density", f"{message}; its value is null{others}")], absent)


def _described(atom: Atom) -> str:
    mass = f"{atom.mass:.3g}" + (f" ± {2 * atom.error:.1g}" if atom.error else "")
    return f"atoms with a mass of {mass}" if atom.place is None else f"an atom at {atom.place:g} with a mass of {mass}"
