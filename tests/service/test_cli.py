import json
import os
import re
import select
import signal
import subprocess

import pytest

import rmcserve
from rmcserve._cli.main import main
from rmcserve._examples import examples
from tests.support import COMMAND, ENDLESS, GROWTH, comparable, hear_ctrl_c

# These take seconds by design, so they are solved to four times their tolerance.
WORTH_WATCHING = {"asset_price", "bracket", "claims", "coupled_splitting", "epidemic", "exit_time"}
WORTH_WATCHING |= {"hundred_dimensions", "path_options", "plain_recursion", "plate", "pollutant"}


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, problem=GROWTH):
        (tmp_path / "p.json").write_text(json.dumps(problem))
        return main(arguments), *capsys.readouterr()

    return run


def test_json_has_the_digits_of_python(run):
    code, out, err = run("solve", "p.json", "--json", "--seed", "5", "--threads", "1")
    assert (code, err) == (0, "")
    assert comparable(json.loads(out)) == comparable(rmcserve.solve(GROWTH, seed=5))


@pytest.mark.parametrize(
    ("keys", "code", "says"),
    [
        ({"samples": 1000}, 0, "finished"),
        ({"rtol": 1e-17}, 3, "out_of_budget"),
        ({"samples": 5}, 3, "unreliable"),
        ({"equations": "y' = 2y"}, 2, "y' = 2y\n          ^"),
        ({"equations": "y' = 800*y"}, 1, "overflows"),
    ],
)
def test_exit_codes(run, keys, code, says):
    found, out, err = run("solve", "p.json", problem={**GROWTH, **keys})
    assert found == code
    assert says in (err if code in (1, 2) else out)


def test_csv_and_plot_are_written(run, tmp_path):
    assert run("solve", "p.json", "--csv", "out.csv", "--plot", "out.png")[0] == 0
    assert (tmp_path / "out.csv").read_text().startswith("estimate,mean,variance,std_error,bias,low,high,status\n")
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("output", [("--csv", "p.json"), ("--csv", "absent/out.csv"), ("--plot", "out.doc")])
def test_a_bad_output_is_refused_before_the_run(run, output):
    code, out, err = run("solve", "p.json", *output, problem=ENDLESS)
    assert (code, out) == (2, "")
    assert output[0] in err


def test_check_says_how_the_problem_was_read(run):
    code, out, _ = run("check", "p.json", problem={**GROWTH, "equations": "y' = if(t > 2, y, 0)"})
    assert code == 0
    assert all(part in out for part in ("1 state: y = 1", "forwards to t = 10", "1 jump", "method: rrmc"))


@pytest.mark.parametrize("name", examples())
def test_every_example_is_listed_and_converges(run, tmp_path, name):
    assert name in run("examples")[1]
    text, ease = run("examples", name)[1], 4 if name in WORTH_WATCHING else 1
    (tmp_path / "p.toml").write_text(re.sub(r"(?m)(?<=^[ar]tol = ).*", lambda own: str(ease * float(own[0])), text))
    code, out, _ = run("solve", "p.toml", "--json", "--seed", "1")
    result = json.loads(out)
    assert (code, result["status"]) == (0, "converged")
    assert {warning["code"] for warning in result["warnings"]} <= {"negative_root", "atom", "poisson_points"}


def test_a_problem_comes_through_a_pipe():
    command = [COMMAND, "solve", "-", "--json"]
    assert json.loads(subprocess.check_output(command, input=examples()["growth"].encode()))["status"] == "converged"


def test_version():
    assert subprocess.check_output([COMMAND, "--version"], text=True) == f"rmcserve {rmcserve.__version__}\n"


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="this system has no pseudo-terminals")
def test_a_terminal_shows_progress_and_ctrl_c_prints_the_estimate_so_far(tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(ENDLESS))
    ours, theirs = os.openpty()
    command, environment = [COMMAND, "solve", tmp_path / "p.json", "--json"], {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env=environment, preexec_fn=hear_ctrl_c
    ) as process:
        try:
            shown = b""
            while b"y(1) = 2.7" not in shown and select.select([ours], [], [], 60)[0]:
                shown += os.read(ours, 4096)
            process.send_signal(signal.SIGINT)
            result = json.loads(process.communicate(timeout=60)[0])
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)
    assert b"y(1) = 2.7" in shown
    assert (process.returncode, result["status"]) == (130, "cancelled")
    assert result["estimates"][0]["mean"] == pytest.approx(2.718, abs=0.05)


def test_an_output_never_overwrites_the_problems_data(run, tmp_path):
    (tmp_path / "A.csv").write_text("-1,1\n1,-1\n")
    system = {"kind": "linear_system", "equations": "y' = A*y", "conditions": "y(0) = 1", "estimate": "y[1](1)"}
    code, _, errors = run("solve", "p.json", "--csv", "A.csv", problem={**system, "data": {"A": "A.csv"}})
    assert code == 2
    assert "would be overwritten" in errors
    assert (tmp_path / "A.csv").read_text() == "-1,1\n1,-1\n"
