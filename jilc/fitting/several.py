"""`fit` on several axes: prepare the records, fit a model, and judge it output by output."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jilc.checks import counts
from jilc.errors import InputError
from jilc.fitting import several_models as models
from jilc.fitting.data import records as logs
from jilc.fitting.data.preparation import Loop
from jilc.fitting.data.records import Record
from jilc.fitting.findings import Findings, Trace, thinned
from jilc.fitting.path_search import MOST_ORDER
from jilc.fitting.result import POOR
from jilc.fitting.several_result import AxesFit
from jilc.fitting.validation.residuals import correlation
from jilc.fitting.validation.uncertainty import repeating_share
from jilc.plants.base import Plant
from jilc.plants.channels import Channels
from jilc.plants.delayed import delayed
from jilc.simulation.analysis.delay import detect_timing
from jilc.simulation.disturbance import Disturbance

_ALIKE = 1e-3


class Request(NamedTuple):
    """The checked arguments of `fit`. `leaves` are those to fit of a plant of the user's own."""

    model: str | Plant
    leaves: tuple[int, ...]
    names: tuple[str, ...]
    order: int | None
    delay: Any
    dt: float | None
    share: float
    channels: Channels


def fit_several(
    asked: Request, found: Any, rng: np.random.Generator, tell: Callable[[float, str], None], most_shown: int
) -> AxesFit:
    """`found` holds the prepared logs."""
    records, controller = found.records, found.loop and found.loop.controller
    delay = None if asked.delay is None else counts("delay", asked.delay)
    latest = max(logs.checked_delay(late, records) for late in np.ravel(delay or 0).tolist())
    plan = logs.kept_lengths(records, asked.share, latest + logs.SHORTEST) if asked.share else None
    kept = records if plan is None else logs.shortened(records, plan)
    checks = [(each, 0) for each in found.separate]
    checks += [(each, seen) for each, seen in zip(records, plan or (), strict=False) if seen < len(each.y)]
    fitted = logs.shortened(kept, [min(len(y), logs.MOST_FITTED // len(kept)) for _, y in kept])
    if isinstance(asked.model, Plant):
        tell(0.0, "fitting the plant's parameters")
        model = models.of_own_plant(delayed(asked.model, delay or 0), asked.leaves, fitted, controller, rng)
    else:
        model = models.linear(
            fitted,
            asked.channels,
            _checked_order(asked),
            _delays(delay, asked.channels),
            asked.dt,
            controller,
            rng,
            tell,
        )
    if any(len(each.y) <= models.warm_up(model.plant) for each, seen in checks if not seen):
        raise InputError(
            f"A held-out record needs over {models.warm_up(model.plant)} samples. "
            "Give a longer one, or validation=0."
        )

    def traced(record: Record, known: int, scored: int) -> Trace:
        return Trace(record.y, models.run_from(model.plant, *record, known, controller), scored)

    traces = [traced(each, len(each.y), 0) for each in kept]
    held_out = [traced(each, *[seen or models.warm_up(model.plant)] * 2) for each, seen in checks]
    u, y = logs.inputs(records), logs.outputs(records)
    stride = math.ceil(max([y.size, *(trace.measured.size for trace in held_out)]) / most_shown)
    timing = detect_timing(model.plant, records[0].u[:2000])

    def findings(i: int) -> Findings:
        own = (
            thinned(tuple(Trace(t.measured[:, i], t.simulated[:, i], t.scored) for t in part), stride)
            for part in (traces, held_out)
        )
        loop = found.loop and Loop(controller, float(found.loop.tracking_error[i]))
        late, extent = timing.delay + int(timing.lags.waits[i]), (float(y[:, i].min()), float(y[:, i].max()))  # type: ignore[union-attr]
        added = delay if delay and isinstance(asked.model, Plant) else 0
        return Findings.of_output(
            next(own),
            next(own),
            late,
            asked.dt,
            asked.names,
            added,
            found.same_row,
            loop,
            (len(records), len(y)),
            extent,
        )

    by_output = tuple(map(findings, range(y.shape[1])))
    result = AxesFit(
        model.plant,
        _disturbance(model, traces, kept),
        (),
        by_output[0],
        by_output,
        np.stack([u.min(0), u.max(0)]),
    )
    tell(1.0, "done")
    unchecked = ["Too little data is left to hold any out, so the model is unchecked. Log more."] * bool(
        asked.share and not checks
    )
    return dataclasses.replace(result, warnings=(*found.notices, *unchecked, *_doubts(result, kept)))


def _checked_order(asked: Request) -> int | None:
    if asked.model not in ("auto", "linear"):
        raise InputError(
            f'On several axes, model must be "linear" or a plant of your own, not {asked.model!r}.'
        )
    if asked.order is not None and asked.order > MOST_ORDER:
        raise InputError(
            f"On several axes, order counts the poles of each output, and must be at most {MOST_ORDER}."
        )
    return asked.order


def _delays(delay: Any, channels: Channels) -> tuple[int, ...] | None:
    each = (delay,) * len(channels.inputs) if isinstance(delay, int) else delay
    if each is not None and len(each) != len(channels.inputs):
        raise InputError(
            f"delay has {len(each)} entries, but the records have {channels}. Give one for each input."
        )
    return each


def _disturbance(model: models.Model, traces: Sequence[Trace], records: Sequence[Record]) -> Disturbance:
    trials, spread = models.are_trials(records), logs.outputs(records).std(axis=0)
    delta = np.std([y[0] for _, y in records], axis=0, ddof=1) if trials else 0 * spread
    delta = np.where(delta > 1e-9 * spread, delta, 0)
    errors = np.clip(np.nan_to_num(np.concatenate([trace.error for trace in traces])), -1e100, 1e100)
    if model.models is None:
        return Disturbance(0 * delta, delta, kind="gaussian")
    first = np.concatenate([np.arange(len(trace.error)) == 0 for trace in traces])
    colour = min(float(np.mean([correlation(error, first) for error in errors.T])), 0.99)
    colour = colour if colour > 2 / len(errors) ** 0.5 else 0.0
    repeating = np.array(
        [repeating_share(error.reshape(len(traces), -1), colour) if trials else 0 for error in errors.T]
    )
    size = np.sqrt(np.mean(errors**2, axis=0))
    parts = {"colour": colour or None, "repeating_w": size * repeating**0.5 if repeating.any() else None}
    return Disturbance(size * (1 - repeating) ** 0.5, delta, kind="gaussian", models=model.models, **parts)  # type: ignore[arg-type]


def _doubts(fit: AxesFit, records: Sequence[Record]) -> list[str]:
    found, linear = [], fit.summary()["model"] == "linear"
    held_out = fit.rmse if fit.validation_rmse is None else fit.validation_rmse
    for name, share, own, held, each in zip(
        fit.plant.channels.outputs, fit.relative_error, fit.rmse, held_out, fit._by_output, strict=True
    ):
        if share > POOR:
            whole = "its standard deviation" if each.loop is None else "the loop's tracking error"
            remedy = ", or fit a plant of your own if it is not linear" * linear
            found.append(
                f"The fit of {name} is poor: its free-run error is {share:.0%} of {whole}. "
                f"Check the columns, log more varied data{remedy}."
            )
        elif held > max(5 * own, 0.1 * each.scale):
            found.append(
                f"For {name}, the error on held-out data ({held:.3g}) is far above that on the fitted "
                f"records ({own:.3g}). Log more varied data."
            )
    moves = np.concatenate([np.diff(u, axis=0) for u, _ in records])
    sizes = np.linalg.svd(moves / (np.linalg.norm(moves, axis=0, keepdims=True) + 1e-300), compute_uv=False)
    if linear and sizes[-1] < _ALIKE**0.5 * sizes[0]:
        found.append(
            "The inputs move nearly in step, so the data hardly show what each does alone. "
            "Add separate noise to each."
        )
    parameters = {} if linear else fit._parameters()
    if loose := [name for name, x in parameters.items() if np.max(x["std"]) > 0.2 * np.abs(x["value"]).max()]:
        found.append(
            f"The data do not fix {', '.join(loose)} to within 20%. "
            "Fit fewer parameters, or log more varied data."
        )
    return found
