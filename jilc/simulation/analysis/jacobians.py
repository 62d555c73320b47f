"""The plant's Jacobian along one input: whole for a short trial, and as products for a long one."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jilc.checks import in_working_precision
from jilc.learners.task import Axes
from jilc.learners.tunable import LONG, Response, mean_response
from jilc.numerics.convolution import fast_size
from jilc.simulation.analysis.lifted import slopes_along
from jilc.simulation.problem import Problem
from jilc.simulation.rollout import roll_out

_COLUMNS, _PRODUCTS = 16, 60


class Jacobian(abc.ABC):
    """`entries` are those that were computed: all of them, or some columns.

    Its products are between the signals as `axes` scales them, with time and the channels on one axis.
    """

    entries: np.ndarray

    def __init__(self, problem: Problem, u: np.ndarray) -> None:
        self.problem, self.u, self.axes = problem, u, problem.timing.axes(problem.channels)

    def scaled_by(self, axes: Axes) -> Self:
        """It must come before any product."""
        self.axes = axes
        return self

    @property
    def usable(self) -> bool:
        return bool(np.isfinite(self.entries).all() and self.entries.any())

    def differs_from(self, other: "Jacobian") -> bool:
        return bool(np.abs(self._scaled - other._scaled).max() > 1e-5 * np.abs(other._scaled).max())

    @functools.cached_property
    def peak(self) -> float:
        """The largest singular value, by power iteration."""
        size, x = np.abs(self._scaled).max(), np.random.default_rng(0).normal(size=self.u.size) + 1
        squared = self._squared(size)
        for _ in range(_PRODUCTS // 4 if is_long(self.problem) else _PRODUCTS):
            x = squared(x / np.linalg.norm(x))
        return float(size * np.sqrt(np.linalg.norm(x)))

    @property
    def gains(self) -> Float[np.ndarray, "times outputs inputs"]:
        """Values of the input gain. Each path is taken at its lag."""
        lags, (p, m) = self.axes.lags, self.axes.counts
        paths = [
            self._path(i, j, self.problem.delay + lags.outputs[i] + lags.inputs[j])
            for i, j in np.ndindex(p, m)
        ]
        shared = min(len(path) for path in paths)
        return np.stack([path[:shared] for path in paths], axis=1).reshape(shared, p, m)

    def step(self, error: np.ndarray, damping: float) -> np.ndarray:
        """The damped least-squares change of input, for a `scored` error.

        `damping` is a share of the squared `peak`.
        """
        inputs, outputs = self.axes.scales
        weights = self.problem.scoring.factors() * outputs[None]
        change = self._step(error / weights.max(), (weights / weights.max()).ravel(), damping)
        return (change.reshape(len(self.u), -1) * inputs[None]).reshape(self.u.shape)

    @property
    @abc.abstractmethod
    def response(self) -> Response:
        """The mean impulse response."""

    @property
    @abc.abstractmethod
    def _scaled(self) -> np.ndarray: ...

    @abc.abstractmethod
    def _path(self, output: int, input: int, lag: int) -> np.ndarray: ...

    @abc.abstractmethod
    def _squared(self, size: float) -> Callable[[np.ndarray], np.ndarray]:
        """The product with GᵀG/size²."""

    @abc.abstractmethod
    def _step(self, error: np.ndarray, weights: np.ndarray, damping: float) -> np.ndarray: ...


def is_long(problem: Problem) -> bool:
    return problem.horizon * max(problem.channels.counts) > LONG


def jacobian_along(problem: Problem, u: np.ndarray) -> Jacobian:
    return Sampled(problem, u) if is_long(problem) else Whole(problem, u)


class Whole(Jacobian):
    def __init__(self, problem: Problem, u: np.ndarray) -> None:
        super().__init__(problem, u)
        self.entries = slopes_along(problem, u)
        self._blocks = self.entries.reshape(len(u), self.axes.counts[0], len(u), -1)

    @property
    def response(self) -> Response:
        return mean_response(self._blocks)

    @property
    def _scaled(self) -> np.ndarray:
        return (self._blocks * self.axes.scaled(np.ones(self.axes.counts))[None, :, None]).reshape(
            -1, self.u.size
        )

    def _path(self, output: int, input: int, lag: int) -> np.ndarray:
        return np.diagonal(self._blocks[:, output, :, input], -lag)

    def _squared(self, size: float) -> Callable[[np.ndarray], np.ndarray]:
        scaled = self._scaled / size
        return lambda x: scaled.T @ (scaled @ x)

    def _step(self, error: np.ndarray, weights: np.ndarray, damping: float) -> np.ndarray:
        G = (weights[:, None] * self._scaled)[-len(error) :] / self.peak
        factor = scipy.linalg.cho_factor(G.T @ G + damping * np.eye(self.u.size))
        return scipy.linalg.cho_solve(factor, G.T @ error / self.peak)


class Sampled(Jacobian):
    """Its `entries` are the responses to impulses at a few times, each shifted to begin at zero."""

    def __init__(self, problem: Problem, u: np.ndarray) -> None:
        super().__init__(problem, u)
        size, times = np.abs(u).max(), np.arange(_COLUMNS) * (len(u) - max(problem.delays)) // _COLUMNS
        self._known = np.arange(len(u))[None] + times[:, None] < len(u)
        self.entries = np.asarray(_responses(problem, u, times, None), float)
        self._smooth = self.usable or not size
        if not self._smooth:  # As in `slopes_along`.
            step = size / 2 if np.isfinite(self.entries).all() else jnp.finfo(float).eps ** (1 / 3) * size
            self.entries = np.asarray(_responses(problem, u, times, step), float)

    @functools.cached_property
    def steady(self) -> bool:
        """Whether the response is the same at every time."""
        apart = np.abs(self._scaled - self._scaled[:1])[self._known].max()
        return bool(apart <= float(jnp.finfo(float).eps) ** 0.5 * np.abs(self._scaled).max())

    @property
    def response(self) -> Response:
        return (
            self.entries[0]
            if self.steady
            else self.entries.sum(axis=0) / self._known.sum(axis=0)[:, None, None]
        )

    @property
    def _scaled(self) -> np.ndarray:
        return self.axes.scaled(self.entries)

    def times(self, x: np.ndarray) -> np.ndarray:
        (inputs, outputs), x = self.axes.scales, x.reshape(len(self.u), -1)
        if self.steady or not self._smooth:
            return self._convolved(self._spectrum, x)
        y = np.asarray(forwards(self.problem, self.u, (x * inputs[None]).reshape(self.u.shape)), float)
        return (y.reshape(len(y), -1) / outputs[None]).ravel()

    def transposed(self, y: np.ndarray) -> np.ndarray:
        (inputs, outputs), y = self.axes.scales, y.reshape(len(self.u), -1)
        if self.steady or not self._smooth:
            return self._convolved(self._spectrum.conj().swapaxes(1, 2), y)
        x = np.asarray(
            _backwards(self.problem, self.u, (y / outputs[None]).reshape(self.problem.reference[1:].shape)),
            float,
        )
        return (x.reshape(len(x), -1) * inputs[None]).ravel()

    def _path(self, output: int, input: int, lag: int) -> np.ndarray:
        return self.entries[:, lag, output, input] * (lag >= 0)

    def _step(self, error: np.ndarray, weights: np.ndarray, damping: float) -> np.ndarray:
        scaled = scipy.sparse.linalg.LinearOperator(
            (len(weights), self.u.size),
            lambda x: weights * self.times(x) / self.peak,
            lambda y: self.transposed(weights * y) / self.peak,
            dtype=float,
        )
        wanted = np.pad(error, (len(weights) - len(error), 0))
        return scipy.sparse.linalg.lsqr(scaled, wanted, damping**0.5, iter_lim=_PRODUCTS)[0] / self.peak

    def _squared(self, size: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: self.transposed(self.times(x) / size) / size

    @functools.cached_property
    def _spectrum(self) -> np.ndarray:
        return np.fft.rfft(self.axes.scaled(self.response), fast_size(2 * len(self.u)), axis=0)

    def _convolved(self, spectrum: np.ndarray, x: np.ndarray) -> np.ndarray:
        parts = np.sum(spectrum * np.fft.rfft(x, fast_size(2 * len(x)), axis=0)[:, None], axis=2)
        return np.fft.irfft(parts, axis=0)[: len(x)].ravel()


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
    return roll_out(problem.plant.prepared(), problem.control_loop()._replace(limits=None), u).y[1:]


@jax.jit
def _responses(problem: Problem, u: Array, times: Array, step: Array | None) -> Array:
    """[times, T, outputs, inputs], by autodiff or, given a `step`, by secants."""
    problem, u, step = in_working_precision((problem, u, step))
    steps, output = jnp.arange(len(u))[:, None], functools.partial(free_output, problem)

    def response(time: Array, push: Array) -> Array:
        impulse = ((steps == time) * push[None]).reshape(u.shape)
        if step is None:
            moved = jax.jvp(output, (u,), (impulse,))[1]
        else:
            moved = (output(u + step * impulse) - output(u)) / step
        return jnp.where(steps + time < len(u), jnp.roll(moved.reshape(len(u), -1), -time, axis=0), 0)

    return jax.vmap(jax.vmap(response, (None, 0), -1), (0, None))(times, jnp.eye(u[0].size))


@jax.jit
def forwards(problem: Problem, u: Array, x: Array) -> Array:
    problem, u, x = in_working_precision((problem, u, x))
    return jax.jvp(functools.partial(free_output, problem), (u,), (x,))[1]


@jax.jit
def _backwards(problem: Problem, u: Array, y: Array) -> Array:
    problem, u, y = in_working_precision((problem, u, y))
    return jax.vjp(functools.partial(free_output, problem), u)[1](y)[0]
