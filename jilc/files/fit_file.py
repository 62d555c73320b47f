"""A fit as JSON. It holds numbers only: a plant of the user's own must be given again to load it.

From version 3 on, a file lists its outputs. One axis is stored flat, in version 2, which older releases read,
unless its model is a polynomial.
"""

from typing import Any

import numpy as np

from jilc.atomic import PathLike
from jilc.checks import count, counts, instance, leaf_names
from jilc.errors import InputError
from jilc.files.documents import read_document, write_document
from jilc.files.entries import array_of, entry_of
from jilc.files.plant_entry import by_name, params_like
from jilc.fitting.data.paths import Path
from jilc.fitting.data.records import MOST_SAMPLES, Units
from jilc.fitting.findings import Findings, Gain, OutputFindings, Trace
from jilc.fitting.models.general import (
    SIZED_BY,
    GeneralModel,
    Layout,
    Params,
    Structure,
    fitted_model_in,
    shapes,
)
from jilc.fitting.models.paths import LinearPaths
from jilc.fitting.models.stacked import StackedModel, stacked_shapes
from jilc.fitting.result import RUNS_AWAY, Fit
from jilc.plants.base import Plant, as_sampling_time
from jilc.plants.channels import Channels
from jilc.plants.closed_loop import as_matrices, check_controller
from jilc.plants.delayed import delayed
from jilc.plants.linear.systems import Matrices, narrowed, widened
from jilc.simulation.disturbance import Disturbance

FORMAT, VERSION = "jilc.fit", 5
_FLAT, _LISTED, _STACKED = 2, 3, 4

_LEVELS = ("w", "delta", "colour", "repeating_w")
_POLYNOMIAL = ("products", "memory")
_DIVERGED = 1e100
_WHOLE = "it holds a whole model, and needs no plant. Leave out plant= (--plant)."


def save_fit(path: PathLike, fit: Fit, force: bool = False) -> None:
    instance("fit", fit, Fit, "what jilc.fit returns")
    if fit.runs_away and not force:
        raise InputError(
            f"{RUNS_AWAY}, so it is not saved. See its warnings. To save it anyway, pass force=True."
        )
    found, noise, channels = fit._findings, fit.disturbance, fit.plant.channels
    outputs = [
        {
            "name": name,
            "delay": each.delay,
            "range": each.extent,
            "input_gain": each.gain and each.gain._asdict(),
            "tracking_error": each.tracking_error,
            "fitted": list(map(_trace_entry, each.fitted)),
            "held_out": list(map(_trace_entry, each.held_out)),
        }
        for name, each in zip(channels.outputs, found.outputs, strict=True)
    ]
    body = {
        "dt": found.dt,
        "plant": _plant_entry(fit.plant.core, found) | {"params": by_name(fit.plant.params)},
        "noise": {name: getattr(noise, name) for name in _LEVELS},
        "models": None if noise.models is None else by_name(noise.models),
        "inputs": channels.inputs,
        "input_ranges": found.input_ranges,
        "size": found.size,
        "same_row": found.same_row,
        "controller": found.controller and narrowed(found.controller)._asdict(),
        "warnings": fit.warnings,
        "outputs": outputs,
    }
    version = _version(fit.plant)
    write_document(path, FORMAT, version, _flat(body) if version == _FLAT else body)


def _version(plant: Plant) -> int:
    if (model := fitted_model_in(plant)) is not None and "weights" in model.params:
        return VERSION
    return _STACKED if isinstance(plant, StackedModel) else _LISTED if plant.channels.several else _FLAT


def _sizes(layout: Layout) -> dict[str, int]:
    """Those of a polynomial are stored only for one."""
    return {key: x for key, x in layout._asdict().items() if layout.products or key not in _POLYNOMIAL}


def _plant_entry(model: Plant, found: Findings) -> dict[str, Any]:
    if isinstance(model, LinearPaths):
        return {"type": "paths"}
    if not isinstance(model, GeneralModel | StackedModel):
        return {"type": "own", "free": found.free, "added_delay": found.added_delay}
    entry = {"units": model.units._asdict(), "saturation": model.saturation}
    if isinstance(model, GeneralModel):
        entry |= {"memory": model.memory} if "weights" in model.params else {}
        return {"type": "general", **entry, "stops": model.stops, "span": model.span}
    each = [_sizes(x.layout) | {"paths": x.paths, "stops": x.stops, "span": x.span} for x in model.structures]
    return {"type": "stacked", **entry, "structures": each}


