"""Find how many samples pass before an input shows in the output."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float
from numpy.typing import DTypeLike

from jilc.checks import Value, in_working_precision, is_traced
from jilc.errors import InputError
from jilc.plants.base import Plant, errors_of_the_plant, operations
from jilc.simulation.analysis.pairing import Timing, timing_of
from jilc.simulation.rollout import ControlLoop, roll_out

# A gain may be zero over a whole range of inputs, as in a dead zone, and nothing tells the input's units.
_SIZES = np.concatenate([[0.0], 10.0 ** np.arange(-15, 16)])


def negligible(dtype: DTypeLike) -> float:
    """A response is only rounding if it is at most this share of the sample that follows it.

    A true first sample is 1/(2^r - 1) of the second, for a held plant of relative degree r.
    """
    return max(1e-6, 100 * float(np.finfo(dtype).eps))


def detect_timing(plant: Plant, u0: Value) -> Timing:
    """A delay is the relative degree less one: u(t) first moves y(t + 1 + delay). Zero if it never does."""
    # A plant that can raise errors of its own, as an adaptive solver does, is spared the huge inputs.
    used = operations(_traced_probe(plant, u0, _SIZES, False).jaxpr)
    ceilings = (1.0, 1e3, 1e6) if any("callback" in name for name in used) else (np.inf,)
    delays, gains, peaks = np.zeros((3, *plant.channels.counts))
    # Slopes are exact. Only an input that has none, as behind a relay or a quantiser, needs differences.
    for differences, ceiling in itertools.product((False, True), ceilings):
        with errors_of_the_plant():
            responses = _from_their_impulses(_probed(plant, u0, np.minimum(_SIZES, ceiling), differences))
        for i, j in np.argwhere(np.broadcast_to(~peaks.any(axis=0), peaks.shape)):
            delays[i, j], gains[i, j], peaks[i, j] = _onset(responses[..., i, j])
        if peaks.any(axis=0).all():
            break
    return timing_of(delays, gains, peaks)


def _times(horizon: int) -> np.ndarray:
    """Of the impulses."""
    return np.array([0, horizon // 5, horizon // 2])


def _from_their_impulses(
    responses: Float[np.ndarray, "sizes impulses T outputs"],
) -> Float[np.ndarray, "sizes times T outputs inputs"]:
    """Each response, shifted to begin at zero."""
    sizes, _, horizon, outputs = responses.shape
    times = _times(horizon)
    responses = np.moveaxis(responses.reshape(sizes, len(times), -1, horizon, outputs), 2, -1)
    shifted = np.zeros_like(responses)
    for index, time in enumerate(times):
        shifted[:, index, : horizon - time] = responses[:, index, time:]
    return shifted


def _onset(responses: Float[np.ndarray, "sizes times T"]) -> tuple[int, float, float]:
    """The delay of one path, and its first gain and its peak along the smallest input that has any."""
    sizes = np.abs(np.nan_to_num(responses, nan=0, posinf=0, neginf=0)).max(axis=1)
    before = np.pad(np.maximum.accumulate(sizes, axis=1), [(0, 0), (1, 0)])[:, :-1]
    onsets = (sizes > 0) & (before <= negligible(responses.dtype) * sizes)
    # Rounding may set in first, and then the response. More leaps than those two are an explosion.
    leaps = [np.flatnonzero(row) for row in onsets if row.any()]
    delay = min((int(found[-1] if len(found) <= 2 else found[0]) for found in leaps), default=0)
    least = sizes[np.argmax(onsets.any(axis=1))]
    return delay, float(least[delay] or least.max()), float(least.max())


def _probed(plant: Plant, u0: Value, sizes: np.ndarray, differences: bool) -> np.ndarray:
    closed = _traced_probe(plant, u0, sizes, differences)
    with jax.core.eval_context():
        if not is_traced(closed.consts):
            return np.asarray(_impulse_responses(plant, u0, sizes, differences))
        # Traced numbers are unknown here. With arbitrary ones in their place, the structure still shows.
        consts = [_arbitrary(const) if is_traced(const) else const for const in closed.consts]
        return np.asarray(jax.core.eval_jaxpr(closed.jaxpr, consts)[0])


def _traced_probe(plant: Plant, u0: Value, sizes: np.ndarray, differences: bool) -> ClosedJaxpr:
    try:
        return jax.make_jaxpr(lambda: _impulse_responses(plant, u0, sizes, differences))()
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().splitlines()[0] if str(error).strip() else ''}"
        raise InputError(
            f"The plant's function failed ({cause}). It must take the documented arguments, such as "
            "(t, y, u, params), and use jax.numpy in place of numpy or math, and jnp.where in place of if."
        ) from error


@functools.partial(jax.jit, static_argnames="differences")
def _impulse_responses(
    plant: Plant, u0: Array, sizes: Array, differences: bool
) -> Float[Array, "sizes impulses T outputs"]:
    """Responses to an impulse on each input at a few times, along inputs of every size."""
    plant, u0, sizes = in_working_precision((plant, u0, sizes))
    plant, shape, u0 = plant.prepared(), u0.shape, u0.reshape(len(u0), -1)
    places = np.arange(u0.size).reshape(u0.shape)[_times(len(u0))].reshape(-1, 1)
    impulses = (jnp.arange(u0.size)[None] == places).astype(float).reshape(-1, *u0.shape)

    def output(u: Array) -> Array:
        return roll_out(plant, ControlLoop(), u.reshape(shape)).y[1:].reshape(len(u), -1)

    def response(size: Array, impulse: Array) -> Array:
        u = u0 + size * jnp.cos(jnp.arange(len(u0), dtype=float)[:, None] ** 2)
        if not differences:
            return jax.jvp(output, (u,), (impulse,))[1]
        either_side = jnp.stack([u - 2 * size * impulse, u + 2 * size * impulse])
        return jnp.diff(jax.vmap(output)(either_side), axis=0)[0]

    return jax.vmap(jax.vmap(response, (None, 0)), (0, None))(sizes, impulses)


def _arbitrary(tracer: Array) -> np.ndarray:
    if not jnp.issubdtype(tracer.dtype, jnp.floating):
        return np.ones(tracer.shape, tracer.dtype)
    return np.random.default_rng(0).uniform(0.3, 0.9, tracer.shape).astype(tracer.dtype)
