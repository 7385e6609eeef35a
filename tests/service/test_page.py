"""The page, in Chromium, against a real service.

`REDRAW_SCREENSHOT=1 pytest tests/service/test_page.py -k screenshot` redraws docs/guide/page.png.
"""

import ast
import csv
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import httpx
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import rmcserve
from rmcserve._cli.table import as_csv
from rmcserve._examples import examples
from rmcserve._problem.keys import KINDS
from rmcserve._result.text import rounded
from tests.support import ENDLESS, GROWTH, comparable, expectation, ode, pde, sde

ROOT = Path(__file__).parents[2]
PATIENCE_MS = 90_000
REDRAW = bool(os.environ.get("REDRAW_SCREENSHOT"))
TOKEN = "a-token-for-the-tests-of-the-page"
LONG_SEED = 2**64 - 59
MARKUP = "<img src=x onerror=alert(1)> <a href='/x'>&amp;</a> $(touch ran) `touch ran` \"\\"
UNIFORM = {"U": "uniform(0, 1)"}
FIELD = """\
# Heat carried past a cold pipe, by probabilistic
# domain decomposition
kind = "pde"
variables = ["x", "y"]
equations = ["laplacian(T) - 3*T_x + q(x, y) = 0"]
definitions = ["q(x, y) = 40*sin(2*x)*sin(pi*y)"]
domain = '''difference(box([0, 0], [1.4, 1]),
                       ball([0.45, 0.5], 0.16))'''
conditions = ["T = 0 on boundary"]
estimate = ["T(x, y)", "T(x, 0.5)"]
method = { name = "pdd", subdomains = 5 }
atol = 0.2
seed = 1

[grid]
x = "linspace(0, 1.4, 113)"
y = "linspace(0, 1, 81)"
"""
# The service, with its examples taken from another directory.
WITH_EXAMPLES = """
import sys, rmcserve._examples, rmcserve._cli.main
rmcserve._examples.__file__ = sys.argv[1] + "/__init__.py"
sys.exit(rmcserve._cli.main.main(sys.argv[2:]))
"""


@contextmanager
def service(directory, port=0, program=("-m", "rmcserve"), **variables):
    command = [sys.executable, *program, "serve", "--port", str(port), "--data-dir", str(directory)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env={**os.environ, **variables}) as process:
        try:
            address = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0]
            with httpx.Client(base_url=address, timeout=PATIENCE_MS / 1000, trust_env=False) as client:
                client.address, client.process = address, process
                yield client
        finally:
            process.terminate()
            process.wait(60)


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with service(tmp_path_factory.mktemp("jobs")) as client:
        yield client


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no browser: apt-get install chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=program, args=[offline, "--no-proxy-server"])


@contextmanager
def tab(browser, address, path="/", plots=True, **options):
    """Fails on an error in the console, a pop-up, or a request to another origin. `page.allowed` excuses errors."""
    options = {
        "viewport": {"width": 1360, "height": 948},
        "device_scale_factor": 1.25 if REDRAW else 1,
        "reduced_motion": "reduce",
        "permissions": ["clipboard-read", "clipboard-write"],
    } | options
    with browser.new_context(base_url=address, **options) as context:
        context.set_default_timeout(PATIENCE_MS)
        if not plots:
            context.route("**/plotly.js", lambda route: route.fulfill(content_type="text/javascript", body=""))
        page, errors, requests = context.new_page(), [], []
        page.allowed = []
        page.on("console", lambda message: message.type in ("error", "warning") and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error.stack or error.message))
        page.on("dialog", lambda dialog: (errors.append(f"a pop-up: {dialog.message}"), dialog.dismiss()))
        context.on("request", lambda request: requests.append(request.url))
        page.goto(path)
        yield page
        assert [error for error in errors if not any(excuse in error for excuse in page.allowed)] == []
        assert [url for url in requests if not url.startswith((f"{address}/", f"blob:{address}/", "data:"))] == []


@pytest.fixture(scope="module")
def shared_page(browser, api):
    """Most tests share a tab, since reading plotly.js takes longer than they do."""
    with tab(browser, api.address) as page:
        page.allowed.append("status of 422")
        expect(editor(page)).to_have_value(re.compile("kind"))
        yield page


@pytest.fixture
def page(shared_page):
    errors = []
    listeners = {
        "pageerror": lambda error: errors.append(error.message),
        "console": lambda message: (
            message.type == "error" and "422" not in message.text and errors.append(message.text)
        ),
    }
    for event, listener in listeners.items():
        shared_page.on(event, listener)
    yield shared_page
    for event, listener in listeners.items():
        shared_page.remove_listener(event, listener)
    shared_page.keyboard.press("Escape")
    assert errors == []


