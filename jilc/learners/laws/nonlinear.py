"""Nonlinear model-based ILC, after Volckaert, Diehl and Swevers's generalised norm-optimal ILC."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jilc.checks import Value, count, in_working_precision, instance, parameter
from jilc.errors import InputError
from jilc.learners.base import AnnealingLearner, check_parameters
from jilc.learners.laws.tracking import Path, path_under, tracked
from jilc.learners.models import is_problem
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.model_based import NonlinearSpace
from jilc.learners.task import Axes, Task
from jilc.numerics.convolution import padded
from jilc.numerics.runs import each_run
from jilc.numerics.shapes import Errors, Inputs
from jilc.plants.base import Plant
from jilc.plants.closed_loop import as_controller, check_controller, closed
from jilc.plants.linear.systems import Matrices
from jilc.plants.stepwise import flattened, state_count

_USUAL_ITERATIONS = 4


class NonlinearILC(AnnealingLearner):
    """A law for plants that are far from linear and have a good model. Each update has two steps.

    First it corrects the model: it finds the signal α, added to the input, with which the model best
    repeats the last trial, and adds what is left to the output. Then it minimises |e|² + lam·|Δu|² on
    that corrected model. Both steps take time linear in T.

    Args:
        model: a plant, or a `Problem`, whose feedback then counts too.
        lam: the price of changing the input, shaped as for `NormOptimalILC`.
        mu: the price of α. A high one corrects the output alone. None takes `lam`.
        iterations: the most that each step may take.
        feedback: the controller that runs beside the learned input. None takes the problem's.
        reference: for calls that have no task. A simulation or a rig uses its own.
        anneal: factors on lam, as for `AdaptiveILC`.

    Examples:
        >>> arm = jilc.examples.arm()
        >>> model = arm.plant.with_params(arm.plant.params | {"m": 0.45})
        >>> errors = jilc.simulate(arm, jilc.NonlinearILC(model, lam=1e-4), trials=5).rms_error
        >>> bool(errors[-1] < 1e-3 * errors[0])
        True
    """

    search_space: ClassVar[SearchSpace] = NonlinearSpace()

    model: Plant
    lam: Value = parameter("lam", (0, 1, 2), "positive")
    mu: Value = parameter("mu", (0, 1, 2), "positive", optional=True, default=None)
    iterations: int = eqx.field(static=True, default=20, converter=lambda n: count("iterations", n, 1, 1000))
    feedback: Matrices | None = eqx.field(default=None, converter=as_controller)
    reference: Value = parameter("reference", (1, 2), optional=True, default=None)

    couples: ClassVar[bool] = True
    weighs: ClassVar[bool] = True
    feeds_forward: ClassVar[bool] = True

    def __init__(
        self,
        model: Any,
        lam: Value,
        mu: Value = None,
        *,
        iterations: int = 20,
        feedback: Any = None,
        reference: Value = None,
        anneal: Value = None,
        delay: int | None = None,
        axes: Axes | None = None,
    ) -> None:
        if is_problem(model):
            reference = model.reference if reference is None else reference
            model, feedback = model.plant, model.feedback if feedback is None else feedback
        instance("model", model, Plant, "a plant or a Problem (NormOptimalILC takes a matrix)")
        self.model, self.lam, self.mu, self.iterations = model, lam, mu, iterations
        self.feedback, self.reference, self.anneal, self.delay = feedback, reference, anneal, delay
        self.axes = axes

    @property
    def uses_model(self) -> bool:
        return True

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        check_parameters(self, horizon, "lam", "mu")
        check_controller(self.feedback, self._axes.channels)
        if self.model.channels.counts != self._axes.counts:
            raise InputError(f"The model has {self.model.channels}, but the task has {self._axes.channels}.")

    def implied_inputs(self, outputs: int) -> int:
        return len(self.model.channels.inputs)

    def for_task(self, reference: Value, controller: Any, limits: Any) -> Self:
        return self.replace(
            reference=reference, feedback=controller if self.feedback is None else self.feedback
        )

    def init(self, u0: Inputs, task: Task) -> tuple[()]:
        return ()

    def update(self, state: tuple[()], u: Inputs, e: Errors, task: Task) -> tuple[tuple[()], Inputs]:
        size, delay, reference = task.size, task.delay, task.reference_or(self.reference)
        if reference is None or len(reference) != task.horizon + 1:
            raise InputError("NonlinearILC needs the task's reference y_d(0..T). Pass reference=.")
        feedback = task.controller if self.feedback is None else self.feedback
        loop = closed(self.model, feedback, reference.reshape(-1, *task.axes.channels.y_shape))
        first, step = flattened(in_working_precision(loop).prepared())
        # The model runs in the plant's own units, so the scales go into the weights.
        (p, m), (inputs, outputs) = task.axes.counts, (x[None] for x in task.axes.scales)
        prices = (
            task.by_input(self.lam if self.mu is None else self.mu),
            task.slowing * task.by_input(self.lam),
        )
        counted, free = (jnp.ones((size, p)), task.weights), jnp.arange(task.horizon) < size

        def learn(u: Array, e: Array, seen: Array | None) -> Array:
            applied = inputs * jnp.concatenate([u, jnp.repeat(u[-1:], delay, axis=0)])
            e, seen = outputs * padded(e, delay, 0), 1 / outputs**2 * (1 if seen is None else seen[:, None])
            weights = [
                jnp.hstack([padded(w * seen, delay, 0), padded(price / inputs**2, 0, delay)])
                for w, price in zip(counted, prices, strict=True)
            ]

            # One scan runs both steps, so that they are compiled once. The second aims at the output of the
            # first plus the error, from the input of the first.
            def solve(carry: tuple[Path, Array], weights: Array) -> tuple[tuple[Path, Array], Array]:
                path = tracked(step, *carry, weights, free, m, self.iterations)
                return (path, path.signals.at[:, :p].add(e)), path.signals[:size, p:]

            measured = jnp.hstack([reference[1:] - e, applied])
            inputs_of = jax.lax.scan(solve, (path_under(step, first, applied), measured), jnp.stack(weights))
            repeating, following = inputs_of[1]
            return u + (following - repeating) / inputs

        return state, each_run(learn, u, e, task.measured)

    def cost(self, horizon: int) -> float:
        states = state_count(self.model) + 2 + (0 if self.feedback is None else len(self.feedback.B))
        return 2.0 * _USUAL_ITERATIONS * horizon * (500 + states**3)
