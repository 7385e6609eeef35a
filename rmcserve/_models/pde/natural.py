"""Sides of a box that need no condition, such as S = 0 for a price: the diffusion across them vanishes, and the drift
does not point out (Fichera's condition). They are no walls. A step that passes one reads all data on it.

So are sides that no walk reaches, such as the axis r = 0, where the drift has a pole k/r. A step takes that part as
r^2 -> r^2 + 2 k h, which is exact for the mean square."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from rmcserve._geometry.shapes import Box, Point, Shape
from rmcserve._geometry.survey import Places, Survey
from rmcserve._graph.evaluation import Flags
from rmcserve._graph.nodes import Node, substitute
from rmcserve._models.pde.boundary_classification import is_unreached
from rmcserve._models.pde.equation import Equation
from rmcserve._models.pde.notation import Space

Face = tuple[int, int, Node]
"""The axis, the sign of the outward normal, and the place."""
_CLAMPS = {-1: "max", 1: "min"}
_POLE_DISTANCE = 1e-9


@dataclass(frozen=True)
class Natural:
    faces: Sequence[Face] = ()
    poles: Mapping[Face, Node] = field(default_factory=dict)
    """The k of those faces where the drift has one."""

    @classmethod
    def of(cls, faces: Sequence[Face], equation: Equation, survey: Survey) -> "Natural":
        """For a classified equation."""
        poles, near = {}, max(_POLE_DISTANCE * (survey.size or 1), 1e4 * survey.resolution)
        for axis, sign, place in faces:
            drift, symbol = equation.drift[axis], survey.x[axis]
            strength = drift * (symbol - place)
            first, second = (substitute([strength], {symbol: place - sign * own})[0] for own in (near, 16 * near))
            nearer, further = survey.values([first, second], survey.interior)
            if (np.abs(further - nearer) < 0.01 * nearer).any():
                poles[axis, sign, place] = first
        return cls(faces, poles)

    def held(self, node: Node, space: Space) -> Node:
        """With the point held on this side of each face, or mirrored in a pole."""
        point = dict(zip(space.x, space.x, strict=True))
        for axis, sign, place in self.faces:
            own = point[space.x[axis]]
            is_pole = (axis, sign, place) in self.poles
            point[space.x[axis]] = place - sign * abs(own - place) if is_pole else own.apply(_CLAMPS[sign], place)
        return substitute([node], point)[0] if self.faces else node

    def regular(self, drift: Sequence[Node], space: Space) -> list[Node]:
        """The drift without its poles."""
        rest = list(drift)
        for (axis, _, place), strength in self.poles.items():
            rest[axis] = rest[axis] - self.held(strength / (space.x[axis] - place), space)
        return rest

    def repelled(self, point: Point, strengths: Sequence[Node], step: Node) -> list[Node]:
        """After the poles' part of a step."""
        moved = list(point)
        for (axis, sign, place), strength in zip(self.poles, strengths, strict=True):
            moved[axis] = place - sign * abs((moved[axis] - place) ** 2 + 2 * strength * step).apply("sqrt")
        return moved

    def opened(self, shape: Shape) -> Shape:
        if not (self.faces and isinstance(shape, Box)):
            return shape
        ends = {-1: list(shape.low), 1: list(shape.high)}
        for axis, sign, place in self.faces:
            # No step passes a pole, so a mirror image keeps the domain bounded.
            is_mirrored = (axis, sign, place) in self.poles and sum(face[0] == axis for face in self.faces) == 1
            ends[sign][axis] = 2 * place - ends[-sign][axis] if is_mirrored else place.graph.constant(sign * math.inf)
        return Box(tuple(ends[-1]), tuple(ends[1]))

    def is_beyond(self, places: Places) -> Flags:
        flags = np.zeros(len(places), dtype=bool)
        for axis, sign, place in self.faces:
            flags |= sign * (places.x[axis] - (place.value or 0.0)) > 0
        return flags


def unreached_faces(equation: Equation, survey: Survey) -> list[Face]:
    faces = survey.shape.faces() if isinstance(survey.shape, Box) else ()
    return [
        face for face in faces if face[2].value is not None and is_unreached(*face[:2], face[2].value, equation, survey)
    ]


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
    """With no domain given, a variable still ends at 0 if its diffusion is negative or undefined beyond, or if no walk
    gets there."""
    found, zero = [], equation.rate.graph.zero
    for axis in (
        axis for axis in range(len(space.x)) if (asked.x[axis] >= 0).all() and (axis, axis) in equation.diffusion
    ):
        across, symbol = equation.diffusion[axis, axis], space.x[axis]
        if is_unreached(axis, -1, 0, equation, survey):
            found.append((axis, -1, zero))
        elif across.value is None and is_natural((axis, -1, zero), equation, space, survey):
            ours, mirrored = (substitute([across], {symbol: (symbol + 0.1) * sign})[0] for sign in (1, -1))
            if not (survey.values([ours * mirrored], survey.interior)[0] >= 0).all():
                found.append((axis, -1, zero))
    return found
