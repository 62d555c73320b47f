"""The optimisers work in the unit box. This maps each of its points to a learner."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value, in_working_precision, is_traced
from jilc.learners.base import Learner
from jilc.learners.spaces.base import WEIGHTS, built
from jilc.learners.tunable import Range

_AT_ONCE = 16


class Axis(eqx.Module):
    """One quantity. `profile` is how its start varies in time, in the units of the box."""

    sign: np.float64
    low: np.float64
    high: np.float64
    start: Float[np.ndarray, "*shape"]
    profile: Float[np.ndarray, "..."]
    log: bool = eqx.field(static=True)
    pace: np.float64

    @classmethod
    def of(cls, span: Range, steps: int | None) -> Self:
        start, sign = np.asarray(span.start, float), np.sign(span.high) if span.log else 1.0
        ends = sorted(np.log(sign * end) if span.log else float(end) for end in (span.low, span.high))
        value = np.log(np.maximum(sign * start, np.exp(ends[0]))) if span.log else start
        unit = np.clip((value - ends[0]) / ((ends[1] - ends[0]) or 1), 0, 1)
        if span.per_step and unit.ndim == span.rank and steps is not None:
            unit = np.repeat(unit[..., None], steps, axis=-1)
        level = unit.mean(axis=-1) if span.per_step and unit.ndim > span.rank else unit
        low, high = (np.float64(end) for end in ends)
        return cls(
            np.float64(sign), low, high, level, unit - _widened(level, unit), span.log, np.float64(span.pace)
        )

    def value(self, unit: Value) -> Array:
        # Unlike `clip`, this keeps the slope at a wall, so that a descent can leave it again.
        unit = _widened(unit, self.profile) + self.profile
        value = self.low + jnp.where(unit < 0, 0, jnp.where(unit > 1, 1, unit)) * (self.high - self.low)
        return self.sign * jnp.exp(value) if self.log else value


def _widened(level: Value, like: Value) -> Value:
    return level[..., None] if level.ndim < like.ndim else level


class Box(eqx.Module):
    """The learners that one start can be tuned into.

    A quantity that varies in time has one coordinate, which moves its whole profile, until `per_step`.
    """

    start: Learner
    axes: dict[str, Axis]
    beta_f: Value | None

    @classmethod
    def of(cls, start: Learner, ranges: Mapping[str, Range], beta_f: float | None, steps: int | None) -> Self:
        """With `steps`, every quantity that can vary in time is given that many values."""
        axes = {name: Axis.of(span, steps) for name, span in ranges.items()}
        return cls(start, axes, None if beta_f is None else np.float64(beta_f))

    @property
    def origin(self) -> np.ndarray:
        """The point of the start."""
        return np.concatenate([np.ravel(self.axes[name].start) for name in sorted(self.axes)])

    @property
    def paces(self) -> np.ndarray:
        """The factor on a step in each coordinate."""
        return np.concatenate(
            [np.full(np.size(axis.start), axis.pace) for _, axis in sorted(self.axes.items())]
        )

    @property
    def has_weights(self) -> bool:
        """Whether a network is trained. Its many weights need gradients, and gain nothing from scouting."""
        return any(name.endswith(WEIGHTS) for name in self.axes)

    def paced(self, start: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`points`, with their steps from `start` shortened by the `paces`."""
        paces = self.paces
        return np.where(paces == 1, points, start + paces * (points - start))

    def values(self, point: Value) -> dict[str, Value]:
        return {name: self.axes[name].value(unit) for name, unit in self.split(point).items()}

    def learner(self, point: Value) -> Learner:
        return built(self.start, self.values(point), self.beta_f)

    def learner_at(self, point: np.ndarray) -> Learner:
        """The learner at a concrete point, checked. Fields that are not tuned keep every digit."""
        varying, (leaves, structure) = self.varying(), jax.tree.flatten(self.start)
        (vector,) = self.vectors(point[None], tuple(varying)).astype(float)
        for i, shape in varying.items():
            leaves[i], vector = vector[: math.prod(shape)].reshape(shape), vector[math.prod(shape) :]
        return jax.tree.unflatten(structure, leaves)

    def varying(self) -> dict[int, tuple[int, ...]]:
        """Which of the learner's leaves depend on the point, and their shapes."""
        found = {}

        def note(point: Array) -> None:
            leaves = enumerate(jax.tree.leaves(self.learner(point)))
            found.update({i: leaf.shape for i, leaf in leaves if is_traced(leaf)})

        jax.eval_shape(note, self.origin)
        return found

    def vector(self, point: Array, varying: tuple[int, ...]) -> Float[Array, " entries"]:
        """The `varying` leaves of the learner at a point, end to end."""
        leaves = jax.tree.leaves(self.learner(point))
        return jnp.concatenate([leaves[i].ravel() for i in varying])

    def vectors(
        self, points: Float[np.ndarray, "points size"], varying: tuple[int, ...]
    ) -> Float[np.ndarray, "points entries"]:
        """In batches of one size, so that one program serves any number."""
        padded = np.resize(points, (-(-len(points) // _AT_ONCE), _AT_ONCE, points.shape[1]))
        return np.concatenate([_vectors(self, batch, varying) for batch in padded])[: len(points)]

    def per_step(self, point: np.ndarray) -> "Box":
        """The box with a coordinate for each time step, starting at `point`."""
        axes = {}
        for name, unit in self.split(point).items():
            axis = self.axes[name]
            start = np.clip(_widened(unit, axis.profile) + axis.profile, 0, 1)
            axes[name] = dataclasses.replace(axis, start=start, profile=np.zeros_like(start))
        return Box(self.start, axes, self.beta_f)

    def split(self, point: Value) -> dict[str, Value]:
        parts, first = {}, 0
        for name in sorted(self.axes):
            shape = np.shape(self.axes[name].start)
            parts[name] = point[first : first + int(np.prod(shape))].reshape(shape)
            first += parts[name].size
        return parts


@functools.partial(jax.jit, static_argnames="varying")
def _vectors(box: Box, points: Array, varying: tuple[int, ...]) -> Array:
    box, points = in_working_precision((box, points))
    return jax.vmap(lambda point: box.vector(point, varying))(points)
