"""The tables and keys of a spec. Ranges and shapes are checked by the classes that get the values."""

import re
import tomllib
import typing
from collections.abc import Iterator
from typing import Any, Literal

import pydantic
from pydantic import BaseModel, ConfigDict

from jilc.atomic import PathLike
from jilc.errors import InputError, unknown
from jilc.files.text import read_text
from jilc.tuner.options import FIELDS

VERSION = 2
MOST_MEGABYTES = 5
_BACKSLASHES = (
    "Between double quotes, a backslash starts an escape such as \\t. Put a Windows path in single quotes, "
    "as in 'C:\\data\\move.csv', or write it with forward slashes."
)

_ANOTHER_PLANT = ("example", "python", "fitted", "frf")

Vector = list[float]
Matrix = list[list[float]]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    def given(self, *without: str) -> dict[str, Any]:
        return {key: getattr(self, key) for key in sorted(self.model_fields_set) if key not in without}


class SystemTable(_Table):
    num: Vector | list[Matrix] | None = None
    den: Vector | list[Matrix] | None = None
    A: Matrix | None = None
    B: Vector | Matrix | None = None
    C: Vector | Matrix | None = None
    D: float | Vector | Matrix = 0.0
    discrete: bool = False


class PlantTable(SystemTable):
    example: str | None = None
    python: str | None = None
    fitted: str | None = None
    frf: str | list[str] | list[list[str]] | None = None
    frf_columns: str | None = None
    loop: str | None = None
    uncertainty: float | Vector | None = None
    order: int | None = None
    continuous: bool | None = None
    params: dict[str, Any] | None = None
    dt: float | None = None
    delay: int | list[int] = 0
    inputs: list[str] | None = None
    outputs: list[str] | None = None
    x0: Vector | None = None


class _Reading(_Table):
    time: str | int | None = None
    decimal: str | None = None
    encoding: str | None = None
    data_line: int | None = None
    sheet: str | int | None = None
    resample: bool = False


class SignalTable(_Reading):
    values: float | Vector | Matrix | None = None
    times: Vector | None = None
    between: Literal["linear", "smooth", "hold", "free"] = "linear"
    file: str | None = None
    column: str | int | list[str | int] | None = None


class ReferenceTable(SignalTable):
    scales: Vector | None = None


class TrialTable(_Reading):
    file: str
    output: str | None = None
    input: str | None = None


class BoundsTable(_Table):
    gain_min: float
    gain_max: float
    slope_max: float | None = None


class LimitsTable(_Table):
    u_min: float | Vector | None = None
    u_max: float | Vector | None = None
    rate: float | Vector | None = None
    rest: float | Vector | None = None


class FeedbackTable(SystemTable):
    kp: float | Vector = 0.0
    ki: float | Vector = 0.0
    kd: float | Vector = 0.0
    method: str | None = None
    learn: str | None = None


class DisturbanceTable(_Table):
    w: float | Vector | Matrix | None = None
    delta: float | Vector | None = None
    noise: float | Vector | Matrix | None = None
    kind: str | None = None
    colour: float | None = None
    repeating_w: float | Vector | Matrix | None = None
    repeating_delta: float | Vector | None = None
    fade: float | None = None
    params: dict[str, Any] | None = None
    sampler: str | None = None
    short: float | None = None
    shortest: float | None = None


_TUNING_KEYS: dict[str, Any] = {name: (f.metadata["written"] | None, None) for name, f in FIELDS.items()}
TuningTable = pydantic.create_model("TuningTable", __base__=_Table, **_TUNING_KEYS)


class _Setting(_Table):
    periodic: bool | None = None
    settle: int | None = None
    wait: int | None = None
    plant: PlantTable | None = None
    reference: ReferenceTable | None = None
    weights: SignalTable | None = None
    u0: SignalTable | None = None
    bounds: BoundsTable | None = None
    limits: LimitsTable | None = None
    feedback: FeedbackTable | None = None
    trial: TrialTable | None = None
    disturbance: DisturbanceTable | None = None


class TaskTable(_Setting):
    held_out: bool | None = None


