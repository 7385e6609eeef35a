"""Streams, and results as Python objects, text and pictures."""

import csv
import io
import json
import math
import pickle
import sys
from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal

import matplotlib
import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rmcserve
from rmcserve._cli.table import as_csv
from rmcserve._result.text import describe, rounded
from tests.support import ENDLESS, GROWTH, assert_right, ode, pde

matplotlib.use("agg")
matplotlib.rcParams["figure.max_open_warning"] = 0


@pytest.fixture(scope="module")
def result():
    return rmcserve.solve(GROWTH, estimate=["a*y(t)", "-y(1)*(1 <2)"], grid={"t": [0, 1, 2], "a": [1, 2]})


@pytest.fixture(scope="module")
def mixed(result):
    curves, single = result.estimates
    statuses = np.array([["converged", "out_of_budget"], ["converged", "converged"], ["unreliable", "converged"]])
    return replace(result, status="unreliable", estimates=[replace(curves, status=statuses), single])


def test_a_stream_narrows_and_ends_with_the_result():
    *snapshots, last = rmcserve.stream(ENDLESS, atol=5e-4)
    assert {snapshot.status for snapshot in snapshots} == {"running"}
    assert_right(last, math.e)
    counts = [snapshot.samples for snapshot in [*snapshots, last]]
    assert counts == sorted(counts)
    assert snapshots[0].estimates[0].half_width > last.estimates[0].half_width


def test_a_stream_checks_its_problem_at_once():
    with pytest.raises(rmcserve.ProblemError):
        rmcserve.stream(GROWTH, estimate="z(1)")


def test_an_interrupt_gives_the_estimate_so_far():
    stream = rmcserve.stream(ENDLESS)
    next(snapshot for snapshot in stream if snapshot.samples)
    assert_right(stream.throw(KeyboardInterrupt()), math.e, status="cancelled")


def test_axes_follow_the_order_of_the_grid(result):
    assert_right(result, np.outer(np.exp(np.sin([0, 1, 2])), [1, 2]), -math.exp(math.sin(1)))
    assert list(result.estimates[0].grid) == ["t", "a"]
    assert type(result.estimates[1].mean) is float


def test_to_dict_is_plain_json(result):
    plain = result.to_dict()
    assert json.loads(json.dumps(plain, allow_nan=False)) == plain
    assert plain["estimates"][0]["low"] == result.estimates[0].low.tolist()


def test_each_value_has_a_status(result):
    curves, single = rmcserve.Result.from_dict(result.to_dict()).estimates
    assert curves.status.tolist() == result.to_dict()["estimates"][0]["status"] == [["converged"] * 2] * 3
    assert (type(single.status), single.status) == (str, "converged")


def test_estimates_that_were_saved_without_a_status_take_that_of_the_result(result):
    plain = result.to_dict() | {"status": "out_of_budget"}
    old = rmcserve.Result.from_dict(plain)
    for saved, estimate in zip(plain["estimates"], old.estimates, strict=True):
        del saved["status"], vars(estimate)["status"]
    for opened in (rmcserve.Result.from_dict(plain), pickle.loads(pickle.dumps(old))):
        curves, single = opened.estimates
        assert (curves.status.tolist(), single.status) == ([["out_of_budget"] * 2] * 3, "out_of_budget")


@pytest.mark.parametrize(
    ("mean", "half_width", "text"),
    [
        (2.718281828, 0.00123, "2.7183 ± 0.0013"),
        (-0.58040966, 3.5e-7, "-0.58040966 ± 3.6e-7"),
        (22026.4657, 12.5, "22026 ± 13"),
        (1.234567e30, 4.5e26, "(1.23457 ± 0.00046)e30"),
        (-1e-9, 0.25, "0.00 ± 0.26"),
        (3.0, 0.0, "3 ± 0"),
        (math.nan, math.nan, "not known"),
    ],
)
def test_digits_are_those_that_the_error_supports(mean, half_width, text):
    assert rounded(mean, half_width) == text


@given(st.floats(-1e300, 1e300), st.floats(1e-15, 1e3))
def test_the_printed_interval_holds_the_computed_one(mean, share):
    half_width = max(abs(mean), 1e-300) * share
    pair, _, exponent = rounded(mean, half_width).lstrip("(").partition(")e")
    value, error = (Decimal(part).scaleb(int(exponent or 0)) for part in pair.split(" ± "))
    assert (abs(value - Decimal(mean)) + Decimal(half_width)) * Decimal("0.999999") <= error < 1.2 * half_width


