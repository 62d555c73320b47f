"""A task: a plant, the output that it should follow, and what surrounds it."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from jilc.checks import Value, instance, is_traced
from jilc.errors import InputError, unknown, warn
from jilc.learners.alignment import Aligned, cannot_repeat, fitted_to
from jilc.learners.base import Learner
from jilc.learners.task import Axes, Lags
from jilc.plants.base import Plant, warn_if_changed
from jilc.plants.channels import Channels
from jilc.plants.closed_loop import OnSetpoint, closed
from jilc.plants.limits import Limits
from jilc.simulation.analysis.delay import detect_timing
from jilc.simulation.analysis.operating_point import warn_of_a_jump
from jilc.simulation.analysis.pairing import Timing
from jilc.simulation.anchoring import Anchored, as_modelled
from jilc.simulation.arguments import as_entry_point, as_measured, as_scales, as_timing, first_input
from jilc.simulation.bounds import Bounds
from jilc.simulation.feedback import Feedback
from jilc.simulation.periods import as_repetition, require_a_seam
from jilc.simulation.reference import Target, as_target, output_scales
from jilc.simulation.rollout import ControlLoop
from jilc.simulation.scoring import Scoring, require_a_sample

_OUT_OF_PROPORTION = 10.0


class Problem(eqx.Module):
    """A task to learn: a plant, the output that it should follow, and any limits or feedback.

    Args:
        plant: from `from_lti`, `NARX`, `StateSpace`, `ODE` or a fit.
        reference: the wanted output y_d(0..T), or [T+1, outputs]. A reference that is mostly NaN
            gives waypoints: its other samples get no weight.
        u0: the first trial's input u(0..T-1), or one number for all of it. Zero by default. On several
            axes it is [T, inputs], or a level for each input.
        bounds: declared bounds on the plant, for the certificate.
        limits: limits on the plant's whole input. The learner is told what was really applied.
        feedback: a controller that runs beside the learned input.
        delay: u(t) first moves y(t + 1 + delay). It is detected unless given. The samples
            y(1..delay), which no input can reach, are left out of every error. On several axes there may be
            one for each output.
        weights: on the squared errors, [T+1] or [T+1, outputs], in the score and in the laws. Zero frees a
            sample.
        scales: for several outputs, the size by which each one's error is divided in the score. By default,
            how far its reference moves.
        learn: where the learned input enters a loop with feedback. "feedforward" adds it to the controller's
            action. "setpoint" adds it to the controller's setpoint, so it is in the output's unit.
        periodic: the machine never stops: y(0) of a period is y(T) of the one before, and the input joins up
            at the seam. Only the first period starts as the plant does.
        settle: on a periodic task, where each trial is one period, how many of them the learner sits out
            under each input before it learns. By default 1, or 0 for `PILC`, `PDILC` and `GradientILC`.
        wait: how many periods pass unrecorded after each trial, under its input, while the next is computed.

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
    weights: Value
    scales: Value
    learn: str = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    settle: int | None = eqx.field(static=True)
    wait: int = eqx.field(static=True)
    _lags: Lags = eqx.field(static=True, repr=False)
    _scales_given: bool = eqx.field(static=True, repr=False)
    _at_waypoints: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        plant: Plant,
        reference: Value,
        u0: Value | None = None,
        bounds: Bounds | None = None,
        *,
        limits: Limits | None = None,
        feedback: Feedback | None = None,
        delay: int | Sequence[int] | None = None,
        weights: Value | None = None,
        scales: Value | None = None,
        learn: str = "feedforward",
        periodic: bool = False,
        settle: int | None = None,
        wait: int = 0,
    ) -> None:
        instance("plant", plant, Plant, "a plant such as jilc.NARX(...) or jilc.from_lti(...)")
        for value, kind in ((bounds, Bounds), (limits, Limits), (feedback, Feedback)):
            instance(kind.__name__.lower(), value, (kind, type(None)), f"a jilc.{kind.__name__}")
        if feedback and feedback.dt and plant.dt and not np.isclose(feedback.dt, plant.dt, rtol=1e-9, atol=0):
            raise InputError(
                f"The feedback runs at {feedback.dt:g} s and the plant at {plant.dt:g} s. Use one dt."
            )
        channels = plant.channels
        if bounds is not None and channels.several:
            raise InputError(
                f"Bounds serve the paper's theorem, which does not cover {channels}. Leave them out."
            )
        if limits is not None:
            limits.check_inputs(channels.u_shape)
        self.plant, self.bounds, self.limits = plant, bounds, limits
        self.feedback = feedback and feedback.on(channels)
        self.reference, self.weights, self._at_waypoints = as_target(reference, weights, channels.y_shape)
        self.u0 = first_input(u0, len(self.reference) - 1, channels.u_shape)
        self.learn = as_entry_point(learn, feedback, bounds, channels)
        self.periodic, self.settle, self.wait = as_repetition(periodic, settle, wait)
        if periodic:
            require_a_seam(self.reference, self.weights)
        if isinstance(plant, Anchored) and len(plant.u) != len(self.u0):
            raise InputError(
                f"The model is anchored to a trial of {len(plant.u)} steps, but the reference has "
                f"{len(self.u0)}. Change the reference first, and anchor it to a trial of that."
            )
        if delay is None:  # The plant is new to the task, and may find its programs compiled already.
            warn_if_changed(plant)
        if self.feedback is not None:
            self.plant = plant.beside(self.feedback.matrices)
        driven = self._behind_the_input(as_modelled(self.plant if self.on_setpoint else plant))
        timing = detect_timing(driven, self.u0) if delay is None else as_timing(delay, channels)
        self.delay, self._lags = timing.delay, timing.axes(channels).lags
        if max(self.delays) >= len(self.u0):
            raise InputError(
                f"A delay of {max(self.delays)} leaves no sample to track. Lengthen the reference."
            )
        self.scales, self._scales_given = as_scales(scales, channels), scales is not None
        require_a_sample(self.scoring)
        if scales is None and len(channels.outputs) > 1:
            self.scales = output_scales(self.plant, self.control_loop(), self.u0, self.weights)
        if (
            not is_traced(plant, self.reference, self.u0)
            and plant.origin is None
            and plant is as_modelled(plant)
            and not self.on_setpoint
        ):
            warn_of_a_jump(plant, self.reference, self.u0, self.delay)

    @property
    def horizon(self) -> int:
        """T, the number of steps in a trial."""
        return self.u0.shape[-1 - len(self.channels.u_shape)]

    @property
    def channels(self) -> Channels:
        """The names of the plant's `inputs` and `outputs`."""
        return self.plant.channels

    @property
    def delays(self) -> tuple[int, ...]:
        """The delay of each output, behind the input that leads it.

        `delay` is the part that all paths share.
        """
        return tuple(self.delay + int(wait) for wait in self._lags.waits)

    @property
    def timing(self) -> Timing:
        return Timing(self.delay, self._lags)

    @property
    def axes(self) -> Axes | None:
        """The names and delays that a learner takes from a problem with several axes."""
        return self.timing.axes(self.channels) if self.channels.several else None

    @property
    def scoring(self) -> Scoring:
        scoring = Scoring(self.horizon, self.delay, self.channels, self._lags, self.weights, self.scales)
        return scoring.all_round() if self.periodic else scoring

    @property
    def on_setpoint(self) -> bool:
        return self.learn == "setpoint"

    @property
    def target(self) -> Target:
        """The reference with its weights. Given to `Problem` as a reference, it keeps any waypoints."""
        return Target(self.reference, self.weights, self._at_waypoints)

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed. A new plant has its delay detected again.

        The weights of waypoints go with their reference: a new one brings its own, or has none.
        """
        names = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]
        for name in changes.keys() - set(names):
            raise unknown("field of Problem", name, names)
        arguments = {name: getattr(self, name) for name in names}
        plain = self.timing == as_timing(self.delay, self.channels)
        arguments["delay"] = self.delay if plain else self.timing
        if "plant" in changes or changes.get("learn", self.learn) != self.learn:
            arguments["delay"] = None
        if not changes.get("periodic", True):
            arguments |= {"settle": None, "wait": 0}
        same = "reference" not in changes or changes["reference"] is self.reference
        weighted = self.weights is not None and not self._at_waypoints
        if same and self._at_waypoints:
            changes["reference"] = self.target._replace(weights=changes.get("weights", self.weights))
        # The constructor of a user's subclass may be older than these.
        later = {"weights": weighted, "scales": self._scales_given, "learn": self.on_setpoint}
        for name, used in (later | dict.fromkeys(("periodic", "settle", "wait"), self.periodic)).items():
            if not used:
                del arguments[name]
        changed = type(self)(**arguments | changes)
        if not same and changed.feedback and isinstance(changed.plant, Anchored):
            warn("The model is anchored to a trial on the old reference. Anchor it to one on the new.")
        return changed

    def anchored(self, u: Value | None, y: Value) -> Self:
        """The same task, with the model corrected so that it gives the measured `y` under the input `u`.

        A model misses friction, offsets and whatever else repeats. Tuning on the corrected one starts from
        the error that the machine really makes. Every plant that is drawn from it is corrected likewise.

        Args:
            u: the learned input of a trial on this reference, without what any feedback added. None is `u0`.
            y: its measured output, y(0..T) or y(1..T). On a periodic task, of a machine that has run in.

        Examples:
            >>> problem = jilc.examples.smooth()
            >>> y = jilc.respond(problem) + 0.3
            >>> bool(np.allclose(jilc.respond(problem.anchored(None, y)), y))
            True
        """
        u = self.u0 if u is None else as_measured("u", u, self.u0.shape)[: self.horizon]
        y = as_measured("y", y, self.reference[1:].shape)
        if not is_traced(y, self.reference):
            reach, wanted = (np.abs(x).max(axis=0) for x in (y, self.reference))
            if np.any((reach > _OUT_OF_PROPORTION * wanted) & (wanted > 0)):
                warn("The measured output is out of all proportion to the reference. Check its unit.")
        return self.with_plant(Anchored(as_modelled(self.plant), u, y, self.control_loop(), self.periodic))

    def with_plant(self, plant: Plant) -> Self:
        """The same task, with the same delays and scales, for a variant of this plant."""
        return self.replace(
            plant=plant, delay=self.timing, **({} if self.scales is None else {"scales": self.scales})
        )

    def control_loop(self) -> ControlLoop:
        controller = None if self.feedback is None else self.feedback.matrices()
        if controller is not None and self.on_setpoint:
            controller = OnSetpoint(*controller)
        return ControlLoop(self.reference, controller, self.limits)

    def from_the_input(self) -> "Problem":
        """With a plant that the learned input drives directly. On the setpoint, that is the closed loop."""
        if not self.on_setpoint:
            return self
        plain, loop = copy.copy(self), self._behind_the_input(self.plant)
        for name, value in {"plant": loop, "feedback": None, "limits": None, "learn": "feedforward"}.items():
            object.__setattr__(plain, name, value)
        return plain

    def _behind_the_input(self, plant: Plant) -> Plant:
        return closed(plant, self.control_loop().controller, self.reference) if self.on_setpoint else plant

    def fitted(self, learner: Learner) -> Learner:
        """`learner`, checked against this problem, and with its delay and axes."""
        learner = fitted_to(learner, self.horizon, self.delay, self.axes, self.periodic)
        if refusal := self.refusal(type(learner.law)):
            raise InputError(refusal)
        return learner

    def refusal(self, law: type[Learner]) -> str | None:
        """Why a law cannot learn this kind of task, if it cannot."""
        if self.on_setpoint and law.feeds_forward:
            return (
                f"{law.__name__} plans a feedforward beside the controller, so it cannot learn on the "
                "setpoint. Use FrequencyILC or NormOptimalILC."
            )
        return cannot_repeat(law) if self.periodic else None

    def aligned(self, learner: Learner) -> Aligned:
        """A `fitted` learner as it runs on this problem, in the trials that it learns from."""
        around = self.control_loop()[1:]
        return Aligned.of(learner, self.reference, self.weights, *around, self.periodic).fingerprinted()

    # The names of earlier releases.
    surroundings = control_loop

    def told(self, learner: Learner) -> Learner:
        return learner.for_task(*self.control_loop())


def check_problem(problem: Any) -> None:
    instance("problem", problem, Problem, "a jilc.Problem, such as jilc.examples.paper()")
