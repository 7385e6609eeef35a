"""The tool behind `make calibrate` tells a sound interval from a narrow one and a wide one."""

import itertools
import math
import sys
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from scipy import stats

from calibration import __main__ as command_line
from calibration import table
from calibration.problems import SUITES
from calibration.reference import Reference, Suite, misses
from calibration.scores import Score
from calibration.sequential import covers
from rmcserve._service.schemas import MethodName
from tests.support import GROWTH


def runs(widening, seeds=4000, values=1):
    """Normal errors, under intervals so many times as wide as they should be."""
    return list(np.abs(np.random.default_rng(1).standard_normal((seeds, values))) / (1.96 * widening))


@pytest.mark.parametrize(("widening", "missed"), [(1, []), (1.7, []), (0.8, ["coverage"]), (2.3, ["width"])])
def test_narrow_and_wide_intervals_miss_their_targets(widening, missed):
    score = Score.of([runs(widening)])
    assert score.missed == missed
    assert score.width == pytest.approx(widening, rel=0.06)
    assert score.coverage == pytest.approx(math.erf(1.96 * widening / math.sqrt(2)), abs=0.02)


def test_a_grid_counts_as_one_problem():
    score = Score.of([runs(1.5, values=100), runs(0.5)])
    assert score.coverage == pytest.approx((0.997 + 0.673) / 2, abs=0.015)
    assert score.width < 0.65


def test_values_that_miss_together_are_not_taken_for_independent():
    score = Score.of([[np.repeat(run, 50) for run in runs(1)]])
    assert score.coverage_error == pytest.approx(math.sqrt(0.95 * 0.05 / 4000), rel=0.15)


def test_one_unreliable_run_in_a_hundred_is_too_many():
    assert Score.of([[*runs(1.5, 100), None]]).missed == []
    assert Score.of([[*runs(1.5, 99), None]]).missed == ["unreliable"]
    assert Score.of([[None]]).missed == ["coverage", "width", "unreliable"]


@pytest.mark.parametrize("values", [1, 50])
@pytest.mark.parametrize(("coverage", "is_honest", "bound"), [(0.85, False, 0.01), (0.95, True, 1e-4)])
def test_the_sequential_test_errs_as_seldom_as_it_says(coverage, is_honest, bound, values):
    # The values of a run miss together, which would fool a test that counted each as a trial.
    random, repeats = np.random.default_rng(1), 1500 if values == 1 else 300
    errors = (np.full(values, random.random() / coverage) for _ in itertools.count())
    wrong = sum(covers(errors) != is_honest for _ in range(repeats))
    assert wrong <= stats.binom.isf(1e-5, repeats, bound)


def test_the_sequential_test_stops_where_the_binomial_likelihoods_say():
    hit, miss = np.zeros(1), np.full(1, 2.0)
    for misses_first in range(9):
        counts = np.arange(misses_first + 1, 200)
        ratios = stats.binom.pmf(misses_first, counts, 0.05) / stats.binom.pmf(misses_first, counts, 0.15)
        enough = [miss] * misses_first + [hit] * (counts[ratios >= 100][0] - misses_first)
        assert covers(enough)
        assert not covers(enough[:-1])
    # Nine misses are 3^9 times as likely at 85%, which is past 10,000.
    assert not covers([miss] * 9 + [hit] * 500)
    assert not covers([None] * 9 + [hit] * 500)


def test_the_reduced_calibration_fails_on_one_wrong_problem_and_leaves_the_manual(monkeypatch, capsys):
    page = table.PAGE.read_bytes()
    right = Reference("right", {**GROWTH, "atol": 1e-4}, [math.exp(math.sin(10))])
    wrong = replace(right, name="wrong", truths=[right.truths[0] + 1e-3])
    monkeypatch.setattr(command_line, "SUITES", [Suite("rrmc", "ODEs", 1, [right, wrong])])
    monkeypatch.setattr(sys, "argv", ["calibration", "--reduced", "--processes", "1"])
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    assert command_line.main() == 1
    assert "1 of 2 problems are covered" in capsys.readouterr().out
    assert table.PAGE.read_bytes() == page


def test_a_solve_is_measured_against_its_truth():
    right = Reference("growth", {**GROWTH, "atol": 1e-6}, [math.exp(math.sin(10))])
    assert misses(right, "rrmc", 1) < 2.5
    assert misses(replace(right, truths=[right.truths[0] + 1e-5]), "rrmc", 1) > 7
    assert misses(replace(right, problem={**GROWTH, "samples": 10}), "rrmc", 1) is None
    with pytest.raises(ValueError, match="solved by rrmc"):
        misses(right, "rmc", 1)


def test_every_method_has_two_problems():
    assert {suite.method for suite in SUITES if len(suite.references) > 1} >= set(get_args(MethodName)) - {"auto"}


def test_the_table_names_the_worst_problems_and_replaces_the_last(tmp_path):
    suite = Suite("rrmc", "ODEs", 1, [Reference(name, {}, []) for name in ("narrow", "wide")])
    row = table.row(suite, [runs(0.5), runs(4)])
    assert row.index("narrow: 6") < row.index("wide: ") < row.index("missed: coverage")
    (page := tmp_path / "page.md").write_text(text := table.PAGE.read_text(encoding="utf-8"), encoding="utf-8")
    for line in ("| stale |", row):
        table.write(page, [line], "")
    written = page.read_text(encoding="utf-8")
    assert row in written
    assert "stale" not in written
    assert written.endswith(text[-200:])
