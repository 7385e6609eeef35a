"""Rewrites estimates as arithmetic on expectations, and writes out the payoff behind each output."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from rmcserve._estimation.estimands import EstimandMap
from rmcserve._graph.derivatives import derivative, first_jump, first_nonlinearity, gradient
from rmcserve._graph.evaluation import Array
from rmcserve._graph.nodes import Node, dependents, find, substitute, topological
from rmcserve._language.declarations import too_large
from rmcserve._language.estimates import Estimand, parsed, read_estimates, spans_of
from rmcserve._language.expander import Vocabulary
from rmcserve._language.statistics import SAMPLED
from rmcserve._problem import limits
from rmcserve._problem.errors import Span

Payoff: TypeAlias = dict[tuple[Node, ...], Node]
"""A sum of terms, each to be differentiated by the bumps in its key."""
_HIGHEST_MOMENT = 8


def mark_sensitivities(estimates: Sequence[str], vocabulary: Vocabulary) -> None:
    """Give a bump to each parameter and grid name that is differentiated by. Call it before any text is expanded."""
    texts = [parsed(span, vocabulary) for span in spans_of(estimates)]
    texts += [declaration.body for declaration in vocabulary.declarations.values()]
    for node in (node for text in texts for node in text.walk()):
        if node.form == "call" and node.parts[0].text == "diff" and len(node.parts) > 2:
            name = node.parts[2].text
            if name in vocabulary.declarations or name in vocabulary.grid_symbols:
                vocabulary.bumps.setdefault(name, vocabulary.graph.symbol(name))


def at_nominal(nodes: Sequence[Node], vocabulary: Vocabulary) -> list[Node]:
    """Set every bump to zero, which leaves the expressions at the nominal parameters."""
    return substitute(nodes, dict.fromkeys(vocabulary.bumps.values(), vocabulary.graph.zero))


@dataclass(frozen=True)
class MeansModel:
    """Estimates that are functions of expectations, with the payoff behind each output."""

    vocabulary: Vocabulary
    estimands: list[Estimand]
    estimand_map: EstimandMap
    payoffs: list[Payoff]

    @classmethod
    def read(cls, estimates: Sequence[str], grid: dict[str, Array], vocabulary: Vocabulary) -> "MeansModel":
        """Read the estimates' texts."""
        estimands, estimand_map = as_means(read_estimates(estimates, grid, vocabulary), vocabulary)
        return cls(vocabulary, estimands, estimand_map, payoffs_of(estimand_map))

    @property
    def span(self) -> Span:
        """The text to blame where no better is known."""
        return self.estimands[0].span


def as_means(typed: Sequence[Estimand], vocabulary: Vocabulary) -> tuple[list[Estimand], EstimandMap]:
    """Rewrite estimates so that all that is random stands in an expectation, and no expectation stands in another."""
    requests = []
    for request in typed:
        pieces = [replace(piece, node=_in_means(piece.node, request.span, vocabulary)) for piece in request.pieces]
        requests.append(replace(request, pieces=pieces))
    return requests, EstimandMap(requests, _is_mean)


def payoffs_of(estimand_map: EstimandMap) -> list[Payoff]:
    """Write out the payoff of each output. Grid names take their values here, and the rest of the graph is shared."""
    payoffs, terms = [], 0
    for part in estimand_map.parts:
        bindings, roots = part.piece.bindings, [atom.args[0] for atom in part.coefficients]
        moving = [node for node in dependents(roots, bindings.__contains__) if node not in bindings]
        terms += (len(moving) + 1) * len(part.outputs)
        if terms > limits.EXPANDED_TERMS:
            raise too_large(part.request.span)
        # A weight that holds a parameter stays an expression, so that it follows the parameter.
        graph, factors = part.piece.node.graph, [*part.coefficients.values()]
        is_parametric = graph.inputs and any(node.op == "parameter" for node in topological(factors))
        for at in range(len(part.outputs)):
            new = {symbol: graph.constant(numbers[at]) for symbol, numbers in bindings.items()}
            for node in moving:
                new[node] = graph.rebuilt(node, [new.get(arg, arg) for arg in node.args])
            payoff: Payoff = {(): graph.zero}
            weights = substitute(factors, new) if is_parametric else [each[at] for each in part.weights.values()]
            for atom, root, weight in zip(part.coefficients, roots, weights, strict=True):
                payoff[atom.label] = payoff.get(atom.label, graph.zero) + new.get(root, root) * weight
            payoffs.append(payoff)
    return payoffs


def _is_mean(node: Node) -> bool:
    return node.op == "expectation"


