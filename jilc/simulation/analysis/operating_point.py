"""Notice a plant that jumps at the start only because the samples before t = 0 are taken as zero."""

import jax
import numpy as np
from jaxtyping import Array

from jilc.checks import Value, in_working_precision
from jilc.errors import warn
from jilc.plants.base import Plant
from jilc.simulation.rollout import ControlLoop, roll_out


def warn_of_a_jump(plant: Plant, reference: Value, u0: Value, delay: int) -> None:
    """Zeros are the paper's convention, and are right for a plant that starts from zero."""
    settled = plant.settled(u0[0])
    if settled is None or not (np.any(u0[0]) or np.any(getattr(plant.core, "y0", 0))):
        return
    with jax.core.eval_context():
        outputs = [*map(np.asarray, _first_outputs((plant, settled), u0[: delay + 1])), reference]
    for each in zip(*(signal.reshape(len(signal), -1).T for signal in outputs), strict=True):
        _compare(*each)


def _compare(assumed: np.ndarray, rested: np.ndarray, reference: np.ndarray) -> None:
    jump, drift = np.abs(assumed - rested).max(), np.abs(rested - rested[0]).max()
    # It matters if the plant would otherwise rest, or if the jump is larger than the whole task.
    if assumed[0] and jump > max(1e-6 * abs(assumed[0]), min(10 * drift, max(np.ptp(reference), drift))):
        warn(
            f"The plant's output goes from {assumed[0]:.4g} to {assumed[-1]:.4g} at the start, and not to "
            f"{rested[-1]:.4g}, because its samples before t = 0 are taken as zero. If it starts at an "
            "operating point, give NARX its y_before and u_before, and Delayed its u_before. If zero is "
            "right, pass 0 for them."
        )


@jax.jit
def _first_outputs(plants: tuple[Plant, Plant], u: Array) -> list[Array]:
    plants, u = in_working_precision((plants, u))
    return [roll_out(plant.prepared(), ControlLoop(), u).y for plant in plants]
