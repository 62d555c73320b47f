"""One output's model on records, as an objective: its runs and their Jacobian, in open or closed loop."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jilc import resources
from jilc.checks import Value
from jilc.fitting.data.paths import Paths, aligned, inputs_of, latest
from jilc.fitting.data.records import Record, Units, firsts
from jilc.fitting.data.selection import padded_length
from jilc.fitting.least_squares import least_squares
from jilc.fitting.models.general import Layout, Params, Structure, advance
from jilc.fitting.models.stacked import StackedModel
from jilc.fitting.nonlinear.solver import FIXED, Objective
from jilc.fitting.shapes import Mask, Matrix, Series, Vector
from jilc.plants.channels import Channels
from jilc.plants.linear.systems import Matrices, control

Inputs = Float[np.ndarray, "T records paths"]
States = Float[Array, "T+1 records states"]


class Data(NamedTuple):
    """The normalised records of one output, and what is known about them.

    Attributes:
        saturation: the limits at which the output was seen to stick, in the user's units.
        controller: the one that ran during the log, in normalised units.
    """

    records: list[Record]
    units: Units
    trials: bool
    saturation: Vector | None
    dt: float | None
    controller: Matrices | None = None

    @property
    def steps(self) -> int:
        return max(len(record.u) for record in self.records)


class Drive(NamedTuple):
    """What a run is given at each step. The controller pulls it towards the output `y`."""

    phase: Series
    u: Inputs
    y: Float[np.ndarray, "T records"]


def side_by_side(
    signals: Sequence[Float[np.ndarray, "_ *channels"]], size: int
) -> Float[np.ndarray, "T records *channels"]:
    """Each holds its last sample."""
    return np.stack([signal[np.minimum(np.arange(size), len(signal) - 1)] for signal in signals], axis=1)


def shake(u: Inputs, steps: int) -> Inputs:
    """The inputs with a slow and a broadband signal added over `steps`, as learning will add them."""
    rng, logged = np.random.default_rng(0), u[:steps].swapaxes(0, 1)
    slow = np.cos(np.linspace(0, 30, steps)[:, None] * rng.uniform(0.3, 1, (len(logged), 1, u.shape[2])))
    spread, largest = logged.std(axis=(0, 1)), np.abs(logged).max(axis=(0, 1))
    added = np.where(spread > 0, spread, largest) * (0.3 * slow + 0.1 * rng.normal(size=logged.shape))
    return u + side_by_side(added, len(u))


class Simulated(Objective):
    """z holds the params' distance from a first estimate, then each record's from the mean start.

    A subclass names the params that are free with `_unknowns`, and then calls `_around`.
    """

    def __init__(
        self, data: Data, layout: Layout, paths: Paths, saturation: Vector | None = None, sensor: bool = False
    ) -> None:
        self.data, self.layout, self.paths, self.saturation = data, layout, paths, saturation
        self.precision = 4 * float(jnp.finfo(float).eps)
        self.scales, self.records = np.ravel(data.units.y_scale), aligned(data.records, paths)
        records, self._span = self.records, data.steps - latest(paths)
        self.y, self.first = np.concatenate([record.y for record in records]), firsts(records)
        # One compiled program serves every delay. A linear model takes longer to compile than to fit.
        size = data.steps if layout.neurons or layout.mass else padded_length(data.steps)
        self.drive = Drive(
            np.arange(size) / max(self._span - 1, 1),
            side_by_side([record.u for record in records], size),
            side_by_side([record.y[:-1] for record in records], size),
        )
        self._loop = None if data.controller is None else _behind(data.controller, paths)
        self._record = np.cumsum(self.first) - 1
        self._step = np.concatenate([np.arange(len(record.y)) for record in records])
        self._stopped = saturation is not None and not sensor
        limits = np.array([-np.inf, np.inf]) if saturation is None else saturation
        self._limits = (limits - data.units.y_mean) / data.units.y_scale
        self._stops = self._limits if self._stopped else np.array([-np.inf, np.inf])
        self._last: tuple[Vector, States] | None = None
        self.slices, end = {}, 0
        for name, shape in layout.shapes().items():
            self.slices[name] = slice(end, end := end + math.prod(shape))
        self._base = np.zeros(end)
        self._names: list[str] = []
        self._free: list[tuple[Matrix, Vector, Vector]] = []

    def _unknowns(
        self, name: str, widths: ArrayLike, group: ArrayLike = FIXED, directions: Matrix | None = None
    ) -> None:
        place = np.eye(len(self._base))[:, self.slices[name]]
        columns = place if directions is None else place @ directions
        count = columns.shape[1]
        self._free.append((columns, np.broadcast_to(widths, count), np.broadcast_to(group, count)))
        self._names.extend([name] * count)

    def _around(self, base: Params, starts: Matrix) -> None:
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
        size = self.drive.y.size * self._numbers_per_step + 4 * len(self.y) * len(self.width)
        resources.require_memory(8 * size, f"Fitting {len(records)} records of up to {data.steps} samples")

    @property
    def _numbers_per_step(self) -> int:
        """In the work of a Jacobian."""
        states = self.layout.order + (0 if self._loop is None else len(self._loop.B))
        return (len(self._base) + states) * (states + 2)

    def nearest(self, params: Params, starts: Sequence[Vector]) -> Vector:
        """The unknowns that give these params, and each record's start. Other params stay as they are."""
        theta, mean = self._base.copy(), np.mean(starts, axis=0)
        for name, value in (params | {"x0": mean}).items():
            theta[self.slices[name]] = np.ravel(value)
        z = np.append(least_squares(self._map, theta - self._base), np.array(starts) - mean[None])
        return z[: len(self.width)]

    def initial(self, rng: np.random.Generator) -> Vector:
        """The first estimate, with random neurons that have no effect yet."""
        z, names = np.zeros(len(self.width)), np.array(self._names)
        drawn = np.flatnonzero((names == "W_in") | (names == "bias"))
        z[drawn] = self.width[drawn] * rng.normal(size=len(drawn))
        if len(self._starts) > 1:
            z[len(names) :] = self._starts.ravel()
        return z

    def _vectors(self, z: Vector) -> tuple[Vector, Matrix]:
        shared = self._map.shape[1]
        theta, starts = self._base + self._map @ z[:shared], np.zeros(self._starts.shape)
        starts.flat[: len(z) - shared] = z[shared:]
        return theta, starts + theta[self.slices["x0"]][None]

    def run(self, z: Vector, drive: Drive, starts: Matrix | None = None) -> States:
        """Any controller's states come after the model's."""
        theta, own = self._vectors(z)
        if starts is None:
            starts = np.pad(own, [(0, 0), (0, 0 if self._loop is None else len(self._loop.B))])
        return _simulate(theta, starts, self._stops, self._loop, drive, self.layout)

    def states(self, z: Vector) -> States:
        # The solver asks for the Jacobian at the point that it has just simulated.
        if self._last is None or not np.array_equal(z, self._last[0]):
            self._last = (z.copy(), self.run(z, self.drive))
        return self._last[1]

    def outputs_under(self, z: Vector, u: Inputs | None) -> Series:
        x = self.states(z) if u is None else self.run(z, self.drive._replace(u=u))
        return np.asarray(x)[self._step, self._record, 0].astype(float)

    def outputs(self, z: Vector, shaken: bool = False) -> Series:
        return self.outputs_under(z, shake(self.drive.u, self.data.steps) if shaken else None)

    def censored(self, simulated: Series) -> Mask:
        low, high = self._limits + np.array([1e-5, -1e-5])
        return (np.minimum(simulated, self.y) >= high) | (np.maximum(simulated, self.y) <= low)

    def _derivatives(self, z: Vector) -> tuple[Array, Array]:
        theta = self._vectors(z)[0]
        return _sensitivities(theta, self.states(z), self._stops, self._loop, self.drive, self.layout)

    def _slopes(self, z: Vector) -> tuple[Matrix, Matrix]:
        """Of the outputs: by the unknowns that the records share, and by the start of their own."""
        slopes = np.asarray(self._derivatives(z)[0])[self._step, self._record].astype(float, copy=False)
        if self.saturation is not None:
            slopes[self.censored(self.outputs(z))] = 0
        return slopes @ self._map, slopes[:, self.slices["x0"]]

    def _gains(self, z: Vector) -> Series:
        """Of the step that leads to each output."""
        return np.asarray(self._derivatives(z)[1], float)[self._step - 1, self._record]

    def jacobian(self, z: Vector) -> Matrix:
        shared, by_start = self._slopes(z)
        if len(self._starts) == 1:
            return shared
        own = np.zeros((len(self.y), *self._starts.shape))
        own[np.arange(len(own)), self._record] = by_start
        return np.hstack([shared, own.reshape(len(own), -1)])

    def gains(self, z: Vector) -> Matrix:
        moving = ~self.first & (self.y > self._limits[0] + 1e-5) & (self.y < self._limits[1] - 1e-5)
        units = self.data.units
        return self._gains(z)[None, moving] * units.y_scale / units.u_scale[self.paths[0].input]

    def plant(self, z: Vector) -> StackedModel:
        theta, starts = self._vectors(z)
        # The mean of unrelated starts is no state that the plant was ever in.
        theta[self.slices["x0"]] = starts.mean(axis=0) if self.data.trials else starts[0]
        (u_mean, u_scale, *of_y), used = self.data.units, inputs_of(self.paths)
        params = _unpacked(theta, self.layout) | {"before": self.data.records[0].u[0, used]}
        limits = np.array([-np.inf, np.inf]) if self.saturation is None else self.saturation
        units = Units(u_mean[used], u_scale[used], *of_y)
        params, units, limits = jax.tree.map(lambda x: np.asarray(x)[None], (params, units, limits))
        structure = Structure(self.layout, self.paths, self._stopped, self._span if self.layout.terms else 1)
        return StackedModel(
            params, units, limits, (structure,), True, self.data.dt, _channels=Channels.of(len(u_mean), 1)
        )


