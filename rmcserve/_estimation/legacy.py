"""Runs the strategies that have not moved to the context yet."""

from dataclasses import replace
from typing import Any

from rmcserve._estimation import protocol
from rmcserve._estimation.compiled import CompiledEstimator
from rmcserve._estimation.context import Context


def adapted(old: protocol.CompiledEstimator) -> CompiledEstimator:
    def strategy(context: Context) -> protocol.Strategy:
        details: Any = context.details
        inner, summary = old.strategy(details), None
        while True:
            try:
                item = next(inner) if summary is None else inner.send(summary)
            except StopIteration as finish:
                termination: protocol.Termination = finish.value
                return termination
            if isinstance(item, protocol.MethodChanged):
                context.method, context.unbiased = item.method, item.unbiased
            elif isinstance(item, protocol.Notice):
                context.warnings += item.warnings
                context.absent += item.absent
            elif isinstance(item, protocol.Report):
                context.budget = item.budget
            elif isinstance(item, protocol.SampleRequest):

                def preview(summaries: Any, assess: Any = item.assess) -> Any:
                    return assess(summaries[0]) if assess and summaries[0].count >= 2 else None

                item = replace(item, sampler=replace(item.sampler, stream=context._run << 48 | item.sampler.stream))
                (summary,) = yield from protocol.drawn_together([item], preview)
                context.budget = preview([summary]) or context.budget
            else:
                yield item

    return CompiledEstimator(old.method, old.unbiased, old.requests, old.reading, old.warnings, strategy)
