"""A task: a plant, the output that it should follow, and what surrounds it."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import numpy as np

from jilc.checks import Value, count, instance, is_traced, parameter, real
from jilc.errors import InputError, unknown
from jilc.plants.base import Plant
from jilc.plants.limits import Limits
from jilc.simulation.delay import detect_delay
from jilc.simulation.feedback import Feedback
from jilc.simulation.operating_point import warn_of_a_jump
from jilc.simulation.rollout import Surroundings


class Bounds(eqx.Module):
    """Bounds on the plant that you vouch for. A guarantee needs them: they are the paper's assumption (A1).

    Args:
        gain_min, gain_max: the range of the input gain ∂f/∂u(t). Both are negative for a negative gain.
        slope_max: a bound on every partial derivative of f. Given, it is β_f, as (19) is printed.
            Otherwise β_f is the largest input gain, which is all that the proof uses.
    """

    gain_min: Value = parameter("gain_min")
    gain_max: Value = parameter("gain_max")
    slope_max: Value = parameter("slope_max", sign="positive", optional=True, default=None)

    def __check_init__(self) -> None:
        if is_traced(self):
            return
        if self.gain_min > self.gain_max:
            raise InputError(
                f"gain_min ({self.gain_min:g}) is above gain_max ({self.gain_max:g}). Swap them."
            )
        if self.gain_min <= 0 <= self.gain_max:
            raise InputError(
                f"An input gain in [{self.gain_min:g}, {self.gain_max:g}] can vanish or change sign, which "
                "breaches assumption (A1). gain_min and gain_max must be both positive or both negative."
            )
        if self.slope_max is not None and self.slope_max < max(self.gain_max, -self.gain_min):
            raise InputError(
                "slope_max bounds the input gain too, so it cannot be below it. Raise slope_max."
            )


class Problem(eqx.Module):
    """A task to learn: a plant, the output that it should follow, and any limits or feedback.

    Args:
        plant: from `from_lti`, `NARX`, `StateSpace`, `ODE` or a fit.
        reference: the wanted output y_d(0..T).
        u0: the first trial's input u(0..T-1), or one number for all of it. Zero by default.
        bounds: declared bounds on the plant, for the certificate.
        limits: limits on the plant's whole input. The learner is told what was really applied.
        feedback: a controller that runs beside the learned input.
        delay: u(t) first moves y(t + 1 + delay). It is detected unless given. The samples
            y(1..delay), which no input can reach, are left out of every error.

    Examples:
        >>> plant = jilc.from_lti(([900], [1, 42, 900]), dt=0.01, delay=3)
        >>> jilc.Problem(plant, np.linspace(0, 1, 101)).delay
        3
    """

    plant: Plant
    reference: Value
    u0: Value
    bounds: Bounds | None
    limits: Limits | None
    feedback: Feedback | None
    delay: int = eqx.field(static=True)

    def __init__(
        self,
        plant: Plant,
        reference: Value,
        u0: Value | None = None,
        bounds: Bounds | None = None,
        *,
        limits: Limits | None = None,
        feedback: Feedback | None = None,
        delay: int | None = None,
    ) -> None:
        instance("plant", plant, Plant, "a plant such as jilc.NARX(...) or jilc.from_lti(...)")
        for value, kind in ((bounds, Bounds), (limits, Limits), (feedback, Feedback)):
            instance(kind.__name__.lower(), value, (kind, type(None)), f"a jilc.{kind.__name__}")
        if feedback and feedback.dt and plant.dt and not np.isclose(feedback.dt, plant.dt, rtol=1e-9, atol=0):
            raise InputError(
                f"The feedback runs at {feedback.dt:g} s and the plant at {plant.dt:g} s. Use one dt."
            )
        self.plant, self.bounds, self.limits, self.feedback = plant, bounds, limits, feedback
        self.reference, self.u0 = reference_and_input(reference, u0)
        self.delay = detect_delay(plant, self.u0) if delay is None else count("delay", delay)
        if feedback is not None:
            self.plant = plant.beside(feedback.matrices)
        if self.delay >= len(self.u0):
            raise InputError(f"A delay of {self.delay} leaves no sample to track. Lengthen the reference.")
        if not is_traced(plant, self.reference, self.u0) and plant.origin is None:
            warn_of_a_jump(plant, self.reference, self.u0, self.delay)

    @property
    def horizon(self) -> int:
        """T, the number of steps in a trial."""
        return self.u0.shape[-1]

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed. A new plant has its delay detected again."""
        arguments = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name in changes.keys() - arguments.keys():
            raise unknown("field of Problem", name, arguments)
        if "plant" in changes:
            arguments["delay"] = None
        return type(self)(**arguments | changes)

    def surroundings(self) -> Surroundings:
        controller = None if self.feedback is None else self.feedback.matrices()
        return Surroundings(self.reference, controller, self.limits)


def reference_and_input(reference: Value, u0: Value | None) -> tuple[Value, Value]:
    """The reference [T+1] and the first input [T], checked against each other."""
    reference = real("reference", reference, (1,))
    horizon = len(reference) - 1
    if horizon < 1:
        raise InputError("reference holds y_d(0..T), so it needs at least two samples.")
    u0 = real("u0", 0.0 if u0 is None else u0, (0, 1))
    if u0.shape not in ((), (horizon,)):
        raise InputError(
            f"u0 has {len(u0)} samples, but a reference of {horizon + 1} (t = 0..T) needs "
            f"{horizon} (t = 0..T-1)."
        )
    return reference, u0 + np.zeros(horizon)


def check_problem(problem: Any) -> None:
    instance("problem", problem, Problem, "a jilc.Problem, such as jilc.examples.paper()")