def editor(page):
    return page.get_by_role("textbox", name="The problem")


def button(page, name):
    scope = page.locator("dialog[open]") if page.locator("dialog[open]").count() else page
    return scope.get_by_role("button", name=name, exact=True)


def job_id(page):
    return page.evaluate("location.hash").removeprefix("#job/")


@contextmanager
def new_job(page):
    before = page.evaluate("location.href")
    yield
    expect(page).not_to_have_url(before)
    expect(page.locator(f"#jobs a[aria-current][href='#job/{job_id(page)}']")).to_be_attached()
    expect(page.locator("#job")).to_be_visible()


def start(page, problem=None):
    if problem is not None:
        editor(page).fill(problem if isinstance(problem, str) else json.dumps(problem, indent=1))
    with new_job(page):
        button(page, "Run").click()


def ending(page):
    expect(page.locator("#delete")).to_be_visible()
    return page.locator("#status").inner_text()


def run(page, problem=None):
    start(page, problem)
    return ending(page)


def pick(page, name):
    page.get_by_label("Examples and drafts").select_option(f"example/{name}")
    expect(editor(page)).to_have_value(re.compile(re.escape(examples()[name].splitlines()[0])))


def result_of(api, page):
    return api.get(f"/v1/jobs/{job_id(page)}").json()["result"]


def traces(page, index=0):
    plot = page.locator(".estimate .plot").nth(index)
    expect(plot).to_have_attribute("aria-busy", "false")
    return plot.locator(".canvas").evaluate("canvas => canvas.data")


def half_widths(estimate):
    mean, low, high = (np.array(estimate[key], dtype=float) for key in ("mean", "low", "high"))
    return np.maximum(high - mean, mean - low)


def downloaded(page, name):
    with page.expect_download() as download:
        button(page, name).click()
    return download.value.path().read_text(encoding="utf-8")


def result_by_copy(page, language, directory, **variables):
    """Copies the request, and runs what is then on the clipboard."""
    button(page, f"Copy as {language}").click()
    expect(page.locator("dialog[open] #copied")).to_have_text("Copied to the clipboard.")
    button(page, "Close").click()
    code = page.evaluate("navigator.clipboard.readText()")
    assert TOKEN not in code
    script = code + "import json; print(json.dumps(result.to_dict()))"
    command = ["sh", "-c", code] if language == "curl" else [sys.executable, "-c", script]
    environment = {**os.environ, "no_proxy": "127.0.0.1", **variables}
    output = subprocess.check_output(command, cwd=directory, env=environment, timeout=PATIENCE_MS / 1000)
    return json.loads(output.splitlines()[-1])


def call(page, module, function, cases):
    """The values of one of the page's functions, for each list of arguments."""
    script = (
        f"async cases => {{ const m = await import('/static/{module}.js'); return JSON.parse(cases).map({function}) }}"
    )
    return page.evaluate(script, json.dumps(cases))


def test_files_have_a_strict_policy_and_are_cached(api):
    for path in ("/", "/docs"):
        policy = dict(part.split(" ", 1) for part in api.get(path).headers["content-security-policy"].split("; "))
        assert (policy["default-src"], policy["script-src"], policy["connect-src"]) == ("'none'", "'self'", "'self'")
        assert "unsafe-inline" not in policy["style-src"]
    response = api.get("/static/plotly.js")
    assert response.headers["content-type"].startswith("text/javascript")
    assert response.num_bytes_downloaded < len(response.content) / 2
    assert api.get("/static/plotly.js", headers={"If-None-Match": response.headers["etag"]}).status_code == 304
    for name in ("absent.js", "..%2fpage.py", "examples/__init__.py", "examples/..%2f_api.py"):
        assert api.get(f"/static/{name}").status_code == 404


def test_the_reference_works_offline(browser, api):
    with tab(browser, api.address, "/docs") as page:
        operation = page.locator(".opblock", has=page.locator("[data-path='/v1/examples']"))
        operation.locator(".opblock-summary-control").click()
        operation.get_by_role("button", name="Try it out").click()
        operation.get_by_role("button", name="Execute").click()
        expect(operation.locator(".live-responses-table .response .response-col_status")).to_have_text("200")


