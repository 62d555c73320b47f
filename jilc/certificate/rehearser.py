"""Run a learner as a machine would: disturbed, on every plant that it may meet, and for thousands of trials.

One compiled program serves all the runs of a learner: disturbed and calm, long and cut off early.
"""

import dataclasses
import functools
from itertools import pairwise
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jilc.certificate.rehearsal import LOUDER, Floor, Rehearsal, Runs
from jilc.certificate.slopes import varies_the_plant
from jilc.checks import Value, in_working_precision
from jilc.learners.base import Learner
from jilc.plants.origin import AS_MODELLED
from jilc.simulation.analysis.cost import trial_cost
from jilc.simulation.analysis.probing import model_count, nth_realization
from jilc.simulation.analysis.survey import scored_error
from jilc.simulation.disturbance import Realization, Uncertainty, as_key, changes_by_trial, is_random
from jilc.simulation.fast.batch import Job, by_realization, choose_lanes
from jilc.simulation.fast.blocks import Blocks, run_blocks
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.simulation.trials import run_trials
from jilc.sizes import rms

HORIZONS = (2000, 1000, 500, 250, 100)
"""How far a rehearsal looks: the first of these that its budget allows."""

# A study folds in indices from zero, and the tuner takes the last two.
_REHEARSAL = 2**32 - 3
_USUAL_WORK, _MOST_WORK, _MOST_SAMPLES = 4e9, 2e10, 2**23
_MOST_RUNS, _MOST_PLANTS, _MOST_MODELS = 64, 256, 32
_LANES, _SLOTS, _KEPT_INPUTS = 8, 4, 24


class Setting(NamedTuple):
    """What one block of runs meets. It is the block's point.

    Attributes:
        first: the index of its first realization.
        loudness: a factor on whatever changes from trial to trial.
        probe: the size of a sensor noise that stands in where nothing changes, as a share of each scale.
        gain, lag: how the machine differs from a doubtful model. It responds to each change of the learned
            input so many times as strongly, and up to one sample later.
    """

    first: Value
    loudness: Value = 1.0
    probe: Value = 0.0
    gain: Value = 1.0
    lag: Value = 0.0

    def calm(self) -> "Setting":
        """With nothing that changes from trial to trial."""
        return self._replace(loudness=0.0)


class _RehearsalJob(Job):
    until: Value
    probes: bool = eqx.field(static=True)

    def draw(self, point: Array, keys: PRNGKeyArray, trials: int) -> Realization:
        problem, _, disturbance = in_working_precision(self.at(point))
        setting = Setting(*point)

        def scaled(rows: Array) -> Array:
            repeating = jnp.mean(rows, axis=0, keepdims=True)
            return repeating + setting.loudness * (rows - repeating)

        def one(key: PRNGKeyArray, index: Array) -> Realization:
            drawn = in_working_precision(nth_realization(problem, disturbance, index, trials, key))
            noise = None if drawn.noise is None else setting.loudness * drawn.noise
            if self.probes:
                scales = 1.0 if problem.scales is None else problem.scales[None, None]
                noise = setting.probe * scales * jax.random.uniform(key, drawn.w.shape, minval=-1, maxval=1)
            return Realization(scaled(drawn.w), scaled(drawn.delta), noise, drawn.params, drawn.lengths)

        indices = setting.first.astype(int) + jnp.arange(len(keys))
        return one(keys[0], indices[0]) if len(keys) == 1 else jax.vmap(one, out_axes=-1)(keys, indices)

    def block(self, point: Array, drawn: Realization) -> PyTree:
        (problem, learner, _), setting = in_working_precision(self.at(point)), Setting(*point)

        def sensed(error: Array) -> Array:
            if problem.plant.origin is None:  # Only a fit is doubted.
                return error
            earlier = jnp.concatenate([error[:1], error[:-1]])
            return setting.gain * (error + setting.lag * (earlier - error))

        def kept(run: Run, noise: Array | None) -> Runs:
            assert run.history is not None
            u, heard = run.history.u, run.y[1:] if noise is None else run.y[1:] + noise
            peaks = jnp.max(jnp.abs(u.reshape(*u.shape[:2], -1)), axis=1)
            signals = (run.u, run.y[1:], heard, u[kept_trials(len(u) - 1)])
            curves = (run.rms_error, peaks, input_peaks(run))
            return Runs._make((*curves, run.max_estimate, *signals, run.status.unsolved))

        runs = run_trials(problem, learner, drawn, history=True, last_trial=self.until, sensed=sensed)
        noise = None if drawn.noise is None else drawn.noise[self.until]
        return by_realization(kept, runs, noise)


def input_peaks(run: Run) -> Float[Array, "K+1 inputs"]:
    """The peak of each of the plant's whole inputs, in each trial."""
    return run.max_input[:, None] if run.max_by_input is None else run.max_by_input


def kept_trials(trials: int) -> np.ndarray:
    """Those whose inputs are kept."""
    return np.unique(np.geomspace(1, trials + 1, _KEPT_INPUTS).round().astype(int)) - 1


