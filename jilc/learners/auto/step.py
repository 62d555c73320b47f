"""One step of `AutoILC`: put the trials in the model's units, fit it, and plan on it."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jilc.learners.auto.delay import dead_time, late_by
from jilc.learners.auto.memory import Memory
from jilc.learners.auto.model import pasts
from jilc.learners.auto.planner import Aim, planned, planned_period
from jilc.learners.auto.regression import fitted
from jilc.learners.auto.trust import Attempt, Trust, either
from jilc.numerics.small_matrices import square_root

_DRAWS = 3


class Job(NamedTuple):
    """The wanted output, with weights that add up to 1.

    Attributes:
        allowed: the nearest input that may follow a last one, and whether it is the trial's first.
        periodic: whether each trial is a period of a machine that has settled under its input.
    """

    goal: Float[Array, "N outputs"]
    weights: Float[Array, "N outputs"]
    allowed: Callable[[Array, Array, Array], Array]
    periodic: bool = False

    def over(self, times: Bool[Array, " N"]) -> Self:
        return self._replace(weights=self.weights * times[:, None])

    def size(self, e: Array) -> Array:
        return jnp.sum(self.weights * e**2)

    def cost(self, y: Array) -> Array:
        return self.size(self.goal - y)

    def limited(self, u: Array) -> Array:
        rows = u, jnp.arange(len(u)) == 0
        return jax.lax.scan(lambda last, row: (self.allowed(row[0], last, row[1]),) * 2, u[0], rows)[1]


class Step(NamedTuple):
    """The next input with its predicted output, and the mean square of the error that does not repeat."""

    plan: Attempt
    noise: Array


class _Frame(NamedTuple):
    """The model's signals: inputs `late` by the dead time, and both about the best trial's `level`."""

    late: Array
    level: Attempt
    scale: Float[Array, "1 outputs"]
    before: Float[Array, " inputs"] | None

    @classmethod
    def of(cls, memory: Memory, slot: Array, best: Attempt, periodic: bool) -> Self:
        scale = square_root(memory.mean_square(memory.y - memory.reference).max(0))
        scale = jnp.where(scale > 0, scale, jnp.where(scale.max() > 0, scale.max(), 1))
        level = jax.tree.map(lambda x: x.mean(0, keepdims=True), best)
        return cls(dead_time(memory, slot, periodic), level, scale[None], None if periodic else best.u[0])

    def y(self, y: Array) -> Array:
        return (y - self.level.y) / self.scale

    def u(self, u: Array) -> Array:
        return late_by(self.late, u, self.before) - self.level.u

    def memory(self, memory: Memory) -> Memory:
        u, y = jax.vmap(self.u), jax.vmap(self.y)
        return memory._replace(u=u(memory.u), y=y(memory.y), reference=y(memory.reference))

    def allowed(self, job: Job) -> Callable[[Array, Array, Array], Array]:
        def limited(u: Array, last: Array, t: Array) -> Array:
            level = self.level.u[0]
            found = job.allowed(u + level, last + level, t == self.late)
            return jnp.where(found == u + level, u, found - level)

        return limited


def next_step(memory: Memory, present: Array, trust: Trust, job: Job, trials: Array, caution: Array) -> Step:
    """From the best trial. `present` marks the slots that followed this reference."""
    best, cost = trust.best, job.cost(trust.best.y)
    slot = jnp.argmin(jnp.where(present, memory.mean_square(memory.u - best.u[None]).sum(-1), jnp.inf))
    frame = _Frame.of(memory, slot, best, job.periodic)
    centre, y, scale = frame.u(best.u), frame.y(best.y), frame.scale
    model = fitted(frame.memory(memory), slot, trials, None if job.periodic else jnp.append(y[0], centre[0]))
    if job.periodic:
        model = model._replace(before=jnp.append(y[-1], centre[-1]), running=pasts(centre, y, None)[-1])

    # The first run is calm. The others show how the plant passes its noise on.
    draws = np.random.RandomState(0).randn(1 + _DRAWS, *y.shape) * (np.arange(1 + _DRAWS) > 0)[:, None, None]
    runs = jax.vmap(lambda draw: model.run(centre, draw * model.noise[None]))(jnp.asarray(draws, float))
    spread = jax.vmap(job.size)((runs[1:] - runs[:1]) * scale[None]).mean()
    unconfirmed = jnp.minimum(job.size(model.noise[None] * scale), cost)
    noise = jnp.where(jnp.isfinite(trust.noise), jnp.minimum(trust.noise, 2 * spread), unconfirmed)
    # A model that cannot even repeat the best trial on its own is started from the measured one.
    y = jnp.where(job.size((runs[0] - y) * scale) < 4 * cost + 9 * noise, runs[0], y)

    blur = 0.3 * noise * model.doubt.mean() + (caution**2 + (0.1 * trust.miss) ** 2) * cost
    precision, free = jnp.finfo(y.dtype), jnp.arange(len(y)) >= frame.late
    unit = jnp.maximum(cost, precision.eps**2 * job.size(scale)) + precision.tiny
    weights, blur = job.weights * scale**2 / unit, blur / unit + precision.eps
    path = (planned_period if job.periodic else planned)(
        model, Aim(frame.y(job.goal), weights, centre, trust.radius, blur, free, frame.allowed(job)), y
    )
    change = path.u - centre
    plan = Attempt(
        best.u + late_by(-frame.late, change, None if job.periodic else change[-1]),
        path.y * scale + frame.level.y,
    )
    sound = jnp.isfinite(plan.u).all() & jnp.isfinite(plan.y).all()
    return Step(either(sound, plan, best), jnp.nan_to_num(noise))
