"""Which problems can be decomposed."""

from rmcserve._geometry.shapes import Faceted, primitives
from rmcserve._graph.derivatives import first_jump
from rmcserve._models.pde.model import PdeModel, QueryPoints
from rmcserve._problem import limits

METHODS = ("pdd", "iterpdd")


def obstacle(model: PdeModel, query_points: QueryPoints) -> str | None:
    """What keeps the methods from applying."""
    equation, survey = model.equation, model.survey
    if model.is_parabolic or len(survey.x) != 2:
        return "time" if model.is_parabolic else "other than two dimensions"
    if not survey.is_bounded:
        return "a side without a condition" if model.natural.faces else "an unbounded domain"
    if (query_points.axes >= 0).any():
        return "a derivative among the estimates"
    corners = sum(len(part.surface.facets) for part in primitives(survey.shape) if isinstance(part, Faceted))
    if corners > limits.DECOMPOSED_CORNERS:
        return f"more than {limits.DECOMPOSED_CORNERS:,} corners"
    if not equation.isotropic and any(first_jump(node, set(survey.x)) for node in equation.diffusion.values()):
        return "an anisotropic diffusion that jumps"
    matrices = equation.matrices(survey, survey.generic)
    is_flat = matrices[:, 0, 0] * matrices[:, 1, 1] * (1 - 1e-9) <= matrices[:, 0, 1] ** 2
    return "a degenerate diffusion" if is_flat.any() else None
