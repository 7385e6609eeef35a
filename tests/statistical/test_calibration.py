"""The tool behind `make calibrate` tells a sound interval from a narrow one and a wide one."""

import math
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from calibration import table
from calibration.problems import SUITES
from calibration.reference import Reference, Suite, misses
from calibration.scores import Score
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
    for own in ("| stale |", row):
        table.write(page, [own], "")
    written = page.read_text(encoding="utf-8")
    assert row in written
    assert "stale" not in written
    assert written.endswith(text[-200:])
