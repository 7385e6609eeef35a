"""The shapes of requests and responses, for the OpenAPI document.

Problems are checked by `_problem`, so that all doors give the same errors. Tests hold these to it.
"""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema, create_model
from pydantic.json_schema import models_json_schema
from typing_extensions import TypeAliasType

from rmcserve._methods.registry import METHODS, describe_methods
from rmcserve._problem.keys import Kind
from rmcserve._result.result import Status
from rmcserve._service.faults import Code
from rmcserve._service.store import State

EXAMPLE: dict[str, Any] = {
    "kind": "ode",
    "equations": ["y' = cos(t)*y"],
    "conditions": ["y(0) = 1"],
    "estimate": ["y(10)"],
}

Texts = str | list[str]
MethodName: Any = Literal[tuple(method.name for method in METHODS)]
Values = TypeAliasType("Values", "float | list[Values] | None")
Statuses = TypeAliasType("Statuses", "Status | list[Statuses]")
Given = TypeAliasType("Given", "float | str | list[Given]")


def _option_field(name: str) -> Any:
    """Describe an option of the registry, with what it means and takes for each method that has it."""
    uses = [(method.name, option) for method in METHODS for option in method.options if option.name == name]
    meanings: dict[str, dict[str, None]] = {}
    choices: list[Any] = []
    for method, option in uses:
        if method != "auto":
            meanings.setdefault(option.about, {})[method] = None
        choices += [choice for choice in option.schema.get("anyOf", [option.schema]) if choice not in choices]
    description = " ".join(f"{about} ({', '.join(methods)})." for about, methods in meanings.items())
    schema = WithJsonSchema({"anyOf": [*choices, {"type": "null"}]})
    return Annotated[Any, schema], Field(None, description=description)


Method = create_model(
    "Method",
    __config__=ConfigDict(extra="forbid"),
    name=(MethodName, Field("auto", description=f"The step is h, and the half-width δ.\n\n{describe_methods()}")),
    **{option.name: _option_field(option.name) for method in METHODS for option in method.options},
)


class Mesh(BaseModel):
    """A surface mesh, given in the problem itself."""

    vertices: list[list[float]]
    faces: list[list[int]] = Field(description="Rows of vertex numbers, which start at 0")


class Problem(BaseModel):
    """A problem, with its goal and its budget."""

    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [EXAMPLE]})

    kind: Kind
    equations: Texts = []
    conditions: Texts = []
    estimate: Texts = Field(description="What to compute, such as y(10)")
    definitions: Texts = Field([], description="Such as g(s) = exp(s^2) - 1")
    variables: Texts = Field(["t"], description="The independent variables")
    domain: str | None = Field(None, description="Of a pde, such as ball([0, 0], 1)")
    parameters: dict[str, Given] = Field({}, description="Name to a number, a list, an expression or a distribution")
    grid: dict[str, Given] = Field(
        {}, description="Name to a list or linspace(a, b, n). It may stand wherever a parameter may"
    )
    data: dict[str, str | list[float] | list[list[float]] | Mesh] = Field(
        {}, description="Name to an upload's id, a vector, a matrix or a mesh"
    )
    calculus: Literal["ito", "stratonovich"] | None = Field(None, description="For an sde; ito by default")
    method: MethodName | Method = "auto"  # type: ignore[valid-type]
    atol: float | None = Field(None, ge=0, description="Stop when each half-width is at most max(atol, rtol*|mean|)")
    rtol: float | None = Field(None, ge=0)
    confidence: float = Field(0.95, gt=0, lt=1)
    samples: int | None = Field(None, ge=2, description="Draw this many instead of running to a tolerance")
    max_seconds: float = Field(60, gt=0)
    seed: int | None = Field(None, ge=0, description="Drawn and reported when absent")
    threads: int | None = Field(None, ge=1, description="All usable cores by default")
    device: Literal["cpu", "gpu"] = "cpu"


class Refinement(BaseModel):
    """Any of atol, rtol and samples replaces the whole of the old goal. With none, the goal gets a new budget."""

    model_config = ConfigDict(extra="forbid")

    atol: float | None = Field(None, ge=0)
    rtol: float | None = Field(None, ge=0)
    samples: int | None = Field(None, ge=2)
    max_seconds: float | None = Field(None, gt=0)


class Estimate(BaseModel):
    """Its fields are single values, or nested lists with a level for each name in `grid`. What is unknown is null."""

    name: str
    mean: Values
    variance: Values = Field(description="The running variance per sample")
    std_error: Values
    bias: Values
    low: Values = Field(description="With high, covers sampling error, bias and rounding together")
    high: Values
    grid: dict[str, list[float]] = {}
    status: Statuses = Field(description="Of each value; the result's status is the worst of them")


class ResultWarning(BaseModel):
    """Something that one should know about a result. Programs can rely on its code."""

    code: str
    message: str


class Result(BaseModel):
    """The outcome of a solve, or a snapshot of one."""

    status: Status
    method: str
    unbiased: bool
    confidence: float
    samples: int
    steps: int = Field(description="The work done, pilot runs included")
    seconds: float
    seed: int
    device: str
    version: str
    estimates: list[Estimate]
    warnings: list[ResultWarning]
    details: dict[str, Any] = Field(description="What was chosen, and why")


class Fault(BaseModel):
    """Problem details (RFC 9457). An invalid problem also has the members that place the mistake."""

    type: str
    title: str
    status: int
    detail: str
    code: Code | None = None
    limit: str | None = Field(None, description="The setting that was passed", examples=["max_queue"])
    message: str | None = None
    field: str | None = Field(None, examples=["equations[0]"])
    text: str | None = None
    position: int | None = Field(None, description="In characters of the text, from 0")
    length: int | None = None


class Job(BaseModel):
    """A posted problem, and what has become of it."""

    id: str
    state: State
    problem: dict[str, Any] = Field(description="The Problem as it was posted")
    refines: str | None = Field(description="The job that this one continues")
    reused_samples: int = Field(description="Taken over from that job, or from a checkpoint")
    created: datetime
    started: datetime | None
    finished: datetime | None
    result: Result | None = Field(description="The latest snapshot, or the result")
    error: Fault | None


class ListedJob(BaseModel):
    """A job in brief, as a listing shows it."""

    id: str
    state: State
    kind: Kind
    estimate: list[str] = Field(description="The first 20, each cut to 200 characters")
    status: Status | None = Field(description="Of its result")
    refines: str | None
    created: datetime
    finished: datetime | None


class JobPage(BaseModel):
    """One page of the list of jobs."""

    jobs: list[ListedJob]
    next: str | None = Field(description="The cursor of the next page, if there is one")


class Check(BaseModel):
    """How a problem is read, and the method that it would get."""

    problem: dict[str, Any] = Field(description="The Problem as JSON")
    method: str
    unbiased: bool
    reading: list[str] = Field(description="How the problem was understood, in words")
    warnings: list[ResultWarning]


class Upload(BaseModel):
    """A stored data file."""

    id: str = Field(description="The first 32 hexadecimal digits of the content's SHA-256")
    name: str
    bytes: int
    created: datetime


class Health(BaseModel):
    """The answer of a service that is in working order."""

    status: Literal["ok"]
    version: str


def unseen() -> dict[str, Any]:
    """Return the schemas of the request bodies, which no route's signature names."""
    models = [(model, "validation") for model in (Problem, Refinement)]
    definitions: dict[str, Any] = models_json_schema(models, ref_template="#/components/schemas/{model}")[1]["$defs"]  # type: ignore[arg-type]
    return definitions
