"""A problem's payoffs and process, ready to be lowered to the sampler `paths` at any level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmcserve._errors import Span
from rmcserve._estimation.protocol import Sampler
from rmcserve._kinds.sampling.importance import find_warps
from rmcserve._kinds.sampling.means import Payoff, at_rest
from rmcserve._kinds.sampling.process import Process, Rule
from rmcserve._kinds.sampling.sensitivities import Sensitivities
from rmcserve._kinds.sampling.sources import Sources
from rmcserve._language.expander import Vocabulary
from rmcserve._language.graph import Node, dependents, substitute
from rmcserve._language.lowering import lower

_SOBOL_DIMENSIONS = 1000
_SOBOL_COMPONENTS = 256
"""Past these, the components of a path matter too little to repay the cost of Sobol points."""
_HIGHEST_DERIVATIVE = 3
# In additions, for each number.
_RANDOM_COST, _SOBOL_COST = 8, 24
_CONSTRUCTION_COSTS = {"increments": 0, "bridge": 6, "pca": 50}


@dataclass(frozen=True)
class Design:
    points: str = "random"
    paths: str = "increments"


@dataclass(frozen=True)
class Variant:
    """Which samples of a program to draw."""

    level: int = 0
    is_correction: bool = False
    """The level less the one below it."""
    less_control: bool = False
    """Less the payoff of the path's leading component alone."""
    only_control: bool = False


