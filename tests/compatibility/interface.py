"""The public interface, as facts about each of its parts. A later version may add facts, and must lose none."""

import argparse
import ast
import inspect
import re
import tomllib
from pathlib import Path

import rmcserve
from rmcserve import gaussian
from rmcserve._cli.main import _parser
from rmcserve._examples import examples
from tests.support import GROWTH, codes, refusal

_REQUESTS = ("Problem", "Method", "Mesh", "Refinement")
_PROTOCOLS = ("__array__", "__call__", "__enter__", "__exit__", "__getitem__", "__len__", "_repr_html_")


def interface(service):
    """Map each part of the interface to the set of its facts."""
    openapi, metrics = service.get("/openapi.json").json(), service.get("/metrics").text
    parts = [*_python(), *_command_line(), *_routes(openapi), *_schemas(openapi), *_methods()]
    parts += [("examples", examples()), ("metrics", re.findall(r"# TYPE (rmcserve_\w+(?<!_created) .*)", metrics))]
    return {part: set(facts) for part, facts in parts}


def possible_codes():
    """Collect the package's string literals, and the warning codes that it puts together from parts."""
    paths = Path(rmcserve.__file__).parent.rglob("*.py")
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_bytes())))
    literals = {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    return literals | codes(rmcserve.solve(GROWTH, parameters={"a": 1}, definitions="f(s) = s", grid={"k": [1]}))


def call_facts(function):
    """A call that bound before still binds, and means the same, if all of these hold."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, parameter in enumerate(parameters):
        bare = parameter.replace(annotation=parameter.empty)
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{position}: {parameter.name}"
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            yield f"keyword {parameter.name}"
        if str(bare) != parameter.name:
            yield str(bare)
    named = (each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
    yield f"requires({', '.join(each.name for each in named if each.default is each.empty)})"


def _python():
    for module in (rmcserve, gaussian):
        yield module.__name__, module.__all__
        for name in module.__all__:
            public, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(public):
                yield from _class(public, path)
            elif inspect.isfunction(public):
                yield f"{path}()", call_facts(public)


def _class(cls, path):
    members = {*dir(cls), *inspect.get_annotations(cls)}
    builtins = [base for base in cls.__mro__ if base.__module__ == "builtins"]
    members = {name for name in members - set(dir(builtins[0])) if name[0] != "_" or name in _PROTOCOLS}
    attributes = vars(cls("message")) if issubclass(cls, Exception) else ()
    yield path, [*members, *attributes, f"extends {builtins[0].__name__}"]
    if inspect.isfunction(cls.__init__) or issubclass(cls, tuple):
        yield f"{path}()", call_facts(cls)
    for name in members - set(_PROTOCOLS):
        if inspect.isroutine(getattr(cls, name, None)):
            yield f"{path}.{name}()", call_facts(getattr(cls, name))


def _command_line():
    def facts(parser):
        for action in parser._actions:
            for name in action.option_strings or [action.dest]:
                yield f"{name} takes {1 if action.nargs is None else action.nargs}"
        yield f"requires({', '.join(action.dest for action in parser._actions if action.required)})"

    parser = _parser()
    (commands,) = (action.choices for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    yield "command rmcserve", facts(parser)
    for name, command in commands.items():
        yield f"command rmcserve {name}", facts(command)


def _types(schema):
    """Yield each type or constant that a JSON schema allows."""
    for alternative in schema.get("anyOf", ()):
        yield from _types(alternative)
    if "$ref" in schema:
        yield schema["$ref"].rpartition("/")[2]
    elif "enum" in schema or "const" in schema:
        yield from map(repr, schema.get("enum") or [schema["const"]])
    elif "items" in schema:
        yield from (f"[{inner}]" for inner in _types(schema["items"]))
    elif "type" in schema:
        yield from [schema["type"]] if isinstance(schema["type"], str) else schema["type"]


def _routes(openapi):
    for path, operations in openapi["paths"].items():
        for verb, operation in operations.items():
            parameters = operation.get("parameters", [])
            facts = [f"{each['in']} {each['name']}: {kind}" for each in parameters for kind in _types(each["schema"])]
            facts.append(f"requires({', '.join(each['name'] for each in parameters if each['required'])})")
            for status, message in [("body", operation.get("requestBody", {})), *operation["responses"].items()]:
                schemas = (content.get("schema", {}) for content in message.get("content", {}).values())
                facts += [f"{status}: {kind}" for schema in schemas for kind in _types(schema)]
            yield f"{verb.upper()} {path}", [*facts, *operation["responses"]]


def _schemas(openapi):
    for name, schema in openapi["components"]["schemas"].items():
        members, required = schema.get("properties", {}), schema.get("required", [])
        facts = [*_types(schema), *(f"{key}: {kind}" for key, member in members.items() for kind in _types(member))]
        facts += [f"{key} = {member['default']!r}" for key, member in members.items() if member.get("default")]
        # A request must need no more than it did, and a response must promise no less.
        facts += [f"requires({', '.join(required)})"] if name in _REQUESTS else [f"always {key}" for key in required]
        yield f"schema {name}", facts


def _methods():
    """The refusals list what there is."""
    problems = {each["kind"]: each for each in map(tomllib.loads, examples().values())}
    for kind, problem in problems.items():
        for method in re.search("one of (auto, .*), not", refusal(problem, method="?").message)[1].split(", "):
            message = refusal(problem, method={"name": method, "?": 1}).message
            yield f"method {method} of {kind}", message.partition("it takes ")[2].split(", ")
