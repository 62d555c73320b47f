"""A model that is corrected by one measured trial.

The model runs that trial itself. What the machine's whole input and its output differ by is then added to
the model's, at each step. So the model keeps its response to changes, and gives what was measured. Under
feedback the loop is closed in both, so an unstable plant is corrected as accurately as a stable one.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jilc.checks import Value
from jilc.plants.base import Plant, Sample, Step
from jilc.plants.frf.measured import Measured
from jilc.plants.frf.measured_grid import MeasuredGrid
from jilc.plants.linear.lti import LTI
from jilc.plants.wrapper import Wrapper
from jilc.simulation.periods import run_in
from jilc.simulation.rollout import ControlLoop, Trial, roll_out


class Anchored(Wrapper):
    """It gives y(0..T), or y(1..T), under the learned input u. So does every plant that is drawn from it.

    If the trial was `periodic`, it does so once it has run in, as the machine had.
    """

    u: Value
    y: Value
    around: ControlLoop
    periodic: bool = eqx.field(static=True, default=False)

    def prepared(self) -> Plant:
        def trial(plant: Plant) -> Trial:
            u = jnp.asarray(self.u)
            return run_in(plant, self.around, u)[1] if self.periodic else roll_out(plant, self.around, u)

        plant = self.plant.prepared()
        if self.periodic and isinstance(plant.core, LTI | Measured | MeasuredGrid):
            # A linear model answers a change alike about any motion. Rest repeats, and its own run may not.
            still = jnp.zeros(jnp.shape(self.u))
            own = Trial(jnp.zeros((len(still) + 1, *plant.channels.y_shape)), still, still)
        else:
            own = trial(plant)
        y = jnp.concatenate([(self.y[-1:] if self.periodic else own.y)[: len(own.y) - len(self.y)], self.y])
        applied = trial(_Replay(y, _channels=plant.channels)).total_input
        return _Shifted(plant, own.total_input - applied, y - own.y)

    def start(self, delta: Sample) -> tuple[PyTree, Sample]:
        return self.prepared().start(delta)

    def step(self, t: Step, x: PyTree, u: Sample, w: Sample) -> tuple[PyTree, Sample]:
        return self.prepared().step(t, x, u, w)


def as_modelled(plant: Plant) -> Plant:
    """Without the correction."""
    return plant.plant if isinstance(plant, Anchored) else plant


class _Replay(Plant):
    """The machine as it was logged. A controller beside it repeats what the machine's did."""

    y: Float[Array, "T+1 *outputs"]
    params: PyTree = None
    dt: float | None = eqx.field(static=True, default=None)

    def start(self, delta: Sample) -> tuple[PyTree, Sample]:
        return (), self.y[0]

    def step(self, t: Step, x: PyTree, u: Sample, w: Sample) -> tuple[PyTree, Sample]:
        return (), self.y[t + 1]


class _Shifted(Wrapper):
    before: Float[Array, "T *inputs"]
    after: Float[Array, "T+1 *outputs"]

    def start(self, delta: Sample) -> tuple[PyTree, Sample]:
        x, y = self.plant.start(delta)
        return x, y + self.after[0]

    def step(self, t: Step, x: PyTree, u: Sample, w: Sample) -> tuple[PyTree, Sample]:
        x, y = self.plant.step(t, x, u + jax.lax.dynamic_index_in_dim(self.before, t, keepdims=False), w)
        return x, y + jax.lax.dynamic_index_in_dim(self.after, t + 1, keepdims=False)