class Program:
    def __init__(self, payoffs: Sequence[Payoff], process: Process, vocabulary: Vocabulary, span: Span) -> None:
        self.process, self.graph, self.span = process, vocabulary.graph, span
        sources = Sources(vocabulary, span)
        process.rewrite(sources.replaced)
        terms = [(at, bumps, node) for at, payoff in enumerate(payoffs) for bumps, node in payoff.items()]
        nodes = sources.replaced([node for *_, node in terms])
        self.sources = sources.uniforms

        sensitivities = Sensitivities(process, self.sources, span)
        outputs = [self.graph.zero] * len(payoffs)
        for (at, bumps, _), node in zip(terms, nodes, strict=True):
            if len(bumps) > _HIGHEST_DERIVATIVE:
                raise span.error(f"a sensitivity can have order {_HIGHEST_DERIVATIVE} at most")
            node = node * sources.log_likelihood_ratio.apply("exp") if bumps else node
            for bump in bumps:
                node = sensitivities.differentiated(node, bump)
            outputs[at] += node
        self._blur, self.is_blurred = sensitivities.blur, sensitivities.is_blurred
        outputs = at_rest(outputs, vocabulary)
        process.rewrite(lambda nodes: at_rest(nodes, vocabulary))

        self.warps = find_warps([*outputs, *process.nodes()], sources)
        self.outputs = [node * self.warps.weight for node in substitute(outputs, self.warps.points)]
        process.replace_symbols(self.warps.points)
        self._hoist()

    @property
    def has_bias(self) -> bool:
        return self.process.has_bias or self.is_blurred

    def _hoist(self) -> None:
        """What a step computes from the sources alone becomes a state that never changes."""
        process, sources = self.process, set(self.sources)
        roots = [node for rule in process.rules.values() for node in (rule.step, rule.coarse)]
        moving = dependents(roots, lambda node: node.op == "symbol" and node not in sources)
        random = dependents(roots, sources.__contains__)
        parts = [arg for node in moving for arg in node.args]
        frozen = {part: self.graph.symbol("frozen") for part in parts if part in random and part not in moving}
        steps = substitute(roots, frozen)
        for at, (state, rule) in enumerate(list(process.rules.items())):
            process.rules[state] = Rule(rule.initial, *steps[2 * at : 2 * at + 2])
        process.rules |= {state: Rule(part, state, state) for part, state in frozen.items()}

    def steps_at(self, level: int) -> int:
        return int(self.process.timeline.steps.sum(dtype=float)) << (level if self.process.has_bias else 0)

    def blur_at(self, level: int) -> float:
        """The bias of a blur goes as its square, so beside steps it shrinks at their pace."""
        return 2.0 ** (-level / 2 if self.process.has_bias else -level)

    def blurred(self, outputs: Sequence[Node], level: int) -> list[Node]:
        return substitute(outputs, {self._blur: self.graph.constant(self.blur_at(level))})

    def sampler(self, outputs: Sequence[Node], variant: Variant, design: Design, stream: int, **layout: Any) -> Sampler:
        build = _Build(self, outputs, variant)
        process, inputs = self.process, build.inputs
        initial, steps, finish = build.assemble()
        noises = 0 if variant.only_control else len(inputs[0].normals)
        drawn = [] if variant.only_control else [z for half in inputs for z in half.normals]
        uniforms = [u for half in inputs for u in half.uniforms]
        sources = [*self.sources, *(build.leaders if variant.only_control else ())]
        construction = design.paths if noises else "increments"
        leaders = build.leaders if construction != "increments" else []
        clock = [
            process.inputs.begin,
            process.inputs.end,
            build.number,
            *(p for half in inputs for p in half.parameters),
        ]
        tapes = {
            "start": lower(list(initial.values()), (), [*sources, *leaders]),
            "step": lower(steps, clock, [*initial, *drawn, *uniforms]),
            "finish": lower(
                finish, (), [*sources, *(slot for _, _, slot in sorted(build.slots, key=lambda slot: slot[0]))]
            ),
        }

        count = self.steps_at(variant.level)
        normals, dimensions = count * noises, len(sources) + count * (noises + len(inputs[0].uniforms))
        sobol = min(dimensions, _SOBOL_DIMENSIONS) if design.points == "sobol" else 0
        if construction != "increments" and normals > _SOBOL_COMPONENTS:
            sobol = min(sobol, len(sources) + _SOBOL_COMPONENTS)
        plan = {
            **{name: tape.data for name, tape in tapes.items()},
            "sources": len(sources),
            "noises": noises,
            "substeps": len(inputs),
            "uniforms": len(uniforms),
            "work": len(inputs) + (len(inputs) == 2) + variant.less_control,
            "sobol_dimensions": sobol,
            "construction": construction,
            "segments": build.segments(list(initial)),
        }
        cost = tapes["start"].cost + tapes["finish"].cost + count / len(inputs) * (tapes["step"].cost + len(initial))
        cost += _SOBOL_COST * sobol + _RANDOM_COST * (dimensions - sobol) + _CONSTRUCTION_COSTS[construction] * normals
        rows = 4 * max(tapes["step"].rows * bool(count), tapes["finish"].rows / 4, normals / 16 * bool(leaders), 1)
        return Sampler.of(
            {"paths": plan}, stream=stream, cost=cost, rows=math.ceil(rows), outputs=len(outputs), **layout
        )


