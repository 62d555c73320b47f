"""`fit`: from logged records to a plant, its uncertainty, and its error on held-out data."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jilc.checks import choice, count
from jilc.errors import InputError
from jilc.fitting import records as logs
from jilc.fitting.diagnosis import diagnose
from jilc.fitting.findings import Findings, Trace, step_noise
from jilc.fitting.general import Data
from jilc.fitting.linear import refitted
from jilc.fitting.model import Units, general_model_in
from jilc.fitting.own import fit_own, free_leaves, leaf_names
from jilc.fitting.prediction import run_from, warm_up
from jilc.fitting.records import Record
from jilc.fitting.result import Fit
from jilc.fitting.search import Progress, Search, restarted
from jilc.fitting.solver import Solution
from jilc.fitting.spread import uncertainty
from jilc.plants.base import Plant, as_sampling_time
from jilc.plants.delayed import Delayed
from jilc.simulation.delay import detect_delay

KINDS = ("auto", "linear", "nonlinear")
MOST_STATES = 10


class _Fitted(NamedTuple):
    """The fit and its rivals, its delay, and a function that fits the same structure to other records."""

    solutions: list[Solution]
    delay: int
    again: Callable[[list[Record]], Solution]
    free: tuple[str, ...] = ()


def fit(
    records: Any,
    model: str | Plant = "auto",
    *,
    order: int | None = None,
    delay: int | None = None,
    dt: float | None = None,
    free: Sequence[str] | None = None,
    validation: Any = 0.25,
    seed: int = 0,
    progress: Progress | None = None,
) -> Fit:
    """Fit a differentiable plant to logged records, by its simulation error.

    Args:
        records: one pair (u, y), or a list of them. u(t) and y(t) are taken at the same instants, from
            t = 0. y has one sample more than u, or as many, and then the last u is not used.
        model: "linear"; "nonlinear", which adds a small network; "auto", which takes the simplest that
            the data support; or a plant of your own, whose `params` are the first guess.
        order: the number of states of a general model. It is found unless given.
        delay: u(t) first moves y(t + 1 + delay). For a general model it is found unless given.
            For a plant of your own, it is a dead time to put in front.
        dt: the sampling time in seconds, which the plant then carries.
        free: the names of the `params` of your own plant to fit. By default, all.
        validation: the share of the data to hold out for the check, 0 for none, or separate records.
            A share is held out of a second fit; the model that is returned has seen all of `records`.
        seed: of the starting points and of the spread of models.
        progress: called with the fraction done and a line of text.

    Examples:
        >>> u = np.random.default_rng(0).normal(size=60)
        >>> y = np.convolve(u, [0.0, 0.0, *(0.5 ** np.arange(60))])[:61]
        >>> found = jilc.fit((u, y)).summary()
        >>> found["model"], found["order"], found["delay"]
        ('linear', 1, 1)
    """
    own = isinstance(model, Plant)
    data = logs.as_records(records)
    logs.require_information(data, own)
    share, separate = _validation(validation)
    rng, dt = np.random.default_rng(count("seed", seed)), as_sampling_time(dt)
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function of (fraction, text).")
    tell = progress or (lambda fraction, text: None)
    delay = None if delay is None else _checked_delay(delay, data)
    if isinstance(model, Plant):
        dt = _one_rate(model, dt)
        fitted = _fit_own(model, data, order, delay, free, rng, tell)
    else:
        kind = choice("model (or a jilc plant)", model, KINDS)
        fitted = _fit_general(kind, data, order, delay, dt, free, rng, tell)

    tell(0.8, "checking on held-out data")
    best = fitted.solutions[0]
    plant, traces = best.objective.plant(best.z), _traces(best, data)
    plan = logs.kept_lengths(data, share, fitted.delay + logs.SHORTEST - 2) if share else None
    held_out = _predicted(plant, traces, separate, [0] * len(separate))
    if plan is not None:
        kept = logs.shortened(data, plan)
        check = fitted.again(kept)
        held_out = _predicted(check.objective.plant(check.z), _traces(check, kept), data, plan)

    tell(0.9, "drawing plausible models")
    disturbance, gain = uncertainty(fitted.solutions, data, rng)
    u = logs.inputs(data)
    extent, added = (float(u.min()), float(u.max())), (delay or 0) if own else 0
    findings = Findings(traces, held_out, extent, gain, fitted.delay, dt, fitted.free, added)
    result = Fit(plant, disturbance, (), findings)
    messages = diagnose(result)
    if share and plan is None:
        messages.append("Too little data is left to hold any out, so the model is unchecked. Log more.")
    tell(1.0, "done")
    return dataclasses.replace(result, warnings=tuple(messages))


def _validation(validation: Any) -> tuple[float, list[Record]]:
    if validation is None:
        return 0.0, []
    if isinstance(validation, list | tuple):
        return 0.0, logs.as_records(validation, "validation record")
    is_number = isinstance(validation, numbers.Real) and not isinstance(validation, bool)
    if not (is_number and 0 <= float(validation) <= 0.5):
        raise InputError(
            f"validation must be a share from 0 to 0.5, or records (u, y), but is {validation!r:.60}."
        )
    return float(validation), []


def _checked_delay(delay: Any, data: Sequence[Record]) -> int:
    shortest = min(len(record.y) for record in data)
    if count("delay", delay) > shortest - logs.SHORTEST:
        raise InputError(
            f"A delay of {delay} leaves too little of a record of {shortest} samples. It counts samples, "
            "not seconds. Give a shorter delay, or log for longer."
        )
    return int(delay)


def _one_rate(plant: Plant, dt: float | None) -> float | None:
    if plant.dt and dt and not math.isclose(plant.dt, dt, rel_tol=1e-3):
        raise InputError(
            f"The plant is sampled at {plant.dt:g} s, but the records at {dt:g} s. Use one rate."
        )
    return plant.dt or dt


def _fit_own(
    plant: Plant,
    data: list[Record],
    order: Any,
    delay: int | None,
    free: Any,
    rng: np.random.Generator,
    tell: Progress,
) -> _Fitted:
    if order is not None:
        raise InputError("A plant of your own has its own order. Leave order out.")
    if general_model_in(plant) is not None:
        raise InputError('This plant is itself a fit. Fit all the records together with model="auto".')
    leaves = free_leaves(plant, free)
    plant = Delayed(plant, delay) if delay else plant
    whole_delay = _checked_delay(detect_delay(plant, data[0].u), data)
    tell(0.0, "fitting the plant's parameters")
    run = functools.partial(fit_own, plant, leaves, delay=whole_delay, rng=rng)
    return _Fitted([run(data)], whole_delay, run, tuple(leaf_names(plant.params)[i] for i in leaves))


def _fit_general(
    kind: str,
    records: list[Record],
    order: Any,
    delay: int | None,
    dt: float | None,
    free: Any,
    rng: np.random.Generator,
    tell: Progress,
) -> _Fitted:
    if free is not None:
        raise InputError(
            "free names the params of a plant of your own. Pass that plant as model, or leave free out."
        )
    if order is not None:
        order = count("order", order, 1)
        useful = [len(record.y) - (delay or 0) for record in records]
        most = max(1, min(MOST_STATES, sum(useful) // 8, min(useful) // 2))
        if order > most:
            raise InputError(
                f"order is {order}, but at most {most} states can be fitted to these {sum(useful)} samples "
                f"(and {MOST_STATES} to any). Lower it."
            )
    units, frame = Units.of(records), (len(records), max(len(record.u) for record in records))
    repeated, stops = logs.are_trials(records), logs.saturation(records)
    data = Data(units.normalised(records), units, repeated, frame, stops, dt)
    found = Search(data, kind, order, delay, rng, tell).run()
    linear, extras = found[0].linear, found[0].extras

    def again(kept: list[Record]) -> Solution:
        part = data._replace(records=units.normalised(kept))
        starts = 4 if len(logs.outputs(kept)) < 8000 else 1
        return restarted(part, refitted(linear, part.records, data.trials), extras, rng, starts)[0].solution

    return _Fitted([each.solution for each in found], linear.delay, again)


def _traces(solution: Solution, records: Sequence[Record]) -> tuple[Trace, ...]:
    """The fit on its own records. A general model has no output of its own during its dead time."""
    objective = solution.objective
    errors = np.split(objective.residual(solution.z) * objective.scale, np.flatnonzero(objective.first)[1:])
    return tuple(
        Trace(y, y - np.pad(error, (len(y) - len(error), 0)), len(y) - len(error))
        for (_, y), error in zip(records, errors, strict=True)
    )


def _predicted(
    plant: Plant, fitted: Sequence[Trace], records: Sequence[Record], seen: Sequence[int]
) -> tuple[Trace, ...]:
    """Free runs over the records, scored past the samples that the plant has seen."""
    scale = float(np.concatenate([trace.measured for trace in fitted]).std())
    noise = step_noise(np.concatenate([trace.error for trace in fitted]))
    traces = []
    for (u, y), known in zip(records, seen, strict=True):
        if not known and warm_up(plant) >= len(y):
            raise InputError(
                f"A held-out record has {len(y)} samples, and {warm_up(plant)} are needed to set its initial "
                "state. Give a longer one, or validation=0."
            )
        if known < len(y):
            known = known or warm_up(plant)
            traces.append(Trace(y, run_from(plant, u, y[:known], scale, noise), known))
    return tuple(traces)
