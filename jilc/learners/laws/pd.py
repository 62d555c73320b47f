"""P-type and PD-type ILC, with a lead."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.checks import Value, parameter
from jilc.errors import InputError
from jilc.learners.annealing import AnnealingLearner
from jilc.learners.base import Signal
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.pd import PDSpace, PSpace


class _GainLearner(AnnealingLearner):
    """A law that multiplies the errors by gains."""

    couples: ClassVar[bool] = True

    def implied_inputs(self, outputs: int) -> int | None:
        shape = np.shape(self.arguments()["kp"])
        return shape[0] if len(shape) == 2 else None

    def _check_gains(self, horizon: int, *names: str) -> None:
        gains = [name for name in names if not self._is_matrix(getattr(self, name))]
        self._check_by_input(horizon, *gains, "lead")
        if np.shape(lead := self.arguments()["lead"]) not in ((), self._axes.channels.u_shape):
            raise InputError(f"lead has shape {lead.shape}. Give one number, or one for each input.")
        if gains:
            self._axes.require_mixing(type(self).__name__, "Give its gains as matrices [inputs, outputs]")

    def _is_matrix(self, gain: Value) -> bool:
        return self.axes is not None and gain.shape == self.axes.counts[::-1]

    def _shares(self, gain: Value, slowing: Value, e: Signal) -> tuple[Value, Array]:
        """The gain at each step, and the errors that each input acts on."""
        matrix, slowing = self._is_matrix(gain), jnp.reshape(slowing, (-1, 1, 1))
        errors = self._axes.mixed(self._by_channel(e), gain if matrix else None)
        return self._by_input(1.0 if matrix else gain, len(e))[..., None] / slowing, errors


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

    def init(self, u0: Signal) -> Any:
        return self._first_count()

    def update(self, state: Any, u: Signal, e: Signal) -> tuple[Any, Signal]:
        state, slowing = self._slowing(state, u)
        kp, errors = self._shares(self.kp, slowing, e)
        return state, u + (kp * _ahead(errors, self.lead)).reshape(u.shape)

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

    def init(self, u0: Signal) -> Any:
        return self._first_count()

    def update(self, state: Any, u: Signal, e: Signal) -> tuple[Any, Signal]:
        state, slowing = self._slowing(state, u)
        (kp, level), (kd, moving) = (self._shares(gain, slowing, e) for gain in (self.kp, self.kd))
        before = _ahead(jnp.concatenate([jnp.zeros_like(moving[:1]), moving]), self.lead)[:-1]
        steps = (kp * _ahead(level, self.lead), kd * (_ahead(moving, self.lead) - before))
        return state, u + steps[0].reshape(u.shape) + steps[1].reshape(u.shape)

    def cost(self, horizon: int) -> float:
        return 10.0 * horizon * self._axes.paths


def _ahead(e: Signal, lead: Value) -> Signal:
    if jnp.ndim(lead):
        return jnp.stack([_ahead(e[:, j], own) for j, own in enumerate(lead)], axis=1)
    whole = jnp.floor(lead)
    index = jnp.arange(len(e)) + whole.astype(int)
    near, far = (jnp.take(e, index + step, axis=0, mode="clip") for step in (0, 1))
    return near + (lead - whole) * (far - near)
