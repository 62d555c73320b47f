"""An existing feedback controller, around which a feedforward signal is learned."""

import copy
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jilc.checks import Value, choice, instance, is_traced, real
from jilc.errors import InputError, warn
from jilc.plants.channels import Channels
from jilc.plants.linear.system_forms import read_system
from jilc.plants.linear.system_grid import side_by_side
from jilc.plants.linear.systems import Coefficients, Matrices, per_sample, sampled, tustin, widened

_NOTABLE = 1.2


class Feedback(eqx.Module):
    """A linear controller C. The plant gets u + C·(reference - measured output), and u is learned.

    Args:
        system: a linear system, in any form that `from_lti` takes. A number is a static gain, and so
            is an array [inputs, outputs]. A controller for one axis runs on each axis of a square plant.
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
    copies: int = eqx.field(static=True, default=1, repr=False)

    def __init__(self, system: Any, dt: float | None = None, *, method: str | None = None) -> None:
        self.coefficients, self.continuous, self.dt = read_system(system, dt)
        self.copies = 1
        self.method = "zoh" if method is None else choice("method", method, ("zoh", "tustin"))
        if self.continuous and self.dt and method is None and not is_traced(self.coefficients):
            _warn_of_the_hold(self.coefficients, self.dt)

    @classmethod
    def pid(cls, kp: Value, ki: Value = 0.0, kd: Value = 0.0, *, dt: float) -> "Feedback":
        """kp·e + ki·∫e + kd·de/dt, with backward differences and without anti-windup.

        On several axes, each gain may have an entry for each axis.
        """
        kp, ki, kd = real("kp", kp, (0, 1)), real("ki", ki, (0, 1)), real("kd", kd, (0, 1))
        dt = float(real("dt", dt, sign="positive"))
        if lengths := {len(gain) for gain in (kp, ki, kd) if gain.ndim}:
            if len(lengths) > 1:
                raise InputError("kp, ki and kd must each be one number, or have an entry for each axis.")
            axes = zip(*(gain + np.zeros(max(lengths)) for gain in (kp, ki, kd)), strict=True)
            return cls.diagonal(*(cls.pid(*gains, dt=dt) for gains in axes))
        # The states are the sum of the earlier errors, and the last error.
        return cls((np.diag([1.0, 0.0]), np.ones(2), [ki * dt, -kd / dt], kp + ki * dt + kd / dt, dt))

    @classmethod
    def diagonal(cls, *controllers: "Feedback") -> "Feedback":
        """One controller for each axis in turn, which sees only that axis's error."""
        for each in controllers or [None]:
            instance("Each controller", each, Feedback, "a jilc.Feedback")
        if len(rates := {each.dt for each in controllers if each.dt}) > 1:
            raise InputError(f"The controllers run at different rates, {sorted(rates)} s. Use one dt.")
        return cls((*side_by_side([each.matrices() for each in controllers]), max(rates, default=True)))

    def on(self, channels: Channels) -> "Feedback":
        """This controller, checked against a plant."""
        (p, m), own = channels.counts, np.shape(self.coefficients.get("D", 0)) or (1, 1)
        if own != (m, p) and (own != (1, 1) or p != m):
            raise InputError(
                f"The feedback takes {own[1]} error(s) and drives {own[0]} input(s), but the plant has "
                f"{channels}. Give it a system of that size, or see Feedback.diagonal."
            )
        fitted = copy.copy(self)
        object.__setattr__(fitted, "copies", m // own[0])
        return self if fitted.copies == self.copies else fitted

    def matrices(self) -> Matrices:
        return self._sampled() if self.copies == 1 else side_by_side([self._sampled()] * self.copies)

    def _sampled(self) -> Matrices:
        if self.continuous and self.dt and self.method == "tustin":
            return tustin(self.coefficients, self.dt)
        return sampled(self.coefficients, self.dt if self.continuous else None)


def _warn_of_the_hold(coefficients: Coefficients, dt: float) -> None:
    # Up to a fifth of the Nyquist frequency, which is about as far as a sampled loop has gain.
    angles = np.pi * np.geomspace(2e-4, 0.2, 100)

    def gain(system: Matrices, points: np.ndarray) -> np.ndarray:
        A, B, C, D = (np.asarray(part, float) for part in widened(system))
        return np.linalg.norm(
            C @ np.linalg.pinv(points[:, None, None] * np.eye(len(B)) - A) @ B + D, axis=(1, 2)
        )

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
