"""Linear time-invariant plants."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jilc.checks import Value, count, is_traced, real
from jilc.errors import InputError
from jilc.plants.base import Plant, Scalar, Step
from jilc.plants.delayed import Delayed
from jilc.plants.linear_systems import Coefficients, Matrices, sampled
from jilc.plants.state_space import StateSpace
from jilc.plants.system_forms import read_system


def from_lti(system: Any, dt: float | None = None, *, delay: int = 0, x0: Any = None) -> Plant:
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
        dt: the sampling time in seconds, for a continuous system.
        delay: a dead time, in samples.
        x0: the initial state of a state-space system. By default the plant starts at rest.

    Examples:
        >>> servo = jilc.from_lti(([900], [1, 42, 900]), dt=0.01)
    """
    if hasattr(system, "omega") and hasattr(system, "ninputs"):
        plant: Plant = _from_frd(system, dt, x0)
        return Delayed(plant, delay) if count("delay", delay) else plant
    params, continuous, dt = read_system(system, dt)
    if "D" in params and (is_traced(params["D"]) or params["D"] == 0):
        del params["D"]
    if x0 is not None:
        x0 = real("x0", x0, (1,))
        if "num" in params or x0.size != params["B"].size:
            raise InputError("x0 needs a system in state-space form, and one entry for each state.")
    plant = LTI(params, x0, continuous, dt)
    return Delayed(plant, delay) if count("delay", delay) else plant


def _from_frd(data: Any, dt: float | None, x0: Any) -> Plant:
    from jilc.plants.measured import from_frf

    if (data.ninputs, data.noutputs) != (1, 1) or x0 is not None:
        raise InputError("Frequency response data must have one input and one output, and take no x0.")
    own = None if data.dt is True else data.dt or None
    if own is None and dt is None:
        raise InputError("The frequency response data have no sampling time: pass dt, in seconds.")
    if own and dt and not np.isclose(own, real("dt", dt), rtol=1e-9, atol=0):
        raise InputError(f"The system is sampled at {own:g} s, but dt is {dt:g}. Leave dt out.")
    # Measured data get python-control's default of dt = 0 too, so that does not prove them continuous.
    response = np.ravel(data.frdata if hasattr(data, "frdata") else data.fresp)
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
        x0 = jnp.zeros_like(system.B) if self.x0 is None else self.x0
        biproper = "num" in self.params and self.params["num"].size == self.params["den"].size
        if "D" in self.params or biproper:
            system, x0 = _read_a_sample_later(system), jnp.append(x0, jnp.sum(system.C * x0))
        return StateSpace(_update, _output, x0, system, dt=self.dt, shift=_rest_direction(system))

    def start(self, delta: Scalar) -> tuple[PyTree, Scalar]:
        return self.prepared().start(delta)

    def step(self, t: Step, x: PyTree, u: Scalar, w: Scalar) -> tuple[PyTree, Scalar]:
        return self.prepared().step(t, x, u, w)


def _read_a_sample_later(system: Matrices) -> Matrices:
    """The system times 1/z, with its last output as one more state."""
    A, B, C, D = system
    n = len(B)
    widened = jnp.zeros((n + 1, n + 1)).at[:n, :n].set(A).at[n, :n].set(C)
    return Matrices(widened, jnp.append(B, D), jnp.zeros(n + 1).at[n].set(1), jnp.zeros(()))


# Sums of products fuse into the loop over time; matrix products would each be a call.
def _update(t: Step, x: Array, u: Scalar, system: Matrices) -> Array:
    return jnp.sum(system.A * x[None], axis=1) + system.B * u


def _output(t: Step, x: Array, system: Matrices) -> Scalar:
    return jnp.sum(system.C * x)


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