def test_the_menu_lists_every_example(page):
    values = page.locator("#picker option").evaluate_all("options => options.map(option => option.value)")
    assert {value for value in values if value.startswith("example/")} == {f"example/{name}" for name in examples()}
    assert page.locator("#kind-filter option").count() == 1 + len(KINDS)


@pytest.mark.parametrize("name", ["growth", "bridge", "barrier", "abel", "repair_shop", "integrals"])
def test_an_example_of_each_kind_runs(page, api, name):
    pick(page, name)
    assert run(page, "seed = 1\n" + editor(page).input_value()) == "Converged"
    estimates = result_of(api, page)["estimates"]
    assert page.locator(".estimate h3").all_inner_texts() == [estimate["name"] for estimate in estimates]
    numbers = [rounded(own["mean"], float(half_widths(own))) for own in estimates if "grid" not in own]
    assert page.locator(".value").all_text_contents() == numbers
    if "grid" in estimates[0]:
        assert traces(page)[1]["y"] == estimates[0]["mean"]


def test_digits_are_those_of_python(page):
    random = np.random.default_rng(1)
    means = random.normal(size=3000) * 10.0 ** random.integers(-12, 13, 3000)
    errors = np.abs(means) * 10 ** random.uniform(-16, 2, 3000)
    edges = [(0.0, 1e-3), (-1e-9, 0.5), (9.9996, 0.0099), (0.125, 0.25), (1e308, 1e300), (5e-324, 5e-324), (7.0, 2.0)]
    cases = [*zip(means.tolist(), errors.tolist(), strict=True), *edges]
    for (mean, error), text in zip(cases, call(page, "numbers", "c => m.rounded(...c)", cases), strict=True):
        assert text == rounded(mean, error)
        value, bound, power = re.fullmatch(r"\(?(\S+) ± ([^)]+)\)?(e.*)?", text).groups("")
        assert abs(Fraction(value + power) - Fraction(mean)) + Fraction(error) <= Fraction(bound + power)
    special = call(page, "numbers", "c => m.rounded(...c)", [(None, None), (1.23456, None), (0.1, 0)])
    assert special == ["not known", "1.23 ± unknown", "0.1 ± 0"]
    bounds = np.array(call(page, "numbers", "m.bound", errors.tolist()), dtype=float)
    assert np.all((errors <= bounds) & (bounds <= 1.1 * errors))


@pytest.mark.parametrize(
    ("text", "marked", "message"),
    [
        ('kind = "ode"\nconditions = "y(0) = 1"\nestimate = "y(1)"\nequations = "y\' = coss(t)"', "coss", "'cos'"),
        ("# 𝑦 zz\nkind = 'expectation'\nestimate = [\n  '1', # zz\n  '''\n1 +\n zz''',\n]", "zz", "zz"),
        ('{"kind": "expectation", "parameters": {"σ": 1}, "estimate": ["\\u03c3\\t* zz"]}', "zz", "zz"),
        ('kind = "expectation"\nestimate = "𝑦*a"\n[parameters]\n"𝑦" = 1\n"a" = "𝑦 + zz"', "zz", "zz"),
        ('kind = "expectation"\nestimate = "1"\natoll = 1', "atoll", "'atol'"),
        ('kind = "expectation"\nestimate = "1"\natol = -1', "atol = -1", "0 or more"),
        ('estimate = "1"\nkind = “ode”', "“", "typographic quote"),
    ],
)
def test_an_error_is_shown_at_its_place(page, text, marked, message):
    editor(page).fill(text)
    expect(page.locator("#editor mark").first).to_be_attached()
    assert "".join(page.locator("#editor mark").all_text_contents()) == marked
    expect(page.locator("#verdict")).to_contain_text(message)
    page.locator("#verdict").get_by_role("button").click()
    assert (
        editor(page).evaluate("area => area.value.slice(0, area.selectionEnd)") == text[: text.rindex(marked)] + marked
    )
    expect(editor(page)).to_have_value(text)


def test_an_interval_narrows_live_and_can_be_cancelled(page, api):
    start(page, ENDLESS | {"threads": 1})
    value = page.locator(".value")
    expect(value).to_have_text(re.compile(r"2\.7\d+ ± "))
    first = float(value.text_content().split("±")[1])
    while float((text := value.text_content()).split("±")[1]) >= first:
        expect(value).not_to_have_text(text)
    expect(page.locator("#status")).to_have_text("Running")
    expect(page.locator(".flag")).to_have_text("so far")
    expect(page.locator("#save-csv")).to_be_hidden()
    button(page, "Cancel").click()
    assert ending(page) == "Cancelled"
    (estimate,) = result_of(api, page)["estimates"]
    assert value.text_content() == rounded(estimate["mean"], float(half_widths(estimate)))
    expect(page.locator(".flag")).to_have_text("stopped early")
    band, line = traces(page)
    assert line["y"][-1] == estimate["mean"]
    assert band["y"][len(line["y"]) - 1 :][:2] == pytest.approx([estimate["low"], estimate["high"]], rel=1e-14)


