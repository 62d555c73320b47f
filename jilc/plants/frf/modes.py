"""Run a sum of first-order modes. A complex number has its real and its imaginary part on a last axis."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jilc.checks import AnyArray
from jilc.plants.base import Plant, Sample, Step
from jilc.plants.linear.systems import Matrices, control

Complex = Float[AnyArray, "modes 2"]


def at_rest(poles: Complex) -> Float[Array, "modes 2"]:
    """The modes as a constant input would hold them. An integrator then outweighs all the others."""
    gap = jnp.stack([1 - poles[:, 0] + jnp.finfo(poles.dtype).eps, poles[:, 1]], axis=1)
    return gap / jnp.sum(gap**2, axis=1, keepdims=True)


def advanced(
    poles: Complex, modes: Float[Array, "modes 2"], u: Float[Array, "..."]
) -> Float[Array, "modes 2"]:
    """pole·mode + u, where u is one number, or a column with one for each mode."""
    turned = modes[:, ::-1] * poles[:, 1:] * np.array([[-1, 1]], modes.dtype)
    return modes * poles[:, :1] + turned + u * np.array([[1, 0]], modes.dtype)


def output_terms(residues: Complex, modes: Float[Array, "modes 2"]) -> Float[Array, "modes 2"]:
    """They add up to the real part of Σ residue·mode."""
    return modes * residues * np.array([[1, -1]], modes.dtype)


class ModeBank(Plant):
    """The modes of all paths, side by side, so that a step is the same few operations for any number.

    Attributes:
        params: the `poles` and `residues`.
        wiring: for each mode, its output, its input, its dead time, and whether it takes its output's shift.
        controller: that of a measured closed loop, whose action is added back to the input.
    """

    params: dict[str, Float[Array, "modes 2"]]
    dt: float = eqx.field(static=True)
    wiring: tuple[tuple[int, int, int, bool], ...] = eqx.field(static=True)
    controller: Matrices | None

    def start(self, delta: Sample) -> tuple[PyTree, Sample]:
        outputs, _, lags, shifts = np.array(self.wiring).T
        rest = jnp.where(shifts[:, None], at_rest(self.params["poles"]), 0)
        level = self._output(rest)
        modes = rest * jnp.where(level == 0, 0, delta / jnp.where(level == 0, 1, level))[outputs, None]
        memory = jnp.zeros(0 if self.controller is None else len(self.controller.B))
        return (modes, jnp.zeros((lags.max(), *self.channels.u_shape)), memory), self._output(modes)

    def step(self, t: Step, x: PyTree, u: Sample, w: Sample) -> tuple[PyTree, Sample]:
        (modes, waiting, memory), (_, inputs, lags, _) = x, np.array(self.wiring).T
        if self.controller is not None:
            memory, action = control(self.controller, memory, self._output(modes))
            u = u + action
        line = jnp.concatenate([u[None], waiting])
        modes = advanced(self.params["poles"], modes, line[lags, inputs, None])
        return (modes, line[:-1], memory), self._output(modes) + w

    def _output(self, modes: Float[Array, "modes 2"]) -> Sample:
        own = np.equal.outer(np.arange(len(self.channels.outputs)), np.array(self.wiring)[:, 0])
        return jnp.sum(
            jnp.where(own, output_terms(self.params["residues"], modes).sum(axis=1)[None], 0), axis=1
        )
