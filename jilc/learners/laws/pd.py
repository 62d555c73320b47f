"""P-type and PD-type ILC, with a lead."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value, parameter
from jilc.learners.base import AnnealingLearner, check_parameters
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.pd import PDSpace, PSpace
from jilc.learners.task import Task
from jilc.numerics.shapes import Errors, Inputs, Signal


class _GainLearner(AnnealingLearner):
    """A law that multiplies the errors by gains."""

    couples: ClassVar[bool] = True
    wraps: ClassVar[bool] = True
    settles: ClassVar[int] = 0

    def implied_inputs(self, outputs: int) -> int | None:
        shape = np.shape(self.arguments()["kp"])
        return shape[0] if len(shape) == 2 else None

    def _check_gains(self, horizon: int, *names: str) -> None:
        gains = [name for name in names if not self._is_matrix(getattr(self, name))]
        check_parameters(self, horizon, *gains)
        check_parameters(self, None, "lead")
        if gains:
            self._axes.require_mixing(type(self).__name__, "Give its gains as matrices [inputs, outputs]")

    def _is_matrix(self, gain: Value) -> bool:
        channels = self._axes.channels
        return gain.ndim == 2 and gain.shape == (*channels.u_shape, *channels.y_shape)

    def init(self, u0: Inputs, task: Task) -> tuple[()]:
        return ()

    def _shares(self, gain: Value, e: Signal, task: Task) -> tuple[Float[Array, "N inputs 1"], Signal]:
        """The gain at each step, and the errors that each input acts on."""
        each, mixing = (1.0, gain) if self._is_matrix(gain) else (gain, None)
        return (task.by_input(each) / task.slowing)[..., None], task.axes.mixed(e, mixing, task.periodic)


class PILC(_GainLearner):
    """P-type ILC, the simplest law. It adds a multiple of the error: Δu(t) = kp·e(t + 1 + lead).

    Args:
        kp: the gain, with the sign of the plant's. Scalar or [T]. On several axes it may have an entry or a
            row for each input, or be a matrix [inputs, outputs].
        lead: how many samples further ahead the law looks, beyond the plant's delay. A fraction
            interpolates, which makes it tunable. Past the end of the trial, the last error is held.
        anneal: factors that divide the gain in later trials, shaped as for `AdaptiveILC`.

    Examples:
        >>> learner = jilc.PILC(kp=0.5, lead=2)
    """

    search_space: ClassVar[SearchSpace] = PSpace()

    kp: Value = parameter("kp", (0, 1, 2))
    lead: Value = parameter("lead", (0, 1), sign="non-negative", default=0.0)

    linear: ClassVar[bool] = True

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_gains(horizon, "kp")

    def update(self, state: Any, u: Inputs, e: Errors, task: Task) -> tuple[Any, Inputs]:
        kp, errors = self._shares(self.kp, e, task)
        return state, u + kp * _ahead(errors, self.lead, task)

    def cost(self, horizon: int) -> float:
        return 5.0 * horizon * self._axes.paths


class PDILC(_GainLearner):
    """PD-type ILC, with the error's slope too: Δu(t) = kp·e(s) + kd·(e(s) - e(s - 1)), at s = t + 1 + lead.

    The error before the first sample that the input can reach counts as zero.

    Args:
        kp, kd: the gains, per sample, shaped as for `PILC`.
        lead, anneal: as for `PILC`.

    Examples:
        >>> learner = jilc.PDILC(kp=0.5, kd=2.0, lead=1)
    """

    search_space: ClassVar[SearchSpace] = PDSpace()

    kp: Value = parameter("kp", (0, 1, 2))
    kd: Value = parameter("kd", (0, 1, 2))
    lead: Value = parameter("lead", (0, 1), sign="non-negative", default=0.0)

    linear: ClassVar[bool] = True

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_gains(horizon, "kp", "kd")

    def update(self, state: Any, u: Inputs, e: Errors, task: Task) -> tuple[Any, Inputs]:
        (kp, level), (kd, moving) = (self._shares(gain, e, task) for gain in (self.kp, self.kd))
        if task.periodic:
            before = _ahead(moving, self.lead - 1, task)
        else:
            before = _ahead(jnp.concatenate([jnp.zeros_like(moving[:1]), moving]), self.lead, task)[:-1]
        return state, u + kp * _ahead(level, self.lead, task) + kd * (
            _ahead(moving, self.lead, task) - before
        )

    def cost(self, horizon: int) -> float:
        return 10.0 * horizon * self._axes.paths


def _ahead(e: Signal, lead: Value, task: Task) -> Signal:
    """`lead` is one number, or has one for each input."""
    whole = jnp.floor(lead := jnp.reshape(lead, (1, -1)))
    rows, inputs = jnp.arange(len(e))[:, None] + whole.astype(int), np.arange(e.shape[1])[None]
    times = ((rows + step) % len(e) if task.periodic else rows + step for step in (0, 1))
    near, far = (e.at[each, inputs].get(mode="clip") for each in times)
    return near + (lead - whole)[..., None] * (far - near)