def test_no_other_ending_looks_like_success(page, api):
    curve = {**GROWTH, "estimate": "y(t)", "grid": {"t": [1, 2, 3]}}
    problems = {"Converged": curve, "Out of budget": {**curve, "atol": 1e-30}, "Unreliable": {**curve, "samples": 5}}
    looks = []
    for label, problem in problems.items():
        assert run(page, problem) == label
        warnings = result_of(api, page)["warnings"]
        assert bool(warnings) == (label != "Converged")
        assert page.locator("#warnings li").all_inner_texts() == [f"{own['code']} {own['message']}" for own in warnings]
        expect(page.locator("#jobs a[aria-current] .badge")).to_have_text(label)
        border = page.locator(".estimate").evaluate("card => getComputedStyle(card).border")
        looks.append((page.locator(".flag").text_content(), border, traces(page)[1]["line"]["color"]))
    assert all(len(set(cues)) == len(problems) for cues in zip(*looks, strict=True))
    assert run(page, sde("dX = dW", "X(0) = 1", "E[log(X(1))]")) == "Failed"
    expect(page.locator("#failure")).to_contain_text("log(X(1))")
    expect(page.locator(".estimate")).to_have_count(0)


def test_each_value_shows_its_own_status(page, api):
    grid = {"a": "linspace(0, 11, 12)", "b": "linspace(0, 9, 10)"}
    run(page, expectation(["E[a*U]", "E[a*U + b]", "E[U]"], UNIFORM, grid=grid))
    job = api.get(f"/v1/jobs/{job_id(page)}").json() | {"id": "mixed"}
    curve, field, _ = job["result"]["estimates"]
    job["result"]["status"] = curve["status"][3] = field["status"][7][2] = "unreliable"
    curve["status"][8] = "out_of_budget"
    job["result"]["details"]["sampled_share"] = 1.2e-16
    page.route("**/v1/jobs/mixed", lambda route: route.fulfill(json=job), times=1)
    page.goto("/#job/mixed")
    flags = ["1 value wider than asked, 1 value not to be trusted", "1 value not to be trusted", ""]
    expect(page.locator(".flag")).to_have_text(flags)
    expect(page.locator("#meaning")).to_contain_text("not apply to 130 converged values and 1 out of budget value.")
    expect(page.locator("#sampled-share")).to_contain_text("sampling added 1e-16 of the answer")
    band, line, _, dotted, cross, ring = traces(page)
    assert (3 in band["x"], line["y"][3], dotted["y"]) == (False, None, curve["mean"])
    assert (cross["x"], cross["y"], ring["x"]) == ([3], [curve["mean"][3]], [8])
    assert [traces(page, 1)[-1][key] for key in "xy"] == [[7], [2]]
    page.get_by_role("radio", name="Table").first.check()
    assert page.locator(".estimate td .badge").all_inner_texts() == ["Unreliable", "Out of budget"]
    rows = csv.DictReader(downloaded(page, "Download CSV").splitlines())
    assert [row["status"] for row in rows] == [*curve["status"], *np.ravel(field["status"]), "converged"]


def test_a_swept_parameter_is_no_coordinate_and_a_value_that_fails_hides_no_other(page, api):
    grid = {"x": "linspace(-0.8, 0.8, 9)", "R": [-1, 1, 1.5, 2, 3]}
    problem = pde("x y", "Δu = u", "ball([0, 0], R)", "u = 1 on boundary", "u(x, 0)", grid=grid, atol=0.05)
    assert run(page, problem) == "Unreliable"
    expect(page.locator(".flag")).to_have_text("9 values not to be trusted")
    (estimate,) = result_of(api, page)["estimates"]
    drawn = {trace.get("name"): trace for trace in traces(page)}
    assert drawn["R = 2"]["y"] == [row[3] for row in estimate["mean"]]
    assert drawn["off the scale or not known"]["x"] == estimate["grid"]["x"]
    page.get_by_role("radio", name="Map").check()
    assert traces(page)[-1]["y"] == [-1] * 9
    grid = {"R": "linspace(1, 2, 6)", "x": "linspace(-0.5, 0.5, 4)", "y": "linspace(-0.5, 0.5, 5)"}
    assert run(page, problem | {"estimate": "u(x, y)", "grid": grid}) == "Converged"
    field = traces(page)[0]
    assert (field["type"], len(field["x"]), len(field["y"])) == ("heatmap", 4, 5)
    expect(page.get_by_role("slider", name="R")).to_be_visible()