def test_text_html_and_csv_show_the_values_and_keep_names_as_text(result):
    value = rounded(result.estimates[1].mean, result.estimates[1].half_width)
    assert f"-y(1)*(1 <2) = {value}\nconverged: 95% intervals by rrmc" in repr(result)
    assert f"<td>-y(1)*(1 &lt;2)</td><td></td><td>{value}</td>" in result._repr_html_()
    rows = list(csv.DictReader(io.StringIO(as_csv(result))))
    assert (rows[3]["t"], rows[3]["a"], float(rows[3]["mean"])) == ("1.0", "2.0", result.estimates[0].mean[1, 1])
    assert (len(rows), rows[6]["estimate"], rows[6]["t"]) == (7, "'-y(1)*(1 <2)", "")


def test_the_plot_has_curves_with_bands_and_the_convergence(result):
    curves, _, convergence = result.plot().axes
    assert [line.get_ydata().tolist() for line in curves.lines] == result.estimates[0].mean.T.tolist()
    assert len(curves.collections) == 2
    assert convergence.lines[1].get_ydata()[-1] == result.estimates[1].half_width


def test_an_estimate_is_found_by_its_text_or_position(result):
    assert result["a*y(t)"] is result[0] is result[np.int64(-2)] is result.estimates[0]
    assert ("a*y(t)" in result, "y(t)" in result) == (True, False)
    with pytest.raises(KeyError, match=r"named 'y\(t\)'; there are 'a\*y\(t\)', '-y\(1\)"):
        result["y(t)"]
    with pytest.raises(IndexError):
        result[2]


def test_a_result_is_still_one_object_and_no_sequence(result):
    assert result
    assert not isinstance(result, Iterable)
    assert np.asarray(result).item() is result
    assert np.array([result, result]).shape == (2,)
    with pytest.raises(TypeError, match="not iterable"):
        list(result)


def test_a_frame_has_a_row_for_each_value(mixed):
    frame, (curves, single) = mixed.to_frame(), mixed.estimates
    assert list(frame) == as_csv(mixed).splitlines()[0].split(",")
    assert frame["estimate"].tolist() == [curves.name] * 6 + [single.name]
    for field in ("mean", "low", "high", "status"):
        assert (
            frame[:6].pivot(index="t", columns="a", values=field).to_numpy().tolist() == getattr(curves, field).tolist()
        )
        assert frame[field][6] == getattr(single, field)
    assert frame.loc[6, ["t", "a"]].isna().all()
    assert frame.attrs["status"] == "unreliable"


def test_a_dataset_has_the_grid_as_its_coordinates(mixed):
    dataset, (curves, single) = mixed.to_xarray(), mixed.estimates
    value = dataset.sel(t=2, a=1)
    assert (value["a*y(t)"], value["a*y(t).high"]) == (curves.mean[2, 0], curves.high[2, 0])
    assert (value["a*y(t).status"], dataset[single.name].item()) == ("unreliable", single.mean)
    assert (dict(dataset.sizes), dataset.attrs["seed"]) == ({"t": 3, "a": 2}, 1)
    assert not np.shares_memory(dataset["a*y(t)"].values, curves.mean)


def test_tables_lose_nothing_to_names_that_clash():
    texts = ["low*y(1)", "y(status)", "low*y(1)", "status"]
    result = rmcserve.solve(GROWTH, estimate=texts, grid={"low": [2, 1, 2], "status": [3, 4]})
    frame, dataset = result.to_frame(), result.to_xarray()
    assert frame["estimate"].unique().tolist() == ["low*y(1)", "y(status)", "low*y(1) #2", "status"]
    np.testing.assert_array_equal(frame["grid.low"][:5], [2, 1, 2, np.nan, np.nan])
    assert (frame["grid.status"][4], frame["status"][4], frame["low"][4]) == (4, "converged", result[1].low[1])
    assert [dataset[name].dims for name in ("low*y(1)", "low*y(1) #2", "status #2")] == [
        ("low",),
        ("low",),
        ("status",),
    ]
    assert dataset["low"].values.tolist() == [2, 1, 2]


@pytest.mark.parametrize(("library", "method"), [("pandas", "to_frame"), ("xarray", "to_xarray")])
def test_a_library_that_is_missing_is_named(result, monkeypatch, library, method):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"pip install 'rmcserve\[{library}\]'"):
        getattr(result, method)()


def test_values_that_fell_short_are_marked_in_text_html_and_csv(result, mixed):
    marked = {line.split("  ")[1]: line.split("  ")[-1] for line in repr(mixed).splitlines() if "  (" in line}
    assert marked == {"t = 0, a = 2": "(out_of_budget)", "t = 2, a = 1": "(unreliable)"}
    assert "values: 5 converged, 1 out_of_budget, 1 unreliable" in repr(mixed)
    assert "4 more  (1 out_of_budget, 1 unreliable)" in describe(mixed, most=2)
    assert mixed._repr_html_().count("<td>unreliable</td>") == 1
    statuses = [row["status"] for row in csv.DictReader(io.StringIO(as_csv(mixed)))]
    assert statuses == [*mixed[0].status.ravel(), "converged"]
    assert "values:" not in repr(result)
    # An estimate that is printed alone has no headline to speak for it.
    assert repr(replace(result[1], status="unreliable")).endswith("(unreliable)")


