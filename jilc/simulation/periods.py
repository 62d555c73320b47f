"""Periodic tasks: the machine never stops, so each period begins where the last one ended."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.checks import Value, count, instance, is_traced
from jilc.errors import InputError
from jilc.plants.base import Plant
from jilc.simulation.rollout import ControlLoop, Machine, Perturbation, Trial, continued, started

RUN_IN = 8
"""After so many periods under one input, a model is taken to repeat itself."""

_MOST = 10_000
_OF_THE_SPAN, _OF_THE_PEAK = 1e-4, 1e-6


def as_repetition(periodic: Any, settle: Any, wait: Any = 0) -> tuple[bool, int | None, int]:
    """Those arguments of a problem or a rig, checked."""
    instance("periodic", periodic, (bool, np.bool_), "True or False")
    settle, wait = (
        None if settle is None else count("settle", settle, 0, _MOST),
        count("wait", wait, 0, _MOST),
    )
    if not periodic and (settle or wait):
        raise InputError(
            "settle and wait count the periods of a periodic task. Add periodic=True (--periodic)."
        )
    return bool(periodic), settle, wait


def run_periods(
    machine: Machine | None,
    periods: int,
    plant: Plant,
    around: ControlLoop,
    u: Array,
    perturbation: Perturbation | None = None,
    shown: int = 0,
    **options: bool,
) -> tuple[Machine, Trial]:
    """Several periods under one input and one perturbation: the machine after them, and the `shown` one.

    A single one may start afresh, with no `machine`.
    """

    def period(machine: Any, _: None) -> tuple[Machine, Trial]:
        return continued(machine, plant, around, u, perturbation, **options)

    if periods == 1:
        return period(machine, None)
    assert machine is not None
    left, trials = jax.lax.scan(period, machine, length=periods)
    return left, jax.tree.map(lambda x: x[shown], trials)


def run_in(plant: Plant, around: ControlLoop, u: Array) -> tuple[Machine, Trial]:
    """The last of `RUN_IN` undisturbed periods of a prepared plant, from rest."""
    first = started(plant, around, jnp.zeros(plant.channels.y_shape))
    return run_periods(first, RUN_IN, plant, around, u, shown=-1)


def require_a_seam(reference: Value, weights: Value | None) -> None:
    """y_d(T) is y_d(0) of the next period. An end that has no weight may be anything."""
    if is_traced(reference, weights):
        return
    columns = np.reshape(reference, (len(reference), -1))
    slack = _OF_THE_SPAN * np.ptp(columns, axis=0) + _OF_THE_PEAK * np.abs(columns).max(axis=0)
    counted = True if weights is None else np.all(np.reshape(weights, columns.shape)[[0, -1]] > 0, axis=0)
    for i in np.flatnonzero((np.abs(columns[-1] - columns[0]) > slack) & counted)[:1]:
        raise InputError(
            f"A periodic reference must end where it begins, but it goes from {columns[0, i]:.6g} to "
            f"{columns[-1, i]:.6g}. Give y_d(0..T), with the first sample again as the last. For an axis "
            "that keeps turning, give its deviation from a steady speed."
        )
