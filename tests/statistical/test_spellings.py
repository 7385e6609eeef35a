"""One problem, rewritten into equivalent spellings and kinds, has one answer.

Each problem is drawn at random as the mean of exp(-integral of c) f(X(1)), for dX = b dt + s dW with a noise for each
state. A spelling may decline in no case here, since agreement between refusals would prove nothing.
"""

import itertools
import re
from dataclasses import dataclass, replace

import numpy as np
import pytest

import rmcserve
from tests.support import REACH, pde, sde


@dataclass(frozen=True)
class Mean:
    start: dict
    drift: list
    noise: list
    payoff: str
    atol: float
    discount: str = "0"
    horizon: float = 1.0

    def rewritten(self, **texts):
        """Put a text in place of each variable."""

        def put(text):
            return re.sub(rf"\b({'|'.join(texts)})\b", lambda name: f"({texts[name[0]]})", text)

        drift, noise = [*map(put, self.drift)], [*map(put, self.noise)]
        return replace(self, drift=drift, noise=noise, payoff=put(self.payoff), discount=put(self.discount))

    def equations(self):
        return [f"d{x} = ({b})*dt + ({s})*dW{x}" for x, b, s in zip(self.start, self.drift, self.noise, strict=True)]

    def conditions(self):
        return [f"{x}(0) = {value!r}" for x, value in self.start.items()]

    def at(self, time):
        return self.rewritten(**{x: f"{x}({time})" for x in self.start})

    def generator(self):
        terms = zip(self.start, self.drift, self.noise, strict=True)
        return " + ".join(f"({b})*u_{x} + ({s})^2/2*u_{x}{x}" for x, b, s in terms) + f" - ({self.discount})*u"

    def as_pde(self, equation, given_at, read_at):
        point = ", ".join(map(repr, [*self.start.values(), read_at]))
        return pde(" ".join([*self.start, "t"]), equation, None, f"u = {self.payoff} at t = {given_at}", f"u({point})")


def with_an_integral(mean):
    # An integral that reads no path would be sampled, and could not stand under exp.
    discount = f"exp(-integral({mean.at('t').discount} + 1e-30*x(t), t, 0, {mean.horizon}))"
    return sde(mean.equations(), mean.conditions(), f"E[{discount}*({mean.at(mean.horizon).payoff})]")


def with_a_state(mean):
    equations, conditions = [*mean.equations(), f"dD = -({mean.discount})*D*dt"], [*mean.conditions(), "D(0) = 1"]
    return sde(equations, conditions, f"E[D({mean.horizon})*({mean.at(mean.horizon).payoff})]")


def backward(mean):
    return mean.as_pde(f"u_t + {mean.generator()} = 0", mean.horizon, 0)


def forward(mean):
    return mean.as_pde(f"u_t = {mean.rewritten(t=f'{mean.horizon} - t').generator()}", 0, mean.horizon)


def in_other_units(mean, random):
    """Measure x from another origin in another unit, and time in another unit."""
    scale, shift, pace = (float(f"{value:.2g}") for value in 10 ** random.uniform([-2, 0, -2], [2, 2, 2]))
    mean = mean.rewritten(x=f"(x - {shift})/{scale}", t=f"t/{pace}")
    scales = [scale if x == "x" else 1 for x in mean.start]
    return replace(
        mean,
        start=mean.start | {"x": mean.start["x"] * scale + shift},
        drift=[f"{k}/{pace}*({b})" for k, b in zip(scales, mean.drift, strict=True)],
        noise=[f"{k}/sqrt({pace})*({s})" for k, s in zip(scales, mean.noise, strict=True)],
        discount=f"({mean.discount})/{pace}",
        horizon=pace,
    )


def between(random, low, high):
    return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")


def bump(random, gap, width):
    """A bump of unit area, in one of several shapes."""
    shapes = [f"if(abs({gap}) < {width}/2, 1, 0)", f"normal_pdf(({gap})/{width})", f"sech(({gap})/{width})^2/2"]
    return f"{random.choice(shapes)}/{width}"


def swirl(random):
    rate, noise = f"{between(random, 30, 100)}/(1 + x^2 + y^2)", str(between(random, 0.1, 0.2))
    return Mean({"x": 0.8, "y": 0.0}, [f"-{rate}*y", f"{rate}*x"], [noise, noise], "exp(-x^2 - y^2)", 0.01)


def pulse(random):
    first, second, third = (bump(random, f"t - {at}", between(random, 1e-6, 1e-3)) for at in (0.2, 0.5, 0.7))
    return Mean({"x": 0.3}, [f"-x*{first}"], [f"sqrt(0.1 + 0.3*{second})"], "cos(x)", 0.01, f"0.5*{third}")


def moving_absorber(random):
    return Mean({"x": 0.0}, ["0.2"], ["1"], "1 + 0*x", 0.05, bump(random, "x - t/2", between(random, 2e-3, 4e-3)))


def thin_barrier(random):
    return Mean({"x": 0.0}, [f"-0.5*{bump(random, 'x - 0.2', between(random, 5e-3, 1e-2))}"], ["1"], "tanh(x)", 0.06)


def wing(random):
    noise = f"{between(random, 0.15, 0.25)}*sqrt(abs(x))"
    return Mean({"x": 1.0}, ["0"], [noise], "100*max(x - 1.5, 0)", 0.01)


@pytest.mark.parametrize("family", [swirl, pulse, moving_absorber, thin_barrier, wing])
def test_equivalent_spellings_and_kinds_agree(family):
    random = np.random.default_rng(17)
    mean, answers = family(random), {}
    for spell in (with_an_integral, with_a_state, backward, forward):
        for name, each in (("as drawn", mean), ("in other units", in_other_units(mean, random))):
            result = rmcserve.solve(spell(each), atol=mean.atol, seed=len(answers))
            assert result.status == "converged", f"{spell.__name__}, {name}: {result}"
            answers[spell.__name__, name] = result[0]
    for (one, first), (other, second) in itertools.combinations(answers.items(), 2):
        gap = abs(first.mean - second.mean)
        assert gap <= REACH * np.hypot(first.half_width, second.half_width), f"{one}: {first}; {other}: {second}"
