"""The trials that `AutoILC` remembers, in a fixed number of slots."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jilc.learners.task import held

_KEPT_APART = 2
"""So many of the latest trials are never averaged with others, so that a drift shows."""

_ALIKE = 0.1
"""The mean of two trials is a trial too, if they are so close that the plant is linear between them."""


class Memory(NamedTuple):
    """A slot holds one trial, or the mean of several that are alike. Inputs are in units of the probe.

    Attributes:
        repeats: how many trials each slot stands for. An empty slot has none.
        when: the mean of their numbers.
        move: the number of the reference that they followed.
        length: how many of their samples were measured.
    """

    u: Float[Array, "slots N inputs"]
    y: Float[Array, "slots N outputs"]
    reference: Float[Array, "slots N outputs"]
    repeats: Float[Array, " slots"]
    when: Float[Array, " slots"]
    move: Float[Array, " slots"]
    length: Float[Array, " slots"]

    @classmethod
    def empty(cls, slots: int, size: int, outputs: int, inputs: int) -> Self:
        signals = (jnp.zeros((slots, size, channels)) for channels in (inputs, outputs, outputs))
        return cls(*signals, *[jnp.zeros(slots)] * 4)

    def take(self, slots: Array) -> Self:
        return jax.tree.map(lambda x: x[slots], self)

    @property
    def seen(self) -> Bool[Array, "slots N"]:
        return jnp.arange(self.u.shape[1])[None] < self.length[:, None]

    def mean_square(self, x: Float[Array, "slots N channels"]) -> Float[Array, "slots channels"]:
        """Over the measured samples."""
        return jnp.sum(jnp.where(self.seen[..., None], x**2, 0), 1) / jnp.maximum(self.length, 1)[:, None]

    def with_trial(self, trial: Self) -> Self:
        """`trial` has no axis for the slots. If all are taken, one of the two that are most alike gives way.

        So the bold trials of the start stay on hand, and those at the noise floor are averaged.
        """
        slots, earlier = jnp.arange(len(self.repeats)), self.move != trial.move
        spare = (self.when < trial.when - _KEPT_APART) & (earlier == (earlier.sum() > len(slots) // 2))
        gaps = jax.vmap(lambda u: self.mean_square(self.u - u[None]).mean(-1))(self.u)
        a, b = self.repeats[:, None], self.repeats[None]
        # Slot j is given up. It is the shorter one, or else the older.
        rank = jnp.argsort(jnp.lexsort((self.when, self.length)))
        pairs = (self.move[:, None] == self.move[None]) & spare[:, None] & spare[None]
        pairs &= (rank[:, None] > rank[None]) & (self.repeats > 0).all()
        loss = jnp.where(pairs, gaps * a * b / jnp.maximum(a + b, 1), jnp.inf)
        i, j = jnp.divmod(jnp.argmin(loss), len(slots))
        j = jnp.where(pairs.any(), j, jnp.argmin(jnp.where(self.repeats > 0, self.when, -1)))
        averages = pairs.any() & (self.length[i] == self.length[j]) & (gaps[i, j] < _ALIKE**2)
        count = self.repeats[i] + averages * self.repeats[j]
        share = averages * self.repeats[j] / jnp.maximum(count, 1)
        merged = jax.tree.map(lambda x: x[i] + share * (x[j] - x[i]), self)._replace(repeats=count)
        return jax.tree.map(lambda x, old, new: x.at[i].set(old).at[j].set(new), self, merged, trial)

    def resized(self, size: int) -> Self:
        """For trials of another length. What does not fit is forgotten."""
        u, y, reference = (jax.vmap(lambda x: held(x, size))(x) for x in self[:3])
        return self._replace(u=u, y=y, reference=reference, length=jnp.minimum(self.length, size))