class _Build:
    """One sampler's copies of the process: the path itself, and its coarse twin or its control."""

    def __init__(self, program: Program, outputs: Sequence[Node], variant: Variant) -> None:
        self._program, self._outputs, self._variant = program, outputs, variant
        process, graph = program.process, program.graph
        self._is_doubled = variant.is_correction and process.has_bias
        self.inputs = process.inputs.halves(process.second) if self._is_doubled else (process.inputs,)
        self.number = graph.symbol("step")
        self.leaders = graph.symbols("leader", len(process.inputs.normals))
        self._records, self._states = process.needed_by(outputs)
        self.slots: list[tuple[int, Node, Node]] = []
        """(edge, state, symbol)"""
        self._initial: dict[Node, Node] = {}
        self._steps: list[Node] = []

    def assemble(self) -> tuple[dict[Node, Node], list[Node], list[Node]]:
        """Each state's initial value, their steps, and the outputs."""
        program, variant, process = self._program, self._variant, self._program.process
        steps = [process.rules[state].step for state in self._states]
        if self._is_doubled:
            halfway = dict(zip(self._states, substitute(steps, process.inputs.mapped_to(self.inputs[0])), strict=True))
            steps = substitute(steps, {**process.inputs.mapped_to(self.inputs[1]), **halfway})
        records = self._add(self._leading(steps) if variant.only_control else steps)
        outputs = substitute(program.blurred(self._outputs, variant.level), records)
        if variant.is_correction or variant.less_control:
            if variant.less_control or self._is_doubled:
                coarse = [process.rules[state].coarse for state in self._states]
                records = self._add(self._leading(steps) if variant.less_control else coarse)
            others = substitute(program.blurred(self._outputs, variant.level - variant.is_correction), records)
            outputs = [output - other for output, other in zip(outputs, others, strict=True)]
        return self._initial, self._steps, outputs

    def _add(self, steps: list[Node]) -> dict[Node, Node]:
        """Adds a copy of the states, and returns its symbol for each record."""
        process, graph = self._program.process, self._program.graph
        copies = {state: graph.symbol("state") for state in self._states}
        self._initial |= {copy: process.rules[state].initial for state, copy in copies.items()}
        self._steps += substitute(steps, copies)
        records = {record: graph.symbol("record") for record in self._records}
        self.slots += [(process.records[r][1], copies[process.records[r][0]], slot) for r, slot in records.items()]
        return records

    def _leading(self, steps: list[Node]) -> list[Node]:
        """The steps with each noise cut down to its first principal component, as in rust/brownian.rs."""
        odd = 2 * self._program.steps_at(self._variant.level) + 1
        shape = ((self.number + 0.5) * (math.pi / odd)).apply("cos") * (2 / math.sqrt(odd))
        held = self._program.graph.symbols("leader", len(self.leaders))
        for state, leader in zip(held, self.leaders, strict=True):
            self._initial[state] = leader.apply("normal_quantile") if self._variant.only_control else leader
        self._steps += held
        return substitute(steps, {z: state * shape for z, state in zip(self.inputs[0].normals, held, strict=True)})

    def segments(self, states: list[Node]) -> list[tuple[float, float, int, list[float], list[int]]]:
        """(from, to, steps, parameters, the states to record). The first is empty: it records the start."""
        process = self._program.process
        timeline, halves = process.timeline, len(self.inputs)
        counts = timeline.steps << (self._variant.level if process.has_bias else 0)
        numbers = {state: at for at, state in enumerate(states)}
        records: list[list[int]] = [[] for _ in timeline.edges]
        for edge, state, _ in self.slots:
            records[edge].append(numbers[state])
        edges, blank = timeline.edges.tolist(), [0.0] * (halves * len(process.inputs.parameters))
        segments = [(edges[0], edges[0], 0, blank, records[0])]
        if timeline.parameters is None:
            calls = (counts // halves).tolist()
            return [*segments, *zip(edges, edges[1:], calls, [blank] * len(calls), records[1:], strict=False)]

        shown = np.minimum(counts, halves) if timeline.is_homogeneous else counts
        sizes = np.repeat(np.diff(timeline.edges) / np.maximum(counts, 1), shown)
        starts = np.repeat(timeline.edges[:-1], shown) + sizes * np.concatenate([[], *map(np.arange, shown)])
        rows = iter(timeline.parameters(starts, starts + sizes).reshape(len(starts) // halves, len(blank)).tolist())
        for begin, end, count, recorded in zip(
            edges, edges[1:], (counts // halves).tolist(), records[1:], strict=False
        ):
            if timeline.is_homogeneous or not count:
                segments.append((begin, end, count, next(rows) if count else blank, recorded))
            else:
                ends = np.linspace(begin, end, count + 1).tolist()
                segments += [
                    (ends[at], ends[at + 1], 1, next(rows), recorded * (at == count - 1)) for at in range(count)
                ]
        return segments
