import math
import pickle
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

import rmcserve
from rmcserve._api import driver_for
from rmcserve._language.declarations import declare
from rmcserve._language.expander import Expander, Vocabulary
from rmcserve._language.parser import parse_expression
from rmcserve._problem import limits
from rmcserve._problem.errors import Span
from tests.support import GROWTH, codes, marked, ode, refusal


def value(text, parameters=None, definitions=()):
    vocabulary = Vocabulary(declare(parameters or {}, definitions, ["t"]), ["t"])
    return Expander(vocabulary, {}).scalar(parse_expression(Span.whole("text", text)), {}).value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("-3^2", -9),
        ("2^3^2", 512),
        ("2**-1*4", 2),
        ("8/4/2 - 1 - 1", -1),
        ("1 - 2 + 3 - 4 + 5 - 6 + 7 - 8 + 9 - 10 + 11", 6),
        ("1.5e2 + .5 + 2.", 152.5),
        ("(1 < 2) + (2 <= 2) + (3 > 4) + (1 == 1) + (1 != 1)", 3),
        ("1 < 3 < 2", 0),
        ("not 1 < 0 and 2 or 0", 1),
        ("0 and log(-1)", 0),
        ("if(2 > 1, 5, log(-1))", 5),
        ("min(3, 1, 2) + max(4, inf > 1)", 5),
        ("ln(e) + arctan(1)*4/pi + log10(100) + ceil(1.2) + floor(-1.2) + sign(-3)", 3),
        ("normal_cdf(1.959963984540054) + normal_pdf(0)*sqrt(2*π)", 1.975),
        ("atan2(1, -1)/pi + erf(0.3) + erfc(0.3)", 1.75),
        ("sum(i^2, i, 1, 10) + product(k, k, 1, 5) + sum(1, i, 1, 0)", 505),
        ("sum(sum(1, j, 1, i), i, 1, 4)", 10),
        ("dot([1, 2], [3, 4]) + [[1, 2], [3, 4]][2, 1]", 14),
        ("−2\u00a0×\u00a03·4 ÷ 2 + (1 ≤ 2) + 3² + 10⁻¹ + 1e−1", -1.8),
    ],
)
def test_expressions(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


def test_users_names_win_over_built_in_ones():
    parameters = {"e": 2, "gamma": 3, "lambda": 5, "sum": 7, "µ": 11, "E": [13]}
    assert value("e*gamma*lambda*sum*μ*E[1]*sin(1)", parameters, ["sin(x) = 17*x"]) == 510510


def test_declarations_can_use_each_other_in_any_order():
    parameters = {"b": "2*a", "a": "g(2)", "v[1..n]": 4, "n": 3, "w": [1, "b", 3]}
    assert value("dot(v, w) + c", parameters, ["c = g'(1) + g''(1)", "g(a) = a^3"]) == 4 * (1 + 16 + 3) + 9


def test_diff_follows_parameters_and_is_partial_in_arguments():
    assert value("diff(a*b, a) + diff(a*b, b)", {"a": 3, "b": "a^2"}) == 27 + 3
    assert value("g(2, 2)", definitions=["g(x, y) = diff(x^2*y, x, 2)"]) == 4


@pytest.mark.parametrize(
    ("equation", "under_caret", "says"),
    [
        ("y' = sigam*y", "sigam", "did you mean 'sigma'"),
        ("y' = σ*y", "σ", "did you mean 'sigma'"),
        ("y' = cso(t)*y", "cso", "did you mean 'cos'"),
        ("y' = sigmay", "sigmay", "sigma*y"),
        ("y' = x*y", "x", 'variables = ["x"]'),
        ("dy/dx = t*y", "dx", 'variables = ["x"]'),
        ("y' = 2y", "y", "2*y"),
        ("y' = (1 + t)(1 - t)", "(", "operator is missing"),
        ("y' = sigma(1 - y)", "sigma", "sigma*(...)"),
        ("y' = sin t", "t", "sin(t)"),
        ("y' = sin*y", "sin", "is a function"),
        ("y' = (y + 1", "(", "never closed"),
        ("y' = y]", "]", "closes nothing"),
        ("y' = y +", "", "the text ends"),
        ("y' + y", "", "expected '='"),
        ("y' = |y|", "|", "abs(x)"),
        ("y' = 0,5*y", ",", "decimals take a point"),
        ("y' = if(t = 1, 1, 0)", "=", "=="),
        ("y' = atan2(t)", "atan2(t)", "takes 2 arguments"),
        ("y' = sum(y, i, 1)", "sum(y, i, 1)", "sum(term, i, first, last)"),
        ("y' = sum(y, i, 1, 2.5)", "2.5", "whole number"),
        ("y' = sum(y, i, 1, t)", "t", "constant"),
        ("y' = [1, 2][0]", "0", "indices start at 1"),
        ("y' = [1, 2][3]", "3", "has 2 items"),
        ("y' = log(-sigma)*y", "log(-sigma)", "undefined"),
        ("y' = y/(sigma - 1)", "sigma - 1", "division by zero"),
        ("y' = 1e999", "1e999", "too large"),
        ("y' = __import__('os')", "'", "expected"),
        ("(if(t > 1, 2, 1)*y)' = 0", "(if(t > 1, 2, 1)*y)'", "may jump"),
    ],
)
def test_errors_mark_the_place_and_name_the_remedy(equation, under_caret, says):
    error = refusal(ode(equation, "y(0) = 1", "y(1)", parameters={"sigma": 1}))
    assert (error.field, error.text, marked(error)) == ("equations[0]", equation, under_caret)
    assert says in error.message


def test_an_error_prints_its_field_text_and_caret_and_survives_pickling():
    error = refusal(ode("y' = sigam*y", "y(0) = 1", "y(1)", parameters={"sigma": 1}))
    expected = "equations[0]: unknown name 'sigam'; did you mean 'sigma'?\n    y' = sigam*y\n         ^^^^^"
    assert str(error) == str(pickle.loads(pickle.dumps(error))) == expected


def test_an_error_in_a_long_text_shows_an_excerpt_without_control_characters():
    _, text, caret = str(refusal(GROWTH, equations="y' = " + "y + " * 999 + "\x1b[2J" + " + y" * 999)).splitlines()
    assert len(text) < 120
    assert text[caret.index("^")] == "\ufffd"


@pytest.mark.parametrize("definitions", [["g(s) = g(s - 1)"], ["f(s) = g(s)", "g(s) = if(s > 0, f(s - 1), 0)"]])
def test_a_recursive_definition_is_an_error(definitions):
    assert "recursive" in refusal(GROWTH, definitions=definitions).message


DOUBLING = ["f0(s) = s", *(f"f{k}(s) = f{k - 1}(s) + f{k - 1}(s + 2^-{k})" for k in range(1, 40))]


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        ({"equations": "y' = y" + " + 0" * 60_000}, limits.TEXT_CHARACTERS),
        ({"equations": "y' = " + "(" * 5000 + "y" + ")" * 5000}, limits.NESTING),
        ({"equations": "y' = " + "-" * 5000 + "y"}, limits.NESTING),
        ({"equations": "y" + "'" * 5000 + " = y"}, limits.NESTING),
        ({"equations": "y' = y" + "^2" * 5000}, limits.NESTING),
        ({"equations": "y' = sum(y, i, 1, 1e18)"}, limits.EXPANDED_TERMS),
        ({"equations": "y' = sum(sum(y, j, 1, 1000), i, 1, 1000)"}, limits.EXPANDED_TERMS),
        ({"equations": "y[i]' = 0 for i in 1..1e9"}, limits.EXPANDED_TERMS),
        ({"definitions": DOUBLING}, limits.EXPANDED_TERMS),
        ({"equations": "y[i]' = 0 for i in 1..2001"}, limits.STATES),
        ({"grid": {"t": "linspace(0, 1, 1e12)"}}, limits.GRID_VALUES),
        ({"grid": {"a": "linspace(0, 1, 1e5)", "b": "linspace(0, 1, 1e5)"}, "estimate": "y(a)*b"}, limits.GRID_VALUES),
        ({"equations": "y' = 1e12*y"}, limits.STEPS),
        ({"method": {"step": 1e-12}}, limits.STEPS),
    ],
)
def test_a_problem_past_a_limit_is_refused_by_that_limit(keys, limit):
    assert f"{limit:,}" in refusal(GROWTH, **keys).message