def test_a_point_outside_the_domain_is_not_counted_as_a_success():
    problem = pde("x y", "Δu = 0", "ball([0, 0], 1)", "u = x on boundary", "u(x, 0)", grid={"x": [0.5, 2]})
    text = repr(rmcserve.solve(problem, samples=5))
    assert "unreliable: 95%" in text
    assert ("not known\n" in text, "values:" in text) == (True, False)


@pytest.mark.parametrize(("share", "added"), [(1.2e-16, "1e-16 of the answer"), (0.0, "nothing"), (0.2, None)])
def test_a_small_sampled_share_is_told(result, share, added):
    shown = replace(result, details={"sampled_share": share})
    for text in (repr(shown), shown._repr_html_()):
        assert f"nearly all the work: sampling added {added}" in text if added else "sampling" not in text


def test_an_unreliable_value_is_crossed_out_and_has_no_band(mixed):
    curves = mixed.plot().axes[0]
    lines = {line.get_label(): line for line in curves.lines}
    assert lines["unreliable"].get_xydata().tolist() == [[2, mixed[0].mean[2, 0]]]
    assert lines["out_of_budget"].get_xydata().tolist() == [[0, mixed[0].mean[0, 1]]]
    assert np.isnan(lines["a = 1"].get_ydata()).tolist() == [False, False, True]
    assert [band.get_paths()[0].vertices[:, 0].max() for band in curves.collections] == [1, 2]


@pytest.mark.parametrize("wild", [1e19, math.nan])
def test_a_wild_or_failed_value_is_marked_on_the_edge_and_hides_no_other(mixed, wild):
    mean = np.where(mixed[0].status == "unreliable", wild, mixed[0].mean)
    curves = replace(mixed, estimates=[replace(mixed[0], mean=mean)]).plot().axes[0]
    assert [line.get_xdata().tolist() for line in curves.lines if "not drawn" in line.get_label()] == [[2]]
    assert 0 < curves.get_ylim()[0] < curves.get_ylim()[1] < 6


def test_an_unreliable_value_of_a_field_is_marked_in_its_map_and_file(tmp_path):
    result = rmcserve.solve(GROWTH, estimate="(x + 2*z)*y(0)", grid={"x": np.arange(12)[::-1], "z": np.arange(11)})
    statuses = np.where(
        np.add.outer(result[0].grid["x"] == 9, 2 * (result[0].grid["z"] == 4)) == 3, "unreliable", "converged"
    )
    result = replace(result, status="unreliable", estimates=[replace(result[0], status=statuses)])
    assert [line.get_xydata().tolist() for line in result.plot().axes[0].lines] == [[[9, 4]]]
    result.save_vtu(tmp_path / "field.vtu")
    saved = meshio.read(tmp_path / "field.vtu")
    assert saved.points[saved.point_data["unreliable in (x + 2*z)*y(0)"] == 1].tolist() == [[9, 0, 4]]


def test_a_result_with_no_samples_can_be_shown():
    empty = rmcserve.solve(GROWTH, max_seconds=1e-9)
    empty.plot().savefig(io.BytesIO())
    assert "y(10) = not known" in repr(empty)


@pytest.mark.parametrize(
    ("grid", "cells"),
    [
        ({"y": [0, 0.1], "x": [0.5, 0, 2]}, "quad"),
        ({"z": [0, 1], "x": [2, 3]}, "quad"),
        ({"x": [0, 1], "y": [2, 3], "z": [0.1]}, "quad"),
        ({"z": [0, 1], "x": [2, 3], "y": [5, 7]}, "hexahedron"),
    ],
)
def test_a_field_is_saved_with_its_axes_in_their_places(tmp_path, grid, cells):
    terms = {"x": "x", "y": "10*y", "z": "100*z"}
    estimate = " + ".join(["y0(0)", *(terms[name] for name in grid)])
    rmcserve.solve(ode("y0' = 1", "y0(0) = 0", estimate, grid=grid)).save_vtu(tmp_path / "field.vtu")
    saved = meshio.read(tmp_path / "field.vtu")
    assert len(saved.points) == math.prod(map(len, grid.values()))
    assert list(saved.cells_dict) == [cells]
    np.testing.assert_allclose(saved.point_data[estimate], saved.points @ [1, 10, 100], atol=1e-9)


def test_a_high_confidence_is_not_shown_as_certainty():
    assert "99.99999% intervals" in str(rmcserve.solve(GROWTH, confidence=0.9999999))
