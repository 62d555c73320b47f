"""The released form of a learner: its optional members, and the one adapter for methods that have no `task`.

Without a task, a signal is [N, *batch] on one axis and [N, channels, *batch] on several, as users give and
get it. With one, it is always [N, channels, runs]. Either kind of call works on either kind of law.
"""

import contextvars
import functools
import inspect
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jilc.checks import Value
from jilc.learners.annealing import Annealed, Counted
from jilc.learners.forecast import Forecast, forecast_of
from jilc.learners.hooks import TuningHooks
from jilc.learners.networks import weight_count
from jilc.learners.outlook import Outlook
from jilc.learners.settling import Held
from jilc.learners.task import Task
from jilc.numerics.shapes import Inputs

Read = TypeVar("Read")

STATES = {"init": 0, "update": 1, "first_input": 1, "carried": 2}
"""The methods that may take a task, and how many of their arguments are states. Signals follow those."""

# A method that has no task may call `super()`, which must then get the task all the same.
_RUNNING: contextvars.ContextVar[tuple[Any, Task] | None] = contextvars.ContextVar("running", default=None)


class _Batched(eqx.Module):
    """The state of a call that had no task, with the shape in which it laid out its runs."""

    inner: PyTree
    batch: tuple[int, ...] = eqx.field(static=True)


def wrapped(learner: Any) -> Any:
    """The methods of `STATES`, each taking a task, and with the learner's annealing around them."""
    return _annealed(learner, {name: functools.partial(_call, learner, name) for name in STATES})


def _annealed(learner: Any, methods: dict[str, Callable[..., Any]]) -> Any:
    law = SimpleNamespace(**methods)
    return law if learner._factors is None else Annealed(law, learner._factors, learner.anneals_across_moves)


def _call(learner: Any, name: str, *arguments: Any) -> Any:
    if getattr(getattr(type(learner), name), "takes_task", False):
        return getattr(learner, name)(*arguments)
    states, signals, task = arguments[: STATES[name]], arguments[STATES[name] : -1], arguments[-1]
    kept = 1 + len(task.axes.channels.u_shape)
    token = _RUNNING.set((learner, task))
    try:
        found = getattr(learner, name)(*states, *(x.reshape(*x.shape[:kept], *_batch(x)) for x in signals))
    finally:
        _RUNNING.reset(token)
    return _converted(name, found, lambda state: state, signals)


def with_optional_task(method: Callable[..., Any], name: str = "") -> Callable[..., Any]:
    """A method that takes a task can then be called without one too. Any other is left as it is."""
    if not inspect.isfunction(method) or "task" not in (signature := inspect.signature(method)).parameters:
        return method
    optional = [x.replace(default=None) if x.name == "task" else x for x in signature.parameters.values()]
    signature = signature.replace(parameters=optional)

    @functools.wraps(method)
    def called(*arguments: Any, **named: Any) -> Any:
        given = signature.bind(*arguments, **named).arguments
        task, (learner, *rest) = given.pop("task", None), given.values()
        own = functools.partial(method, learner)
        return (
            _without_task(learner, name or method.__name__, own, rest) if task is None else own(*rest, task)
        )

    vars(called).update(takes_task=True, __signature__=signature)
    return called


def _without_task(learner: Any, name: str, method: Callable[..., Any], arguments: list[Any]) -> Any:
    states, signals = arguments[: STATES[name]], [jnp.asarray(x) for x in arguments[STATES[name] :]]
    caller, task = _RUNNING.get() or (None, None)
    kept = 1 + len(learner._axes.channels.u_shape)
    batch = states[-1].batch if states and isinstance(states[-1], _Batched) else None
    if caller is None or type(caller.law) is not type(learner.law):
        task = Task.of(learner, len(signals[0]) if signals else 1)
        batch = batch if states else signals[0].shape[kept:]
    if type(caller) is not type(learner):  # Otherwise the annealing is around the caller.
        method = getattr(_annealed(learner, {name: method}), name)
    found = method(
        *(state.inner if isinstance(state, _Batched) else state for state in states),
        *(x.reshape(len(x), *x.shape[1:kept] or (1,), -1) for x in signals),
        task,
    )
    return _converted(name, found, lambda state: state if batch is None else _Batched(state, batch), signals)


