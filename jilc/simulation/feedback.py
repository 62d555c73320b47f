"""An existing feedback controller, around which a feedforward signal is learned."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.checks import Value, real
from jilc.plants.linear_systems import Coefficients, Matrices, read_system, sampled


class Feedback(eqx.Module):
    """A linear controller C. The plant gets u + C·(reference - measured output), and u is learned.

    Args:
        system: a linear system, in any form that `from_lti` takes. Direct feedthrough is allowed.
        dt: the sampling time of a continuous one.

    Example:
        >>> controller = jilc.Feedback.pid(kp=2.0, ki=10.0, dt=0.01)
    """

    coefficients: Coefficients
    continuous: bool = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)

    def __init__(self, system: Any, dt: float | None = None) -> None:
        self.coefficients, self.continuous, self.dt = read_system(system, dt)

    @classmethod
    def pid(cls, kp: Value, ki: Value = 0.0, kd: Value = 0.0, *, dt: float) -> "Feedback":
        """kp·e + ki·∫e + kd·de/dt, with backward differences and without anti-windup."""
        kp, ki, kd = real("kp", kp), real("ki", ki), real("kd", kd)
        dt = float(real("dt", dt, sign="positive"))
        # The states are the sum of the earlier errors, and the last error.
        return cls((np.diag([1.0, 0.0]), np.ones(2), [ki * dt, -kd / dt], kp + ki * dt + kd / dt, dt))

    def matrices(self) -> Matrices:
        return sampled(self.coefficients, self.dt if self.continuous else None)


def control(system: Matrices, x: Array, error: Array) -> tuple[Array, Array]:
    """The controller's next state and its output."""
    return jnp.sum(system.A * x[None], axis=1) + system.B * error, jnp.sum(system.C * x) + system.D * error
