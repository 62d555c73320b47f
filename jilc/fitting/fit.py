"""`fit`: from logged records to a plant, its uncertainty, and its error on held-out data."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from jilc.checks import choice, count, instance, real
from jilc.errors import InputError, warn
from jilc.fitting.data.closed_loop import References
from jilc.fitting.data.paths import latest, leading
from jilc.fitting.data.preparation import Logs, Window, in_closed_loop, in_open_loop
from jilc.fitting.data.records import (
    Record,
    as_records,
    channels_of,
    checked_delays,
    require_alike,
    require_information,
)
from jilc.fitting.data.selection import MOST_FITTED
from jilc.fitting.least_squares import one_blas_thread
from jilc.fitting.linear.search import MOST_STATES
from jilc.fitting.models.general import fitted_model_in
from jilc.fitting.nonlinear.own import free_leaves
from jilc.fitting.nonlinear.search import Progress, Wanted
from jilc.fitting.patience import SECONDS_PER_OUTPUT, limited_to, patience
from jilc.fitting.pipeline import Own, fitted
from jilc.fitting.result import Fit
from jilc.plants.base import Plant, as_sampling_time
from jilc.plants.channels import Channels
from jilc.plants.delayed import delayed
from jilc.simulation.analysis.delay import detect_timing
from jilc.simulation.feedback import Feedback

KINDS = ("auto", "linear", "polynomial", "nonlinear", "mass")


def fit(
    records: Any,
    model: str | Plant = "auto",
    *,
    order: int | None = None,
    delay: int | Sequence[int] | None = None,
    dt: float | None = None,
    free: Sequence[str] | None = None,
    validation: Any = 0.25,
    seed: int = 0,
    progress: Progress | None = None,
    window: Window | None = None,
    decimate: int = 1,
    same_row: bool | None = None,
    feedback: Feedback | None = None,
    reference: References | None = None,
    feedforward: bool = False,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    drift: bool = True,
    time_limit: float | None = None,
) -> Fit:
    """Fit a differentiable plant to logged records, by its simulation error.

    Args:
        records: one pair (u, y), or a list of them. u(t) and y(t) are taken at the same instants, from
            t = 0. y has one sample more than u, or as many, and then the last u is not used. On several axes
            they are arrays with a column for each channel, and each output gets a model of its own.
        model: "linear"; "polynomial", which adds products of past outputs and inputs; "nonlinear", which
            adds a small network; "mass", with friction; "auto", which takes the simplest that the data
            support; or a plant of your own, whose `params` are the first guess.
        order: the number of states of each output's general model, or a polynomial's number of lags. It is
            found unless given.
        delay: u(t) first moves y(t + 1 + delay). For a general model it is found unless given.
            For a plant of your own, it is a dead time to put in front. On several axes it may have an
            entry for each input.
        dt: the sampling time in seconds, which the plant then carries.
        free: the names of the `params` of your own plant to fit. By default, all.
        validation: the share of the data to hold out for the check, 0 for none, or separate records.
        seed: of the starting points and of the spread of models.
        progress: called with the fraction done and a line of text.
        window: the start and the end of the part to use, from each record's first sample. They are in
            seconds, or in samples if there is no `dt`.
        decimate: fit a plant that is sampled this many times more slowly. `delay` then counts its samples.
        same_row: whether y(t) already responds to u(t). None lets the data decide, for a general model.
        feedback: the controller that ran during the records. Errors are then those of the closed loop.
        reference: what that controller followed, shaped like y: one for all records, or a list that
            goes on with those of any validation records.
        feedforward: whether u is only what was added to the controller's action, not the whole input.
        inputs, outputs: names for the channels of a general model of several axes.
        drift: whether to look for a slow change of each output that no input explains, and take it out.
            That is done for general models in open loop.
        time_limit: after so many seconds the search ends with its best model so far, as it does on Ctrl-C.
            Checking that model takes some more. By default it is 120 for each output, and `inf` is none.

    Examples:
        >>> u = np.random.default_rng(0).normal(size=60)
        >>> y = np.convolve(u, [0.0, 0.0, *(0.5 ** np.arange(60))])[:61]
        >>> found = jilc.fit((u, y)).summary()
        >>> found["model"], found["order"], found["delay"]
        ('linear', 1, 1)
    """
    own, (share, separate) = isinstance(model, Plant), _validation(validation)
    logs = Logs(as_records(records), separate, as_sampling_time(dt), [])
    rng, decimate = np.random.default_rng(count("seed", seed)), count("decimate", decimate, 1)
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function of (fraction, text).")
    instance("same_row", same_row, (bool, type(None)), "True, False or None")
    instance("drift", drift, bool, "True or False")
    require_alike([*logs.records, *separate])
    channels = _channels(logs.records[0], model, inputs, outputs)
    seconds = SECONDS_PER_OUTPUT * len(channels.outputs) if time_limit is None else time_limit
    seconds = float(real("time_limit", seconds, sign="positive", infinite=True))
    with one_blas_thread(), limited_to(seconds) as waited:
        if feedback is None:
            if reference is not None or feedforward:
                raise InputError(
                    "reference and feedforward describe a closed loop. Give its controller as feedback."
                )
            logs = in_open_loop(logs, window, decimate, same_row, own)
        elif decimate > 1 or same_row:
            raise InputError(
                "A controller runs on the logged samples, so they cannot be decimated or shifted."
            )
        else:
            logs = in_closed_loop(logs, window, feedback, reference, feedforward)
        require_information(logs.records, own)
        delays = None if delay is None else checked_delays(delay, logs.records)
        wanted: Own | Wanted
        if isinstance(model, Plant):
            logs, wanted = (
                logs._replace(dt=_one_rate(model, logs.dt)),
                _own(model, order, free, delays, logs.records),
            )
        else:
            wanted = _general(
                choice("model (or a jilc plant)", model, KINDS), order, free, delays, logs.records
            )
            wanted = wanted._replace(drift=drift)
        result = fitted(logs, wanted, channels, share, rng, _onwards(progress))
    for notice in set(waited.notices) & set(result.warnings):
        warn(notice)
    if channels not in (result.plant.channels, channels_of(logs.records[0])):
        warn(
            "inputs and outputs name only the channels of a general model of several axes, and are not used."
        )
    return result


def _channels(
    record: Record, model: str | Plant, inputs: Sequence[str] | None, outputs: Sequence[str] | None
) -> Channels:
    found = channels_of(record)
    if isinstance(model, Plant) and model.channels.counts != found.counts:
        raise InputError(
            f"The plant has {model.channels}, but the records have {found}. Check their columns."
        )
    named = Channels.of(
        found.inputs if inputs is None else inputs, found.outputs if outputs is None else outputs
    )
    if named.counts != found.counts:
        raise InputError(f"The records have {found}, but the names are for {named}. Give one for each.")
    return named


def _onwards(progress: Progress | None) -> Progress:
    reached = 0.0

    def report(fraction: float, text: str) -> None:
        nonlocal reached
        reached = max(reached, fraction)
        if progress is not None:
            try:
                progress(reached, text)
            except KeyboardInterrupt:
                patience().interrupt()

    return report


def _validation(validation: Any) -> tuple[float, list[Record]]:
    if validation is None:
        return 0.0, []
    if isinstance(validation, list | tuple):
        return 0.0, as_records(validation, "validation record")
    is_number = isinstance(validation, numbers.Real) and not isinstance(validation, bool)
    if not (is_number and 0 <= float(validation) <= 0.5):
        raise InputError(
            f"validation must be a share from 0 to 0.5, or records (u, y), but is {validation!r:.60}."
        )
    return float(validation), []


def _one_rate(plant: Plant, dt: float | None) -> float | None:
    if plant.dt and dt and not math.isclose(plant.dt, dt, rel_tol=1e-3):
        raise InputError(
            f"The plant is sampled at {plant.dt:g} s, but the records at {dt:g} s. Use one rate."
        )
    return plant.dt or dt


def _own(
    plant: Plant,
    order: int | None,
    free: Sequence[str] | None,
    delays: tuple[int, ...] | None,
    records: Sequence[Record],
) -> Own:
    if order is not None:
        raise InputError("A plant of your own has its own order. Leave order out.")
    if fitted_model_in(plant) is not None:
        raise InputError('This plant is itself a fit. Fit all the records together with model="auto".')
    leaves, added = (
        free_leaves(plant, free),
        delays if delays and len(set(delays)) > 1 else max(delays or [0]),
    )
    plant, u = delayed(plant, added), records[0].u[: max(MOST_FITTED // records[0].u.shape[1] ** 2, 500)]
    paths = leading(detect_timing(plant, u.reshape(-1, *plant.channels.u_shape)))
    checked_delays(latest(paths), records)
    return Own(plant, leaves, paths, added)


def _general(
    kind: str,
    order: int | None,
    free: Sequence[str] | None,
    delays: tuple[int, ...] | None,
    records: Sequence[Record],
) -> Wanted:
    if free is not None:
        raise InputError(
            "free names the params of a plant of your own. Pass that plant as model, or leave free out."
        )
    if order is None:
        return Wanted(kind, None, delays)
    order, useful = count("order", order, 1), [len(record.y) - max(delays or [0]) for record in records]
    most = max(1, min(MOST_STATES, sum(useful) // 8, min(useful) // 2))
    if order > most:
        raise InputError(
            f"order is {order}, but at most {most} states can be fitted to these {sum(useful)} samples "
            f"(and {MOST_STATES} to any). Lower it."
        )
    if kind == "mass" and order != 2:
        raise InputError("A mass has two states. Leave order out.")
    return Wanted(kind, order, delays)
