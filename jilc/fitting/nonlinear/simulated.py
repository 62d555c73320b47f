"""A built-in model on records, as an objective: its runs and their Jacobian, in open or closed loop."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc import memory
from jilc.fitting.data.records import Record, aligned
from jilc.fitting.models.general import GeneralModel, Layout, Params, Units, advance, shapes
from jilc.fitting.nonlinear.solver import FIXED, Objective
from jilc.plants.base import Plant
from jilc.plants.linear.systems import Matrices, control


class Data(NamedTuple):
    """Normalised records, and what is known about them.

    Attributes:
        frame: the records and steps to which arrays are padded, so that one compiled program serves all.
        saturation: the limits at which the output was seen to stick, in the user's units.
        controller: the one that ran during the log, in normalised units.
    """

    records: list[Record]
    units: Units
    trials: bool
    frame: tuple[int, int]
    saturation: np.ndarray | None
    dt: float | None
    controller: Matrices | None = None


class Drive(NamedTuple):
    """What a run is given at each step. The controller pulls it towards the output `y`."""

    phase: Any
    u: Any
    y: Any


def padded(signals: Sequence[np.ndarray], frame: tuple[int, int]) -> np.ndarray:
    """The signals as the rows of a matrix, each holding its last value."""
    rows = [np.pad(signal, (0, frame[1] - len(signal)), "edge") for signal in signals]
    return np.array(rows + rows[:1] * (frame[0] - len(rows)))


def shake(u: np.ndarray) -> np.ndarray:
    """The inputs with a slow and a broadband signal added, as learning will add them."""
    rng = np.random.default_rng(0)
    slow = np.cos(np.linspace(0, 30, u.shape[1])[None] * rng.uniform(0.3, 1, (len(u), 1)))
    return u + (u.std() or np.abs(u).max()) * (0.3 * slow + 0.1 * rng.normal(size=u.shape))


class Simulated(Objective):
    """z holds the params' distance from a first estimate, then each record's from the mean start.

    A subclass names the params that are free with `_unknowns`, and then calls `_around`.
    """

    def __init__(
        self,
        data: Data,
        layout: Layout,
        delay: int,
        saturation: np.ndarray | None = None,
        sensor: bool = False,
    ) -> None:
        self.data, self.layout, self.delay, self.saturation = data, layout, delay, saturation
        self.precision = 4 * float(jnp.finfo(float).eps)
        self.scale = float(data.units.y_scale)
        self.records = records = aligned(data.records, delay)
        self.y = np.concatenate([record.y for record in records])
        self.first = np.concatenate([np.arange(len(record.y)) == 0 for record in records])
        self._span = data.frame[1] - delay
        self.drive = Drive(
            np.arange(data.frame[1]) / max(self._span - 1, 1),
            padded([record.u for record in records], data.frame),
            padded([record.y[:-1] for record in records], data.frame),
        )
        self._loop = None if data.controller is None else _behind(data.controller, delay)
        self._record = np.cumsum(self.first) - 1
        self._step = np.concatenate([np.arange(len(record.y)) for record in records])
        self._stopped = saturation is not None and not sensor
        limits = np.array([-np.inf, np.inf]) if saturation is None else saturation
        self._limits = (limits - data.units.y_mean) / data.units.y_scale
        self._stops = self._limits if self._stopped else np.array([-np.inf, np.inf])
        self._last: tuple[Any, ...] = (None,)
        self.slices, end = {}, 0
        for name, shape in shapes(*layout).items():
            self.slices[name] = slice(end, end := end + math.prod(shape))
        self._base = np.zeros(end)
        self._names: list[str] = []
        self._free: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def _unknowns(self, name: str, widths: Any, group: Any = FIXED, directions: Any = None) -> None:
        place = np.eye(len(self._base))[:, self.slices[name]]
        columns = place if directions is None else place @ directions
        count = columns.shape[1]
        self._free.append((columns, np.broadcast_to(widths, count), np.broadcast_to(group, count)))
        self._names.extend([name] * count)

    def _around(self, base: Params, starts: np.ndarray) -> None:
        records, data = self.records, self.data
        for name, value in base.items():
            self._base[self.slices[name]] = np.ravel(value)
        columns, width, groups = map(list, zip(*self._free, strict=True))
        self._map, self._starts = np.hstack(columns), starts - base["x0"][None]
        if len(records) > 1:
            apart = max(np.std([record.y[0] for record in records]), 1e-6) if data.trials else 1.0
            width.append(np.full(starts.size, apart))
            groups.append(np.tile(np.minimum(np.arange(self.layout.order), 1), len(records)))
        self.width, self.groups = np.concatenate(width), np.concatenate(groups)
        states = self.layout.order + (0 if self._loop is None else len(self._loop.B))
        size = math.prod(data.frame) * (len(self._base) + states) * (states + 2) + 4 * len(self.y) * len(
            self.width
        )
        memory.require(8 * size, f"Fitting {len(records)} records of up to {data.frame[1]} samples")

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        """The first estimate, with random neurons that have no effect yet."""
        z, names = np.zeros(len(self.width)), np.array(self._names)
        drawn = np.flatnonzero((names == "W_in") | (names == "bias"))
        z[drawn] = self.width[drawn] * rng.normal(size=len(drawn))
        if len(self._starts) > 1:
            z[len(names) :] = self._starts.ravel()
        return z

    def _vectors(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shared = self._map.shape[1]
        theta, starts = self._base + self._map @ z[:shared], np.zeros((self.data.frame[0], self.layout.order))
        starts.flat[: len(z) - shared] = z[shared:]
        return theta, starts + theta[self.slices["x0"]][None]

    def run(self, z: np.ndarray, drive: Drive, starts: np.ndarray | None = None) -> Array:
        """The states, [T+1, records, states]. Any controller's come after the model's."""
        theta, own = self._vectors(z)
        if starts is None:
            starts = np.pad(own, [(0, 0), (0, 0 if self._loop is None else len(self._loop.B))])
        return _simulate(theta, starts, self._stops, self._loop, drive, self.layout)

    def states(self, z: np.ndarray) -> Array:
        # The solver asks for the Jacobian at the point that it has just simulated.
        if not np.array_equal(z, self._last[0]):
            self._last = (z.copy(), self.run(z, self.drive))
        return self._last[1]

    def outputs_under(self, z: np.ndarray, u: np.ndarray | None) -> np.ndarray:
        x = self.states(z) if u is None else self.run(z, self.drive._replace(u=u))
        return np.asarray(x)[self._step, self._record, 0].astype(float)

    def outputs(self, z: np.ndarray, shaken: bool = False) -> np.ndarray:
        return self.outputs_under(z, shake(self.drive.u) if shaken else None)

    def censored(self, simulated: np.ndarray) -> np.ndarray:
        low, high = self._limits + np.array([1e-5, -1e-5])
        return (np.minimum(simulated, self.y) >= high) | (np.maximum(simulated, self.y) <= low)

    def _derivatives(self, z: np.ndarray) -> tuple[Array, Array]:
        theta = self._vectors(z)[0]
        return _sensitivities(theta, self.states(z), self._stops, self._loop, self.drive, self.layout)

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
            params, data.units, self.saturation, self._stopped, self.delay, self._span, data.dt
        ).delayed()


def _behind(controller: Matrices, delay: int) -> Matrices:
    """The controller with the plant's dead time, which aligned records no longer show."""
    if not delay:
        return controller
    size = len(controller.B)
    A = np.eye(size + delay, k=-1)
    A[: size + 1, :size] = np.vstack([controller.A, controller.C])
    B = np.concatenate([controller.B, [controller.D], np.zeros(delay - 1)])
    return Matrices._make((A, B, np.eye(size + delay)[-1], np.zeros(())))


