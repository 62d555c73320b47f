"""The interface that every learning law has."""

import abc
import copy
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jilc.checks import Value, count, parameter, real
from jilc.errors import InputError, unknown
from jilc.learners.annealing import check_factors
from jilc.learners.networks import as_arrays, holds_code
from jilc.learners.released import Hooks
from jilc.learners.task import ONE, Axes, Task, as_axes
from jilc.numerics.shapes import Errors, Inputs

UNSOLVED = (
    "Some of the learner's updates stopped short of their solution, so their steps are only approximate. "
    "Raise lam, or narrow the range of the weights."
)


class Learner(Hooks):
    """The base class of learning laws. A law is its parameters, `init` and `update`.

    A law sees aligned signals of N = T - delay samples: e[t] is the error at the first sample that u[t] can
    reach, e(t + 1 + delay). If its methods take a `task`, every signal is [N, channels, runs]. Without
    one, signals are [N, *batch], with the channels in between on several axes. A caller may leave it out too.

    A field may hold any Equinox module, such as a network. `tune` then trains its arrays.

    Attributes:
        delay: the plant's delay in samples, beyond the usual one. None takes the problem's, or zero
            on a rig. The tuner fills it in, so that a saved learner carries it to the machine.
        axes: on several axes, their names, delays and sizes. They are filled in likewise.
    """

    delay: int | None = eqx.field(
        static=True, default=None, kw_only=True, converter=lambda n: None if n is None else count("delay", n)
    )
    axes: Axes | None = eqx.field(default=None, kw_only=True, converter=as_axes, metadata={"since": 4})

    couples: ClassVar[bool] = False
    """Whether `update` takes the errors of all outputs. Otherwise each input gets its share of them."""
    weighs: ClassVar[bool] = False
    """Whether `update` reads `task.weights` itself. Otherwise its errors are multiplied by them."""
    extrapolates: ClassVar[bool] = False
    """Whether a trial that was cut short may change the inputs after the cut."""
    linear: ClassVar[bool] = False
    """Whether `update` is one fixed linear map of u and e, so that the lifted test applies."""
    wraps: ClassVar[bool] = False
    """Whether `update` joins up the ends of its signals where `task.periodic` says so."""
    settles: ClassVar[int] = 1
    """On a periodic task, how many periods it sits out under each input, unless the task says."""
    feeds_forward: ClassVar[bool] = False
    """Whether the law models any controller, and takes its own input to be added to the action."""

    def __check_init__(self) -> None:
        # A user's law may be given plain numbers and lists, and is given them when it is loaded.
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata.get("static"):
                value = tuple(value) if isinstance(value, list) else value
            elif holds_code(value):
                value = as_arrays(value)
            elif type(value) in (int, float, list, tuple):
                value = real(field.name, value, (0, 1, 2, 3, 4), infinite=True)
            object.__setattr__(self, field.name, value)

    @abc.abstractmethod
    def init(self, u0: Inputs, task: Task) -> PyTree:
        """The state before the first trial."""

    @abc.abstractmethod
    def update(self, state: PyTree, u: Inputs, e: Errors, task: Task) -> tuple[PyTree, Inputs]:
        """The next state and input, from the input that was applied and the error that was measured."""

    def arguments(self) -> dict[str, Any]:
        """The arguments that rebuild this learner."""
        # The constructor of a user's subclass may be older than a field, so an unused one is left out.
        fields = [(field, getattr(self, field.name)) for field in dataclasses.fields(self)]
        return {field.name: x for field, x in fields if x is not None or "since" not in field.metadata}

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        names = [field.name for field in dataclasses.fields(self)]
        for name in changes.keys() - set(names):
            raise unknown(f"field of {type(self).__name__}", name, names)
        arguments = self.arguments() | changes
        axes = as_axes(arguments.pop("axes", None))  # A subclass's own constructor may not take it.
        return on_axes(type(self)(**arguments), axes)

    @property
    def _axes(self) -> Axes:
        return self.axes or ONE


class AnnealingLearner(Learner):
    """A law that takes smaller steps where `task.slowing` says so.

    Attributes:
        anneal: factors of at least 1, [K] or [K, T], that multiply λ or divide a gain. Row k acts on the
            update after trial k, and the last row on every later one. None leaves the law as it is.
    """

    _: dataclasses.KW_ONLY
    anneal: Value = parameter("anneal", (1, 2), optional=True, default=None, metadata={"since": 2})

    anneals_across_moves: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.anneal is not None:
            check_factors(self.anneal)

    def check_horizon(self, horizon: int) -> None:
        if np.ndim(self.anneal) == 2 and self.anneal.shape[1] not in lengths(self, horizon):
            raise InputError(
                f"anneal has shape {self.anneal.shape}, but the trial has T = {horizon} steps. Give it a row "
                f"for each trial, of one factor or of {horizon}."
            )

    @property
    def _factors(self) -> Value | None:
        return self.anneal


def on_axes(learner: Any, axes: Axes | None) -> Any:
    """An unchecked copy with other axes. A filter hands them on to the learner within it."""
    if learner.axes is axes:
        return learner
    changed = copy.copy(learner)
    object.__setattr__(changed, "axes", axes)
    for name, inner in vars(learner).items():
        if isinstance(inner, Learner) and learner.law is not learner:
            object.__setattr__(changed, name, on_axes(inner, axes))
    return changed


def lengths(law: Learner, horizon: int) -> tuple[int, int]:
    """A parameter that varies in time has an entry for each step, or for each that reaches the output."""
    return horizon, horizon - (law.delay or 0)


def check_parameters(law: Learner, horizon: int | None, *names: str) -> None:
    """Each is one number or has one for each input; and, given a `horizon`, perhaps one for each step."""
    each, steps = law._axes.channels.u_shape, () if horizon is None else lengths(law, horizon)
    for name in names:
        shape = np.shape(getattr(law, name))
        if shape in ((), each, *((n,) for n in steps), *((*each, n) for n in steps)):
            continue
        if horizon is None:
            raise InputError(f"{name} has shape {shape}. Give one number, or one for each input.")
        forms = "".join(f", [{n}] for the inputs, [{n}, {horizon}]" for n in each)
        other = f", or use a reference of {shape[-1] + 1} samples" if shape[:-1] in ((), each) else ""
        raise InputError(
            f"{name} has shape {shape}, but the trial has T = {horizon} steps. Give one number{forms} or "
            f"[{horizon}] for the steps{other}."
        )
