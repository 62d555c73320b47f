"""`fit`: from logged records to a plant, its uncertainty, and its error on held-out data."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jilc.checks import choice, count, instance
from jilc.errors import InputError, warn
from jilc.fitting.data import records as logs, same_row as rows
from jilc.fitting.data.preparation import Loop, decimated, slowness, windowed, with_controller
from jilc.fitting.data.records import Record
from jilc.fitting.findings import Findings, error_of, thinned
from jilc.fitting.models.general import Units, general_model_in
from jilc.fitting.models.paths import LinearPaths
from jilc.fitting.nonlinear.own import fit_own, free_leaves, leaf_names
from jilc.fitting.nonlinear.search import Progress
from jilc.fitting.nonlinear.simulated import Data
from jilc.fitting.nonlinear.solver import one_blas_thread
from jilc.fitting.result import Fit
from jilc.fitting.several import Request, fit_several
from jilc.fitting.validation.choice import Choice, Option, choose
from jilc.fitting.validation.diagnosis import Evidence, diagnose
from jilc.fitting.validation.split import Split
from jilc.fitting.validation.uncertainty import uncertainty
from jilc.plants.base import Plant, as_sampling_time
from jilc.plants.channels import Channels
from jilc.plants.delayed import Delayed
from jilc.simulation.analysis.delay import detect_timing
from jilc.simulation.feedback import Feedback

KINDS = ("auto", "linear", "nonlinear", "mass")
MOST_STATES = 10
_MOST_SHOWN = 100_000


class _Logs(NamedTuple):
    """The records as they are fitted, any separate ones to check on, and what was noticed in them."""

    records: list[Record]
    separate: list[Record]
    same_row: bool
    loop: Loop | None
    notices: list[str]


@one_blas_thread()
def fit(
    records: Any,
    model: str | Plant = "auto",
    *,
    order: int | None = None,
    delay: Any = None,
    dt: float | None = None,
    free: Sequence[str] | None = None,
    validation: Any = 0.25,
    seed: int = 0,
    progress: Progress | None = None,
    window: tuple[float | None, float | None] | None = None,
    decimate: int = 1,
    same_row: bool | None = None,
    feedback: Feedback | None = None,
    reference: Any = None,
    feedforward: bool = False,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> Fit:
    """Fit a differentiable plant to logged records, by its simulation error.

    Args:
        records: one pair (u, y), or a list of them. u(t) and y(t) are taken at the same instants, from
            t = 0. y has one sample more than u, or as many, and then the last u is not used. On several axes
            they are arrays with a column for each channel, and the model is linear or your own.
        model: "linear"; "nonlinear", which adds a small network; "mass", with friction; "auto", which
            takes the simplest that the data support; or a plant of your own, whose `params` are the
            first guess.
        order: the number of states of a general model. It is found unless given.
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

    Examples:
        >>> u = np.random.default_rng(0).normal(size=60)
        >>> y = np.convolve(u, [0.0, 0.0, *(0.5 ** np.arange(60))])[:61]
        >>> found = jilc.fit((u, y)).summary()
        >>> found["model"], found["order"], found["delay"]
        ('linear', 1, 1)
    """
    own, dt = isinstance(model, Plant), as_sampling_time(dt)
    given, (share, separate) = logs.as_records(records), _validation(validation)
    rng, decimate = np.random.default_rng(count("seed", seed)), count("decimate", decimate, 1)
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function of (fraction, text).")
    instance("same_row", same_row, (bool, type(None)), "True, False or None")
    tell = _onwards(progress)
    if feedback is None:
        if reference is not None or feedforward:
            raise InputError(
                "reference and feedforward describe a closed loop. Give its controller as feedback."
            )
        found = _in_open_loop(given, separate, window, dt, decimate, same_row, own)
    elif decimate > 1 or same_row:
        raise InputError("A controller runs on the logged samples, so they cannot be decimated or shifted.")
    else:
        found = _in_closed_loop(given, separate, window, dt, feedback, reference, feedforward)
    data, dt = found.records, dt and float(f"{dt * decimate:.15g}")
    logs.require_information(data, own)
    logs.require_alike([*data, *found.separate])
    channels = logs.channels_of(data[0])
    if isinstance(model, Plant) and model.channels.counts != channels.counts:
        raise InputError(
            f"The plant has {model.channels}, but the records have {channels}. Check their columns."
        )
    named = Channels.of(
        channels.inputs if inputs is None else inputs, channels.outputs if outputs is None else outputs
    )
    if named.counts != channels.counts:
        raise InputError(f"The records have {channels}, but the names are for {named}. Give one for each.")
    if named != channels and (own or not channels.several):
        warn(
            "inputs and outputs name only the channels of a general model of several axes, and are not used."
        )
    if channels.several:
        return fit_several(
            _on_several_axes(model, order, free, delay, dt, share, named),
            found,
            rng,
            tell,
            _MOST_SHOWN,
        )
    delay, added = None if delay is None else logs.checked_delay(delay, data), 0
    names: tuple[str, ...] = ()
    if isinstance(model, Plant):
        dt, added, leaves = _one_rate(model, dt), delay or 0, _own_leaves(model, order, free)
        model = Delayed(model, added) if added else model
        delay = logs.checked_delay(detect_timing(model, data[0].u[: logs.MOST_FITTED]).delay, data)
        names = tuple(leaf_names(model.params)[i] for i in leaves)
    else:
        order = _checked_order(choice("model (or a jilc plant)", model, KINDS), order, delay, free, data)

    def fitted(split: Split, tell: Progress) -> Choice:
        if isinstance(model, Plant):
            return _fit_own(model, leaves, split, delay or 0, rng, tell)
        return _fit_general(model, split, order, delay, dt, rng, tell)

    split = Split.of(data, share, found.separate, delay or 0, found.loop and found.loop.controller)
    chosen = fitted(split, tell)
    tell(0.8, "checking on held-out data")
    best = chosen.option.solutions[0]
    traces, held_out = split.fitted(best), split.held_out(best)
    if split.kept is not data and _shows_more(error_of(held_out), error_of(traces), chosen.closest, data):
        whole = Split(data, [], [], split.controller)
        again = fitted(whole, lambda fraction, text: tell(0.8 + fraction / 8, f"on all the data: {text}"))
        other = again.option.solutions[0]
        if again.option.flaws <= chosen.option.flaws and error_of(split.held_out(other)) < error_of(held_out):
            chosen, best, traces, split = again._replace(refitted=True), other, whole.fitted(other), whole

    tell(0.9, "drawing plausible models")
    disturbance, gain = uncertainty(chosen.option.solutions, split.kept, rng, chosen.others)
    plant, u, y = best.objective.plant(best.z), logs.inputs(data), logs.outputs(data)
    general = general_model_in(plant)
    stride = math.ceil(max([len(y), *(len(trace.measured) for trace in held_out)]) / _MOST_SHOWN)
    findings = Findings(
        thinned(traces, stride),
        thinned(held_out, stride),
        (float(u.min()), float(u.max())),
        gain,
        (delay or 0) if general is None else general.wait,
        dt,
        names,
        added,
        found.same_row,
        found.loop,
        (len(data), len(y)),
        (float(y.min()), float(y.max())),
    )
    result = Fit(plant, disturbance, (), findings)
    messages = [
        *found.notices,
        *diagnose(result, Evidence(chosen, split, unchecked=bool(share and not held_out))),
    ]
    tell(1.0, "done")
    return dataclasses.replace(result, warnings=tuple(messages))


def _on_several_axes(
    model: str | Plant,
    order: Any,
    free: Any,
    delay: Any,
    dt: float | None,
    share: float,
    named: Channels,
) -> Request:
    if isinstance(model, Plant):
        leaves = _own_leaves(model, order, free)
        own = tuple(leaf_names(model.params)[i] for i in leaves)
        return Request(model, leaves, own, None, delay, _one_rate(model, dt), share, model.channels)
    _checked_order(choice("model (or a jilc plant)", model, KINDS), None, None, free, ())
    return Request(
        model, (), (), order if order is None else count("order", order, 1), delay, dt, share, named
    )


def _onwards(progress: Progress | None) -> Progress:
    reached = 0.0

    def tell(fraction: float, text: str) -> None:
        nonlocal reached
        reached = max(reached, fraction)
        if progress is not None:
            progress(reached, text)

    return tell


def _in_open_loop(
    records: list[Record],
    separate: list[Record],
    window: Any,
    dt: float | None,
    decimate: int,
    same_row: bool | None,
    own: bool,
) -> _Logs:
    records, notices = windowed(records, window, dt), []
    logs.require_information(records, own)
    if (
        same_row is None
        and not own
        and decimate == 1
        and records[0].u.ndim == 1
        and rows.responds_in_its_row(records)
    ):
        same_row, notices = True, [rows.NOTICE]
    parts = [
        decimated(rows.shifted(part) if same_row else part, decimate) if part else []
        for part in (records, separate)
    ]
    return _Logs(parts[0], parts[1], bool(same_row), None, notices)


def _in_closed_loop(
    records: list[Record],
    separate: list[Record],
    window: Any,
    dt: float | None,
    feedback: Feedback,
    reference: Any,
    feedforward: bool,
) -> _Logs:
    both, errors, controller, notices = with_controller(
        records + separate, feedback, reference, feedforward, dt
    )
    size = len(records)
    missed = logs.outputs(windowed(errors[:size], window, dt))
    loop = Loop(controller, logs.rms(missed) if missed.ndim == 1 else list(map(logs.rms, missed.T)))
    return _Logs(windowed(both[:size], window, dt), both[size:], False, loop, notices)


def _shows_more(held_out: float, fitted: float, closest: float, records: Sequence[Record]) -> bool:
    """Whether the held-out data show the plant in a way that the others do not, and so must be fitted too.

    They may have surprised the chosen model, or ruled out one that came far closer to the other data.
    """
    surprise = held_out > 2 * fitted or fitted > 3 * closest
    return surprise and held_out > 0.02 * float(logs.outputs(records).std())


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


def _one_rate(plant: Plant, dt: float | None) -> float | None:
    if plant.dt and dt and not math.isclose(plant.dt, dt, rel_tol=1e-3):
        raise InputError(
            f"The plant is sampled at {plant.dt:g} s, but the records at {dt:g} s. Use one rate."
        )
    return plant.dt or dt


def _own_leaves(plant: Plant, order: Any, free: Any) -> tuple[int, ...]:
    if order is not None:
        raise InputError("A plant of your own has its own order. Leave order out.")
    if general_model_in(plant) is not None or isinstance(plant.core, LinearPaths):
        raise InputError('This plant is itself a fit. Fit all the records together with model="auto".')
    return free_leaves(plant, free)


def _checked_order(
    kind: str, order: Any, delay: int | None, free: Any, records: Sequence[Record]
) -> int | None:
    if free is not None:
        raise InputError(
            "free names the params of a plant of your own. Pass that plant as model, or leave free out."
        )
    if order is None:
        return None
    order, useful = count("order", order, 1), [len(record.y) - (delay or 0) for record in records]
    most = max(1, min(MOST_STATES, sum(useful) // 8, min(useful) // 2))
    if order > most:
        raise InputError(
            f"order is {order}, but at most {most} states can be fitted to these {sum(useful)} samples "
            f"(and {MOST_STATES} to any). Lower it."
        )
    if kind == "mass" and order != 2:
        raise InputError("A mass has two states. Leave order out.")
    return order


def _fit_own(
    plant: Plant, leaves: tuple[int, ...], split: Split, delay: int, rng: np.random.Generator, tell: Progress
) -> Choice:
    """Only the start of a record has a known state, so a long log gives its first samples."""
    tell(0.0, "fitting the plant's parameters")
    records = split.kept
    if len(logs.outputs(records)) > logs.MOST_FITTED:
        records = logs.shortened(records, [min(len(y), logs.MOST_FITTED // len(records)) for _, y in records])
    return Choice(
        Option([fit_own(plant, leaves, records, delay, split.controller, rng)], frozenset(), np.nan)
    )


def _fit_general(
    kind: str,
    split: Split,
    order: int | None,
    delay: int | None,
    dt: float | None,
    rng: np.random.Generator,
    tell: Progress,
) -> Choice:
    long = len(logs.outputs(split.kept)) > logs.MOST_FITTED
    length = int(np.clip(10 * slowness(split.kept), 2000, logs.MOST_FITTED // 4)) if long else 0
    records, units, controller = logs.segments(split.kept, length), Units.of(split.kept), split.controller
    if controller is not None:
        ratio = units.y_scale / units.u_scale
        controller = controller._replace(C=ratio * controller.C, D=ratio * controller.D)
    trials = logs.are_trials(split.kept) and len(records[0].y) == len(split.kept[0].y)
    frame = (len(records), max(len(record.u) for record in records))
    data = Data(units.normalised(records), units, trials, frame, logs.saturation(records), dt, controller)
    return choose(data, split, kind, order, delay, rng, tell, length)
