"""Fit poles and residues to a frequency response, by Gustavsen's relaxed vector fitting.

Frequencies are in radians per sample. A complex pole stands for itself and its conjugate.
"""

from typing import NamedTuple

import numpy as np

_ROUNDS = 8


class Samples(NamedTuple):
    """`spread` is how far each value may be off. The fit weighs it by the inverse."""

    angles: np.ndarray
    values: np.ndarray
    spread: np.ndarray


class Form(NamedTuple):
    """`lag` counts samples of delay, beyond the one that every sampled plant has."""

    order: int
    lag: int
    continuous: bool
    stable: bool

    def variable(self, angles: np.ndarray) -> np.ndarray:
        return 1j * angles if self.continuous else np.exp(1j * angles)


class Modes(NamedTuple):
    """`miss` is the mean square of the fit's error over the spread."""

    form: Form
    poles: np.ndarray
    weights: np.ndarray
    miss: float

    def at(self, angles: np.ndarray) -> np.ndarray:
        return (
            _basis(self.form.variable(angles), self.poles)
            @ self.weights
            / np.exp(1j * angles * self.form.lag)
        )

    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """The p and r of ξ(t+1) = p·ξ(t) + u(t) and y = Re Σ r·ξ. A continuous fit gets a zero-order hold."""
        real, pairs = np.split(self.weights, [np.sum(self.poles.imag == 0)])
        first, second = np.split(pairs, 2)
        poles, residues = _ordered(self.poles), np.concatenate([real, 2 * (first + 1j * second)])
        if not self.form.continuous:
            return poles, residues
        poles = np.where(poles == 0, -1e-300, poles)
        return np.exp(poles), residues * np.expm1(poles) / poles


def spread_poles(angles: np.ndarray, form: Form, damping: float) -> np.ndarray:
    """Poles that cover the band evenly on a logarithmic axis."""
    low, high = angles[angles > 0].min(), min(angles.max(), 3.0)
    places = np.geomspace(low, high, 2 * (form.order // 2) + 1)[1::2]
    poles = np.append(places * (1j - damping), [-np.sqrt(low * high)] * (form.order % 2))
    return poles if form.continuous else np.exp(poles)


def fitted(samples: Samples, form: Form, poles: np.ndarray | None = None) -> Modes:
    found = [with_poles(samples, form, spread_poles(samples.angles, form, 0.1) if poles is None else poles)]
    for _ in range(_ROUNDS):
        found.append(with_poles(samples, form, _relocated(samples, form, found[-1].poles)))
        if abs(found[-1].miss - found[-2].miss) < 1e-3 * found[-1].miss:
            break
    return min(found, key=lambda each: each.miss)


def with_poles(samples: Samples, form: Form, poles: np.ndarray) -> Modes:
    """The best residues for these poles."""
    basis, target = _weighted(samples, form, poles)
    weights = _solved(_stacked(basis), _stacked(target))
    return Modes(form, poles, weights, float(np.mean(np.abs(basis @ weights - target) ** 2)))


def _relocated(samples: Samples, form: Form, poles: np.ndarray) -> np.ndarray:
    """Fit σ·H and σ on the same poles. The zeros of σ are better poles for H."""
    (basis, target), poles = _weighted(samples, form, poles), _ordered(poles)
    sigma, size = np.column_stack([basis * samples.spread[:, None], np.ones(len(target))]), basis.shape[1]
    # The mean of σ is held at 1, or zero would solve it.
    pull = np.linalg.norm(target) / np.sqrt(len(target))
    anchor = np.append(np.zeros(size), pull * sigma.real.mean(axis=0))
    rows = np.vstack([_stacked(np.hstack([basis, -target[:, None] * sigma])), anchor])
    solution = _solved(rows, pull * np.eye(1, len(rows), len(rows) - 1)[0])
    pairs = poles[poles.imag != 0]
    A, first = np.diag(np.append(poles.real, pairs.real)), np.arange(len(poles) - len(pairs), len(poles))
    A[first, first + len(pairs)], A[first + len(pairs), first] = pairs.imag, -pairs.imag
    B = np.append(np.where(poles.imag == 0, 1.0, 2.0), np.zeros(len(pairs)))
    constant = np.copysign(max(abs(solution[-1]), 1e-10), solution[-1])
    zeros = np.linalg.eigvals(A - np.outer(B, solution[size:-1]) / constant).astype(complex)
    zeros = zeros[zeros.imag >= 0]
    if not form.stable:
        return zeros
    return (
        1j * zeros.imag - np.abs(zeros.real) if form.continuous else zeros / np.maximum(np.abs(zeros) ** 2, 1)
    )


def _ordered(poles: np.ndarray) -> np.ndarray:
    return np.concatenate([poles[poles.imag == 0], poles[poles.imag != 0]])


def _basis(x: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Functions whose real combinations are real systems."""

    def fractions(poles: np.ndarray) -> np.ndarray:
        distance = x[:, None] - poles[None]
        return 1 / np.where(distance == 0, 1e-16, distance)

    pairs = poles[poles.imag != 0]
    upper, lower = fractions(pairs), fractions(pairs.conj())
    return np.hstack([fractions(poles[poles.imag == 0]), upper + lower, 1j * (upper - lower)])


def _weighted(samples: Samples, form: Form, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    target = samples.values * np.exp(1j * samples.angles * form.lag) / samples.spread
    return _basis(form.variable(samples.angles), poles) / samples.spread[:, None], target


def _stacked(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag])


def _solved(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(matrix, axis=0) + 1e-300
    return np.linalg.lstsq(matrix / sizes, target, rcond=1e-13)[0] / sizes
