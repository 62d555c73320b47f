"""What a simulation returns."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jilc.checks import is_traced
from jilc.learners.outlook import Outlook

_ONSET, _DIVERGED, _LEAST_STEP = 2.0, 20.0, 1e-15


class Status(eqx.Module):
    """How a run ended. It survives `jit` and `vmap`.

    Attributes:
        diverged_at: the first trial whose error was not finite or passed the limit; -1 if none did.
        unsolved: for a law that iterates in each update, how many updates stopped short of their solution.
    """

    diverged_at: Int[Array, ""]
    unsolved: Int[Array, ""] | None = None

    @property
    def diverged(self) -> Bool[Array, ""]:
        return self.diverged_at >= 0

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.diverged_at < 0

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        if np.ndim(self.diverged_at):
            return f"{np.sum(self.diverged)} of {np.size(self.diverged_at)} diverged"
        if self.diverged:
            return f"diverged at trial {self.diverged_at}"
        return f"{self.unsolved} update(s) not solved" if self.unsolved else "ok"


class History(eqx.Module):
    """Every trial of a run. After a divergence, u and y repeat the last good trial and θ̂ is zero.

    Attributes:
        theta: the estimate from which each trial's input was computed, with `history="estimates"`.
    """

    u: Float[Array, "K+1 T *inputs"]
    y: Float[Array, "K+1 T+1 *outputs"]
    theta: Float[Array, "K+1 *lifted"] | None


class Run(eqx.Module):
    """What `simulate` returns: one learning process. Entry k of each curve belongs to trial k.

    From the trial at which a run diverges, its curves are infinite.

    Attributes:
        rms_error, max_error: the RMS and the largest error, over the samples that the input can reach and
            that have weight. With several outputs, each error is first divided by the problem's `scales`.
        max_input: the largest size of the plant's whole input, feedback included.
        u, y: the learned input as it was applied, and the true output, in the last good trial.
        max_estimate: the largest size that the diagonal estimate took at each step, if there is one.
        history: the signals of every trial, if `simulate` was asked to keep them.
        rms_by_output, max_by_input: on several axes, the RMS error of each output and the peak of each
            input, in their own units.
        coefficients: what a `BasisILC` has learned, with the update after the last trial.
        outlook: what an `AutoILC` would expect of one more trial.
    """

    rms_error: Float[Array, " K+1"]
    max_error: Float[Array, " K+1"]
    max_input: Float[Array, " K+1"]
    u: Float[Array, "T *inputs"]
    y: Float[Array, "T+1 *outputs"]
    status: Status
    max_estimate: Float[Array, " N"] | None
    history: History | None
    rms_by_output: Float[Array, "K+1 outputs"] | None = None
    max_by_input: Float[Array, "K+1 inputs"] | None = None
    coefficients: Array | None = None
    outlook: Outlook | None = None
    _departure: Float[Array, " K+1"] | None = eqx.field(default=None, repr=False)

    @property
    def loss(self) -> Float[Array, ""]:
        """What to minimise by gradients: the log of the last trial's RMS error. It is always finite.

        Its mean over runs is the log of their geometric mean, the tuner's score. A diverged run has a far
        higher loss: the log of how far the input had strayed when the error first doubled, extrapolated
        to the last trial. That leads back towards stability, where the slopes of later trials are chaotic.
        """
        assert self._departure is not None
        errors, strayed = (jnp.where(jnp.isfinite(x), x, 0) for x in (self.rms_error, self._departure))
        first, ok, precision = errors[..., 0], self.status.ok, jnp.finfo(errors.dtype)
        floor = precision.eps * first + float(precision.tiny) ** 0.5
        grown = self.rms_error > _ONSET * first[..., None]
        so_far = jnp.cumsum(grown, axis=-1) - grown == 0
        size = jnp.log1p(jnp.max(jnp.where(so_far, strayed, 0), axis=-1) / _LEAST_STEP)
        runaway = errors.shape[-1] / jnp.maximum(jnp.argmax(grown, axis=-1), 1) * (_DIVERGED + size)
        return jnp.log(jnp.where(ok, errors[..., -1], first) + floor) + jnp.where(ok, 0, runaway)
