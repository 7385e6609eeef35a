"""Sides of a box that need no condition, such as S = 0 for a price: the diffusion across them vanishes, and the drift
does not point out (Fichera's condition). They are no walls. A step that passes one reads all data on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rmcserve._geometry.shapes import Box, Shape
from rmcserve._geometry.survey import Places, Survey
from rmcserve._kinds.pde.equation import Equation
from rmcserve._kinds.pde.notation import Space
from rmcserve._language.graph import Node, substitute
from rmcserve._language.numeric import Flags

Face = tuple[int, int, Node]
"""The axis, the sign of the outward normal, and the place."""


@dataclass(frozen=True)
class Natural:
    faces: Sequence[Face] = ()

    def held(self, node: Node, space: Space) -> Node:
        """With the point held on this side of each face."""
        point = dict(zip(space.x, space.x, strict=True))
        for axis, sign, place in self.faces:
            point[space.x[axis]] = point[space.x[axis]].apply("min" if sign > 0 else "max", place)
        return substitute([node], point)[0] if self.faces else node

    def opened(self, shape: Shape) -> Shape:
        if not (self.faces and isinstance(shape, Box)):
            return shape
        ends = {-1: list(shape.low), 1: list(shape.high)}
        for axis, sign, place in self.faces:
            ends[sign][axis] = place.graph.constant(sign * math.inf)
        return Box(tuple(ends[-1]), tuple(ends[1]))

    def is_beyond(self, places: Places) -> Flags:
        flags = np.zeros(len(places), dtype=bool)
        for axis, sign, place in self.faces:
            flags |= sign * (places.x[axis] - (place.value or 0.0)) > 0
        return flags


def is_natural(face: Face, equation: Equation, space: Space, survey: Survey) -> bool:
    """Of an equation whose overall sign is still open."""
    axis, sign, place = face
    across = equation.diffusion.get((axis, axis), place.graph.zero)
    on_face, drift, potential = substitute([across, equation.drift[axis], equation.potential], {space.x[axis]: place})
    if place.value is None or on_face.value != 0:
        return False
    trace, drifts, potentials = survey.values([equation.trace, drift, potential], survey.interior)
    inward, decay = (-values * np.sign(np.nanmedian(trace)) for values in (sign * drifts, potentials))
    # Without time, a walk that stays on the side for ever needs a discount.
    return bool(((inward > 0) | ((inward == 0) & (space.has_time | (decay > 0)))).all())


def implied_faces(equation: Equation, space: Space, survey: Survey, asked: Places) -> list[Face]:
    """With no domain given, a variable still ends at 0 if its diffusion is negative or undefined beyond."""
    found, zero = [], equation.rate.graph.zero
    for axis in (
        axis for axis in range(len(space.x)) if (asked.x[axis] >= 0).all() and (axis, axis) in equation.diffusion
    ):
        across, symbol = equation.diffusion[axis, axis], space.x[axis]
        if across.value is None and is_natural((axis, -1, zero), equation, space, survey):
            ours, mirrored = (substitute([across], {symbol: (symbol + 0.1) * sign})[0] for sign in (1, -1))
            if not (survey.values([ours * mirrored], survey.interior)[0] >= 0).all():
                found.append((axis, -1, zero))
    return found
