"""The linear map from one trial's input to the next, Δ ← M·Δ + step: its radius, and where it leads.

M is far from normal, so rounding moves its eigenvalues, and its powers can grow hugely before they decay.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jilc.simulation.trials import BLOWUP
from jilc.sizes import rms

_STEPS_PER_STRIDE = 64
_STRIDES = 100
_PROBES = 3
_DOUBLINGS, _TRANSIENT, _LASTING = 24, 100.0, 5.0


class Radius(NamedTuple):
    """The spectral radius, and how far the rounding in M can move it."""

    value: float
    doubt: float


def spectral_radius(M: np.ndarray, eps: float) -> Radius:
    if not np.triu(M, 1).any() or not np.tril(M, -1).any():
        return Radius(float(np.abs(np.diagonal(M)).max()), 0.0)
    shaken = M + 4 * eps * np.abs(M).max() * (M != 0) * np.random.default_rng(0).uniform(-1, 1, M.shape)
    one, other = (float(np.abs(np.linalg.eigvals(_balanced(each))).max()) for each in (M, shaken))
    return Radius(one, abs(one - other))


def growth_rate(M: np.ndarray) -> float:
    """Zero if no change of the input grows much under the powers of M; or else its logarithm for each trial.

    It takes a few products, where the radius takes an eigenvalue problem that rounding may leave open.
    """
    probes = np.random.default_rng(0).normal(size=(len(M), _PROBES)) / len(M) ** 0.5
    for doubling in range(_DOUBLINGS):
        with np.errstate(all="ignore"):
            size = np.nan_to_num(np.linalg.norm(M @ probes, axis=0).max(), nan=1e300, posinf=1e300)
        if size > (_TRANSIENT if doubling < _DOUBLINGS - 1 else _LASTING):
            return float(np.log(size)) / 2**doubling
        if np.linalg.norm(M) < 1:
            break
        M = M @ M
        M[np.abs(M) < 1e-150] = 0  # Subnormal numbers are slow.
    return 0.0


def _balanced(M: np.ndarray) -> np.ndarray:
    """D⁻¹·M·D with D = diag(rᵗ), for the r that makes it least. It has M's eigenvalues, well conditioned."""
    size = len(M)
    lags = np.arange(1 - size, size)
    with np.errstate(divide="ignore"):
        logs = np.log(np.abs(M))
    energy = np.array([scipy.special.logsumexp(2 * np.diagonal(logs, lag)) for lag in lags])
    # The diagonal is left out: no r changes it, and beside it the other entries could be lost to rounding.
    rate = scipy.optimize.minimize_scalar(
        lambda rate: scipy.special.logsumexp((energy + 2 * lags * rate)[lags != 0]), bounds=(-40, 40)
    ).x
    return np.sign(M) * np.exp(logs + rate * (np.arange(size)[None] - np.arange(size)[:, None]))


class Course(NamedTuple):
    """How learning goes.

    Attributes:
        peak, last: the largest RMS error, and the last.
        amplification: how much any change of the input, such as round-off, grows on the way.
        settled: whether every change of the input has died away in the end.
        at_rest: whether every change has at least stopped moving.
        change: the input's last change from u0.
    """

    peak: float
    last: float
    amplification: float
    settled: bool
    at_rest: bool
    change: np.ndarray


def follow(
    M: np.ndarray, step: np.ndarray, G: np.ndarray, error: np.ndarray, trials: float = np.inf
) -> Course:
    """From the first `error`, in strides that double. Random changes of the input travel alongside."""
    probes = np.random.default_rng(0).normal(size=(len(M), _PROBES))
    state = np.column_stack([0 * step, probes / np.linalg.norm(probes, axis=0)])
    power, offset, stride, done = M, step, 1, 0
    peak = last = rms(error)
    amplification = left = 1.0
    with np.errstate(all="ignore"):
        for _ in range(_STRIDES):
            for _ in range(_STEPS_PER_STRIDE):
                state = power @ state
                state[:, 0] += offset
                last, left = rms(error - G @ state[:, 0]), float(np.linalg.norm(state[:, 1:], axis=0).max())
                if not np.isfinite(last + left):
                    return Course(np.inf, np.inf, np.inf, False, False, state[:, 0])
                peak, amplification = max(peak, last), max(amplification, left)
                if left < 1e-18:
                    return Course(peak, last, amplification, True, True, state[:, 0])
            done += stride * _STEPS_PER_STRIDE
            if done >= trials:
                break
            # The square of a matrix that is large is mostly rounding.
            if np.abs(power).max() < BLOWUP:
                power, offset, stride = power @ power, power @ offset + offset, 2 * stride
                power[np.abs(power) < 1e-150] = 0  # Subnormal numbers are slow.
        at_rest = bool(np.linalg.norm(M @ state[:, 1:] - state[:, 1:]) < 1e-3)
    return Course(peak, last, amplification, False, at_rest, state[:, 0])
