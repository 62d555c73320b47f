"""The plant's Jacobian along one input: whole for a short trial, and as products for a long one."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from jilc.checks import in_working_precision
from jilc.learners.convolution import fast_size
from jilc.learners.tunable import LONG, mean_response
from jilc.simulation.lifted import slopes_along
from jilc.simulation.problem import Problem
from jilc.simulation.rollout import roll_out

_COLUMNS, _PRODUCTS = 16, 60


class Jacobian(abc.ABC):
    """`entries` are those that were computed: all of them, or some columns."""

    entries: np.ndarray

    def __init__(self, problem: Problem, u: np.ndarray) -> None:
        self.problem, self.u = problem, u

    @property
    def usable(self) -> bool:
        return bool(np.isfinite(self.entries).all() and self.entries.any())

    def differs_from(self, other: "Jacobian") -> bool:
        return bool(np.abs(self.entries - other.entries).max() > 1e-5 * np.abs(other.entries).max())

    @functools.cached_property
    def peak(self) -> float:
        """The largest singular value, by power iteration."""
        size, x = np.abs(self.entries).max(), np.random.default_rng(0).normal(size=len(self.u)) + 1
        squared = self._squared(size)
        for _ in range(_PRODUCTS if len(self.u) <= LONG else _PRODUCTS // 4):
            x = squared(x / np.linalg.norm(x))
        return float(size * np.sqrt(np.linalg.norm(x)))

    @abc.abstractmethod
    def _squared(self, size: float) -> Callable[[np.ndarray], np.ndarray]:
        """The product with GᵀG/size²."""

    @property
    @abc.abstractmethod
    def gains(self) -> np.ndarray:
        """Values of the input gain."""

    @property
    @abc.abstractmethod
    def response(self) -> np.ndarray:
        """The mean impulse response."""

    @abc.abstractmethod
    def step(self, error: np.ndarray, damping: float) -> np.ndarray:
        """The damped least-squares change of input. `damping` is a share of the squared `peak`."""


def jacobian_along(problem: Problem, u: np.ndarray) -> Jacobian:
    return Whole(problem, u) if problem.horizon <= LONG else Sampled(problem, u)


class Whole(Jacobian):
    def __init__(self, problem: Problem, u: np.ndarray) -> None:
        super().__init__(problem, u)
        self.entries = slopes_along(problem, u)

    @property
    def gains(self) -> np.ndarray:
        return np.diagonal(self.entries, -self.problem.delay)

    @property
    def response(self) -> np.ndarray:
        return mean_response(self.entries)

    def _squared(self, size: float) -> Callable[[np.ndarray], np.ndarray]:
        scaled = self.entries / size
        return lambda x: scaled.T @ (scaled @ x)

    def step(self, error: np.ndarray, damping: float) -> np.ndarray:
        G = self.entries[self.problem.delay :] / self.peak
        factor = scipy.linalg.cho_factor(G.T @ G + damping * np.eye(len(self.u)))
        return scipy.linalg.cho_solve(factor, G.T @ error / self.peak)


class Sampled(Jacobian):
    """Its `entries` are the responses to impulses at a few times, each shifted to begin at zero."""

    def __init__(self, problem: Problem, u: np.ndarray) -> None:
        super().__init__(problem, u)
        size, times = np.abs(u).max(), np.arange(_COLUMNS) * (len(u) - problem.delay) // _COLUMNS
        self._known = np.arange(len(u))[None] + times[:, None] < len(u)
        self.entries = np.asarray(_responses(problem, u, times, None), float)
        self._smooth = self.usable or not size
        if not self._smooth:  # As in `slopes_along`.
            step = size / 2 if np.isfinite(self.entries).all() else jnp.finfo(float).eps ** (1 / 3) * size
            self.entries = np.asarray(_responses(problem, u, times, step), float)

    @functools.cached_property
    def steady(self) -> bool:
        """Whether the response is the same at every time."""
        apart = np.abs(self.entries - self.entries[:1])[self._known].max()
        return bool(apart <= float(jnp.finfo(float).eps) ** 0.5 * np.abs(self.entries).max())

    @property
    def gains(self) -> np.ndarray:
        return self.entries[:, self.problem.delay]

    @property
    def response(self) -> np.ndarray:
        return self.entries[0] if self.steady else self.entries.sum(axis=0) / self._known.sum(axis=0)

    def times(self, x: np.ndarray) -> np.ndarray:
        if self.steady or not self._smooth:
            return self._convolved(self._spectrum, x)
        return np.asarray(_forwards(self.problem, self.u, x), float)

    def transposed(self, y: np.ndarray) -> np.ndarray:
        if self.steady or not self._smooth:
            return self._convolved(self._spectrum.conj(), y)
        return np.asarray(_backwards(self.problem, self.u, y), float)

    def step(self, error: np.ndarray, damping: float) -> np.ndarray:
        scaled = scipy.sparse.linalg.LinearOperator(
            (len(self.u),) * 2,
            lambda x: self.times(x) / self.peak,
            lambda y: self.transposed(y) / self.peak,
            dtype=float,
        )
        wanted = np.pad(error, (self.problem.delay, 0))
        return scipy.sparse.linalg.lsqr(scaled, wanted, damping**0.5, iter_lim=_PRODUCTS)[0] / self.peak

    def _squared(self, size: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: self.transposed(self.times(x) / size) / size

    @functools.cached_property
    def _spectrum(self) -> np.ndarray:
        return np.fft.rfft(self.response, fast_size(2 * len(self.u)))

    def _convolved(self, spectrum: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.fft.irfft(spectrum * np.fft.rfft(x, fast_size(2 * len(x))))[: len(x)]


class OnDemand(Sequence[np.ndarray]):
    """Whole Jacobians, for a law of the user's own that asks for one on a long trial."""

    def __init__(self, problem: Problem, inputs: list[np.ndarray]) -> None:
        self._count = len(inputs)
        self._formed = functools.cache(lambda index: slopes_along(problem, inputs[index]))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._count)[index]
        return self._formed(chosen) if isinstance(chosen, int) else tuple(map(self._formed, chosen))


def free_output(problem: Problem, u: Array) -> Array:
    """y(1..T), without the limits."""
    return roll_out(problem.plant.prepared(), problem.surroundings()._replace(limits=None), u).y[1:]


@jax.jit
def _responses(problem: Problem, u: Array, times: Array, step: Array | None) -> Array:
    """By autodiff or, given a `step`, by secants."""
    problem, u, step = in_working_precision((problem, u, step))
    steps, output = jnp.arange(len(u)), functools.partial(free_output, problem)

    def response(time: Array) -> Array:
        impulse = (steps == time).astype(float)
        if step is None:
            moved = jax.jvp(output, (u,), (impulse,))[1]
        else:
            moved = (output(u + step * impulse) - output(u)) / step
        return jnp.where(steps + time < len(u), jnp.roll(moved, -time), 0)

    return jax.vmap(response)(times)


@jax.jit
def _forwards(problem: Problem, u: Array, x: Array) -> Array:
    problem, u, x = in_working_precision((problem, u, x))
    return jax.jvp(functools.partial(free_output, problem), (u,), (x,))[1]


@jax.jit
def _backwards(problem: Problem, u: Array, y: Array) -> Array:
    problem, u, y = in_working_precision((problem, u, y))
    return jax.vjp(functools.partial(free_output, problem), u)[1](y)[0]