def _flat(body: dict[str, Any]) -> dict[str, Any]:
    flat = body | body["outputs"][0]
    loop = {key: flat.pop(key) for key in ("controller", "tracking_error")}
    flat["input_range"], flat["output_range"] = flat.pop("input_ranges").ravel(), flat.pop("range")
    flat["loop"] = loop["controller"] and loop
    return {key: value for key, value in flat.items() if key not in ("name", "inputs", "outputs")}


def _listed(flat: dict[str, Any]) -> dict[str, Any]:
    """Undo `_flat`. Version 1 holds its records whole, and so no size or range of them."""
    output = {key: entry_of(flat, key) for key in ("delay", "fitted", "held_out")}
    if not (fitted := [_trace(each) for each in entry_of(flat, "fitted", list)]):
        raise InputError("'fitted' holds no record.")
    y = np.concatenate([trace.measured for trace in fitted])
    if flat["version"] == 1:
        flat = flat | {"size": None, "loop": None, "same_row": False, "output_range": [y.min(), y.max()]}
    loop = entry_of(flat, "loop", dict | None)
    output |= {"name": "y", "range": array_of(flat, "output_range", (2,))}
    output |= {"input_gain": entry_of(flat, "input_gain", dict)} | (loop or {})
    return flat | {
        "inputs": ["u"],
        "outputs": [output],
        "input_ranges": array_of(flat, "input_range", (2,))[:, None],
        "size": entry_of(flat, "size", list | None) or [len(fitted), len(y)],
        "controller": loop and entry_of(loop, "controller"),
    }


def load_fit(path: PathLike, plant: Plant | None = None) -> Fit:
    """`plant` is needed for a fit of a plant of your own. It gets the stored params."""
    return fit_in(read_document(path, {FORMAT: VERSION}), path, plant)


def fit_in(document: dict[str, Any], path: PathLike, plant: Plant | None = None) -> Fit:
    instance("plant", plant, (Plant, type(None)), "a jilc plant")
    try:
        return _fit(_listed(document) if document["version"] <= _FLAT else document, plant)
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
    listed, controller = entry_of(document, "outputs", list), entry_of(document, "controller", dict | None)
    channels = Channels.of(entry_of(document, "inputs", list), [entry_of(each, "name") for each in listed])
    outputs, kind = tuple(_output(each, controller is not None) for each in listed), entry_of(entry, "type")
    if len({(bool(each.held_out), each.gain is None) for each in outputs}) > 1:
        raise InputError("only some of the outputs have 'held_out' data, or an 'input_gain'.")
    free: tuple[str, ...] = ()
    added: int | tuple[int, ...] = 0
    if kind == "own":
        free, added = _texts(entry, "free"), counts("added_delay", entry_of(entry, "added_delay"))
        if np.min(added) > max(each.delay for each in outputs):
            raise InputError("'added_delay' is above 'delay'.")
        plant = delayed(_own_plant(entry, given, channels, dt), added)
    elif kind not in (("paths", "stacked") if channels.several else ("general",)):
        raise InputError(f"the plant's 'type' cannot be {kind!r:.40}.")
    elif given is not None:
        raise _WrongPlant(_WHOLE)
    elif kind == "general":
        plant = _general_plant(entry, outputs[0].delay, dt)
    else:
        plant = (_linear_paths if kind == "paths" else _stacked_plant)(entry, channels, dt)
    if controller is not None:
        controller = as_matrices("controller", [entry_of(controller, name) for name in Matrices._fields])
        check_controller(controller, channels)
    records, samples = map(int, array_of(document, "size", (2,), sign="positive"))
    ranges, same_row = (
        array_of(document, "input_ranges", (2, len(channels.inputs))),
        entry_of(document, "same_row", bool),
    )
    findings = Findings(
        outputs, ranges, dt, (records, samples), free, added, same_row, controller and widened(controller)
    )
    return Fit(plant, _disturbance(document, plant), _texts(document, "warnings"), findings)


def _output(entry: Any, in_a_loop: bool) -> OutputFindings:
    fitted, held_out = (tuple(map(_trace, entry_of(entry, key, list))) for key in ("fitted", "held_out"))
    (low, high), delay = array_of(entry, "range", (2,)).tolist(), count("delay", entry_of(entry, "delay"))
    if not fitted or delay >= len(fitted[0].measured) * fitted[0].stride:
        raise InputError("'fitted' holds no record that is longer than the delay.")
    stored = entry.get("input_gain")
    gain = None if stored is None else Gain(*(float(array_of(stored, name)) for name in Gain._fields))
    missed = float(array_of(entry, "tracking_error", sign="non-negative")) if in_a_loop else None
    found = OutputFindings(fitted, held_out, delay, (low, high), gain, missed)
    if not found.spread > 0:
        raise InputError("the outputs in 'fitted' are constant.")
    return found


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


