"""`worst_case`: search by gradient for the most harmful disturbance within the bounds."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jilc import resources
from jilc.checks import count, in_working_precision, instance
from jilc.errors import InputError
from jilc.learners.base import Learner
from jilc.simulation.disturbance import Disturbance, Realization, as_key, levels_for
from jilc.simulation.fast.batch import Progress
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.simulation.trials import checked, run_size, simulate

Units = dict[str, PyTree]
"""Each source of uncertainty, as a multiple of its level: the search stays within [-1, 1]."""


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The worst realization that was found. A worse one may exist.

    Attributes:
        lower_bound: the last trial's RMS error under it, which bounds the true worst case from below.
        realization: pass it to `simulate` to see it again.
        run: the run under it.
    """

    lower_bound: float
    realization: Realization
    run: Run

    def __str__(self) -> str:
        return f"The worst case is at least {self.lower_bound:.3g}. This is a lower bound, found by search."


def worst_case(
    problem: Problem,
    learner: Learner,
    trials: int,
    disturbance: Disturbance,
    seed: int = 0,
    *,
    starts: int = 8,
    steps: int = 60,
    progress: Progress | None = None,
) -> WorstCase:
    """Search for the disturbance that gives the worst final error, by gradient ascent from random starts.

    It searches w, δ, the noise, the repeating parts and the plant's parameters. Colour does not narrow
    the bounds, so it is ignored. With `models`, each has at least one start.

    Examples:
        >>> noise = jilc.Disturbance(w=0.01)
        >>> found = jilc.worst_case(jilc.examples.smooth(), jilc.AdaptiveILC(), 10, noise)
        >>> float(abs(found.realization.w).max())
        0.01
    """
    instance("disturbance", disturbance, Disturbance, "a jilc.Disturbance")
    learner, trials = checked(problem, learner, trials, disturbance)
    if disturbance.kind != "uniform" or disturbance.sampler is not None:
        raise InputError("A Gaussian disturbance or a sampler has no bounds to search. Give uniform levels.")
    if disturbance.short:
        raise InputError(
            "No gradient tells where a trial is best cut short. Leave out short, or run a study."
        )
    resources.require_memory(
        run_size(problem, learner, trials) * (2 + min(trials, 400) / 6), "The gradient of a run"
    )
    jax.eval_shape(lambda: disturbance.sample(problem, trials, 0))  # Checks the shapes of the levels.
    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(seed))))
    models = 1 if disturbance.models is None else len(jax.tree.leaves(disturbance.models)[0])
    starts, steps = max(count("starts", starts, 1), models), count("steps", steps, 1)

    outputs = problem.channels.y_shape
    signal, trial = (trials + 1, problem.horizon, *outputs), (trials + 1, *outputs)
    shapes = dict(
        w=signal, delta=trial, noise=signal, repeating_w=(1, *signal[1:]), repeating_delta=(1, *outputs)
    )
    best: tuple[float, Realization] = (-np.inf, Realization())
    for start in range(starts):
        units: Units = {name: rng.uniform(-1, 1, shape) for name, shape in shapes.items()}
        units["params"] = jax.tree.map(lambda leaf: rng.uniform(-1, 1, leaf.shape), problem.plant.params)
        value, realization = _climb(problem, learner, disturbance, units, start % models, steps)
        best = max(best, (float(value), realization), key=lambda pair: pair[0])
        if progress is not None:
            progress((start + 1) / starts, f"worst so far {best[0]:.3g}")
    run = simulate(problem, learner, trials, best[1])
    return WorstCase(float(run.rms_error[-1]), best[1], run)


@functools.partial(jax.jit, static_argnames="steps")
def _climb(
    problem: Problem, learner: Learner, disturbance: Disturbance, units: Units, model: Array, steps: int
) -> tuple[Array, Realization]:
    problem, learner, disturbance, units = in_working_precision((problem, learner, disturbance, units))

    def error(units: Units) -> Array:
        realization = _scaled(problem, disturbance, units, model)
        return simulate(problem, learner, len(units["w"]) - 1, realization).rms_error[-1]

    def step(carry: tuple[Units, Array, Units], size: Array) -> tuple[tuple[Units, Array, Units], None]:
        units, record, holder = carry
        value, slope = jax.value_and_grad(error)(units)
        holder = jax.tree.map(lambda new, old: jnp.where(value > record, new, old), units, holder)
        signs = jax.tree.map(lambda g: jnp.sign(jnp.nan_to_num(g)), slope)
        units = jax.tree.map(lambda x, sign: jnp.clip(x + size * sign, -1, 1), units, signs)
        return (units, jnp.maximum(record, value), holder), None

    sizes = jnp.geomspace(1.0, 0.05, steps)
    (_, record, holder), _ = jax.lax.scan(step, (units, jnp.full((), -jnp.inf, float), units), sizes)
    return record, _scaled(problem, disturbance, holder, model)


def _scaled(problem: Problem, levels: Disturbance, units: Units, model: Array) -> Realization:
    def part(name: str) -> Array:
        return units[name] * levels.level(problem, name)

    left = jnp.cumprod(
        jnp.full_like(units["delta"], 1 if levels.fade is None else levels.fade).at[0].set(1), axis=0
    )
    params = None if levels.models is None else jax.tree.map(lambda leaf: leaf[model], levels.models)
    if levels.params is not None:
        centre = problem.plant.params if params is None else params
        params = jax.tree.map(
            lambda x, level, unit: x + level * unit if jnp.issubdtype(x.dtype, jnp.floating) else x,
            centre,
            levels_for(levels.params, centre),
            units["params"],
        )
    w = left[:, None] * part("w") + part("repeating_w")
    noise = None if levels.noise is None else part("noise")
    return Realization(w, left * part("delta") + part("repeating_delta"), noise, params)
