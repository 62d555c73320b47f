"""Find how many samples pass before an input shows in the output."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value, in_working_precision, is_traced
from jilc.errors import InputError
from jilc.plants.base import Plant
from jilc.simulation.rollout import Surroundings, roll_out


def detect_delay(plant: Plant, u0: Value) -> int:
    """The relative degree less one: u(t) first moves y(t + 1 + delay). Zero if it never does."""
    closed = _traced_probe(plant, u0)
    if is_traced(closed.consts):
        # Traced numbers are unknown here. With arbitrary ones in their place, the structure still shows.
        consts = [_arbitrary(const) if is_traced(const) else const for const in closed.consts]
        with jax.core.eval_context():
            responses = np.asarray(jax.core.eval_jaxpr(closed.jaxpr, consts)[0])
    else:
        with jax.core.eval_context():
            responses = np.asarray(_impulse_responses(plant, u0))
    size = np.abs(np.nan_to_num(responses, nan=0, posinf=0, neginf=0))
    # Rounding can leave a trace where the response is zero. It is tiny beside the samples that follow.
    ahead = np.lib.stride_tricks.sliding_window_view(np.pad(size, [(0, 0), (0, 4)]), 5, axis=1).max(axis=2)
    moved = (size > 100 * np.finfo(responses.dtype).eps * ahead).any(axis=0)
    return int(np.argmax(moved))


def _traced_probe(plant: Plant, u0: Value) -> Any:
    try:
        return jax.make_jaxpr(lambda: _impulse_responses(plant, u0))()
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().splitlines()[0] if str(error).strip() else ''}"
        raise InputError(
            f"The plant's function failed ({cause}). It must take the documented arguments, such as "
            "(t, y, u, params), and use jax.numpy in place of numpy or math, and jnp.where in place of if."
        ) from error


@jax.jit
def _impulse_responses(plant: Plant, u0: Array) -> Float[Array, "probes T"]:
    """Responses to an impulse at a few times, along a few inputs: a gain may be zero at any one point."""
    plant, u0 = in_working_precision((plant, u0))
    plant, steps = plant.prepared(), jnp.arange(len(u0))

    def response(time: Value, size: Value) -> Array:
        u = u0 + size * jnp.cos(steps.astype(float) ** 2)
        impulse = (steps == time).astype(float)
        _, moved = jax.jvp(lambda u: roll_out(plant, Surroundings(), u).y[1:], (u,), (impulse,))
        return jnp.where(steps + time < len(u0), jnp.roll(moved, -time), 0)

    times = np.tile([0, len(u0) // 5, len(u0) // 2], 4)
    return jax.vmap(response)(times, np.repeat([0.0, 1e-3, 1.0, 1e3], 3))


def _arbitrary(tracer: Any) -> np.ndarray:
    if not jnp.issubdtype(tracer.dtype, jnp.floating):
        return np.ones(tracer.shape, tracer.dtype)
    return np.random.default_rng(0).uniform(0.3, 0.9, tracer.shape).astype(tracer.dtype)
