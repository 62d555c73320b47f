"""P-type and PD-type ILC, with a lead."""

from typing import Any, ClassVar

import jax.numpy as jnp

from jilc.checks import Value, parameter
from jilc.learners.annealing import AnnealingLearner
from jilc.learners.base import Signal, over_time


class PILC(AnnealingLearner):
    """P-type ILC, the simplest law. It adds a multiple of the error: Δu(t) = kp·e(t + 1 + lead).

    Args:
        kp: the gain, with the sign of the plant's. Scalar or [T].
        lead: how many samples further ahead the law looks, beyond the plant's delay. A fraction
            interpolates, which makes it tunable. Past the end of the trial, the last error is held.
        anneal: factors that divide the gain in later trials, shaped as for `AdaptiveILC`.

    Examples:
        >>> learner = jilc.PILC(kp=0.5, lead=2)
    """

    kp: Value = parameter("kp", (0, 1))
    lead: Value = parameter("lead", sign="non-negative", default=0.0)

    linear: ClassVar[bool] = True

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_lengths(horizon, kp=self.kp.shape)

    def init(self, u0: Signal) -> Any:
        return self._first_count()

    def update(self, state: Any, u: Signal, e: Signal) -> tuple[Any, Signal]:
        state, slowing = self._slowing(state, u)
        return state, u + over_time(self.kp, u) / slowing * _ahead(e, self.lead)

    def cost(self, horizon: int) -> float:
        return 5.0 * horizon


class PDILC(AnnealingLearner):
    """PD-type ILC, with the error's slope too: Δu(t) = kp·e(s) + kd·(e(s) - e(s - 1)), at s = t + 1 + lead.

    The error before the first sample that the input can reach counts as zero.

    Args:
        kp, kd: the gains, per sample. Scalar or [T].
        lead, anneal: as for `PILC`.

    Examples:
        >>> learner = jilc.PDILC(kp=0.5, kd=2.0, lead=1)
    """

    kp: Value = parameter("kp", (0, 1))
    kd: Value = parameter("kd", (0, 1))
    lead: Value = parameter("lead", sign="non-negative", default=0.0)

    linear: ClassVar[bool] = True

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_lengths(horizon, kp=self.kp.shape, kd=self.kd.shape)

    def init(self, u0: Signal) -> Any:
        return self._first_count()

    def update(self, state: Any, u: Signal, e: Signal) -> tuple[Any, Signal]:
        now, before = _ahead(e, self.lead), _ahead(jnp.concatenate([jnp.zeros_like(e[:1]), e]), self.lead)
        state, slowing = self._slowing(state, u)
        kp, kd = (over_time(gain, u) / slowing for gain in (self.kp, self.kd))
        return state, u + kp * now + kd * (now - before[:-1])

    def cost(self, horizon: int) -> float:
        return 10.0 * horizon


def _ahead(e: Signal, lead: Value) -> Signal:
    whole = jnp.floor(lead)
    index = jnp.arange(len(e)) + whole.astype(int)
    near, far = (jnp.take(e, index + step, axis=0, mode="clip") for step in (0, 1))
    return near + (lead - whole) * (far - near)