def test_nesting_up_to_the_limit_and_long_sums_are_fine():
    assert value("abs(" * 98 + "-1" + ")" * 98) == 1
    assert value(" + ".join(f"1/{k}^2" for k in range(1, 10_001))) == pytest.approx(math.pi**2 / 6 - 1 / 10_000.5)
    result = rmcserve.solve(ode("y' = " + " - ".join(["y"] + ["y/1e4"] * 10_000), "y(0) = 2", "y(1)"))
    assert result.estimates[0].mean == pytest.approx(2)


def test_unused_names_are_warnings():
    result = rmcserve.solve(GROWTH, parameters={"k": 1}, definitions="g(s) = s", grid={"t": [1]})
    assert codes(result) == {"unused_parameter", "unused_definition", "unused_grid"}


FRAGMENTS = "y y' y'' t k v i 1 0 2.5 1e308 inf ( ) [ ] , + - * / ^ = < and not for in .. d dy dt d^2 sin( if( sum("
FRAGMENTS += " integral( diff( dot( g( y( E[ ′ ² \u00a0 \\ \ud800"


@given(st.lists(st.sampled_from(FRAGMENTS.split(" ")), max_size=12), st.sampled_from(["", " "]), st.integers(0, 4))
def test_any_text_is_read_or_refused(fragments, space, place):
    text = space.join(fragments)
    keys = [{"equations": f"y' = {text}"}, {"equations": text}, {"conditions": text}, {"estimate": text}]
    keys += [{"definitions": f"g(s) = {text}"}]
    problem = {**GROWTH, "parameters": {"k": 2, "v": [1, 2]}, "definitions": "g(s) = s", **keys[place]}
    with suppress(rmcserve.ProblemError):
        assert driver_for(problem, {}).compiled.estimands


def _binary(parts):
    return st.builds(lambda x, sign, y: f"{x} {sign} {y}", parts, st.sampled_from("+-*/"), parts)


@given(st.recursive(st.sampled_from(["1.5", "2.0", "3.0**2", "0.5**-2"]), lambda x: _binary(x) | x.map("-({})".format)))
def test_precedence_is_pythons(text):
    with suppress(ZeroDivisionError):
        expected = eval(text)
        assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-9)
