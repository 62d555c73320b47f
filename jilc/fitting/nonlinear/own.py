"""Fit the parameters of a user's own plant."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jilc import resources
from jilc.checks import Value, in_working_precision, leaf_names
from jilc.errors import InputError, unknown
from jilc.fitting.data.paths import Paths, latest
from jilc.fitting.data.records import Record, firsts, outputs, rms
from jilc.fitting.nonlinear.simulated import Inputs, shake, side_by_side
from jilc.fitting.nonlinear.solver import FIXED, Objective, Solution, begin, solve
from jilc.fitting.shapes import Mask, Matrix, PerChannel, Series, Vector
from jilc.fitting.validation.prediction import response
from jilc.fitting.validation.residuals import ranked
from jilc.plants.base import Plant
from jilc.plants.linear.systems import Matrices

MOST_PARAMETERS = 500


def free_leaves(plant: Plant, free: Sequence[str] | None) -> tuple[int, ...]:
    """The positions, among the leaves of the plant's params, of those to fit."""
    leaves, names = jax.tree.leaves(plant.params), leaf_names(plant.params)
    real = {i: names[i] for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)}
    if not real:
        raise InputError("The plant has no params to fit. Give it params={...}, or fit a general model.")
    chosen = set(real) if free is None else set()
    for name in [free] if isinstance(free, str) else free or []:
        matches = {i for i, known in real.items() if known == name or known.startswith(f"{name}.")}
        if not matches:
            raise unknown("plant parameter", name, real.values())
        chosen |= matches
    size = sum(leaves[i].size for i in chosen)
    if not 0 < size <= MOST_PARAMETERS:
        raise InputError(f"A fit takes 1 to {MOST_PARAMETERS} parameters, not {size}. Name them with free=.")
    return tuple(sorted(chosen))


def _with_values(plant: Plant, free: tuple[int, ...], values: Value) -> Plant:
    leaves, structure = jax.tree.flatten(plant.params)
    end = 0
    for i in free:
        leaves[i] = values[end : (end := end + leaves[i].size)].reshape(leaves[i].shape)
    return plant.with_params(jax.tree.unflatten(structure, leaves))


class _Run(NamedTuple):
    """`loop` is None, or the measured outputs and the controller that pulls each run towards its own."""

    plant: Plant
    values: Value
    delta: Float[np.ndarray, "records outputs"]
    u: Inputs
    loop: tuple[Float[np.ndarray, "T+1 records outputs"], Matrices] | None


def _respond(free: tuple[int, ...], run: _Run) -> Float[Array, "T+1 records outputs"]:
    plant, loop = in_working_precision((_with_values(run.plant, free, run.values), run.loop))
    each = jax.vmap(functools.partial(response, plant.prepared()), (1, 0, loop and (1, None)), 1)
    return each(jnp.asarray(run.u), jnp.asarray(run.delta), loop)


_simulate = jax.jit(_respond, static_argnames="free")


@functools.partial(jax.jit, static_argnames="free")
def _slopes(free: tuple[int, ...], run: _Run) -> Float[Array, "T+1 records outputs values+outputs"]:
    # The records do not affect each other, so one shift of all their starts gives every derivative by δ.
    def moved(v: Array) -> Array:
        return _respond(free, run._replace(values=v[:count], delta=run.delta + v[None, count:]))

    count = len(run.values)
    return jax.jacfwd(moved)(jnp.append(run.values, jnp.zeros(run.delta.shape[1])))


@functools.partial(jax.jit, static_argnames="free")
def _gains(
    free: tuple[int, ...], run: _Run, paths: Int[np.ndarray, "outputs 2"], at: Int[np.ndarray, " times"]
) -> Float[Array, "outputs times records"]:
    def gain(output: Array, path: Array, time: Array) -> Array:
        impulse = jnp.zeros_like(run.u).at[time, :, path[0]].set(1)
        moved = jax.jvp(lambda u: _respond(free, run._replace(u=u)), (run.u,), (impulse,))[1]
        return moved[time + 1 + path[1], :, output]

    return jax.lax.map(
        lambda x: jax.vmap(gain, (None, None, 0))(x[0], x[1], jnp.asarray(at)),
        (jnp.arange(len(paths)), paths),
    )


