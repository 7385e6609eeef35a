"""The manual names all that users can call, set or be told."""

import argparse
import inspect
import re
import tomllib
from dataclasses import fields
from typing import get_args

import pytest

import rmcserve
from rmcserve import gaussian
from rmcserve._cli.main import _parser
from rmcserve._examples import examples
from rmcserve._language.builtins import DISTRIBUTIONS, FUNCTIONS
from rmcserve._methods.registry import METHODS
from rmcserve._problem.keys import KEYS, KINDS
from rmcserve._service import faults, metrics, page, routes, schemas
from rmcserve._service.settings import Settings
from tests.manual import PAGES, ROOT, names, section, spans
from tests.support import refusal

SOURCE = "\n".join(path.read_text(encoding="utf-8") for path in ROOT.glob("rmcserve/**/*.py"))


def assert_named(wanted, text):
    assert set(wanted), "nothing was found to look for"
    assert set(wanted) - names(text) == set()


def calls(name, function):
    """As the manual writes them: without annotations, `self` or the slash."""
    own = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in own])
    return name + str(bare).replace(", /", "")


def members(cls):
    inherited = {name for base in cls.__mro__[1:] for name in vars(base)}
    return {name for name in {*vars(cls), *inspect.get_annotations(cls)} - inherited if not name.startswith("_")}


@pytest.mark.parametrize(("module", "name"), [(own, name) for own in (rmcserve, gaussian) for name in own.__all__])
def test_python_names_with_their_fields_and_arguments(module, name):
    text, public = PAGES["python.md" if module is rmcserve else "gaussian.md"], getattr(module, name)
    assert_named([name], text)
    functions = {name: public} if inspect.isfunction(public) else {}
    if inspect.isclass(public) and issubclass(public, Exception):
        assert_named([name, *vars(public("message"))], section("python.md", "Errors"))
    elif inspect.isclass(public):
        text = section("python.md", name) if module is rmcserve else text
        assert_named(members(public), text)
        functions = {own: getattr(public, own) for own in members(public) if inspect.isroutine(vars(public).get(own))}
        functions |= {name: public} if name in ("Client", "Normal", "OrnsteinUhlenbeck") else {}
    for own, function in functions.items():
        assert calls(own, function) in [span.removeprefix(f"{name}.") for span in spans(text)]


def test_commands_and_their_flags():
    def flags(parser):
        return {flag for action in parser._actions for flag in action.option_strings} - {"-h", "--help"}

    parser = _parser()
    assert_named(flags(parser), PAGES["command_line.md"])
    (commands,) = (action.choices for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in commands.items():
        listed = {own for own in names(section("command_line.md", f"rmcserve {name}")) if own.startswith("--")}
        assert listed == flags(command)


def test_defaults_of_the_service():
    rows = dict(re.findall(r"(?m)^\| `--([\w-]+)` \| `?(.*?)`? \|", section("command_line.md", "rmcserve serve")))
    assert len(rows) > len(fields(Settings)) / 2
    for flag, shown in rows.items():
        default = getattr(Settings, flag.replace("-", "_"))
        shown = shown.replace(",", "")
        assert float(shown) == default if shown.isdecimal() else shown in (str(default or None), "Off" * (not default))


def test_environment_variables():
    assert_named(re.findall(r"\bRMCSERVE_[A-Z_]+", SOURCE), PAGES["command_line.md"])
    compose = (ROOT / "docker/compose.yaml").read_text(encoding="utf-8")
    assert_named(re.findall(r"(?<!\$)\$\{(RMCSERVE_\w+)", compose), PAGES["deployment.md"])


def test_routes_and_their_parameters():
    served = [*routes.router.routes, *page.router.routes]
    wanted = {f"{method} {route.path_format}" for route in served for method in route.methods - {"HEAD"}}
    listed = {span for span in spans(section("http.md", "Routes")) if re.match("[A-Z]+ /", span)}
    assert listed == wanted | {"GET /openapi.json"}
    given = [own for route in served for own in (*route.dependant.query_params, *route.dependant.header_params)]
    assert_named([own.alias for own in given], PAGES["http.md"].lower())


def test_fields_of_answers_and_codes_of_errors():
    for model in (schemas.Job, schemas.ListedJob, schemas.JobPage, schemas.Check, schemas.Upload, schemas.Fault):
        assert_named(model.model_fields, PAGES["http.md"])
    assert_named(get_args(faults.Code), section("http.md", "Errors"))


def test_metrics():
    ours = [own for own in metrics.REGISTRY.collect() if own.name.startswith("rmcserve")]
    assert_named([own.name + "_total" * (own.type == "counter") for own in ours], PAGES["deployment.md"])


def test_keys_functions_and_distributions():
    assert_named([*KEYS, *KINDS], section("problems.md", "Keys"))
    inverses = {name for name in FUNCTIONS if re.fullmatch("a(rc)?(sin|cos|tan)h?", name)}
    assert_named(FUNCTIONS.keys() - inverses, section("problems.md", "The language"))
    for name, arguments in DISTRIBUTIONS.items():
        assert f"{name}({', '.join(arguments)})" in spans(PAGES["expectation.md"])


@pytest.mark.parametrize("kind", KINDS)
def test_methods_with_their_options_and_papers(kind):
    """The refusals list what there is."""
    problem = next(own for own in map(tomllib.loads, examples().values()) if own["kind"] == kind)
    methods = re.search("one of auto, (.*), not", refusal(problem, method="?").message)[1].split(", ")
    rows = {spans(row)[0]: row.split(" | ") for row in section("methods.md", kind).splitlines() if row[:3] == "| `"}
    assert rows.keys() == set(methods)
    assert_named(methods, PAGES["papers.md"].partition("\n## ")[0])
    for method, (_, solves, *_, listed) in rows.items():
        options = refusal(problem, method={"name": method, "?": 1}).message.partition("it takes ")[2].split(", ")
        assert set(spans(listed)) == set(options)
        assert_named(options, PAGES[re.search(r"\w+\.md", solves)[0]])


def test_each_method_has_the_source_that_the_manual_credits():
    rows = [row.replace("*", "") for row in PAGES["papers.md"].partition("\n## ")[0].splitlines()]
    for method in (method for method in METHODS if method.source):
        author, title = method.source.split()[0].rstrip(","), method.source.rpartition(", ")[2]
        assert any(f"`{method.name}`" in row and author in row and title in row for row in rows), method.name


def test_warning_codes():
    codes = re.findall(r'(?:ResultWarning|Diagnostic|flagged)\(\s*"(\w+)"', SOURCE)
    places = {"intervals.md": "Warnings", "linear_system.md": "Intervals", "integral_equation.md": "Methods"}
    assert_named(codes, "".join(section(*place) for place in places.items()))
