"""An existing feedback controller, around which a feedforward signal is learned."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jilc.checks import Value, choice, is_traced, real
from jilc.errors import warn
from jilc.plants.linear_systems import Coefficients, Matrices, per_sample, sampled, tustin
from jilc.plants.system_forms import read_system

_NOTABLE = 1.2


class Feedback(eqx.Module):
    """A linear controller C. The plant gets u + C·(reference - measured output), and u is learned.

    Args:
        system: a linear system, in any form that `from_lti` takes. A number is a static gain.
        dt: the sampling time of a continuous one.
        method: how a continuous one is sampled: "tustin", or "zoh" for a zero-order hold. Choose what the
            real controller does. The default is the hold, with a warning if it changes the gain much.

    Examples:
        >>> controller = jilc.Feedback.pid(kp=2.0, ki=10.0, dt=0.01)
    """

    coefficients: Coefficients
    continuous: bool = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    method: str = eqx.field(static=True)

    def __init__(self, system: Any, dt: float | None = None, *, method: str | None = None) -> None:
        self.coefficients, self.continuous, self.dt = read_system(system, dt)
        self.method = "zoh" if method is None else choice("method", method, ("zoh", "tustin"))
        if self.continuous and self.dt and method is None and not is_traced(self.coefficients):
            _warn_of_the_hold(self.coefficients, self.dt)

    @classmethod
    def pid(cls, kp: Value, ki: Value = 0.0, kd: Value = 0.0, *, dt: float) -> "Feedback":
        """kp·e + ki·∫e + kd·de/dt, with backward differences and without anti-windup."""
        kp, ki, kd = real("kp", kp), real("ki", ki), real("kd", kd)
        dt = float(real("dt", dt, sign="positive"))
        # The states are the sum of the earlier errors, and the last error.
        return cls((np.diag([1.0, 0.0]), np.ones(2), [ki * dt, -kd / dt], kp + ki * dt + kd / dt, dt))

    def matrices(self) -> Matrices:
        if self.continuous and self.dt and self.method == "tustin":
            return tustin(self.coefficients, self.dt)
        return sampled(self.coefficients, self.dt if self.continuous else None)


def _warn_of_the_hold(coefficients: Coefficients, dt: float) -> None:
    # Up to a fifth of the Nyquist frequency, which is about as far as a sampled loop has gain.
    angles = np.pi * np.geomspace(2e-4, 0.2, 100)

    def gain(system: Matrices, points: np.ndarray) -> np.ndarray:
        A, B, C, D = (np.asarray(part, float) for part in system)
        return np.abs(np.linalg.pinv(points[:, None, None] * np.eye(len(B)) - A) @ B @ C + D)

    with jax.core.eval_context(), np.errstate(all="ignore"):
        wanted = gain(per_sample(coefficients, dt), 1j * angles)
        held, mapped = (gain(way(coefficients, dt), np.exp(1j * angles)) for way in (sampled, tustin))
        loss = np.nan_to_num(np.abs(np.log(held / wanted)) - np.abs(np.log(mapped / wanted)))
    worst = int(np.argmax(loss))
    if loss[worst] > np.log(_NOTABLE):
        warn(
            f"A zero-order hold changes this controller's gain at {angles[worst] / dt:.3g} rad/s from "
            f'{wanted[worst]:.3g} to {held[worst]:.3g}. Pass method="tustin", which gives '
            f'{mapped[worst]:.3g}, or method="zoh" if the real controller is held too.'
        )