class OwnObjective(Objective):
    """z holds each parameter's distance from the plant's own value, then each record's initial shift.

    The distance grows like sinh, so that a guess may be wrong by decades, or in its sign.
    """

    def __init__(
        self,
        plant: Plant,
        free: tuple[int, ...],
        records: Sequence[Record],
        paths: Paths,
        controller: Matrices | None,
        guess: Plant | None = None,
        scales: PerChannel | None = None,
    ) -> None:
        """`paths` has the one that leads each output. `scales` are the outputs' spreads by default."""
        self._plant, self._free, self._paths, y = plant, free, paths, outputs(records)
        self.scales = y.std(axis=0) if scales is None else scales
        self.y, self.first = (y / self.scales).T.ravel(), np.tile(firsts(records), y.shape[1])
        self.precision = 4 * float(jnp.finfo(float).eps) * max(1.0, float(np.abs(self.y).max()) / 4)
        self._step = np.concatenate([np.arange(len(record.y)) for record in records] * y.shape[1])
        self._output, self._record = np.divmod(np.cumsum(self.first) - 1, len(records))
        self._shortest = min(len(record.u) for record in records)
        self._u, measured = (side_by_side(x, max(map(len, x))) for x in zip(*records, strict=True))
        self._loop = None if controller is None else (measured, controller)
        self._values, guessed = (_values(each, free) for each in (plant, guess or plant))
        self._size = np.maximum(np.abs(self._values), 0.01 * np.abs(guessed))
        self._size[guessed == 0] = np.maximum(self._size[guessed == 0], 1.0)
        count = len(self._values)
        shifts = np.repeat(y.std(axis=0) / self.scales, len(records))
        self.width = np.append(np.full(count, 3.0 if guess is None else 0.5), shifts)
        self.groups = np.append(np.full(count, FIXED), np.repeat(np.arange(y.shape[1]), len(records)))
        self.visible = np.inf
        resources.require_memory(
            48 * self._u.size * len(self.width), f"Fitting {count} parameters to these records"
        )

    def _run(self, z: Vector) -> _Run:
        count = len(self._values)
        values = self._values + self._size * np.sinh(np.clip(z[:count], -30, 30))
        shifts = z[count:].reshape(len(self.scales), -1).T * self.scales
        return _Run(self._plant, values, shifts, self._u, self._loop)

    def _picked(self, runs: Float[Array, "T+1 records outputs *n"]) -> Float[np.ndarray, "samples *n"]:
        return np.asarray(runs, float)[self._step, self._record, self._output]

    def outputs(self, z: Vector, shaken: bool = False) -> Series:
        run = self._run(z)._replace(u=shake(self._u, len(self._u)) if shaken else self._u)
        return self._picked(_simulate(self._free, run)) / self.scales[self._output]

    def censored(self, simulated: Series) -> Mask:
        return self._step > self.visible

    def jacobian(self, z: Vector) -> Matrix:
        slopes = self._picked(_slopes(self._free, self._run(z))) / self.scales[self._output, None]
        slopes[self._step > self.visible] = 0
        count, records = len(self._values), np.eye(self._u.shape[1])[self._record]
        shifts = (slopes[:, count:] * self.scales)[:, :, None] * records[:, None]
        return np.hstack(
            [slopes[:, :count] * self._size * np.cosh(z[:count]), shifts.reshape(len(slopes), -1)]
        )

    def gains(self, z: Vector) -> Matrix:
        count = len(self._paths)
        at = np.linspace(0, self._shortest - 1 - latest(self._paths), max(12 // count, 3)).astype(int)
        return np.asarray(_gains(self._free, self._run(z), np.array(self._paths), at), float).reshape(
            count, -1
        )

    def plant(self, z: Vector) -> Plant:
        return _with_values(self._plant, self._free, self._run(z).values)


def _values(plant: Plant, free: tuple[int, ...]) -> Vector:
    leaves = jax.tree.leaves(plant.params)
    return np.concatenate([np.ravel(np.asarray(leaves[i], float)) for i in free])


def fit_own(
    plant: Plant,
    free: tuple[int, ...],
    records: Sequence[Record],
    paths: Paths,
    controller: Matrices | None,
    rng: np.random.Generator,
) -> Solution:
    """The best fit from the plant's own values, and from a few others around them."""
    objective, count = OwnObjective(plant, free, records, paths, controller), len(_values(plant, free))
    guess = np.zeros(len(objective.width))
    draws = np.zeros((48, len(guess)))
    draws[:, :count] = np.arcsinh(np.expm1(rng.normal(size=(len(draws), count))))  # Log-normal factors.
    nearest = sorted(draws, key=lambda z: rms(objective.residual(z)))[:3]
    starts = [guess, *nearest, _from_the_start(objective, guess, records)]
    best = ranked([solve(begin(objective, z), 8) for z in starts], lambda found: found.misfit)[0]
    if not np.isfinite(best.misfit.rms):
        raise InputError(
            "The plant's output on these records is not finite, for its own params and for others near them. "
            "Give a closer guess. An ODE may need more substeps."
        )
    # Each output now counts by how well it is measured.
    shares = np.maximum([rms(error) for error in best.errors.T] / objective.scales, 1e-9)
    shares = np.maximum(shares / shares.max(), 1e-3)
    # Centred on the result, the prior no longer pulls towards the guess.
    final = OwnObjective(best.plant, free, records, paths, controller, plant, shares * objective.scales)
    shifts = best.z[count:] / np.repeat(shares, len(records))
    return solve(begin(final, np.append(np.zeros(count), shifts)), 10)


def _from_the_start(objective: OwnObjective, z: Vector, records: Sequence[Record]) -> Vector:
    """Fit the start of the records first. Over a short time, a wrong frequency has no minimum of its own."""
    for share in (0.03, 0.1, 0.3):
        objective.visible = max(8, share * max(len(record.u) for record in records))
        z = solve(begin(objective, z), 2).z
    objective.visible = np.inf
    return z
