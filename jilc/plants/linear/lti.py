"""Linear time-invariant plants."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from jilc.checks import Value, is_traced, real
from jilc.errors import InputError
from jilc.numerics.small_matrices import matmul
from jilc.plants.base import Plant, Sample, Step
from jilc.plants.channels import Channels, Names
from jilc.plants.delayed import delayed
from jilc.plants.linear.system_forms import labels_of, read_system
from jilc.plants.linear.systems import Coefficients, Matrices, control, narrowed, sampled, widened
from jilc.plants.state_space import StateSpace


def from_lti(
    system: Any,
    dt: float | None = None,
    *,
    delay: int | Sequence[int] = 0,
    x0: ArrayLike | None = None,
    inputs: Names | None = None,
    outputs: Names | None = None,
) -> Plant:
    """A plant from a linear system. A continuous one is sampled with a zero-order hold.

    The plant's `params` are the system's own coefficients: `num` and `den`, or `A`, `B` and `C`.
    Gradients and random draws act on those, through the sampling.

    In jilc, u(t) first shows in y(t+1). So the output of a system with direct feedthrough is numbered one
    sample later: the plant's y(t+1) is the system's C·x(t) + D·u(t). A traced D counts as zero.

    Args:
        system: from python-control or scipy.signal, or a tuple `(num, den)` or `(A, B, C, D)`.
            A tuple with the sampling time as a further entry is discrete. Pass zeros and poles as
            `scipy.signal.ZerosPolesGain(z, p, k)`: a bare `(z, p, k)` has the shape of `(num, den, dt)`.
            python-control's frequency response data go to `from_frf`, as those of the open plant.
            On several axes, `num` and `den` are nested lists, `[output][input]`, and the params A, B and C.
        dt: the sampling time in seconds, for a continuous system.
        delay: a dead time in samples, or one for each input.
        x0: the initial state of a state-space system. By default the plant starts at rest.
        inputs, outputs: names for the channels. By default, any that python-control was given.

    Examples:
        >>> servo = jilc.from_lti(([900], [1, 42, 900]), dt=0.01)
    """
    measured = hasattr(system, "omega") and hasattr(system, "ninputs")
    plant = _from_frd(system, dt, x0) if measured else _from_coefficients(system, dt, x0)
    own = labels_of(system) if plant.channels.several else (None, None)
    return delayed(plant.with_channels(inputs or own[0], outputs or own[1]), delay)


def _from_coefficients(system: Any, dt: float | None, x0: Any) -> Plant:
    params, continuous, dt = read_system(system, dt)
    outputs, inputs = np.shape(params.get("D", 0)) or (1, 1)
    if "D" in params and (is_traced(params["D"]) or not params["D"].any()):
        del params["D"]
    if x0 is not None:
        x0 = real("x0", x0, (1,))
        if "num" in params or x0.size != len(params["B"]):
            raise InputError("x0 needs a system in state-space form, and one entry for each state.")
    return LTI(params, x0, continuous, dt, _channels=Channels.of(inputs, outputs))


def _from_frd(data: Any, dt: float | None, x0: Any) -> Plant:
    from jilc.plants.frf.measured import from_frf

    if x0 is not None:
        raise InputError("Frequency response data take no x0. Leave it out.")
    own = None if data.dt is True else data.dt or None
    if own is None and dt is None:
        raise InputError("The frequency response data have no sampling time: pass dt, in seconds.")
    if own and dt and not np.isclose(own, real("dt", dt), rtol=1e-9, atol=0):
        raise InputError(f"The system is sampled at {own:g} s, but dt is {dt:g}. Leave dt out.")
    # Measured data get python-control's default of dt = 0 too, so that does not prove them continuous.
    response = np.moveaxis(data.frdata if hasattr(data, "frdata") else data.fresp, -1, 0)
    step: Any = own or dt
    return from_frf(data.omega / (2 * np.pi), response, step, continuous=False if data.dt else None)


class LTI(Plant):
    """What `from_lti` returns. An initial shift starts it at rest, δ away."""

    params: Coefficients
    x0: Value
    continuous: bool = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)

    def prepared(self) -> Plant:
        system = sampled(self.params, self.dt if self.continuous else None)
        x0 = jnp.zeros(len(system.B)) if self.x0 is None else self.x0
        biproper = "num" in self.params and self.params["num"].size == self.params["den"].size
        if "D" in self.params or biproper:
            system, x0 = _read_a_sample_later(system), jnp.append(x0, _output(jnp.zeros((), int), x0, system))
        inputs, outputs = self.channels.inputs, self.channels.outputs
        shift = _rest_directions(system) if self.channels.several else _rest_direction(system)
        return StateSpace(
            _update, _output, x0, system, dt=self.dt, shift=shift, inputs=inputs, outputs=outputs
        )

    def start(self, delta: Sample) -> tuple[PyTree, Sample]:
        return self.prepared().start(delta)

    def step(self, t: Step, x: PyTree, u: Sample, w: Sample) -> tuple[PyTree, Sample]:
        return self.prepared().step(t, x, u, w)


def _read_a_sample_later(system: Matrices) -> Matrices:
    """The system times 1/z, with its last outputs as further states."""
    A, B, C, D = widened(system)
    square = jnp.pad(jnp.vstack([A, C]), [(0, 0), (0, len(C))])
    return narrowed(Matrices(square, jnp.vstack([B, D]), jnp.eye(len(square))[len(A) :], jnp.zeros_like(D)))


# Sums of products fuse into the loop over time; matrix products would each be a call.
def _update(t: Step, x: Array, u: Sample, system: Matrices) -> Array:
    return control(system, x, u)[0]


def _output(t: Step, x: Array, system: Matrices) -> Sample:
    return jnp.sum(system.C * jnp.broadcast_to(x, system.C.shape), axis=-1)


def _rest_directions(system: Matrices) -> Array:
    """`_rest_direction` for each output, with the others at zero."""
    A, B, C, D = system

    def unit(matrix: Array, axis: int) -> Array:
        power = jnp.sum(matrix**2, axis=axis, keepdims=True)
        return matrix / jnp.sqrt(jnp.where(power > 0, power, 1))

    bordered = jnp.block([[A - jnp.eye(len(A)), unit(B, 0)], [unit(C, 1), jnp.zeros_like(D)]])
    wanted, close = jnp.eye(len(bordered))[:, len(A) :], jnp.finfo(A.dtype).eps ** 0.4
    found = matmul(jnp.linalg.pinv(bordered), wanted)
    return jnp.where(
        jnp.max(jnp.abs(matmul(bordered, found) - wanted)) < close, found[: len(A)], unit(C, 1).T
    )


def _rest_direction(system: Matrices) -> Array:
    """The state that a constant input holds at y = 1; the output's gradient if the plant blocks constants."""
    A, B, C, _ = system
    n, size = len(B), jnp.linalg.norm(C)
    bordered = jnp.zeros((n + 1, n + 1)).at[:n, :n].set(A - jnp.eye(n))
    bordered = bordered.at[:n, n].set(B / jnp.linalg.norm(B)).at[n, :n].set(C / size)
    last = jnp.zeros(n + 1).at[n].set(1)
    trial = jnp.linalg.solve(jax.lax.stop_gradient(bordered), last)
    exists = jnp.all(jnp.abs(trial) < jnp.finfo(A.dtype).eps ** -0.5)
    return jnp.where(exists, jnp.linalg.solve(jnp.where(exists, bordered, jnp.eye(n + 1)), last)[:n], C)
