"""Run the plant along given inputs, and measure it at every step: its slopes, and its integration."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jilc.checks import Value, in_working_precision
from jilc.plants.base import Plant, errors_of_the_plant
from jilc.plants.narx import NARX
from jilc.simulation.disturbance import Disturbance, Realization, Uncertainty, levels_for
from jilc.simulation.problem import Problem
from jilc.simulation.rollout import Perturbation, Trial, roll_out

_FINER = 4
_CLOSE, _APART = 1e-3, 0.5
_REFINEMENTS = (2, 4, 8, 16, 64, 256, 1024)


class Probe(NamedTuple):
    """What was measured. Entry t belongs to u(t), and to the first output that it moves.

    Each output stands with the input that leads it.

    Attributes:
        u, y: the plant's whole input, and that output.
        gain: ∂y(t+1+delay)/∂u(t).
        early: the largest slope of an output before that one.
        slope: the largest partial derivative of a NARX plant's f, and zero for other plants.
        failed: whether the integration was unstable, at this step or an earlier one.
        mismatch: by what share the gain differs from that of a finer integration.
    """

    u: Float[np.ndarray, "runs N outputs"]
    y: Float[np.ndarray, "runs N outputs"]
    gain: Float[np.ndarray, "runs N outputs"]
    early: Float[np.ndarray, "runs N outputs"]
    slope: Float[np.ndarray, "runs N outputs"]
    failed: Bool[np.ndarray, "runs N outputs"]
    mismatch: Float[np.ndarray, "runs N outputs"]

    @property
    def trusted(self) -> np.ndarray:
        """Where some steps fail, a rough agreement with a finer integration may be chance."""
        if self.failed.all() or not self.failed.any():
            return ~self.failed
        usual = np.median(self.mismatch[~self.failed])
        return ~self.failed & (self.mismatch <= max(_CLOSE, 10 * usual))


def probe(problem: Problem, disturbance: Uncertainty, inputs: np.ndarray) -> Probe:
    """Each input meets the plant and the perturbation that `drawn` gives for its index."""
    with errors_of_the_plant():
        return Probe(*map(np.asarray, _probe(problem.from_the_input(), disturbance, inputs)))


def drawn(problem: Problem, disturbance: Uncertainty, index: Value) -> tuple[Plant, Perturbation]:
    """A plant, and the perturbation of one trial."""
    given = nth_realization(problem, disturbance, index, 0, jax.random.fold_in(jax.random.key(0), index))
    plant = problem.plant if given.params is None else problem.plant.with_params(given.params)
    return plant, Perturbation(given.w[0], given.delta[0])


def nth_realization(
    problem: Problem, disturbance: Uncertainty, index: Value, trials: int, key: PRNGKeyArray
) -> Realization:
    """One of a series that covers the uncertainty sooner than chance would.

    Successive indices go through every one of the `models`, and every other one has its bounded parameters
    at a corner of their ranges. A given realization is repeated, from its trial `index` on.
    """
    if not isinstance(disturbance, Disturbance):
        given, rows = disturbance or Realization(), index + jnp.arange(trials + 1)
        signals = {name: x for name, x in vars(given).items() if name != "params" and x is not None}
        signals = {name: jnp.take(x, rows % len(x), axis=0) for name, x in signals.items()}
        return Realization(params=given.params, **signals).completed(problem, trials)
    if count := model_count(disturbance):
        one = jax.tree.map(lambda x: jnp.take(x, index % count, axis=0)[None], disturbance.models)
        disturbance = disturbance.replace(models=one)
    found = disturbance.sample(problem, trials, key)
    if disturbance.params is None or disturbance.kind != "uniform":
        return found
    centre = disturbance.replace(params=None).sample(problem, trials, key).params
    centre = problem.plant.params if centre is None else centre

    def cornered(middle: Array, level: Value, value: Array) -> Array:
        if not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        return jnp.where((index // max(count, 1)) % 2, middle + level * jnp.sign(value - middle), value)

    leaves = (
        jax.tree.leaves(each) for each in (centre, levels_for(disturbance.params, centre), found.params)
    )
    params = jax.tree.unflatten(jax.tree.structure(found.params), list(map(cornered, *leaves)))
    return dataclasses.replace(found, params=params)


def model_count(disturbance: Uncertainty) -> int:
    models = jax.tree.leaves(getattr(disturbance, "models", None))
    return len(models[0]) if models and np.ndim(models[0]) else 0


def run_with_states(problem: Problem, plant: Plant, u: Array, perturbation: Perturbation) -> Trial:
    return roll_out(plant.prepared(), problem.control_loop(), u, perturbation, keep_states=True)


def substeps_needed(problem: Problem, disturbance: Uncertainty, inputs: np.ndarray) -> int | None:
    """A number of substeps with which the integration is stable along `inputs`, if one is found."""
    for factor in _REFINEMENTS:
        finer: Any = problem.plant.refined(factor)
        if not probe(eqx.tree_at(lambda p: p.plant, problem, finer), disturbance, inputs).failed.any():
            return finer.core.substeps
    return None


def unstable_integration(problem: Problem, needed: int | None) -> str:
    remedy = (
        "Raise substeps, or check the equations" if needed is None else f"It is stable with substeps={needed}"
    )
    substeps = getattr(problem.plant.core, "substeps", None)
    return f"The ODE's integration is unstable on this task with substeps={substeps}. {remedy}."


@jax.jit
def _probe(problem: Problem, disturbance: Uncertainty, inputs: Array) -> tuple[Array, ...]:
    """The fields of a `Probe`."""
    problem, disturbance, inputs = in_working_precision((problem, disturbance, inputs))
    lags = problem._lags
    delay, delays, partners = max(problem.delays), np.array(problem.delays), np.array(lags.partners)
    steps, outputs = jnp.arange(problem.horizon - delay), np.arange(len(delays))

    def paired(plant: Plant, t: Array, x: PyTree, window: Array) -> tuple[Array, Array, Array]:
        """Each output when its own input first shows, its gain then, and the largest slope before."""
        pushes = jnp.eye(window[0].size)[partners].reshape(-1, *window.shape[1:])
        y, slopes = jax.vmap(lambda push: responses(plant, t, x, window, push), out_axes=(None, 0))(pushes)
        slopes = slopes.reshape(len(outputs), delay + 1, -1)[outputs, :, outputs]
        early = jnp.max(jnp.where(np.arange(delay + 1)[None] < delays[:, None], jnp.abs(slopes), 0), axis=1)
        return y.reshape(delay + 1, -1)[delays, outputs], slopes[outputs, delays], early

    def along(u: Array, index: Array) -> tuple[Array, ...]:
        plant, perturbation = in_working_precision(drawn(problem, disturbance, index))
        trial = run_with_states(problem, plant, u, perturbation)
        prepared, finer = plant.prepared(), plant.refined(_FINER)
        u, reached = (x.reshape(len(x), -1) for x in (trial.total_input, trial.y))
        span = jnp.ptp(jnp.concatenate([problem.reference.reshape(reached.shape), reached[:1]]), axis=0)

        def at(t: Array) -> tuple[Array, ...]:
            x = jax.tree.map(lambda leaf: leaf[t], trial.states)
            window = jax.lax.dynamic_slice_in_dim(trial.total_input, t, delay + 1)
            y, gain, early = paired(prepared, t, x, window)
            failed, mismatch = jnp.zeros(y.shape, bool), jnp.zeros_like(y)
            if finer is not None:
                # An unstable step is not merely inaccurate: its gain or its output is off by a multiple.
                true_y, true_gain, _ = paired(finer.prepared(), t, x, window)
                same = (gain == true_gain) | (~jnp.isfinite(gain) & ~jnp.isfinite(true_gain))
                size = jnp.maximum(jnp.abs(gain), jnp.abs(true_gain))
                mismatch = jnp.where(same, 0, jnp.abs(gain - true_gain) / size)
                room = 0.1 * jnp.where(span > 0, span, jnp.inf) + 0.1 * jnp.abs(true_y - reached[0])
                failed = ~((mismatch <= _APART) & (jnp.abs(y - true_y) <= room))
            return (
                gain,
                early,
                _largest_partial(prepared, t, x, window[0]) + jnp.zeros_like(y),
                failed,
                mismatch,
            )

        gain, early, slope, failed, mismatch = jax.lax.map(at, steps)
        failed = jnp.broadcast_to(
            jnp.cumsum(jnp.any(failed, axis=1, keepdims=True), axis=0) > 0, failed.shape
        )
        y = reached[steps[:, None] + 1 + delays[None], outputs[None]]
        return u[: len(steps), partners], y, gain, early, slope, failed, mismatch

    return jax.lax.map(lambda pair: along(*pair), (inputs, jnp.arange(len(inputs))))


def responses(plant: Plant, t: Array, x: PyTree, window: Array, push: Value = 1.0) -> tuple[Array, Array]:
    """The outputs under the inputs `window`, and the slope of each along a `push` on the first of those."""

    def outputs(window: Array) -> Array:
        rows = (t + jnp.arange(len(window)), window)
        return jax.lax.scan(
            lambda x, row: plant.step(row[0], x, row[1], jnp.zeros(plant.channels.y_shape)), x, rows
        )[1]

    return jax.jvp(outputs, (window,), (jnp.zeros_like(window).at[0].set(push),))


def _largest_partial(plant: Plant, t: Array, x: PyTree, u: Array) -> Array:
    if not isinstance(plant.core, NARX) or plant.channels.several:
        return jnp.zeros(())
    partials = jax.grad(lambda x, u: plant.step(t, x, u, jnp.zeros(()))[1], (0, 1))(x, u)
    return jnp.max(jnp.abs(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(partials)])))