class Document(_Setting):
    version: int = VERSION
    learner: dict[str, Any] | None = None
    tuning: TuningTable | None = None  # type: ignore[valid-type]
    tasks: dict[str, TaskTable] = {}

    def for_task(self, name: str) -> "Document":
        """The shared tables, with those of a task in their place. Two of them are changed key by key."""
        own = self.tasks[name].given("held_out")
        for key in own.keys() & {"plant", "disturbance"}:
            shared = getattr(self, key)
            old, new = {} if shared is None else shared.given(), own[key].given()
            if not new.keys() & set(_ANOTHER_PLANT):
                params = {"params": old["params"] | new["params"]} if "params" in old.keys() & new else {}
                own[key] = type(own[key])(**old | new | params)
        return self.model_copy(update=own)


def read_tables(path: PathLike) -> Document:
    text = read_text(path, MOST_MEGABYTES)
    try:
        tables = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        escape = re.search(r"Unescaped '\\'|Invalid hex value|Escaped character", str(error))
        advice = _BACKSLASHES if escape else "Text needs straight quotes, and numbers look like 0.5."
        raise InputError(f"{path} is not valid TOML: {error}. {advice}") from error
    for name in _file_names(tables):
        if re.search(r"[\x00-\x1f]", name):
            raise InputError(f"{path}: the path {name!r} holds a control character. {_BACKSLASHES}")
    if type(version := tables.get("version")) is int and version > VERSION:
        raise InputError(
            f"{path} has version {version}, newer than this jilc reads ({VERSION}). Upgrade jilc."
        )
    try:
        return Document.model_validate(tables)
    except pydantic.ValidationError as error:
        # A mistyped key also leaves its right name missing, and the first of the two says more.
        fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        raise InputError(f"{path}: {_described(fault)}") from error


def _file_names(tables: dict[str, Any]) -> Iterator[str]:
    for table in (each for each in tables.values() if isinstance(each, dict)):
        for given in map(table.get, ("file", "python", "fitted", "frf", "sampler")):
            yield from _texts(given)
    if isinstance(tasks := tables.get("tasks"), dict):
        for task in (each for each in tasks.values() if isinstance(each, dict)):
            yield from _file_names({name: table for name, table in task.items() if name != "tasks"})


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    for each in value if isinstance(value, list) else ():
        yield from _texts(each)


def _table(within: Any, name: Any) -> Any:
    annotation = within.model_fields[name].annotation
    return (typing.get_args(annotation) or (annotation,))[0]


def _described(fault: Any) -> str:
    path, within, prefix = fault["loc"], Document, ""
    if path[0] == "tasks" and len(path) > 2:
        path, within, prefix = path[2:], TaskTable, f"tasks.{path[1]}."  # type: ignore[assignment]
    table, key = (*path, None)[:2]
    if fault["type"] == "extra_forbidden":
        tables = within.model_fields
        name, fields = (table, tables) if key is None else (key, _table(within, table).model_fields)
        homes = [f"[{prefix}{t}]" for t in tables if name in getattr(_table(within, t), "model_fields", ())]
        moved = f" A key of that name belongs under {' or '.join(homes)}." if homes else ""
        if key is not None and name in tables and not hasattr(_table(within, name), "model_fields"):
            moved = f" {name} belongs above the first table."
        outer = f"table or key in [{prefix[:-1]}]" if prefix else "table or key"
        return f"{unknown(outer if key is None else f'key in [{prefix}{table}]', name, fields)}{moved}"
    if table == "tasks":
        return "Each task is a table with a name, such as [tasks.heavy]."
    if key is None and not hasattr(_table(within, table), "model_fields") and table != "learner":
        return f"{prefix}{table} cannot hold {fault['input']!r:.40}. {fault['msg'].replace('Input', 'It')}."
    where = f"[{prefix}{table}]" if key is None else f"{key} in [{prefix}{table}]"
    if fault["type"] == "missing":
        return f"{where} is missing. Add it."
    wanted = "It should be a table" if fault["type"] in ("model_type", "dict_type") else fault["msg"]
    return f"{where} cannot hold {fault['input']!r:.40}. {wanted.replace('Input should', 'It should')}."
