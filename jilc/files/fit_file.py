"""A fit as JSON. It holds numbers only: a plant of the user's own must be given again to load it."""

from typing import Any

import numpy as np

from jilc.atomic import PathLike
from jilc.checks import count, instance
from jilc.errors import InputError
from jilc.files.documents import read_document, write_document
from jilc.files.entries import array_of, entry_of
from jilc.files.plant_entry import by_name, params_like
from jilc.fitting.findings import Findings, Trace
from jilc.fitting.model import MASS, GeneralModel, Units, general_model_in, shapes
from jilc.fitting.preparation import Loop
from jilc.fitting.result import Fit
from jilc.fitting.spread import Gain
from jilc.plants.base import Plant, as_sampling_time
from jilc.plants.closed_loop import as_matrices
from jilc.plants.delayed import Delayed
from jilc.plants.linear_systems import Matrices
from jilc.plants.params import leaf_names
from jilc.simulation.disturbance import Disturbance

FORMAT, VERSION = "jilc.fit", 2

_LEVELS = ("w", "delta", "colour", "repeating_w")
_DIVERGED = 1e100


def save_fit(path: PathLike, fit: Fit) -> None:
    instance("fit", fit, Fit, "what jilc.fit returns")
    found, noise, model = fit._findings, fit.disturbance, general_model_in(fit.plant)
    plant: dict[str, Any] = {"type": "own", "free": found.free, "added_delay": found.added_delay}
    if model is not None:
        plant = {"type": "general", "units": model.units._asdict(), "saturation": model.saturation}
        plant |= {"stops": model.stops, "span": model.span}
    body = {
        "dt": found.dt,
        "delay": found.delay,
        "plant": plant | {"params": by_name(fit.plant.params)},
        "noise": {name: getattr(noise, name) for name in _LEVELS},
        "models": None if noise.models is None else by_name(noise.models),
        "input_gain": found.gain._asdict(),
        "input_range": found.input_range,
        "output_range": found.output_range,
        "size": found.size,
        "same_row": found.same_row,
        "loop": found.loop and found.loop._asdict() | {"controller": found.loop.controller._asdict()},
        "warnings": fit.warnings,
        "fitted": [_trace_entry(trace) for trace in found.fitted],
        "held_out": [_trace_entry(trace) for trace in found.held_out],
    }
    write_document(path, FORMAT, VERSION, body)


def load_fit(path: PathLike, plant: Plant | None = None) -> Fit:
    """`plant` is needed for a fit of a plant of your own. It gets the stored params."""
    return fit_in(read_document(path, {FORMAT: VERSION}), path, plant)


def fit_in(document: dict[str, Any], path: PathLike, plant: Plant | None = None) -> Fit:
    instance("plant", plant, (Plant, type(None)), "a jilc plant")
    try:
        return _fit(document, plant)
    except _WrongPlant as error:
        raise InputError(f"Cannot load the fit in {path}: {error}") from error
    except InputError as error:
        raise InputError(f"The fit in {path} is damaged: {error} Restore the file, or fit again.") from error


class _WrongPlant(InputError):
    """The file is sound, but the plant that was given, or not given, does not suit it."""


def _trace_entry(trace: Trace) -> dict[str, Any]:
    simulated = np.nan_to_num(trace.simulated, nan=_DIVERGED, posinf=_DIVERGED, neginf=-_DIVERGED)
    return trace._replace(simulated=simulated)._asdict()


def _texts(entry: Any, key: str) -> tuple[str, ...]:
    texts = entry_of(entry, key, list)
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{key!r} must be a list of texts.")
    return tuple(texts)


def _fit(document: dict[str, Any], given: Plant | None) -> Fit:
    entry, dt = entry_of(document, "plant", dict), as_sampling_time(entry_of(document, "dt"))
    delay, kind = count("delay", entry_of(document, "delay")), entry_of(entry, "type")
    fitted, held_out = (tuple(map(_trace, entry_of(document, key, list))) for key in ("fitted", "held_out"))
    if not fitted or delay >= len(fitted[0].measured) * fitted[0].stride:
        raise InputError("'fitted' holds no record that is longer than the delay.")
    free: tuple[str, ...] = ()
    added = 0
    if kind == "own":
        free, added = _texts(entry, "free"), count("added_delay", entry_of(entry, "added_delay"))
        if added > delay:
            raise InputError("'added_delay' is above 'delay'.")
        plant = _own_plant(entry, given, added, dt)
    elif kind != "general":
        raise InputError(f"the plant's 'type' cannot be {kind!r:.40}.")
    elif given is not None:
        raise _WrongPlant("it holds a whole model, and needs no plant. Leave out plant= (--plant).")
    else:
        plant = _general_plant(entry, delay, dt)
    gain = Gain(*(float(array_of(entry_of(document, "input_gain"), name)) for name in Gain._fields))
    low, high = array_of(document, "input_range", (2,)).tolist()
    findings = Findings(fitted, held_out, (low, high), gain, delay, dt, free, added)
    if document["version"] > 1:
        findings = _with_logs(findings, document)
    if not findings.outputs.std() > 0:
        raise InputError("the outputs in 'fitted' are constant.")
    return Fit(plant, _disturbance(document, plant), _texts(document, "warnings"), findings)


