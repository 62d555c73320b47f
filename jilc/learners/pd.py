"""P-type and PD-type ILC, with a lead."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from jilc.checks import Value, parameter
from jilc.learners.base import Learner, Signal, over_time
from jilc.learners.tunable import PlantFacts, Range


class PILC(Learner):
    """Δu(t) = kp·e(t + 1 + lead).

    Args:
        kp: the gain, with the sign of the plant's. Scalar or [T].
        lead: how many samples further ahead the law looks, beyond the plant's delay. A fraction
            interpolates, which makes it tunable. Past the end of the trial, the last error is held.

    Example:
        >>> learner = jilc.PILC(kp=0.5, lead=2)
    """

    kp: Value = parameter("kp", (0, 1))
    lead: Value = parameter("lead", sign="non-negative", default=0.0)

    linear: ClassVar[bool] = True

    def check_horizon(self, horizon: int) -> None:
        self._check_lengths(horizon, kp=self.kp.shape)

    def init(self, u0: Signal) -> tuple[()]:
        return ()

    def update(self, state: tuple[()], u: Signal, e: Signal) -> tuple[tuple[()], Signal]:
        return state, u + over_time(self.kp, u) * _ahead(e, self.lead)

    @classmethod
    def starts(cls, facts: PlantFacts) -> list[Self]:
        return [cls(size * _safe_gain(facts), lead) for size in (0.1, 0.7) for lead in _leads(facts)]

    def tunable(self, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        return {"kp": _gain_range(self.kp, facts), "lead": _lead_range(self.lead, facts)}

    def cost(self, horizon: int) -> float:
        return 5.0 * horizon


class PDILC(Learner):
    """Δu(t) = kp·e(s) + kd·(e(s) - e(s - 1)), at s = t + 1 + lead.

    The error before the first sample that the input can reach counts as zero.

    Args:
        kp, kd: the gains, per sample. Scalar or [T].
        lead: as for `PILC`.

    Example:
        >>> learner = jilc.PDILC(kp=0.5, kd=2.0, lead=1)
    """

    kp: Value = parameter("kp", (0, 1))
    kd: Value = parameter("kd", (0, 1))
    lead: Value = parameter("lead", sign="non-negative", default=0.0)

    linear: ClassVar[bool] = True

    def check_horizon(self, horizon: int) -> None:
        self._check_lengths(horizon, kp=self.kp.shape, kd=self.kd.shape)

    def init(self, u0: Signal) -> tuple[()]:
        return ()

    def update(self, state: tuple[()], u: Signal, e: Signal) -> tuple[tuple[()], Signal]:
        now, before = _ahead(e, self.lead), _ahead(jnp.concatenate([jnp.zeros_like(e[:1]), e]), self.lead)
        return state, u + over_time(self.kp, u) * now + over_time(self.kd, u) * (now - before[:-1])

    @classmethod
    def starts(cls, facts: PlantFacts) -> list[Self]:
        return [cls(p.kp, kd, p.lead) for p in PILC.starts(facts) for kd in (0.1 * p.kp, 0.1 / facts.gain)]

    def tunable(self, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        gains = {"kp": _gain_range(self.kp, facts), "kd": _gain_range(self.kd, facts)}
        return gains | {"lead": _lead_range(self.lead, facts)}

    def cost(self, horizon: int) -> float:
        return 10.0 * horizon


def _ahead(e: Signal, lead: Value) -> Signal:
    whole = jnp.floor(lead)
    index = jnp.arange(len(e)) + whole.astype(int)
    near, far = (jnp.take(e, index + step, axis=0, mode="clip") for step in (0, 1))
    return near + (lead - whole) * (far - near)


def _safe_gain(facts: PlantFacts) -> float:
    return float(np.sign(facts.gain)) / facts.peak_gain


def _gain_range(start: Value, facts: PlantFacts) -> Range:
    high = max(3 / abs(facts.gain), float(np.max(np.abs(start))))
    if np.any(start * facts.gain < 0):
        return Range(start, -high, high, log=False, per_step=True)
    return Range.around(start, _safe_gain(facts), 3, np.log10(high * facts.peak_gain), per_step=True)


def _rise(facts: PlantFacts) -> int:
    """How many samples the impulse response takes to peak."""
    return int(np.argmax(np.abs(facts.models[0][facts.delay :, 0])))


def _leads(facts: PlantFacts) -> list[float]:
    return sorted({0.0, 1.0, min(_rise(facts), facts.horizon / 4)})


def _lead_range(start: Value, facts: PlantFacts) -> Range:
    return Range(start, 0.0, max(float(start), min(2.0 * _rise(facts), facts.horizon / 4) + 3), log=False)
