"""The simpler forms in which a fit returns its models, where they hold them."""

from collections.abc import Sequence

import numpy as np

from jilc.fitting.data.paths import inputs_of, latest, soonest
from jilc.fitting.data.records import Record, Units
from jilc.fitting.models.general import GeneralModel, Params
from jilc.fitting.models.paths import LinearPaths
from jilc.fitting.models.stacked import StackedModel
from jilc.plants.base import Plant


def on_one_axis(model: StackedModel) -> Plant:
    """Without the axes of the channels."""
    ((layout, (path,), stops, span),) = model.structures
    params = {name: model.params[name].reshape(shape) for name, shape in layout.shapes(flat=True).items()}
    units = Units(*(np.reshape(each, ()) for each in model.units))
    saturation = model.saturation[0] if np.isfinite(model.saturation).any() else None
    return GeneralModel(params, units, saturation, stops, path.delay, span, model.dt, layout.memory).delayed()


def as_linear_paths(model: StackedModel, starts: Sequence[Sequence[Record]]) -> Plant:
    """In the user's units. Each output starts as the mean of its own records in `starts` does."""
    steps, rows = np.arange(max(layout.order + latest(paths) for layout, paths, *_ in model.structures)), []
    for i, records in enumerate(starts):
        u, y = (
            np.mean([x.take(steps, 0, mode="clip") for x in xs], axis=0) for xs in zip(*records, strict=True)
        )
        rows.append(_row(model, i, Record(u, y[:, 0])))
    params = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return LinearPaths(params, model.dt, _channels=model.channels)


def _row(model: StackedModel, output: int, first: Record) -> Params:
    """`first` has a sample for each state."""
    (n, *_), paths, *_ = model.structures[output]
    A, B, c, x = (model.params[name][output, :n] for name in ("A", "B", "c", "x0"))
    A, B, wait, states = A[:, :n], B[:, : len(paths)], latest(paths), len(first.y)
    u_mean, u_scale, y_mean, y_scale = (each[output] for each in model.units)
    u_mean, u_scale, den = u_mean[: len(paths)], u_scale[: len(paths)], np.poly(A).real
    responses = np.array([np.linalg.matrix_power(A, k)[0] @ np.column_stack([B, c]) for k in range(n)])
    *nums, constant = (y_scale * np.convolve(den, response)[:n] for response in responses.T)
    b = np.zeros((states, first.u.shape[1]))
    for (j, delay), num, scale in zip(paths, nums, u_scale, strict=True):
        b[delay : delay + n, j] = num / scale
    level = constant.sum() + y_mean * den.sum() - b.sum(axis=0)[inputs_of(paths)] @ u_mean
    # The start is whatever gives these outputs: the measured ones while some inputs are yet to arrive, and
    # otherwise the model's own.
    y = first.y.copy()
    y[: soonest(paths)] = y[soonest(paths)] if soonest(paths) < wait else y_mean + y_scale * x[0]
    for t in range(wait, wait + n):
        y[t] = y_mean + y_scale * x[0]
        x = A @ x + B @ ((np.array([first.u[t - delay, j] for j, delay in paths]) - u_mean) / u_scale) + c
    driven = sum(map(np.convolve, first.u.T, b.T), level)[: states - 1]
    x0 = (np.convolve(y, den)[:states] - np.append(0.0, driven)) * (np.arange(states) < wait + n)
    return {"a": np.pad(den[1:], (0, states - n)), "b": b, "c": level, "x0": x0}