def _converted(name: str, found: Any, state: Callable[[PyTree], PyTree], signals: Any) -> Any:
    """What a method returned, with an input shaped like the one that it was given."""
    if name == "update":
        return state(found[0]), jnp.reshape(found[1], signals[0].shape)
    return jnp.reshape(found, signals[0].shape) if name == "first_input" else state(found)


def own_state(state: PyTree) -> PyTree:
    """The law's, from inside what has wrapped it."""
    return own_state(state.inner) if isinstance(state, _Batched | Counted | Held) else state


def report(method: Callable[[Any, Any], Read]) -> Callable[[Any, PyTree], Read]:
    """For a method that reads arrays off a state, [..., runs]. Its callers get [..., *batch]."""

    @functools.wraps(method)
    def called(self: Any, state: PyTree) -> Read:
        def shaped(x: Array) -> Array:
            return x.reshape((*x.shape[:-1], *(state.batch if isinstance(state, _Batched) else _batch(x))))

        return jax.tree.map(shaped, method(self, own_state(state)))

    return called


def read_inside(hook: Callable[[PyTree], Read], state: PyTree) -> Read:
    """What a hook of the learner within a filter reads off the `inner` part of the filter's state."""
    found = hook(own_state(own_state(state).inner))
    if not isinstance(state, _Batched):
        return found
    runs = math.prod(state.batch) > 1
    return jax.tree.map(lambda x: x.reshape((*x.shape[: x.ndim - runs], *state.batch)), found)


def _batch(x: Array) -> tuple[int, ...]:
    """A single run has no axis for the runs."""
    return x.shape[-1:] if x.shape[-1] > 1 else ()


class Hooks(TuningHooks):
    """What a simulation or a rig asks a learner, besides `init` and `update`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in STATES.keys() & vars(cls).keys():
            setattr(cls, name, with_optional_task(vars(cls)[name], name))

    def check_horizon(self, horizon: int) -> None:
        """Raise `InputError` unless the fields fit trials of `horizon` samples."""

    def for_task(self, reference: Value, controller: Any, limits: Any) -> Self:
        """This learner, with what it keeps of a task in its fields. The tuner returns it so.

        A law of your own is also asked for it before `init`. `controller` holds the matrices of any feedback,
        which a rig does not know. Any argument may be None.
        """
        return self

    @with_optional_task
    def first_input(self, state: PyTree, u0: Inputs, task: Task) -> Inputs:
        """The input of a task's first trial. A law that brings a feedforward adds it here."""
        return u0

    @with_optional_task
    def carried(self, old: PyTree, new: PyTree, task: Task) -> PyTree:
        """The state in which to begin another reference: `new`, with what still holds of `old`."""
        return new

    def stretched(self, horizon: int) -> Self:
        """This learner for trials of another length, as far as its fields allow."""
        return self

    def learned_coefficients(self, state: PyTree) -> Array | None:
        """Those of a law that learns a few, and not a whole input."""
        return None

    def unsolved(self, state: PyTree) -> Int[Array, " *batch"] | None:
        """How many updates so far stopped short of their solution, if the law iterates."""
        return None

    def outlook(self, state: PyTree) -> Outlook | None:
        """What it expects of the coming trial, if the law predicts that."""
        return None

    def gain_estimate(self, state: PyTree) -> Float[Array, "N *batch"] | None:
        """The size of the estimated input gain at each step, if the law keeps one."""
        return None

    def estimate(self, state: PyTree) -> Float[Array, "N *lifted"] | None:
        """The estimate of the lifted plant, if the law keeps one."""
        return None

    def implied_inputs(self, outputs: int) -> int | None:
        """How many inputs its fields are shaped for, if they tell."""
        return None

    def cost(self, horizon: int) -> float:
        """Roughly how many multiplications an update takes. It sets the tuner's default budget."""
        return float(horizon * (horizon + weight_count(self)))

    @property
    def law(self) -> Any:
        """The law itself, inside any filters."""
        return self

    @property
    def forecast(self) -> Forecast | None:
        """The errors and inputs that the tuner predicted. They are saved too; any change drops them."""
        return forecast_of(self)

    @property
    def uses_model(self) -> bool:
        """Whether the law carries more of the plant than the size of its gain."""
        return False

    @property
    def _factors(self) -> Value | None:
        """Those by which it is annealed."""
        return None
