"""Check a reference and its weights, and find how far each output is to move."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.checks import Value, in_working_precision, is_traced, real
from jilc.errors import InputError
from jilc.numerics.small_matrices import matmul, square_root
from jilc.plants.base import Plant
from jilc.simulation.rollout import ControlLoop, roll_out

_STILL = 1e-9


class Target(NamedTuple):
    """A checked reference with its weights, both [T+1, *outputs].

    Attributes:
        at_waypoints: whether the weights mark the samples that the reference gave. They then belong to it.
    """

    reference: Value
    weights: Value | None
    at_waypoints: bool


def as_target(reference: Any, weights: Any, shape: tuple[int, ...]) -> Target:
    """The gaps in a reference get no weight, and straight lines across them.

    A `Target` brings its own weights, unless others are given.
    """
    if isinstance(reference, Target):
        found = as_target(reference.reference, reference.weights if weights is None else weights, shape)
        return found._replace(at_waypoints=reference.at_waypoints)
    gaps = gaps_in(reference)
    reference = real("reference", reference if gaps is None else _bridged(reference, gaps), (1, 2))
    if reference.shape[1:] != shape and (reference.shape[1:] or (1,)) != (shape or (1,)):
        wanted = (
            f"[T+1, {shape[0]}], a column for each of the plant's outputs"
            if shape
            else "a vector, for the plant's one output"
        )
        raise InputError(f"reference has shape {reference.shape}, but must be {wanted}.")
    reference = reference.reshape(len(reference), *shape)
    weights = None if weights is None else _like_the_reference(weights, reference.shape)
    weights = weights if gaps is None else _freeing(gaps.reshape(reference.shape), weights)
    return Target(reference, weights, gaps is not None)


def _like_the_reference(weights: Any, whole: tuple[int, ...]) -> Value:
    samples, shape = whole[0], whole[1:]
    weights = np.asarray(weights, float) if _is_mask(weights) else weights
    weights = real("weights", weights, (1, 2), "non-negative")
    if weights.shape == shape != (samples,):
        weights = weights[None]
    elif len(weights) != samples or weights.shape[1:] not in ((), (1,), shape):
        also = f", {list(whole)} or {list(shape)}" if shape else ""
        raise InputError(
            f"weights has shape {weights.shape}, but must go with the reference: [{samples}]{also}."
        )
    return (weights.reshape(len(weights), -1) + np.zeros((samples, *(shape or (1,))))).reshape(whole)


def _freeing(gaps: np.ndarray, weights: Value) -> Value:
    """Weights that are zero in the gaps. A few gaps are more likely damage than waypoints."""
    if weights is None:
        if gaps.mean(axis=0).max() <= 0.5:
            raise InputError(
                f"reference must be finite, but reference{np.argwhere(gaps)[0].tolist()} is nan. "
                "If those samples do not matter, give weights that are zero there."
            )
        return 1.0 - gaps
    if not is_traced(weights) and len(counted := np.argwhere(gaps & (weights > 0))):
        raise InputError(
            f"reference{counted[0].tolist()} is nan, but its weight is not zero. "
            "Give it a value, or no weight."
        )
    return weights


def spans(reference: Value, weights: Value, start: Value = None) -> Value:
    """How far each output is to move, from its `start` if that is known. Zero if it is to stand still."""
    xp = jnp if is_traced(reference, weights, start) else np
    first = reference[:1] if start is None else start[None]
    points = xp.concatenate(
        [first, reference if weights is None else xp.where(weights > 0, reference, first)]
    )
    span = xp.ptp(points, axis=0)
    return xp.where(span > _STILL * xp.max(xp.abs(points), axis=0), span, 0)


def output_scales(plant: Plant, around: ControlLoop, u0: Value, weights: Value) -> Value:
    """The span of each output's task. One that is to stand still gets a size from how the axes couple."""
    with jax.core.eval_context() if not is_traced(plant, around, u0, weights) else contextlib.nullcontext():
        start = _first_output(plant)
        found = spans(around.reference, weights, start if is_traced(start) else np.asarray(start, float))
        if is_traced(found) or not found.all():
            found = _completed(found, plant, around._replace(limits=None), u0)
    return found if is_traced(found) else np.asarray(found, float)


@jax.jit
def _first_output(plant: Plant) -> Array:
    return in_working_precision(plant).prepared().start(jnp.zeros(plant.channels.y_shape))[1]


@jax.jit
def _completed(known: Array, plant: Plant, around: ControlLoop, u0: Array) -> Array:
    """Size the inputs and the still outputs so that every path's gain is as near 1 as can be."""
    known, plant, around, u0 = in_working_precision((known, plant, around, u0))
    (p, m), moving = plant.channels.counts, known > 0

    def response(push: Array) -> Array:
        step = jnp.broadcast_to(push, u0.shape)
        return jax.jvp(lambda u: roll_out(plant.prepared(), around, u).y, (u0,), (step,))[1]

    gains = square_root(jnp.sum(jax.vmap(response, out_axes=-1)(jnp.eye(m)) ** 2, axis=0))
    linked = (gains > 0) & jnp.isfinite(gains)
    paths = np.hstack([np.repeat(np.eye(p), m, axis=0), -np.tile(np.eye(m), (p, 1))]).astype(u0.dtype)
    # An output that nothing links to a moving one takes the largest span.
    anchors = jnp.append(jnp.where(moving, 1e2, 1e-5), jnp.full(m, 1e-8))
    usual = jnp.where(moving, known, jnp.where(jnp.any(moving), jnp.max(known), 1))
    rows = jnp.vstack([linked.reshape(-1, 1) * paths, jnp.diag(anchors)])
    wanted = jnp.append(jnp.log(jnp.where(linked, gains, 1)), anchors * jnp.pad(jnp.log(usual), (0, m)))
    return jnp.where(moving, known, jnp.exp(matmul(jnp.linalg.pinv(rows), wanted))[:p])


def _is_mask(weights: Any) -> bool:
    try:
        return not is_traced(weights) and np.asarray(weights).dtype == bool
    except ValueError:
        return False


def gaps_in(reference: Any) -> np.ndarray | None:
    try:
        gaps = None if is_traced(reference) else np.isnan(np.asarray(reference))
    except (TypeError, ValueError):
        return None
    return gaps if gaps is not None and gaps.ndim in (1, 2) and gaps.any() and not gaps.all() else None


def _bridged(reference: Any, gaps: np.ndarray) -> np.ndarray:
    times, columns = (
        np.arange(len(gaps)),
        zip(np.reshape(reference, (len(gaps), -1)).T, ~gaps.reshape(len(gaps), -1).T, strict=True),
    )
    filled = [
        np.interp(times, times[given], x[given]) if given.any() else 0.0 * times for x, given in columns
    ]
    return np.stack(filled, axis=1).reshape(gaps.shape)