def _unpacked(theta: Any, layout: Layout) -> Params:
    params, end = {}, 0
    for name, shape in shapes(*layout).items():
        params[name] = theta[end : (end := end + math.prod(shape))].reshape(shape)
    return params


def _step(layout: Layout, stops: Array, loop: Matrices | None, theta: Array, x: Array, now: Drive) -> Array:
    if loop is None:
        return advance(_unpacked(theta, layout), stops, now.phase, x, now.u)
    held, action = control(loop, x[layout.order :], now.y - x[0])
    return jnp.append(
        advance(_unpacked(theta, layout), stops, now.phase, x[: layout.order], now.u + action), held
    )


_EACH_RECORD = (None, 0, Drive(None, 0, 0))


@functools.partial(jax.jit, static_argnames="layout")
def _simulate(
    theta: Array, starts: Array, stops: Array, loop: Matrices | None, drive: Drive, layout: Layout
) -> Array:
    step = jax.vmap(functools.partial(_step, layout, stops, loop), _EACH_RECORD)
    _, x = jax.lax.scan(lambda x, now: (step(theta, x, now),) * 2, starts, jax.tree.map(jnp.transpose, drive))
    return jnp.concatenate([starts[None], x])


@functools.partial(jax.jit, static_argnames="layout")
def _sensitivities(
    theta: Array, x: Array, stops: Array, loop: Matrices | None, drive: Drive, layout: Layout
) -> tuple[Array, Array]:
    """∂y/∂theta [T+1, records, params], and the input gain [T, records].

    The partial derivatives of all steps are taken at once, which leaves the loop one small product a step.
    """
    partials = jax.jacrev(functools.partial(_step, layout, stops, loop), (0, 1, 2))
    at_every_step = jax.vmap(jax.vmap(partials, _EACH_RECORD), (None, 0, 0))
    by_theta, by_x, by_drive = at_every_step(theta, x[:-1], jax.tree.map(jnp.transpose, drive))

    def chain(slopes: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes = sum((row[0][:, :, i, None] * slopes[:, None, i] for i in range(x.shape[-1])), row[1])
        return slopes, slopes[:, 0]

    start = jnp.eye(len(theta))[_unpacked(np.arange(len(theta)), layout)["x0"]]
    start = jnp.broadcast_to(jnp.pad(start, [(0, x.shape[-1] - layout.order), (0, 0)]), by_theta.shape[1:])
    _, slopes = jax.lax.scan(chain, start, (by_x, by_theta))
    return jnp.concatenate([start[None, :, 0], slopes]), by_drive.u[..., 0]