def _behind(controller: Matrices, paths: Paths) -> Matrices:
    """The controller with each path's dead time, which aligned records no longer show."""
    own = len(controller.B)
    size = own + sum(delay for _, delay in paths)
    # A row for each state and then for each path, and a column for each state and then for the error.
    system, end = np.zeros((size + len(paths), size + 1)), own
    system[:own, :own], system[:own, -1:] = controller.A, controller.B
    for k, (j, delay) in enumerate(paths):
        chain = [*range(end, end := end + delay), size + k]
        system[chain[0], :own], system[chain[0], -1:] = controller.C[j], controller.D[j]
        system[chain[1:], chain[:-1]] = 1
    return Matrices._make((system[:size, :-1], system[:size, -1:], system[size:, :-1], system[size:, -1:]))


def _unpacked(theta: Value, layout: Layout) -> Params:
    params, end = {}, 0
    for name, shape in layout.shapes().items():
        params[name] = theta[end : (end := end + math.prod(shape))].reshape(shape)
    return params


def _step(layout: Layout, stops: Array, loop: Matrices | None, theta: Array, x: Array, now: Drive) -> Array:
    params, (phase, u, y) = _unpacked(theta, layout), map(jnp.asarray, now)
    if loop is None:
        return advance(params, stops, phase, x, u)
    held, action = control(loop, x[layout.order :], y - x[:1])
    return jnp.append(advance(params, stops, phase, x[: layout.order], u + action), held)


