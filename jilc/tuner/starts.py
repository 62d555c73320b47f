"""Turn what the user asked to tune into starts, and the boxes around them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jilc.checks import is_traced
from jilc.errors import InputError
from jilc.learners.base import Learner
from jilc.learners.q_filter import QFilter
from jilc.learners.registry import default_law, law_named
from jilc.learners.spaces.base import field_of, ranges_of, space_of
from jilc.learners.tunable import PlantFacts
from jilc.simulation.analysis.survey import survey
from jilc.simulation.problem import Problem
from jilc.simulation.trials import simulate
from jilc.tuner.family import on_task
from jilc.tuner.request import Request
from jilc.tuner.stages.box import Box

Starts = Learner | type[Learner] | str | Sequence[Learner] | None


def given_starts(learner: Starts, problem: Problem, facts: PlantFacts) -> list[Learner]:
    chosen: Any = default_law(problem.periodic) if learner is None else learner
    if is_traced(chosen):
        raise InputError("The tuner needs concrete values. Inside jit or grad, use jilc.simulate.")
    chosen, filtered = law_named(chosen) if isinstance(chosen, str) else (chosen, False)
    if isinstance(chosen, type) and issubclass(chosen, Learner):
        if refusal := problem.refusal(chosen):
            raise InputError(refusal)
        chosen = [start.replace(axes=start.axes or facts.axes) for start in chosen.starts(facts)]
    if filtered:
        chosen = [QFilter(start, cutoff) for start in chosen for cutoff in (0.2, 0.9)]
    listed = chosen if isinstance(chosen, list | tuple) else [chosen]
    starts = [problem.fitted(each) for start in listed for each in _with_scales(start, facts)]
    # What a law takes from its task stays in the tuned learner, since a rig does not know all of that.
    starts = [space_of(start).suited(start.for_task(*problem.control_loop()), facts) for start in starts]
    if len({(type(start), type(start.law)) for start in starts}) != 1:
        raise InputError("A list of starts needs at least one learner, and all of one law. See jilc.compare.")
    if len(starts) > 1:  # One shape, so that they share a compiled program.
        starts = [start.with_room_for(start.law.arguments(), facts.horizon) for start in starts]
    return starts


def for_every_task(request: Request, starts: list[Learner]) -> list[Learner]:
    """Those that fit each task of a family as they are. An impulse response serves a shorter trial too."""
    if not request.family:
        return starts
    longest = max(task.problem.horizon for task in request.tasks)
    fitting, faults = [], []
    for start in starts:
        try:
            own = start if longest == request.problem.horizon else start.stretched(longest)
            for member in request.family:
                with on_task(member.name):
                    member.request.problem.fitted(own)
            fitting.append(own)
        except InputError as error:
            faults.append(error)
    if not fitting:
        raise faults[0]
    return fitting


def _with_scales(start: Any, facts: PlantFacts) -> list[Any]:
    """A start in the plant's own units may neglect a channel, so it is also tried with scales."""
    if facts.axes is None or not isinstance(start, Learner):
        return [start]
    own, (p, m) = (
        start.axes or facts.axes.replace(input_scales=None, output_scales=None, mixing=None),
        facts.axes.counts,
    )
    if own.counts != (p, m):
        return [start]
    mixing = own.mixing if own.mixing is not None else np.eye(m) if p == m else facts.axes.mixing
    inputs, outputs = own.scales
    given = start.replace(axes=own.replace(input_scales=inputs, output_scales=outputs, mixing=mixing))
    if own.input_scales is not None or own.output_scales is not None:
        return [given]
    return [
        given,
        given.replace(
            axes=given._axes.replace(
                input_scales=facts.axes.input_scales, output_scales=facts.axes.output_scales
            )
        ),
    ]


def derived_start(problem: Problem, law: type[Learner] | str | None, trials: int) -> Learner:
    """An untuned learner in the plant's units: of the law's starts, the best in an undisturbed run."""
    return best_undisturbed(problem, given_starts(law, problem, survey(problem).facts), trials)


def best_undisturbed(problem: Problem, starts: list[Learner], trials: int) -> Learner:
    def merit(start: Learner) -> tuple[bool, float]:
        errors = np.asarray(simulate(problem, start, trials).rms_error)
        return bool(errors.max() > 2 * errors[0]), float(errors[-1])

    return min(starts, key=merit)


def free_fields(request: Request, start: Learner) -> set[str]:
    free = request.options.free
    asked = None if free is None else [free] if isinstance(free, str) else list(free)
    return space_of(start).free_fields(start, asked, request.surveyed.facts, request.options.constraint)


def box_around(request: Request, start: Learner, free: set[str]) -> Box:
    facts, options = request.surveyed.facts, request.options
    start, beta_f = space_of(start).prepared(start, free, facts, options.constraint, request.beta_f)
    opposed = [
        x.name
        for x in request.family
        if facts.axes is None and x.request.surveyed.facts.gain * facts.gain < 0
    ]
    if opposed and space_of(start).needs_one_sign:
        raise InputError(
            f"The input gains of tasks {request.family[request.lead].name} and {opposed[0]} have opposite "
            "signs, and this law needs one sign. Tune them apart."
        )
    spans = ranges_of(start, facts, beta_f).items()
    ranges = {key: span for key, span in spans if field_of(key) in free and np.size(span.start)}
    for key in ranges.keys() & set(space_of(start).by_input):
        rank = max(ranges[key].rank, len(request.problem.channels.u_shape))
        ranges[key] = dataclasses.replace(ranges[key], rank=rank)
    if not ranges:
        raise InputError("free leaves nothing to tune. Name at least one field that has a range.")
    if options.schedule and not any(span.per_step for span in ranges.values()):
        raise InputError("None of the free fields can vary in time. Leave out schedule, or free another.")
    return Box.of(start, ranges, beta_f, request.problem.horizon if options.schedule else None)
