"""Read a linear system in any of its usual forms, and sample it, differentiably."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from jilc.checks import Value, is_traced, real
from jilc.errors import InputError
from jilc.plants.base import as_sampling_time

Coefficients = dict[str, Value]
"""Either num and den, in falling powers of s or z, or A [n, n], B [n], C [n] and perhaps D []."""


class Matrices(NamedTuple):
    A: Float[Array, "n n"]
    B: Float[Array, " n"]
    C: Float[Array, " n"]
    D: Float[Array, ""]


def read_system(system: Any, dt: float | None) -> tuple[Coefficients, bool, float | None]:
    """The coefficients, whether the system is continuous, and the sampling time."""
    dt = as_sampling_time(dt)
    parts, own_dt = _parts(system)
    continuous = own_dt is None or (own_dt is not True and own_dt == 0)
    if continuous and dt is None:
        raise InputError("A continuous system needs a sampling time: pass dt, in seconds.")
    if not continuous and own_dt is not True:
        own_dt = float(real("dt", own_dt, sign="positive"))
        if dt is not None and not np.isclose(dt, own_dt, rtol=1e-9, atol=0):
            raise InputError(f"The system is sampled at {own_dt:g} s, but dt is {dt:g}. Leave dt out.")
        dt = own_dt
    return _transfer_function(*parts) if len(parts) == 2 else _state_space(*parts), continuous, dt


def _parts(system: Any) -> tuple[tuple[Any, ...], Any]:
    if isinstance(system, tuple | list) and 2 <= len(system) <= 5:
        return (tuple(system[:-1]), system[-1]) if len(system) % 2 else (tuple(system), None)
    if getattr(system, "ninputs", 1) != 1 or getattr(system, "noutputs", 1) != 1:
        raise InputError("The system must have one input and one output. Select a channel: system[0, 0].")
    if hasattr(system, "A") and hasattr(system, "dt"):
        return (system.A, system.B, system.C, system.D), system.dt
    if hasattr(system, "ninputs") and hasattr(system, "num"):
        return (system.num[0][0], system.den[0][0]), system.dt
    if hasattr(system, "to_tf"):
        transfer = system.to_tf()
        return (transfer.num, transfer.den), system.dt
    raise InputError(
        f"Cannot read a {type(system).__name__} as a linear system. Pass one from python-control or "
        "scipy.signal, or a tuple (num, den) or (A, B, C, D), with dt as a last entry if it is discrete."
    )


def _transfer_function(num: Any, den: Any) -> Coefficients:
    coefficients = {}
    for name, value in (("num", num), ("den", den)):
        polynomial = real(name, value, (0, 1)).reshape(-1)
        coefficients[name] = polynomial if is_traced(polynomial) else np.trim_zeros(polynomial, "f")
        if not coefficients[name].size:
            raise InputError(f"{name} is zero. Give its coefficients, highest power first.")
    if coefficients["num"].size > coefficients["den"].size:
        raise InputError(
            "num has a higher degree than den, so the system is not causal. Add the missing poles."
        )
    return coefficients


def _state_space(A: Any, B: Any, C: Any, D: Any) -> Coefficients:
    A, B, C, D = (real(name, value, (0, 1, 2)) for name, value in zip("ABCD", (A, B, C, D), strict=True))
    n = B.size
    if A.size != n * n or (n > 1 and A.shape != (n, n)) or C.size != n or D.size != 1:
        raise InputError(
            "With one input and one output, A is [n, n], B and C have n entries and D has one. "
            f"These have the shapes {A.shape}, {B.shape}, {C.shape} and {D.shape}."
        )
    return {"A": A.reshape(n, n), "B": B.reshape(n), "C": C.reshape(n), "D": D.reshape(())}


def sampled(coefficients: Coefficients, hold: float | None) -> Matrices:
    """The discrete matrices. `hold` is the zero-order hold of a continuous system; None if discrete."""
    given = {name: jnp.asarray(value, dtype=float) for name, value in coefficients.items()}
    if "num" in given:
        A, B, C, D = _companion(given["num"], given["den"], hold or 1.0)
    else:
        A, B = given["A"] * (hold or 1.0), given["B"] * (hold or 1.0)
        C, D = given["C"], given.get("D", jnp.zeros(()))
    if hold is None or not B.size:
        return Matrices(A, B, C, D)
    n = len(B)
    # B is taken out at unit size, so that the input's units do not set the number of squarings.
    size = jnp.maximum(jnp.max(jnp.abs(B)), jnp.finfo(B.dtype).tiny)
    exponential = expm(jnp.zeros((n + 1, n + 1)).at[:n, :n].set(A).at[:n, n].set(B / size), max_squarings=40)
    return Matrices(exponential[:n, :n], exponential[:n, n] * size, C, D)


def _companion(num: Array, den: Array, dt: float) -> Matrices:
    # Time is counted in samples, which keeps the companion matrix well scaled.
    n = len(den) - 1
    powers = dt ** np.arange(n + 1.0)
    num, den = jnp.pad(num, (n + 1 - len(num), 0)) * powers / den[0], den * powers / den[0]
    first = (jnp.arange(n) == 0).astype(float)
    return Matrices(jnp.eye(n, k=-1) - jnp.outer(first, den[1:]), first, num[1:] - num[0] * den[1:], num[0])
