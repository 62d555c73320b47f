"""The uncertainty of a fit: a spread of plausible models, and the noise around them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jilc.fitting.data.records import Record, are_trials, rms
from jilc.fitting.nonlinear.solver import Descent, Solution
from jilc.fitting.validation.residuals import correlation
from jilc.simulation.disturbance import Disturbance

MEMBERS = 16
_LEAST_DOUBT = 0.003
"""No structure is quite the machine's, however closely the data fix its parameters."""


class Gain(NamedTuple):
    """The input gain ∂y(t+1+delay)/∂u(t) along the records.

    Attributes:
        typical, least, greatest: its median and its range.
        doubt: the standard deviation of the median, as a share of it, over the plausible models before any
            was screened out, and over other structures that explain the data.
    """

    typical: float
    least: float
    greatest: float
    doubt: float


def uncertainty(
    solutions: Sequence[Solution],
    records: Sequence[Record],
    rng: np.random.Generator,
    others: Sequence[tuple[float, float]] = (),
) -> tuple[Disturbance, Gain]:
    """`solutions` is the fit, then its rivals. `others` are other structures' gains, with weights."""
    nominal = solutions[0]
    gains = np.nan_to_num(nominal.objective.gains(nominal.z), nan=0, posinf=0, neginf=0)
    gains = gains[gains != 0] if gains.any() else np.zeros(1)
    gain = Gain(float(np.median(gains)), float(gains.min()), float(gains.max()), 0.0)
    scale = nominal.objective.scale
    delta = float(np.std([record.y[0] for record in records], ddof=1)) if are_trials(records) else 0.0
    delta = delta if delta > 1e-9 * scale else 0.0
    if nominal.exact:
        return Disturbance(delta=delta, kind="gaussian"), gain
    models, typical = plausible(solutions, rng)
    doubt = rms(np.array(typical) / gain.typical - 1) if gain.typical and typical else 0.0
    if gain.typical:
        elsewhere = sum(weight * (other / gain.typical - 1) ** 2 for other, weight in others)
        doubt = float(np.sqrt(doubt**2 + elsewhere + _LEAST_DOUBT**2))
    changing, repeating, colour = _noise(nominal, are_trials(records) and _are_equally_long(nominal))
    disturbance = Disturbance(
        w=scale * changing,
        delta=delta,
        kind="gaussian",
        colour=colour or None,
        repeating_w=scale * repeating or None,
        models=models,
    )
    return disturbance, gain._replace(doubt=min(doubt, 1e6))


def plausible(solutions: Sequence[Solution], rng: np.random.Generator) -> tuple[Any, list[float]]:
    """The params of the `_members`, stacked, and their input gains."""
    with np.errstate(all="ignore"):
        members, typical = _members(solutions, rng)
    return jax.tree.map(
        lambda *leaves: np.stack(leaves), *(m.objective.plant(m.z).params for m in members)
    ), typical


def _members(solutions: Sequence[Solution], rng: np.random.Generator) -> tuple[list[Solution], list[float]]:
    """The models that pass the screen, and the input gain of each first draw.

    Each is a fit to the data with fresh noise, under a prior with a shifted centre. For a linear problem
    that is an exact draw from the posterior. Unlike a Gaussian draw, it also follows a curved valley.
    """
    nominal = solutions[0]
    objective, screen = nominal.objective, _Screen(nominal)
    members, typical = [nominal], []
    for index in range(1, MEMBERS):
        around = solutions[index % len(solutions)]
        descent = Descent(around)
        noise = scipy.signal.lfilter([descent.noise], [1, -descent.colour], rng.normal(size=len(objective.y)))
        centre = around.width * rng.normal(size=len(around.z))
        for source, size in ((around, 1.0), (around, 0.5), (nominal, 0.25), (nominal, 0.05), (nominal, 0.0)):
            z = Descent(source, size * noise, size * centre).run(source.z, 6)[0] if size else source.z
            member = source._replace(z=z)
            gains = member.objective.gains(z)
            if size == 1 and np.isfinite(gains).all():
                typical.append(float(np.median(gains)))
            if not size or screen.passes(member, gains):
                members.append(member)
                break
    return members, typical


class _Screen:
    """Keeps out models that misfit the data, turn the input gain around, or run away under a nearby input."""

    def __init__(self, nominal: Solution) -> None:
        objective, z, _, self.quality = nominal
        self.gains, self.shaken = objective.gains(z), objective.outputs(z, shaken=True)
        self.moved = rms(self.shaken - objective.outputs(z))

    def passes(self, member: Solution, gains: np.ndarray) -> bool:
        objective, z = member.objective, member.z
        both = (self.gains != 0) & (gains != 0)
        ratio = gains[both] / self.gains[both] if both.any() else np.ones(1)
        return bool(
            rms(objective.residual(z)) < 2 * self.quality.rms
            and 0.5 < np.median(ratio) < 2
            and (ratio.min() > 0 or self.gains.min() < 0 < self.gains.max())
            and rms(objective.outputs(z, shaken=True) - self.shaken) < self.moved + 2 * self.quality.rms
        )


def _are_equally_long(solution: Solution) -> bool:
    lengths = np.diff(np.flatnonzero(np.append(solution.objective.first, True)))
    return len(lengths) > 1 and len(set(lengths)) == 1


def repeating_share(rows: np.ndarray, colour: float) -> float:
    """Of the power in the residuals of several trials, the share that they have in common beyond chance."""
    shared = float(np.mean(rows[1:] * rows[:-1]) / max(np.mean(rows**2), 1e-300))
    chance = ((1 + colour**2) / (1 - colour**2) / rows[1:].size) ** 0.5
    return min(shared, 1.0) if shared > 2 * chance else 0.0


def _noise(solution: Solution, trials: bool) -> tuple[float, float, float]:
    """The size of the residuals that change between trials, of those that repeat, and their colour."""
    objective = solution.objective
    residual = objective.residual(solution.z)
    colour = correlation(residual, objective.first)
    colour = min(colour, 0.99) if colour > 2 / len(residual) ** 0.5 else 0.0
    repeating = repeating_share(residual.reshape(objective.first.sum(), -1), colour) if trials else 0.0
    size = rms(residual)
    return size * (1 - repeating) ** 0.5, size * repeating**0.5, colour
