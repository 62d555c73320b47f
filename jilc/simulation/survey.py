"""Measure the sizes of a problem, so that nothing in jilc depends on its units."""

from typing import NamedTuple

import numpy as np
import scipy

from jilc.errors import InputError
from jilc.learners.tunable import PlantFacts
from jilc.simulation.lifted import respond, slopes_along
from jilc.simulation.probing import probe, substeps_needed, unstable_integration
from jilc.simulation.problem import Problem


class Survey(NamedTuple):
    """`trials` are the inputs by which a careful learner gets from u0 to tracking, [count, T]."""

    facts: PlantFacts
    trials: np.ndarray

    @property
    def tracking_input(self) -> np.ndarray:
        return self.trials[-1]


def survey(problem: Problem) -> Survey:
    """The plant's gains, and an input that roughly follows the reference."""
    u0, delay = np.asarray(problem.u0), problem.delay
    u, first = _responsive_input(problem)
    trials = _towards_tracking(problem, u, first)
    u = trials[-1]
    last = slopes_along(problem, u)
    differs = np.isfinite(last).all() and np.abs(last - first).max() > 1e-5 * np.abs(first).max()
    models = (first, last) if differs and last.any() else (first,)
    gains = np.concatenate([np.diagonal(model, -delay) for model in models])
    gains = gains[gains != 0]
    gain = float(np.median(np.abs(gains))) * (1 if np.sum(np.sign(gains)) >= 0 else -1)
    peak = max(_largest_singular_value(model) for model in models)
    # A task that u0 already solves has no scale of its own.
    scale = rms(u - u0) or rms(u0) or rms(problem.reference) / peak or 1 / peak
    return Survey(PlantFacts(gain, peak, scale, models, delay), np.stack([u0, *trials]))


def _responsive_input(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """u0 and its Jacobian or, where the plant has no gain at u0, the nearest input at which it has."""
    if not np.isfinite(respond(problem)).all():
        remedy = "Check the plant, give another u0, or stabilise it with feedback=."
        raise InputError(
            "The plant's output under u0 is not finite, so the first trial already fails. "
            + (_unstable_integration(problem) or remedy)
        )
    powers = (*range(-2, 16), *range(-3, -16, -1))
    for offset in (0.0, *(sign * 10.0**power for power in powers for sign in (1, -1))):
        u = np.asarray(problem.u0) + offset
        jacobian = slopes_along(problem, u)
        if np.isfinite(jacobian).all() and np.diagonal(jacobian, -problem.delay).any():
            return u, jacobian
    raise InputError(
        _unstable_integration(problem)
        or f"The input gain ∂y(t+{1 + problem.delay})/∂u(t) vanishes, or is not finite, at every input "
        "tried. That breaches assumption (A1). Check that the plant uses u, and any delay that you gave."
    )


def _unstable_integration(problem: Problem) -> str | None:
    first = np.asarray(problem.u0)[None]
    needed = substeps_needed(problem, None, first) if probe(problem, None, first).failed.any() else None
    return None if needed is None else unstable_integration(problem, needed)


def _towards_tracking(problem: Problem, u: np.ndarray, jacobian: np.ndarray) -> list[np.ndarray]:
    """Levenberg-Marquardt on the undisturbed plant. It stops early: only the sizes matter."""

    def error(u: np.ndarray) -> np.ndarray:
        return np.asarray(problem.reference - respond(problem, u), float)[1 + problem.delay :]

    e, damping, trials = error(u), 1e-2, [u]
    enough = 0.01 * rms(e)
    for _ in range(int(np.clip(1e10 / problem.horizon**3, 3, 30))):
        size = _largest_singular_value(jacobian)
        G = jacobian[problem.delay :] / size
        normal, slope = G.T @ G, G.T @ e / size
        while damping < 1e4:
            factor = scipy.linalg.cho_factor(normal + damping * np.eye(len(u)))
            tried = u + scipy.linalg.cho_solve(factor, slope)
            if problem.limits is not None and not problem.feedback:
                tried = np.asarray(problem.limits.apply(tried))
            if rms(error(tried)) < rms(e):
                break
            damping *= 10
        else:
            break
        u, e, damping = tried, error(tried), max(damping / 10, 1e-8)
        trials.append(u)
        jacobian = slopes_along(problem, u)
        if rms(e) <= enough or not np.isfinite(jacobian).all() or not jacobian.any():
            break
    return trials


def _largest_singular_value(matrix: np.ndarray) -> float:
    """By power iteration, which takes T² where a decomposition takes T³."""
    size = np.abs(matrix).max()
    matrix, x = matrix / size, np.random.default_rng(0).normal(size=len(matrix)) + 1
    for _ in range(60):
        x = matrix.T @ (matrix @ (x / np.linalg.norm(x)))
    return float(size * np.sqrt(np.linalg.norm(x)))


def rms(x: np.ndarray) -> float:
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.mean(np.square(x))))
