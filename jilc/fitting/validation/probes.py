"""Run a fitted model where its records never took it. A small error on those says nothing about that."""

import numpy as np

from jilc.fitting.data.records import rms
from jilc.fitting.least_squares import curvature_of
from jilc.fitting.linear.estimate import against_the_trend
from jilc.fitting.nonlinear.general import GeneralObjective
from jilc.fitting.nonlinear.simulated import Drive, Simulated, shake
from jilc.fitting.nonlinear.solver import Descent, Solution
from jilc.fitting.polynomial.objective import PolynomialObjective
from jilc.fitting.polynomial.regression import turns
from jilc.fitting.shapes import Matrix, Vector

_STILL, _STRETCH, _STRETCHES = 2e-3, 1500, 6
_FURTHER = 1.5


def flaws_of(solution: Solution, thorough: bool = True) -> frozenset[str]:
    """What is amiss with a linear, polynomial or network model.

    wild: it runs away under a nearby input. restless: it never comes to rest. unstable: a pole doubles its
    state within a record. turning: its input gain changes sign. contrary: it starts against its own step
    response. narrow: it is a polynomial that bends back or runs away under inputs half as large again.
    vague: it is a polynomial whose input gain the data hardly fix. A network can take that from its poles.
    """
    objective, z = solution.objective, solution.z
    assert isinstance(objective, GeneralObjective | PolynomialObjective)
    gains, bent = objective.gains(z), objective.layout.kind != "linear"
    # An integrator drifts far under any other input, and rightly so.
    ceiling = 10 if objective.linear.slowest < 0.999 else 1e6
    found = {
        "wild": bent and runs_away(objective, z, ceiling),
        "restless": thorough and is_restless(objective, z, 10 * ceiling if bent else 1e9),
        "turning": turns(gains.ravel()),
        "contrary": is_contrary(objective, z, float(np.median(gains))),
    }
    if isinstance(objective, PolynomialObjective):
        found["narrow"] = _is_narrow(objective, z)
        found["vague"] = not found["turning"] and _is_vague(solution, float(np.median(gains)))
    elif not bent and objective.data.controller is None:
        found["unstable"] = objective.largest_pole(z) > 2 ** (1 / objective.data.steps)
    return frozenset(flaw for flaw, present in found.items() if present)


def _is_narrow(objective: PolynomialObjective, z: Vector) -> bool:
    """A gain that changes sign in the midst of the data is the plant's own."""
    here, further = (objective.regression.gains(objective.at(z), stretch) for stretch in (1.0, _FURTHER))
    run = objective.outputs_under(z, _FURTHER * objective.drive.u)
    return (turns(further) and not turns(here, 0.15)) or not np.abs(run).max() < objective.reach


def _is_vague(solution: Solution, gain: float) -> bool:
    objective = solution.objective
    assert isinstance(objective, PolynomialObjective)
    (curvature, axes), units = curvature_of(Descent(solution).slopes(solution.z)), objective.data.units
    doubt = np.sqrt(axes[objective.model.order] ** 2 @ (1 / (1 + curvature)))
    return bool(doubt * units.y_scale / units.u_scale[objective.paths[0].input] > 0.1 * abs(gain))


def runs_away(objective: Simulated, z: Vector, ceiling: float) -> bool:
    """Under inputs like the logged ones: shaken, played backwards, or a little larger."""
    u = objective.drive.u
    others = [shake(u, len(u))] + [u[::-1], 1.15 * u] * (objective.data.controller is None)
    return any(rms(objective.outputs_under(z, other)) > ceiling for other in others)


def is_contrary(objective: Simulated, z: Vector, gain: float) -> bool:
    """Whether the input gain has the opposite sign to the effect of a lasting change of the input."""
    raised = objective.drive.u + 0.05 * np.eye(len(objective.paths))[0]
    with np.errstate(all="ignore"):
        return against_the_trend(gain, objective.outputs_under(z, raised) - objective.outputs(z))


def is_restless(objective: Simulated, z: Vector, ceiling: float) -> bool:
    """Whether it keeps swinging, or runs off, when the input is held from a state of the records on."""
    drive, x = objective.drive, np.asarray(objective.states(z))
    inputs = np.concatenate([record.u for record in objective.records])
    visited = x[: len(objective.records[0].y), 0]
    starts = visited[[int(visited[:, 0].argmax()), int(visited[:, 0].argmin()), len(visited) // 2]]
    for start, level in zip(
        starts[[0, 1, 2, 2]], [0, 0, *np.quantile(inputs, [0.25, 0.75], axis=0)], strict=True
    ):
        held = Drive(np.ones_like(drive.phase), np.full_like(drive.u, level), np.full_like(drive.y, start[0]))
        if not _settles(objective, z, held, np.tile(start, (len(objective.records), 1)), ceiling):
            return True
    return False


def _settles(objective: Simulated, z: Vector, held: Drive, x: Matrix, ceiling: float) -> bool:
    swings = []
    for _ in range(_STRETCHES):
        parts = []
        for _ in range(-(-_STRETCH // len(held.phase))):
            states = np.asarray(objective.run(z, held, x))
            x = states[-1]
            parts.append(states[1:, 0, 0])
        y = np.concatenate(parts)[-_STRETCH // 2 :]
        if not np.abs(y).max() < ceiling:
            return False
        # The lesser of its largest fall and its largest rise, so that a drift is no swing.
        swings.append(min(np.max(np.maximum.accumulate(y) - y), np.max(y - np.minimum.accumulate(y))))
        if swings[-1] < _STILL:
            return True
    return bool(swings[-1] < 0.8 * swings[-3])