def _with_logs(findings: Findings, document: dict[str, Any]) -> Findings:
    """What version 2 adds."""
    size, loop = entry_of(document, "size", list | None), entry_of(document, "loop", dict | None)
    if size is not None:
        size = tuple(map(int, array_of(document, "size", (2,), sign="positive")))
    if loop is not None:
        parts = [entry_of(entry_of(loop, "controller"), name) for name in Matrices._fields]
        loop = Loop(
            as_matrices("controller", parts), float(array_of(loop, "tracking_error", sign="non-negative"))
        )
    low, high = array_of(document, "output_range", (2,)).tolist()
    return findings._replace(
        same_row=entry_of(document, "same_row", bool), loop=loop, size=size, extent=(low, high)
    )


def _trace(entry: Any) -> Trace:
    measured, scored = array_of(entry, "measured", (-1,)), count("scored", entry_of(entry, "scored"))
    if scored >= len(measured):
        raise InputError("'scored' is past the end of its record.")
    return Trace(
        measured,
        array_of(entry, "simulated", measured.shape),
        scored,
        count("stride", entry.get("stride", 1), 1),
    )


def _general_plant(entry: dict[str, Any], delay: int, dt: float | None) -> Plant:
    stored = entry_of(entry, "params", dict)
    keys = ("x0", "bias", "gain")
    sizes = (len(array_of(stored, key, (-1,))) if key in stored or key == "x0" else 0 for key in keys)
    order, neurons, terms = sizes
    wanted = shapes(*MASS) if "push" in stored else shapes(order, neurons, terms)
    for key in sorted(stored.keys() - wanted.keys()):
        raise InputError(f"the parameter {key!r:.40} does not match the rest.")
    params = {name: array_of(stored, name, shape) for name, shape in wanted.items()}
    scales = entry_of(entry, "units")
    units = Units(
        *(array_of(scales, name, sign="positive" if "scale" in name else "any") for name in Units._fields)
    )
    saturation, stops = entry_of(entry, "saturation", list | None), entry_of(entry, "stops", bool)
    if saturation is not None:
        saturation = array_of(entry, "saturation", (2,), infinite=True)
    if (stops and saturation is None) or (saturation is not None and saturation[0] >= saturation[1]):
        raise InputError("'saturation' must be a lower and an upper limit.")
    span = count("span", entry_of(entry, "span"), 1)
    return GeneralModel(params, units, saturation, stops, delay, span, dt).delayed()


def _own_plant(entry: dict[str, Any], given: Plant | None, added_delay: int, dt: float | None) -> Plant:
    stored = entry_of(entry, "params", dict)
    if given is None:
        raise _WrongPlant(
            "it holds the parameters of a plant of your own, but not its code. Give the plant again, "
            "with plant= (--plant file.py:name)."
        )
    names = leaf_names(given.params)
    if set(names) != set(stored):
        raise _WrongPlant(
            f"it holds the parameters {', '.join(stored)}, but the plant has {', '.join(names) or 'none'}. "
            "Give the plant that was fitted."
        )
    if given.dt and dt and not np.isclose(given.dt, dt, rtol=1e-3, atol=0):
        raise _WrongPlant(
            f"it was fitted at {dt:g} s, but the plant is sampled at {given.dt:g} s. Use one rate."
        )
    try:
        plant = given.with_params(params_like(given.params, stored))
    except InputError as error:
        raise _WrongPlant(f"{error} Give the plant that was fitted, or restore the file.") from error
    return Delayed(plant, added_delay) if added_delay else plant


def _disturbance(document: dict[str, Any], plant: Plant) -> Disturbance:
    noise, models = entry_of(document, "noise", dict), entry_of(document, "models", dict | None)
    present = [name for name in _LEVELS if name in ("w", "delta") or entry_of(noise, name) is not None]
    levels = {name: array_of(noise, name) for name in present}
    if models is not None:
        members = len(entry_of(models, leaf_names(plant.params)[0], list))
        models = params_like(plant.params, models, (members,))
    return Disturbance(kind="gaussian", models=models, **levels)  # type: ignore[arg-type]
