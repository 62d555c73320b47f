"""A fit as JSON. It holds numbers only: a plant of the user's own must be given again to load it."""

from typing import Any

import numpy as np

from jilc.atomic import PathLike
from jilc.checks import count, counts, instance
from jilc.errors import InputError
from jilc.files.documents import read_document, write_document
from jilc.files.entries import array_of, entry_of
from jilc.files.plant_entry import by_name, params_like
from jilc.fitting.data.preparation import Loop
from jilc.fitting.findings import Findings, Trace
from jilc.fitting.models.general import MASS, GeneralModel, Units, general_model_in, shapes
from jilc.fitting.models.paths import LinearPaths
from jilc.fitting.result import Fit
from jilc.fitting.several_result import AxesFit
from jilc.fitting.validation.uncertainty import Gain
from jilc.plants.base import Plant, as_sampling_time
from jilc.plants.channels import Channels
from jilc.plants.closed_loop import as_matrices
from jilc.plants.delayed import delayed
from jilc.plants.linear.systems import Matrices
from jilc.plants.params import leaf_names
from jilc.simulation.disturbance import Disturbance

FORMAT, VERSION = "jilc.fit", 3
_ONE_AXIS = 2

_LEVELS = ("w", "delta", "colour", "repeating_w")
_DIVERGED = 1e100
_WHOLE = "it holds a whole model, and needs no plant. Leave out plant= (--plant)."


def save_fit(path: PathLike, fit: Fit) -> None:
    instance("fit", fit, Fit, "what jilc.fit returns")
    if isinstance(fit, AxesFit):
        return write_document(path, FORMAT, VERSION, _axes_entry(fit))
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
    write_document(path, FORMAT, _ONE_AXIS, body)


def _axes_entry(fit: AxesFit) -> dict[str, Any]:
    found, noise, channels = fit._findings, fit.disturbance, fit.plant.channels
    own = {"type": "own", "free": found.free, "added_delay": found.added_delay}
    each = [
        {
            "name": name,
            "delay": one.delay,
            "range": one.output_range,
            "tracking_error": one.loop and one.loop.tracking_error,
        }
        | {key: list(map(_trace_entry, getattr(one, key))) for key in ("fitted", "held_out")}
        for name, one in zip(channels.outputs, fit._by_output, strict=True)
    ]
    return {
        "dt": found.dt,
        "plant": ({"type": "paths"} if isinstance(fit.plant, LinearPaths) else own)
        | {"params": by_name(fit.plant.params)},
        "noise": {name: getattr(noise, name) for name in _LEVELS},
        "models": None if noise.models is None else by_name(noise.models),
        "inputs": channels.inputs,
        "input_ranges": fit._input_ranges,
        "size": found.size,
        "same_row": found.same_row,
        "controller": found.loop and found.loop.controller._asdict(),
        "warnings": fit.warnings,
        "outputs": each,
    }


def _axes_fit(document: dict[str, Any], given: Plant | None) -> Fit:
    entry, dt = entry_of(document, "plant", dict), as_sampling_time(entry_of(document, "dt"))
    outputs, controller = entry_of(document, "outputs", list), entry_of(document, "controller", dict | None)
    channels = Channels.of(entry_of(document, "inputs", list), [entry_of(each, "name") for each in outputs])
    (p, m), stored, kind = channels.counts, entry_of(entry, "params", dict), entry_of(entry, "type")
    free: tuple[str, ...] = ()
    added: Any = 0
    if kind == "own":
        if given is not None and given.channels.counts != channels.counts:
            raise _WrongPlant(
                f"it has {channels}, but the plant has {given.channels}. Give the plant that was fitted."
            )
        free, added = _texts(entry, "free"), counts("added_delay", entry_of(entry, "added_delay"))
        plant = _own_plant(entry, given, added, dt)
    elif kind != "paths" or not channels.several:
        raise InputError(f"the plant's 'type' cannot be {kind!r:.40}.")
    elif given is not None:
        raise _WrongPlant(_WHOLE)
    else:
        states = array_of(stored, "a", (p, -1)).shape[1]
        wanted = {"a": (p, states), "b": (p, states, m), "c": (p,), "x0": (p, states)}
        plant = LinearPaths(
            {name: array_of(stored, name, shape) for name, shape in wanted.items()}, dt, _channels=channels
        )
    if controller is not None:
        controller = as_matrices("controller", [entry_of(controller, name) for name in Matrices._fields])
    records, samples = map(int, array_of(document, "size", (2,), sign="positive"))

    def findings(each: Any) -> Findings:
        fitted, held_out = (tuple(map(_trace, entry_of(each, key, list))) for key in ("fitted", "held_out"))
        if not fitted or not np.concatenate([trace.measured for trace in fitted]).std() > 0:
            raise InputError("'fitted' holds no output that varies.")
        loop = controller and Loop(controller, float(array_of(each, "tracking_error", sign="non-negative")))
        (low, high), delay = array_of(each, "range", (2,)).tolist(), count("delay", entry_of(each, "delay"))
        return Findings.of_output(
            fitted,
            held_out,
            delay,
            dt,
            free,
            added,
            entry_of(document, "same_row", bool),
            loop,
            (records, samples),
            (low, high),
        )

    by_output, ranges = tuple(map(findings, outputs)), array_of(document, "input_ranges", (2, m))
    if len({bool(each.held_out) for each in by_output}) > 1:
        raise InputError("only some of the outputs have 'held_out' data.")
    return AxesFit(
        plant, _disturbance(document, plant), _texts(document, "warnings"), by_output[0], by_output, ranges
    )


def load_fit(path: PathLike, plant: Plant | None = None) -> Fit:
    """`plant` is needed for a fit of a plant of your own. It gets the stored params."""
    return fit_in(read_document(path, {FORMAT: VERSION}), path, plant)


def fit_in(document: dict[str, Any], path: PathLike, plant: Plant | None = None) -> Fit:
    instance("plant", plant, (Plant, type(None)), "a jilc plant")
    try:
        return (_fit if document["version"] <= _ONE_AXIS else _axes_fit)(document, plant)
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
        raise _WrongPlant(_WHOLE)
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


def _own_plant(entry: dict[str, Any], given: Plant | None, added_delay: Any, dt: float | None) -> Plant:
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
    return delayed(plant, added_delay)


def _disturbance(document: dict[str, Any], plant: Plant) -> Disturbance:
    noise, models = entry_of(document, "noise", dict), entry_of(document, "models", dict | None)
    present = [name for name in _LEVELS if name in ("w", "delta") or entry_of(noise, name) is not None]
    levels = {
        name: array_of(noise, name, () if name == "colour" else plant.channels.y_shape) for name in present
    }
    if models is not None:
        members = len(entry_of(models, leaf_names(plant.params)[0], list))
        models = params_like(plant.params, models, (members,))
    return Disturbance(kind="gaussian", models=models, **levels)  # type: ignore[arg-type]
