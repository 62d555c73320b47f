"""A tuned learner's forecast, in a learner's file or a rig's."""

from typing import Any

from jilc.checks import count
from jilc.files.entries import array_of, entry_of
from jilc.learners.forecast import Forecast, Outline


def forecast_to_dict(forecast: Forecast) -> dict[str, Any]:
    return forecast._asdict() | {"task": forecast.task._asdict()}


def forecast_in(entry: Any) -> Forecast:
    task, last, low = entry_of(entry, "task"), entry_of(entry, "good_for"), array_of(entry, "low", (-1,))
    reference, u0 = array_of(task, "reference", (-1, -1)), array_of(task, "u0", (-1, -1))
    return Forecast(
        low,
        array_of(entry, "high", low.shape, sign="non-negative"),
        array_of(entry, "peak_input", (len(low), u0.shape[1]), sign="non-negative"),
        array_of(entry, "scales", reference.shape[1:], sign="positive"),
        Outline(entry_of(task, "horizon", int), reference, u0, array_of(task, "weights", reference.shape)),
        None if last is None else count("good_for", last),
    )
