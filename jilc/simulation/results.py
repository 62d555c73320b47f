"""What a simulation returns."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jilc.checks import is_traced


class Status(eqx.Module):
    """How a run ended. It survives `jit` and `vmap`.

    Attributes:
        diverged_at: the first trial whose error was not finite or passed the limit; -1 if none did.
    """

    diverged_at: Int[Array, ""]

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
        return f"diverged at trial {self.diverged_at}" if self.diverged else "ok"


class History(eqx.Module):
    """Every trial of a run. After a divergence, u and y repeat the last good trial and θ̂ is zero.

    Attributes:
        theta: the estimate from which each trial's input was computed, with `history="estimates"`.
    """

    u: Float[Array, "K+1 T"]
    y: Float[Array, "K+1 T+1"]
    theta: Float[Array, "K+1 N N"] | None


class Run(eqx.Module):
    """What `simulate` returns: one learning process. Entry k of each curve belongs to trial k.

    From the trial at which a run diverges, its curves are infinite.

    Attributes:
        rms_error, max_error: the RMS and the largest error, over the samples that the input can reach.
        max_input: the largest size of the plant's whole input, feedback included.
        u, y: the learned input as it was applied, and the true output, in the last good trial.
        max_estimate: the largest size that the diagonal estimate took at each step, if there is one.
        history: the signals of every trial, if `simulate` was asked to keep them.
    """

    rms_error: Float[Array, " K+1"]
    max_error: Float[Array, " K+1"]
    max_input: Float[Array, " K+1"]
    u: Float[Array, " T"]
    y: Float[Array, " T+1"]
    status: Status
    max_estimate: Float[Array, " N"] | None
    history: History | None
