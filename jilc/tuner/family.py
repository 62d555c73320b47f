"""From one problem or a family of them to one `Request`: name the tasks, hold some out, and choose a lead."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jilc.errors import InputError, unknown
from jilc.simulation.disturbance import Uncertainty, as_key
from jilc.simulation.problem import Problem, check_problem
from jilc.tuner.options import Options
from jilc.tuner.request import Member, Request

Problems = Problem | Sequence[Problem] | Mapping[str, Problem]
HeldOut = Problems | Sequence[int | str] | None
Disturbances = Uncertainty | Sequence[Uncertainty]

_HELD_OUT = 4
"""One task in so many is held out, unless the user names them."""


def request_for(problem: Problems, disturbance: Disturbances, options: Options, held_out: HeldOut) -> Request:
    tasks = named_tasks(problem)
    held = None if held_out is None else _held_out(tasks, held_out)
    each: Any = disturbance if isinstance(disturbance, list | tuple) else [disturbance] * len(tasks)
    if len(each) != len(tasks):
        raise InputError(
            f"There are {len(tasks)} tasks, but {len(each)} disturbances. Give one, or one for each."
        )
    if len(tasks) == 1:
        return Request.of(next(iter(tasks.values())), each[0], options)
    _check_alike(tasks, options)
    requests = {}
    for (name, task), own in zip(tasks.items(), each, strict=True):
        with on_task(name):
            requests[name] = Request.of(task, own, options)
    first = _lead({name: request for name, request in requests.items() if name not in (held or ())})
    fixed, lead = held is not None, requests[first]
    if held is None:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(options.seed))))
        held = rng.permutation([name for name in tasks if name != first])[: len(tasks) // _HELD_OUT].tolist()
    family = tuple(Member(name, request, name in held, fixed) for name, request in requests.items())
    # (19) is to hold on the held-out tasks too.
    request = lead._replace(family=family, beta_f=max(each.beta_f for each in requests.values()))
    return request if request.shared_horizon else _with_steady_models(request)


@contextlib.contextmanager
def on_task(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Task {name}: {error}") from error


def named_tasks(problems: Any) -> dict[str, Problem]:
    """The tasks of a list are named by their places in it."""
    if not isinstance(problems, list | tuple | Mapping):
        check_problem(problems)
        return {"0": problems}
    if not problems:
        raise InputError("The family is empty. Give a problem, or a list of them.")
    named = problems.items() if isinstance(problems, Mapping) else enumerate(problems)
    tasks = {str(name): problem for name, problem in named}
    for name, problem in tasks.items():
        with on_task(name):
            check_problem(problem)
    return tasks


def _held_out(tasks: dict[str, Problem], given: Any) -> list[str]:
    """Their names. A problem that is not yet among the `tasks` is added to them."""
    listed = (
        given.tolist()
        if isinstance(given, np.ndarray)
        else [given]
        if isinstance(given, Problem | str)
        else given
    )
    if not isinstance(listed, Sequence | Mapping):
        raise InputError(
            f"held_out must list problems, or their places or names in the family, but is {given!r}."
        )
    held, places = [], list(tasks)
    for label, each in listed.items() if isinstance(listed, Mapping) else ((None, each) for each in listed):
        if isinstance(each, Problem):
            names = [name for name, task in tasks.items() if task is each]
            if not names:
                names = [str(len(tasks) if label is None else label)]
                if tasks.setdefault(names[0], each) is not each:
                    raise InputError(f"Two tasks are named {names[0]!r}. Rename the one in held_out.")
        elif (
            isinstance(each, int | np.integer)
            and not isinstance(each, bool)
            and -len(places) <= each < len(places)
        ):
            names = [places[each]]
        elif isinstance(each, str) and each in tasks:
            names = [each]
        else:
            raise unknown("task in held_out", each, places)
        held += names
    if set(tasks) <= set(held):
        raise InputError("held_out leaves no task to tune on. Hold out fewer.")
    return held


def _check_alike(tasks: dict[str, Problem], options: Options) -> None:
    (first, one), *others = tasks.items()
    for name, other in others:
        if other.channels.counts != one.channels.counts:
            raise InputError(
                f"Task {first} has {one.channels}, but task {name} has {other.channels}. One learner cannot "
                "serve both, so tune them apart."
            )
        if options.schedule and other.horizon != one.horizon:
            raise InputError(
                f"A schedule has a value for each step, but task {first} has {one.horizon} steps and task "
                f"{name} has {other.horizon}. Leave out schedule, or give the tasks one length."
            )


def _lead(requests: dict[str, Request]) -> str:
    """Of the longest tasks, the one whose plant is of middling strength."""
    longest = max(request.problem.horizon for request in requests.values())
    names = [name for name, request in requests.items() if request.problem.horizon == longest]
    return sorted(names, key=lambda name: requests[name].surveyed.facts.peak_gain)[len(names) // 2]


def _with_steady_models(request: Request) -> Request:
    """A lifted matrix fits one length only. That of the mean response gives starts an impulse response."""
    facts = request.surveyed.facts
    if facts.is_long:
        return request
    lags = np.subtract.outer(*[np.arange(len(facts.response))] * 2)
    blocks = (facts.response[lags].T * (lags >= 0).T).T
    lifted = np.moveaxis(blocks, 1, blocks.ndim // 2)
    steady = dataclasses.replace(facts, models=(lifted,) * len(facts.models))
    return request._replace(surveyed=request.surveyed._replace(facts=steady))