def _params(entry: dict[str, Any], wanted: dict[str, tuple[int, ...]], *outputs: int) -> Params:
    stored = entry_of(entry, "params", dict)
    for key in sorted(stored.keys() - wanted.keys()):
        raise InputError(f"the parameter {key!r:.40} does not match the rest.")
    return {name: array_of(stored, name, (*outputs, *shape)) for name, shape in wanted.items()}


def _units(entry: dict[str, Any], *shape: int) -> Units:
    stored, signs = entry_of(entry, "units"), ("any", "positive") * 2
    each = zip(Units._fields, (shape, shape, shape[:1], shape[:1]), signs, strict=True)
    return Units(*(array_of(stored, name, own, sign=sign) for name, own, sign in each))


def _linear_paths(entry: dict[str, Any], channels: Channels, dt: float | None) -> Plant:
    outputs, inputs = channels.counts
    n = array_of(entry_of(entry, "params", dict), "a", (outputs, -1)).shape[1]
    params = _params(entry, {"a": (n,), "b": (n, inputs), "c": (), "x0": (n,)}, outputs)
    return LinearPaths(params, dt, _channels=channels)


def _stacked_plant(entry: dict[str, Any], channels: Channels, dt: float | None) -> Plant:
    outputs, inputs = channels.counts
    structures = tuple(_structure(each, inputs) for each in entry_of(entry, "structures", list))
    if len(structures) != outputs:
        raise InputError("'structures' must have an entry for each output.")
    params = _params(entry, stacked_shapes(structures), outputs)
    saturation = array_of(entry, "saturation", (outputs, 2), infinite=True)
    if np.any(saturation[:, 0] >= saturation[:, 1]):
        raise InputError("'saturation' must be a lower and an upper limit.")
    units = _units(entry, *params["before"].shape)
    return StackedModel(params, units, saturation, structures, False, dt, _channels=channels)


def _structure(entry: Any, inputs: int) -> Structure:
    stored = array_of(entry, "paths", (-1, 2), sign="non-negative")
    if np.any(stored % 1) or np.any(stored.max(axis=0) >= (inputs, MOST_SAMPLES)):
        raise InputError("'paths' must hold the number of an input, and its delay.")
    paths, mass = tuple(Path(*each) for each in stored.astype(int).tolist()), entry_of(entry, "mass", bool)
    least = {"order": 1 + mass, "neurons": 0, "terms": 0, "span": 1}
    order, neurons, terms, span = (count(key, entry_of(entry, key), low) for key, low in least.items())
    products = count("products", entry.get("products", 0))
    layout = Layout(order, neurons, terms, mass, len(paths), products, _memory(entry, order, products))
    return Structure(layout, paths, entry_of(entry, "stops", bool), span)


def _memory(entry: dict[str, Any], order: int, products: int) -> int:
    if (memory := count("memory", entry_of(entry, "memory")) if products else 0) >= order:
        raise InputError("'memory' must be below the number of states.")
    return memory


def _general_plant(entry: dict[str, Any], delay: int, dt: float | None) -> Plant:
    stored = entry_of(entry, "params", dict)
    order, neurons, terms, products = (
        len(array_of(stored, key, (-1,))) if key in stored or key == "x0" else 0 for key in SIZED_BY
    )
    wanted = shapes(order, neurons, terms, products=products)
    params = _params(entry, shapes(2, 0, 0, mass=True) if "push" in stored else wanted)
    saturation, stops = entry_of(entry, "saturation", list | None), entry_of(entry, "stops", bool)
    if saturation is not None:
        saturation = array_of(entry, "saturation", (2,), infinite=True)
    if (stops and saturation is None) or (saturation is not None and saturation[0] >= saturation[1]):
        raise InputError("'saturation' must be a lower and an upper limit.")
    span, memory = count("span", entry_of(entry, "span"), 1), _memory(entry, order, products)
    return GeneralModel(params, _units(entry), saturation, stops, delay, span, dt, memory).delayed()


def _own_plant(entry: dict[str, Any], given: Plant | None, channels: Channels, dt: float | None) -> Plant:
    stored = entry_of(entry, "params", dict)
    if given is None:
        raise _WrongPlant(
            "it holds the parameters of a plant of your own, but not its code. Give the plant again, "
            "with plant= (--plant file.py:name)."
        )
    if given.channels.counts != channels.counts:
        raise _WrongPlant(
            f"it has {channels}, but the plant has {given.channels}. Give the plant that was fitted."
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
        return given.with_params(params_like(given.params, stored))
    except InputError as error:
        raise _WrongPlant(f"{error} Give the plant that was fitted, or restore the file.") from error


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
