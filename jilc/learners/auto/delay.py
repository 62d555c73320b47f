"""Find a dead time that `AutoILC` was not told of, from how the trials differ."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jilc.learners.auto.memory import Memory
from jilc.learners.auto.model import DELAYS, pasts
from jilc.learners.auto.regression import some_times
from jilc.numerics.cholesky import inverse_root
from jilc.numerics.small_matrices import matmul

LONGEST, _TIMES = 200, 256


def dead_time(memory: Memory, best: Array, periodic: bool = False) -> Int[Array, ""]:
    """The samples by which all inputs are late, less one to be safe. It is up to a third of the trial.

    Each dead time gets a linear model. Those a little too short fit as well as the true one, and one that is
    too long fits clearly worse.
    """
    memory = jax.lax.stop_gradient(memory)
    (_, size, p), m = memory.y.shape, memory.u.shape[-1]
    seen = memory.seen & memory.seen[best][None] & (memory.move == memory.move[best])[:, None]
    u, y = (jnp.swapaxes((x - x[best][None]) * seen[..., None], 0, 1) for x in (memory.u, memory.y))
    times = some_times(size, _TIMES)
    past, counts = (
        pasts(u, y, None if periodic else jnp.zeros(p + m)),
        seen.T[times] & jnp.any(u != 0, (0, 2))[None],
    )
    rows = jnp.sum(counts)

    def misfit(late: Array) -> Array:
        inputs = past[(times - late) % size, :, p:] * (periodic | (times >= late))[:, None, None, None]
        table = jnp.concatenate([past[times, :, :p], inputs], 2).reshape(*counts.shape, -1)
        table = (jnp.concatenate([table, y[times]], -1) * counts[..., None]).reshape(counts.size, -1)
        products = matmul(table.T, table)
        floor = (1e-10 + 100 * jnp.finfo(y.dtype).eps) * jnp.diag(products) + 1e-20
        return -rows * jnp.sum(jnp.log(jnp.diag(inverse_root(products + jnp.diag(floor)))[-p:]))

    lates = jnp.arange(min(size // 3, LONGEST) + 1)
    misfits = jax.lax.map(misfit, lates)
    # A nonlinear plant leaves residuals that are far from independent, so only a clear gap counts.
    fits = misfits - misfits.min() < 10 + 0.1 * rows
    first = jnp.argmax(fits)
    past_it = jnp.argmax(~fits & (lates > first))
    latest = jnp.where((past_it > first) & (past_it <= first + DELAYS), past_it - 1, first)
    return jnp.where(first > 0, latest - 1, 0)


def late_by(samples: Array, u: Float[Array, "N inputs"], before: Array | None) -> Float[Array, "N inputs"]:
    """u(t - samples), with `before` outside the trial. With None, u repeats."""
    if before is None:
        return jnp.roll(u, samples, 0)
    times = jnp.arange(len(u)) - samples
    return jnp.where(
        ((times >= 0) & (times < len(u)))[:, None], u[jnp.clip(times, 0, len(u) - 1)], before[None]
    )
