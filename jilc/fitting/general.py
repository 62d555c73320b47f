"""The general model as an objective: its unknowns, their prior, and its Jacobian."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from jilc import memory
from jilc.fitting.linear import Estimate, observer_form, states
from jilc.fitting.model import GeneralModel, Params, Units, advance, shapes
from jilc.fitting.records import Record, aligned
from jilc.fitting.solver import FIXED, Objective
from jilc.plants.base import Plant

TERMS = 16
"""The length of the series for a gain and a load that vary in time."""

Layout = tuple[int, int, int]
"""The order, the number of neurons and the number of terms."""


_Basis = tuple[Params, np.ndarray, np.ndarray, np.ndarray]


class Data(NamedTuple):
    """Normalised records, and what is known about them.

    Attributes:
        frame: the records and steps to which arrays are padded, so that one compiled program serves all.
        saturation: the limits at which the output was seen to stick, in the user's units.
    """

    records: list[Record]
    units: Units
    trials: bool
    frame: tuple[int, int]
    saturation: np.ndarray | None
    dt: float | None


class Extras(NamedTuple):
    """What is added to the linear model.

    Attributes:
        affine: whether the network is blind to the input, which then acts linearly.
        sensor: whether a saturation is the sensor's alone.
    """

    neurons: int = 0
    varying: bool = False
    affine: bool = False
    sensor: bool = False


def padded(signals: Sequence[np.ndarray], frame: tuple[int, int]) -> np.ndarray:
    """The signals as the rows of a matrix, each holding its last value."""
    rows = [np.pad(signal, (0, frame[1] - len(signal)), "edge") for signal in signals]
    return np.array(rows + rows[:1] * (frame[0] - len(rows)))


def shake(u: np.ndarray) -> np.ndarray:
    """The inputs with a slow and a broadband signal added, as learning will add them."""
    rng = np.random.default_rng(0)
    slow = np.cos(np.linspace(0, 30, u.shape[1])[None] * rng.uniform(0.3, 1, (len(u), 1)))
    return u + (u.std() or np.abs(u).max()) * (0.3 * slow + 0.1 * rng.normal(size=u.shape))


class GeneralObjective(Objective):
    """z holds the params' distance from a linear estimate, then each record's from the mean start."""

    def __init__(
        self, data: Data, linear: Estimate, extras: Extras, like: "GeneralObjective | None" = None
    ) -> None:
        self.data, self.linear, self.extras = data, linear, extras
        self.layout = (linear.order, extras.neurons, TERMS * extras.varying)
        self.precision = 4 * float(jnp.finfo(float).eps)
        self.scale = float(data.units.y_scale)
        records = aligned(data.records, linear.delay)
        self.y = np.concatenate([record.y for record in records])
        self.first = np.concatenate([np.arange(len(record.y)) == 0 for record in records])
        self._u = padded([record.u for record in records], data.frame)
        self._span = data.frame[1] - linear.delay
        self._phase = np.arange(data.frame[1]) / max(self._span - 1, 1)
        self._record = np.cumsum(self.first) - 1
        self._step = np.concatenate([np.arange(len(record.y)) for record in records])
        self.saturation = data.saturation if extras.neurons else None
        self._stopped = self.saturation is not None and not extras.sensor
        limits = np.array([-np.inf, np.inf]) if self.saturation is None else self.saturation
        self._limits = (limits - data.units.y_mean) / data.units.y_scale
        self._stops = self._limits if self._stopped else np.array([-np.inf, np.inf])
        self._basis: _Basis = _balanced(linear, records) if like is None else like._basis
        self._lay_out(records)
        self._last: tuple[Any, ...] = (None,)
        size = math.prod(data.frame) * len(self._base) * (linear.order + 2)
        size += 4 * len(self.y) * len(self.width)
        memory.require(8 * size, f"Fitting {len(records)} records of up to {data.frame[1]} samples")

    def _lay_out(self, records: Sequence[Record]) -> None:
        (n, neurons, terms), units = self.layout, self.data.units
        base, starts, pace, to_model = self._basis
        base = dict(base)
        if len(starts) != len(records):
            starts = np.tile(base["x0"], (len(records), 1))
        self.slices, end = {}, 0
        for name, shape in shapes(*self.layout).items():
            self.slices[name] = slice(end, end := end + math.prod(shape))
        self._base = np.zeros(end)
        self._names: list[str] = []
        columns, width, groups = [], [], []

        def unknowns(name: str, widths: Any, group: Any = FIXED, directions: Any = None) -> None:
            place = np.eye(end)[:, self.slices[name]]
            columns.append(place if directions is None else place @ directions)
            count = columns[-1].shape[1]
            width.append(np.broadcast_to(widths, count))
            groups.append(np.broadcast_to(group, count))
            self._names.extend([name] * count)

        # Any linear model is reached through the first column of A. More would only change its basis.
        free = np.tile(np.arange(n) < (n if neurons else 1), n)
        unknowns("A", np.repeat(pace, n)[free], directions=np.eye(n * n)[:, free])
        num = self.linear.num
        size = max(float(np.linalg.norm(num)), 1e-6)
        across = scipy.linalg.null_space(num[None])[:, : n - 1]
        unknowns("B", 1.0, directions=to_model @ (num if num.any() else np.full(n, size))[:, None])
        unknowns("B", size * (0.1 if self.linear.lags_only else 1.0), directions=to_model @ across)
        unknowns("c", pace if neurons else pace[0], directions=None if neurons else np.eye(n, 1))
        unknowns("x0", 1.0)
        if neurons:
            unknowns("W_in", np.tile([0.7] * n + [1e-9 if self.extras.affine else 0.7], neurons))
            unknowns("bias", 1.0)
            unknowns("W_out", np.repeat(pace, neurons) / 2, np.repeat(30 + np.arange(n), neurons))
        if terms:
            bands = np.arange(terms) // 4
            unknowns("gain", 0.3 / 2**bands, 50 + bands)
            unknowns("load", 0.1 / 2**bands, 60 + bands)
            zero = -units.u_mean / units.u_scale
            base["pivot"] = zero if abs(zero) < 3 else 0.0
            unknowns("pivot", 1.0)
        for name, value in base.items():
            self._base[self.slices[name]] = np.ravel(value)
        self._map, self._starts = np.hstack(columns), starts - base["x0"][None]
        if len(records) > 1:
            apart = max(np.std([record.y[0] for record in records]), 1e-6) if self.data.trials else 1.0
            width.append(np.full(starts.size, apart))
            groups.append(np.tile(np.minimum(np.arange(n), 1), len(records)))
        self.width, self.groups = np.concatenate(width), np.concatenate(groups)

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        """The linear estimate, with random neurons that have no effect yet."""
        z, names = np.zeros(len(self.width)), np.array(self._names)
        drawn = np.flatnonzero((names == "W_in") | (names == "bias"))
        z[drawn] = self.width[drawn] * rng.normal(size=len(drawn))
        if len(self._starts) > 1:
            z[len(names) :] = self._starts.ravel()
        return z

    def extended(self, data: Data, z: np.ndarray) -> tuple["GeneralObjective", np.ndarray]:
        """The model at `z`, as the start of a fit to more records."""
        objective, shared = GeneralObjective(data, self.linear, self.extras, self), len(self._names)
        return objective, np.pad(z[:shared], (0, len(objective.width) - shared))

    def _vectors(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shared = self._map.shape[1]
        theta, starts = self._base + self._map @ z[:shared], np.zeros((self.data.frame[0], self.layout[0]))
        starts.flat[: len(z) - shared] = z[shared:]
        return theta, starts + theta[self.slices["x0"]][None]

    def _run(self, z: np.ndarray, u: np.ndarray) -> Array:
        return _simulate(*self._vectors(z), self._stops, self._phase, u, self.layout)

    def _states(self, z: np.ndarray) -> Array:
        # The solver asks for the Jacobian at the point that it has just simulated.
        if not np.array_equal(z, self._last[0]):
            self._last = (z.copy(), self._run(z, self._u))
        return self._last[1]

    def outputs(self, z: np.ndarray, shaken: bool = False) -> np.ndarray:
        x = self._run(z, shake(self._u)) if shaken else self._states(z)
        return np.asarray(x)[self._step, self._record, 0].astype(float)

    def censored(self, simulated: np.ndarray) -> np.ndarray:
        low, high = self._limits + np.array([1e-5, -1e-5])
        return (np.minimum(simulated, self.y) >= high) | (np.maximum(simulated, self.y) <= low)

    def _derivatives(self, z: np.ndarray) -> tuple[Array, Array]:
        theta = self._vectors(z)[0]
        return _sensitivities(theta, self._states(z), self._stops, self._phase, self._u, self.layout)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        slopes = np.asarray(self._derivatives(z)[0])[self._step, self._record].astype(float, copy=False)
        if self.saturation is not None:
            slopes[self.censored(self.outputs(z))] = 0
        if len(self._starts) == 1:
            return slopes @ self._map
        own = np.zeros((len(self.y), *self._starts.shape))
        own[np.arange(len(own)), self._record] = slopes[:, self.slices["x0"]]
        return np.hstack([slopes @ self._map, own.reshape(len(own), -1)])

    def gains(self, z: np.ndarray) -> np.ndarray:
        moving = ~self.first & (self.y > self._limits[0] + 1e-5) & (self.y < self._limits[1] - 1e-5)
        gains = np.asarray(self._derivatives(z)[1], float)[self._step[moving] - 1, self._record[moving]]
        return gains * self.data.units.y_scale / self.data.units.u_scale

    def plant(self, z: np.ndarray) -> Plant:
        theta, starts = self._vectors(z)
        if not self.data.trials:  # The mean of unrelated starts is no state that the plant was ever in.
            theta[self.slices["x0"]] = starts[0]
        params, data = _unpacked(theta, self.layout), self.data
        return GeneralModel(
            params, data.units, self.saturation, self._stopped, self.linear.delay, self._span, data.dt
        ).delayed()


def _balanced(linear: Estimate, records: Sequence[Record]) -> _Basis:
    """The estimate in states that are uncorrelated and of unit size on the records.

    Returns its params, the records' starts, how far each state moves in a step, and the change of basis.
    """
    A, B, c = observer_form(linear)
    paths = [states(linear, record.u, start) for record, start in zip(records, linear.starts, strict=True)]
    x = np.vstack(paths)
    mean = np.append(0.0, x.mean(axis=0)[1:])
    # A state that the records leave still must not be blown up: other inputs will move it.
    reach = np.array([np.linalg.matrix_power(A, k) @ B for k in range(2 * len(B))])
    floor = 1e-4 * max(B @ B, 1e-8) * np.eye(len(B))
    moments = (x - mean[None]).T @ (x - mean[None]) / len(x) + 1e-2 * reach.T @ reach + floor
    basis = np.linalg.cholesky(moments + 1e-12 * np.trace(moments) * np.eye(len(B)))
    basis[:, 0] /= basis[0, 0]
    inverse = scipy.linalg.solve_triangular(basis, np.eye(len(B)), lower=True)
    starts = (linear.starts - mean[None]) @ inverse.T
    moves = np.vstack([np.diff(path, axis=0) for path in paths]) @ inverse.T
    params = {"A": inverse @ A @ basis, "B": inverse @ B, "c": inverse @ (A @ mean + c - mean)}
    return params | {"x0": starts.mean(axis=0)}, starts, np.sqrt(np.mean(moves**2, axis=0)) + 1e-3, inverse


def _unpacked(theta: Any, layout: Layout) -> Params:
    params, end = {}, 0
    for name, shape in shapes(*layout).items():
        params[name] = theta[end : (end := end + math.prod(shape))].reshape(shape)
    return params


@functools.partial(jax.jit, static_argnames="layout")
def _simulate(theta: Array, starts: Array, stops: Array, phase: Array, u: Array, layout: Layout) -> Array:
    """The states, [T+1, records, order]."""
    step = jax.vmap(functools.partial(advance, _unpacked(theta, layout), stops), (None, 0, 0))
    _, x = jax.lax.scan(lambda x, row: (step(row[0], x, row[1]),) * 2, starts, (phase, u.T))
    return jnp.concatenate([starts[None], x])


@functools.partial(jax.jit, static_argnames="layout")
def _sensitivities(
    theta: Array, x: Array, stops: Array, phase: Array, u: Array, layout: Layout
) -> tuple[Array, Array]:
    """∂y/∂theta [T+1, records, params], and the input gain [T, records].

    The partial derivatives of all steps are taken at once, which leaves the loop one small product a step.
    """
    partials = jax.jacrev(lambda *at: advance(_unpacked(at[0], layout), stops, *at[1:]), (0, 2, 3))
    at_every_step = jax.vmap(jax.vmap(partials, (None, None, 0, 0)), (None, 0, 0, 0))
    by_theta, by_x, by_u = at_every_step(theta, phase, x[:-1], u.T)

    def chain(slopes: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes = sum((row[0][:, :, i, None] * slopes[:, None, i] for i in range(layout[0])), row[1])
        return slopes, slopes[:, 0]

    start = jnp.eye(len(theta))[_unpacked(np.arange(len(theta)), layout)["x0"]]
    start = jnp.broadcast_to(start, by_theta.shape[1:])
    _, slopes = jax.lax.scan(chain, start, (by_x, by_theta))
    return jnp.concatenate([start[None, :, 0], slopes]), by_u[..., 0]
