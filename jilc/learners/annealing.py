"""Annealing: a law that slows down from trial to trial learns less of the noise."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.checks import Value, is_traced, parameter
from jilc.errors import InputError
from jilc.learners.base import Learner, Signal, over_time


class AnnealingLearner(Learner):
    """A law that can take smaller steps in later trials.

    Attributes:
        anneal: factors of at least 1, [K] or [K, T], that multiply λ or divide a gain. Row k acts on the
            update after trial k, and the last row on every later one. None leaves the law as it is.
    """

    _: dataclasses.KW_ONLY
    anneal: Value = parameter("anneal", (1, 2), optional=True, default=None, metadata={"since": 2})

    def __check_init__(self) -> None:
        if self.anneal is not None and not is_traced(self.anneal) and np.min(self.anneal) < 1:
            raise InputError(
                f"anneal slows learning down, so its factors must be at least 1, but one is "
                f"{np.min(self.anneal):g}. To learn faster at first, change lam or the gain."
            )

    def check_horizon(self, horizon: int) -> None:
        if np.ndim(self.anneal) == 2 and self.anneal.shape[1] not in (horizon, horizon - (self.delay or 0)):
            raise InputError(
                f"anneal has shape {self.anneal.shape}, but the trial has T = {horizon} steps. Give it a row "
                f"for each trial, of one factor or of {horizon}."
            )

    def _first_count(self) -> Array | tuple[()]:
        """The part of the state that counts updates. A law that does not anneal needs none."""
        return () if self.anneal is None else jnp.zeros((), jnp.int32)

    def _slowing(self, count: Any, like: Signal) -> tuple[Any, Value]:
        """The next count, and the factor of this update, shaped to multiply a signal."""
        if self.anneal is None:
            return count, 1.0
        return jnp.minimum(count + 1, len(self.anneal) - 1), over_time(jnp.asarray(self.anneal)[count], like)


def factors_of(learner: Learner) -> Value | None:
    return learner.law.anneal if isinstance(learner.law, AnnealingLearner) else None


def least_factor(learner: Learner) -> Value:
    """Over all trials: one number, or one for each step."""
    factors = factors_of(learner)
    return np.float64(1) if factors is None else factors.min(axis=0)


def in_the_end(learner: Learner) -> Learner:
    """The fixed law that an annealed one is from its last row on."""
    factors = factors_of(learner)
    return learner if factors is None else learner.replace(anneal=factors[-1:])
