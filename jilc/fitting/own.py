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
from jilc.fitting.records import Record, outputs, rms
from jilc.fitting.residuals import ranked
from jilc.fitting.simulated import padded, shake
from jilc.fitting.solver import FIXED, Objective, Solution, begin, solve
from jilc.plants.base import Plant
from jilc.plants.linear_systems import Matrices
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
        return roll_out(ready, around, u, Upsets(jnp.zeros_like(u), delta)).y

    if loop is None:
        return run(Surroundings(), u, delta)
    measured, controller = in_working_precision(loop)
    return jax.vmap(lambda y, *own: run(Surroundings(y, controller), *own), -1, -1)(measured, u, delta)


_simulate = jax.jit(_respond, static_argnames="free")


@functools.partial(jax.jit, static_argnames="free")
def _slopes(plant: Plant, free: tuple[int, ...], loop: Any, values: Array, delta: Array, u: Array) -> Array:
    # The records do not affect each other, so one shift of all their starts gives every derivative by δ.
    return jax.jacfwd(lambda v: _respond(plant, free, loop, v[:-1], delta + v[-1], u))(jnp.append(values, 0))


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
    ) -> None:
        self._plant, self._free, self._delay = plant, free, delay
        self.precision = 4 * float(jnp.finfo(float).eps)
        self.scale = float(outputs(records).std())
        self.y = outputs(records) / self.scale
        self.precision *= max(1.0, float(np.abs(self.y).max()) / 4)
        self._step = np.concatenate([np.arange(len(record.y)) for record in records])
        self.first = self._step == 0
        self._record = np.cumsum(self.first) - 1
        self._shortest = min(len(record.u) for record in records)
        self._u = padded([u for u, _ in records], (len(records), max(len(u) for u, _ in records))).T
        measured = padded([y for _, y in records], (len(records), len(self._u) + 1)).T
        self._loop = None if controller is None else (measured, controller)
        self._values, guessed = (_values(each, free) for each in (plant, guess or plant))
        self._size = np.maximum(np.abs(self._values), 0.01 * np.abs(guessed))
        self._size[guessed == 0] = np.maximum(self._size[guessed == 0], 1.0)
        count = len(self._values)
        self.width = np.append(np.full(count, 3.0 if guess is None else 0.5), np.ones(len(records)))
        self.groups = np.append(np.full(count, FIXED), np.zeros(len(records), int))
        self.visible = np.inf
        memory.require(48 * self._u.size * len(self.width), f"Fitting {count} parameters to these records")

    def _arguments(self, z: np.ndarray, u: np.ndarray) -> tuple[Any, ...]:
        count = len(self._values)
        values = self._values + self._size * np.sinh(np.clip(z[:count], -30, 30))
        return self._plant, self._free, self._loop, values, z[count:] * self.scale, u

    def outputs(self, z: np.ndarray, shaken: bool = False) -> np.ndarray:
        y = _simulate(*self._arguments(z, shake(self._u.T).T if shaken else self._u))
        return np.asarray(y, float)[self._step, self._record] / self.scale

    def censored(self, simulated: np.ndarray) -> np.ndarray:
        return self._step > self.visible

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        slopes = np.asarray(_slopes(*self._arguments(z, self._u)), float)[self._step, self._record]
        slopes[self._step > self.visible] = 0
        count = len(self._values)
        shifts = slopes[:, -1:] * np.eye(len(z) - count)[self._record]
        return np.hstack([slopes[:, :-1] * (self._size * np.cosh(z[:count]) / self.scale)[None], shifts])

    def gains(self, z: np.ndarray) -> np.ndarray:
        at = np.linspace(0, self._shortest - 1 - self._delay, 12).astype(int)
        responses = np.asarray(_responses(*self._arguments(z, self._u), at), float)
        return responses[np.arange(len(at)), at + 1 + self._delay].ravel()

    def plant(self, z: np.ndarray) -> Plant:
        return _with_values(self._plant, self._free, self._arguments(z, self._u)[3])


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
    final = OwnObjective(objective.plant(best.z), free, records, delay, controller, plant)
    return solve(begin(final, np.append(np.zeros(count), best.z[count:])), 10)


def _grown(objective: OwnObjective, z: np.ndarray, records: Sequence[Record]) -> np.ndarray:
    """Fit the start of the records first. Over a short time, a wrong frequency has no minimum of its own."""
    for share in (0.03, 0.1, 0.3):
        objective.visible = max(8, share * max(len(record.u) for record in records))
        z = solve(begin(objective, z), 2).z
    objective.visible = np.inf
    return z