def _outermost(root: Node, *ops: str) -> list[Node]:
    """Find the nodes with these operations that are not inside an expectation or a centre."""
    return [node for node in topological([root], lambda node: node.op in ("expectation", "centre")) if node.op in ops]


def _mean(node: Node, bumps: tuple[Node, ...] = ()) -> Node:
    return node.graph.opaque("expectation", (node,), bumps) if find([node], *SAMPLED, "centre") else node


def _in_means(root: Node, span: Span, vocabulary: Vocabulary) -> Node:
    graph = root.graph
    new: dict[Node, Node] = {}
    for node in topological([root]):
        copy = graph.rebuilt(node, [new[arg] for arg in node.args])
        place = graph.origins.get(node, span)
        if copy.op == "centre":
            # A centre only has to be a constant, so means inside it may be replaced by what they average.
            inner = {mean: mean.args[0] for mean in _outermost(copy.args[0], "expectation")}
            (plain,) = substitute(copy.args, inner)
            copy = graph.opaque("centre", (plain,)) if find([plain], *SAMPLED) else plain
        elif copy.op in ("expectation", "integral") and find(copy.args, "sensitivity"):
            raise place.error("put diff(...) around the whole expectation or integral, not inside it")
        elif copy.op == "expectation":
            copy = _unnested(copy.args[0], place)
        elif copy.op == "integral" and _outermost(copy, "expectation"):
            copy = _exchanged(copy, place)
        new[node] = copy

    root, new = new[root], {}
    for node in topological([root], lambda node: node.op in (*SAMPLED, "expectation")):
        if node.op in SAMPLED:
            for random in _outermost(node, "random", "unknown", "extreme")[-1:]:
                place = graph.origins.get(random, span)
                name = random.label[1][0] if random.op == "random" else place
                raise (span if random.op == "random" else place).error(
                    f"{name} is random, so it must be inside E[...], P[...], Var[...] or Cov[...]"
                )
            new[node] = _mean(node)
        elif node.op == "sensitivity":
            new[node] = _chain_rule(new[node.args[0]], node.args[1], graph.origins.get(node, span))
        else:
            new[node] = node if _is_mean(node) else graph.rebuilt(node, [new[arg] for arg in node.args])
    means = {mean: mean for mean in _outermost(new[root], "expectation")}
    return substitute([new[root]], {**dict.fromkeys(vocabulary.bumps.values(), graph.zero), **means})[0]


def _unnested(payoff: Node, span: Span) -> Node:
    """Take inner means out: E[g(m)] = sum of E[g^(k)(c)] (m - c)^k / k!, for a polynomial g and m's centre c."""
    inner = _outermost(payoff, "expectation")
    if not inner:
        return _mean(payoff)
    graph, symbol, value = payoff.graph, payoff.graph.symbol("mean"), inner[0].args[0]
    centre = graph.opaque("centre", (value,))
    (term,) = substitute([payoff], {**{mean: mean for mean in inner}, inner[0]: symbol})
    total = graph.zero
    for power in range(_HIGHEST_MOMENT + 1):
        if first_jump(term, {symbol}) or any(mean.label for mean in inner):
            break
        coefficient = _unnested(substitute([term], {symbol: centre})[0], span)
        total = total + coefficient * _mean(value - centre) ** power / math.factorial(power)
        term = derivative(term, symbol)
        if term is graph.zero:
            return total
    raise span.error(f"a mean inside another must enter as a polynomial of degree {_HIGHEST_MOMENT} at most")


def _exchanged(integral: Node, span: Span) -> Node:
    """Apply Fubini's theorem: the integral of a mean is the mean of the integral."""
    integrand, *rest = integral.args
    means = _outermost(integrand, "expectation")
    is_mixed = _outermost(integral, "random", "unknown", "extreme") or find(rest, "expectation")
    if is_mixed or first_nonlinearity(integrand, means):
        raise span.error("an integral of means must be linear in them, and hold nothing else that is random")
    (plain,) = substitute([integrand], {mean: mean.args[0] for mean in means})
    return _mean(integral.graph.rebuilt(integral, [plain, *rest]))


def _chain_rule(root: Node, bump: Node, span: Span) -> Node:
    atoms = {bump, *_outermost(root, "expectation")}
    if first_jump(root, atoms):
        raise span.error("this derivative is of an expression that may jump")
    graph = root.graph
    return graph.fold(
        "add",
        (
            slope if atom is bump else slope * graph.opaque("expectation", atom.args, (*atom.label, bump))
            for atom, slope in gradient(root, atoms).items()
        ),
    )
