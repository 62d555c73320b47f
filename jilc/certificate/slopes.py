"""Sample the plant's partial derivatives by autodiff, and hold declared bounds against them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jilc.checks import in_working_precision
from jilc.errors import InputError
from jilc.plants.base import Plant
from jilc.plants.delayed import Delayed
from jilc.plants.narx import NARX
from jilc.simulation.disturbance import Disturbance, Realization, Uncertainty
from jilc.simulation.problem import Problem
from jilc.simulation.survey import Survey

_AMPLITUDES = (0.0, 0.1, 1.0, 3.0)
_POINTS = 40_000
_VANISHING = 1e-6


class Slopes(NamedTuple):
    """The extremes that sampling found. `slope_max` covers every partial derivative of a NARX plant."""

    gain_min: float
    gain_max: float
    slope_max: float
    points: int

    @property
    def gain_size(self) -> float:
        return max(abs(self.gain_min), abs(self.gain_max))

    @property
    def breach(self) -> str | None:
        """How the plant breaches (A1), if it does."""
        if self.gain_min < 0 < self.gain_max:
            fault = "changes sign"
        elif min(abs(self.gain_min), abs(self.gain_max)) <= _VANISHING * self.gain_size:
            fault = "vanishes"
        else:
            return None
        span = f"from {self.gain_min:.3g} to {self.gain_max:.3g}"
        return f"The input gain {fault} (sampled {span}), which breaches assumption (A1)."


def sample_slopes(problem: Problem, surveyed: Survey, disturbance: Uncertainty = None) -> Slopes:
    """Differentiate the plant along random inputs around u0 and around the tracking input."""
    paths, rng = max(32, _POINTS // problem.horizon), np.random.default_rng(0)
    centres = np.stack([problem.u0, surveyed.tracking_input])[np.arange(paths) % 2]
    amplitude = np.array(_AMPLITUDES)[np.arange(paths) // 2 % len(_AMPLITUDES), None]
    # White noise varies the input; a lasting offset moves the state of a slow plant.
    wander = rng.uniform(-1, 1, centres.shape) + rng.uniform(-1, 1, (paths, 1))
    inputs = centres + amplitude * surveyed.facts.input_scale * wander
    if problem.limits is not None:
        inputs = np.clip(inputs, problem.limits.u_min, problem.limits.u_max)
    keys = jax.random.split(jax.random.key(0), paths)
    gain, slope = map(np.asarray, _along(problem, plant_uncertainty(disturbance), inputs, keys))
    gain, slope = gain[np.isfinite(gain)], slope[np.isfinite(slope)]
    if not gain.size:
        raise InputError("The plant's input gain is nowhere finite. Check that the plant is differentiable.")
    slopes = Slopes(float(gain.min()), float(gain.max()), float(slope.max(initial=0)), gain.size)
    _check_declared(problem, slopes, tolerance=float(np.finfo(gain.dtype).eps) ** 0.5)
    return slopes


def beta_f_of(problem: Problem, slopes: Slopes) -> tuple[float, str]:
    """β_f, and its source."""
    bounds = problem.bounds
    if bounds is None:
        return slopes.gain_size, "sampled"
    size = max(bounds.gain_max, -bounds.gain_min)
    return float(size if bounds.slope_max is None else bounds.slope_max), "declared"


def plant_uncertainty(disturbance: Uncertainty) -> Uncertainty:
    """`disturbance` if it changes the plant's parameters, and otherwise None."""
    if isinstance(disturbance, Disturbance):
        sources = (disturbance.params, disturbance.models, disturbance.sampler)
        return disturbance if any(source is not None for source in sources) else None
    return (
        None if disturbance is None or disturbance.params is None else Realization(params=disturbance.params)
    )


def drawn_plant(problem: Problem, disturbance: Uncertainty, key: PRNGKeyArray) -> Plant:
    drawn = disturbance.sample(problem, 0, key) if isinstance(disturbance, Disturbance) else disturbance
    return problem.plant if drawn is None or drawn.params is None else problem.plant.with_params(drawn.params)


@jax.jit
def _along(
    problem: Problem, disturbance: Uncertainty, inputs: Array, keys: PRNGKeyArray
) -> tuple[Array, Array]:
    problem, disturbance, inputs = in_working_precision((problem, disturbance, inputs))
    zero, steps = jnp.zeros(()), problem.horizon - problem.delay

    def path(u: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        plant = in_working_precision(drawn_plant(problem, disturbance, key)).prepared()
        rest, y0 = plant.start(zero)
        region = 10 * jnp.maximum(jnp.max(jnp.abs(problem.reference)), jnp.abs(y0))

        def step(x: PyTree, t: Array) -> tuple[PyTree, tuple[Array, Array]]:
            window = jax.lax.dynamic_slice_in_dim(u, t, problem.delay + 1)
            found = _input_gain(plant, t, x, window), _largest_partial(plant, t, x, window[0])
            x, y = plant.step(t, x, window[0], zero)
            # An unstable plant starts over, so that the samples stay where the task is.
            inside = jnp.isfinite(y) & ((jnp.abs(y) <= region) | (region == 0))
            return jax.tree.map(lambda new, old: jnp.where(inside, new, old), x, rest), found

        return jax.lax.scan(step, rest, jnp.arange(steps))[1]

    return jax.lax.map(lambda pair: path(*pair), (inputs, keys))


def _input_gain(plant: Plant, t: Array, x: PyTree, window: Array) -> Array:
    def last_output(window: Array) -> Array:
        rows = (t + jnp.arange(len(window)), window)
        return jax.lax.scan(lambda x, row: plant.step(row[0], x, row[1], jnp.zeros(())), x, rows)[1][-1]

    return jax.jvp(last_output, (window,), (jnp.zeros_like(window).at[0].set(1),))[1]


def _largest_partial(plant: Plant, t: Array, x: PyTree, u: Array) -> Array:
    inner = plant.plant if isinstance(plant, Delayed) else plant
    if not isinstance(inner, NARX):
        return jnp.zeros(())
    partials = jax.grad(lambda x, u: plant.step(t, x, u, jnp.zeros(()))[1], (0, 1))(x, u)
    return jnp.max(jnp.abs(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(partials)])))


def _check_declared(problem: Problem, slopes: Slopes, tolerance: float) -> None:
    bounds = problem.bounds
    if bounds is None:
        return
    for name, found, side, what in (
        ("gain_min", slopes.gain_min, -1, "an input gain"),
        ("gain_max", slopes.gain_max, 1, "an input gain"),
        ("slope_max", slopes.slope_max, 1, "a partial derivative"),
    ):
        declared = getattr(bounds, name)
        if declared is not None and side * (found - declared) > tolerance * abs(declared):
            remedy = slopes.breach or "Widen the bound, or leave the bounds out."
            raise InputError(
                f"The declared {name} = {declared:g} is refuted: sampling found {what} of {found:.6g}. "
                + remedy
            )
