"""Finds a law's atoms, and gives up the values at which no density exists."""

from collections.abc import Sequence

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._estimation.protocol import Stage
from rmcserve._graph.bounds import enclose
from rmcserve._methods.density.deltas import Place
from rmcserve._methods.density.pilots import DensityPilots, PointMass
from rmcserve._problem.errors import SolveError
from rmcserve._result.result import ResultWarning


class Singularities:
    """Tracks which outputs one run has given up, and tells the user why."""

    def __init__(self, estimand_map: EstimandMap, pilots: DensityPilots) -> None:
        self.estimand_map, self._pilots, self._targets = estimand_map, pilots, pilots.targets
        self._context = pilots.context
        self.dropped: set[int] = set()

    def find_atoms(self, is_reported: bool) -> Stage[None]:
        """Measure the atoms, and drop or rewrite each term that lies on one or outside its quantity's range."""
        targets, pilots, quantities = self._targets, self._pilots, self._targets.quantities
        atoms = yield from pilots.measure(quantities)
        for quantity in (q for q, atom in atoms.items() if atom.place is None and targets.counts_steps(q)):
            raise SolveError(
                f"the quantity of {targets.span_of(quantity)} moves only by whole steps, as the time above a level"
                " does, so no derivative sees its law; ask for P[a < X and X <= b] instead"
            )
        for place, flags in (yield from pilots.on_atoms(targets.places, atoms)).items():
            for delta in [term for term in targets.deltas if term.place == place and term.is_condition]:
                targets.condition_on_atoms(delta, flags)
            mass = max(atoms[quantity].mass for quantity, flag in zip(place[0], flags, strict=True) if flag)
            self.drop([place], f"is on an atom, and the atoms have a mass of {mass:.3g}; that is P[X == x]")
        bounds = enclose(quantities, {}, 1)
        coordinates = ((place, q, x) for place in targets.places for q, x in zip(*place, strict=True))
        outside = [place for place, q, x in coordinates if not bounds[q].low[0] <= x <= bounds[q].high[0]]
        self.drop(outside, "has a condition that cannot hold", conditions_only=True)
        if groups := list({term.quantities: None for term in targets.deltas if len(term.point) > 1}):
            for group in (yield from pilots.singular(groups)):
                span = next(term.span for term in targets.deltas if term.quantities == group)
                raise SolveError(f"the quantities of {span} lie on a curve or a surface, so they have no joint density")
        densities = [term for term in targets.deltas if len(term.point) == 1 and not term.is_condition]
        named = {term.quantities[0]: term.span for term in densities}
        shown = [(named[q], atom) for q, atom in atoms.items() if q in named]
        if shown and is_reported:
            rows = [{"of": str(of), "at": atom.place, "mass": atom.mass, "std_error": atom.error} for of, atom in shown]
            self._context.note(atoms=rows)
            self._context.warnings.append(ResultWarning("atom", f"{shown[0][0]} leaves out {_described(shown[0][1])}"))

    def drop(self, places: Sequence[Place], cause: str, conditions_only: bool = False) -> None:
        """Give up the values at these places. On a grid they are null, and an estimate with none left is an error."""
        targets, chosen = self._targets, set(places)
        terms = [term for term in targets.deltas if term.is_condition or not conditions_only]
        outputs = [term.output for term in terms if term.place in chosen]
        if not outputs:
            return
        self.estimand_map, absent, emptied = self.estimand_map.without(outputs)
        message = f"{self.estimand_map.name_output(outputs[0])} {cause}"
        if emptied:
            raise SolveError(message)
        self.dropped.update(outputs)
        targets.deltas = [term for term in targets.deltas if term.output not in self.dropped]
        others = f", as are {len(set(absent)) - 1} more" if len(set(absent)) > 1 else ""
        self._context.warnings.append(ResultWarning("no_density", f"{message}; its value is null{others}"))
        self._context.absent += absent


def _described(atom: PointMass) -> str:
    mass = f"{atom.mass:.3g}" + (f" ± {2 * atom.error:.1g}" if atom.error else "")
    return f"atoms with a mass of {mass}" if atom.place is None else f"an atom at {atom.place:g} with a mass of {mass}"