def test_a_small_sampled_share_is_told_as_in_python(page):
    result, shares = rmcserve.solve(GROWTH), [None, 0, 1.2e-16, 3e-7, 9e-4, 1e-3, 0.5]
    for share, remark in zip(shares, call(page, "result", "m.shareRemark", shares), strict=True):
        result.details["sampled_share"] = share
        assert remark.lower().removesuffix(".") == "".join(str(result).splitlines()[2:])


def test_a_band_is_the_interval_and_bridges_no_gap(page, api):
    ring = "difference(ball([0, 0], 1), ball([0, 0], 0.3))"
    grid = {"x": [0.9, -0.9, -0.5, 0, 0.5]}
    run(page, pde("x y", "laplacian(u) = 0", ring, "u = x^2 on boundary", "u(x, 0)", grid=grid, atol=0.05))
    (estimate,) = result_of(api, page)["estimates"]
    low, mean, high = ([estimate[key][at] for at in np.argsort(grid["x"])] for key in ("low", "mean", "high"))
    band, line, strip = traces(page)
    assert (line["x"], line["y"], mean[2]) == (sorted(grid["x"]), mean, None)
    assert band["y"] == [*low[:2], high[1], high[0], None, *low[3:], high[4], high[3], None]
    assert strip["y"][0] == high[0] / 2 - low[0] / 2


def test_a_grid_of_three_axes_is_sliced(page, api):
    grid = {"a": "linspace(0, 9, 12)", "c": [3, 1, 2], "b": "linspace(0, 5, 10)"}
    run(page, expectation("E[c*sin(a*U + b)]", UNIFORM, grid=grid, atol=0.01))
    (estimate,) = result_of(api, page)["estimates"]
    mean = np.array(estimate["mean"])
    assert traces(page)[0]["z"] == mean[:, 2].T.tolist()
    page.get_by_role("slider", name="c").press("End")
    expect(page.locator(".readout")).to_have_text("c = 3")
    assert traces(page)[0]["z"] == mean[:, 0].T.tolist()
    assert traces(page, 1)[0]["z"] == half_widths(estimate)[:, 0].T.tolist()
    page.locator("select[name=up]").select_option(label="c")
    assert traces(page)[0]["z"] == mean[:, [1, 2, 0], 5].T.tolist()
    page.get_by_role("radio", name="Curves").check()
    assert {own["name"]: own["y"] for own in traces(page)[1::3]} == {
        f"c = {c}": mean[:, at, 5].tolist() for at, c in enumerate(grid["c"])
    }
    page.get_by_role("radio", name="Table").check()
    page.get_by_label("rows").select_option(label="301 to 360")
    last = rounded(mean[-1, -1, -1], half_widths(estimate)[-1, -1, -1])
    expect(page.locator(".estimate tr").last.locator("td")).to_have_text(["9", "2", "5", last])


