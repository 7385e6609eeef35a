"""Which problems can be decomposed."""

from rmcserve._geometry.shapes import Faceted, primitives
from rmcserve._graph.derivatives import first_jump
from rmcserve._models.pde.model import PdeModel, QueryPoints
from rmcserve._problem import limits

METHODS = ("pdd", "iterpdd")


def unsupported(model: PdeModel, query_points: QueryPoints) -> str | None:
    """Name what keeps domain decomposition from applying, if anything does."""
    equation, domain = model.equation, model.domain
    if model.is_parabolic or len(domain.x) != 2:
        return "time" if model.is_parabolic else "other than two dimensions"
    if not domain.is_bounded:
        return "a side without a condition" if model.natural.faces else "an unbounded domain"
    if (query_points.axes >= 0).any():
        return "a derivative among the estimates"
    corners = sum(len(part.surface.facets) for part in primitives(domain.shape) if isinstance(part, Faceted))
    if corners > limits.DECOMPOSED_CORNERS:
        return f"more than {limits.DECOMPOSED_CORNERS:,} corners"
    if not equation.isotropic and any(first_jump(node, set(domain.x)) for node in equation.diffusion.values()):
        return "an anisotropic diffusion that jumps"
    matrices = equation.matrices(domain, domain.scattered_points)
    is_flat = matrices[:, 0, 0] * matrices[:, 1, 1] * (1 - 1e-9) <= matrices[:, 0, 1] ** 2
    return "a degenerate diffusion" if is_flat.any() else None
