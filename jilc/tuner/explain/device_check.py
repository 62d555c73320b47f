"""Check and time the fast path on the devices at hand, against single runs on the CPU."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jilc import examples, resources
from jilc.learners.laws.adaptive import AdaptiveILC
from jilc.simulation.disturbance import as_key
from jilc.simulation.fast.blocks import realization_key
from jilc.simulation.trials import simulate
from jilc.studies.study import study
from jilc.tuner.options import Options
from jilc.tuner.request import Request
from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.search import first_state
from jilc.tuner.starts import box_around, free_fields

TOLERANCE = 1e-5
_TRIALS, _CANDIDATES, _SAMPLES = 50, 16, 32
_BEFORE_CHAOS, _STEP = 6, 1e-6


class Check(NamedTuple):
    """`difference` is the largest relative one from single runs. `seconds` leaves out compilation."""

    job: str
    layout: str
    seconds: float
    compilation: float
    difference: float

    @property
    def ok(self) -> bool:
        return self.difference <= TOLERANCE


_Job = tuple[str, Callable[[], np.ndarray], np.ndarray]


def checks(samples: int) -> Iterator[Check]:
    """Each job in each layout, in float64. The study has so many `samples`."""
    with resources.using("narrow"), jax.default_device(jax.devices("cpu")[0]):
        jobs = [_study(samples), *_tuning()]
    for name in ("narrow", "wide"):
        for job, compute, truth in jobs:
            with resources.using(name):
                (first, _), (second, found) = _timed(compute), _timed(compute)
            difference = np.nan_to_num(np.max(np.abs(found - truth)) / np.max(np.abs(truth)), nan=np.inf)
            yield Check(job, name, second, max(first - second, 0), float(difference))


def _timed(compute: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    start, found = time.perf_counter(), compute()
    return time.perf_counter() - start, found


def _study(samples: int) -> _Job:
    problem, noise, learner = examples.paper(), examples.disturbance("paper"), AdaptiveILC()
    picked = [0, samples // 2, samples - 1]
    runs = [simulate(problem, learner, _BEFORE_CHAOS, noise, realization_key(as_key(0), i)) for i in picked]
    return (
        f"a study of {samples:,} runs of 200 trials",
        lambda: study(problem, learner, 200, noise, samples).rms_error[picked, : _BEFORE_CHAOS + 1],
        np.array([run.rms_error for run in runs]),
    )


def _tuning() -> Iterator[_Job]:
    problem, noise, key = examples.smooth(), examples.disturbance("smooth"), as_key(0)
    request = Request.of(problem, noise, Options(_TRIALS, growth_limit=None, look_ahead=1))
    start = AdaptiveILC(delay=0)
    box = box_around(request, start, free_fields(request, start))
    evaluator = Evaluator(request, box, request.budget_for(start)._replace(samples=_SAMPLES))
    points = np.clip(box.origin[None] + np.linspace(0.02, 0.05, _CANDIDATES)[:, None], 0.01, 0.99)

    def cost(point: np.ndarray) -> float:
        learner = box.learner_at(point)
        run = simulate(problem, learner, _TRIALS, noise, realization_key(key, _SAMPLES - 1))
        return float(evaluator.goal.measure(learner, run).cost)

    yield (
        f"{_CANDIDATES} candidates on {_SAMPLES} realizations",
        lambda: evaluator.metrics(box, points, key, _SAMPLES, _TRIALS).cost[:, -1],
        np.array([cost(point) for point in points]),
    )
    steps, state = _STEP * np.eye(len(box.origin)), first_state(evaluator)
    yield (
        f"the gradients of {_SAMPLES} realizations",
        lambda: evaluator.gradients(state, box, points[0], key, _SAMPLES)[2][-1],
        np.array([cost(points[0] + step) - cost(points[0] - step) for step in steps]) / (2 * _STEP),
    )
