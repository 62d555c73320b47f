"""A learner as JSON."""

import dataclasses
import hashlib
import json
from typing import Any

from jilc.atomic import PathLike
from jilc.checks import instance
from jilc.errors import InputError, unknown
from jilc.files.documents import plain, read_document, with_infinities, write_document
from jilc.files.entries import entry_of
from jilc.files.forecast_entry import forecast_in, forecast_to_dict
from jilc.files.network_entry import network_from_dict, network_to_dict
from jilc.files.plant_entry import NEEDS_CODE, AbsentPlant, plant_to_dict, with_code
from jilc.learners.base import Learner
from jilc.learners.basis_functions import function_named, stored_name
from jilc.learners.forecast import attach, forecast_of
from jilc.learners.networks import holds_code
from jilc.learners.registry import known_laws
from jilc.learners.task import Axes, Lags
from jilc.plants.base import Plant
from jilc.plants.limits import Limits
from jilc.plants.linear.systems import Matrices
from jilc.simulation.problem import Problem

FORMAT, VERSION = "jilc.learner", 6
_FORECAST, _NETWORKS = 5, 6
_STRUCTURED = 3
"""The version from which a field may hold a system, limits or a plant."""


def save_learner(path: PathLike, learner: Learner) -> None:
    version = version_for(learner)
    body: dict[str, Any] = {"learner": learner_to_dict(learner)}
    if (forecast := forecast_of(learner)) is not None or version >= _FORECAST:
        foreseen = forecast and forecast_to_dict(forecast) | {"for": _digest(body["learner"])}
        version, body = max(version, _FORECAST), body | {"learner_version": version, "forecast": foreseen}
    write_document(path, FORMAT, version, body)


def _digest(entry: Any) -> str:
    """Of a learner's fields. A forecast does not hold for a learner that was edited in its file."""
    return hashlib.sha256(json.dumps(entry, sort_keys=True).encode()).hexdigest()[:16]


def load_learner(path: PathLike, plant: Plant | None = None) -> Learner:
    """`plant` is used only if the learner needs its model's code."""
    return learner_in(read_document(path, {FORMAT: VERSION}), path, plant)


def learner_in(document: dict[str, Any], path: PathLike, plant: Plant | None = None) -> Learner:
    try:
        foreseen = document["version"] >= _FORECAST
        version = entry_of(document, "learner_version" if foreseen else "version", int)
        learner = completed(learner_from_dict(document.get("learner"), version), plant)
        forecast = entry_of(document, "forecast") if foreseen else None
        if forecast is not None and entry_of(forecast, "for") == _digest(document["learner"]):
            attach(learner, forecast_in(forecast))
        return learner
    except InputError as error:
        raise InputError(f"Cannot load the learner in {path}: {error}") from error


def absent_plants(learner: Learner) -> dict[str, AbsentPlant]:
    return {name: x for name, x in learner.law.arguments().items() if isinstance(x, AbsentPlant)}


def completed(learner: Learner, plant: Plant | Problem | None) -> Learner:
    """A stored learner, with the code of its model if it needs that."""
    if not (absent := absent_plants(learner)):
        return learner
    if plant is None:
        raise InputError(NEEDS_CODE)
    plant = plant.plant if isinstance(plant, Problem) else plant
    instance("plant", plant, Plant, "a jilc plant")
    return learner.replace(**{name: with_code(each, plant) for name, each in absent.items()})


def version_for(learner: Learner) -> int:
    """The oldest version of the format that holds this learner, so that older releases read what they can."""
    instance("learner", learner, Learner, "a jilc learner")
    used = learner.law.arguments()
    structured = any(isinstance(value, Matrices | Limits | Plant) for value in used.values())
    fields = (_since(field) for field in dataclasses.fields(learner.law) if field.name in used)
    networks = any(_is_network(field, used.get(field.name)) for field in dataclasses.fields(learner.law))
    return max(_NETWORKS if networks else _STRUCTURED if structured else 1, *fields)


