"""Run a fitted plant freely on a record that it has not seen, from a start that its first samples show."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from jilc.checks import in_working_precision
from jilc.fitting.models.general import general_model_in
from jilc.plants.base import Plant
from jilc.plants.linear.systems import Matrices
from jilc.simulation.rollout import Surroundings, Upsets, roll_out

WARM_UP = 5
"""How many samples at the start of an unseen record set its initial state."""


Towards = tuple[np.ndarray, Matrices] | None
"""A measured output, and the controller that pulls a run towards it as it pulled the machine."""


@jax.jit
def _respond(plant: Plant, u: Array, delta: Array, loop: Towards) -> Array:
    plant, u, delta, loop = in_working_precision((plant, u, delta, loop))
    return roll_out(
        plant.prepared(), Surroundings(*loop or ()), u, Upsets(jnp.zeros((len(u), *delta.shape)), delta)
    ).y


def free_run(plant: Plant, u: np.ndarray, delta: Any = 0.0, loop: Towards = None) -> np.ndarray:
    loop = loop and (loop[0][: len(u) + 1], loop[1])
    return np.array(_respond(plant, u, np.asarray(delta, float), loop), float)


def warm_up(plant: Plant) -> int:
    """The samples that show the initial state. None of it shows during a general model's dead time."""
    model = general_model_in(plant)
    return WARM_UP if model is None else model.wait + max(WARM_UP, len(model.params["x0"]))


def run_from(
    plant: Plant, u: np.ndarray, first: np.ndarray, scale: float, noise: float, loop: Towards = None
) -> np.ndarray:
    """y(0..T) under `u`, from the initial state that best explains the outputs `first`.

    Args:
        scale: the size of the output.
        noise: the size of its error from one sample to the next.
    """
    model = general_model_in(plant)
    wait = 0 if model is None else model.wait
    window = slice(min(wait, len(first) - 1), len(first))
    noise = max(noise, 10 * float(jnp.finfo(float).eps) * scale)

    # A short run is compiled once, at its whole length.
    early = u if len(u) <= 4 * len(first) + 5000 else u[: len(first)]

    def closest(run: Callable[[np.ndarray, np.ndarray], np.ndarray], size: int) -> tuple[np.ndarray, float]:
        def error(z: np.ndarray) -> np.ndarray:
            missed = np.nan_to_num(
                (run(z, early)[window] - first[window]) / scale, nan=1e6, posinf=1e6, neginf=-1e6
            )
            return np.append(missed, z * noise / scale)

        def slopes(z: np.ndarray) -> np.ndarray:
            return np.column_stack(
                [(error(z + step) - error(z - step)) / 2e-3 for step in 1e-3 * np.eye(size)]
            )

        found = scipy.optimize.least_squares(
            error, np.zeros(size), slopes, method="lm", xtol=1e-15, gtol=1e-15, max_nfev=30
        )
        return run(found.x, u), float(np.sqrt(np.mean(found.fun[:-size] ** 2))) * scale

    # A start like the fitted one, but for a shift, is kept: a few noisy samples tell less than the fit knows.
    y, missed = closest(lambda z, u: free_run(plant, u, z[0] * scale, loop), 1)
    if model is not None and (missed > 2 * noise or len(first) > 20 * warm_up(plant)):
        x0 = model.params["x0"]
        y, _ = closest(
            lambda z, u: free_run(plant.with_params(model.params | {"x0": x0 + z}), u, 0.0, loop), len(x0)
        )
    y[: window.start] = first[: window.start]
    return y
