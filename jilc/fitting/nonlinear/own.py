"""Fit the parameters of a user's own plant."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc import memory
from jilc.checks import in_working_precision
from jilc.errors import InputError, unknown
from jilc.fitting.data.records import Record, outputs, rms
from jilc.fitting.nonlinear.simulated import shake
from jilc.fitting.nonlinear.solver import FIXED, Objective, Solution, begin, solve
from jilc.fitting.validation.residuals import ranked
from jilc.plants.base import Plant
from jilc.plants.linear.systems import Matrices
from jilc.plants.params import leaf_names
from jilc.simulation.rollout import Surroundings, Upsets, roll_out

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


def _with_values(plant: Plant, free: tuple[int, ...], values: Any) -> Plant:
    leaves, structure = jax.tree.flatten(plant.params)
    end = 0
    for i in free:
        leaves[i] = values[end : (end := end + leaves[i].size)].reshape(leaves[i].shape)
    return plant.with_params(jax.tree.unflatten(structure, leaves))


def _respond(plant: Plant, free: tuple[int, ...], loop: Any, values: Array, delta: Array, u: Array) -> Array:
    """`loop` is None, or the measured outputs and the controller that pulls each run towards its own."""
    ready = in_working_precision(_with_values(plant, free, values)).prepared()

    def run(around: Surroundings, u: Array, delta: Array) -> Array:
        return roll_out(ready, around, u, Upsets(jnp.zeros((len(u), *delta.shape)), delta)).y

    if loop is None:
        return run(Surroundings(), u, delta)
    measured, controller = in_working_precision(loop)
    return jax.vmap(lambda y, *own: run(Surroundings(y, controller), *own), -1, -1)(measured, u, delta)


_simulate = jax.jit(_respond, static_argnames="free")


@functools.partial(jax.jit, static_argnames="free")
def _slopes(plant: Plant, free: tuple[int, ...], loop: Any, values: Array, delta: Array, u: Array) -> Array:
    # The records do not affect each other, so one shift of all their starts gives every derivative by δ.
    def run(v: Array) -> Array:
        return _respond(
            plant, free, loop, v[: len(values)], delta + v[len(values) :].reshape(*delta.shape[:-1], 1), u
        )

    return jax.jacfwd(run)(jnp.append(values, jnp.zeros(delta[..., 0].size)))


@functools.partial(jax.jit, static_argnames="free")
def _responses(
    plant: Plant, free: tuple[int, ...], loop: Any, values: Array, delta: Array, u: Array, at: Array
) -> Array:
    def response(time: Array) -> Array:
        impulse = jnp.zeros_like(u).at[time].set(1)
        return jax.jvp(lambda u: _respond(plant, free, loop, values, delta, u), (u,), (impulse,))[1]

    return jax.vmap(response)(at)


class OwnObjective(Objective):
    """z holds each parameter's distance from the plant's own value, then each record's initial shift.

    The distance grows like sinh, so that a guess may be wrong by decades, or in its sign.
    """

    def __init__(
        self,
        plant: Plant,
        free: tuple[int, ...],
        records: Sequence[Record],
        delay: int,
        controller: Matrices | None,
        guess: Plant | None = None,
        scales: np.ndarray | None = None,
    ) -> None:
        """Several outputs follow each other, each in units of its scale: by default, its spread."""
        self._plant, self._free, self._delay = plant, free, delay
        self.precision = 4 * float(jnp.finfo(float).eps)
        y = outputs(records).reshape(-1, len(plant.channels.outputs))
        self._scales = np.array([column.std() for column in y.T]) if scales is None else scales
        self.scale, self.y = float(self._scales[0]), (y / self._scales[None]).T.ravel()
        self.precision *= max(1.0, float(np.abs(self.y).max()) / 4)
        self._step = np.concatenate([np.arange(len(record.y)) for record in records] * y.shape[1])
        self.first = self._step == 0
        self._start = np.cumsum(self.first) - 1
        self._output, self._record = np.divmod(self._start, len(records))
        self._shortest = min(len(record.u) for record in records)
        self._u, measured = (_side_by_side(signals) for signals in zip(*records, strict=True))
        self._loop = None if controller is None else (measured, controller)
        self._values, guessed = (_values(each, free) for each in (plant, guess or plant))
        self._size = np.maximum(np.abs(self._values), 0.01 * np.abs(guessed))
        self._size[guessed == 0] = np.maximum(self._size[guessed == 0], 1.0)
        count = len(self._values)
        self.width = np.append(
            np.full(count, 3.0 if guess is None else 0.5),
            np.repeat(
                y.std(axis=0) / self._scales if scales is not None else np.ones(y.shape[1]), len(records)
            ),
        )
        self.groups = np.append(np.full(count, FIXED), np.repeat(np.arange(y.shape[1]), len(records)))
        self.visible = np.inf
        memory.require(48 * self._u.size * len(self.width), f"Fitting {count} parameters to these records")

    def _arguments(self, z: np.ndarray, u: np.ndarray) -> tuple[Any, ...]:
        count = len(self._values)
        values = self._values + self._size * np.sinh(np.clip(z[:count], -30, 30))
        shifts = z[count:].reshape(len(self._scales), -1) * self._scales[:, None]
        return (
            self._plant,
            self._free,
            self._loop,
            values,
            shifts.reshape(*self._plant.channels.y_shape, -1),
            u,
        )

    def _picked(self, runs: Array) -> np.ndarray:
        """The measured samples of padded runs, [T+1, *outputs, records, ...], end to end."""
        by_output = runs if self._plant.channels.several else np.asarray(runs)[:, None]
        return np.asarray(by_output, float)[self._step, self._output, self._record]

    def outputs(self, z: np.ndarray, shaken: bool = False) -> np.ndarray:
        u = self._u
        if shaken:
            each = np.moveaxis(u.reshape(len(u), -1, u.shape[-1]), 1, 0)
            u = np.stack([shake(signal.T).T for signal in each], axis=1).reshape(u.shape)
        return self._picked(_simulate(*self._arguments(z, u))) / self._scales[self._output]

    def censored(self, simulated: np.ndarray) -> np.ndarray:
        return self._step > self.visible

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        slopes = self._picked(_slopes(*self._arguments(z, self._u)))
        slopes[self._step > self.visible] = 0
        count = len(self._values)
        scales, records = self._scales[self._output][:, None], np.eye(self._u.shape[-1])[self._record]
        shifts = (slopes[:, count:] * (self._scales[None] / scales))[:, :, None] * records[:, None]
        return np.hstack(
            [
                slopes[:, :count] * ((self._size * np.cosh(z[:count]))[None] / scales),
                shifts.reshape(len(slopes), -1),
            ]
        )

    def residual_sizes(self, z: np.ndarray) -> np.ndarray:
        """Each output's, in its own unit."""
        return np.sqrt(np.mean(self.residual(z).reshape(len(self._scales), -1) ** 2, axis=1)) * self._scales

    def gains(self, z: np.ndarray) -> np.ndarray:
        at = np.linspace(0, self._shortest - 1 - self._delay, 12).astype(int)
        responses = np.asarray(_responses(*self._arguments(z, self._u), at), float)
        if self._plant.channels.several:  # They only screen drawn models, and the paths' delays differ.
            return np.sqrt(np.sum(responses**2, axis=1)).ravel()
        return responses[np.arange(len(at)), at + 1 + self._delay].ravel()

    def plant(self, z: np.ndarray) -> Plant:
        return _with_values(self._plant, self._free, self._arguments(z, self._u)[3])