class Rehearser:
    """The rehearsal of a `fitted` learner. It looks at least twice as far as trial `beyond`."""

    def __init__(
        self, problem: Problem, learner: Learner, disturbance: Uncertainty, seed: int, beyond: int = 0
    ) -> None:
        self.problem, self._key = problem, jax.random.fold_in(as_key(seed), _REHEARSAL)
        self._job = _RehearsalJob(
            problem, learner, disturbance, np.int32(0), not changes_by_trial(disturbance)
        )
        self.trial_cost, origin = trial_cost(problem, learner), problem.plant.origin
        self.departures = AS_MODELLED if origin is None else origin.departures
        random = is_random(disturbance)
        # A linear law's own test covers every model, so its budget goes on trials first.
        models = 0 if learner.law.linear else model_count(disturbance)
        fewest = int(np.clip(models, _LANES, _MOST_MODELS)) if random else 1
        affordable = min(
            _MOST_WORK / self.trial_cost / fewest / len(self.departures),
            _MOST_SAMPLES / problem.reference.size,
        )
        self.trials = max(next((k for k in HORIZONS if k <= affordable), HORIZONS[-1]), 2 * beyond)
        self.lanes = choose_lanes(self._job, self.trials, _LANES)
        runs = _USUAL_WORK / self.trial_cost / self.trials / len(self.departures)
        # Each run meets thousands of draws of the noise, but only one plant.
        most = _MOST_PLANTS if varies_the_plant(disturbance) else _MOST_RUNS
        runs = np.clip(runs, fewest, max(most // len(self.departures), fewest)) if random else 1
        firsts = range(0, int(runs), self.lanes)
        self.settings = [Setting(first, 1.0, 0.0, *each) for each in self.departures for first in firsts]
        self.loud = [Setting(0, LOUDER)] * (not self._job.probes)
        sizes = rms(scored_error(problem)), rms(problem.scoring.in_scales(problem.reference))
        eps = float(jnp.finfo(float).eps)
        self._probe, self.negligible = eps**0.5 * (max(sizes) or 1), eps**0.75 * max(sizes)

    def run(self, settings: list[Setting], learner: Learner | None = None, until: int | None = None) -> Runs:
        """A block for each setting. Another `learner` of the same shape needs no compilation."""
        return self._run(
            dataclasses.replace(self._job, learner=learner or self._job.learner), settings, until
        )

    def rehearsal(self, tracking: np.ndarray) -> Rehearsal:
        """`tracking` is an input that roughly follows the reference."""
        first, probes, size = self.settings[0], self._job.probes, len(self.settings) * self.lanes
        runs = self.run([*self.settings, self._with_noise(first) if probes else first.calm(), *self.loud])
        stated, other, loud = (
            _rows(runs, slice(*ends)) for ends in pairwise((0, size, size + self.lanes, None))
        )
        noisy, calm = (other, stated) if probes else (stated, other)
        noisy, calm = (_rows(each, slice(self.lanes)) for each in (noisy, calm))
        spread, floor = self._difference(noisy, calm), self.floor(calm.u[0])
        lost = not np.isfinite(noisy.rms_error[:, -1]).all()
        amplification = np.inf if lost else spread.measured / floor.measured if floor.measured else 1.0
        floors = (Floor(0.0, 0.0),) * 3 if probes else (self.first_floor, floor, spread)
        departures = np.repeat([(each.gain, each.lag) for each in self.settings], self.lanes, axis=0)
        found = Rehearsal(stated, calm, loud, amplification, *floors, self.negligible, departures)
        if not (found.under_way and found.passed):
            return found
        # A slow learner could pass only because it has not yet got to where the trouble is.
        return dataclasses.replace(found, ahead=self._run(self._from(tracking), [first, *self.loud], None))

    @functools.cached_property
    def first_floor(self) -> Floor:
        return Floor(0.0, 0.0) if self._job.probes else self.floor(self.problem.u0)

    def floor(self, u: np.ndarray) -> Floor:
        """How much of the error is new in each trial while the input is held at `u`."""
        both = self._run(self._from(u), [self._with_noise(self.settings[0]), self.settings[0].calm()], 0)
        return self._difference(_rows(both, slice(self.lanes)), _rows(both, slice(self.lanes, None)))

    def _from(self, u0: np.ndarray) -> _RehearsalJob:
        return eqx.tree_at(lambda job: job.problem.u0, self._job, np.asarray(u0, float))

    def _with_noise(self, setting: Setting) -> Setting:
        return setting._replace(probe=self._probe)

    def _difference(self, noisy: Runs, calm: Runs) -> Floor:
        with np.errstate(all="ignore"):
            apart = (np.moveaxis(y - calm.y, 0, -1) for y in (noisy.y, noisy.measured))
            return Floor(*(rms(self.problem.scoring.scored(each)) for each in apart))

    def _run(self, job: _RehearsalJob, settings: list[Setting], until: int | None) -> Runs:
        job = dataclasses.replace(job, until=np.int32(self.trials if until is None else until))
        points = np.array(settings, float)
        blocks = Blocks(points, points[:, 0].astype(np.uint32), np.zeros(len(points), bool))
        pieces = run_blocks(job, blocks, self._key, self.trials, self.lanes, _SLOTS)
        return jax.tree.map(lambda *parts: np.concatenate([row for part in parts for row in part]), *pieces)


def _rows(runs: Runs, rows: slice) -> Runs:
    return jax.tree.map(lambda leaf: leaf[rows], runs)
