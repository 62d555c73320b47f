"""Run a fitted plant freely on a record that it has not seen, from a start that its first samples show."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import in_working_precision
from jilc.fitting.data.records import rms
from jilc.fitting.data.selection import padded_length
from jilc.fitting.least_squares import levenberg_marquardt
from jilc.fitting.models.general import WARM_UP, FittedModel, Params, fitted_model_in
from jilc.fitting.shapes import PerChannel, Signals, Vector
from jilc.plants.base import Plant
from jilc.plants.linear.systems import Matrices, narrowed
from jilc.simulation.rollout import ControlLoop, Perturbation, roll_out

Loop = tuple[Signals, Matrices] | None
"""The measured outputs, and the controller that pulls a run towards them as it pulled the machine."""


def response(
    plant: Plant, u: Float[Array, "T inputs"], delta: Float[Array, " outputs"], loop: Loop
) -> Float[Array, "T+1 outputs"]:
    """Of a prepared plant, whose own signals have no channels on one axis."""
    u, delta = u.reshape(-1, *plant.channels.u_shape), delta.reshape(plant.channels.y_shape)
    around = ControlLoop()
    if loop is not None:
        around = ControlLoop(jnp.reshape(loop[0], (-1, *delta.shape)), narrowed(loop[1]))
    return roll_out(plant, around, u, Perturbation(jnp.zeros((len(u), *delta.shape)), delta)).y.reshape(
        len(u) + 1, -1
    )


@jax.jit
def _respond(
    plant: Plant, u: Signals, delta: PerChannel, moved: Params, loop: Loop
) -> Float[Array, "T+1 outputs"]:
    plant = plant.with_params(plant.params | moved) if moved else plant
    plant, inputs, shift, loop = in_working_precision((plant, jnp.asarray(u), jnp.asarray(delta), loop))
    if loop is not None and (model := fitted_model_in(plant)):  # A state that holds shows no error.
        held = np.arange(len(loop[0]))[:, None] < np.array([model.holds])
        loop = (jnp.where(held, plant.start(shift)[1].reshape(1, -1), loop[0]), loop[1])  # type: ignore[assignment]
    return response(plant.prepared(), inputs, shift, loop)


def free_run(
    plant: Plant, u: Signals, loop: Loop = None, delta: PerChannel | None = None, moved: Params | None = None
) -> Signals:
    """y(0..T), from a start that is shifted by `delta`, or whose params are `moved`."""
    model, steps = fitted_model_in(plant), len(u)
    size = padded_length(steps) if model else steps
    loop = loop and (_held(loop[0], size + 1), loop[1])
    delta = np.zeros(len(plant.channels.outputs)) if delta is None else delta
    start = {name: plant.params[name] for name in ("x0", "before") if model and name in plant.params}
    return np.asarray(_respond(plant, _held(u, size), delta, start | (moved or {}), loop))[
        : steps + 1
    ].astype(float)


def _held(signals: Signals, size: int) -> Signals:
    return signals[:size] if size <= len(signals) else signals[np.minimum(np.arange(size), len(signals) - 1)]


def warm_up(plant: Plant) -> int:
    """How many samples of an unseen record set its initial state."""
    return model.warm_up if (model := fitted_model_in(plant)) else WARM_UP


class Start:
    """The initial state that best explains the outputs `first` under `u`.

    Args:
        scales: the size of each output.
        noise: the size of its error from one sample to the next.
    """

    def __init__(
        self,
        plant: Plant,
        u: Signals,
        first: Signals,
        scales: PerChannel,
        noise: PerChannel,
        loop: Loop = None,
    ) -> None:
        self.plant, self.u, self.first, self.scales, self.loop = plant, u, first, scales, loop
        self.model: FittedModel | None = fitted_model_in(plant)
        self.noise = np.maximum(noise, 10 * float(jnp.finfo(float).eps) * scales)
        holds = np.minimum(self.model.holds if self.model else [0] * len(scales), len(first) - 1)
        self.shown = np.arange(len(first))[:, None] >= holds

    def _missed(self, delta: PerChannel | None = None, moved: Params | None = None) -> Vector:
        # A short run is compiled once, at its whole length.
        early = self.u if len(self.u) <= 4 * len(self.first) + 5000 else self.u[: len(self.first)]
        y = free_run(self.plant, early, self.loop, delta, moved)[: len(self.first)]
        missed = np.fmax(np.fmin((self.first - y) / self.scales, 1e6), -1e6)
        return (missed * (self.scales / self.noise))[self.shown]

    def params(self, names: Sequence[str] = ("x0",)) -> Params:
        """Of a built-in model."""
        assert self.model is not None
        usual, size = [self.plant.params[name] for name in names], self.model.state_scales(self.scales)

        def moved(z: Vector) -> Params:
            parts = zip(names, usual, np.split(z, np.cumsum([x.size for x in usual])), strict=False)
            return {name: x + size * part.reshape(x.shape) for name, x, part in parts}

        z = np.zeros(sum(x.size for x in usual))
        return moved(levenberg_marquardt(lambda z: self._missed(moved=moved(z)), z, 15, tolerance=1e-5)[0])

    def run(self) -> Signals:
        """y(0..T). While a state holds, the output is the measured one."""
        z = levenberg_marquardt(lambda z: self._missed(z * self.scales), 0 * self.scales, 15, tolerance=1e-5)[
            0
        ]
        # A start like the fitted one, but for a shift, is kept: a few noisy samples tell less than the fit.
        if self.model and (
            len(self.first) > 20 * self.model.warm_up or rms(self._missed(z * self.scales)) > 2
        ):
            y = free_run(self.plant, self.u, self.loop, moved=self.params())
        else:
            y = free_run(self.plant, self.u, self.loop, z * self.scales)
        y[: len(self.first)][~self.shown] = self.first[~self.shown]
        return y