def _side_by_side(signals: Sequence[np.ndarray]) -> np.ndarray:
    """With the records on a last axis, each holding its last sample."""
    steps = np.arange(max(map(len, signals)))
    return np.stack([signal[np.minimum(steps, len(signal) - 1)] for signal in signals], axis=-1)


def _values(plant: Plant, free: tuple[int, ...]) -> np.ndarray:
    leaves = jax.tree.leaves(plant.params)
    return np.concatenate([np.ravel(np.asarray(leaves[i], float)) for i in free])


def fit_own(
    plant: Plant,
    free: tuple[int, ...],
    records: Sequence[Record],
    delay: int,
    controller: Matrices | None,
    rng: np.random.Generator,
) -> Solution:
    """The best fit from the plant's own values, and from a few others around them."""
    objective, count = OwnObjective(plant, free, records, delay, controller), len(_values(plant, free))
    guess = np.zeros(len(objective.width))
    draws = np.zeros((48, len(guess)))
    draws[:, :count] = np.arcsinh(np.expm1(rng.normal(size=(len(draws), count))))  # Log-normal factors.
    nearest = sorted(draws, key=lambda z: rms(objective.residual(z)))[:3]
    starts = [guess, *nearest, _grown(objective, guess, records)]
    best = ranked([solve(begin(objective, z), 8) for z in starts], lambda found: found.misfit)[0]
    if not np.isfinite(best.misfit.rms):
        raise InputError(
            "The plant's output on these records is not finite, for its own params and for others near them. "
            "Give a closer guess. An ODE may need more substeps."
        )
    # Centred on the result, the prior no longer pulls towards the guess.
    scales, shifts = None, best.z[count:]
    if plant.channels.several:  # Each output then counts by how well it is measured.
        shares = np.maximum(objective.residual_sizes(best.z) / objective._scales, 1e-9)
        shares = np.maximum(shares / shares.max(), 1e-3)
        scales, shifts = shares * objective._scales, shifts / np.repeat(shares, len(records))
    final = OwnObjective(objective.plant(best.z), free, records, delay, controller, plant, scales)
    return solve(begin(final, np.append(np.zeros(count), shifts)), 10)


def _grown(objective: OwnObjective, z: np.ndarray, records: Sequence[Record]) -> np.ndarray:
    """Fit the start of the records first. Over a short time, a wrong frequency has no minimum of its own."""
    for share in (0.03, 0.1, 0.3):
        objective.visible = max(8, share * max(len(record.u) for record in records))
        z = solve(begin(objective, z), 2).z
    objective.visible = np.inf
    return z
