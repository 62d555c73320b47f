"""The uncertainty of a fit: a spread of plausible models, and the noise around them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy

from jilc.fitting.data.records import Record, are_trials, outputs, rms
from jilc.fitting.findings import Gain
from jilc.fitting.nonlinear.solver import Descent, Solution
from jilc.fitting.patience import patience
from jilc.fitting.shapes import Mask, Matrix, PerChannel, Series
from jilc.fitting.validation.residuals import correlation
from jilc.plants.base import Plant
from jilc.simulation.disturbance import Disturbance

MEMBERS, _FEWEST = 16, 4
_GRACE = 5.0
"""The seconds past the time limit in which further plausible models are still drawn."""
_LEAST_DOUBT = 0.003
"""No structure is quite the machine's, however closely the data fix its parameters."""


class Noise(NamedTuple):
    """The size of the errors that change between trials and of those that repeat, and their colour."""

    changing: float = 0.0
    repeating: float = 0.0
    colour: float = 0.0


class Spread(NamedTuple):
    """Of the outputs that one solution covers.

    Attributes:
        members: the fit, and then the other plausible models. There are none if it is exact.
    """

    members: list[Plant]
    gains: list[Gain]
    noise: list[Noise]


def spread_of(
    solutions: Sequence[Solution],
    trials: bool,
    rng: np.random.Generator,
    others: Sequence[tuple[float, float]],
) -> Spread:
    """`solutions` is the fit, then its rivals. `others` are other structures' gains, with weights."""
    nominal, gains = solutions[0], []
    with np.errstate(all="ignore"):
        members, drawn = ([nominal], []) if nominal.exact else _members(solutions, rng)
    for i, along in enumerate(np.nan_to_num(nominal.objective.gains(nominal.z), nan=0, posinf=0, neginf=0)):
        along = along[along != 0] if along.any() else np.zeros(1)
        typical, doubt = float(np.median(along)), 0.0
        if typical and not nominal.exact:
            weighted = [*others, *((each[i], 1 / len(drawn)) for each in drawn)]
            doubt = math.hypot(_LEAST_DOUBT, *(w**0.5 * (other / typical - 1) for other, w in weighted))
        gains.append(Gain(typical, float(along.min()), float(along.max()), min(doubt, 1e6)))
    noise = [Noise() if nominal.exact else _noise(x, nominal.firsts, trials) for x in nominal.errors.T]
    return Spread([member.plant for member in members], gains, noise)


def disturbance_of(
    spreads: Sequence[Spread], members: Sequence[Plant], records: Sequence[Record]
) -> Disturbance:
    """`members` are the plausible models of all the outputs together."""
    shape, delta = members[0].channels.y_shape, np.zeros(records[0].y.shape[1])
    if are_trials(records):
        delta = np.std([y[0] for _, y in records], axis=0, ddof=1)
        delta[delta <= 1e-9 * outputs(records).std(axis=0)] = 0
    changing, repeating, colours = np.concatenate([each.noise for each in spreads]).T
    models = jax.tree.map(lambda *leaves: np.stack(leaves), *(member.params for member in members))
    return Disturbance(
        w=changing.reshape(shape),
        delta=delta.reshape(shape),
        kind="gaussian",
        colour=float(colours.mean()) or None,
        repeating_w=repeating.reshape(shape) if repeating.any() else None,
        models=models if len(members) > 1 else None,
    )


def _members(
    solutions: Sequence[Solution], rng: np.random.Generator
) -> tuple[list[Solution], list[PerChannel]]:
    """The models that pass the screen, and the input gain of each first draw.

    Each is a fit to the data with fresh noise, under a prior with a shifted centre. For a linear problem
    that is an exact draw from the posterior. Unlike a Gaussian draw, it also follows a curved valley.
    """
    nominal = solutions[0]
    objective, screen = nominal.objective, _Screen(nominal)
    members, typical = [nominal], []
    for index in range(1, MEMBERS):
        if index >= _FEWEST and patience().is_over(_GRACE):
            break
        around = solutions[index % len(solutions)]
        descent = Descent(around)
        noise = scipy.signal.lfilter([descent.noise], [1, -descent.colour], rng.normal(size=len(objective.y)))
        centre = around.width * rng.normal(size=len(around.z))
        for source, size in ((around, 1.0), (around, 0.5), (nominal, 0.25), (nominal, 0.05), (nominal, 0.0)):
            z = Descent(source, size * noise, size * centre).run(source.z, 6)[0] if size else source.z
            member = source._replace(z=z)
            gains = member.objective.gains(z)
            if size == 1 and np.isfinite(gains).all():
                typical.append(np.median(gains, axis=1))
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

    def passes(self, member: Solution, gains: Matrix) -> bool:
        objective, z = member.objective, member.z
        both = (self.gains != 0) & (gains != 0)
        ratio = gains[both] / self.gains[both] if both.any() else np.ones(1)
        return bool(
            rms(objective.residual(z)) < 2 * self.quality.rms
            and 0.5 < np.median(ratio) < 2
            and (ratio.min() > 0 or np.any(self.gains.min(axis=1) * self.gains.max(axis=1) < 0))
            and rms(objective.outputs(z, shaken=True) - self.shaken) < self.moved + 2 * self.quality.rms
        )


def _noise(error: Series, first: Mask, trials: bool) -> Noise:
    colour = correlation(error, first)
    colour = min(colour, 0.99) if colour > 2 / len(error) ** 0.5 else 0.0
    lengths, repeating = np.diff(np.flatnonzero(np.append(first, True))), 0.0
    if trials and len(lengths) > 1 and len(set(lengths)) == 1:
        # Of the power in the trials' errors, the share that they have in common beyond chance.
        rows = error.reshape(len(lengths), -1)
        shared = float(np.mean(rows[1:] * rows[:-1]) / max(np.mean(rows**2), 1e-300))
        chance = ((1 + colour**2) / (1 - colour**2) / rows[1:].size) ** 0.5
        repeating = min(shared, 1.0) if shared > 2 * chance else 0.0
    return Noise(rms(error) * (1 - repeating) ** 0.5, rms(error) * repeating**0.5, colour)
