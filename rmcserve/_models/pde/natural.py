"""Sides of a box that need no condition, such as S = 0 for a price: the diffusion across them vanishes, and the drift
does not point out (Fichera's condition). They are no walls. A step that passes one reads all data on it.

So are sides that no walk reaches, such as the axis r = 0, where the drift has a pole k/r. A step takes that part as
r^2 -> r^2 + 2 k h, which is exact for the mean square."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from rmcserve._geometry.domain import Domain, PointSet
from rmcserve._geometry.shapes import Box, Point, Shape
from rmcserve._graph.evaluation import Flags
from rmcserve._graph.nodes import Node, substitute
from rmcserve._models.pde.boundary_classification import is_reflecting, is_unreached
from rmcserve._models.pde.equation import LinearPde
from rmcserve._models.pde.notation import SpaceTime

Face = tuple[int, int, Node]
"""A side of a box is its axis, the sign of its outward normal, and its position."""
_CLAMPS = {-1: "max", 1: "min"}
_POLE_DISTANCE = 1e-9


@dataclass(frozen=True)
class NaturalBoundary:
    """The sides that need no condition, and that are no walls."""

    faces: Sequence[Face] = ()
    poles: Mapping[Face, Node] = field(default_factory=dict)
    """This holds the k of each side where the drift has a pole k/r."""

    @classmethod
    def of(cls, faces: Sequence[Face], equation: LinearPde, domain: Domain) -> "NaturalBoundary":
        """Find the poles on these sides, for a classified equation."""
        poles, near = {}, max(_POLE_DISTANCE * (domain.size or 1), 1e4 * domain.resolution)
        for axis, sign, place in faces:
            drift, symbol = equation.drift[axis], domain.x[axis]
            strength = drift * (symbol - place)
            first, second = (substitute([strength], {symbol: place - sign * gap})[0] for gap in (near, 16 * near))
            nearer, further = domain.values([first, second], domain.interior)
            if (np.abs(further - nearer) < 0.01 * nearer).any():
                poles[axis, sign, place] = first
        return cls(faces, poles)

    def held(self, node: Node, space: SpaceTime) -> Node:
        """Rewrite a node so that its point is held on this side of each face, or mirrored in a pole."""
        point = dict(zip(space.x, space.x, strict=True))
        for axis, sign, place in self.faces:
            coordinate = point[space.x[axis]]
            is_pole = (axis, sign, place) in self.poles
            mirrored = place - sign * abs(coordinate - place)
            point[space.x[axis]] = mirrored if is_pole else coordinate.apply(_CLAMPS[sign], place)
        return substitute([node], point)[0] if self.faces else node

    def regular(self, drift: Sequence[Node], space: SpaceTime) -> list[Node]:
        """Return the drift without its poles."""
        rest = list(drift)
        for (axis, _, place), strength in self.poles.items():
            rest[axis] = rest[axis] - self.held(strength / (space.x[axis] - place), space)
        return rest

    def repelled(self, point: Point, strengths: Sequence[Node], step: Node) -> list[Node]:
        """Return the point after the poles' part of a step."""
        moved = list(point)
        for (axis, sign, place), strength in zip(self.poles, strengths, strict=True):
            moved[axis] = place - sign * abs((moved[axis] - place) ** 2 + 2 * strength * step).apply("sqrt")
        return moved

    def opened(self, shape: Shape) -> Shape:
        """Return the shape without walls at the natural sides."""
        if not (self.faces and isinstance(shape, Box)):
            return shape
        ends = {-1: list(shape.low), 1: list(shape.high)}
        for axis, sign, place in self.faces:
            # No step passes a pole, so a mirror image keeps the domain bounded.
            is_mirrored = (axis, sign, place) in self.poles and sum(face[0] == axis for face in self.faces) == 1
            ends[sign][axis] = 2 * place - ends[-sign][axis] if is_mirrored else place.graph.constant(sign * math.inf)
        return Box(tuple(ends[-1]), tuple(ends[1]))

    def is_beyond(self, points: PointSet) -> Flags:
        """Say which points lie beyond a natural side."""
        flags = np.zeros(len(points), dtype=bool)
        for axis, sign, place in self.faces:
            flags |= sign * (points.x[axis] - (place.value or 0.0)) > 0
        return flags


def unreached_faces(equation: LinearPde, domain: Domain) -> list[Face]:
    """Return the sides of a box that the drift keeps all walks from."""
    faces = domain.shape.faces() if isinstance(domain.shape, Box) else ()
    return [
        face for face in faces if face[2].value is not None and is_unreached(*face[:2], face[2].value, equation, domain)
    ]


def is_natural(face: Face, equation: LinearPde, space: SpaceTime, domain: Domain) -> bool:
    """Test Fichera's condition on a side. The equation's overall sign may still be open."""
    axis, sign, place = face
    across = equation.diffusion.get((axis, axis), place.graph.zero)
    on_face, drift, potential = substitute([across, equation.drift[axis], equation.potential], {space.x[axis]: place})
    if place.value is None or on_face.value != 0:
        return False
    trace, drifts, potentials = domain.values([equation.trace, drift, potential], domain.interior)
    inward, decay = (-values * np.sign(np.nanmedian(trace)) for values in (sign * drifts, potentials))
    # Without time, a walk that stays on the side for ever needs a discount.
    return bool(((inward > 0) | ((inward == 0) & (space.has_time | (decay > 0)))).all())


def implied_faces(equation: LinearPde, space: SpaceTime, domain: Domain, queried: PointSet) -> list[Face]:
    """Find the variables that end at 0 with no domain given: their diffusion fails beyond, or a pole repels."""
    faces, zero = [], equation.rate.graph.zero
    for axis, symbol in enumerate(space.x):
        if (across := equation.diffusion.get((axis, axis))) is None or (queried.x[axis] < 0).any():
            continue
        if is_reflecting(axis, -1, 0, equation, domain):
            faces.append((axis, -1, zero))
        elif across.value is None and is_natural((axis, -1, zero), equation, space, domain):
            ours, mirrored = (substitute([across], {symbol: (symbol + 0.1) * sign})[0] for sign in (1, -1))
            if not (domain.values([ours * mirrored], domain.interior)[0] >= 0).all():
                faces.append((axis, -1, zero))
    return faces
