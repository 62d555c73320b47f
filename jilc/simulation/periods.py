"""Periodic tasks: the machine never stops, so each period begins where the last one ended."""

from typing import Any, NamedTuple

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

_OF_THE_SPAN, _OF_THE_PEAK = 1e-4, 1e-6


class Pace(NamedTuple):
    """The periods that run under a trial's input unmeasured: before the measured one, and after it."""

    settle: int = 0
    wait: int = 0

    @classmethod
    def of(cls, periodic: Any, settle: Any, wait: Any) -> "Pace":
        pace = cls(count("settle", settle), count("wait", wait))
        if not as_periodic(periodic) and any(pace):
            raise InputError("settle and wait count the periods of a periodic task. Add periodic=True.")
        return pace

    @property
    def periods(self) -> int:
        return self.settle + 1 + self.wait


def as_periodic(given: Any) -> bool:
    instance("periodic", given, (bool, np.bool_), "True or False")
    return bool(given)


def run_periods(
    machine: Machine | None,
    pace: Pace,
    plant: Plant,
    around: ControlLoop,
    u: Array,
    perturbation: Perturbation | None = None,
    **options: bool,
) -> tuple[Machine, Trial]:
    """One trial, from where a machine was left or afresh. All its periods meet the same perturbation.

    With several periods, `total_input` is the largest size that each sample had in any of them.
    """
    if pace.periods == 1:
        return continued(machine, plant, around, u, perturbation, **options)

    def period(machine: Machine, _: None) -> tuple[Machine, Trial]:
        return continued(machine, plant, around, u, perturbation, **options)

    machine, trials = jax.lax.scan(period, machine, length=pace.periods)  # type: ignore[arg-type]
    measured = jax.tree.map(lambda x: x[pace.settle], trials)
    return machine, measured._replace(total_input=jnp.max(jnp.abs(trials.total_input), axis=0))


def run_in(plant: Plant, around: ControlLoop, u: Array) -> tuple[Machine, Trial]:
    """The last of `RUN_IN` undisturbed periods of a prepared plant, from rest."""
    first = started(plant, around, jnp.zeros(plant.channels.y_shape))
    machine, trials = jax.lax.scan(lambda x, _: continued(x, plant, around, u), first, length=RUN_IN)
    return machine, jax.tree.map(lambda x: x[-1], trials)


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