def _is_network(field: dataclasses.Field[Any], value: Any) -> bool:
    """A static tuple of functions is a basis."""
    basis = isinstance(value, tuple) and field.metadata.get("static", False)
    return isinstance(value, dict) or (holds_code(value) and not basis)


def _since(field: dataclasses.Field[Any]) -> int:
    return field.metadata.get("since", 1)


def learner_to_dict(learner: Learner) -> dict[str, Any]:
    version = version_for(learner)
    # A learner that came out of an optimiser has skipped its checks, and might not load again.
    arguments = learner.replace().arguments()
    fields = [field for field in dataclasses.fields(learner) if _since(field) <= version]
    return {"type": type(learner).__name__} | {
        each.name: _entry(each, arguments.get(each.name)) for each in fields
    }


def _entry(field: dataclasses.Field[Any], value: Any) -> Any:
    if _is_network(field, value):
        return {"network": network_to_dict(value)}
    if isinstance(value, Learner):
        return learner_to_dict(value)
    if isinstance(value, Plant):
        return {"plant": plant_to_dict(value)}
    if isinstance(value, Axes):
        return {
            "axes": plain(value.arguments() | {"delays": value.given_lags and value.given_lags._asdict()})
        }
    if isinstance(value, tuple) and any(map(callable, value)):
        return {"functions": [{"own": stored_name(each)} if callable(each) else each for each in value]}
    if isinstance(value, Matrices):
        return {"system": plain(value._asdict())}
    return {"limits": plain(dataclasses.asdict(value))} if isinstance(value, Limits) else plain(value)


def learner_from_dict(entry: Any, version: int = 1) -> Learner:
    """Every field of `version` must be there: a default in place of a lost one is another controller."""
    if not isinstance(entry, dict) or "type" not in entry:
        raise InputError('the key "learner", or its "type", is missing. Save the learner again.')
    fields, laws = dict(entry), known_laws()
    name = fields.pop("type")
    if not isinstance(name, str) or name not in laws:
        raise InputError(f"{unknown('learner type', name, laws)} Import a law of your own before loading.")
    wanted = {field.name: _since(field) for field in dataclasses.fields(laws[name])}
    for key in fields.keys() - wanted.keys():
        raise unknown(f"key of {name}", key, wanted)
    for key in sorted({key for key, since in wanted.items() if since <= version} - fields.keys()):
        raise InputError(f"the key {key!r} of {name} is missing. Add it, or save the learner again.")
    arguments = {k: _value(v, version) for k, v in fields.items() if v is not None or wanted[k] == 1}
    axes = arguments.pop("axes", None)
    return laws[name](**arguments) if axes is None else laws[name](**arguments).replace(axes=axes)


def _value(entry: Any, version: int) -> Any:
    if not isinstance(entry, dict):
        return with_infinities(entry)
    if list(entry) == ["plant"]:
        return AbsentPlant(json.dumps(entry["plant"]))
    if list(entry) == ["network"]:
        return network_from_dict(entry["network"])
    if list(entry) == ["axes"]:
        return _axes(entry["axes"])
    if list(entry) == ["functions"]:
        listed = entry_of(entry, "functions", list)
        return [
            each if isinstance(each, str) else function_named(entry_of(each, "own", str)) for each in listed
        ]
    if list(entry) == ["system"]:
        return Matrices(*(entry_of(entry["system"], name) for name in Matrices._fields))
    return limits_in(entry["limits"]) if list(entry) == ["limits"] else learner_from_dict(entry, version)


def _axes(entry: Any) -> Axes:
    names = ("inputs", "outputs", "delays", "input_scales", "output_scales", "mixing")
    arguments = {name: entry_of(entry, name) for name in names}
    if arguments["delays"] is not None:
        parts = [tuple(entry_of(arguments["delays"], name, list)) for name in Lags._fields]
        if any(type(x) is not int or abs(x) > 10**9 for part in parts for x in part):
            raise InputError("the axes' delays must be whole numbers.")
        arguments["delays"] = Lags(*parts)
    return Axes(**arguments)


def limits_in(entry: Any) -> Limits:
    return Limits(*(with_infinities(entry_of(entry, field.name)) for field in dataclasses.fields(Limits)))