def test_a_field_with_its_subdomains_makes_the_screenshot(page, api):
    for name in ("ruin", "growth", "heston", "oscillator") if REDRAW else ():
        pick(page, name)
        run(page)
    # The picture needs a finer field than the test does.
    coarse = FIELD.replace("113", "15").replace("81", "11").replace("atol = 0.2", "atol = 1")
    assert run(page, FIELD if REDRAW else coarse) == "Converged"
    result = result_of(api, page)
    estimate = result["estimates"][0]
    for index, values in enumerate([np.array(estimate["mean"], dtype=float), half_widths(estimate)]):
        field, interfaces, nodes = traces(page, index)
        np.testing.assert_array_equal(np.array(field["z"], dtype=float), values.T)
        assert field["z"][len(field["y"]) // 2][len(field["x"]) // 3] is None
        assert np.transpose([nodes["x"], nodes["y"]]).tolist() == result["details"]["nodes"]
        assert interfaces["x"].count(None) == len(result["details"]["interfaces"])
    expect(page.locator("#jobs a[aria-current] .badge")).to_have_text("Converged")
    if REDRAW:
        expect(page.locator(".plot[aria-busy=true]:visible")).to_have_count(0)
        page.mouse.move(0, 0)
        page.screenshot(path=ROOT / "docs/guide/page.png")
    page.locator(".estimate .nsewdrag").first.hover(force=True)
    i, j = np.array(np.shape(estimate["mean"])) // 2
    value = rounded(estimate["mean"][i][j], half_widths(estimate)[i, j])
    expect(page.locator(".tip:visible div")).to_have_text([value, "x = 0.7, y = 0.5"])


def test_downloads_match_python_and_keep_a_long_seed(page, api):
    problem = expectation(["-E[max(U, k)]", "E[U*j*k]", "+E[U]"], UNIFORM, grid={"k": [0.5, 1e-7], "j": [1, 2]})
    run(page, {**problem, "seed": LONG_SEED})
    local = rmcserve.solve(problem, seed=LONG_SEED)
    expect(page.locator("#fact-seed")).to_have_text(str(LONG_SEED))
    assert json.loads(downloaded(page, "Download JSON")) == result_of(api, page)

    def cells(text):
        return [[float(own) if re.match(r"-?\d", own) else own for own in row] for row in csv.reader(text.splitlines())]

    rows = cells(downloaded(page, "Download CSV"))
    assert rows == cells(as_csv(local))
    assert rows[1][0] == "'-E[max(U, k)]"
    editor(page).fill(examples()["oscillator"])
    expect(page.locator("#stale")).to_be_visible()
    button(page, "Keep this seed in the problem").click()
    assert tomllib.loads(editor(page).input_value()) == {**tomllib.loads(examples()["oscillator"]), "seed": LONG_SEED}
    editor(page).press("Control+z")
    expect(editor(page)).to_have_value(examples()["oscillator"])


def test_copied_requests_run_and_users_text_stays_text(page, api, tmp_path):
    text = f"# {MARKUP}\n" + 'kind = "expectation"\n' + f"seed = {LONG_SEED}\natol = 1e-3\n"
    text += "method = { points = 'random' }\n"
    text += (
        "estimate = ['''P[0 <a and U> 0.5] +\nPROBLEM\n''']\n[parameters]\nU = 'uniform(0, 1)'\na = 1\nPROBLEM = 2\n"
    )
    run(page, text)
    expected = result_of(api, page)
    assert page.locator(".painted .comment").text_content() == f"# {MARKUP}"
    assert page.locator(".estimate h3").text_content() == expected["estimates"][0]["name"]
    expect(page.locator("#convergence .legendtext").first).to_contain_text("P[0 <a and U> 0.5]")
    assert comparable(result_by_copy(page, "curl", tmp_path)) == comparable(expected)
    assert comparable(result_by_copy(page, "Python", tmp_path)) == comparable(expected)
    assert list(tmp_path.iterdir()) == []
    editor(page).fill(json.dumps({"kind": "ode", MARKUP: 1}))
    expect(page.locator("#verdict")).to_contain_text(MARKUP[:40])
    assert page.locator("main img, a[href='/x']").count() == 0


def test_problems_are_written_back_exactly(page):
    awkward = {
        "estimate": [MARKUP, "'''\n\t\x1b\x7f\u202e𝑦 σ"],
        "parameters": {"Z[1..9]": [1e-300, 1e22, -0.5, 2**53 - 1], "a.b": [[]]},
        "method": {"name": "x", "shift": False, "control": {"u": 1}},
    }
    problems = [awkward, *map(tomllib.loads, examples().values())]
    assert list(map(tomllib.loads, call(page, "literals", "m.asToml", problems))) == problems
    assert list(map(ast.literal_eval, call(page, "literals", "p => m.asPython(p)", problems))) == problems


def test_an_upload_is_named_in_any_layout(page):
    texts = [
        'kind = "pde"',
        "[data]  # mine\nB = [1]\n[grid]\nx = [1]",
        '[data]\nA = "old.csv"  # mine\nB = [\n1]',
        "[data]\nA = [[1, 2],\n  [3, 4]]",
        "data = { B = [1] }",
        "data = { A = 'old.csv' }",
        "data = {}",
        "data.B = [1]",
        "[data.A]\nfaces = [[1]]\n[data.B]\nfaces = [[2]]",
        '{"kind": "pde"}',
        '{"data": {"B": [1], "A": "old.csv"}}',
        '{"data": null}',
    ]
    edited = call(page, "edits", "text => m.withData(text, 'A', 'ID', 'x\\nkind = 1')", texts)
    for text, new in zip(texts, edited, strict=True):
        read = json.loads if text.startswith("{") else tomllib.loads
        assert read(new) == {**read(text), "data": {**(read(text).get("data") or {}), "A": "ID"}}
        assert new.count("# mine") == text.count("# mine")


def test_uploaded_data_is_solved_and_bad_data_is_explained(page):
    text = 'kind = "linear_system"\nequations = "y\' = A*y"\nconditions = "y(0) = [1, 0]"\nestimate = "y[2](1)"\n'
    editor(page).fill(text + 'atol = 0.01\n[data]\nA = "tables/rates.csv"\n')

    def upload(content):
        page.get_by_label("File", exact=True).set_input_files(
            {"name": "rates.csv", "mimeType": "text/csv", "buffer": content}
        )
        expect(page.get_by_label("Its name in the problem")).to_have_value("A")
        button(page, "Upload").click()

    button(page, "Upload data").click()
    upload(b"")
    expect(page.locator("dialog[open] [role=alert]")).to_contain_text("empty")
    upload(b"MATLAB 5.0 MAT-file")
    expect(page.locator("#verdict")).to_contain_text(re.compile("Line 7.*data.A.*MATLAB"))
    button(page, "Upload data").click()
    upload(b"-1,0\n1,0\n")
    expect(page.locator("#verdict")).to_contain_text("Read as linear_system")
    assert run(page) == "Converged"
    assert float(page.locator(".value").text_content().split("±")[0]) == pytest.approx(1 - np.exp(-1), abs=0.03)


def test_a_run_whose_answer_was_lost_is_not_run_twice(browser, api):
    def lose_the_answer(route):
        route.fetch()
        route.abort()

    problem = {**GROWTH, "estimate": "y(0.123)"}
    with tab(browser, api.address, "/#example/growth", plots=False) as page:
        page.allowed.append("net::ERR_FAILED")
        expect(page.locator("#verdict")).to_contain_text("Read as")
        page.route("**/v1/jobs", lose_the_answer, times=1)
        editor(page).fill(json.dumps(problem))
        button(page, "Run").click()
        expect(page.locator("#verdict")).to_contain_text("cannot be reached")
        assert run(page) == "Converged"
    assert [job["estimate"] for job in api.get("/v1/jobs").json()["jobs"]].count(["y(0.123)"]) == 1


def test_a_result_that_waits_for_disk_space_is_no_failure(browser, api):
    def obstruct(route):
        fault = json.dumps({"code": "storage", "detail": "the disk is full"})
        route.fulfill(content_type="text/event-stream", body=f"event: error\ndata: {fault}\n\n")

    with tab(browser, api.address, "/#example/growth", plots=False) as page:
        expect(page.locator("#verdict")).to_contain_text("Read as")
        page.route("**/events", obstruct)
        editor(page).fill(json.dumps(ENDLESS))
        button(page, "Run").click()
        expect(page.locator("#job-complaint")).to_have_text("the disk is full")
        page.unroute("**/events")
        button(page, "Cancel").click()
        expect(page.locator("#status")).to_have_text("Cancelled")
        expect(page.locator("#job-complaint")).to_have_text("")


def test_a_job_is_refined_and_deleted(page, api):
    run(page, {**ENDLESS, "atol": 4e-3})
    rough = job_id(page)
    button(page, "Refine").click()
    assert 0 < float(page.get_by_label("atol", exact=True).input_value()) <= 2e-3
    for typed, complaint in (("tiny", "not tiny"), ("-1", "atol")):
        page.get_by_label("atol", exact=True).fill(typed)
        button(page, "Refine").click()
        expect(page.locator("dialog[open] [role=alert]")).to_contain_text(complaint)
        expect(page.get_by_label("atol", exact=True)).to_have_value(typed)
    page.get_by_label("atol", exact=True).fill("1e-3")
    with new_job(page):
        button(page, "Refine").click()
    assert ending(page) == "Converged"
    assert half_widths(result_of(api, page)["estimates"][0]) <= 1e-3
    assert tomllib.loads(editor(page).input_value())["atol"] == 1e-3
    page.get_by_role("link", name="Continues an earlier job").click()
    expect(editor(page)).to_have_value(re.compile("0.004"))
    button(page, "Delete").click()
    button(page, "Delete").click()
    expect(page.locator("#welcome")).to_be_visible()
    expect(page.locator(f"#jobs a[href='#job/{rough}']")).to_have_count(0)
    assert api.get(f"/v1/jobs/{rough}").status_code == 404


def test_earlier_jobs_open_by_link_and_edits_are_never_lost(browser, api):
    problems = [ode("y' = y", "y(0) = 1", f"y(0.{n})", seed=LONG_SEED) for n in range(1, 8)]
    ids = [api.post("/v1/solve", json=problem).headers["location"].split("/")[-1] for problem in problems]
    with tab(browser, api.address, f"/#job/{ids[2]}", plots=False) as page:
        assert ending(page) == "Converged"
        assert tomllib.loads(editor(page).input_value()) == problems[2]
        editor(page).fill(typed := examples()["growth"] + "# half a thought")
        page.reload()
        expect(page.locator("#stale")).to_be_visible()
        expect(editor(page)).to_have_value(typed)
        expect(page.locator("#jobs .what")).to_have_text([own["estimate"] for own in problems[:0:-1]])
        button(page, "Older").click()
        page.get_by_role("link", name="y(0.1)").click()
        expect(page.locator(".estimate h3")).to_have_text("y(0.1)")
        page.get_by_role("link", name="Go back to them").click()
        expect(editor(page)).to_have_value(typed)
        page.get_by_label("State", exact=True).select_option("queued")
        expect(page.locator("#jobs-note")).to_have_text("No job matches.")
        page.allowed.append("status of 404")
        page.goto("/#job/absent")
        expect(page.locator("#job-complaint")).to_contain_text("no job")
        expect(editor(page)).to_have_value(typed)


def test_a_dark_phone_fits_and_a_keyboard_is_enough(browser, api):
    with tab(
        browser, api.address, "/#example/repair_shop", viewport={"width": 340, "height": 700}, color_scheme="dark"
    ) as page:
        expect(editor(page)).to_have_value(examples()["repair_shop"])
        with new_job(page):
            page.keyboard.press("Control+Enter")
        ending(page)
        traces(page)
        expect(page.locator("#status")).to_be_in_viewport()
        assert page.evaluate("document.documentElement.scrollWidth") == 340
        reached = set()
        for _ in range(page.locator("a, button, select, textarea, summary, input").count()):
            page.keyboard.press("Tab")
            reached.add(page.evaluate("document.activeElement.id || document.activeElement.type"))
        assert reached >= {"theme", "picker", "textarea", "run", "upload", "copy-curl", "refine", "save-csv", "radio"}
        background = page.locator(".estimate .main-svg").first
        expect(background).to_have_css("background-color", "rgb(23, 27, 36)")
        page.locator("#theme").press("Enter")
        expect(background).to_have_css("background-color", "rgb(255, 255, 255)")


def test_a_token_an_example_with_a_file_and_a_restart(browser, tmp_path):
    (folder := tmp_path / "examples").mkdir()
    (folder / "rates.csv").write_text("-1,0\n1,0\n")
    (folder / "decay.toml").write_text(
        '# Decay\nkind = "linear_system"\nequations = "y\' = A*y"\nconditions = "y(0) = [1, 0]"\n'
        'estimate = "y[2](1)"\natol = 0.01\n[data]\nA = "rates.csv"\n'
    )
    options = {"program": ("-c", WITH_EXAMPLES, str(folder)), "RMCSERVE_TOKEN": TOKEN}
    with (
        service(tmp_path / "jobs", **options) as api,
        tab(browser, api.address, "/#example/decay", plots=False) as page,
    ):
        page.allowed.append("status of 401")
        field = page.get_by_label("Token", exact=True)
        field.fill("wrong")
        field.press("Enter")
        expect(page.locator("dialog[open] [role=alert]")).to_contain_text("refused")
        field.fill(TOKEN)
        field.press("Enter")
        expect(editor(page)).to_have_value(re.compile("# uploaded: rates.csv"))
        assert run(page) == "Converged"
        for language in ("curl", "Python"):
            assert result_by_copy(page, language, tmp_path, RMCSERVE_TOKEN=TOKEN)["status"] == "converged"

        start(page, ENDLESS | {"threads": 1})
        expect(page.locator(".value")).to_contain_text("2.7")
        page.allowed.append("net::ERR_")
        api.process.terminate()
        api.process.wait(60)
        expect(page.locator("#disconnected")).to_be_visible()
        retry = page.wait_for_event("request", lambda request: request.url.endswith("/events"))
        assert int(retry.headers["last-event-id"]) > 0
        stalled = page.locator("#fact-samples").inner_text()
        with service(tmp_path / "jobs", port=api.base_url.port, **options):
            expect(page.locator("#disconnected")).to_be_hidden()
            expect(page.locator("#fact-samples")).not_to_have_text(stalled)
            button(page, "Cancel").click()
            assert ending(page) == "Cancelled"