_EACH_RECORD = (None, 0, Drive._make((None, 0, 0)))


@functools.partial(jax.jit, static_argnames="layout")
def _simulate(
    theta: Array, starts: Array, stops: Array, loop: Matrices | None, drive: Drive, layout: Layout
) -> States:
    step = jax.vmap(functools.partial(_step, layout, stops, loop), _EACH_RECORD)
    _, x = jax.lax.scan(lambda x, now: (step(theta, x, now),) * 2, starts, drive)
    return jnp.concatenate([starts[None], x])


@functools.partial(jax.jit, static_argnames="layout")
def _sensitivities(
    theta: Array, x: States, stops: Array, loop: Matrices | None, drive: Drive, layout: Layout
) -> tuple[Array, Array]:
    """∂y/∂theta [T+1, records, params], and the first path's input gain [T, records].

    The partial derivatives of all steps are taken at once, which leaves the loop one small product a step.
    """
    partials = jax.jacrev(functools.partial(_step, layout, stops, loop), (0, 1, 2))
    at_every_step = jax.vmap(jax.vmap(partials, _EACH_RECORD), (None, 0, 0))
    by_theta, by_x, by_drive = at_every_step(theta, x[:-1], drive)

    def chain(slopes: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes = sum((row[0][:, :, i, None] * slopes[:, None, i] for i in range(x.shape[-1])), row[1])
        return slopes, slopes[:, 0]

    start = jnp.eye(len(theta))[_unpacked(np.arange(len(theta)), layout)["x0"]]
    start = jnp.broadcast_to(jnp.pad(start, [(0, x.shape[-1] - layout.order), (0, 0)]), by_theta.shape[1:])
    _, slopes = jax.lax.scan(chain, start, (by_x, by_theta))
    return jnp.concatenate([start[None, :, 0], slopes]), by_drive.u[..., 0, 0]
