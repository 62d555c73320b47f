"""How far `AutoILC` trusts its model: each trial is held against what was predicted for it."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jilc.numerics.small_matrices import square_root

_SLIGHT = 0.1
"""A step this small cannot surprise much."""

Tree = TypeVar("Tree")


class Attempt(NamedTuple):
    """An input, in units of the probe, and its output."""

    u: Float[Array, "N inputs"]
    y: Float[Array, "N outputs"]


class Trust(NamedTuple):
    """Sizes of errors are weighted mean squares, and sizes of steps are RMS values in units of the probe.

    Attributes:
        best: the trial from which the next step is taken.
        slack: by how much a trial may be worse and still take its place. So a lucky trial does not stay.
        radius: the largest next step.
        miss: by what share the last step's effect was mispredicted, beyond the noise.
        gain: the most that the output has moved for a step of 1.
        noise: what predictions miss when the step hardly matters. Infinite until that has been seen.
        last: the last trial's error.
        fall: the most by which one step has lowered the error.
        idle, mark: for how many trials the best error has stayed about the same, and at what.
    """

    best: Attempt
    slack: Array
    radius: Array
    miss: Array
    gain: Array
    noise: Array
    last: Array
    fall: Array
    idle: Array
    mark: Array

    @classmethod
    def first(cls, best: Attempt) -> Self:
        return cls(best, *jnp.array([1.0, 1.0, 0.3, 0.0, jnp.inf, 0.0, 0.0, 0.0, 0.0]))

    def after_probe(self, new: Attempt, size: Callable[[Array], Array]) -> Self:
        """A probe is never built on, or its wiggles would stay in the input."""
        step = square_root(jnp.mean((new.u - self.best.u) ** 2))
        gain = _ratio(square_root(size(new.y - self.best.y)), step)
        return self._replace(radius=jnp.maximum(step, 2.0), gain=jnp.maximum(self.gain, gain))

    def after_step(
        self,
        new: Attempt,
        predicted: Array,
        goal: Array,
        noise: Array,
        growth: Array,
        size: Callable[[Array], Array],
    ) -> Self:
        step = square_root(jnp.mean((new.u - self.best.u) ** 2))
        cost, least = size(goal - new.y), size(goal - self.best.y)
        moved, promised = size(new.y - self.best.y), size(predicted - self.best.y)
        missed = size(new.y - predicted)
        earned = jnp.select(
            [missed < 0.15**2 * promised, missed < 0.4**2 * promised, cost < least / 2],
            [1.0, 0.63, 0.37],
            0.0,
        )
        # The machine itself has changed if no step so small could have done that, or a shorter one did more.
        reach = jnp.maximum((self.gain * step) ** 2, promised)
        changed = (missed > 4 * reach + 4 * noise) | ((self.slack > 1) & (cost > self.last))
        changed &= step < _SLIGHT
        worse = (cost > self.slack * least + 3 * noise) & ~changed
        # From too small a probe the gains are slight but grow. Against a saturation they shrink.
        gathers = (least - cost > 1.5 * self.fall) & (earned > 0.5)
        futile = (cost > 0.99 * least) & (moved < 0.01 * cost) & ~gathers
        recovered = jnp.minimum(1.5 * self.radius, jnp.maximum(self.radius, 1))
        radius = jnp.where(
            worse | futile,
            jnp.where(step > 0, step, self.radius) / 2,
            jnp.maximum(growth**earned * step, recovered),
        )
        known = jnp.where(jnp.isfinite(self.noise), self.noise, missed)
        heard = jnp.where(
            missed > 0.4 * promised, 0.7 * known + 0.3 * jnp.minimum(missed, 4 * known), self.noise
        )
        kept = jnp.where(worse, least, cost)
        idles = (kept >= 0.9 * self.mark) & (kept <= 1.3 * self.mark) & ~gathers
        return type(self)(
            best=either(worse, self.best, new),
            slack=jnp.where(worse, 1.2 * self.slack, 1),
            radius=jnp.where(changed, 1, jnp.maximum(radius, jnp.finfo(step.dtype).eps ** 0.75)),
            miss=jnp.minimum(square_root(_ratio(jnp.maximum(missed - 2 * noise, 0), promised)), 1),
            gain=jnp.maximum(self.gain, jnp.where(step > _SLIGHT, _ratio(square_root(moved), step), 0)),
            noise=jnp.where(heard > 4 * missed, jnp.inf, heard),
            last=cost,
            fall=jnp.maximum(self.fall, least - cost),
            idle=jnp.where(idles, self.idle + 1, 0),
            mark=jnp.where(idles, self.mark, kept),
        )


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)


def either(which: Array, one: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), one, other)
